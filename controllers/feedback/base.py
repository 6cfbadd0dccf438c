"""The base class of the controllers that see only a plant's sensors."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from controllers.files.portable import Portable
from transys import Box
from transys.support.validation import Array, instance, vector
from transys.system import hashable


class SensorFeedback(Portable):
    """Takes the measurement y(t), and gives the input u(t).

    A subclass sets ``plant``, ``start`` and ``state``, and writes ``advance`` and ``nominal_at``.
    A state is any value with a field ``estimate``. ``simulate`` and ``validate`` need no more.
    """

    plant: Any  # an LTISystem, a SensedPlant or a TracedPlant
    plants: Sequence[Any] = ()  # if any, simulations run on these by default, and not on that
    noise: Box | None = None  # if given, simulations draw (w1, w2) from its corners by default
    limits: Box | None = None  # if given, inputs saturate there, and the observer is told so
    start: Any
    state: Any
    has_nominal_run = True  # one x_bar for all runs

    @abstractmethod
    def advance(self, state: Any, y: Array) -> tuple[Array, Any]:
        """The input and the next state. Changes nothing, and takes one run in each row of ``y``."""

    @abstractmethod
    def nominal_at(self, state: Any) -> Array:
        """x_bar in that state of the controller."""

    def nominal_outputs(self, nominal: Array) -> Array:
        """z_bar, for rows of x_bar."""
        return nominal @ self.plant.H.T

    @property
    def estimate(self) -> Array:
        """x_hat at the present step, before its measurement."""
        return self.state.estimate.copy()

    @property
    def nominal_state(self) -> Array:
        """x_bar at the present step."""
        return self.nominal_at(self.state).copy()

    @property
    def under_way(self) -> bool:
        """Whether the controller has left its start."""
        return hashable(self.state) != hashable(self.start)

    def reset(self) -> None:
        """Go back to step 0."""
        self.state = self.start

    def _expected(self, state: Any) -> Array:
        """The measurement that would not correct the estimate."""
        return state.estimate @ self.plant.C.T

    def step(self, y: ArrayLike | None) -> Array:
        """Take y(t), return u(t), and advance. After an error the controller is as it was.

        ``None`` is a lost measurement: the observer only predicts. No guarantee covers that.
        """
        y = self._expected(self.state) if y is None else y
        measured = vector("the measurement y", y, len(self.plant.E))
        with np.errstate(over="ignore", invalid="ignore"):
            u, state = self.advance(self.state, measured)
        if not (np.isfinite(u).all() and np.isfinite(state.estimate).all()):
            raise ValueError("the measurement y is so large that the estimate overflows")
        self.state = state
        return u


def saturated(u: Array, limits: Box | None) -> Array:
    """The nearest input within the limits, if there are any."""
    return u if limits is None else np.clip(u, limits.lower, limits.upper)


def checked_limits(limits: Any, inputs: int) -> Box | None:
    """``None``, or a box with an axis for each input."""
    if limits is not None and instance("limits", limits, Box).dimension != inputs:
        raise ValueError("limits does not have an axis for each input")
    return limits
