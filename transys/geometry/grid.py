"""Uniform grids, and the one rule for edges that meet.

Edges that a user means to coincide, such as 9.4 + 0.1 and 9.5, differ by round-off. So each axis
has a ``slack``, a few last places of its largest number. A point within the slack below an edge
counts as on it, and so does one that far outside the grid; a centre that near to 0 is 0.

What a proof needs of this: ``locate`` gives a point only a cell whose centre is within
``width / 2 + 2 * slack`` of it, on each axis and up to whole periods. Whoever bounds a cell's
successors starts from that radius. A point with a NaN or an infinity has no cell.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from transys.support.validation import (
    Array,
    Indices,
    as_typed,
    axes,
    frozen,
    is_coarse,
    per_axis,
    vector,
)
from transys.support.values import Value, listing

from .sets import Box

MAX_POINTS, MAX_AXES = 100_000_000, 32
MAX_TURNS = 1_000_000  # around a periodic axis; further out, a point is off the grid

EDGE_TOLERANCE = 2.0**-48
"""Two edges coincide when they differ by less than this share of the numbers that made them.

It is 16 units in the last place: enough for 9.4 + 0.1 to meet 9.5, and for nothing a user could
mean as a gap. Successors are rounded outward by more than this.
"""

FLAT_TOLERANCE = 2.0**-36
"""The same for an axis with no width, where round-off adds up while a state rests on it."""


class Grid(Value):
    """The points ``lower + k * step`` up to ``upper`` inclusive, each the centre of a cell.

    ``step`` is one number, or one for each axis. An axis with ``lower == upper`` has one point and
    no width. Along the axes listed in ``periodic``, ``upper`` is the same point as ``lower``.
    Cells are numbered in C order, and a point on a shared edge belongs to the upper cell.

    >>> grid = Grid([1], [1.6], 0.1)
    >>> len(grid), grid.index([1.24]), grid.point(2)
    (7, 2, array([1.2]))
    """

    _fields = ("lower", "upper", "step", "periodic")

    def __init__(
        self, lower: ArrayLike, upper: ArrayLike, step: ArrayLike, *, periodic: Sequence[int] = ()
    ) -> None:
        span = Box(vector("lower", as_typed(lower)), vector("upper", as_typed(upper)))
        self.lower, self.upper = span.lower, span.upper
        if span.dimension > MAX_AXES:
            raise ValueError(f"the grid has {span.dimension} axes, past the limit of {MAX_AXES}")
        spacing = per_axis("step", as_typed(step), span.dimension)
        if (spacing <= 0).any():
            raise ValueError(f"step must be above 0, got {listing(spacing)}")
        self.step = _fitted(spacing, span) if is_coarse([lower, upper, step]) else spacing
        self.periodic = axes("periodic", periodic, span.dimension)
        self.width = frozen(np.where(self.lower < self.upper, self.step, 0.0))
        self.magnitude = frozen(np.maximum(abs(self.lower), abs(self.upper)) + self.width)
        self.slack = frozen(np.where(self.width, EDGE_TOLERANCE, FLAT_TOLERANCE) * self.magnitude)
        self.shape = self._count_points()
        self.extent = frozen(self.shape * self.width + 2 * self.slack)
        if (self.slack > 1e-3 * self.step)[self.width > 0].any():
            raise ValueError(
                f"step {listing(self.step)} is too fine for floating point at this distance from "
                "0; move the origin closer to the grid"
            )

    def _count_points(self) -> tuple[int, ...]:
        with np.errstate(over="ignore"):
            steps = (self.upper - self.lower) / self.step
            slack = np.minimum(self.slack / self.step, 1e-3)
        counts = np.floor(steps + slack) + 1
        for axis in self.periodic:
            counts[axis] -= 1
            if counts[axis] < 1 or steps[axis] - counts[axis] > slack[axis]:
                raise ValueError(
                    f"periodic axis {axis} needs a step that divides upper - lower, got "
                    f"{steps[axis]:.12g} steps"
                )
        total = math.prod(counts.tolist())
        if total > MAX_POINTS:
            sides = " x ".join(f"{count:,.0f}" for count in counts)
            raise ValueError(
                f"the grid has {total:,.0f} points ({sides}), past the limit of {MAX_POINTS:,}; "
                "use a larger step or a smaller range"
            )
        return tuple(int(count) for count in counts)

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return self.lower.size

    def __len__(self) -> int:
        return math.prod(self.shape)

    def axis_points(self, axis: int) -> Array:
        """The coordinates of the points along one axis."""
        return self._at(np.arange(self.shape[axis]), axis)

    def _at(self, position: Any, axis: Any) -> Array:
        # Round-off must neither miss 0 nor pass upper, which may be an actuator's limit.
        value = self.lower[axis] + position * self.step[axis]
        value[abs(value) < self.slack[axis]] = 0.0
        return np.minimum(np.maximum(value, self.lower[axis]), self.upper[axis]) + 0.0  # no -0

    def point(self, index: Any) -> Array:
        """The point with this number; for an array of numbers, one point in each row."""
        positions = np.array(np.unravel_index(index, self.shape), float)
        return self._at(positions.transpose(*range(1, positions.ndim), 0), slice(None)).copy()

    def points(self) -> Array:
        """All points, one in each row."""
        return self.point(np.arange(len(self)))

    def cell(self, index: int) -> Box:
        """The cell with this number."""
        centre = self.point(index)
        return Box(centre - self.width / 2, centre + self.width / 2)

    def hull(self) -> Box:
        """A box around every point that has a cell. It has no end along a periodic axis."""
        reach = self.width / 2 + 2 * self.slack
        reach[list(self.periodic)] = np.inf
        return Box(self.lower - reach, self.point(len(self) - 1) + reach)

    def difference(self, first: Array, second: Array) -> Array:
        """``first - second``, the short way round each periodic axis."""
        gap = first - second
        for axis in self.periodic:
            period = self.upper[axis] - self.lower[axis]
            gap[..., axis] -= period * np.round(gap[..., axis] / period)
        return gap

    @cached_property
    def _last(self) -> Array:
        return frozen(np.subtract(self.shape, 1.0))

    @cached_property
    def _strides(self) -> Indices:
        return frozen(len(self) // np.cumprod(self.shape))

    def locate(self, points: Array) -> Indices:
        """The cell of each row of ``points``, and -1 for those that no cell holds."""
        # Exported C repeats these operations one for one.
        offset = np.asfortranarray(points) - self.lower + self.width / 2 + self.slack
        for axis in self.periodic:
            period = self.upper[axis] - self.lower[axis]
            turns = offset[..., axis] / period
            within = np.maximum(offset[..., axis] - period * np.floor(turns), 0)
            offset[..., axis] = np.where(abs(turns) < MAX_TURNS, within, -1)
        inside = (offset >= 0) & (offset <= self.extent)
        offset[~inside] = 0
        cells = np.minimum(offset / self.step, self._last).astype(int).dot(self._strides)
        return np.where(inside.all(axis=-1), cells, -1)

    def index(self, point: ArrayLike) -> int | None:
        """The number of the cell that holds this point, or ``None`` off the grid."""
        cell = int(self.locate(vector("the state", point, self.dimension)))
        return cell if cell >= 0 else None

    def __repr__(self) -> str:
        periodic = f", periodic={list(self.periodic)}" if self.periodic else ""
        return f"Grid({listing(self.lower)}, {listing(self.upper)}, {listing(self.step)}{periodic})"


def _fitted(step: Array, span: Box) -> Array:
    """A step that divides the range to within single precision is made to divide it."""
    width = span.upper - span.lower
    count = np.maximum(np.round(width / step), 1)
    miss, size = abs(count * step - width), abs(span.lower) + abs(span.upper)
    return frozen(
        np.where((miss > EDGE_TOLERANCE * size) & (miss < 2.0**-22 * size), width / count, step)
    )
