"""How likely a plant that tracks a run is to leave a corridor, or the range of its inputs.

Faces are joined by the union bound. Steps are joined by Hunter's: a run that leaves the corridor
does so at some first step, and held every face one step earlier. So after a window's first step it
is enough to count the *fresh* risk, of failing a face that held at the step before. Under Gaussian
noise that is far less than the whole risk when the error changes slowly.

The bounds are those of the linear loop. A loop with saturating actuators is the same until an input
first leaves its range or breaks its rate, so it too meets a task unless one of the counted events
occurs.

A nonlinear plant's bands themselves fail with some small risk, which is added. Within them its
error is a Gaussian plus a remainder that may hang on it, so each side of a band is at its worst.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers.guarantees.faces import Faces
from controllers.guarantees.request import Request
from controllers.guarantees.tails import TAIL_SAFETY, outside, upcrossing
from relations.tracking.nominal_run import NominalRun, position
from relations.tracking.tracking_error import Band, Deviation
from transys.support.balls import share
from transys.support.validation import Array, Indices

from .corridor import Corridor

_INTERFACE_ROUND_OFF = 1e-10  # of u, as a share of the sizes of its terms


class Risks(NamedTuple):
    """``task`` is the risk of leaving the task's corridor. The arrays are by step, and go on at
    ``loop`` after their end: the risk and the fresh risk of the lasting corridor, and the risk of
    an input out of range."""

    task: float
    step: Array
    fresh: Array
    inputs: Array
    loop: int

    def or_worse(self, other: Risks) -> Risks:
        """The greater of each pair, for risks with the same loop."""
        assert self.loop == other.loop
        pairs = zip(self[1:-1], other[1:-1], strict=True)
        step, fresh, inputs = (np.maximum(*pair) for pair in pairs)
        return Risks(float(np.maximum(self.task, other.task)), step, fresh, inputs, self.loop)

    def summed(self, values: Array, first: int, last: int) -> float:
        """The sum of one of the arrays over the steps ``first..last``."""
        prefix = values[first : min(last + 1, self.loop)].sum()
        first, period = max(first, self.loop), len(values) - self.loop
        turns, more = divmod(max(last + 1 - first, 0), period)
        phase = (first - self.loop) % period
        cycle = np.roll(values[self.loop :], -phase)
        return float(prefix + turns * cycle.sum() + cycle[:more].sum())


class Tracking:
    """The plant's outputs, along the regions' directions, and its inputs, as bands by step.

    ``found`` is their deviation from the ``run`` under the gain K. With ``steps`` they cover only
    that many. Otherwise they go on at ``loop`` after their end, and that is no earlier than the
    step ``repeats_from``.
    """

    def __init__(
        self,
        request: Request,
        faces: Faces,
        run: NominalRun,
        K: Array,
        found: Deviation,
        *,
        steps: int | None = None,
        repeats_from: int = 0,
    ) -> None:
        self.request, self.faces, H = request, faces, run.plant.H
        # One more step than the others need, since a fresh risk looks one step back.
        self.loop = max(found.loop or 0, repeats_from) + 1
        self.steps = np.arange(self.loop + run.period if steps is None else steps)
        self._repeats, known = steps is None, len(found.change)
        at = self.steps if found.loop is None else position(self.steps, known, found.loop)
        x, u = run.x[run.node(self.steps)], run.u[run.node(self.steps)]

        round_off = share(sum(H.shape)) * abs(x) @ (abs(faces.directions) @ abs(H)).T
        self.outputs = _shifted(found.outputs, at, x @ (faces.directions @ H).T, round_off)
        self.change, self.band_risk = found.change[at], found.risk
        K = abs(K).reshape(-1, *K.shape[-2:]).max(axis=0)  # it may vary with the step
        round_off = _INTERFACE_ROUND_OFF * (abs(x) @ K.T + abs(u))
        self.inputs = _shifted(found.inputs, at, u, round_off)
        self._planned, self._uncorrected = u, ~K.any(axis=1)

    def input_risks(self) -> Array:
        """By step: for each input the risk that it is out of range, and then for each rate the risk
        that it is broken."""
        limits = self.request.limits
        risk = self._outside(self.inputs, limits.lower, limits.upper)
        # Where K has a row of zeros, the input is exactly the planned one. It may sit on a limit.
        in_range = (limits.lower <= self._planned) & (self._planned <= limits.upper)
        return np.hstack([np.where(self._uncorrected & in_range, 0.0, risk), self._rate_risks()])

    def _rate_risks(self) -> Array:
        """An input's change is an output one step later. Where that is not known, the risk is 1."""
        rates = self.faces.rates.values()
        rows, most = [face.row for face in rates], np.array([face.bound for face in rates])
        risk = self._outside(Band(*(side[:, rows] for side in self.outputs)), -most, most)
        return np.vstack([risk[1:], risk[self.loop] if self._repeats else np.ones(len(rows))])

    def output_risks(self, corridor: Corridor) -> tuple[Array, Array]:
        """By step and direction, the risk of being outside the corridor, and the fresh risk."""
        band, (lower, upper) = self.outputs, corridor.at(self.steps)
        # Every start is within these bounds, exactly; so they cannot fail, even with no margin.
        least, most = self.request.starts_along(self.faces)
        lower[0] = np.where(lower[0] <= least, -np.inf, lower[0])
        upper[0] = np.where(upper[0] >= most, np.inf, upper[0])
        risk = self._outside(band, lower, upper)
        fresh = risk.copy()
        if not (self.request.certain or self.request.distribution_free or self.band_risk):
            above = self._fresh(upper - band.high, upper - band.low)
            below = self._fresh(band.low - lower, band.high - lower)
            fresh[1:] = np.minimum(risk[1:], above + below)
        return risk, fresh

    def _outside(self, band: Band, lower: Array, upper: Array) -> Array:
        low, high, std, _ = band
        if not self.band_risk:
            return outside(low, high, lower, upper, std, self.request.distribution_free)
        above = outside(high, high, -np.inf, upper, std, False)
        return above + outside(low, low, lower, np.inf, std, False)

    def _fresh(self, least_room: Array, most_room: Array) -> Array:
        """From step 1: the risk of failing a face after holding it, given the mean's room to it.

        The greatest standard deviation is the worst only for a mean that is inside the face. For
        any other, one of 0 would make failure certain.
        """
        most, least = self.outputs.std, self.outputs.least_std
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            # var(a - b) = var a + var b - 2 cov(a, b) gives a lower bound on the correlation.
            covariance = (least[1:] ** 2 + least[:-1] ** 2 - self.change[:-1] ** 2) / 2
            correlation = covariance / (most[1:] * most[:-1]) - (TAIL_SAFETY - 1)
            fresh = upcrossing(least_room[1:] / most[1:], most_room[:-1] / least[:-1], correlation)
        return np.where(least_room[1:] > 0, fresh, 1.0)


def _shifted(band: Band, at: Indices, centre: Array, round_off: Array) -> Band:
    """The band's steps ``at``, about ``centre``, rounded outward."""
    low, high = band.low[at], band.high[at]
    round_off = round_off + 2.0**-51 * (abs(centre) + abs(low) + abs(high))
    return Band(
        centre + low - round_off, centre + high + round_off, band.std[at], band.least_std[at]
    )


def whole_risks(tracking: Tracking, task: Corridor, deadline: int) -> Risks:
    """The one risk of a task that is decided at ``deadline``. Later inputs cannot change that."""
    _, fresh = tracking.output_risks(task)
    total = fresh.sum() + tracking.input_risks()[:deadline].sum() + tracking.band_risk
    return Risks(float(total * TAIL_SAFETY), np.zeros(1), np.zeros(1), np.zeros(1), 0)


def joint_risks(tracking: Tracking, task: Corridor, lasting: Corridor) -> Risks:
    """For a formula with lasting terms that is followed for some steps only: the one risk that any
    promise fails within them."""
    total = whole_risks(tracking, task, len(tracking.steps) - 1).task
    total = float((total + tracking.output_risks(lasting)[1].sum()) * TAIL_SAFETY)
    return Risks(total, np.full(1, total), np.zeros(1), np.full(1, total), 0)


def step_risks(tracking: Tracking, task: Corridor, lasting: Corridor) -> Risks:
    """The risks of a formula with lasting terms."""
    risk, fresh = tracking.output_risks(lasting)
    return Risks(
        task=float(tracking.output_risks(task)[1].sum() * TAIL_SAFETY),
        step=risk.sum(axis=1),
        fresh=fresh.sum(axis=1),
        inputs=tracking.input_risks().sum(axis=1),
        loop=tracking.loop,
    )
