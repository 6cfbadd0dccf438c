"""Time design() on published plants, and hold each promise against a simulation.

    python benchmarks/designs.py [PROBLEM ...] [--hospital FILE] [--station FILE] [--rods]

Each problem runs in a process of its own, whose peak memory is read before the simulation.
"""

import functools

from timing import median_time, peak_megabytes, print_table, problem_parser, rounded_down

import published
from controllers import design


def measure(arguments, runs):
    seconds, result = median_time(lambda: design(**arguments, progress=False))
    megabytes, guarantee = peak_megabytes(), result.guarantee
    validation = result.validate(runs, progress=False)
    if not (result.verify().proved and validation):
        raise SystemExit(f"{result}\n{validation}")
    observed = min(row.frequency for row in validation.observations[:-1])
    return seconds, (
        arguments["plant"].state_dimension,
        arguments["confidence"],
        f"{rounded_down(guarantee.probability)} {'whole' if guarantee.whole else 'a step'}",
        f"{observed:.4f}",
        "none" if result.margins is None else f"{result.margins.disk.min():.2f}",
        f"{seconds:.2f} s",
        f"{megabytes:.0f} MB",
    )


def main():
    parser = problem_parser(__doc__, published.PROBLEMS)
    parser.add_argument("--hospital", help="a .mat file with K and D of NLEVP's hospital problem")
    parser.add_argument("--station", help="a .mat file with A, B and C of SLICOT's space station")
    parser.add_argument("--rods", action="store_true", help="only rods, of 20 to 200 slices")
    parser.add_argument("--runs", type=int, default=10_000)
    options = parser.parse_args()
    problems = {name: published.PROBLEMS[name]() for name in options.problems or published.PROBLEMS}
    if options.hospital:
        problems["hospital"] = published.hospital(options.hospital)
    if options.station:
        problems["station"] = published.station(options.station)
    if options.rods:
        problems = {"rod " + str(n): published.rod(n) for n in (20, 50, 100, 150, 200)}
    columns = ("States", "Asked", "Promised", "Observed", "Disk", "Warm", "Memory")
    print_table(columns, functools.partial(measure, runs=options.runs), problems)


if __name__ == "__main__":
    main()
