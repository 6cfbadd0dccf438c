"""Fit a run to given rows, and score how well it fits.

Each row asks for its margin for the error, and some *comfort* beyond, as a share of its column's
scale. Where that cannot be had, the margins *shrink*, and at last the faces are *overstepped*. The
inputs' limits never are. So whether a score is above -1 does not depend on the gains.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transys.support.validation import Array

from .clearances import WISH, Clearances, Rows

MAX_COMFORT = 0.5
_EFFORT_COST = 0.003  # against 1 for the score; it only picks one of the runs that fit best
_TOLERANCE = 1e-6


class Fit(NamedTuple):
    """How well a run fits. ``score`` is its comfort; or from 0 to -1 while the margins shrink; and
    below that where faces are overstepped. ``blame`` weighs how much each of ``rows`` limits it."""

    parameters: Array
    score: float
    rows: Rows
    blame: Array


def fit(clearances: Clearances, rows: Rows, deadline: int, like: Fit | None = None) -> Fit | None:
    """The run that scores best, unless none keeps even the inputs in range. A fit ``like`` it, to
    the same rows under other gains, only saves time."""
    rows = clearances.steerable(rows.where(rows.promise != WISH))
    (room, slope), scale = clearances.affine(rows), clearances.scale[rows.column]
    room, slope, effort = room / scale, slope / scale[:, None], clearances.effort(deadline)
    margin, noise = clearances.margin(rows) / scale, clearances.sigmas * rows.std / scale
    likely = None
    if like is not None and like.blame.size == room.size:
        likely = np.flatnonzero(like.blame)

    def least(room: Array, gain: Array, low: float, high: float, size: float) -> Fit | None:
        """With the least t from ``low`` to ``high``, of about that ``size``, that gives each row
        ``gain`` times t more room."""
        cost = effort.beside(np.array([1 / _EFFORT_COST / size**2]), np.array([low - size]))
        ends = np.outer([1, -1], np.eye(1, 1 + slope.shape[1], slope.shape[1]))
        found = cost.solved(np.r_[room, -low, high], np.vstack([np.c_[slope, gain], ends]), likely)
        if found is None:
            return None
        blame = found.duals[:-2] / (found.duals[:-2].sum() or 1)
        return Fit(found.point[:-1], found.point[-1], rows, blame)

    def shrunk() -> Fit | None:
        found = least(room - noise, margin, 0, 1 - _TOLERANCE, 1)
        return found and found._replace(score=-found.score * (found.score > _TOLERANCE))

    if like is not None and like.score < 0 and (found := shrunk()) and found.score < 0:
        return found
    # How far the run that takes least effort is from fitting gives the size of what is asked.
    size = 1 + (noise - room - slope @ effort.parameters(0 * effort.offset)).max(initial=0)
    found = least(room - noise, np.ones(room.size), -MAX_COMFORT, 2 * size, np.sqrt(size))
    if found is not None and found.score <= 0:
        return found._replace(score=-found.score)
    near = found is None or found.score <= margin.max() + 0.1
    if near and (found := shrunk()) is not None:
        return found
    is_face = rows.column < len(clearances.faces.directions)
    found = least(room - noise + margin, is_face * 1.0, 0, 1e6 * size, np.sqrt(size))
    return None if found is None else found._replace(score=-1 - found.score + _TOLERANCE / 2)
