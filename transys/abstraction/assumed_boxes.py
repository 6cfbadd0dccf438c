"""Successor boxes that rest on a bound which the user wrote. Nothing here is proved.

The states within r of a centre go to within r' of the centre's successor. ``growth_bound`` gives r'
outright. From a ``jacobian_bound`` M, r' is |M| r + w for a map. For an ODE it is the solution of
dr/dt = M r + w at the sampling time (Reissig, Weber and Rungger, 2017), and the centre's successor
is the Runge-Kutta method's, give or take its change when the substeps are halved.

Assumed are the bound, that estimate of the integration error, and that the dynamics repeat along
the periodic and the invariant axes. Samples can refute these, and no more.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from transys.continuous import box_method, radius_flow
from transys.geometry.grid import Grid
from transys.nonlinear import NonlinearSystem, SampledODE
from transys.support.validation import Array, Indices, axes, integer, square
from transys.tracing.graph import Graph
from transys.tracing.recorder import Untraceable


class _Python(NamedTuple):
    """A function that could not be traced, called as a graph is: on arrays with a row an entry."""

    function: Callable[..., Any]
    reason: str

    def __call__(self, arguments: list[Array], rows: Indices) -> list[Array]:
        lanes = zip(
            *(np.broadcast_to(a, (len(a), len(rows))).T.copy() for a in arguments), strict=True
        )
        with np.errstate(all="ignore"):
            return list(np.array([np.ravel(self.function(*lane)) for lane in lanes], float).T)


class AssumedBoxes:
    """The centre's successor, widened by the growth bound, the disturbance and, for an ODE, an
    estimate of the integration error. Whatever can be traced is held as plain data."""

    def __init__(
        self, system: NonlinearSystem, grid: Grid, inputs: Array, radius: Array, disturbance: Array
    ) -> None:
        self.name, self.inputs, self.radius = type(system).__name__, inputs, radius
        self.duration = system.period
        self.substeps = (
            integer("substeps", system.substeps, 2) if isinstance(system, SampledODE) else 0
        )
        n, m = grid.dimension, inputs.shape[1]
        self.f = _captured(system, "dynamics", system._graph, [n, m], inputs)
        self.growth = None
        if system.writes("growth_bound"):
            self.growth = _captured(system, "growth_bound", system._graph, [n, n, m], inputs)
        self._disturbance, self._jacobian_bound = disturbance, None
        if self.growth is None or (self.duration is not None and disturbance.any()):
            if not system.writes("jacobian_bound"):
                raise ValueError(
                    f"disturbance needs a jacobian_bound method in {self.name}, to say how far it "
                    "carries the state within a step"
                )
            self._jacobian_bound = system.jacobian_bound
        self._added: Array | None = None
        self.shared_axes = axes("invariant_axes", system.invariant_axes, grid.dimension)
        self._test_invariance(grid)
        self.assumed_periods = [axis for axis in grid.periodic if axis not in self.shared_axes]

    @property
    def added(self) -> Array:
        """To the radius, by input. It calls the bound for each, so the checks of size go first."""
        if self._added is None:
            self._added = np.array([self._added_under(u) for u in self.inputs])
            self._jacobian_bound = None  # which might not pickle
        return self._added

    def _added_under(self, u: Array) -> Array:
        if self._jacobian_bound is None:
            return self._disturbance
        n = len(self.radius)
        bound = square("what jacobian_bound returns", self._jacobian_bound(u.copy()), n)
        flow, push = (
            (abs(bound), np.eye(n)) if self.duration is None else radius_flow(bound, self.duration)
        )
        return push @ self._disturbance + (flow @ self.radius if self.growth is None else 0)

    def compare(self, system: NonlinearSystem, grid: Grid) -> None:
        """Read the bound as it is now. Where the equations differ from the Python, use that."""
        self._added = self.added
        self.f = _captured(system, "dynamics", system.traced, grid, self.inputs)
        if self.growth is not None:
            self.growth = _captured(system, "growth_bound", system.traced, grid, self.inputs)

    @property
    def untraced(self) -> str | None:
        """Which function runs as the user's own Python, and why."""
        for name, function in ("dynamics", self.f), ("growth_bound", self.growth):
            if isinstance(function, _Python):
                where = f"{self.name}.{name}"
                return f"{where} runs as plain Python, which is far slower: {function.reason}"
        return None

    @property
    def key(self) -> Any:
        """Equal if the boxes are, provided that nothing is ``untraced``."""
        return (
            self.f,
            self.growth,
            self.duration,
            self.substeps,
            self.added.tobytes(),
            self.shared_axes,
        )

    def boxes(self, centres: Array, actions: Indices) -> Array:
        """By axis, the middles and the radii. ``centres`` has a row for each axis."""
        u = self.inputs.T[:, actions]
        with np.errstate(all="ignore"):
            radii = self.added.T[:, actions] + self._grown(centres, u, actions)
            if (radii < 0).any():
                raise ValueError(f"the growth bound of {self.name} gives a negative radius")
            if self.duration is None:
                return np.stack([self._rates(centres, u, actions), radii], axis=1)
            fine, coarse = (
                self._integrated(centres, u, actions, self.duration / steps, steps)
                for steps in (self.substeps, self.substeps // 2)
            )
            return np.stack([fine, radii + abs(fine - coarse)], axis=1)

    def _rates(self, x: Array, u: Array, actions: Indices) -> Array:
        return _stacked("dynamics", self.f([x, u], actions), x.shape)

    def _grown(self, x: Array, u: Array, actions: Indices) -> Array:
        if self.growth is None:
            return np.zeros((len(x), 1))
        return _stacked("growth_bound", self.growth([self.radius[:, None], x, u], actions), x.shape)

    def _integrated(self, x: Array, u: Array, actions: Indices, step: float, steps: int) -> Array:
        """The classical Runge-Kutta method."""
        for _ in range(steps):
            first = self._rates(x, u, actions)
            second = self._rates(x + step / 2 * first, u, actions)
            third = self._rates(x + step / 2 * second, u, actions)
            fourth = self._rates(x + step * third, u, actions)
            x = x + step / 6 * (first + 2 * second + 2 * third + fourth)
        return x

    def _test_invariance(self, grid: Grid) -> None:
        """On samples, which can only refute it."""
        rng, samples = np.random.default_rng(0), 8
        for axis in self.shared_axes:
            actions = rng.integers(len(self.inputs), size=samples)
            here, u = (
                rng.uniform(grid.lower, grid.upper, (samples, grid.dimension)).T,
                self.inputs.T[:, actions],
            )
            there = here.copy()
            there[axis] = rng.uniform(grid.lower[axis], grid.upper[axis], samples)
            first, second = (self._local(x, u, actions) for x in (here, there))
            if not np.allclose(first, second, 1e-12, 1e-13 * grid.magnitude.max(), equal_nan=True):
                raise ValueError(
                    f"invariant_axes lists axis {axis}, but the dynamics or the growth bound of "
                    f"{self.name} change along it"
                )

    def _local(self, x: Array, u: Array, actions: Indices) -> Array:
        """What must not change along an invariant axis."""
        change = self._rates(x, u, actions) - (x if self.duration is None else 0)
        return np.append(change, self._grown(x, u, actions))


@box_method.register
def _nonlinear_boxes(
    system: NonlinearSystem, grid: Grid, inputs: Array, radius: Array, disturbance: Array
) -> Any:
    if system.has_bound:
        return AssumedBoxes(system, grid, inputs, radius, disturbance)
    from .box_source import ProvedBoxes

    return ProvedBoxes(system, grid, inputs, radius, disturbance)


def _captured(
    system: NonlinearSystem, method: str, trace: Callable[..., Graph], *arguments: Any
) -> Graph | _Python:
    try:
        return trace(method, *arguments)
    except Untraceable as error:
        return _Python(getattr(system, method), str(error))


def _stacked(name: str, values: list[Array], shape: tuple[int, ...]) -> Array:
    if len(values) != shape[0]:
        raise ValueError(f"{name} must return {shape[0]} real numbers, got {len(values)}")
    return np.array([np.broadcast_to(value, shape[1:]) for value in values])
