"""Time design() on published nonlinear plants, and hold each tube against an adversary.

    python benchmarks/nonlinear.py [PROBLEM ...] [--cpu]

Each problem runs in a process of its own, whose peak memory is read before the simulations.
"""

import argparse
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from timing import peak_megabytes

import published_nonlinear as published
from adversary import worst_errors
from controllers import design
from transys import Unrealizable

PROBLEMS = published.PROBLEMS | published.VARIANTS


def measure(name, clock):
    def timed(call):
        start, result = clock(), call()
        return clock() - start, result

    arguments = PROBLEMS[name]() | {"progress": False, "time_limit": 300}
    design(**published.reactor(), progress=False)  # for the imports and the compiled kernel
    seconds, result = timed(lambda: design(**arguments))
    checking, verdict = timed(result.verify)
    megabytes, (worst, steps) = peak_megabytes(), worst_errors(result)
    ratios = result.relation.tube[steps] / worst
    if not (verdict.proved and ratios.min() >= 1 and result.validate(500, progress=False)):
        raise SystemExit(f"{name} is contradicted\n{result}")
    try:
        random = design(**published.gaussian(arguments)).guarantee
        odds = f"{int(random.probability * 1e4) / 1e4:.4f} over {random.horizon}"
    except Unrealizable:
        odds = "refused"
    lasts = "for ever" if result.guarantee.horizon == np.inf else "whole"
    return (seconds, np.median(ratios)), (
        f"| {worst.shape[1]} | {result.guarantee.settling_time}, {lasts} | {seconds:.1f} s "
        f"| {checking:.2f} s | {megabytes:.0f} MB | {np.median(ratios):.2f} | {odds} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", help=f"any of: {', '.join(PROBLEMS)}")
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    options = parser.parse_args()
    if unknown := set(options.problems) - set(PROBLEMS):
        parser.error(f"unknown problem {unknown.pop()}")
    clock, figures = time.process_time if options.cpu else time.perf_counter, []
    print("| Problem | States | Settled | Warm | `verify()` | Memory | Tube / worst | Gaussian |")
    print("|---" * 8 + "|")
    for name in options.problems or PROBLEMS:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            own, row = process.submit(measure, name, clock).result()
        print(f"| {name} {row}", flush=True)
        figures.append(own)
    times, ratios = zip(*figures, strict=True)
    print(f"Median {statistics.median(times):.1f} s, slowest {max(times):.1f} s")
    print(f"The median tube is {statistics.median(ratios):.2f} times the worst error found")


if __name__ == "__main__":
    main()
