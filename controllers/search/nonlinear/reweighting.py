"""Gains for the smallest tube, by reweighted time-varying LQG.

LQG minimises a sum of squares, where the tube is a sum of sizes; see ``estimate``. The two nearly
agree if a row's weight is its price over its size, and a source's variance is its size over the
price of its effects. Prices rise on the rows that take the largest share of their room.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from relations.tracking.nominal_run import position
from transys.observers.linearised import Tables
from transys.support.validation import Array

from .estimate import Estimate, Linearisation

_ROUNDS, _ENOUGH = 12, 0.7  # a share of the room
_LEAST_PRICE, _URGENCY, _LEARNING_RATE = 4e-3, 1.5, 0.6
_SMOOTHING = 2.0  # steps
_MORE_STEPS = 60  # for which Riccati's recursions run on in the loop


class Weights(NamedTuple):
    """By watched step and row, a cost and a price; and the variance of each source."""

    costs: Array
    prices: Array
    variances: Array


class Gains(NamedTuple):
    """``sizes`` is by slot and column. ``share`` is the most of its room that one takes."""

    share: float
    K: Array
    tables: Tables
    sizes: Array
    weights: Weights


class Reweighting:
    """The search for gains along one run."""

    def __init__(self, about: Linearisation) -> None:
        self.about, self.course, self.model = about, about.course, about.model

    def best(self, weights: Weights | None) -> Gains | None:
        """From the weights of a like run, if there was one. The rounds do not always improve, so
        the best is kept."""
        rate, best = (1.0 if weights is None else _LEARNING_RATE), None
        weights = (
            self._first_weights()
            if weights is None
            else weights._replace(prices=weights.prices**0.5)
        )
        for _ in range(_ROUNDS):
            try:
                with np.errstate(all="ignore"):
                    K, tables = self._regulator(weights.costs), self._observer(weights.variances)
                    estimate = Estimate(self.about, self.about.responses(K, tables))
                    following = self._reweighted(estimate, weights, rate)
            except np.linalg.LinAlgError:
                break
            if not all(np.isfinite(part).all() for part in (estimate.shares, K, *tables)):
                break
            if best is None or estimate.shares.max() < best.share:
                best = Gains(estimate.shares.max(), K, tables, estimate.by_column(), weights)
            if best.share < _ENOUGH:
                break
            weights, rate = following, _LEARNING_RATE
        return best

    def _reweighted(self, estimate: Estimate, old: Weights, rate: float) -> Weights:
        """A step of ``rate`` towards the weights that suit these sizes."""
        from scipy.ndimage import gaussian_filter1d

        about, shares, n = self.about, estimate.shares, self.model.n
        limited = np.isfinite(about.rooms)
        prices = old.prices * (shares / max(shares.max(), 1e-300) + 0.05) ** _URGENCY
        prices = np.maximum(prices / prices[limited].max(initial=1e-300), _LEAST_PRICE)
        total = estimate.total_prices(prices / about.rooms)
        sizes = estimate.sizes + 0.02 * estimate.sizes.mean(axis=0)
        sizes += 1e-9 * (abs(about.rows) @ about.units) + 1e-100
        total = total / max((total * sizes).sum(), 1e-300) + 1e-3 / sizes / sizes.size
        total[:, n : len(about.units)] *= about.units[n:] > 0
        of_sources, by_step = estimate.source_prices(total)
        by_step += 0.02 * by_step.mean(axis=0)
        slight = about.slight / 100
        variances = (estimate.sources + slight) / (of_sources + 1e-19 / slight)
        variances += (about.sigmas.remainders * about.random) ** 2
        # A row that happens to be small would get a high cost, and be made smaller still.
        smooth = gaussian_filter1d(sizes, _SMOOTHING / about.stride, axis=0, mode="nearest")
        costs = np.where(total > 0, total / smooth, 1)
        return Weights(
            old.costs ** (1 - rate) * costs**rate,
            np.where(limited, prices, 1),
            old.variances ** (1 - rate) * variances**rate,
        )

    def _first_weights(self) -> Weights:
        about = self.about
        n, q, model = self.model.n, len(about.units), self.model
        scales = np.r_[about.units, np.zeros(len(about.rows) - q)]
        scales[n:q] /= 3
        for face, comfort in model.comfort.items():
            row = about.of_column[face.row]
            scales[row] = min(scales[row] or np.inf, comfort)
        costs = np.tile(1 / np.where(scales > 0, scales, 1) ** 2, (len(about.watched), 1))
        return Weights(
            costs, np.ones_like(costs), (about.bounded + about.random + 10 * about.slight) ** 2
        )

    def _slots(self) -> Array:
        """Those of the run, and of some more turns."""
        about = self.about
        course = self.course
        turns = math.ceil(_MORE_STEPS / course.period) if course.lasting else 0
        return position(np.arange(about.count + turns * course.period), about.count, course.loop)

    def _regulator(self, costs: Array) -> Array:
        about = self.about
        n, q, costs = self.model.n, len(about.units), self.course.steady(costs[about.of_slot])
        Q = about.rows[:, :n].T * costs[:, None] @ about.rows[:, :n]
        R = costs[:, n:q, None] * np.eye(q - n)
        moving_B, K = about.B * (about.units[n:] > 0), np.zeros((about.count, q - n, n))
        S, slots = Q[-1], self._slots()
        if self.course.lasting and self.course.period == 1:
            S = _lasting_cost(about.A[-1], moving_B[-1], Q[-1], R[-1])
            slots = slots[: about.count]
        for k in slots[::-1] if self.course.lasting else slots[-2::-1]:
            A, B = about.A[k], moving_B[k]
            BS = B.T @ S
            K[k] = gain = np.linalg.solve(R[k] + BS @ B, BS @ A)
            closed = A - B @ gain
            S = Q[k] + gain.T @ R[k] @ gain + closed.T @ S @ closed
        return K

    def _observer(self, variances: Array) -> Tables:
        """Kalman's. At the run's end a parameter may no longer show, and a tube closes only if
        every estimate is forgotten. So from there each is modelled as wandering about its
        centre."""
        about = self.about
        n, p, course = self.model.n, about.p, self.course
        by_step, A = variances[n:].reshape(about.count, -1).copy(), about.A.copy()
        if course.lasting:  # the last sources have no later rows to tell their price
            early = by_step[course.length : (course.length + about.count + 1) // 2]
            by_step[course.length :] = np.exp(np.log(early).mean(axis=0))
        V = by_step[:, :p, None] * np.eye(p)
        W = about.spread * by_step[:, None, p:] @ about.spread.swapaxes(1, 2)
        # An ODE's w may vary within a step. Taken as held, it could be worked out from an exact
        # sensor, by an observer that barely forgets.
        if self.model.plant.source.duration is not None:
            sway = (about.A - np.eye(n)) / 12**0.5
            W += sway * by_step[:, None, p:] @ sway.swapaxes(1, 2)
        if course.lasting:
            own, kept = np.arange(len(self.model.plant.H), n), 1 - 1 / (course.loop - course.length)
            A[course.length :, own, own] = kept
            W[course.length :, own, own] += (1 - kept**2) * variances[own]
        P, M, identity = np.diag(variances[:n]), np.zeros((about.count, n, p)), np.eye(n)
        for k in self._slots():
            C = about.C[k]
            CP = C @ P
            M[k] = gain = np.linalg.solve(CP @ C.T + V[k], CP).T
            left = identity - gain @ C
            P = A[k] @ (left @ P @ left.T + gain @ V[k] @ gain.T) @ A[k].T + W[k]
        offset = about.offset + np.einsum("kij,kj->ki", about.A - A, about.z[:, :n])
        return Tables(A, about.B, offset, about.C, about.bias, M, A @ M)


def _lasting_cost(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """The least cost of 2^10 steps, by doubling. Unlike that of all time, it always exists."""
    G, S, identity = B @ np.linalg.solve(R, B.T), Q, np.eye(len(A))
    for _ in range(10):
        inverse = np.linalg.inv(identity + G @ S)
        A, G, S = A @ inverse @ A, G + A @ inverse @ G @ A.T, S + A.T @ S @ inverse @ A
    return (S + S.T) / 2
