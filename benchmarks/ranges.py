"""Time design() on plants with parameters in ranges, and hold each promise against simulations.

    python benchmarks/ranges.py [PROBLEM ...] [--growth]

Each problem runs in a process of its own. The time includes tracing the plant. The observed rate is
that of the worst promise on the worst of the corners and of 32 inner plants, in 1,000 runs on each.
"""

import functools

from timing import median_time, peak_megabytes, print_table, problem_parser, rounded_down

import published_ranges
from controllers import design


def measure(problem):
    seconds, result = median_time(lambda: design(**problem(), progress=False), repeats=1)
    checking, verdict = median_time(result.verify, repeats=1, warm_up=False)
    megabytes, plants = peak_megabytes(), result.controller.plants
    validations = [result.validate(1000, plant=plant, progress=False) for plant in plants]
    if not (verdict.proved and all(validations)):
        raise SystemExit(f"{result}\n{verdict}\n{validations}")
    observed = min(row.frequency for found in validations for row in found.observations[:-1])
    boxes = result.relation.partition
    return seconds, (
        boxes.lower.shape[1],
        rounded_down(result.guarantee.probability),
        f"{observed:.3f}",
        len(boxes),
        f"{result.margins.disk.min():.2f}",
        f"{seconds:.1f} s",
        f"{checking:.2f} s",
        f"{megabytes:.0f} MB",
    )


def main():
    known = published_ranges.PROBLEMS
    parser = problem_parser(__doc__, known)
    parser.add_argument("--growth", action="store_true", help="one plant, with 1 to 8 parameters")
    options = parser.parse_args()
    problems = {name: known[name] for name in options.problems or known}
    if options.growth:
        problems = {f"tanks {k}": functools.partial(published_ranges.tanks, k) for k in range(1, 9)}
    columns = (
        "Parameters",
        "Promised",
        "Observed",
        "Boxes",
        "Disk",
        "Warm",
        "`verify()`",
        "Memory",
    )
    print_table(columns, measure, problems)


if __name__ == "__main__":
    main()
