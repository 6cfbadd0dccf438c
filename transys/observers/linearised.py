"""A nonlinear plant together with a linear observer whose tables vary along a run."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from transys.geometry.distributions import Gaussian
from transys.geometry.sets import Box
from transys.support.validation import Array, instance, integer, real_array, vector
from transys.support.values import Immutable
from transys.system import Space, TransitionSystem

from .filtered import FilterState
from .traced_plant import TracedPlant

_SAMPLES = 16  # of the noise, which stand for all of it in a list of successors


class Tables(NamedTuple):
    """An observer, with the step as each array's first axis ::

    innovation = y - C x_hat - bias
    corrected  = x_hat + M innovation
    x_hat'     = A x_hat + B u + offset + L innovation
    """

    A: Array
    B: Array
    offset: Array
    C: Array
    bias: Array
    M: Array
    L: Array


class LinearisedPlant(Immutable, TransitionSystem):
    """The plant, and the observer in ``tables``, which go on at the row ``loop`` after their last.

    It is to a nonlinear plant what ``FilteredPlant`` is to a linear one. The tables are meant to be
    the plant's linearisation along a run, but no proof relies on that. A state is a ``FilterState``
    of vectors. ``successors`` lists a few samples of the noise, for sampled checks alone.
    """

    def __init__(self, plant: TracedPlant, tables: Tables, loop: int, estimate: ArrayLike) -> None:
        self.plant = instance("plant", plant, TracedPlant)
        self.tables = Tables(*itertools.starmap(real_array, tables._asdict().items()))
        n, m, p = plant.state_dimension, plant.input_dimension, len(plant.E)
        self.length, self.loop = len(self.tables.A), integer("loop", loop)
        shapes = [(n, n), (n, m), (n,), (p, n), (p,), (n, p), (n, p)]
        fits = [table.shape for table in self.tables] == [(self.length, *own) for own in shapes]
        if not fits or self.loop >= self.length:
            raise ValueError("the observer's tables do not fit the plant, or each other")
        self.estimate = vector("estimate", estimate, n)

    def at(self, step: int) -> Tables:
        """The tables' rows at a step."""
        if step >= self.length:
            step = self.loop + (step - self.loop) % (self.length - self.loop)
        return Tables(*(table[step] for table in self.tables))

    def corrected(self, state: FilterState) -> Array:
        """The estimate of x that uses y. Vectors may have one run in each row."""
        now = self.at(state.step)
        return state.estimate + _innovation(now, state) @ now.M.T

    def next_estimate(self, state: FilterState, u: Array) -> Array:
        """One step of the observer alone."""
        now = self.at(state.step)
        return (
            state.estimate @ now.A.T + u @ now.B.T + now.offset + _innovation(now, state) @ now.L.T
        )

    def _expected(self, step: int, estimate: Array) -> Array:
        now = self.at(step)
        return estimate @ now.C.T + now.bias

    def state_of(self, value: Any) -> FilterState:
        """A state as it is, or a value of x(0) as a state at step 0."""
        if isinstance(value, FilterState):
            return value
        x = vector("state", value, self.plant.state_dimension)
        return FilterState(0, self.estimate, self.plant.measured(x, self._samples()[1][0]), x)

    def _samples(self) -> list[Array]:
        plant, rng = self.plant, np.random.default_rng(0)
        drawn = rng.standard_normal((_SAMPLES, plant.F.shape[1] + len(plant.E)))
        if (box := plant.noise) is not None:
            drawn = np.where(drawn < 0, box.lower, box.upper)
        return np.hsplit(drawn, [plant.F.shape[1]])

    def initial_states(self) -> Space:
        start = self.plant.initial
        return Box(start.mean, start.mean) if isinstance(start, Gaussian) else start

    def actions(self, state: Any) -> Box:
        return Box.everything(self.plant.input_dimension)

    def successors(self, state: Any, action: Any) -> list[FilterState]:
        state, (w, v) = self.state_of(state), self._samples()
        u = vector("action", action, self.plant.input_dimension)
        x, estimate = self.plant.under_noise(state.x, u, w), self.next_estimate(state, u)
        pairs = zip(self.plant.measured(x, v), x, strict=True)
        return [FilterState(state.step + 1, estimate, *pair) for pair in pairs]

    def output(self, state: Any) -> Array:
        return self.plant.H @ self.state_of(state).x

    def __repr__(self) -> str:
        return f"<LinearisedPlant of {self.plant!r}>"


def _innovation(now: Tables, state: FilterState) -> Array:
    return state.y - (state.estimate @ now.C.T + now.bias)
