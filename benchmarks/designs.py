"""Time design() on published plants, and hold each promise against a simulation.

    python benchmarks/designs.py [PROBLEM ...] [--hospital FILE] [--rods]

Each problem runs in a process of its own, whose peak memory is read before the simulation.
"""

import argparse
import statistics
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from timing import median_time, peak_megabytes

import published
from controllers import design


def measure(arguments, runs):
    seconds, result = median_time(lambda: design(**arguments, progress=False))
    megabytes, guarantee = peak_megabytes(), result.guarantee
    validation = result.validate(runs, progress=False)
    if not (result.verify().proved and validation):
        raise SystemExit(f"{result}\n{validation}")
    observed = min(row.frequency for row in validation.observations[:-1])
    promised, kind = (
        int(guarantee.probability * 1e4) / 1e4,
        "whole" if guarantee.whole else "a step",
    )
    disk = "" if result.margins is None else f"{result.margins.disk.min():.2f}"
    return seconds, (
        f"| {arguments['plant'].state_dimension} | {arguments['confidence']} "
        f"| {promised:.4f} {kind} | {observed:.4f} | {disk} "
        f"| {guarantee.settling_time} | {seconds:.2f} s | {megabytes:.0f} MB |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", help=f"any of: {', '.join(published.PROBLEMS)}")
    parser.add_argument("--hospital", help="a .mat file with K and D of NLEVP's hospital problem")
    parser.add_argument("--rods", action="store_true", help="only rods, of 20 to 200 slices")
    parser.add_argument("--runs", type=int, default=10_000)
    options = parser.parse_args()
    if unknown := set(options.problems) - set(published.PROBLEMS):
        parser.error(f"unknown problem {unknown.pop()}")
    problems = {name: published.PROBLEMS[name]() for name in options.problems or published.PROBLEMS}
    if options.hospital:
        problems["hospital"] = published.hospital(options.hospital)
    if options.rods:
        problems = {"rod " + str(n): published.rod(n) for n in (20, 50, 100, 150, 200)}

    print("| Problem | States | Asked | Promised | Observed | Disk | Settled | Warm | Memory |")
    print("|---" * 9 + "|")
    times = []
    for name, arguments in problems.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            seconds, row = process.submit(measure, arguments, options.runs).result()
        print(f"| {name} {row}", flush=True)
        times.append(seconds)
    print(f"Median {statistics.median(times):.2f} s, slowest {max(times):.2f} s")


if __name__ == "__main__":
    main()
