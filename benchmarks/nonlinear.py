"""Time design() on published nonlinear plants, and hold each tube against an adversary.

    python benchmarks/nonlinear.py [PROBLEM ...] [--cpu]

Each problem runs in a process of its own, whose peak memory is read before the simulations.
"""

import functools
import statistics
import time

import numpy as np
from timing import peak_megabytes, print_table, problem_parser, rounded_down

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
        odds = f"{rounded_down(random.probability)} over {random.horizon}"
    except Unrealizable:
        odds = "refused"
    lasts = "for ever" if result.guarantee.horizon == np.inf else "whole"
    return seconds, (
        worst.shape[1],
        f"{result.guarantee.settling_time}, {lasts}",
        f"{seconds:.1f} s",
        f"{checking:.2f} s",
        f"{megabytes:.0f} MB",
        f"{np.median(ratios):.2f}",
        odds,
    )


def main():
    parser = problem_parser(__doc__, PROBLEMS)
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    options = parser.parse_args()
    rows = print_table(
        ("States", "Settled", "Warm", "`verify()`", "Memory", "Tube / worst", "Gaussian"),
        functools.partial(measure, clock=time.process_time if options.cpu else time.perf_counter),
        {name: name for name in options.problems or PROBLEMS},
    )
    ratio = statistics.median(float(row["Tube / worst"]) for row in rows)
    print(f"The median tube is {ratio:.2f} times the worst error found")


if __name__ == "__main__":
    main()
