"""A few plants from the ranges, and their closed loops in plain floating point.

Given the gains, each plant's mean is affine in the nominal run. So its steps are just more samples
of a ``Response``, and one program holds the faces for all the plants at once.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controllers.guarantees.request import Request
from controllers.search.tracking.response import Response, graded
from relations.linear.error_system import start_parts
from relations.tracking.nominal_run import NominalRun
from relations.tracking.tracking_error import Band
from relations.uncertain.closed_loop import plants_and_noise
from relations.uncertain.still_states import Still, without_unread
from relations.uncertain.uncertain_relation import noise_bounds
from transys import FilteredPlant, Gaussian
from transys.support.validation import Array, Indices
from transys.uncertain.taylor import monomials

_MOST_SAMPLES = 400  # of each plant's steps, in the prefix and again after it
_CLOSE_STEPS, _LAST_STEP = 60, 2**18  # after the prefix: all of the first are sampled; and the last
_FORGOTTEN, _LONGEST_MEMORY = 6, 4000  # time constants, and steps, over which noise is added up


class Samples:
    """The plants at the rows of ``points``. Each matrix has a layer for each plant."""

    def __init__(self, request: Request, points: Array) -> None:
        assert request.family is not None
        self.request, self.family, self.points = request, request.family, points
        basis, self.still = monomials(points.shape[1], 0), Still.of(request.family)
        with np.errstate(all="ignore"):
            given = request.family.over(basis, points, points)
            bounds = noise_bounds(request.family, request.plant, request.noise)
            plants, *noise = plants_and_noise(given, bounds, basis)
            plants = self.still.taken_out(plants, request.plant.initial)
        self.A, self.B, self.C, self.H, self.offset, self.bias, self.F, self.E = (
            np.broadcast_to(matrix.centre, (len(points), *matrix.shape))
            for matrix in (*plants, *noise)
        )

    def mismatch(self, run: NominalRun, steps: int) -> Array:
        """By plant, state and step: how its step along the run differs from the centre's. That is
        for so many steps, and then in the run's loop."""
        nodes = np.append(run.node(np.arange(steps)), run.loop)
        x, u = run.x[nodes], run.u[nodes]
        moved = self.A @ x.T + self.B @ u.T + self.offset
        moves = ~(self.still.constant | self.still.unread)[:, None]
        return np.asarray((moved - self.request.plant.next_state(x, u).T) * moves)


class Loops:
    """The samples under one controller. The loop's state is (x, x_hat), its drive is
    u_bar + K x_bar, and its columns are those of ``Scales``."""

    def __init__(
        self, samples: Samples, filtered: FilteredPlant, K: Array, directions: Array
    ) -> None:
        self.samples, self.filtered, self.K, self._directions = samples, filtered, K, directions
        self.size, self.steady = samples.A.shape[1] + len(K.T), filtered.steady_from
        self._model = without_unread(filtered, K).plant
        self._at = functools.cache(self._matrix)
        self.growth = abs(np.linalg.eigvals(self.at(self.steady).moves)).max(axis=1)

    def at(self, time: int) -> LoopStep:
        """The matrices of a step."""
        return self._at(min(time, self.steady))

    def _matrix(self, time: int) -> LoopStep:
        plants, model, (M, L) = self.samples, self._model, self.filtered.gains(time)
        ends = np.cumsum([plants.A.shape[1], len(model.A), len(self.K), 1, plants.F.shape[2]])
        x, x_hat, drive, one, w1, w2 = np.split(np.eye(ends[-1] + plants.E.shape[2]), ends)
        innovation = plants.C @ x + plants.bias @ one + plants.E @ w2 - model.C @ x_hat
        u = drive - self.K @ (x_hat + M @ innovation)
        moved = plants.A @ x + plants.B @ u + plants.offset @ one + plants.F @ w1
        predicted = model.A @ x_hat + model.B @ u + model.offset[:, None] @ one + L @ innovation
        parts = np.hstack([moved, predicted]), np.hstack([self._directions @ plants.H @ x, u])
        return LoopStep(*(block for part in parts for block in np.split(part, ends[[1, 3]], 2)))

    def band(self, steps: int) -> tuple[Array, Array]:
        """By step, plant and column: the radius and the standard deviation of the error. The last
        step's are about those for ever, if the loops decay."""
        request, count = self.samples.request, len(self.growth)
        _, radius, covariance = start_parts(request.plant.initial)
        is_random = bool(covariance.any())
        start = Gaussian(radius, covariance).factor() if is_random else np.diag(radius)
        start = np.pad(start[:, start.any(axis=0)], [(0, self.size - len(start)), (0, 0)])
        sources, seen = np.tile(start, (count, 1, 1)), []
        lasting = np.diag(np.pad(self.samples.still.constant, (0, len(self.K.T))))
        for time in range(self.steady):
            step = self.at(time)
            seen.append(np.dstack([step.views @ sources, step.seen_noise])[None])
            sources = np.dstack([(step.moves + lasting) @ sources, step.noise])

        step, later = self.at(self.steady), max(steps - self.steady, 1)
        rows, leap = step.views, step.moves + lasting
        while rows.shape[1] < later * step.views.shape[1]:
            rows, leap = np.hstack([rows, rows @ leap]), leap @ leap
        shape, rows = (
            (count, later, step.views.shape[1], -1),
            rows[:, : later * step.views.shape[1]],
        )
        seen.append((rows @ sources).reshape(*shape[:3], sources.shape[2]).swapaxes(0, 1))
        fresh = np.hstack([step.seen_noise[:, None], (rows @ step.noise).reshape(shape)[:, :-1]])

        powers = np.array([2 if is_random else 1, 2 if request.noise is None else 1])
        totals = np.zeros((3, self.steady + later, *seen[-1].shape[1:3]))
        for power, part in zip(
            powers, (slice(len(start.T)), slice(len(start.T), None)), strict=True
        ):
            totals[power] += np.vstack([(abs(a[..., part]) ** power).sum(axis=3) for a in seen])
        totals[powers[1], self.steady :] += (
            (abs(fresh) ** powers[1]).sum(3).cumsum(1).swapaxes(0, 1)
        )
        return totals[1], np.sqrt(totals[2])


class LoopStep(NamedTuple):
    """By plant, how the next state depends on the state, on (the drive, 1), and on (w1, w2); and
    the same for the columns."""

    moves: Array
    driven: Array
    noise: Array
    views: Array
    seen_drive: Array
    seen_noise: Array


class Responses(Response):
    """The samples of ``nominal``, and then those of every plant, step by step. If there is a
    ``deadline``, the plants are followed no further. Those that are ``watched`` count as
    ``coarse``, so faces are chosen with them in mind."""

    def __init__(
        self, nominal: Response, loops: Loops, deadline: int | None, watched: Sequence[int]
    ) -> None:
        vars(self).update(vars(nominal))
        self._loops, count = loops, len(loops.growth)
        start = np.r_[
            self.request.estimate,
            start_parts(self.request.plant.initial)[0],
            loops.filtered.estimate,
        ]
        state = np.zeros((count, len(start), 1 + self.parameters))
        state[..., 0] = start
        steps = np.arange(self.prefix if deadline is None else deadline + 1)
        values, state = self._followed(state, steps)
        if steps.size > _MOST_SAMPLES:
            steps = graded(steps.size, _MOST_SAMPLES)
            values = values[steps]
        if deadline is None:
            later, tail = self._settling(state)
            steps, values = np.r_[steps, later], np.vstack([values, tail])
        self._plant_steps = steps

        values, steps = values.reshape(-1, *values.shape[2:]), steps.repeat(count)
        self.base, self.slope = (
            np.vstack([self.base, values[..., 0]]),
            np.vstack([self.slope, values[..., 1:]]),
        )
        self.steps, self.slots = np.r_[self.steps, steps], np.r_[self.slots, self._slot(steps)]
        is_watched = np.isin(np.arange(steps.size) % count, watched)
        self.coarse = np.r_[self.coarse, is_watched & np.isin(steps, nominal.steps[nominal.coarse])]
        self.moves = abs(self.slope).max(axis=2, initial=0) > 1e-9 * self.scales.columns

    def plant_of(self, samples: Indices) -> Indices:
        """The plants' numbers. The first is the centre, whose the nominal samples are too."""
        return np.maximum(samples - self.own, 0) % len(self._loops.growth)

    def centres_offset(self) -> Array:
        """By nominal sample and column, the centre's value less the nominal one: it may start
        elsewhere. That is at the last step up to then for which both have a sample."""
        own, centre = self.steps[: self.own], self.base[self.own :: len(self._loops.growth)]
        common, ours, theirs = np.intersect1d(own, self._plant_steps, return_indices=True)
        return (centre[theirs] - self.base[ours])[np.searchsorted(common, own, "right") - 1]

    def samples_at(self, slots: tuple[int, ...]) -> Indices:
        return np.flatnonzero(np.isin(self.slots, slots))

    def _slot(self, steps: Indices) -> Indices:
        return np.where(
            steps < self.prefix, steps, self.prefix + (steps - self.prefix) % self.period
        )

    def _joint(self, time: int) -> tuple[Array, Array]:
        """The matrices that give the next (x_bar, x, x_hat), and the columns, from that and (v,
        1)."""
        step, n = self._loops.at(time), len(self._closed)
        size = n + self._loops.size
        x_bar, state, v, one = np.split(np.eye(size + len(self.K) + 1), [n, size, -1])
        drive = np.vstack([v + (self._loops.K[:, :n] - self.K) @ x_bar, one])
        nominal = self._closed @ x_bar + self._B @ v + self._offset[:, None] @ one
        moved = step.moves @ state + step.driven @ drive
        nominal = np.broadcast_to(nominal, (len(moved), *nominal.shape))
        return np.hstack([nominal, moved]), step.views @ state + step.seen_drive @ drive

    def _followed(self, state: Array, steps: Indices) -> tuple[Array, Array]:
        """The columns at these consecutive steps, by step and plant; and the state after them."""
        size, steady = state.shape[1], self._loops.steady
        known = np.zeros((len(state), size + len(self.K) + 1, state.shape[2]))
        known[:, :size], known[:, -1, 0], values = state, 1, list[Array]()
        for time, v in zip(steps.tolist(), self.v[self._slot(steps)], strict=True):
            if time <= steady or not values:
                both = np.hstack(self._joint(time))
            known[:, size:-1] = v
            found = both @ known
            known[:, :size] = found[:, :size]
            values.append(found[:, size:])
        return np.array(values), known[:, :size]

    def _settling(self, state: Array) -> tuple[Indices, Array]:
        """Steps after the prefix and their columns: all at first, and then ever fewer turns."""
        turn, size = np.arange(self.prefix, self.prefix + self.period), state.shape[1]
        turns = -(-max(_CLOSE_STEPS, self._loops.steady) // self.period)
        steps = [np.arange(self.prefix, self.prefix + turns * self.period)]
        close, state = self._followed(state, steps[0])
        turn = turn + turns * self.period
        leap = np.linalg.matrix_power(self._joint(turn[0])[0][..., :size], self.period)
        orbit = np.linalg.solve(np.eye(size) - leap, self._followed(0 * state, turn)[1])
        values, gap, stride, passed = [close], state - orbit, 1, 0
        first_gap = abs(gap).max(axis=(0, 2), keepdims=True)
        while passed * self.period < _LAST_STEP and (abs(gap) > 1e-6 * first_gap).any():
            if sum(map(len, steps)) > _MOST_SAMPLES:
                break
            steps.append(turn + passed * self.period)
            values.append(self._followed(orbit + gap, turn)[0])
            while 4 * stride <= passed + turns:
                stride, leap = 2 * stride, leap @ leap
            gap, passed = leap @ gap, passed + stride
        steps.append(turn + (passed + _LAST_STEP) * self.period)
        return np.concatenate(steps), np.vstack([*values, self._followed(orbit, turn)[0]])


class SampledErrors:
    """What ``Errors`` is for one plant."""

    def __init__(self, loops: Loops, deadline: int | None, watched: Sequence[int] = ()) -> None:
        self.loops, self.K, self._deadline, self._watched = loops, loops.K, deadline, watched

    def around(self, nominal: Response, whole: bool) -> tuple[Responses, Band]:
        """The nominal samples get the centre's error."""
        loops, response = self.loops, Responses(nominal, self.loops, self._deadline, self._watched)
        memory = min(_FORGOTTEN / max(1 - loops.growth.max(), 1e-9), _LONGEST_MEMORY)
        steps = max(nominal.prefix, int(memory)) if self._deadline is None else self._deadline + 1
        radius, std = loops.band(steps)
        at = (
            np.minimum(response.steps, len(std) - 1),
            response.plant_of(np.arange(len(response.steps))),
        )
        shift = np.zeros_like(response.base)
        shift[: nominal.own] = response.centres_offset()
        return response, Band(shift - radius[at], shift + radius[at], std[at], std[at])
