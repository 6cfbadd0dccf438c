"""The one way that the benchmarks time a call, and measure memory."""

import resource
import statistics
import sys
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


def peak_megabytes():
    """This process's peak memory so far."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)
