"""Gains for the smallest tube, by reweighted time-varying LQG.

Under bounded noise the size of a *row*, such as a face or an input at one step, is the sum over the
*sources* of |response| times the source's size. LQG minimises a sum of squares instead. The two
agree, to first order, if a row's weight is its price over its size, and a source's variance is its
size over the price of its effects. The remainder is a source too, whose size is quadratic in those
of the states, so these have a price even where no face is near. Prices rise on the rows that take
the largest share of their room. All of this is an estimate, which only steers.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from controllers.search.clock import Clock
from relations.nonlinear.expansion import Expansion
from relations.tracking.nominal_run import position
from transys.observers.linearised import Tables
from transys.support.balls import Balls
from transys.support.validation import Array

from .course import Course
from .model import points
from .shooting import Shooting

_ROUNDS, _ROUNDS_OF_REMAINDER = 12, 5
_ENOUGH = 0.7  # of the room
_CAP = 2.5  # times its linear part: a size beyond that would blow up, and hide what helps
_LEAST_PRICE, _URGENCY, _LEARNING_RATE = 1e-2, 1.5, 0.6
_WATCHED_STEPS = 160  # with more slots, the rows are looked at in strides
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


class Sigmas(NamedTuple):
    """How many standard deviations count at a face, and in a remainder."""

    faces: float
    remainders: float


class Reweighting:
    """For the run ``z``, by slot. The rows are the states, the inputs, and the faces' directions.
    The sources are the start, and then each step's v and w."""

    def __init__(self, course: Course, z: Array, shooting: Shooting, sigmas: Sigmas) -> None:
        units, substeps = shooting.units, shooting.substeps
        self.course, self.z, self.units, self.sigmas = course, z, units, sigmas
        self.model = model = course.model
        n, self.count = model.n, len(z)
        moved, slopes = model.linearised(z, units, 2 * substeps)
        self.A, self.B = slopes[..., :n], slopes[..., n:]
        self.offset = moved - np.einsum("kij,kj->ki", slopes, z)
        self.C, reading = model.h.slopes(points(z[:, :n])).centre, model.h.values(points(z[:, :n]))
        self.bias = reading.centre + model.sensor.centre - np.einsum("kij,kj->ki", self.C, z[:, :n])
        self.p, self.spread = self.C.shape[1], (self.A + np.eye(n)) / 2
        if model.plant.source.duration is None:
            self.spread = np.broadcast_to(np.eye(n), self.A.shape)

        both = np.vstack([np.eye(len(units)), model.columns])
        _, first, same = np.unique(both, axis=0, return_index=True, return_inverse=True)
        self.rows = both[np.sort(first)]
        self.of_column = np.argsort(np.argsort(first))[same.ravel()][len(units) :]
        self.stride = math.ceil(self.count / _WATCHED_STEPS)
        self.watched = np.arange(self.count)[::-1][:: self.stride][::-1]
        self.of_slot = np.searchsorted(self.watched, np.arange(self.count))

        def by_source(start: Array, v: Array, w: Array) -> Array:
            return np.r_[start, np.tile(np.r_[v, w * model.duration], self.count)]

        sources = model.start, model.sensor, model.process
        self.bounded = by_source(*(source.radius for source in sources))
        self.random = by_source(*(np.linalg.norm(source.factor, axis=1) for source in sources))
        readings = np.maximum((abs(self.C) @ units[:n]).max(axis=0), 1e-100)
        self.slight = 1e-7 * by_source(units[:n], readings, units[:n] / model.duration)

    def best(
        self, room: Array, weights: Weights | None, caution: float, clock: Clock
    ) -> Gains | None:
        """``room`` is by slot and column. Each remainder counts ``caution`` times. The rounds do
        not always improve, so the best is kept."""
        rooms = np.full((len(self.watched), len(self.rows)), np.inf)
        np.minimum.at(rooms, (self.of_slot[:, None], self.of_column), room)
        rate, best = (1.0 if weights is None else _LEARNING_RATE), None
        weights = (
            self._first_weights()
            if weights is None
            else weights._replace(prices=weights.prices**0.5)
        )
        for _ in range(_ROUNDS):
            clock.require_time()
            try:
                with np.errstate(all="ignore"):
                    K, tables = self._regulator(weights.costs), self._observer(weights.variances)
                    estimate = _Estimate(self, self._responses(K, tables), caution)
                    shares = estimate.sizes / rooms
                    following = estimate.reweighted(weights, shares, rooms, rate)
            except np.linalg.LinAlgError:
                break
            if not all(np.isfinite(part).all() for part in (shares, K, *tables)):
                break
            if best is None or shares.max() < best.share:
                sizes = np.minimum(estimate.sizes, 2 * estimate.linear)[self.of_slot][
                    :, self.of_column
                ]
                best = Gains(shares.max(), K, tables, sizes, weights)
            if best.share < _ENOUGH:
                break
            weights, rate = following, _LEARNING_RATE
        return best

    def _first_weights(self) -> Weights:
        n, q, model = self.model.n, len(self.units), self.model
        scales = np.r_[self.units, np.zeros(len(self.rows) - q)]
        scales[n:q] /= 3
        for face, comfort in model.comfort.items():
            row = self.of_column[face.row]
            scales[row] = min(scales[row] or np.inf, comfort)
        costs = np.tile(1 / np.where(scales > 0, scales, 1) ** 2, (len(self.watched), 1))
        return Weights(
            costs, np.ones_like(costs), (self.bounded + self.random + 10 * self.slight) ** 2
        )

    def _steady(self, values: Array) -> Array:
        """By slot, with one value for each node of the turn that is repeated."""
        course = self.course
        if not course.lasting:
            return values
        turns = values[course.length :].reshape(-1, course.period, values.shape[1])
        return np.r_[values[: course.length], np.tile(turns.mean(axis=0), (len(turns), 1))]

    def _slots(self) -> Array:
        """Those of the run, and of some more turns."""
        course = self.course
        turns = math.ceil(_MORE_STEPS / course.period) if course.lasting else 0
        return position(np.arange(self.count + turns * course.period), self.count, course.loop)

    def _regulator(self, costs: Array) -> Array:
        n, q, costs = self.model.n, len(self.units), self._steady(costs[self.of_slot])
        Q = self.rows[:, :n].T * costs[:, None] @ self.rows[:, :n]
        R = costs[:, n:q, None] * np.eye(q - n)
        moving_B, K = self.B * (self.units[n:] > 0), np.zeros((self.count, q - n, n))
        S, slots = Q[-1], self._slots()
        if self.course.lasting and self.course.period == 1:
            S = _lasting_cost(self.A[-1], moving_B[-1], Q[-1], R[-1])
            slots = slots[: self.count]
        for k in slots[::-1] if self.course.lasting else slots[-2::-1]:
            A, B = self.A[k], moving_B[k]
            BS = B.T @ S
            K[k] = gain = np.linalg.solve(R[k] + BS @ B, BS @ A)
            closed = A - B @ gain
            S = Q[k] + gain.T @ R[k] @ gain + closed.T @ S @ closed
        return K

    def _observer(self, variances: Array) -> Tables:
        """Kalman's. At the run's end a parameter may no longer show, and a tube closes only if
        every estimate is forgotten. So from there each is modelled as wandering about its
        centre."""
        n, p, course = self.model.n, self.p, self.course
        by_step, A = variances[n:].reshape(self.count, -1).copy(), self.A.copy()
        if course.lasting:  # the last sources have no later rows to tell their price
            early = by_step[course.length : (course.length + self.count + 1) // 2]
            by_step[course.length :] = np.exp(np.log(early).mean(axis=0))
        V = by_step[:, :p, None] * np.eye(p)
        W = self.spread * by_step[:, None, p:] @ self.spread.swapaxes(1, 2)
        if course.lasting:
            own, kept = np.arange(len(self.model.plant.H), n), 1 - 1 / (course.loop - course.length)
            A[course.length :, own, own] = kept
            W[course.length :, own, own] += (1 - kept**2) * variances[own]
        P, M, identity = np.diag(variances[:n]), np.zeros((self.count, n, p)), np.eye(n)
        for k in self._slots():
            C = self.C[k]
            CP = C @ P
            M[k] = gain = np.linalg.solve(CP @ C.T + V[k], CP).T
            left = identity - gain @ C
            P = A[k] @ (left @ P @ left.T + gain @ V[k] @ gain.T) @ A[k].T + W[k]
        offset = self.offset + np.einsum("kij,kj->ki", self.A - A, self.z[:, :n])
        return Tables(A, self.B, offset, self.C, self.bias, M, A @ M)

    def _responses(self, K: Array, tables: Tables) -> Array:
        """|response| of each watched row to each source."""
        n, p, count = self.model.n, self.p, len(self.bounded)
        found = np.zeros((len(self.watched), len(self.rows), count), np.float32)
        z, estimate, used = np.eye(len(self.units), count), np.zeros((n, count)), n
        z[n:], step = 0, np.concatenate([self.A, self.B], axis=2)
        for k in range(self.count):
            now = slice(used := used + p)
            innovation = self.C[k] @ (z[:n, now] - estimate[:, now])
            innovation[:, -p:] = np.eye(p)
            corrected = estimate[:, now] + tables.M[k] @ innovation
            z[n:, now] = -K[k] @ corrected
            if self.watched[self.of_slot[k]] == k:
                found[self.of_slot[k], :, now] = self.rows @ z[:, now]
            estimate[:, now] = tables.A[k] @ corrected + self.B[k] @ z[n:, now]
            z[:n, now] = step[k] @ z[:, now]
            z[:n, used : used + n] = self.spread[k]
            used += n
        np.abs(found, out=found)
        found += 1e-25  # which keeps denormal numbers out
        return found.reshape(-1, count)


def _lasting_cost(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """The least cost of 2^10 steps, by doubling. Unlike that of all time, it always exists."""
    G, S, identity = B @ np.linalg.solve(R, B.T), Q, np.eye(len(A))
    for _ in range(10):
        inverse = np.linalg.inv(identity + G @ S)
        A, G, S = A @ inverse @ A, G + A @ inverse @ G @ A.T, S + A.T @ S @ inverse @ A
    return (S + S.T) / 2


class _Curvature:
    """Estimates a function's remainder at each slot, from the sizes of its arguments."""

    def __init__(self, f: Expansion, z: Array, sizes: Array, factor: float) -> None:
        self.f, halved = f, np.where(f.first == f.second, 0.5, 1.0)
        wide, narrow = (f.curvatures(Balls(z, share * sizes)).most for share in (0.5, 0))
        self.terms = (
            factor * halved * np.nan_to_num(np.where(wide < np.inf, wide, narrow), posinf=0)
        )

    def remainder(self, sizes: Array) -> Array:
        f = self.f
        return (self.terms * sizes[:, f.first] * sizes[:, f.second]) @ np.eye(len(f.f))[f.output]

    def prices(self, sizes: Array, of_outputs: Array) -> Array:
        """Those of the sizes, given those of the remainder."""
        f, identity = self.f, np.eye(sizes.shape[1])
        terms = self.terms * of_outputs[:, f.output]
        return (terms * sizes[:, f.second]) @ identity[f.first] + (
            terms * sizes[:, f.first]
        ) @ identity[f.second]


class _Estimate:
    """The sizes of the watched rows under one pair of gains, and of their ``linear`` parts."""

    def __init__(self, owner: Reweighting, responses: Array, caution: float) -> None:
        self.owner, self.responses, model = owner, responses, owner.model
        n, q, sigmas = model.n, len(owner.units), owner.sigmas
        bounded, std = self._effect(owner.bounded), 0.0
        if owner.random.any():
            variances = (owner.random**2).astype(np.float32)
            std = np.sqrt(
                np.einsum("rs,rs,s->r", responses, responses, variances), dtype=float
            ).reshape(bounded.shape)
        reach = linear = bounded + sigmas.remainders * std
        self.f = _Curvature(model.f, owner.z, linear[owner.of_slot, :q], caution * model.duration)
        self.h = _Curvature(model.h, owner.z[:, :n], linear[owner.of_slot, :n], caution)
        for _ in range(_ROUNDS_OF_REMAINDER):
            self.z = np.minimum(reach, _CAP * linear + linear.mean(axis=0) / 2)[owner.of_slot, :q]
            self.z[:-1, :n] = np.maximum(self.z[:-1, :n], self.z[1:, :n])
            remainders = np.c_[self.h.remainder(self.z[:, :n]), self.f.remainder(self.z)]
            self.sources = owner.bounded + np.r_[np.zeros(n), remainders.ravel()]
            reach = self._effect(self.sources) + sigmas.remainders * std
        self.sizes = reach - (sigmas.remainders - sigmas.faces) * std
        self.linear = bounded + sigmas.faces * std

    def _effect(self, sources: Array) -> Array:
        return (
            (self.responses @ sources.astype(np.float32))
            .reshape(-1, len(self.owner.rows))
            .astype(float)
        )

    def _source_prices(self, row_prices: Array) -> tuple[Array, Array]:
        """All of them, and a view of those of v and w by slot."""
        prices = (row_prices.ravel().astype(np.float32) @ self.responses).astype(float)
        return prices, prices[self.owner.model.n :].reshape(self.owner.count, -1)

    def reweighted(self, old: Weights, shares: Array, rooms: Array, rate: float) -> Weights:
        """A step of ``rate`` towards the weights at which LQG is stationary for these sizes."""
        owner, n, q = self.owner, self.owner.model.n, len(self.owner.units)
        limited = np.isfinite(rooms)
        prices = old.prices * (shares / max(shares.max(), 1e-300) + 0.05) ** _URGENCY
        prices = np.where(
            limited, np.maximum(prices / prices[limited].max(initial=1e-300), _LEAST_PRICE), 1
        )
        direct = total = prices / rooms
        for _ in range(_ROUNDS_OF_REMAINDER):
            of_v, of_w = np.hsplit(self._source_prices(total)[1], [owner.p])
            by_slot = self.f.prices(self.z, of_w)
            by_slot[:, :n] += self.h.prices(self.z[:, :n], of_v)
            total = direct.copy()
            np.add.at(total[:, :q], owner.of_slot, by_slot)
        sizes = (
            self.sizes
            + 0.02 * self.sizes.mean(axis=0)
            + 1e-9 * (abs(owner.rows) @ owner.units)
            + 1e-100
        )
        total = total / max((total * sizes).sum(), 1e-300) + 1e-3 / sizes / sizes.size
        total[:, n:q] *= owner.units[n:] > 0
        of_sources, by_step = self._source_prices(total)
        by_step += 0.02 * by_step.mean(axis=0)
        slight = owner.slight / 100
        variances = (self.sources + slight) / (of_sources + 1e-19 / slight)
        variances += (owner.sigmas.remainders * owner.random) ** 2
        costs = np.where(total > 0, total / sizes, 1)
        return Weights(
            old.costs ** (1 - rate) * costs**rate,
            prices,
            old.variances ** (1 - rate) * variances**rate,
        )
