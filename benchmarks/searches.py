"""Time design() where it has many choices to make, and where it must refuse.

    python benchmarks/searches.py [PROBLEM ...]
    python benchmarks/searches.py --refusals [PROBLEM ...]

For a refusal, the limits of a problem's inputs shrink, or its noise, its parameters' ranges or its
confidence grow, until it is refused. The two requests on either side of that edge are timed once,
in CPU time. The refusal should take at most three times the success, or 2 s.
"""

import functools
import time

import numpy as np
from timing import median_time, peak_megabytes, print_table, problem_parser

import published
import published_nonlinear
import published_ranges
from controllers import design
from published import robot
from transys import Box, Uncertain, Union, Unrealizable

THRUST = Box([-0.5, -0.5], [0.5, 0.5])
HALVINGS = 6  # of the interval in which the edge lies, which is first a factor of 2 wide


def square(centre, radius):
    return Box(np.subtract(centre, radius), np.add(centre, radius))


def obstacle(steps):
    """25 s to pass one obstacle, in so many steps."""
    formula = f"F[0:{steps}] goal & G[0:{steps}] !wall"
    regions = {"goal": square([7.5, 7.5], 0.5), "wall": square([4, 4], 1)}
    return published.posed(robot(25 / steps), formula, THRUST, [0.5, 0.5, 0, 0], 0.95, **regions)


def goals(count):
    """Places on a circle, each to be visited again and again."""
    angles = 2 * np.pi * np.arange(count) / count
    places = 5 * np.c_[np.cos(angles), np.sin(angles)]
    regions = {f"goal{k}": square(place, 0.5) for k, place in enumerate(places)}
    formula = " & ".join(f"G F {name}" for name in regions)
    return published.posed(robot(1), formula, THRUST, [0] * 4, 0.95, **regions)


def forest(count):
    """Obstacles at random, between the start and the goal."""
    places = np.random.default_rng(0).uniform(2, 18, (count, 2))
    trees = Union(*(square(place, 0.6) for place in places))
    regions = {"goal": square([19.5, 19.5], 0.5), "tree": trees}
    formula = "F[0:40] goal & G[0:40] !tree"
    return published.posed(robot(1), formula, THRUST, [0] * 4, 0.95, **regions)


CHOICES = {
    "obstacle-25": lambda: obstacle(25),
    "obstacle-250": lambda: obstacle(250),
    "obstacle-1000": lambda: obstacle(1000),
    "goals-8": lambda: goals(8),
    "forest-40": lambda: forest(40),
}


KNOWN = (
    published.PROBLEMS
    | CHOICES
    | {f"{name}-ranges": problem for name, problem in published_ranges.PROBLEMS.items()}
    | published_nonlinear.PROBLEMS
)


def measure_choices(arguments):
    seconds, result = median_time(lambda: design(**arguments, progress=False))
    if not result.verify().proved:
        raise SystemExit(result.verify())
    return seconds, (f"{seconds:.2f} s", f"{peak_megabytes():.0f} MB")


def scaled(box, factor):
    """About its centre. Half-widths stand for a box too."""
    if not isinstance(box, Box):
        return factor * np.asarray(box)
    return Box(box.centre - factor * box.radius, box.centre + factor * box.radius)


def weaker(arguments, factor):
    return arguments | {"inputs": scaled(arguments["inputs"], 1 / factor)}


def noisier(arguments, factor):
    """For an ``Uncertain`` plant it is the ranges that grow, and none of them past 0."""
    plant = arguments["plant"]
    if isinstance(plant, Uncertain):
        ranges = {}
        for name, (low, high) in plant.ranges.items():
            more = (factor - 1) * (high - low) / 2
            least = low - more if low < 0 else low * (2 * low / (low + high)) ** (factor - 1)
            ranges[name] = least, high + more
        return arguments | {"plant": Uncertain(plant.function, **ranges)}
    if bounds := {"process_noise", "sensor_noise"} & set(arguments):
        return arguments | {name: scaled(arguments[name], factor) for name in bounds}
    return arguments | {"plant": plant.replace(F=factor * plant.F, E=factor * plant.E)}


def surer(arguments, factor):
    """A risk is far less sensitive than a width, so it shrinks by the factor's fourth power."""
    return arguments | {"confidence": 1 - (1 - arguments["confidence"]) / factor**4}


def edge(harder):
    """The seconds of the hardest request that is solved, and of the easiest that is refused."""
    factors, seconds = {True: 1.0, False: np.inf}, {True: np.nan, False: np.nan}

    def attempt(factor):
        start, solved = time.process_time(), True
        try:
            design(**harder(factor), progress=False)
        except Unrealizable:
            solved = False
        factors[solved], seconds[solved] = factor, time.process_time() - start

    attempt(1.0)
    while factors[False] == np.inf and factors[True] < 100:
        attempt(2 * factors[True])
    for _ in range(HALVINGS if factors[False] < np.inf else 0):
        attempt(np.sqrt(factors[True] * factors[False]))
    return seconds[True], seconds[False]


def measure_refusals(arguments):
    is_certain = "process_noise" in arguments
    changes = (weaker, noisier) if is_certain else (weaker, noisier, surer)
    edges = [edge(functools.partial(change, arguments)) for change in changes]
    cells = [
        "none"
        if np.isnan(refused)
        else f"{solved:.2f} s, {refused:.2f} s" + " (too slow)" * (refused > max(3 * solved, 2))
        for solved, refused in edges
    ]
    return np.nanmax([0, *(refused for _, refused in edges)]), cells + ["none"] * is_certain


def main():
    parser = problem_parser(__doc__, KNOWN)
    parser.add_argument("--refusals", action="store_true")
    options = parser.parse_args()
    names = options.problems or (published.PROBLEMS if options.refusals else CHOICES)
    problems = {name: KNOWN[name]() for name in names}
    if options.refusals:
        columns = [f"{edge}: solved, refused" for edge in ("Weaker", "Noisier", "Surer")]
        print_table(columns, measure_refusals, problems)
    else:
        print_table(("Warm", "Memory"), measure_choices, problems)


if __name__ == "__main__":
    main()
