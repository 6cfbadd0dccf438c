"""Nonlinear systems, written by subclassing: discrete-time maps and sampled ODEs."""

from __future__ import annotations

import contextlib
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from .continuous import ContinuousSystem
from .geometry.grid import Grid
from .intervals.enclosures import Dynamics
from .support.validation import Array, as_typed, number, vector
from .tracing.graph import Graph
from .tracing.tracer import Untraceable, trace

_PROBES = 16
_MAX_EVALUATIONS, _CHATTERING_STEPS = 30_000, 20_000


class NonlinearSystem(ContinuousSystem):
    """What ``DiscreteMap`` and ``SampledODE`` share. The output z is the state.

    A subclass sets ``state_dimension`` and ``input_dimension``, which may be 0, and writes
    ``dynamics``. That gets flat arrays and returns any sequence of numbers. An abstraction traces
    it, and proves where the successors of each cell lie.

    It may write ``growth_bound`` or ``jacobian_bound`` too, as it must if its dynamics cannot
    be traced. That bound is then used, and assumed; ``relations.check_growth_bound`` tests it on
    samples. ``invariant_axes`` then lists the axes along which shifting the state just shifts its
    future, and leaves the bound as it is, so that one integration serves all cells along them.
    """

    invariant_axes: Sequence[int] = ()

    @abstractmethod
    def dynamics(self, x: Array, u: Array) -> Any:
        """f(x, u)."""

    def growth_bound(self, radius: Array, x: Array, u: Array) -> Any:
        """How far from x's successor those of the states within ``radius`` of x can be, by axis."""
        raise NotImplementedError

    def jacobian_bound(self, u: Array) -> Any:
        """A matrix M with |df_i/dx_j| <= M[i, j] wherever the state can be during a step.

        For an ODE, M[i, i] need only bound df_i/dx_i from above, and may be negative.
        """
        raise NotImplementedError

    def writes(self, method: str) -> bool:
        """Whether the subclass has that bound of its own."""
        bound = getattr(self, method)
        return getattr(bound, "__func__", bound) is not getattr(NonlinearSystem, method)

    @property
    def has_bound(self) -> bool:
        """Whether the subclass writes either bound."""
        return self.writes("growth_bound") or self.writes("jacobian_bound")

    @property
    def period(self) -> float | None:
        """The sampling time of an ODE."""
        return None

    def traced(self, method: str, grid: Grid, inputs: Array, *, only_these: bool = True) -> Graph:
        """What ``dynamics`` or ``growth_bound`` computes now; or ``Untraceable``.

        Unless the graph is ``only_these`` inputs', it holds for any. The tracing is what makes it
        the function. Doing that twice, and calling both at a few points of the grid, only catches
        code with a memory, or that behaves otherwise for symbols.
        """
        function, n = getattr(self, method), grid.dimension
        sizes = [n, inputs.shape[1]] if method == "dynamics" else [n, n, inputs.shape[1]]
        graph, again = (trace(function, sizes, inputs if only_these else None) for _ in range(2))
        if graph != again:
            raise Untraceable("it computes something else each time that it is called")
        if len(graph.outputs) != n:
            raise ValueError(f"{method} must return {n} real numbers, got {len(graph.outputs)}")
        rng = np.random.default_rng(0)
        for row in rng.integers(len(inputs), size=_PROBES):
            arguments = [grid.width / 2, rng.uniform(grid.lower, grid.upper), inputs[row]][
                -len(sizes) :
            ]
            with (
                contextlib.suppress(ValueError, AssertionError, ArithmeticError),
                np.errstate(all="ignore"),
            ):
                expected = _flat(function(*(argument.copy() for argument in arguments)))
                size = np.nan_to_num(abs(expected), posinf=0).max() + grid.step.min()
                if not np.allclose(
                    graph(arguments, row), expected, 1e-9, 1e-9 * size, equal_nan=True
                ):
                    break
        else:
            return graph
        raise Untraceable(
            f"on symbols it gives other values than on numbers, at x = {arguments[-2]}"
        )

    def traced_dynamics(self, grid: Grid, inputs: Array, *, only_these: bool = True) -> Dynamics:
        """The dynamics as they are now, for proved enclosures."""
        try:
            graph = self.traced("dynamics", grid, inputs, only_these=only_these)
        except Untraceable as error:
            raise ValueError(
                f"{type(self).__name__}.dynamics cannot be traced: {error}. A hand-written "
                "jacobian_bound or growth_bound is the way round"
            ) from error
        return Dynamics(graph, grid.dimension, inputs.shape[1], self.period)

    def _f(self, x: Array, u: Array) -> Array:
        return _flat(self.dynamics(x.copy(), u.copy()))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: nonlinear, with states in R^{self.state_dimension}>"


def _flat(values: Any) -> Array:
    parts = values if isinstance(values, list | tuple) else [values]
    return np.concatenate([np.ravel(part) for part in parts]).astype(float)


class DiscreteMap(NonlinearSystem):
    """x' = dynamics(x, u) + w. See ``NonlinearSystem`` for what to write.

    >>> class Logistic(DiscreteMap):
    ...     state_dimension = input_dimension = 1
    ...     def dynamics(self, x, u): return u * x * (1 - x)
    >>> Logistic().step([0.5], [3])
    array([0.75])
    """

    assumption = "the growth bound holds, and dynamics is computed to within round-off"

    def next_state(self, x: Any, u: Any) -> Array:
        return vector("what dynamics returns", self._f(x, u), self.state_dimension)


class SampledODE(NonlinearSystem):
    """dx/dt = dynamics(x, u) + w, with u held for ``sampling_time``. See ``NonlinearSystem``.

    A formula speaks of the sampling instants only. ``step`` uses an accurate adaptive solver.

    With a hand-written bound, an abstraction integrates with ``substeps`` steps of the classical
    Runge-Kutta method, and again with half as many, and widens each successor by the difference.
    That is about 15 times the error if the steps are small enough, but it is an estimate, and
    soundness assumes that it covers the error. A disturbance then needs ``jacobian_bound``.

    >>> class Leak(SampledODE):
    ...     state_dimension, input_dimension, sampling_time = 1, 1, 1.0
    ...     def dynamics(self, x, u): return u - x
    >>> Leak().step([1], [0]).round(6)
    array([0.367879])
    """

    sampling_time: float
    substeps = 8
    assumption = (
        "the growth bound holds, and halving the number of substeps changes a step by more than "
        "its integration error"
    )

    @property
    def period(self) -> float:
        return number(
            "sampling_time", as_typed(getattr(self, "sampling_time", None)), positive=True
        )

    def next_state(self, x: Any, u: Any) -> Array:
        return self.disturbed(x, u, np.zeros(self.state_dimension))

    def disturbed(self, x: Array, u: Array, w: Array) -> Array:
        from scipy.integrate import DOP853

        period = self.period
        slope = vector("what dynamics returns", self._f(x, u), self.state_dimension) + w
        size = max(abs(x).max(), abs(slope).max() * period, 1e-30)
        solver = DOP853(lambda _, y: self._f(y, u) + w, 0, x, period, rtol=1e-13, atol=1e-14 * size)
        while solver.status == "running" and solver.nfev < _MAX_EVALUATIONS:
            message = solver.step()
        if solver.status == "failed":
            raise ValueError(f"the ODE cannot be solved from {x} under {u}: {message}")
        if solver.status == "running":  # it slides along a jump of f, which small steps follow
            x, step = solver.y, (period - solver.t) / _CHATTERING_STEPS
            for _ in range(_CHATTERING_STEPS):
                x = x + step * (self._f(x, u) + w)
            return x
        return solver.y
