"""Time abstraction plus synthesis, and SCOTS in the same run if its executables are given.

    python benchmarks/synthesis.py [PROBLEM ...] [--scots FOLDER]

Each problem runs in two fresh processes. "cold" is the first with an empty compiler cache, "start"
the first solve of the second, both with their imports; "warm" is the median of its later solves.
"""

import argparse
import importlib
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import peak_megabytes


def study(name, function="solve", **arguments):
    return lambda: getattr(importlib.import_module(f"case_studies.{name}"), function)(**arguments)


PROBLEMS = {
    "building": study("smart_building", "nominal_controller"),
    "dcdc": study("dcdc"),
    "vehicle": study("vehicle"),
    "vehicle-in-wind": lambda: importlib.import_module("large_grids").vehicle_in_wind(),
    "aircraft": study("aircraft"),
    "van-der-pol": study("van_der_pol"),
    "engine": lambda: importlib.import_module("large_grids").engine(),
    "balance": lambda: importlib.import_module("large_grids").balance(),
    "building-x10": study("smart_building", "nominal_controller", step=0.05 / 10**0.5),
    "dcdc-x10": study("dcdc", step=0.0005 / 10**0.5),
    "vehicle-x10": study("vehicle", step=0.09),
    "aircraft-x10": study("aircraft", cells=(780, 143, 724)),
}
SLOW = {"aircraft", "aircraft-x10", "engine", "balance"}  # solved once when warm
# The SCOTS example that each problem is compared with.
PEERS = {"dcdc": "dcdc"} | dict.fromkeys(["building", "vehicle", "vehicle-in-wind"], "vehicle")


def worker(problem, repeats):
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        controller = PROBLEMS[problem]()
        seconds.append(time.perf_counter() - start)
        sizes = len(controller.states), len(controller.inputs), controller.domain_size
        del controller
    megabytes = peak_megabytes()
    print(json.dumps({"seconds": seconds, "sizes": sizes, "megabytes": megabytes}))


def measure(problem, repeats, cache):
    command = [sys.executable, __file__, problem, "--worker", "--repeats", str(repeats)]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    return json.loads(subprocess.check_output(command, env=environment))


def time_scots(executable, repeats):
    """The median of abstraction plus synthesis as SCOTS reports them, and its winning cells."""
    totals = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as scratch:
            text = subprocess.run([executable], cwd=scratch, capture_output=True, text=True).stdout
        times = re.findall(r"Elapsed time is (\S+) seconds", text)
        size = re.search(r"Winning domain size: (\d+)", text)
        if len(times) != 2 or not size:
            sys.exit(f"{executable} did not print SCOTS's two times and its winning domain size")
        totals.append(sum(map(float, times)))
    return statistics.median(totals), int(size[1])


def find_scots(folder, name):
    for path in (folder / name, folder / name / name):
        if path.is_file() and os.access(path, os.X_OK):
            return path.resolve()
    sys.exit(f"--scots: {folder} has no executable {name} or {name}/{name}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", help=f"any of: {', '.join(PROBLEMS)}")
    parser.add_argument("--scots", type=Path, help="folder with SCOTS's built examples")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    problems = options.problems or [
        name for name in PROBLEMS if name not in ("aircraft-x10", "balance")
    ]
    if unknown := set(problems) - set(PROBLEMS):
        parser.error(f"unknown problem {unknown.pop()}; choose from {', '.join(PROBLEMS)}")
    if options.worker:
        return worker(problems[0], options.repeats)
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")

    scots = {}
    for name in sorted({PEERS[p] for p in problems if p in PEERS} if options.scots else ()):
        scots[name], cells = time_scots(find_scots(options.scots, name), options.repeats)
        print(f"SCOTS {name}: {scots[name]:.3f} s, {cells:,} winning cells")
    print("| Problem | Cells x inputs | Winning | Cold | Start | Warm | Memory | SCOTS / warm |")
    print("|---" * 8 + "|")
    for problem in problems:
        with tempfile.TemporaryDirectory() as cache:
            repeats = 1 if problem in SLOW else options.repeats
            cold, again = measure(problem, 0, cache), measure(problem, repeats, cache)
        cells, inputs, winning = again["sizes"]
        warm, peer = statistics.median(again["seconds"][1:]), PEERS.get(problem)
        ratio = f"{scots[peer] / warm:.1f} ({peer})" if peer in scots else ""
        print(
            f"| {problem} | {cells:,} x {inputs:,} | {winning:,} | {cold['seconds'][0]:.1f} s "
            f"| {again['seconds'][0]:.1f} s | {warm:.3g} s | {again['megabytes']:,.0f} MB "
            f"| {ratio} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
