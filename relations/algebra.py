"""The inverse and the composition of any relations.

If b follows a and c follows b, then c follows a: each answer of b is a move that c answers in turn.
By the triangle inequality the precisions add, provided that b and c measure distance alike. The
built-in metrics do. Another is checked if a and c are finite, and is otherwise assumed to.

An inverse is a new claim, unless the relation was already one in both directions.
"""

from __future__ import annotations

import itertools
import math
from fractions import Fraction
from typing import Any

from transys import FiniteSystem, TransitionSystem
from transys.support.validation import instance
from transys.support.values import Immutable

from .base import SimulationRelation
from .counterexample import Counterexample, too_many_pairs
from .interfaces import FeedforwardInterface, Interface
from .verdict import Verdict


class Inverse(Immutable, SimulationRelation):
    """The pairs of ``relation`` the other way round."""

    def __init__(self, relation: SimulationRelation) -> None:
        self.relation = relation
        self.alternating, self.two_way = relation.alternating, relation.two_way
        shared = (
            relation.interface if isinstance(relation.interface, FeedforwardInterface) else None
        )
        super().__init__(relation.concrete, relation.abstract, relation.epsilon, shared)

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        return self.relation.contains(concrete_state, abstract_state)

    def distance(self, abstract_state: Any, concrete_state: Any) -> float:
        return self.relation.distance(concrete_state, abstract_state)

    def partners(self, abstract_state: Any) -> Any:
        quantise = getattr(self.relation, "quantise", None)
        return super().partners(abstract_state) if quantise is None else [quantise(abstract_state)]

    def inverse(self) -> SimulationRelation:
        return self.relation

    def verify(self) -> Verdict:
        if self.two_way and (verdict := self.relation.verify()):
            return verdict
        return super().verify()


class Composition(Immutable, SimulationRelation):
    """Relates a to c where ``first`` relates a to some b that ``second`` relates to c.

    The middle state is looked for among ``first.partners(a)``, and the partners of c in the inverse
    of ``second``. The verdict rests on those of the two parts.
    """

    def __init__(self, first: SimulationRelation, second: SimulationRelation) -> None:
        require_composable(first, second)
        self.first, self.second = first, second
        self.alternating, self.two_way = first.alternating, first.two_way and second.two_way
        both = first.interface is not None and second.interface is not None
        interface = _ComposedInterface(self) if both else None
        epsilon = sum_above(first.epsilon, second.epsilon)
        super().__init__(first.abstract, second.concrete, epsilon, interface)

    def middles(self, a: Any, c: Any) -> list[Any]:
        """States of the middle system that link ``a`` to ``c``."""
        options = *self.first.partners(a), *self.second.inverse().partners(c)
        return [b for b in options if self.first.contains(a, b) and self.second.contains(b, c)]

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        return bool(self.middles(abstract_state, concrete_state))

    def partners(self, abstract_state: Any) -> list[Any]:
        middles = (
            b for b in self.first.partners(abstract_state) if (abstract_state, b) in self.first
        )
        return [c for b in middles for c in self.second.partners(b)]

    def verify(self) -> Verdict:
        checks = self.first.verify, self.second.verify, self._check_metrics
        detail = f"both parts hold, so the whole does, to {self.epsilon:.6g}"
        return Verdict.of_all((check() for check in checks), detail)

    def _check_metrics(self) -> Verdict:
        """The first part's precision is in the middle system's metric, not in the last one's."""
        first, last = self.abstract, self.concrete
        if _has_built_in_metric(self.first.concrete) and _has_built_in_metric(last):
            return Verdict.proof("")
        if (
            not isinstance(first, FiniteSystem)
            or not isinstance(last, FiniteSystem)
            or too_many_pairs(self)
        ):
            return Verdict.proof("", "the middle system measures distance as the concrete one does")
        for a, c in itertools.product(first.states, last.states):
            # Distances are rounded, so the triangle inequality can be off in the last place.
            if not self.distance(a, c) <= self.epsilon * (1 + 1e-14) and self.contains(a, c):
                return Counterexample("output", a, c).verdict()
        return Verdict.proof("")


def _has_built_in_metric(system: TransitionSystem) -> bool:
    return type(system).distance.__module__.startswith("transys.")


class _ComposedInterface(Interface):
    def __init__(self, relation: Composition) -> None:
        self.relation = relation

    def __call__(self, action: Any, abstract_state: Any, concrete_state: Any) -> Any:
        first, second = self.relation.first.interface, self.relation.second.interface
        assert first is not None and second is not None
        for middle in self.relation.middles(abstract_state, concrete_state):
            return second(first(action, abstract_state, middle), middle, concrete_state)
        raise ValueError(f"found no state that links {abstract_state!r} to {concrete_state!r}")


def require_composable(first: SimulationRelation, second: SimulationRelation) -> None:
    """Refuse relations whose composition need not be a relation of their kind."""
    instance("other", second, SimulationRelation)
    if first.concrete is not second.abstract and first.concrete != second.abstract:
        raise ValueError(
            f"other must start where this relation ends, at {first.concrete!r}, but starts at "
            f"another system, {second.abstract!r}"
        )
    if first.alternating != second.alternating:
        raise ValueError("an alternating simulation composes only with another one")


def sum_above(first: float, second: float) -> float:
    """The sum, rounded up."""
    total = first + second
    exact = Fraction(total) >= Fraction(first) + Fraction(second)
    return total if exact else math.nextafter(total, math.inf)
