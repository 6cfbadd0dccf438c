"""A nonlinear plant with linear sensors and bounded noise, as data; its model, and its observer."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from transys.geometry.grid import Grid
from transys.geometry.sets import Box, bounded_box
from transys.intervals.enclosures import MAX_SUBSTEPS, Dynamics
from transys.intervals.runge_kutta import runge_kutta
from transys.nonlinear import DiscreteMap
from transys.support.validation import Array, frozen, instance, integer, matrix, vector
from transys.support.values import Value, counted
from transys.tracing.graph import Graph

from .luenberger import Observer


class TracedMap(Value, DiscreteMap):
    """The map that a traced ``source`` computes. For an ODE, that is ``substeps`` steps of the
    classical Runge-Kutta method. It holds none of the user's code, so it can be saved."""

    _fields = ("source", "substeps")

    def __init__(self, source: Dynamics, substeps: int = 1) -> None:
        self.source, self.substeps = source, integer("substeps", substeps, 1)
        if self.substeps > MAX_SUBSTEPS:
            raise ValueError(f"substeps must be at most {MAX_SUBSTEPS}")
        self.state_dimension, self.input_dimension = source.states, source.inputs

    @cached_property
    def map(self) -> Dynamics:
        """One whole step."""
        return (
            self.source if self.source.duration is None else runge_kutta(self.source, self.substeps)
        )

    def dynamics(self, x: Array, u: Array) -> Array:
        """It also takes arrays with one run in each row."""
        return evaluated(self.map.graph, x, u)

    def _graph(self, method: str, sizes: list[int], inputs: Array | None) -> Graph:
        return self.map.graph

    def traced(self, method: str, grid: Grid, inputs: Array, *, only_these: bool = True) -> Graph:
        return self.map.graph


def evaluated(graph: Graph, *arguments: Array) -> Array:
    """A graph's outputs, for arrays with one run in each row."""
    arrays = [np.asanyarray(argument) for argument in arguments]
    outputs = graph([array.transpose(-1, *range(array.ndim - 1)) for array in arrays])
    shapes = {array.shape[:-1] for array in arrays}
    runs = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    values = np.empty((len(outputs), *runs))
    for axis, output in enumerate(outputs):
        values[axis] = output
    return values.transpose(*range(1, values.ndim), 0)


def integrated(source: Dynamics, x: Array, u: Array, w: Array, substeps: int) -> Array:
    """One step under a w that is held: of a map, or of an ODE by Runge and Kutta's method."""
    if source.duration is None:
        return evaluated(source.graph, x, u) + w
    graph, length = source.graph, source.duration / substeps
    with np.errstate(all="ignore"):
        for _ in range(substeps):
            first = evaluated(graph, x, u) + w
            second = evaluated(graph, x + length / 2 * first, u) + w
            third = evaluated(graph, x + length / 2 * second, u) + w
            fourth = evaluated(graph, x + length * third, u) + w
            x = x + length / 6 * (first + 2 * (second + third) + fourth)
    return x


def simulated(source: Dynamics, x: Array, u: Array, w: Array) -> Array:
    """The same, with the substeps halved until the result stays as it is."""
    substeps, fine = 1, integrated(source, x, u, w, 1)
    while source.duration is not None and substeps < 2 * MAX_SUBSTEPS:
        substeps, coarse = 2 * substeps, fine
        fine = integrated(source, x, u, w, substeps)
        moved = abs(fine - x).max(axis=0) + abs(fine).max(axis=0) * 1e-6
        if (abs(fine - coarse) <= 1e-6 * moved).all():
            break
    return fine


class SensedPlant(Value):
    """x' = f(x, u) + w, or dx/dt = f(x, u) + w, with y = C x + v and z = x.

    f is ``source``, x(0) is in the box ``initial``, and (w, v) in the box ``noise``. As for an
    ``LTISystem``, the noises enter through ``F`` and ``E``, which here are identities.
    """

    _fields = ("source", "C", "initial", "noise")

    def __init__(self, source: Dynamics, C: ArrayLike, initial: Box, noise: Box) -> None:
        self.source = instance("source", source, Dynamics)
        self.state_dimension, self.input_dimension = n, _ = source.states, source.inputs
        self.C = matrix("sensors", C, columns=n)
        self.H = self.F = frozen(np.eye(n))
        self.E = frozen(np.eye(len(self.C)))
        self.initial = bounded_box("initial", initial, n)
        self.noise = bounded_box("noise", noise, n + len(self.C))

    def under_noise(self, x: Array, u: Array, w: Array) -> Array:
        """The next state, for simulation; see ``simulated``."""
        return simulated(self.source, x, u, w)

    def __repr__(self) -> str:
        kind = "map" if self.source.duration is None else "sampled ODE"
        sizes = counted(self.state_dimension, "state"), counted(len(self.C), "sensor")
        return f"<SensedPlant: a {kind}, {', '.join(sizes)}>"


class NonlinearObserver(Observer):
    """x_hat' = f(x_hat, u) + L (y - C x_hat), from ``estimate``, where f is the map ``model``."""

    def __init__(self, model: TracedMap, C: Array, L: ArrayLike, estimate: ArrayLike) -> None:
        self.model, self.C, self.sensors = model, C, len(C)
        self.L = matrix("L", L, model.state_dimension, len(C))
        self.estimate = vector("estimate", estimate, model.state_dimension)

    def expected(self, estimate: Any) -> Array:
        return estimate @ self.C.T

    def first_estimate(self, nominal_start: Any) -> Array:
        return self.estimate

    def next_estimate(self, estimate: Any, u: Any, y: Array) -> Array:
        return self.model.dynamics(estimate, u) + (y - estimate @ self.C.T) @ self.L.T
