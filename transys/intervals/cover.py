"""Cut a box into small ones, and enclose a map's Jacobian over each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from transys.geometry.sets import Box
from transys.support.deadline import checkpoint
from transys.support.validation import Array, Indices

from .enclosures import Dynamics
from .expressions import ONE, ZERO, Expression, derivatives, total
from .program import Program

MAX_PIECES = 2**20
_CHUNK = 2**14


def _pieces(box: Box, splits: Sequence[int], numbers: Indices) -> Array:
    """By axis, the middles and the radii of these pieces. They overlap by more than round-off."""
    places = np.array(np.unravel_index(numbers, splits))
    width = ((box.upper - box.lower) / splits)[:, None]
    middles = box.lower[:, None] + (places + 0.5) * width
    overlap = 2.0**-49 * (abs(box.lower) + abs(box.upper))[:, None]
    return np.stack([middles, np.broadcast_to(width / 2 + overlap, middles.shape)], axis=1)


def cover(box: Box, splits: Sequence[int]) -> Iterator[Array]:
    """All the pieces, some thousands at a time."""
    if len(splits) != box.dimension or min(splits) < 1 or (count := math.prod(splits)) > MAX_PIECES:
        raise ValueError(f"splits must cut each axis, into at most {MAX_PIECES:,} pieces in all")
    for first in range(0, count, _CHUNK):
        checkpoint()
        yield _pieces(box, splits, np.arange(first, min(first + _CHUNK, count)))


class Jacobians:
    """Of a map f(x, u), with a column for each state and then each input.

    Where they are finite over a convex set, f is defined and continuous there, and f(a) - f(b) is
    J (a - b) for some J in their convex hull: the mean of the Jacobian along the segment.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        field = dynamics.field()
        variables = [*field.x, *field.u]
        columns = [derivatives(field.f, {variable: ONE}) for variable in variables]
        entries = [column[row] for row in range(dynamics.states) for column in columns]
        self.shape = dynamics.states, len(variables)
        defined = Expression("mul", total(field.f), ZERO)  # NaN where f may not be
        self.program = Program([*entries, defined], variables)
        self._prepared = self.program.prepare(1, lambda kind, index: 0.0)

    def over(self, boxes: Array) -> tuple[Array, Array]:
        """The middles and the radii, with a matrix for each box. NaN says: no bound."""
        found = self.program.run(boxes, self._prepared, np.zeros(boxes.shape[-1], np.int64))
        undefined = np.where(np.isfinite(found[-1].sum(axis=0)), 0, np.nan)
        middles, radii = (found[:-1, side].T.reshape(-1, *self.shape) for side in (0, 1))
        return middles, radii + undefined[:, None, None]
