"""Trajectory optimisation by multiple shooting.

The unknowns are (x, u) at every node. The cost is a sum of squares: of the inputs and their
changes, and of how far each face or limit intrudes on its margin, as a share of that. An augmented
Lagrangian closes the gaps between one node's step and the next node. Each step of Levenberg and
Marquardt's method solves one banded system.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers.search.clock import Clock
from transys.support.validation import Array

from .course import LEAST_MARGIN, Choice, Course

_MARGIN_WEIGHT, _WISH_WEIGHT, _COMFORT_WEIGHT = 10.0, 1.0, 1.0
_LEAST_INPUT_MARGIN, _MOST_INPUT_MARGIN = 0.05, 0.9  # of half its range
FIRST_PENALTY, WARM_PENALTY = 10.0, 1e3
_PENALTY_GROWTH, _MOST_PENALTY = 5.0, 1e8
_CLOSED = 1e-6  # of a unit
_STAGES, _ITERATIONS, _STALLED = 14, 25, 2e-3
_RECHOSEN_STAGES, _SLIDES = 3, 20
_WILD_SUBSTEPS = 2  # times those of the first guess, for a run that breaks a face or a limit
_ROLL_OUTS, _STRETCHES = 64, 4
_STEP_LENGTHS = np.array([1, 0.5, 0.2, 0.05, 0.005])
_SIDES = np.array([1.0, -1.0])[:, None, None]


class Shot(NamedTuple):
    """(x, u) by node. ``intrusion`` is the largest share of a margin that is taken, so above 1 a
    face or a limit is broken. The run obeys the dynamics if ``closed``."""

    z: Array
    intrusion: float
    cost: float
    closed: bool

    @property
    def fits(self) -> bool:
        return self.closed and self.intrusion < 1


class Shooting:
    """The optimisation for one course. ``units`` are the sizes of the states and inputs."""

    def __init__(self, course: Course, units: Array, clock: Clock) -> None:
        self.course, self.model, self.units, self.clock = course, course.model, units, clock
        self.substeps, count, q = 1, course.planned, len(units)
        self._most_substeps = np.inf
        # Gap k is between the nodes k and following[k].
        self.following = np.r_[1:count, course.length][: count - (not course.lasting)]
        self.gaps = len(self.following)
        # A state that is adrift only nears its rest, and perhaps slowly. So the run may jump there,
        # and the tube takes up the difference.
        self._counted = np.ones((self.gaps, self.model.n))
        if course.lasting:
            self._counted[course.length - 1] = ~self.model.adrift()
        # A cycle is folded in two, so that its ends are neighbours too.
        turn = np.arange(course.period)
        order = np.r_[: course.length, course.length + np.minimum(2 * turn, 2 * turn[::-1] + 1)]
        self.places = order[:, None] * q + np.arange(q)
        pairs = np.hstack([self.places[: self.gaps], self.places[self.following]])
        self._entries, self._used = [], []
        for places in pairs, self.places:
            row, column = np.broadcast_arrays(places[:, :, None], places[:, None, :])
            self._used.append(lower := row >= column)
            self._entries.append(((row - column) * self.places.size + column)[lower])
        self._bands = int(self._entries[0].max()) // self.places.size + 1
        self.free = np.tile(units > 0, (count, 1))
        self.free[0, : self.model.n] = False
        self._per_unit = 1 / np.where(units > 0, units, np.inf)

    def solve(self, z: Array, margins: Array, penalty: float) -> Shot:
        """From the guess ``z``, with ``margins`` by slot and column."""
        n, self._damping, worst = self.model.n, 1e-2, np.inf
        self._multipliers, self._penalty = np.zeros((self.gaps, n)), penalty
        with np.errstate(all="ignore"):
            for stage in range(_STAGES):
                self.clock.require_time()
                if stage == 0 or (stage < _RECHOSEN_STAGES and self.course.unrolling.has_choices):
                    self._aim(self.course.choose(z, margins), margins)
                most = np.inf if worst < 1 else self._most_substeps
                self.substeps = self.model.enough_substeps(z, self.units, self.substeps, most)
                self._most_substeps = min(self._most_substeps, _WILD_SUBSTEPS * self.substeps)
                z = self._descend(z)
                if stage == 0 and penalty >= WARM_PENALTY and self.course.unrolling.has_choices:
                    z = self._slid(z, margins)
                gaps, intrusions = self._gaps(z, self._moved(z)), self._intrusions(z)[0]
                worst, closed = intrusions.max(initial=0), abs(gaps).max() < _CLOSED
                hopeless = worst > 1.5 and self._penalty >= WARM_PENALTY
                if closed or hopeless or not np.isfinite(gaps).all():
                    break
                self._multipliers = self._multipliers + self._penalty * gaps
                self._penalty = min(_PENALTY_GROWTH * self._penalty, _MOST_PENALTY)
            cost = float(self._merit(z))
        return Shot(z, worst, cost, bool(abs(gaps).max() < 1e3 * _CLOSED))

    def _slid(self, z: Array, margins: Array) -> Array:
        """The step at which a run passes a corner, or meets a goal, moves only a little with each
        choice of faces. So choose again, for as long as that helps."""
        merit = self._merit(z)
        for _ in range(_SLIDES):
            self.clock.require_time()
            self._aim(self.course.choose(z, margins), margins)
            z, before = self._descend(z), merit
            if not (merit := self._merit(z)) < 0.99 * before:
                break
        return z

    def rolled_out(self, guess: Array, margins: Array) -> Array:
        """Another guess: of many runs under random inputs, the one that best meets the faces that
        suit this one. It may go round where no small change of a straight line would."""
        model, n, count = self.model, self.model.n, self.course.planned
        self._multipliers, self._penalty = np.zeros((self.gaps, n)), FIRST_PENALTY
        self._aim(self.course.choose(guess, margins), margins)
        shares = np.random.default_rng(count).uniform(-1, 1, (_ROLL_OUTS, _STRETCHES, model.m))
        z = np.tile(guess, (_ROLL_OUTS, 1, 1))
        stretch = np.arange(count) * _STRETCHES // count
        z[..., n:] = model.limits.centre + 0.7 * model.limits.radius * shares[:, stretch]
        with np.errstate(all="ignore"):
            for node in range(1, count):
                z[:, node, :n] = model.step(z[:, node - 1], self.substeps)
            merits = self._merit(z)
        return z[merits.argmin()] if np.isfinite(merits.min()) else guess

    def _aim(self, choice: Choice, margins: Array) -> None:
        """Set the penalties: by kind, side, node and column, one on each value past its ``edge``.
        The kinds are margins, wishes and comfort."""
        course, limits, faces = self.course, self.model.limits, len(self.model.directions)
        margins = course.folded(margins, np.maximum)
        bounds, wishes, comfort = (course.folded(part, np.minimum) for part in choice[1:])
        comfort = np.where(np.isfinite(comfort), comfort, 0.1 * self.model.spans)
        kept = np.maximum(margins[:, :faces], LEAST_MARGIN * comfort)
        kept = np.minimum(kept, np.maximum(bounds.sum(axis=0) / 2, LEAST_MARGIN * comfort))
        # A face's comfort weighs as much in all, whether it is asked at one node or at many.
        seldom = 1 / np.apply_along_axis(_repeats, 1, bounds) if faces else bounds
        of_faces = [
            (bounds - kept, _MARGIN_WEIGHT**0.5 / kept),
            (wishes - kept, _WISH_WEIGHT**0.5 / kept),
            (bounds - comfort, (_COMFORT_WEIGHT * seldom) ** 0.5 / comfort),
        ]
        share = margins[:, faces:] * self._per_unit[self.model.n :]
        kept = np.clip(share, _LEAST_INPUT_MARGIN, _MOST_INPUT_MARGIN) * limits.radius
        self._edges, self._slopes = np.zeros((2, 3, 2, *margins.shape))
        self._edges[..., :faces], self._slopes[..., :faces] = np.swapaxes(of_faces, 0, 1)
        self._edges[0, ..., faces:] = np.array([limits.upper, -limits.lower])[:, None] - kept
        self._slopes[0, ..., faces:] = _MARGIN_WEIGHT**0.5 / np.where(kept > 0, kept, np.inf)
        self._slopes[:, :, 0, :faces] = 0  # the start is given

    def _moved(self, z: Array) -> Array:
        return self.model.step(z[..., : self.gaps, :], self.substeps)

    def _gaps(self, z: Array, moved: Array) -> Array:
        n = self.model.n
        return (moved - z[..., self.following, :n]) / self.units[:n] * self._counted

    def _excess(self, z: Array) -> Array:
        values = (z @ self.model.columns.T)[..., None, None, :, :]
        return np.maximum(_SIDES * values - self._edges, 0) * self._slopes

    def _intrusions(self, z: Array) -> Array:
        return self._excess(z) / _MARGIN_WEIGHT**0.5

    def _efforts(self, z: Array) -> tuple[Array, Array]:
        """The inputs from the middle of their range, and their changes, with their weights."""
        n, count = self.model.n, self.course.planned
        u = (z[..., n:] - self.model.limits.centre) * self._per_unit[n:]
        return u / count**0.5, (
            u[..., : self.gaps, :] - u[..., self.following, :]
        ) * count**0.5 / 10

    def _merit(self, z: Array) -> Array:
        """Of one run, or of each along the first axis."""
        gaps = self._gaps(z, self._moved(z)) + self._multipliers / self._penalty
        parts = self._penalty**0.5 * gaps, *self._efforts(z), self._excess(z)
        total = sum((part.reshape(*z.shape[:-2], -1) ** 2).sum(axis=-1) for part in parts)
        return np.nan_to_num(total, nan=np.inf, posinf=np.inf)

    def _descend(self, z: Array) -> Array:
        merit = self._merit(z)
        for iteration in range(_ITERATIONS):
            if (step := self._newton_step(z)) is None:
                break
            trials = z + _STEP_LENGTHS[:, None, None] * step
            merits = self._merit(trials)
            best, before = int(merits.argmin()), merit
            if merits[best] < merit:
                z, merit = trials[best], merits[best]
            length = _STEP_LENGTHS[best] * (merit < before)
            factor = 0.25 if length == 1 else 2 if length > 0.1 else 8
            self._damping = float(np.clip(self._damping * factor, 1e-6, 1e6))
            if not before - merit > _STALLED * before and (length == 1 or iteration > 5):
                break
        return z

    def _newton_step(self, z: Array) -> Array | None:
        from scipy.linalg import solveh_banded

        (count, q), n, m = z.shape, self.model.n, self.model.m
        moved, slopes = self.model.linearised(z[: self.gaps], self.units, self.substeps)
        (efforts, changes), root = self._efforts(z), self._penalty**0.5
        # The residuals that tie two nodes, with their Jacobian in units.
        tied = np.c_[root * self._gaps(z, moved) + self._multipliers / root, changes]
        J = np.zeros((self.gaps, q, 2 * q))
        J[:, :n, :q] = root * slopes * self.units / self.units[:n, None]
        J[:, :n, q : q + n] = -root * np.eye(n)
        J[:, :n] *= self._counted[..., None]
        J[:, n:, n:q], J[:, n:, q + n :] = np.multiply.outer([0.1, -0.1], count**0.5 * np.eye(m))
        J = np.nan_to_num(J, posinf=0, neginf=0)
        J *= np.hstack([self.free[: self.gaps], self.free[self.following]])[:, None]
        # Those of one node.
        excess, columns = self._excess(z), self.model.columns * self.units * self.free[:, None]
        stiffness = ((excess > 0) * self._slopes**2).sum(axis=(0, 1))
        own = columns.swapaxes(1, 2) * stiffness[:, None] @ columns
        own += np.diag(self._damping + np.r_[np.zeros(n), np.full(m, 1 / count)])
        gradient = np.einsum(
            "kc,kcq->kq", (excess * self._slopes * _SIDES).sum(axis=(0, 1)), columns
        )
        gradient[:, n:] += efforts / count**0.5
        pulls = np.einsum("kr,krq->kq", tied, J)
        gradient[: self.gaps] += pulls[:, :q]
        np.add.at(gradient, self.following, pulls[:, q:])

        size, blocks = self.places.size, (J.swapaxes(1, 2) @ J, own)
        band = sum(
            np.bincount(entries, block[used], self._bands * size)
            for entries, block, used in zip(self._entries, blocks, self._used, strict=True)
        )
        right = np.empty(size)
        right[self.places] = -gradient
        try:
            step = solveh_banded(np.reshape(band, (-1, size)), right, lower=True)
        except (np.linalg.LinAlgError, ValueError):
            return None
        return step[self.places] * self.units * self.free


def _repeats(values: Array) -> Array:
    """How often each value occurs."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return counts[which].astype(float)
