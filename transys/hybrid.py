"""A system under a state-feedback controller with finite memory."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

from .support.validation import instance
from .support.values import Immutable
from .system import TransitionSystem, hashable


class HybridState(NamedTuple):
    """The system's state ``x`` and the controller's memory ``q``."""

    x: Any
    q: Any


Policy = Callable[[Any, Any], tuple[Any, Hashable] | None]
"""Maps (x, q) to (u, next q), or to ``None`` where the controller has no move."""


class ControlledSystem(Immutable, TransitionSystem):
    """The paper's controlled hybrid model ::

        x' = successor of x under u_q(x),     q' = delta(x, q)

    ``policy(x, q)`` returns the pair (u_q(x), delta(x, q)), and ``initial`` lists pairs (x, q).

    >>> from transys import LTISystem
    >>> loop = ControlledSystem(LTISystem(1, 1), lambda x, q: ([q], -q), [([0], 1)])
    >>> len(loop.explore().states)
    2
    """

    def __init__(
        self, system: TransitionSystem, policy: Policy, initial: Iterable[tuple[Any, Hashable]]
    ) -> None:
        self.system = instance("system", system, TransitionSystem)
        self.policy = policy
        self.initial = tuple(HybridState(x, q) for x, q in initial)

    def initial_states(self) -> tuple[HybridState, ...]:
        return self.initial

    def actions(self, state: Any) -> list[Any]:
        move = self.policy(*state)
        return [] if move is None else [move[0]]

    def successors(self, state: Any, action: Any) -> list[HybridState]:
        move = self.policy(*state)
        if move is None or hashable(move[0]) != hashable(action):
            return []
        return [HybridState(x, move[1]) for x in self.system.successors(state[0], action)]

    def output(self, state: Any) -> Any:
        return self.system.output(state[0])

    def distance(self, first: Any, second: Any) -> float:
        return self.system.distance(first, second)

    def __repr__(self) -> str:
        return f"<ControlledSystem of {self.system!r}>"
