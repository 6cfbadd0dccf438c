"""A convex set of matrices that holds a map's Jacobians over a region.

The check covers the region with small boxes, and encloses the Jacobian over each in a ball of
matrices. Least squares proposes the d_k for that ball. Whatever they are, the ball is in the set if
what they leave of it, round-off included, is within ``rest``. A NaN fails that test. As the set is
convex, it then also holds the mean of the Jacobian along any segment in the region.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relations.verdict import Verdict
from transys import Box
from transys.intervals.cover import Jacobians, cover
from transys.intervals.enclosures import Dynamics
from transys.support.validation import Array, integer, matrix, real_array
from transys.support.values import Immutable, listing

MAX_DIRECTIONS = 3  # there is an LMI for each of 4 to this power pairs of vertices


class JacobianSet(Immutable):
    """The matrices ``centre`` + sum of d_k ``directions[k]`` + R, with |d_k| <= 1, |R| <= ``rest``.

    Entries of a Jacobian tend to vary together, so a few directions leave little for the rest. The
    check cuts the region into ``splits`` pieces along each axis. ``scale`` is a typical size of
    each entry, and only guides the choice of the d_k.
    """

    def __init__(
        self,
        centre: ArrayLike,
        directions: ArrayLike,
        rest: ArrayLike,
        scale: ArrayLike,
        splits: Any,
    ) -> None:
        self.centre, self.directions = (
            matrix("centre", centre),
            real_array("directions", directions),
        )
        self.rest, self.scale = (
            matrix(name, value, *self.centre.shape)
            for name, value in (("rest", rest), ("scale", scale))
        )
        if self.directions.shape[1:] != self.centre.shape or len(self.directions) > MAX_DIRECTIONS:
            raise ValueError(f"directions must be at most {MAX_DIRECTIONS} matrices like centre")
        if (self.rest < 0).any() or (self.scale <= 0).any():
            raise ValueError("rest cannot be negative, and scale must be positive")
        self.splits = tuple(integer("splits", count, 1) for count in splits)

    def vertices(self, convert: Any = np.asarray) -> Iterator[Any]:
        """The matrices with each d_k at 1 or -1, and no rest."""
        centre, directions = convert(self.centre), convert(self.directions)
        for signs in itertools.product((1, -1), repeat=len(directions)):
            yield sum((sign * part for sign, part in zip(signs, directions, strict=True)), centre)

    def rest_needed(self, middles: Array, radii: Array) -> Array:
        """For each ball of matrices, a rest with which the set holds all of it."""
        offsets = middles - self.centre
        flat = (self.directions / self.scale).reshape(len(self.directions), self.centre.size)
        shares = np.linalg.pinv(flat).T @ (offsets / self.scale).reshape(len(offsets), -1).T
        along = np.tensordot(self.directions, shares.clip(-1, 1), (0, 0))  # by row, column and ball
        left = offsets - along.transpose(2, 0, 1)
        # Each entry of that is a sum of at most five terms, so it is off by less than this.
        round_off = 2.0**-49 * (abs(middles) + abs(self.centre) + abs(self.directions).sum(axis=0))
        return (abs(left) + radii + round_off) * (1 + 2.0**-50)

    def check(self, step: Dynamics, region: Box) -> Verdict:
        """Whether the set holds the Jacobian of the map ``step`` at every (x, u) in ``region``."""
        jacobians = Jacobians(step)
        for boxes in cover(region, self.splits):
            with np.errstate(invalid="ignore"):
                missed = ~(self.rest_needed(*jacobians.over(boxes)) <= self.rest)
            if missed.any():
                piece, row, column = np.argwhere(missed)[0].tolist()
                at = boxes[:, 0, piece]
                entry = entry_name(row, column, step.states)
                detail = f"{entry} may be outside its set near (x, u) = {listing(at)}"
                return Verdict.failure("transition", detail, {"entry": (row, column), "at": at})
        return Verdict.proof("the set holds every Jacobian")


def entry_name(row: int, column: int, states: int) -> str:
    """Such as ``dx[1]'/du[0]``, where x' is the next state."""
    below = f"x[{column}]" if column < states else f"u[{column - states}]"
    return f"dx[{row}]'/d{below}"
