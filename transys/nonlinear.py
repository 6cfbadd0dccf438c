"""Nonlinear systems, written by subclassing: discrete-time maps and sampled ODEs."""

from __future__ import annotations

import contextlib
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .continuous import ContinuousSystem, require_own_step
from .geometry.grid import Grid
from .intervals.enclosures import Dynamics
from .support.validation import Array, as_typed, integer, matrix, number, vector
from .tracing.comparison import Domain, flat, require_same
from .tracing.equations import equations
from .tracing.functions import trace
from .tracing.graph import Graph
from .tracing.recorder import Untraceable

TRACED = "the plant is the traced equations, which system.equations() shows"
_MAX_EVALUATIONS, _CHATTERING_STEPS = 30_000, 20_000


class NonlinearSystem(ContinuousSystem):
    """What ``DiscreteMap`` and ``SampledODE`` share. The output z is the state.

    A subclass sets ``state_dimension`` and ``input_dimension``, which may be 0, and writes
    ``dynamics``. That gets flat arrays and returns any sequence of numbers. It is traced into
    equations, which ``equations()`` shows, and every proof is about those. It must change nothing,
    draw nothing at random, and be all there is to a step.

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

    def equations(self, inputs: Grid | ArrayLike | None = None) -> str:
        """What ``dynamics`` is traced into, as text to hold against the model.

        If it needs u as plain numbers, as an index say, pass the finite set of ``inputs``.

        >>> class Pendulum(SampledODE):
        ...     state_dimension, input_dimension, sampling_time = 2, 1, 0.1
        ...     def dynamics(self, x, u): return x[1], u[0] - 9.81 * np.sin(x[0])
        >>> print(Pendulum().equations())
        dx[0]/dt = x[1]
        dx[1]/dt = u[0] - 9.81 * sin(x[0])
        """
        n, m = (
            integer(f"{type(self).__name__}.{name}", getattr(self, name, None), least)
            for name, least in (("state_dimension", 1), ("input_dimension", 0))
        )
        if inputs is not None:
            inputs = matrix(
                "inputs", inputs.points() if isinstance(inputs, Grid) else inputs, None, m
            )
        with self._explained("If it needs u as plain numbers, pass inputs"):
            graph = self._graph("dynamics", [n, m], inputs)
        result = "x'[{}]" if self.period is None else "dx[{}]/dt"
        return equations(graph, "xu", [result.format(axis) for axis in range(n)])

    def _graph(self, method: str, sizes: list[int], inputs: Array | None) -> Graph:
        require_own_step(self)
        graph = trace(getattr(self, method), sizes, inputs)
        if (count := len(graph.outputs)) != sizes[0]:
            raise ValueError(f"{method} must return {sizes[0]} real numbers, got {count}")
        return graph

    def traced(self, method: str, grid: Grid, inputs: Array, *, only_these: bool = True) -> Graph:
        """What ``dynamics`` or ``growth_bound`` computes now; or ``Untraceable``.

        Unless the graph is ``only_these`` inputs', it holds for any. It is compared with the Python
        over the grid, and over those inputs or their range.
        """
        domain = domain_of(method, grid, inputs, only_these=only_these)
        graph = self._graph(method, domain.sizes, inputs if only_these else None)
        require_same(getattr(self, method), graph, domain)
        return graph

    def traced_dynamics(self, grid: Grid, inputs: Array, *, only_these: bool = True) -> Dynamics:
        """The dynamics as they are now, for proved enclosures."""
        with self._explained():
            graph = self.traced("dynamics", grid, inputs, only_these=only_these)
        return Dynamics(graph, grid.dimension, inputs.shape[1], self.period)

    def _uncompared_dynamics(self, states: int, inputs: Array) -> Dynamics:
        with self._explained():
            graph = self._graph("dynamics", [states, inputs.shape[1]], inputs)
        return Dynamics(graph, states, inputs.shape[1], self.period)

    @contextlib.contextmanager
    def _explained(
        self, advice: str = "A hand-written jacobian_bound or growth_bound is the way round"
    ) -> Iterator[None]:
        try:
            yield
        except Untraceable as error:
            if error.is_no_function:
                advice = "Make what it remembers a state, and what is random a disturbance"
            raise ValueError(
                f"{type(self).__name__}.dynamics cannot be traced: {error}. {advice}"
            ) from error

    def _f(self, x: Array, u: Array) -> Array:
        return flat(self.dynamics(x.copy(), u.copy()))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: nonlinear, with states in R^{self.state_dimension}>"


def domain_of(method: str, grid: Grid, inputs: Array, *, only_these: bool) -> Domain:
    """The arguments with which ``dynamics`` or ``growth_bound`` is called on a grid."""
    sides = [[grid.lower - grid.width / 2, grid.upper + grid.width / 2]]
    if method == "growth_bound":
        sides.insert(0, [grid.width / 2] * 2)
    sizes = [grid.dimension] * len(sides) + [inputs.shape[1]]
    if not only_these:
        sides.append([inputs.min(axis=0), inputs.max(axis=0)])
    lower, upper = np.hstack(sides)
    return Domain(sizes, lower, upper, inputs if only_these else None)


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
