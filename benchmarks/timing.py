"""The one way that the benchmarks time a call."""

import statistics
import time


def median_time(call, repeats=3, warm_up=True):
    """The median wall time of ``call``, and its last result."""
    if warm_up:
        call()
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result
