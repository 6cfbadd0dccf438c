"""The room that a nominal run must leave to a corridor's faces and to the inputs' limits."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from controllers.guarantees.faces import Face, Faces
from controllers.guarantees.request import Request
from controllers.guarantees.tracking.witness import Witness
from controllers.search.squares import Squares
from relations.linear.error_system import start_parts
from relations.tracking.nominal_run import NominalRun
from relations.tracking.tracking_error import Band, TrackingError
from transys import Box, FilteredPlant, Gaussian
from transys.support.validation import Array, Indices, Mask

from .response import Response

CLEARANCE = 1e-6
"""Every face is left this share of its column's scale, for the solvers' tolerances."""

TASK, WISH = 0, -1
"""The promise that a row counts towards: the task, none, or else one of a single step."""

_LATE_EFFORT = 0.1  # the weight of the inputs after a whole formula's deadline


class ErrorModel(Protocol):
    """What the plants' errors are under the gain ``K``."""

    K: Array

    def around(self, nominal: Response, whole: bool) -> tuple[Response, Band]:
        """The samples to keep in the corridors, and the columns' error at each."""


class Errors:
    """The error of a plant under one pair of gains, about a run that obeys the dynamics exactly.
    ``weights`` are those that K was made from, if any."""

    def __init__(
        self,
        request: Request,
        faces: Faces,
        filtered: FilteredPlant,
        K: Array,
        weights: Array | None,
    ) -> None:
        self.weights, self.filtered = weights, filtered
        self.K, self._faces, plant = K, faces, request.plant
        (centre, radius, covariance), (n, m) = start_parts(plant.initial), plant.B.shape
        centre = centre - request.estimate
        start = (
            Gaussian(centre, covariance)
            if covariance.any()
            else Box(centre - radius, centre + radius)
        )
        at_rest = plant.replace(offset=None, initial=start)
        shifted = FilteredPlant(at_rest, filtered.M, filtered.L, np.zeros(n))
        self._error = TrackingError(shifted, K, request.noise)
        self._run = NominalRun(at_rest, np.zeros((1, n)), np.zeros((1, m)), 0)
        self._band: Band | None = None
        self._complete = False

    def around(self, nominal: Response, whole: bool) -> tuple[Response, Band]:
        return nominal, self.at(nominal.steps, nominal.prefix + 1 if whole else None)

    def at(self, steps: Indices, needed: int | None) -> Band:
        """The columns' band. Past the first ``needed`` steps it may be only a guess."""
        if self._band is None or not (self._complete or len(self._band.low) >= (needed or np.inf)):
            if needed and self._band is not None:  # the runs are growing longer
                needed *= 2
            found = self._error.deviation(self._run, self._faces.directions, needed)
            self._band = Band(*map(np.hstack, zip(found.outputs, found.inputs, strict=True)))
            self._complete = found.loop is not None
        return Band(*(side[np.minimum(steps, len(side) - 1)] for side in self._band))


class Rows(NamedTuple):
    """Inequalities ``sign * column <= bound`` at samples. A run's *room* in a row is
    ``free_room - sign * (the run's column)``, and ``std`` is the error's."""

    sample: Indices
    column: Indices
    sign: Array
    bound: Array
    free_room: Array
    std: Array
    promise: Indices

    def where(self, chosen: Mask | Indices) -> Rows:
        return Rows(*(field[chosen] for field in self))

    @staticmethod
    def joined(parts: list[Rows]) -> Rows:
        return Rows(*map(np.concatenate, zip(*parts, strict=True)))


class Clearances:
    """The rows of one response under one pair of gains.

    ``sigmas`` standard deviations in every row leave a risk far below what is allowed.
    """

    def __init__(self, faces: Faces, nominal: Response, errors: ErrorModel, *, whole: bool) -> None:
        self.request, self.faces, self.whole = nominal.request, faces, whole
        self.K, self.scale = errors.K, nominal.scales.columns
        self.response, self.band = errors.around(nominal, whole)
        self._start = self.request.starts_along(faces)
        self.sigmas = generous_sigmas(self.request)
        self._efforts: dict[int, Squares] = {}

    def rows(
        self,
        sample: Indices,
        column: Indices | int,
        sign: int,
        bound: Array | float,
        promise: Indices | int,
    ) -> Rows:
        """Rows of one sign. Those that every start meets exactly are left out."""
        sample, column, bound, promise = np.broadcast_arrays(sample, column, bound, promise)
        push = self.band.high[sample, column] if sign > 0 else -self.band.low[sample, column]
        free_room = bound - push - CLEARANCE * self.scale[column]
        std, signs = self.band.std[sample, column], np.full(sample.size, float(sign))
        found = Rows(sample, column, signs, bound, free_room, std, promise)
        furthest = np.append(self._start[1] if sign > 0 else -self._start[0], np.inf)
        may_fail = bound < furthest[np.minimum(column, furthest.size - 1)]
        return found.where((self.response.steps[sample] > 0) | may_fail)

    def of_face(self, face: Face, samples: Indices) -> Rows:
        """The rows of one face."""
        return self.rows(samples, face.row, face.sign, face.bound, TASK)

    def of_inputs(self, deadline: int) -> Rows:
        """After a whole formula's ``deadline`` the limits are only a wish."""
        limits, samples, parts = self.request.limits, np.arange(self.response.steps.size), []
        in_time = self.response.steps < deadline
        promise = np.where(in_time, TASK, WISH) if self.whole else 2 + 2 * samples
        for axis, movable in enumerate(self.response.scales.movable):
            for sign, bound in (1, limits.upper[axis]), (-1, -limits.lower[axis]):
                used = samples if movable and np.isfinite(bound) else samples[:0]
                column = len(self.faces.directions) + axis
                parts.append(self.rows(used, column, sign, bound, promise[used]))
        # An input's change is an output one step later, and so is a rate's promise.
        later = samples[self.response.steps > 0]
        kept = (
            np.where(self.response.steps[later] <= deadline, TASK, WISH)
            if self.whole
            else 2 * later
        )
        for face in self.faces.rates.values():
            parts += [self.rows(later, face.row, sign, face.bound, kept) for sign in (1, -1)]
        return Rows.joined(parts)

    def of_witness(self, witness: Witness) -> Rows:
        """The rows of both corridors, and of the inputs."""
        parts = [self.of_inputs(witness.deadline)]
        for corridor in witness:
            lower, upper = corridor.at(self.response.slots)
            for sign, bounds in (1, upper), (-1, -lower):
                sample, column = np.nonzero(np.isfinite(bounds))
                promise = TASK if corridor is witness.task else 1 + 2 * sample
                parts.append(self.rows(sample, column, sign, bounds[sample, column], promise))
        return Rows.joined(parts)

    def of_staying(self, witness: Witness) -> Rows:
        """The wish to stay, after the task, in its corridor's last polytope."""
        lower, upper = witness.task.at(witness.deadline)
        later, parts = np.flatnonzero(self.response.steps > witness.deadline), []
        for sign, bounds in (1, upper), (-1, -lower):
            grid = np.meshgrid(later, np.flatnonzero(np.isfinite(bounds)))
            sample, column = (axis.ravel() for axis in grid)
            parts.append(self.rows(sample, column, sign, bounds[column], WISH))
        return Rows.joined(parts)

    def push(self, rows: Rows) -> Array:
        """The bounded part of the error about its mean, which the rows' room has made way for."""
        at = rows.sample, rows.column
        return (self.band.high[at] - self.band.low[at]) / 2

    def margin(self, rows: Rows) -> Array:
        """The room that the rows keep for the error: generous, if it is random."""
        return self.sigmas * rows.std + self.push(rows)

    def effort(self, deadline: int) -> Squares:
        """The mean square of the inputs' distance from idle, each over its scale."""
        if deadline not in self._efforts:
            response, limits, outputs = (
                self.response,
                self.request.limits,
                len(self.faces.directions),
            )
            slots = response.prefix + response.period
            used = np.flatnonzero((response.coarse | (response.steps < slots))[: response.own])
            late = self.whole & (response.steps[used] >= deadline)
            weight = (
                np.sqrt(np.where(late, _LATE_EFFORT, 1) / used.size)[:, None] / self.scale[outputs:]
            )
            base = response.base[used, outputs:] - np.clip(0, limits.lower, limits.upper)
            slope = response.slope[used, outputs:] * weight[..., None]
            slope = slope.reshape(base.size, response.parameters)
            ridge = np.diag(1e-5 * np.linalg.norm(slope, axis=0) + 1e-12)
            offset = np.r_[(base * weight).ravel(), np.zeros(len(ridge))]
            self._efforts[deadline] = Squares.of(np.vstack([slope, ridge]), offset)
        return self._efforts[deadline]

    def affine(self, rows: Rows) -> tuple[Array, Array]:
        """The rows' room is ``first + second @ parameters``."""
        at = rows.sample, rows.column
        room = rows.free_room - rows.sign * self.response.base[at]
        return room, -rows.sign[:, None] * self.response.slope[at]

    def room(self, rows: Rows, values: Array) -> Array:
        """The rows' room, for a run with these values by sample and column."""
        return rows.free_room - rows.sign * values[rows.sample, rows.column]

    def risk(self, room: Array, std: Array) -> Array:
        """About the risk of each row."""
        from scipy.special import ndtr

        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            depth = room / np.maximum(std, 1e-300)
            if self.request.distribution_free:
                return 1 / (1 + np.maximum(depth, 0) ** 2)
            return ndtr(-depth)

    def steerable(self, rows: Rows) -> Rows:
        """Without the rows that no parameter moves, and whose risk can be borne."""
        risk = self.risk(self.room(rows, self.response.base), rows.std)
        borne = risk <= self.request.allowed_risk()
        return rows.where(self.response.moves[rows.sample, rows.column] | ~borne)

    def named(self, rows: Rows, row: int) -> str:
        """A row's face or limit."""
        column, sign, bound = (field[row] for field in rows[1:4])
        if (axis := column - len(self.faces.directions)) < 0:
            return self.faces.describe(Face(int(column), int(sign), float(bound)))
        return (
            f"the {'upper' if sign > 0 else 'lower'} limit {sign * bound + 0.0:g} of input {axis}"
        )

    def in_words(self, rows: Rows, row: int) -> str:
        """A row, with its step and its error."""
        response, sample, column = self.response, rows.sample[row], rows.column[row]
        what, when = self.named(rows, row), f"at step {response.steps[sample]}"
        if response.steps[sample] >= response.prefix + response.period:
            when = "in the long run"
        size = max(-self.band.low[sample, column], self.band.high[sample, column])
        if not self.request.certain:
            return f"{what} {when} (standard deviation {self.band.std[sample, column]:.3g})"
        shown = size > CLEARANCE * self.scale[column]
        return f"{what} {when}" + f" (error up to {size:.3g})" * int(shown)


def generous_sigmas(request: Request) -> float:
    """So many standard deviations leave a row a small share of the allowed risk."""
    from scipy.special import ndtri

    if request.certain:
        return 3.0  # nothing is random: it only guides the choice of gains
    if request.distribution_free:
        return float(np.sqrt(20 / max(request.allowed_risk(), 1e-16)))
    return float(-ndtri(max(request.allowed_risk(), 1e-16) / 300))
