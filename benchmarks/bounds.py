"""Time the per-step bound against the paper's LMI, on random plants with an observer.

python benchmarks/bounds.py
"""

import numpy as np
from timing import median_time

from controllers import kalman_gain, lq_gain
from relations import certify, deviation_bound
from transys import LTISystem


def problem(n):
    rng = np.random.default_rng(n)
    A, k = rng.normal(size=(n, n)), max(n // 10, 1)
    A *= 0.98 / abs(np.linalg.eigvals(A)).max()
    B, C = rng.normal(size=(n, k)), rng.normal(size=(k, n))
    plant = LTISystem(A, B, C=C, F=0.1 * np.eye(n), E=0.1 * np.eye(k))
    gains = {"K": lq_gain(plant, 1), "L": kalman_gain(plant)}
    return {"plant": plant, **gains, "initial": rng.normal(size=n), "estimate": np.zeros(n)}


def main():
    small, large = problem(20), problem(100)
    seconds, relation = median_time(lambda: certify(**small))
    print(f"certify, 20 states: {seconds:.2f} s, epsilon {relation.epsilon:.4g}")
    for arguments in (small, large):
        seconds, bound = median_time(lambda: deviation_bound(**arguments))  # noqa: B023
        size = len(arguments["initial"])
        print(f"deviation_bound, {size} states: {seconds:.3f} s, peak {bound.peak:.4g}")


if __name__ == "__main__":
    main()
