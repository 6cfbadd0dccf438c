"""What came of an attempt: how good it is, and in words what limits it."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from controllers.guarantees.request import Request
from controllers.guarantees.tracking.tracking_plan import TrackingPlan
from controllers.search.clock import OutOfTime
from relations.linear.round_off import TOLERATED, blamed
from relations.tracking.tracking_error import TrackingError
from transys import CertificationError
from transys.support.validation import Array

from .attempt import Attempt, Sketch
from .clearances import Errors, Rows

NO_FIT = -12.0  # the level of a run that has no room for any error
_WORTHWHILE = 0.1
_STEPS, _STATES = 40, 50  # for which round-off's part in a refusal is looked into


class Result(NamedTuple):
    """What came of a sketch. ``risk`` is the plan's; or the draft's, if that was not worth a
    proof; or else infinite."""

    attempt: Attempt
    sketch: Sketch
    plan: TrackingPlan | None
    risk: float
    rows: Rows
    blame: Array
    stray: float = 0.0

    @property
    def merit(self) -> float:
        """On a scale of logarithms. Any risk is better than none known."""
        if self.risk == np.inf:
            return level_of(self.sketch.fit.score) - 1
        return -float(np.log(max(self.risk, 1e-300)))

    @property
    def missing(self) -> float:
        """The merit that is still to be gained, taken to be from 0.05 to 1."""
        missing = -level_of(self.sketch.fit.score)
        if self.risk < np.inf:
            missing = np.log(max(self.risk, 1e-300) / max(self.attempt.allowed, 1e-300))
        return float(np.clip(missing, 0.05, 1))

    @property
    def worthwhile(self) -> float:
        """The gain in merit for which a stage goes on."""
        return _WORTHWHILE * self.missing


def level_of(score: float) -> float:
    """A score, in which to bear twice the error is always the same progress."""
    if score >= 0:
        return score
    return max(float(np.log1p(score)), NO_FIT) if score > -1 else NO_FIT + 1 + score


def limit(result: Result | None) -> str:
    """The rows that are most to blame."""
    if result is None:
        return "no nominal run was found that keeps the inputs in range and the formula's steps"
    rows, clearances = result.rows, result.attempt.clearances
    blame = result.blame if result.plan else result.sketch.fit.blame
    if not blame.any() or (result.plan is None and result.sketch.fit.score > 0):
        return "a run fits with room to spare, but its proof does not close" + _round_off(result)
    outputs, shares = len(clearances.faces.directions), np.bincount(rows.column, blame)
    of_faces = (rows.column < outputs) & (blame > 0)
    if not result.plan and of_faces.any():  # duals of the two kinds are not comparable
        worst = [of_faces, (rows.column >= outputs) & (blame > 1e-3 * blame.max())]
    else:
        order = np.argsort(-shares)[:2]
        worst = [rows.column == column for column in order if shares[column] > 0.2 * shares.max()]
    named = (clearances.in_words(rows, int(np.argmax(blame * own))) for own in worst if own.any())
    return ", with ".join(named) + _round_off(result)


def why_not_at_rest(request: Request, unmet: str) -> str:
    """For a run that must come to rest, and cannot."""
    plant, words = request.plant, f"the run must come to rest, and no rest point meets {unmet}"
    unseen = np.vstack([plant.A - np.eye(len(plant.A)), plant.H])
    if np.linalg.matrix_rank(unseen) < len(plant.A):
        words += (
            ". A state that z does not show, such as the angle of a turning shaft, must rest too "
            "if a sensor reads it: were it to drift for ever, its round-off would have no bound"
        )
    return words


def _round_off(result: Result) -> str:
    """The end of ``limit``, if the controller's round-off takes a share of some region."""
    attempt, clearances = result.attempt, result.attempt.clearances
    errors, request, directions = attempt.errors, clearances.request, clearances.faces.directions
    if not isinstance(errors, Errors) or request.plant.state_dimension > _STATES:
        return ""
    run = attempt.layout.response.run(result.sketch.fit.parameters)
    steps = min(attempt.layout.deadline + 1, _STEPS)
    with contextlib.suppress(CertificationError, OutOfTime):
        counted, exact = (
            TrackingError(errors.filtered, errors.K, request.noise, exact).deviation(
                run, directions, steps
            )
            for exact in (False, True)
        )
        added = counted.outputs.high[:steps] - exact.outputs.high[:steps]
        if (added > TOLERATED * clearances.scale[: len(directions)]).any():
            return f"; and {blamed(added.max())}"
    return ""
