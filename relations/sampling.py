"""Check any relation by running its two systems side by side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from transys import Box, FiniteSystem
from transys.system import Product, Space, is_finite

from .base import SimulationRelation
from .counterexample import Counterexample, follow, starts_for
from .verdict import Verdict

REACH = 10.0
"""How far draws go along an unbounded side of a box."""

_RUNS, _STEPS, _MAX_PAIRS = 100, 20, 10_000_000


class Chooser(Protocol):
    """A source of choices: a random generator, or hypothesis."""

    def index(self, count: int) -> int:
        """A number in ``range(count)``."""

    def between(self, low: float, high: float) -> float:
        """A number from ``low`` to ``high``."""


class RandomChooser:
    """Seeded choices that often take an interval's ends."""

    def __init__(self, seed: Any) -> None:
        self.rng = np.random.default_rng(seed)

    def index(self, count: int) -> int:
        return int(self.rng.integers(count))

    def between(self, low: float, high: float) -> float:
        return float(np.clip(low + (high - low) * self.rng.uniform(-0.25, 1.25), low, high))


def draw(space: Space, chooser: Chooser) -> Any:
    """An element of a space that is not empty."""
    if isinstance(space, Product):
        return draw(space.first, chooser), draw(space.second, chooser)
    if not isinstance(space, Box):
        items = space if isinstance(space, Sequence) else sorted(space, key=repr)
        return items[chooser.index(len(items))]
    middle = np.clip(0, space.lower, space.upper)
    low = np.where(np.isinf(space.lower), middle - REACH, space.lower)
    high = np.where(np.isinf(space.upper), middle + REACH, space.upper)
    return np.array([chooser.between(*ends) for ends in np.c_[low, high].tolist()])


def is_empty(space: Space) -> bool:
    """Whether a space has no element."""
    if isinstance(space, Product):
        return is_empty(space.first) or is_empty(space.second)
    return not isinstance(space, Box) and len(space) == 0


def walk(
    relation: SimulationRelation, chooser: Chooser, steps: int, pair: tuple[Any, Any] | None = None
) -> Counterexample | None:
    """Look for a violation along one run, from an initial pair or from the related ``pair``."""
    if pair is None:
        leaders, followers = relation.abstract.initial_states(), relation.concrete.initial_states()
        if is_empty(leaders):
            return None
        a = draw(leaders, chooser)
        guesses = [] if is_finite(followers) else [draw(followers, chooser)]
        if not (starts := starts_for(relation, a, *guesses)):
            if is_finite(followers):
                return Counterexample("initial", a)
            raise ValueError(
                f"found no initial concrete state related to {a!r}, and there are too many to try; "
                f"if there is one, write {type(relation).__name__}.partners to name it"
            )
        pair = a, draw(starts, chooser)
    path = [pair]
    while True:
        a, b = path[-1]
        if not relation.distance(a, b) <= relation.epsilon * (1 + 1e-12):
            return Counterexample("output", a, b, path=tuple(path))
        actions = relation.abstract.actions(a)
        if len(path) > steps or is_empty(actions):
            return None
        found = follow(relation, a, b, draw(actions, chooser))
        if isinstance(found, Counterexample):
            return replace(found, path=tuple(path))
        if not found:
            return None
        path.append(draw(found, chooser))


def directions(relation: SimulationRelation) -> list[tuple[SimulationRelation, bool]]:
    """The relation and, for a bisimulation, its inverse; each with whether it is that inverse."""
    return [(relation, False), *([(relation.inverse(), True)] if relation.two_way else [])]


def check(relation: SimulationRelation) -> Verdict:
    """Every case if both systems are finite, and otherwise seeded runs."""
    finite = all(isinstance(s, FiniteSystem) for s in (relation.abstract, relation.concrete))
    chooser = RandomChooser(0)
    for claim, backward in directions(relation):
        runs = (
            [_every_case(claim)] if finite else (walk(claim, chooser, _STEPS) for _ in range(_RUNS))
        )
        if found := next(filter(None, runs), None):
            return replace(found, backward=backward).verdict()
    if finite:
        return Verdict.proof("the conditions hold for every pair of states")
    return Verdict.sampled(f"no violation in {_RUNS} runs of {_STEPS} steps")


def _every_case(relation: Any) -> Counterexample | None:
    leaders, followers = relation.abstract.states, relation.concrete.states
    if (count := len(leaders) * len(followers)) > _MAX_PAIRS:
        raise ValueError(
            f"there are {count:,} pairs of states to try, past the limit of {_MAX_PAIRS:,}; list "
            "the related ones in a FiniteSimulation"
        )
    for a in relation.abstract.initial:
        if not starts_for(relation, a):
            return Counterexample("initial", a)
    for a, b in ((a, b) for a in leaders for b in followers if relation.contains(a, b)):
        if not relation.distance(a, b) <= relation.epsilon:
            return Counterexample("output", a, b)
        for action in relation.abstract.actions(a):
            if isinstance(found := follow(relation, a, b, action), Counterexample):
                return found
    return None
