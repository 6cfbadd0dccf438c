"""Let hypothesis look for a violation, and shrink it."""

from __future__ import annotations

import random
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import hypothesis
from hypothesis import strategies as st
from hypothesis.errors import NoSuchExample

from relations.base import SimulationRelation
from relations.counterexample import STEPS, Tally, directions, explained, too_many_pairs, walk
from relations.sampling import RandomChooser
from relations.verdict import Verdict
from transys.support.validation import instance, integer

_SHRINKABLE = 200  # choices in one run
_VERIFYING = ContextVar("verifying", default=False)  # a relation's verify may itself be a hunt


class HypothesisChooser:
    """Choices that hypothesis makes, and can shrink.

    It silently drops a run that makes too many. So a long run goes on with a random generator,
    whose seed is hypothesis's last choice.
    """

    def __init__(self, draw: st.DrawFn) -> None:
        self.draw, self._made = draw, 0
        self._generator: RandomChooser | None = None

    def _overflow(self) -> RandomChooser | None:
        self._made += 1
        if self._made == _SHRINKABLE:
            self._generator = RandomChooser(self.draw(st.integers(0, 2**32)))
        return self._generator

    def index(self, count: int) -> int:
        if generator := self._overflow():
            return generator.index(count)
        return self.draw(st.integers(0, count - 1))

    def between(self, low: float, high: float) -> float:
        if low == high:
            return low
        if generator := self._overflow():
            return generator.between(low, high)
        return self.draw(st.floats(low, high, allow_subnormal=False))


def search(attempt: Callable[[HypothesisChooser], Any], examples: int, seed: int) -> Any:
    """The simplest result of ``attempt`` that is not ``None``, or ``None``."""
    settings = hypothesis.settings(
        max_examples=integer("examples", examples, 1),
        database=None,
        deadline=None,
        phases=[hypothesis.Phase.generate, hypothesis.Phase.shrink],
        suppress_health_check=list(hypothesis.HealthCheck),
    )

    @st.composite
    def outcomes(draw: st.DrawFn) -> Any:
        return attempt(HypothesisChooser(draw))

    try:
        return hypothesis.find(
            outcomes(),
            lambda found: found is not None,
            settings=settings,
            random=random.Random(seed),
        )
    except NoSuchExample:
        return None


def find_violation(
    relation: SimulationRelation,
    *,
    pairs: st.SearchStrategy[tuple[Any, Any]] | None = None,
    steps: int | None = None,
    examples: int = 200,
    seed: int = 0,
) -> Verdict:
    """Hunt for a run on which a relation, with its interface, breaks one of the three conditions.

    Runs begin in initial states, and also in the related pairs that the strategy ``pairs`` draws.
    A violation is shrunk to a short run with simple numbers, and can be replayed.

    Without ``steps``, runs are as long as those of a sampled ``verify()``. If they show nothing,
    that has the last word, so a relation that it refutes does not pass.
    """
    claims = directions(instance("relation", relation, SimulationRelation))
    length, related = STEPS if steps is None else integer("steps", steps, 1), [pairs is None]
    tally = Tally()

    def attempt(chooser: HypothesisChooser) -> Any:
        claim, backward = claims[chooser.index(len(claims))]
        pair = None
        if pairs is not None and not chooser.index(2):
            a, b = chooser.draw(pairs)
            if relation.contains(a, b):
                pair, related[0] = (b, a) if backward else (a, b), True
        found = walk(claim, chooser, length, tally, pair)
        return found and replace(found, backward=backward)

    if (found := search(attempt, examples, seed)) is not None:
        return explained(relation, found)
    if not related[0]:
        raise ValueError("pairs drew no pair that the relation contains, so it tested nothing")
    if steps is None and not too_many_pairs(relation) and not _VERIFYING.get():
        token = _VERIFYING.set(True)
        try:
            if not (verdict := relation.verify()):
                return verdict
        finally:
            _VERIFYING.reset(token)
    return Verdict.sampled(f"no violation in {tally}")
