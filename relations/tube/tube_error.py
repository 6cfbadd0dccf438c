"""How a nonlinear plant strays from its nominal model.

Let f be the model's map, and x' = f(x, u) + w; for an ODE, w takes in the method's error too. With
the observer and u = u_bar + K (x_bar - x_hat), the mean value theorem gives the paper's error
system, for e = (x_hat - x_bar, x - x_hat) ::

    e' = [[A1 - B1 K, L C], [0, A2 - L C]] e + (L v - r, w - L v)

[A1, B1] is the mean Jacobian from (x_bar, u_bar) to (x_hat, u), and A2 that from x_hat to x. Both
change at every step, but are in the ``JacobianSet`` while all those points are in its region. r is
how the nominal state is rounded.

Each matrix is one from the hull of the set's vertices, plus a rest. What the rests add to e' is
bounded through the size of e, and counted with the noise. So is the controller's round-off: the
disturbances of ``round_off``, with f's from ``float_error``, for signals anywhere in the region.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relations.linear.moments import UNDERFLOW
from relations.linear.round_off import last_places
from transys import Box
from transys.geometry.sets import bounded_box, corners
from transys.intervals.runge_kutta import step_error
from transys.observers.sensed import NonlinearObserver, SensedPlant, TracedMap
from transys.support.validation import Array, instance, matrix, radius, vector
from transys.support.values import Immutable

from .float_error import float_error
from .jacobian_set import JacobianSet

MAX_STATES = 8


class Sizes(NamedTuple):
    """Bounds, axis by axis, on x_hat - x_bar, on x - x_hat, on x - x_bar and on u - u_bar."""

    tracking: Array
    estimation: Array
    tube: Array
    feedback: Array


class Setting(Immutable):
    """All of the error system but its gains.

    ``region`` is the box of states, and ``limits`` that of inputs, over which ``jacobians`` is
    claimed. The estimate and the nominal model start at ``estimate``. ``rounding`` bounds r, and
    ``unit`` is a typical size of each state, which only guides the enclosures.
    """

    def __init__(
        self,
        plant: SensedPlant,
        *,
        substeps: int,
        region: Box,
        limits: Box,
        jacobians: JacobianSet,
        estimate: ArrayLike,
        rounding: ArrayLike,
        unit: ArrayLike,
    ) -> None:
        self.plant = instance("plant", plant, SensedPlant)
        n, m = plant.state_dimension, plant.input_dimension
        require_few_states(n)
        self.model, self.substeps = TracedMap(plant.source, substeps), substeps
        self.region, self.limits = (
            bounded_box("region", region, n),
            bounded_box("limits", limits, m),
        )
        self.jacobians = instance("jacobians", jacobians, JacobianSet)
        matrix("the Jacobians' centre", jacobians.centre, n, n + m)
        self.estimate, self.rounding = (
            vector("estimate", estimate, n),
            radius("rounding", rounding, n),
        )
        self.unit = radius("unit", unit, n)
        if not self.unit.all():
            raise ValueError("unit must be positive")
        self.process_noise, self.sensor_noise = np.split(plant.noise.magnitude, [n])

    @cached_property
    def step_noise(self) -> Array:
        """A bound on x' - f(x, u) in the region. NaN says that none could be proved."""
        if self.plant.source.duration is None:
            return self.process_noise
        both = joined(self.region, self.limits)
        return step_error(self.plant.source, self.substeps, both, self.process_noise, self.unit)

    @cached_property
    def _in_floats(self) -> tuple[Array, Array]:
        both = joined(self.region, self.limits)
        return float_error(self.model.map, both, self.jacobians.splits)

    @property
    def step_round_off(self) -> Array:
        """A bound on what f(x, u) loses in floating point. NaN says that none could be proved."""
        return self._in_floats[0]

    def initial_errors(self, convert: Any = np.asarray) -> Any:
        """e(0) at each corner of the box of starts, one in each row."""
        gaps = convert(corners(self.plant.initial)) - convert(self.estimate)
        return np.hstack([convert(np.zeros(gaps.shape)), gaps])


class TubeError(Immutable):
    """The error system under the gains K and L."""

    def __init__(self, setting: Setting, K: ArrayLike, L: ArrayLike) -> None:
        plant = instance("setting", setting, Setting).plant
        self.setting, self.K = setting, matrix("K", K, plant.input_dimension, plant.state_dimension)
        self.observer = NonlinearObserver(setting.model, plant.C, L, setting.estimate)
        self.L, self.size = self.observer.L, 2 * plant.state_dimension
        self.push_count = self.size + len(plant.C)

    def vertices(self, convert: Any = np.asarray) -> Iterator[Any]:
        """The matrix of e, for each pair of vertices of the Jacobians' set."""
        n, jacobians = self.size // 2, self.setting.jacobians
        K, correction = convert(self.K), convert(self.L) @ convert(self.setting.plant.C)
        tracking = [J[:, :n] - J[:, n:] @ K for J in jacobians.vertices(convert)]
        estimation = [J[:, :n] - correction for J in jacobians.vertices(convert)]
        zero = convert(np.zeros((n, n)))
        for first in tracking:
            for second in estimation:
                yield np.block([[first, correction], [zero, second]])

    def rows(self) -> Sizes:
        """The matrices that give, of e, what ``Sizes`` bounds."""
        first, second = np.split(np.eye(self.size), 2)
        return Sizes(first, second, first + second, np.hstack([self.K, np.zeros_like(self.K)]))

    @cached_property
    def round_off(self) -> Array:
        """A bound on what floating point adds to e in a step."""
        setting, n, jacobians = self.setting, self.size // 2, self.setting.jacobians
        (in_f, size_of_f), unit = setting._in_floats, last_places(setting.plant)
        x, K, L = setting.region.magnitude, abs(self.K), abs(self.L)
        B = (abs(jacobians.centre) + abs(jacobians.directions).sum(axis=0) + jacobians.rest)[:, n:]
        innovation = 2 * abs(setting.plant.C) @ x + setting.sensor_noise  # the size of its terms
        on_estimate = in_f + unit * (size_of_f + 2 * L @ innovation)
        on_input = unit * (setting.limits.magnitude + 2 * K @ x)
        # The nominal model loses in_f too, and the plant as much by its constants' last places.
        return np.r_[on_estimate + B @ on_input + in_f, on_estimate + in_f] + UNDERFLOW

    def pushes(self, sizes: Sizes, convert: Any = np.asarray, *, rounds: bool = True) -> Any:
        """Columns g_i such that all else in e' is a sum of d_i g_i with |d_i| <= 1, while e is
        within ``sizes``. They hold the controller's round-off, if it ``rounds``."""
        setting, n = self.setting, self.size // 2
        of_states, of_inputs = np.split(convert(setting.jacobians.rest), [n], axis=1)
        on_tracking = of_states @ convert(sizes.tracking) + of_inputs @ convert(sizes.feedback)
        on_estimation = of_states @ convert(sizes.estimation) + convert(setting.step_noise)
        each_axis = np.r_[on_tracking + convert(setting.rounding), on_estimation]
        if rounds:
            each_axis = each_axis + convert(self.round_off)
        sensed = convert(self.L) * convert(setting.sensor_noise)
        return np.hstack([convert(np.eye(self.size)) * each_axis, np.vstack([sensed, -sensed])])


def joined(states: Box, inputs: Box) -> Box:
    """The box of pairs (x, u)."""
    return Box(np.r_[states.lower, inputs.lower], np.r_[states.upper, inputs.upper])


def require_few_states(count: int) -> None:
    """Refuse a plant whose corners and LMIs would be too many."""
    if count > MAX_STATES:
        raise ValueError(f"a nonlinear plant has {count} states, past the limit of {MAX_STATES}")
