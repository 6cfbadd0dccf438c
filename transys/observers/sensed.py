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
        return _evaluated(self.map.graph, x, u)

    def _graph(self, method: str, sizes: list[int], inputs: Array | None) -> Graph:
        return self.map.graph

    def traced(self, method: str, grid: Grid, inputs: Array, *, only_these: bool = True) -> Graph:
        return self.map.graph


def _evaluated(graph: Graph, x: Array, u: Array) -> Array:
    outputs = graph([np.moveaxis(x, -1, 0), np.moveaxis(u, -1, 0)])
    runs = np.broadcast_shapes(np.shape(x)[:-1], np.shape(u)[:-1])
    return np.stack([np.broadcast_to(output, runs) for output in outputs], axis=-1)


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
        """The next state, for arrays with one run in each row. This is for simulation: an ODE's w
        is held for the step, and its substeps are halved until the result stays as it is."""
        if self.source.duration is None:
            return _evaluated(self.source.graph, x, u) + w
        substeps, coarse = 2, self._integrated(x, u, w, 1)
        while True:
            fine = self._integrated(x, u, w, substeps)
            moved = abs(fine - x).max(axis=0) + abs(fine).max(axis=0) * 1e-6
            if (abs(fine - coarse) <= 1e-6 * moved).all() or substeps >= 2 * MAX_SUBSTEPS:
                return fine
            substeps, coarse = 2 * substeps, fine

    def _integrated(self, x: Array, u: Array, w: Array, substeps: int) -> Array:
        assert self.source.duration is not None
        graph, length = self.source.graph, self.source.duration / substeps
        with np.errstate(all="ignore"):
            for _ in range(substeps):
                first = _evaluated(graph, x, u) + w
                second = _evaluated(graph, x + length / 2 * first, u) + w
                third = _evaluated(graph, x + length / 2 * second, u) + w
                fourth = _evaluated(graph, x + length * third, u) + w
                x = x + length / 6 * (first + 2 * (second + third) + fourth)
        return x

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

    def first_estimate(self, nominal_start: Any) -> Array:
        return self.estimate

    def next_estimate(self, estimate: Any, u: Any, y: Array) -> Array:
        return self.model.dynamics(estimate, u) + (y - estimate @ self.C.T) @ self.L.T
