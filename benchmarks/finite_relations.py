"""Time ``quotient`` and the largest relations; BisPy too, if it is installed.

python benchmarks/finite_relations.py
"""

import importlib.util
import sys

import numpy as np
from timing import median_time

from relations import (
    largest_alternating_simulation,
    largest_bisimulation,
    largest_simulation,
    quotient,
)
from transys import FiniteSystem


def random_system(count, seed, outputs=2):
    rng = np.random.default_rng(seed)
    targets = rng.integers(count, size=(count, 3)).tolist()
    edges = [(s, u % 2, t) for s, row in enumerate(targets) for u, t in enumerate(row)]
    return FiniteSystem(edges, [0], dict(enumerate(rng.integers(outputs, size=count).tolist())))


def chain(count):
    edges = [(s, 0, min(s + 1, count - 1)) for s in range(count)]
    return FiniteSystem(edges, [0], {s: int(s == count - 1) for s in range(count)})


def bispy_classes(system):
    import bispy
    import networkx as nx

    graph = nx.DiGraph()
    graph.add_nodes_from(system.states)
    graph.add_edges_from((s, t) for s, _, t in system.transitions)
    blocks = [tuple(s for s, z in system.outputs.items() if z == output) for output in (0, 1)]
    return median_time(lambda: bispy.paige_tarjan(graph, blocks), repeats=1, warm_up=False)


def main():
    big, long = random_system(100_000, 0), chain(100_000)
    seconds, (small, _) = median_time(lambda: quotient(big))
    print(
        f"quotient, 100,000 states of out-degree 3: {seconds:.2f} s, {len(small.states):,} classes"
    )
    slow, _ = median_time(lambda: quotient(long))
    print(f"quotient, chain of 100,000 states: {slow:.2f} s, {slow / seconds:.2f} times that")
    if importlib.util.find_spec("bispy"):
        peer, classes = bispy_classes(big)
        print(f"BisPy: {peer:.1f} s, {len(classes):,} classes, {peer / seconds:.0f} times slower")
        if len(classes) != len(small.states):
            sys.exit("the two disagree")
    else:
        print("BisPy is not installed: pip install bispy")

    a, b = random_system(2000, 1, outputs=10), random_system(2000, 2, outputs=10)
    cases = [
        ("simulation, random, epsilon 0", lambda: largest_simulation(a, b)),
        ("simulation, random, epsilon 6", lambda: largest_simulation(a, b, 6)),
        ("bisimulation, random, epsilon 6", lambda: largest_bisimulation(a, b, 6)),
        (
            "alternating simulation, random, epsilon 6",
            lambda: largest_alternating_simulation(a, b, 6),
        ),
        ("simulation, chains", lambda: largest_simulation(chain(2000), chain(2000))),
    ]
    for name, solve in cases:
        seconds, relation = median_time(solve)
        print(f"largest {name}: {seconds:.2f} s, {relation!r}")


if __name__ == "__main__":
    main()
