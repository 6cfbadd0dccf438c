"""The one way that the benchmarks time a call, measure memory, and print a table of problems."""

import argparse
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context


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


def problem_parser(doc, known):
    """A command line that takes the names of some of the ``known`` problems."""

    def problem(name):
        if name not in known:
            raise argparse.ArgumentTypeError(f"unknown problem {name}")
        return name

    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("problems", nargs="*", type=problem, help=f"any of: {', '.join(known)}")
    return parser


def print_table(columns, measure, problems):
    """Measure each of the named ``problems`` in a process of its own, and print a row for it.

    ``measure(problem)`` returns its seconds, and the row's cells. The rows are returned.
    """
    print(f"| Problem | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    times, rows = [], []
    for name, problem in problems.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            seconds, cells = process.submit(measure, problem).result()
        print(f"| {name} | {' | '.join(map(str, cells))} |", flush=True)
        times.append(seconds)
        rows.append(dict(zip(columns, cells, strict=True)))
    print(f"Median {statistics.median(times):.2f} s, slowest {max(times):.2f} s")
    return rows


def rounded_down(probability):
    """A promise to four places, never above what was promised."""
    return f"{int(probability * 1e4) / 1e4:.4f}"
