"""One step of the closed loop, for every plant in some boxes of parameters at once.

The loop's state is the plant's x and the observer's x_hat. The observer has a model of its own,
marked m, which need not be any of the plants, and may have more states ::

    y = C x + E w2                      s = y - Cm x_hat
    u = u_bar + K (x_bar - x_hat - M s)
    x' = A x + B u + offset + F w1      x_hat' = Am x_hat + Bm u + offset_m + L s

Its *views* are ``weights @ (z - z_bar)`` and u - u_bar. The plant's matrices are Taylor models, and
so is each signal. u is formed before B acts on it, so that what cancels in the controller is gone
before the doubt about B multiplies it.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from relations.linear.error_system import start_parts
from relations.linear.moments import UNDERFLOW
from relations.linear.round_off import last_places
from transys import Box, FilteredPlant
from transys.support.validation import Array
from transys.uncertain.family import Matrices
from transys.uncertain.matrix_functions import covering_factor, disturbance_columns, gramian
from transys.uncertain.taylor import Monomials, TaylorModel

stacked = TaylorModel.stacked
_NESTED_SUMS = 4  # on the way to x_hat': s, the corrected estimate, u, and x_hat' itself


class NoiseBounds(NamedTuple):
    """Boxes for w1, or for a continuous-time model's disturbance; and for w2."""

    process: Box
    sensor: Box


class Plants(NamedTuple):
    """Their matrices. Each entry of w1 and w2 has a variance of 1, or else stays within 1 of 0.
    The centre of bounded noise is part of ``offset``, and of the reading's ``bias``."""

    A: TaylorModel
    B: TaylorModel
    C: TaylorModel
    H: TaylorModel
    offset: TaylorModel
    bias: TaylorModel

    def truncated(self, basis: Monomials) -> Plants:
        """To a degree that is no higher."""
        return Plants(*(matrix.truncated(basis) for matrix in self))


def plants_and_noise(
    given: Matrices, bounds: NoiseBounds | None, basis: Monomials
) -> tuple[Plants, TaylorModel, TaylorModel]:
    """With F and E, to the degree of ``basis``. Sampled noise is covered by a smooth F."""
    F, E, offset, period = given.F, given.E, given.offset, given.period
    bias, is_sampled = given.C.zeros(E.shape[0], 1), period.shape != (0, 0)
    if bounds is not None:
        (centre, radius, _), (sensor_centre, sensor_radius, _) = map(start_parts, bounds)
        if is_sampled:
            held, *rest = disturbance_columns(given.continuous_A * period, F * period, radius)
            offset, F = offset + held @ centre[:, None], TaylorModel.blocks([rest])
        else:
            offset, F = offset + F @ centre[:, None], F * radius[None]
        bias, E = E @ sensor_centre[:, None], E * sensor_radius[None]
    elif is_sampled:
        A, F, period = (part.truncated(basis) for part in (given.continuous_A, F, period))
        F = covering_factor(gramian(A * period, F) * period)
    plants = Plants(given.A, given.B, given.C, given.H, offset, bias)
    return plants, F.truncated(basis), E.truncated(basis)


class Step(NamedTuple):
    """The loop's next ``state``, and its ``views`` now; with a column for each of those given."""

    state: TaylorModel
    views: TaylorModel


class ClosedLoop:
    """``plants`` under the observer of ``filtered`` and the gain ``K``."""

    def __init__(self, plants: Plants, filtered: FilteredPlant, K: Array, weights: Array) -> None:
        self.plants, self.filtered, self.K, self.like = plants, filtered, K, plants.A.like
        self.n, self._m = plants.B.shape
        self.size, self._weights = self.n + filtered.plant.state_dimension, self.like(weights)
        self._seen = self._weights @ plants.H
        self._controller = functools.cache(self._controller_at)

    def _controller_at(self, time: int) -> TaylorModel:
        """The matrix that gives (u, x_hat') from (y, x_hat, x_bar, u_bar, 1)."""
        model, like, (M, L) = self.filtered.plant, self.like, self.filtered.gains(time)
        ends = np.cumsum([len(model.C), len(model.A), len(model.A), self._m, 1])
        y, x_hat, x_bar, u_bar, one = map(like, np.split(np.eye(ends[-1]), ends[:-1]))
        innovation = y - like(model.C) @ x_hat
        u = u_bar + like(self.K) @ (x_bar - x_hat - like(M) @ innovation)
        predicted = like(np.c_[model.A, model.B, model.offset]) @ stacked(x_hat, u, one)
        return stacked(u, predicted + like(L) @ innovation)

    def free_step(self, time: int, state: TaylorModel, y: TaylorModel | None = None) -> Step:
        """The part that is linear in the state; or with ``y`` in the place of C x."""
        plants, (x, x_hat) = self.plants, state.split(self.n)
        known = stacked(plants.C @ x if y is None else y, x_hat)
        controller = self._controller(time).part(columns=slice(known.shape[0]))
        u, x_hat = (controller @ known).split(self._m)
        moved = TaylorModel.blocks([[plants.A, plants.B]]) @ stacked(x, u)
        return Step(stacked(moved, x_hat), stacked(self._seen @ x, u))

    def mean_step(self, time: int, state: TaylorModel, x_bar: Array, u_bar: Array) -> Step:
        """All but the noise. The nominal state and input have a column for each of the state's."""
        plants, like, (x, x_hat) = self.plants, self.like, state.split(self.n)
        one = like(np.ones((1, state.shape[1])))
        known = stacked(plants.C @ x + plants.bias, x_hat, like(x_bar), like(u_bar), one)
        u, x_hat = (self._controller(time) @ known).split(self._m)
        moved = TaylorModel.blocks([[plants.A, plants.B, plants.offset]]) @ stacked(x, u, one)
        z_bar = self._weights @ self.filtered.plant.H @ x_bar
        return Step(stacked(moved, x_hat), stacked(self._seen @ x - z_bar, u - u_bar))

    def noise_step(self, time: int, F: TaylorModel, E: TaylorModel) -> Step:
        """What this step's (w1, w2) adds, with a column for each entry."""
        sensed = self.free_step(time, F.zeros(self.size, E.shape[1]), E)
        pushed = stacked(F, F.zeros(self.size - self.n, F.shape[1]))
        unseen = F.zeros(sensed.views.shape[0], F.shape[1])
        return Step(
            *TaylorModel.blocks([[pushed, sensed.state], [unseen, sensed.views]]).split(self.size)
        )

    def round_off(self, x_bar: Array, u_bar: Array, sensor_noise: Array) -> tuple[Array, Array]:
        """What floating point adds to the next state and to the views, at any step; see
        ``relations.linear.round_off``. Each is a matrix by box, to be applied to (|state|, 1).

        The arguments bound the sizes of the nominal state and input, and by box that of E w2.
        """
        model, filtered = self.filtered.plant, self.filtered
        A, B, C, _, offset, bias = (matrix.size for matrix in self.plants)
        M, L = abs(filtered.M).max(axis=0), abs(filtered.L).max(axis=0)
        x, x_hat, one = np.split(np.eye(self.size + 1), [self.n, self.size])
        innovation = C @ x + (bias + sensor_noise) * one + abs(model.C) @ x_hat
        u = u_bar[:, None] * one + abs(self.K) @ (x_bar[:, None] * one + x_hat + M @ innovation)
        predicted = abs(model.A) @ x_hat + abs(model.B) @ u + abs(model.offset)[:, None] * one
        unseen = np.zeros((len(u), self._seen.shape[0], self.size + 1))
        on_state = _on_top(A @ x + B @ u + offset * one, predicted + L @ innovation)
        unit = _NESTED_SUMS * last_places(model)
        return unit * on_state + UNDERFLOW * one, unit * _on_top(unseen, u)


def _on_top(first: Array, second: Array) -> Array:
    boxes = max(len(first), len(second))
    return np.hstack([np.broadcast_to(a, (boxes, *a.shape[1:])) for a in (first, second)])
