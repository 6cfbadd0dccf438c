"""Finite systems by number: their moves, their outputs and the distances between those."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from transys import FiniteSystem, TransitionSystem
from transys.support.validation import Array, Indices, flag
from transys.system import coordinates, euclidean, output_key

if TYPE_CHECKING:
    from .simulation_kernels import Moves


def numbered(values: Iterable[Hashable], numbers: dict[Hashable, int]) -> Indices:
    """The number of each value. New values are added to ``numbers``."""
    return np.array([numbers.setdefault(value, len(numbers)) for value in values], dtype=np.int64)


def output_numbers(system: FiniteSystem, numbers: dict[Hashable, int]) -> Indices:
    """The number of each state's output, where outputs at distance 0 share one."""
    distinct: dict[Hashable, int] = {}
    codes = numbered(system.outputs.values(), distinct)
    return numbered(map(output_key, distinct), numbers)[codes]


def edge_labels(systems: Iterable[FiniteSystem], match_actions: bool) -> list[Indices]:
    """For each system, a label for each edge: its action, in one shared numbering, or else 0."""
    numbers: dict[Hashable, int] = {}
    if not flag("match_actions", match_actions):
        return [np.zeros_like(system.edges.action) for system in systems]
    return [numbered(system.edges.labels, numbers)[system.edges.action] for system in systems]


def moves(system: FiniteSystem, labels: Indices, groups: Indices) -> Moves:
    """The system with one choice for each state and group of edges."""
    from .simulation_kernels import Moves

    source, _, target, _ = system.edges
    size = len(system.states)
    keys = source * (groups.max(initial=0) + 1) + groups
    _, first, choice = np.unique(keys, return_index=True, return_inverse=True)
    choice, target = np.divmod(np.unique(choice * size + target), size)
    by_target, states = np.argsort(target, kind="stable"), np.arange(size + 1)
    return Moves(
        np.searchsorted(source[first], states),
        source[first],
        labels[first],
        np.searchsorted(choice, np.arange(first.size + 1)),
        target,
        np.searchsorted(target[by_target], states),
        choice[by_target],
    )


def has_default_metric(system: TransitionSystem) -> bool:
    """Whether the system's class keeps the built-in metric."""
    return type(system).distance is TransitionSystem.distance


def distances(a: FiniteSystem, b: FiniteSystem, left: Indices, right: Indices) -> Array:
    """The output distance in b's metric between states by position. The arrays broadcast."""
    numbers: dict[Hashable, int] = {}
    plain = has_default_metric(b)
    first, second = (
        (output_numbers(system, numbers) if plain else numbered(system.outputs.values(), numbers))[
            at
        ]
        for system, at in ((a, left), (b, right))
    )
    outputs: list[Any] = list(numbers)
    if plain:
        points = [coordinates(z) for z in outputs]
        lengths = {-1 if point is None else len(point) for point in points}
        if lengths == {-1}:
            return np.where(first == second, 0.0, np.inf)
        if len(lengths) == 1 and lengths != {0}:
            axes = np.array(points).T
            gaps = euclidean((axis[first] for axis in axes), (axis[second] for axis in axes))
            gaps[(gaps == 0) & (first != second)] = math.ulp(0)
            return gaps
    codes = first * len(outputs) + second
    distinct, inverse = np.unique(codes, return_inverse=True)
    found = [b.distance(outputs[c // len(outputs)], outputs[c % len(outputs)]) for c in distinct]
    return np.array(found, dtype=float)[inverse].reshape(codes.shape)
