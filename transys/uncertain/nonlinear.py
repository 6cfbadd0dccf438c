"""An uncertain nonlinear plant as an exact one, in which each parameter is a state that never
moves, and starts anywhere in its range."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from transys.nonlinear import NonlinearSystem
from transys.support.validation import Array


class WithParameters(NonlinearSystem):
    """The states of ``function``'s plants, of which ``centre`` is one; then their parameters."""

    def __init__(
        self, function: Callable[..., Any], names: Sequence[str], centre: NonlinearSystem
    ) -> None:
        self.function, self.names, self._period = function, tuple(names), centre.period
        self.state_dimension = centre.state_dimension + len(names)
        self.input_dimension = centre.input_dimension
        self._sampling_time = getattr(centre, "sampling_time", None)

    @property
    def period(self) -> float | None:
        return self._period

    def dynamics(self, x: Array, u: Array) -> Any:
        n = self.state_dimension - len(self.names)
        plant = self.function(**{name: x[n + k] for k, name in enumerate(self.names)})
        if self._period is None:
            return plant.dynamics(x[:n], u), x[n:]
        if plant.sampling_time != self._sampling_time:
            raise ValueError("the sampling time depends on a parameter")
        return plant.dynamics(x[:n], u), [0.0] * len(self.names)

    def next_state(self, x: Any, u: Any) -> Array:
        raise NotImplementedError("only its equations are used")
