"""Several plants as one, for simulation with a run in each row."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .geometry.distributions import Start
from .geometry.sets import Box
from .lti import LTISystem
from .support.validation import Array


class Ensemble:
    """Run r is of plant r modulo their number, from that plant's entry of ``starts``.

    A plant is anything with H, F, E, ``under_noise``, and either C or ``measured``. All have as
    many inputs, sensors and outputs. One with fewer states than another has zeros for the rest, and
    one with fewer noises ignores the last. w1 has ``process`` entries, and w2 has ``sensor``.

    >>> plants = [LTISystem(0.5, 1), LTISystem(2, 1)]
    >>> both = Ensemble(plants, [Box(0, 0)] * 2, process=1, sensor=1)
    >>> both.under_noise(np.ones((3, 1)), np.zeros((3, 1)), np.zeros((3, 1))).ravel()
    array([0.5, 2. , 0.5])
    """

    def __init__(
        self, plants: Sequence[Any], starts: Sequence[Start], process: int, sensor: int
    ) -> None:
        self.plants, self.starts = list(plants), list(starts)
        self.process, self.sensor = process, sensor
        self.state_dimension = max(plant.state_dimension for plant in plants)
        self._stacks: dict[str, Array] = {}

    def dealt(self, first: int, runs: int) -> Ensemble:
        """The ensemble of so many runs from the ``first``, with as many states as this one."""
        chosen = (first + np.arange(min(runs, len(self.plants)))) % len(self.plants)
        plants, starts = [self.plants[i] for i in chosen], [self.starts[i] for i in chosen]
        part = Ensemble(plants, starts, self.process, self.sensor)
        part.state_dimension = self.state_dimension
        return part

    def draw_starts(self, runs: int, rng: np.random.Generator) -> Array:
        """x(0): uniform in a box, or Gaussian."""
        starts, x = self.starts, np.zeros((runs, self.state_dimension))
        if all(start == starts[0] for start in starts):
            starts = starts[:1]
        for i, start in enumerate(starts):
            own = x[i :: len(starts), : start.dimension]
            if isinstance(start, Box):
                own[:] = rng.uniform(start.lower, start.upper, own.shape)
            else:
                own[:] = start.mean + rng.standard_normal(own.shape) @ start.factor().T
        return x

    def measured(self, x: Array, w2: Array) -> Array:
        """y."""
        if all(hasattr(plant, "C") for plant in self.plants):
            return _times(x, self._by_plant("C")) + _times(w2, self._by_plant("E"))
        y, count = np.empty((len(x), len(self.plants[0].E))), len(self._stepped)
        for i, plant in enumerate(self._stepped):
            y[i::count] = plant.measured(x[i::count, : plant.state_dimension], w2[i::count])
        return y

    def outputs(self, x: Array) -> Array:
        """z."""
        return _times(x, self._by_plant("H"))

    def under_noise(self, x: Array, u: Array, w1: Array) -> Array:
        """The next state. ``u`` may be one input for all runs."""
        u = np.broadcast_to(u, (len(x), u.shape[-1]))
        if self._dynamics is not None:
            return _times(np.c_[x, u, np.ones(len(x)), w1], self._dynamics)
        following, count = np.zeros_like(x), len(self._stepped)
        for i, plant in enumerate(self._stepped):
            own, states, noises = slice(i, None, count), *map(slice, plant.F.shape)
            following[own, states] = plant.under_noise(x[own, states], u[own], w1[own, noises])
        return following

    @cached_property
    def _stepped(self) -> list[Any]:
        """The plants; or the first for all runs, if they differ only in their starts."""
        equations = {getattr(plant, "_equations", id(plant)) for plant in self.plants}
        return self.plants if len(equations) > 1 else self.plants[:1]

    def _by_plant(self, letter: str) -> Array:
        """C, E or H."""
        if letter not in self._stacks:
            width = self.sensor if letter == "E" else self.state_dimension
            self._stacks[letter] = _stacked([getattr(p, letter) for p in self.plants], None, width)
        return self._stacks[letter]

    @cached_property
    def _dynamics(self) -> Array | None:
        """[A B offset F] by plant, if there are several and each is no more than its matrices."""
        plants, n = self.plants, self.state_dimension
        if len(plants) == 1 or any(type(plant) is not LTISystem for plant in plants):
            return None
        parts = [
            _stacked([plant.A for plant in plants], n, n),
            _stacked([plant.B for plant in plants], n, plants[0].input_dimension),
            _stacked([plant.offset[:, None] for plant in plants], n, 1),
            _stacked([plant._applied_F for plant in plants], n, self.process),
        ]
        return np.concatenate(parts, axis=2)


def _stacked(matrices: list[Array], rows: int | None, columns: int) -> Array:
    """Each matrix, filled up with zeros."""
    stack = np.zeros((len(matrices), rows or len(matrices[0]), columns))
    for layer, own in zip(stack, matrices, strict=True):
        layer[: own.shape[0], : own.shape[1]] = own
    return stack


def _times(vectors: Array, stack: Array) -> Array:
    """Each row times its plant's matrix, with one product for each plant."""
    (runs, width), count = vectors.shape, len(stack)
    if count == 1:
        return vectors @ stack[0].T
    rounds = np.pad(vectors, ((0, -runs % count), (0, 0))).reshape(-1, count, width)
    products = rounds.swapaxes(0, 1) @ stack.swapaxes(1, 2)
    return products.swapaxes(0, 1).reshape(-1, stack.shape[1])[:runs]
