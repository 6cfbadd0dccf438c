"""A noisy plant as a deterministic transition system over random vectors."""

from __future__ import annotations

from typing import Any

from .geometry.distributions import Gaussian, RandomVector
from .lti import LTISystem
from .support.validation import instance
from .support.values import Immutable
from .system import Space, TransitionSystem, single_valued


class StochasticEmbedding(Immutable, TransitionSystem):
    """The paper's Sigma*(M): states, actions and outputs are random vectors.

    A plain vector stands for its point mass. An action may depend on the state, as feedback does.
    Each step adds fresh noise, so the successor is unique. The metric is E||z1 - z2||.

    >>> embedded = StochasticEmbedding(LTISystem(0.5, 1, F=2))
    >>> embedded.step([4], [0]).distribution
    Gaussian([2], [[4]])
    """

    def __init__(self, system: LTISystem) -> None:
        self.system = instance("system", system, LTISystem)

    def initial_states(self) -> Space:
        start = self.system.initial
        return [RandomVector.of(start)] if isinstance(start, Gaussian) else start

    def actions(self, state: Any) -> Space:
        return self.system.actions(state)

    @single_valued
    def successors(self, state: Any, action: Any) -> list[RandomVector]:
        x = _random("state", state, self.system.state_dimension)
        u = _random("action", action, self.system.input_dimension)
        return [self.system.next_state(x, u).plus_noise(self.system.F)]

    def output(self, state: Any) -> RandomVector:
        return _random("state", state, self.system.state_dimension) @ self.system.H.T

    def distance(self, first: Any, second: Any) -> float:
        return (RandomVector.of(first) - second).expected_norm()

    def __repr__(self) -> str:
        return f"<StochasticEmbedding of {self.system!r}>"


def _random(name: str, value: Any, size: int) -> RandomVector:
    result = RandomVector.of(value)
    if result.mean.size != size:
        raise ValueError(f"{name} must have {size} entries, got {result.mean.size}")
    return result
