"""Feedback composition of two systems through an interface."""

from __future__ import annotations

from typing import Any

from transys import TransitionSystem
from transys.support.validation import instance
from transys.support.values import Immutable
from transys.system import Product, Space, elements

from .base import SimulationRelation
from .interfaces import Interface


class FeedbackComposition(Immutable, TransitionSystem):
    """The paper's abstract x_F concrete: both move, the concrete one as ``interface`` tells it.

    States are pairs (abstract state, concrete state), actions are the abstract system's, and the
    output is the concrete system's. Where the systems are not deterministic, pass the
    ``relation`` too: only related pairs are then kept.

    >>> from relations import FeedforwardInterface
    >>> from transys import LTISystem
    >>> model = LTISystem(0.5, 1)
    >>> both = FeedbackComposition(model, model, FeedforwardInterface())
    >>> both.deviation(both.step(([0], [4]), [1]))
    2.0
    """

    def __init__(
        self,
        abstract: TransitionSystem,
        concrete: TransitionSystem,
        interface: Interface,
        relation: SimulationRelation | None = None,
    ) -> None:
        self.abstract = instance("abstract", abstract, TransitionSystem)
        self.concrete = instance("concrete", concrete, TransitionSystem)
        if not callable(interface):
            raise ValueError(f"interface must be callable, got {type(interface).__name__}")
        self.interface, self.relation = interface, relation

    def _related(self, pairs: list[Any]) -> list[Any]:
        return [pair for pair in pairs if self.relation is None or pair in self.relation]

    def initial_states(self) -> Space:
        pairs = Product(self.abstract.initial_states(), self.concrete.initial_states())
        return self._related(elements("initial", pairs)) if pairs.finite else pairs

    def actions(self, state: Any) -> Space:
        return self.abstract.actions(state[0])

    def successors(self, state: Any, action: Any) -> list[tuple[Any, Any]]:
        leaders = self.abstract.successors(state[0], action)
        if not len(leaders):
            return []
        followers = self.concrete.successors(state[1], self.interface(action, *state))
        return self._related([(a, b) for a in leaders for b in followers])

    def output(self, state: Any) -> Any:
        return self.concrete.output(state[1])

    def distance(self, first: Any, second: Any) -> float:
        return self.concrete.distance(first, second)

    def deviation(self, state: Any) -> float:
        """The distance between the two systems' outputs."""
        return self.distance(self.abstract.output(state[0]), self.output(state))

    def __repr__(self) -> str:
        return f"<FeedbackComposition of {self.abstract!r} and {self.concrete!r}>"
