"""Nonlinear systems, written by subclassing: discrete-time maps and sampled ODEs."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .continuous import ContinuousSystem, spread_over
from .geometry.grid import Grid
from .support.validation import Array, axes, integer, number, square, vector


class NonlinearSystem(ContinuousSystem):
    """What ``DiscreteMap`` and ``SampledODE`` share. The output z is the state.

    A subclass sets ``state_dimension`` and ``input_dimension``, and writes ``dynamics`` and one of
    ``growth_bound`` and ``jacobian_bound``. An abstraction is only as sound as that bound, which
    nothing here can prove; ``relations.check_growth_bound`` tests it on samples.

    ``invariant_axes`` lists the axes along which shifting the state just shifts its future, and
    leaves the bound as it is. One integration then serves all cells along them.

    ``dynamics`` and ``growth_bound`` get flat arrays, and return any sequence of numbers. They run
    compiled if numba can do that, with the numbers and arrays among ``self``'s attributes as
    constants, and as plain Python otherwise.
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

    def _writes(self, method: str) -> bool:
        bound = getattr(self, method)
        return getattr(bound, "__func__", bound) is not getattr(NonlinearSystem, method)

    def _f(self, x: Array, u: Array) -> Array:
        return np.asarray(self.dynamics(x.copy(), u.copy()), dtype=float).reshape(-1)

    def _jacobian(self, u: Array) -> Array:
        return square("what jacobian_bound returns", self.jacobian_bound(u), self.state_dimension)

    @abstractmethod
    def _move(self, f: Callable[..., None], x: Array, u: Array) -> tuple[Array, Array | float]:
        """The successor of each pair of rows, and an estimate of its error."""

    @abstractmethod
    def _linear_growth(self, u: Array) -> tuple[Array, Array]:
        """The matrices that take a radius, and a disturbance's bound, to a successor's radius."""

    @abstractmethod
    def _pushed(self, inputs: Array, disturbance: Array) -> Array:
        """What the disturbance adds to the radius, for each input."""

    def images(
        self, centres: Array, inputs: Array, radius: Array, disturbance: Array
    ) -> tuple[Array, Array]:
        from .compiled.flows import apply_bound
        from .compiled.user_code import runnable

        shape = len(centres), len(inputs), self.state_dimension
        x, u = np.repeat(centres, len(inputs), axis=0), np.tile(inputs, (len(centres), 1))
        probes = np.unique(np.linspace(0, len(x) - 1, 3).astype(int))
        f = runnable(self, "dynamics", [(x[k], u[k]) for k in probes], len(x))
        following, error = self._move(f, x, u)
        if self._writes("growth_bound"):
            bound = runnable(self, "growth_bound", [(radius, x[k], u[k]) for k in probes], len(x))
            radii = apply_bound(bound, radius, x, u).reshape(shape)
        else:
            radii = np.array([self._linear_growth(row)[0] @ radius for row in inputs])
        if (radii < 0).any():
            raise ValueError(f"the growth bound of {type(self).__name__} gives a negative radius")
        radii = radii + self._pushed(inputs, disturbance)
        return following.reshape(shape), np.broadcast_to(error, x.shape).reshape(shape) + radii

    def shared_axes(self, grid: Grid, inputs: Array) -> tuple[int, ...]:
        if not (self._writes("growth_bound") or self._writes("jacobian_bound")):
            raise ValueError(
                f"{type(self).__name__} needs a growth_bound or a jacobian_bound method"
            )
        shared = axes("invariant_axes", self.invariant_axes, grid.dimension)
        rng, radius = np.random.default_rng(0), grid.width / 2
        for axis in shared * 8:
            x, u = rng.uniform(grid.lower, grid.upper), inputs[rng.integers(len(inputs))]
            moved = x.copy()
            moved[axis] = rng.uniform(grid.lower[axis], grid.upper[axis])
            with np.errstate(all="ignore"):
                here, there = (self._local(point, u, radius) for point in (x, moved))
            if not np.allclose(here, there, 1e-12, 1e-13 * grid.magnitude.max(), equal_nan=True):
                raise ValueError(
                    f"invariant_axes lists axis {axis}, but the dynamics or the growth bound of "
                    f"{type(self).__name__} change along it"
                )
        return shared

    def _local(self, x: Array, u: Array, radius: Array) -> Array:
        """What must not change along an invariant axis."""
        value = self._f(x, u)
        if value.size != x.size:
            raise ValueError(f"dynamics must return {x.size} numbers, got {value.size}")
        grown = (
            self.growth_bound(radius.copy(), x.copy(), u.copy())
            if self._writes("growth_bound")
            else []
        )
        return np.append(value - x if isinstance(self, DiscreteMap) else value, grown)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: nonlinear, with states in R^{self.state_dimension}>"


class DiscreteMap(NonlinearSystem):
    """x' = dynamics(x, u) + w. See ``NonlinearSystem`` for what to write.

    >>> class Logistic(DiscreteMap):
    ...     state_dimension = input_dimension = 1
    ...     def dynamics(self, x, u): return u * x * (1 - x)
    ...     def jacobian_bound(self, u): return u
    >>> Logistic().step([0.5], [3])
    array([0.75])
    """

    assumption = "the growth bound holds, and dynamics is computed to within round-off"

    def next_state(self, x: Any, u: Any) -> Array:
        return vector("what dynamics returns", self._f(x, u), self.state_dimension)

    def _move(self, f: Callable[..., None], x: Array, u: Array) -> tuple[Array, float]:
        from .compiled.flows import apply_map

        return apply_map(f, x, u), 0.0

    def _linear_growth(self, u: Array) -> tuple[Array, Array]:
        return abs(self._jacobian(u)), np.eye(self.state_dimension)

    def _pushed(self, inputs: Array, disturbance: Array) -> Array:
        return disturbance


class SampledODE(NonlinearSystem):
    """dx/dt = dynamics(x, u) + w, with u held for ``sampling_time``. See ``NonlinearSystem``.

    A formula speaks of the sampling instants only. An abstraction integrates with ``substeps``
    steps of the classical Runge-Kutta method, and again with half as many, and widens each
    successor by the difference. That is about 15 times the error if the steps are small enough,
    but it is an estimate, and soundness assumes that it covers the error. ``step`` uses an
    accurate adaptive solver instead. A disturbance needs ``jacobian_bound``.

    >>> class Leak(SampledODE):
    ...     state_dimension, input_dimension, sampling_time = 1, 1, 1.0
    ...     def dynamics(self, x, u): return u - x
    ...     def jacobian_bound(self, u): return -1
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
    def _period(self) -> float:
        return number("sampling_time", getattr(self, "sampling_time", None), positive=True)

    def next_state(self, x: Any, u: Any) -> Array:
        return self.disturbed(x, u, np.zeros(self.state_dimension))

    def disturbed(self, x: Array, u: Array, w: Array) -> Array:
        from scipy.integrate import solve_ivp

        slope = vector("what dynamics returns", self._f(x, u), self.state_dimension) + w
        size = max(abs(x).max(), abs(slope).max() * self._period, 1e-30)
        accuracy = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14 * size}
        solution = solve_ivp(lambda _, y: self._f(y, u) + w, (0, self._period), x, **accuracy)
        if not solution.success:
            raise ValueError(f"the ODE cannot be solved from {x} under {u}: {solution.message}")
        return solution.y[:, -1]

    def _move(self, f: Callable[..., None], x: Array, u: Array) -> tuple[Array, Array]:
        from .compiled.flows import integrate

        substeps = integer("substeps", self.substeps, 2)
        fine, coarse = (integrate(f, x, u, self._period, n) for n in (substeps, substeps // 2))
        return fine, abs(fine - coarse)

    def _linear_growth(self, u: Array) -> tuple[Array, Array]:
        return spread_over(self._jacobian(u), self._period)

    def _pushed(self, inputs: Array, disturbance: Array) -> Array:
        if not disturbance.any():
            return disturbance
        if not self._writes("jacobian_bound"):
            raise ValueError(
                f"disturbance needs a jacobian_bound method in {type(self).__name__}, to say how "
                "far it carries the state within a step"
            )
        return np.array([self._linear_growth(u)[1] @ disturbance for u in inputs])
