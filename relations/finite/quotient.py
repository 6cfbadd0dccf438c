"""Merge the bisimilar states of a finite system."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from transys import FiniteSystem
from transys.support.validation import Indices, flag, instance

from .numbering import edge_labels, output_numbers
from .simulations import FiniteBisimulation


def bisimilarity_classes(systems: Sequence[FiniteSystem], match_actions: bool) -> Indices:
    """A class for each state of each system, in order. Bisimilar states share theirs."""
    from .partition_kernel import coarsest_partition

    outputs: dict[Hashable, int] = {}
    colours = np.concatenate([output_numbers(system, outputs) for system in systems])
    offsets = np.cumsum([0] + [len(system.states) for system in systems])
    sources, targets = np.hstack(
        [np.array([s.edges.source, s.edges.target]) + offsets[i] for i, s in enumerate(systems)]
    )
    size = colours.size
    if flag("match_actions", match_actions):
        # Each edge passes through a new state, which shows its action.
        labels = np.concatenate(edge_labels(systems, True))
        stops, via = np.unique(labels * size + targets, return_inverse=True)
        colours = np.concatenate([colours, len(outputs) + stops // size])
        sources = np.concatenate([sources, size + np.arange(stops.size)])
        targets = np.concatenate([size + via, stops % size])
    return coarsest_partition(colours, sources, targets)[:size]


def quotient(
    system: FiniteSystem, *, match_actions: bool = False
) -> tuple[FiniteSystem, FiniteBisimulation]:
    """The smallest system with a bisimilar state for each state, and the relation to it.

    Its states are 0, 1, ..., in the order of their first members. To leave out the states that no
    run reaches as well, pass ``system.explore()``. Paige and Tarjan, 1987.

    >>> edges = [(i, "go", (i + 1) % 6) for i in range(6)]
    >>> ring = FiniteSystem(edges, [0], dict(enumerate("ababab")))
    >>> small, relation = quotient(ring)
    >>> small.states, relation.inverse().partners(0)
    ((0, 1), [0, 2, 4])
    """
    classes = bisimilarity_classes([instance("system", system, FiniteSystem)], match_actions)
    _, first, classes = np.unique(classes, return_index=True, return_inverse=True)
    block = np.argsort(np.argsort(first))[classes]
    source, action, target, labels = system.edges
    actions = (labels[number] for number in action.tolist())
    outputs = list(system.outputs.values())
    smallest = FiniteSystem(
        zip(block[source].tolist(), actions, block[target].tolist(), strict=True),
        block[system.numbers("initial", system.initial)].tolist(),
        dict(enumerate(outputs[member] for member in np.sort(first).tolist())),
    )
    pairs = np.arange(block.size), block
    return smallest, FiniteBisimulation._numbered(system, smallest, pairs, 0.0, match_actions)
