"""LQG gains with integral action, as a function of a few settings. Each is a power of ten.

The regulator has a ``price`` on the inputs, and a weight on z's ``change``, which damps it. The
filter is Kalman's for a plant with other noise: a share of the real one, a ``drift`` of the loads,
noise at the ``inputs``, which buys margin there, and noise along the plants' ``mismatch``.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from controllers.search.tracking.lqg import Gains, stabilising
from relations.linear.error_system import start_parts
from relations.tracking.still_states import still_states
from transys import FilteredPlant
from transys.support.validation import Array, Mask

from .loads import holding, load_directions, with_loads

_FEW_STEPS, _ILL_CONDITIONED = 3, 1e3
_EXACT_SENSOR = 1e-4  # the noise that one is taken to have, as a share of its range
_MOST_VARYING, _LEAST_DECAY = 6, 1e-5


class Settings(NamedTuple):
    price: float
    change: float
    drift: float
    inputs: float
    mismatch: float
    real_noise: float


OF_THE_REGULATOR = np.array([True, True, False, False, False, False])


class RobustLQG:
    """The gains for the request of ``gains``, whose own K and L are kept for the plant's states.

    ``mismatch`` is that of ``Samples`` along a run that ends at rest.
    """

    def __init__(self, gains: Gains, mismatch: Array, *, integral: bool) -> None:
        self.gains, self.request, self.scales = gains, gains.request, gains.scales
        own, scales, read = self.request.plant, self.scales, ~gains.unread[:, None]
        self._plant = plant = own.replace(A=gains.seen, B=own.B * read)  # which the gains are for
        directions = load_directions(plant, scales, mismatch)
        self.directions = directions if integral else directions[:, :0]
        self.model, seen_model = (
            with_loads(model, self.directions, self.request.estimate) for model in (own, plant)
        )
        self._holding = holding(plant, scales, self.directions)

        # The filter is worked out with each state in its own unit, and each reading in its noise.
        self._unit = unit = np.r_[scales.states, np.ones(self.directions.shape[1])][:, None]
        C = self.model.C * unit.T
        noise = np.linalg.norm(gains.E, axis=1, keepdims=True)
        self._reading = np.where(
            noise > 0, noise, _EXACT_SENSOR * np.linalg.norm(C, axis=1, keepdims=True) + 1e-300
        )
        self._A, self._C, E = (
            seen_model.A * unit.T / unit,
            C / self._reading,
            gains.E / self._reading,
        )
        self._sensor = E @ E.T + np.diag(np.where(noise[:, 0] > 0, 1e-6, 1))

        def padded(columns: Array) -> Array:
            return np.pad(columns, [(0, len(unit) - len(columns)), (0, 0)]) / unit

        pushes = padded(np.hstack(list(mismatch)))
        drifts = np.r_[
            still_states(own)[0] & (gains.own_L is None), [True] * len(self.directions.T)
        ]
        loads, inputs = np.eye(len(unit))[:, drifts.astype(bool)], padded(plant.B * scales.inputs)
        self._covariances = [
            a @ a.T for a in (loads, inputs, pushes / np.sqrt(pushes.shape[1]), padded(gains.F))
        ]

        # Each range runs from a loop that barely acts within the run, to one that is deadbeat.
        n, steps = len(plant.A), mismatch.shape[2]
        seen = scales.rows * scales.states / scales.columns[: len(scales.rows), None]
        weakest, strongest = _effects(seen, self._A[:n, :n], inputs[:n], steps)
        on_loads, on_inputs = (
            -_effects(self._C, self._A, a, steps)[::-1] + [0, 2] for a in (loads, inputs)
        )
        ranges = (
            (2 * weakest - 2, 2 * strongest + 1),
            (-1, 4),
            on_loads,
            on_inputs,
            (-3, 1),
            (-3, 0),
        )
        self.lowest, self.highest = (Settings(*ends) for ends in zip(*ranges, strict=True))

    @property
    def free(self) -> Mask:
        """Which settings have any effect."""
        free = np.where(OF_THE_REGULATOR, self.gains.own_K is None, self.gains.own_L is None)
        free[2] = self._covariances[0].any()
        free[3:] &= [bool(covariance.any()) for covariance in self._covariances[1:]]
        return free

    def controller(self, settings: Settings) -> tuple[FilteredPlant, Array] | None:
        """The observer, and K for its states; or ``None`` if there is none."""
        K, (state, held) = self.gains.own_K, self._holding
        if K is None:
            is_input = np.arange(self.scales.columns.size) >= len(self.scales.rows)
            K = self.gains.regulator(
                np.where(is_input, 10**settings.price, 1.0), change=10**settings.change
            )
        found = self._kalman(settings) if self.gains.own_L is None else self._around_own(settings)
        if found is None:
            return None
        return FilteredPlant(self.model, *found, start_parts(self.model.initial)[0]), np.c_[
            K, -K @ state - held
        ]

    def _kalman(self, settings: Settings) -> tuple[Array, Array] | None:
        """M and L by step. They vary at first, to find an uncertain start without taking it for a
        load."""
        A, C, unit = self._A, self._C, self._unit
        process: Any = sum(
            100**power * W for power, W in zip(settings[2:], self._covariances, strict=True)
        )
        growth = self.gains.observer_growth
        level = 1 / np.sum(C**2)
        found = stabilising(A.T / growth, C.T / growth, process, self._sensor, level, _LEAST_DECAY)
        if found is None:
            return None
        (_, steady, process), (centre, radius, covariance) = (
            found,
            start_parts(self.request.plant.initial),
        )
        miss = centre - self.request.estimate
        start = np.pad(
            covariance + np.diag(radius**2) + np.outer(miss, miss), (0, self.directions.shape[1])
        )
        P, gains = steady + start / unit / unit.T, []
        for _ in range(min(len(A), _MOST_VARYING) if start.any() else 0):
            gains.append(M := np.linalg.solve(C @ P @ C.T + self._sensor, C @ P).T)
            kept = np.eye(len(A)) - M @ C
            P = A @ (kept @ P @ kept.T + M @ self._sensor @ M.T) @ A.T + process
        gains.append(np.linalg.solve(C @ steady @ C.T + self._sensor, C @ steady).T)
        M = np.array(gains) * unit / self._reading.T
        return M, self.model.A @ M

    def _around_own(self, settings: Settings) -> tuple[Array, Array]:
        """The user's L, and a slow integrator of its innovations for each load."""
        plant, (M, L) = self._plant, self.gains.filtered.gains(0)
        at_rest = np.linalg.pinv(np.eye(len(L)) - plant.A + L @ plant.C) @ self.directions
        rate = 10 ** (
            (settings.drift - self.highest.drift) * 3 / (self.highest.drift - self.lowest.drift)
        )
        integrator = rate * np.linalg.pinv(plant.C @ at_rest / self._reading) / self._reading.T
        return np.vstack([M, 0 * integrator])[None], np.vstack([L, integrator])[None]


def _effects(C: Array, A: Array, B: Array, steps: int) -> Array:
    """Powers of ten: of the least effect of B's columns on C's rows in the first few steps that
    they show, and of the greatest in so many ``steps``. Any growth is taken out."""
    A, shown = A / max(abs(np.linalg.eigvals(A)).max(), 1), []
    for _ in range(max(steps, len(A) + _FEW_STEPS)):
        shown.append(C @ B)
        B = A @ B
    if not (sizes := np.linalg.norm(shown, axis=(1, 2))).any():
        return np.zeros(2)
    first = int(np.argmax(sizes > 1e-9 * sizes.max()))
    soon = np.linalg.svd(np.vstack(shown[first : first + _FEW_STEPS]), compute_uv=False)
    return np.log10([max(soon.min(), soon.max() / _ILL_CONDITIONED), np.linalg.norm(sizes)])
