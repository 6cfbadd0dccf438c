"""A quick estimate of the tube under given gains. It only steers the search.

The size of a *row*, such as a face or an input at one step, is the sum over the *sources* of
|response| times the source's size. The remainder is a source too, whose size is quadratic in those
of the states and inputs. So these have a *price* even where no face is near.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from relations.nonlinear.expansion import Expansion
from relations.tracking.nominal_run import position
from transys.observers.linearised import Tables
from transys.support.balls import Balls
from transys.support.validation import Array

from .model import points
from .shooting import Shooting

_ROUNDS_OF_REMAINDER = 5
_CAP = 2.5  # times its linear part: a size beyond that would blow up, and hide what helps
_WATCHED_STEPS, _MAX_RESPONSES = 160, 5e7  # with more, the rows are looked at in strides


class Sigmas(NamedTuple):
    """How many standard deviations count at a face, and in a remainder."""

    faces: float
    remainders: float


class Linearisation:
    """Of the planned run ``z``, by slot. The rows are the states, the inputs, and the faces'
    directions. The sources are the start, and then each step's v and w. ``room`` is by slot and
    column, and each remainder counts ``caution`` times. A run that lasts is followed for ``more``
    steps past its last slot."""

    def __init__(
        self,
        shooting: Shooting,
        z: Array,
        room: Array,
        sigmas: Sigmas,
        caution: float,
        more: int = 0,
    ) -> None:
        self.course, self.model, self.units = course, model, units = (
            shooting.course,
            shooting.model,
            shooting.units,
        )
        count, more = (
            len(course.nodes),
            course.lasting * math.ceil(more / course.period) * course.period,
        )
        self._clock = shooting.clock
        self.slots = position(np.arange(count + more), count, course.loop)
        self.z, self.sigmas, self.caution = z[course.nodes[self.slots]], sigmas, caution
        n, z, self.count = model.n, self.z, len(self.z)
        moved, slopes = model.linearised(z, units, 2 * shooting.substeps)
        self.A, self.B = slopes[..., :n], slopes[..., n:]
        self.offset = moved - np.einsum("kij,kj->ki", slopes, z)
        self.C, reading = model.h.slopes(points(z[:, :n])).centre, model.h.values(points(z[:, :n]))
        self.bias = reading.centre + model.sensor.centre - np.einsum("kij,kj->ki", self.C, z[:, :n])
        self.p, self.spread = self.C.shape[1], (self.A + np.eye(n)) / 2  # of w, over a step
        if model.plant.source.duration is None:
            self.spread = np.broadcast_to(np.eye(n), self.A.shape)

        both = np.vstack([np.eye(len(units)), model.columns])
        _, first, same = np.unique(both, axis=0, return_index=True, return_inverse=True)
        self.rows = both[np.sort(first)]
        self.of_column = np.argsort(np.argsort(first))[same.ravel()][len(units) :]
        fitting = _MAX_RESPONSES / (len(self.rows) * self.count * (n + self.p))
        self.stride = math.ceil(self.count / min(_WATCHED_STEPS, fitting))
        self.watched = np.arange(self.count)[::-1][:: self.stride][::-1]
        self.of_slot = np.searchsorted(self.watched, np.arange(self.count))
        self.rooms = np.full((len(self.watched), len(self.rows)), np.inf)
        np.minimum.at(self.rooms, (self.of_slot[:, None], self.of_column), room[self.slots])

        def by_source(start: Array, v: Array, w: Array) -> Array:
            return np.r_[start, np.tile(np.r_[v, w * model.duration], self.count)]

        sources = model.start, model.sensor, model.process
        self.bounded = by_source(*(source.radius for source in sources))
        self.random = by_source(*(np.linalg.norm(source.factor, axis=1) for source in sources))
        readings = np.maximum((abs(self.C) @ units[:n]).max(axis=0), 1e-100)
        self.slight = 1e-7 * by_source(units[:n], readings, units[:n] / model.duration)

    def responses(self, K: Array, tables: Tables) -> Iterator[Response]:
        """For each slot in turn."""
        n, p, q = self.model.n, self.p, len(self.units)
        # By slot, the matrix that gives all that is asked from (x, the estimate, v).
        x, estimate, v = np.split(np.eye(2 * n + p), [n, 2 * n])
        innovation = self.C @ (x - estimate) + v
        corrected = estimate + tables.M @ innovation
        u = -K @ corrected
        following = self.A @ x + self.B @ u, tables.A @ corrected + self.B @ u
        parts = np.broadcast_to(x, corrected.shape), u, innovation, corrected, *following
        known, identity = np.zeros((2 * n + p, len(self.bounded))), np.eye(p)
        known[:n, :n] = np.eye(n)
        for k, matrix in enumerate(np.concatenate(parts, axis=1)):
            self._clock.require_time()
            used = (k + 1) * (n + p)  # the sources up to this step's v
            known[2 * n :, used - p : used] = identity
            found = matrix @ known[:, :used]
            yield Response(found[:q], found[q : q + p], found[q + p : -2 * n])
            known[: 2 * n, :used], known[2 * n :, used - p : used] = found[-2 * n :], 0
            known[:n, used : used + n] = self.spread[k]


class Response(NamedTuple):
    """To each source so far: of (x - x_bar, u - u_bar), the innovation, and the corrected
    estimate."""

    z: Array
    innovation: Array
    corrected: Array


class _Curvature:
    """Estimates a function's remainder at each slot, from the sizes of its arguments."""

    def __init__(self, f: Expansion, z: Array, sizes: Array, factor: float) -> None:
        self.f, weights = f, factor * np.where(f.first == f.second, 0.5, 1.0)
        wide, narrow = (f.curvatures(Balls(z, share * sizes)) for share in (0.5, 0))
        most = np.where(wide.most < np.inf, wide.most, narrow.most)
        self.terms, self._signed = weights * np.nan_to_num(
            [most, narrow.centre], posinf=0, neginf=0
        )
        self._spared = np.zeros(self.terms.shape)  # of the size of each entry's second variable

    def cancel(self, held: Array) -> None:
        """The proof sums the terms of one variable with the parameters and the inputs. As far as
        those answer to the parameters, they then cancel."""
        f, first = self.f, len(self.f.variables) - held.shape[1]
        mixed = np.flatnonzero((f.first < first) & (f.second >= first))
        responses = held[:, f.second[mixed] - first]
        same = np.equal.outer(*[f.output[mixed] * first + f.first[mixed]] * 2).astype(float)
        effects = self._signed[:, mixed, None] * responses
        left = abs(same @ effects) / (same @ abs(effects) + 1e-300)
        self._spared[:, mixed] = (abs(responses) * (1 - left)).sum(axis=2)

    def _factors(self, sizes: Array) -> tuple[Array, Array]:
        return sizes[:, self.f.first], np.maximum(sizes[:, self.f.second] - self._spared, 0)

    def remainder(self, sizes: Array) -> Array:
        first, second = self._factors(sizes)
        return (self.terms * first * second) @ np.eye(len(self.f.f))[self.f.output]

    def prices(self, sizes: Array, of_outputs: Array) -> Array:
        """Those of the sizes, given those of the remainder."""
        f, identity, (first, second) = self.f, np.eye(sizes.shape[1]), self._factors(sizes)
        terms = self.terms * of_outputs[:, f.output]
        return (terms * second) @ identity[f.first] + (terms * first) @ identity[f.second]


class Estimate:
    """The ``sizes`` of the watched rows, their ``linear`` parts, and their ``shares`` of the
    room."""

    def __init__(self, about: Linearisation, responses: Iterable[Response]) -> None:
        self.about, model, sigmas = about, about.model, about.sigmas
        n, q, held = model.n, len(about.units), self._gathered(responses)
        bounded, self.std = self._effect(about.bounded), np.zeros(about.rooms.shape)
        if about.random.any():
            both, variances = (self._responses,) * 2, (about.random**2).astype(np.float32)
            self.std.flat[:] = np.sqrt(np.einsum("rs,rs,s->r", *both, variances))
        reach = linear = bounded + sigmas.remainders * self.std
        self._f = _Curvature(
            model.f, about.z, linear[about.of_slot, :q], about.caution * model.duration
        )
        self._f.cancel(held)
        self._h = _Curvature(model.h, about.z[:, :n], linear[about.of_slot, :n], about.caution)
        for _ in range(_ROUNDS_OF_REMAINDER):
            self._z = z = np.minimum(reach, _CAP * linear + linear.mean(axis=0) / 2)[
                about.of_slot, :q
            ]
            z[:-1, :n] = np.maximum(z[:-1, :n], z[1:, :n])
            remainders = np.c_[self._h.remainder(z[:, :n]), self._f.remainder(z)]
            self.sources = about.bounded + np.r_[np.zeros(n), remainders.ravel()]
            reach = self._effect(self.sources) + sigmas.remainders * self.std
        self.sizes = reach - (sigmas.remainders - sigmas.faces) * self.std
        self.linear, self.shares = bounded + sigmas.faces * self.std, self.sizes / about.rooms

    def _gathered(self, responses: Iterable[Response]) -> Array:
        """Keep |response| of each watched row. Returns by slot the signed response of the
        parameters and the inputs to each parameter's half range."""
        about, held = self.about, []
        own = slice(len(about.model.plant.H), about.model.n)
        # The small number keeps denormal ones out.
        found = np.full((*about.rooms.shape, len(about.bounded)), 1e-25, np.float32)
        for k, (z, _, _) in enumerate(responses):
            held.append(z[own.start :, own] * about.bounded[own])
            if about.watched[about.of_slot[k]] == k:
                found[about.of_slot[k], :, : z.shape[1]] += abs(about.rows @ z)
        self._responses = found.reshape(-1, len(about.bounded))
        return np.array(held)

    def _effect(self, sources: Array) -> Array:
        sizes = self._responses @ sources.astype(np.float32)
        return sizes.reshape(self.about.rooms.shape).astype(float)

    def by_column(self) -> Array:
        """The sizes by slot and column, as far as they can be trusted."""
        about, sizes = self.about, np.minimum(self.sizes, 2 * self.linear)
        found = np.zeros((len(about.course.nodes), len(about.of_column)))
        np.maximum.at(found, about.slots, sizes[about.of_slot][:, about.of_column])
        return found

    def source_prices(self, row_prices: Array) -> tuple[Array, Array]:
        """All of them, and a view of those of v and w by slot."""
        prices = (row_prices.ravel().astype(np.float32) @ self._responses).astype(float)
        return prices, prices[self.about.model.n :].reshape(self.about.count, -1)

    def total_prices(self, direct: Array) -> Array:
        """Those of the rows, with what each adds to the others through the remainders."""
        about, total, n = self.about, direct, self.about.model.n
        for _ in range(_ROUNDS_OF_REMAINDER):
            of_v, of_w = np.hsplit(self.source_prices(total)[1], [about.p])
            by_slot = self._f.prices(self._z, of_w)
            by_slot[:, :n] += self._h.prices(self._z[:, :n], of_v)
            total = direct.copy()
            np.add.at(total[:, : by_slot.shape[1]], about.of_slot, by_slot)
        return total
