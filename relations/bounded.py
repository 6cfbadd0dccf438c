"""The two ends of a relation that holds only within bounds: on the model, and on the noise."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from transys import Box, TransitionSystem
from transys.continuous import ContinuousSystem
from transys.geometry.sets import corners
from transys.support.validation import Array, vector
from transys.support.values import Immutable
from transys.system import Space, single_valued

_MAX_CORNER_AXES = 6  # with more, a fixed choice of as many corners stands for them all


class RestrictedModel(Immutable, TransitionSystem):
    """``system``, which starts in ``initial``, and moves only from ``states``, under ``inputs``."""

    def __init__(self, system: ContinuousSystem, initial: Box, states: Box, inputs: Box) -> None:
        self.system, self.initial, self.states, self.inputs = system, initial, states, inputs

    def initial_states(self) -> Box:
        return self.initial

    def actions(self, state: Any) -> Space:
        return self.inputs if state in self.states else []

    @single_valued
    def successors(self, state: Any, action: Any) -> list[Array]:
        return self.system.successors(state, action)

    def output(self, state: Any) -> Array:
        return self.system.output(state)

    def __repr__(self) -> str:
        return f"<{self.system!r} in {self.states!r}, under {self.inputs!r}>"


class UnderBoundedNoise(Immutable, TransitionSystem):
    """The system x' = moved(x, u, w), z = H x, for w in the box ``noise``.

    A box cannot be listed, so ``successors`` gives those under its corners. They serve sampled
    checks alone: a certificate is checked for the whole box.
    """

    def __init__(
        self,
        moved: Callable[[Array, Array, Array], Array],
        H: Array,
        initial: Box,
        noise: Box,
        inputs: Box,
    ) -> None:
        self.moved, self.H, self.initial, self.noise, self.inputs = moved, H, initial, noise, inputs
        if np.count_nonzero(noise.radius) <= _MAX_CORNER_AXES:
            self._corners = corners(noise)
        else:
            upper = np.random.default_rng(0).random((2**_MAX_CORNER_AXES, noise.dimension)) < 0.5
            self._corners = np.where(upper, noise.upper, noise.lower)

    def initial_states(self) -> Box:
        return self.initial

    def actions(self, state: Any) -> Box:
        return self.inputs

    def successors(self, state: Any, action: Any) -> list[Array]:
        x = vector("state", state, self.initial.dimension)
        u = vector("action", action, self.inputs.dimension)
        rows = len(self._corners), 1
        return list(self.moved(np.tile(x, rows), np.tile(u, rows), self._corners))

    def output(self, state: Any) -> Array:
        return self.H @ vector("state", state, self.initial.dimension)

    def __repr__(self) -> str:
        return f"<A plant in R^{self.initial.dimension}, under noise in {self.noise!r}>"
