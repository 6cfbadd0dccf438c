"""Propose the gains: a Kalman filter, and LQ gains for a weight on each output and input."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from controllers.guarantees.request import Request
from controllers.search.gains import kalman_gain, lq_gain, quietly, stuck_modes
from relations.linear.error_system import lyapunov, start_parts
from relations.tracking.still_states import still_states
from transys import FilteredPlant, LTISystem
from transys.support.deadline import checkpoint
from transys.support.validation import Array, matrix

from .scales import Scales

# A mode on the unit circle that the weights do not see stays there. So every state gets the least
# of these weights that makes the loop decay by the wanted share in a step, or nearly as it can.
_NUDGES = (0.0, 1e-6, 1e-4, 1e-2, 1.0)
_LEAST_DECAY, _NUDGED_DECAY = 2e-4, 4e-3  # with no nudge; and once there must be one
_PLANNING_DECAY = 1e-2
_LOAD_POLE = 0.995  # the regulator takes a constant state for one that fades so slowly
_SETTLED_GAIN = 0.01  # a varying gain has settled when it is this close to the steady one
_LAST_DIGITS = 1e-6  # of a reading
_MAX_VARYING, _VARYING_WORK = 200, 2e8  # steps; and steps times the cube of the states
_FIRST_PRICE, _PRICE_STEP, _PRICE_RUNGS = 100.0, 5.0, 12  # the inputs' weight, against 1 for z
COMFORTABLE = 0.5  # the share of a region or a range that the noise may take
_CALM = 0.01  # and the share of an input's range below which nobody minds it


class Gains:
    """The filter of a request, and its gains K. The user's own K and L are kept as they are.

    Unless the formula is ``finite``, a plant that no gain stabilises is refused. ``F`` and ``E``
    are the plant's, scaled by the bound if its noise has one. ``seen`` is A without the ``unread``
    states, and ``steered`` is that and B, with constant states that fade.
    """

    def __init__(
        self,
        request: Request,
        scales: Scales,
        K: ArrayLike | None,
        L: ArrayLike | None,
        *,
        finite: bool,
    ) -> None:
        self.request, self.scales, self._finite = request, scales, finite
        plant, (n, m) = request.plant, request.plant.B.shape
        self.own_K = None if K is None else matrix("K", K, m, n)
        self.own_L = None if L is None else matrix("L", L, n, len(plant.C))
        self.F, self.E = plant.F, plant.E
        if request.noise is not None:
            process, sensor = np.split(request.noise.radius, [plant.F.shape[1]])
            self.F, self.E = plant.F * process, plant.E * sensor
        # Gains are for the plant without its unread states.
        constant, unread = still_states(plant, self.own_K)
        A, self._B, self.F = (part * ~unread[:, None] for part in (plant.A, plant.B, self.F))
        self.seen, self._A = A, A - np.diag(constant * (1 - _LOAD_POLE))
        self._moved = LTISystem(self._A, self._B * scales.inputs, H=plant.H)
        self._control_growth = self._growth(self._A, self._moved.B)
        self.observer_growth = self._growth(A.T, plant.C.T)
        self.measures_the_state = not self.E.any() and _gives_the_state(plant.C * scales.states)
        self.filtered = self._filter()
        steady = self.filtered.gains(self.filtered.steady_from)[1]
        self.unread, self.steered = unread, (self._A, self._B)
        self.stable = (
            self._control_growth == 1 and _radius(A - ~unread[:, None] * steady @ plant.C) < 1
        )

    def _growth(self, A: Array, B: Array) -> float:
        """1, or for a finite task the rate of growth to put up with where a mode is stuck."""
        if self._finite and (modes := stuck_modes(A, B)):
            return 1.01 * max(abs(mode) for mode in modes)
        return 1.0

    def regulator(self, weights: Array, decay: float = _LEAST_DECAY, change: float = 0) -> Array:
        """The K that minimises the weighted squares of the columns, each over its scale; and
        ``change`` times those of the outputs' free change in a step."""
        scales, outputs = self.scales, len(self.scales.rows)
        unit, price = scales.states, np.sqrt(weights[outputs:])
        A = self._moved.A * unit / unit[:, None] / self._control_growth
        B = self._moved.B / price / unit[:, None] / self._control_growth
        seen = scales.rows * unit * (np.sqrt(weights) / scales.columns)[:outputs, None]
        if change:
            seen = np.vstack([seen, np.sqrt(change) * (seen @ A - seen)])
        found = stabilising(A, B, seen.T @ seen, np.eye(len(price)), price.min() ** 2, decay)
        if found is not None:
            return found[0] / unit * (scales.inputs / price)[:, None]
        return quietly(lq_gain, self._moved, 1) * scales.inputs[:, None]

    def planning_gain(self, *, brisk: bool = True) -> Array:
        """A moderate gain, under which the nominal model forgets its past at a fair rate. Unless it
        is ``brisk``, a slow mode that the regions do not see is left to take its time."""
        decay = _PLANNING_DECAY if brisk else _LEAST_DECAY
        return self.regulator(np.ones_like(self.scales.columns), decay)

    def first_weights(self, sigmas: float) -> Array:
        """Weights under which so many standard deviations of the lasting error take a comfortable
        share of every column, or else the least share; and then as little of the inputs as can be.
        """
        outputs, weights = len(self.scales.rows), np.ones_like(self.scales.columns)
        if self.own_K is not None or not self.stable:
            return weights
        is_input = np.arange(weights.size) >= outputs
        weights[is_input] = _FIRST_PRICE
        shares = sigmas * self.lasting_stds(weights)
        soften = shares[~is_input].max(initial=0) <= max(COMFORTABLE, shares[is_input].max())
        for _ in range(_PRICE_RUNGS):
            if shares[is_input].max() <= _CALM if soften else shares.max() <= COMFORTABLE:
                break
            trial = weights * np.where(is_input, _PRICE_STEP if soften else 1 / _PRICE_STEP, 1)
            found = sigmas * self.lasting_stds(trial)
            calmer = found[is_input].max() < 0.9 * shares[is_input].max()
            if found.max() > 0.99 * shares.max() and not (calmer and found.max() <= COMFORTABLE):
                break
            weights, shares = trial, found
        return weights

    def lasting_stds(self, weights: Array) -> Array:
        """Each column's lasting standard deviation over its scale, if the filter is Kalman's.

        It is 0 where the error does not last, because it grows.
        """
        if not self.stable:
            return np.zeros_like(weights)
        rows, K = self.scales.rows, self.regulator(weights)
        unknown, corrections = self._filter_covariances
        estimate = lyapunov(self._A - self._B @ K, corrections)
        variances = np.vstack([(rows @ (estimate + unknown)) * rows, (K @ estimate) * K]).sum(
            axis=1
        )
        return np.sqrt(abs(variances)) / self.scales.columns

    @cached_property
    def _filter_covariances(self) -> tuple[Array, Array]:
        """Of the corrected estimate's error, and of the corrections."""
        plant, sensor = self.request.plant, self.E @ self.E.T
        M, L = self.filtered.gains(self.filtered.steady_from)
        L = L * ~self.unread[:, None]
        predicted = lyapunov(self.seen - L @ plant.C, self.F @ self.F.T + L @ sensor @ L.T)
        kept = np.eye(len(M)) - M @ plant.C
        corrections = M @ (plant.C @ predicted @ plant.C.T + sensor) @ M.T
        return kept @ predicted @ kept.T + M @ sensor @ M.T, corrections

    def with_made_up_noise(self, factor: float) -> Gains:
        """The same with a filter that expects noise at the inputs: ``_made_up`` times this."""
        if not factor:
            return self
        other = copy.copy(self)
        other.filtered = self._filter(factor)
        return other

    def steady_gains(self, factor: float) -> tuple[Array, Array]:
        """The last M and L of ``with_made_up_noise(factor)``, more quickly."""
        if not factor or self.own_L is not None:
            return self.filtered.gains(self.filtered.steady_from)
        M = self._steady_filter(factor)[0]
        return M, self.request.plant.A @ M

    def _filter(self, made_up: float = 0) -> FilteredPlant:
        request, plant, own_L = self.request, self.request.plant, self.own_L
        A, (M, process, sensor) = plant.A, self._steady_filter(made_up)
        if own_L is not None:
            return FilteredPlant(plant, [self._filter_for(own_L, M)], [own_L], request.estimate)
        gains = [M] if process is None or sensor is None else self._varying(M, process, sensor)
        return FilteredPlant(plant, gains, A @ np.array(gains), request.estimate)

    def _steady_filter(self, made_up: float) -> tuple[Array, Array | None, Array | None]:
        """The Kalman gain M, and the covariances of the two noises for which it is optimal."""
        plant, unit = self.request.plant, self.scales.states
        if self.measures_the_state:
            return np.linalg.pinv(plant.C), None, None
        growth = self.observer_growth
        A, C = self.seen * unit / unit[:, None], plant.C * unit
        size = np.linalg.norm(C, axis=1)
        size = np.where(size > 0, size, 1)
        C, F, E = C / size[:, None], self.F / unit[:, None], self.E / size[:, None]
        level = max(np.sum(F**2) / len(F), np.sum(E**2) / len(E)) or 1e-6
        process, sensor = F @ F.T, E @ E.T + 1e-9 * level * np.eye(len(E))
        if not F.any():  # a filter that trusts its model wholly would give no feedback at all
            process = 1e-3 * level * np.eye(len(A))
        found = stabilising(A.T / growth, C.T / growth, process, sensor, level, _LEAST_DECAY)
        if found is None:
            L = quietly(kalman_gain, LTISystem(self.seen, self._B, C=plant.C, F=self.F, E=self.E))
            return np.linalg.lstsq(plant.A, L, rcond=None)[0], None, None
        _, P, nudged = found
        if made_up:
            more = nudged + made_up * _made_up(self._moved.B / unit[:, None], P)
            if (larger := _riccati(A.T / growth, C.T / growth, more, sensor)) is not None:
                P, nudged = larger, more
        M = np.linalg.solve(C @ P @ C.T + sensor, C @ P).T * unit[:, None] / size
        return M, nudged * np.outer(unit, unit), sensor * np.outer(size, size)

    def _varying(self, steady: Array, process: Array, sensor: Array) -> list[Array]:
        """Kalman's gains from the start's uncertainty, until they are near the steady one."""
        plant, unit = self.request.plant, self.scales.states[:, None]
        A, C, (centre, radius, covariance) = plant.A, plant.C, start_parts(plant.initial)
        miss = centre - self.request.estimate
        gains: list[Array] = []
        P: Array = covariance + np.diag(radius**2) + np.outer(miss, miss)
        steps = int(np.clip(_VARYING_WORK / len(A) ** 3, 5, _MAX_VARYING)) if P.any() else 0
        for _ in range(steps):
            checkpoint()
            innovation_covariance = C @ P @ C.T + sensor
            M = np.linalg.solve(innovation_covariance, C @ P).T
            typical = np.sqrt(abs(np.diag(innovation_covariance))) / unit
            if abs((M - steady) * typical).max() <= _SETTLED_GAIN * abs(steady * typical).max():
                break
            gains.append(M)
            kept: Array = np.eye(len(A)) - M @ C
            P = A @ (kept @ P @ kept.T + M @ sensor @ M.T) @ A.T + process
        return [*gains, steady]

    def _filter_for(self, L: Array, kalman: Array) -> Array:
        """The M with A M = L, if it improves the estimate; otherwise the user's L acts alone."""
        A, C, sensor = self.request.plant.A, self.request.plant.C, self.E @ self.E.T
        tolerance = 1e-5 * abs(L).max()
        if np.allclose(A @ kalman, L, rtol=0, atol=tolerance):
            return kalman
        M = np.linalg.lstsq(A, L, rcond=1e-6)[0]
        if _radius(A - L @ C) < 1 and np.allclose(A @ M, L, rtol=0, atol=tolerance):
            before = lyapunov(A - L @ C, self.F @ self.F.T + L @ sensor @ L.T)
            kept = np.eye(len(A)) - M @ C
            after = kept @ before @ kept.T + M @ sensor @ M.T
            if np.diag(after - before) @ self.scales.states**-2 <= 0:
                return M
        return np.zeros_like(L)


def _made_up(B: Array, P: Array) -> Array:
    """The covariance of a noise at each input that just fits in P, that of the filter's error.
    Much less than this would leave the filter as it is."""
    floor = 1e-9 * (np.trace(P) or 1) * np.eye(len(P))
    depth = (B * np.linalg.solve(P + floor, B)).sum(axis=0)
    return (B / np.where(depth > 0, depth, 1)) @ B.T


def _gives_the_state(C: Array) -> bool:
    """Whether the readings determine the state by more than their last digits."""
    size = np.linalg.norm(C, axis=1, keepdims=True)
    return np.linalg.matrix_rank(C / np.where(size > 0, size, 1), _LAST_DIGITS) == C.shape[1]


def stabilising(
    A: Array, B: Array, Q: Array, R: Array, level: float, decay: float
) -> tuple[Array, Array, Array] | None:
    """The gain, the Riccati solution and the nudged Q; see ``_NUDGES``."""
    tried: list[tuple[float, tuple[Array, Array, Array]]] = []
    for nudge in _NUDGES:
        nudged = Q + nudge * level * np.eye(len(A))
        if (S := _riccati(A, B, nudged, R)) is not None:
            K = np.linalg.solve(B.T @ S @ B + R, B.T @ S @ A)
            # An exact sensor of what no noise moves can make the doubling lose every digit.
            miss = np.diag((A - B @ K).T @ S @ (A - B @ K) + K.T @ R @ K + nudged - S)
            if abs(miss).max() > 1e-6 * abs(np.diag(S)).max():
                continue
            tried.append((1 - _radius(A - B @ K), (K, S, nudged)))
            if tried[-1][0] >= (max(decay, _NUDGED_DECAY) if nudge else decay):
                return tried[-1][1]
    fastest = max((rate for rate, _ in tried), default=0)
    return next((found for rate, found in tried if rate >= fastest / 3 > 1e-9), None)


def _riccati(A: Array, B: Array, Q: Array, R: Array) -> Array | None:
    """By doubling, which on large plants is some fifty times as fast as SciPy's QZ method."""
    n, G, S = len(A), B @ np.linalg.solve(R, B.T), Q
    with np.errstate(all="ignore"):
        for _ in range(40):
            checkpoint()
            try:
                both = np.linalg.solve(np.eye(n) + G @ S, np.hstack([A, G]))
            except np.linalg.LinAlgError:
                return None
            change = A.T @ S @ both[:, :n]
            A, G, S = A @ both[:, :n], G + A @ both[:, n:] @ A.T, S + (change + change.T) / 2
            if not np.isfinite(S).all():
                return None
            if (abs(np.diag(change)) <= 1e-10 * abs(np.diag(S))).all():
                return S
    return None


def _radius(A: Array) -> float:
    return float(abs(np.linalg.eigvals(A)).max())
