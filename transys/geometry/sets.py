"""Closed subsets of R^n: the regions of a specification, and sets of starts.

A proof asks a region two things of a box: whether it surely ``covers`` all of it, and whether it
may ``touch`` it. A linear function is greatest over a box at the corner that its signs pick. So a
polytope covers a box if each face holds at its worst corner, and misses it if some face fails at
its best. Those sums are rounded to nearest, so a caller leaves room for their last places. A union
covers what one of its parts does, which errs on the safe side.
"""

from __future__ import annotations

import functools
import operator
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from transys.support.validation import (
    Array,
    Mask,
    as_typed,
    frozen,
    instance,
    is_coarse,
    matrix,
    nearest_float,
    radius,
    real_array,
    vector,
)
from transys.support.values import Value, listing

Sides = Sequence[Any]
"""One side of many boxes: an array for each axis. The arrays broadcast against each other."""


def _every(masks: Iterable[Any]) -> Mask:
    return functools.reduce(operator.and_, masks, np.asarray(True))


def _some(masks: Iterable[Any]) -> Mask:
    return functools.reduce(operator.or_, masks, np.asarray(False))


def _warn_if_coarse(**edges: Any) -> None:
    for name, value in edges.items():
        if is_coarse(value) and not np.array_equal(as_typed(value), np.asarray(value, float)):
            warnings.warn(
                f"{name} has less than double precision, so its edges are not at the decimals "
                f"{listing(as_typed(value))}, and may cut cells that those would not; pass float64",
                stacklevel=3,
            )


class Region(ABC):
    """A set that can classify boxes. Subclasses write ``dimension``, ``covers`` and ``touches``.

    Both tests may err on the safe side: ``covers`` towards false, ``touches`` towards true.
    ``lower[k]`` and ``upper[k]`` are arrays with the bounds of many boxes along axis ``k``.
    """

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of axes."""

    @abstractmethod
    def covers(self, lower: Sides, upper: Sides) -> Mask:
        """True only for boxes that lie wholly in the region."""

    @abstractmethod
    def touches(self, lower: Sides, upper: Sides) -> Mask:
        """False only for boxes that share no point with the region."""

    def contains(self, points: ArrayLike) -> Mask:
        """Which points lie in the region. The last axis of ``points`` holds the coordinates."""
        array = np.atleast_1d(real_array("points", points))
        if array.shape[-1] != self.dimension:
            raise ValueError(f"points need {self.dimension} coordinates, got shape {array.shape}")
        sides = list(array.transpose(-1, *range(array.ndim - 1)))
        return np.broadcast_to(self.covers(sides, sides), array.shape[:-1])

    def __contains__(self, point: Any) -> bool:
        return bool(self.contains(vector("point", point, self.dimension)))

    def __or__(self, other: Region) -> Union:
        return Union(self, other)


class Box(Value, Region):
    """The closed box ``lower <= z <= upper``. Sides may be infinite.

    >>> [1, 7] in Box([0, 0], [1, np.inf])
    True
    """

    _fields = ("lower", "upper")

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower = vector("lower", lower, infinite=True)
        self.upper = vector("upper", upper, self.lower.size, infinite=True)
        if np.count_nonzero(self.lower > self.upper):
            raise ValueError(f"lower {listing(self.lower)} is above upper {listing(self.upper)}")
        if np.inf in self.lower.tolist() or -np.inf in self.upper.tolist():
            raise ValueError("lower cannot be +infinity, nor upper -infinity: the box is empty")
        _warn_if_coarse(lower=lower, upper=upper)

    @classmethod
    @functools.lru_cache(maxsize=32)
    def everything(cls, dimension: int) -> Box:
        """All of R^dimension."""
        return cls(np.full(dimension, -np.inf), np.full(dimension, np.inf))

    @property
    def dimension(self) -> int:
        return self.lower.size

    @property
    def bounded(self) -> bool:
        """Whether every side is finite."""
        return bool(np.isfinite(self.lower).all() and np.isfinite(self.upper).all())

    @property
    def centre(self) -> Array:
        """The midpoint of a bounded box."""
        return (self.lower + self.upper) / 2

    @property
    def radius(self) -> Array:
        """Half the width along each axis."""
        return (self.upper - self.lower) / 2

    @property
    def magnitude(self) -> Array:
        """The greatest size along each axis."""
        return np.maximum(abs(self.lower), abs(self.upper))

    def holds(self, other: Box) -> bool:
        """Whether all of the other box is in this one."""
        return bool((self.lower <= other.lower).all() and (other.upper <= self.upper).all())

    def faces(self) -> tuple[Array, Array]:
        """``(normals, offsets)`` such that the box is ``normals @ z <= offsets``."""
        normals = np.vstack([np.eye(self.dimension), -np.eye(self.dimension)])
        offsets = np.concatenate([self.upper, -self.lower])
        return normals[np.isfinite(offsets)], offsets[np.isfinite(offsets)]

    def covers(self, lower: Sides, upper: Sides) -> Mask:
        return _every(
            (lower[axis] >= self.lower[axis]) & (upper[axis] <= self.upper[axis])
            for axis in range(self.dimension)
        )

    def touches(self, lower: Sides, upper: Sides) -> Mask:
        return self.covers(upper, lower)

    def __contains__(self, point: Any) -> bool:
        if type(self) is not Box:  # a subclass may cover less
            return super().__contains__(point)
        z = vector("point", point, self.dimension)
        return not np.count_nonzero((z < self.lower) | (z > self.upper))

    def __repr__(self) -> str:
        return f"Box({listing(self.lower)}, {listing(self.upper)})"


class Polytope(Value, Region):
    """The closed, possibly unbounded polytope ``normals @ z <= offsets``.

    A box counts as touching it unless one face, or its bounding box, separates the two. That is
    exact in one and two dimensions, and errs on the safe side in more.

    >>> [0.2, 0.3] in Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    True
    """

    _fields = ("normals", "offsets")

    def __init__(self, normals: ArrayLike, offsets: ArrayLike) -> None:
        self.offsets = vector("offsets", offsets)
        self.normals = matrix("normals", normals, rows=self.offsets.size)
        if not self.normals.any(axis=1).all():
            raise ValueError("normals has a row of zeros, which describes no face")
        _warn_if_coarse(offsets=offsets)

    @property
    def dimension(self) -> int:
        return self.normals.shape[1]

    def faces(self) -> tuple[Array, Array]:
        """``(normals, offsets)``."""
        return self.normals, self.offsets

    @functools.cached_property
    def extent(self) -> Box:
        """A box around the polytope. The solver only suggests which faces bound each side."""
        from scipy.optimize import linprog

        lengths = np.hypot.reduce(abs(self.normals), axis=1)  # whose squares might overflow
        normals, offsets = self.normals / lengths[:, None], self.offsets / lengths
        offsets = offsets / (abs(offsets).max() or 1)
        reach = np.full((2, self.dimension), np.inf)
        for side, axis in np.ndindex(reach.shape):
            direction = np.eye(self.dimension)[axis] * (2 * side - 1)
            found = linprog(-direction, A_ub=normals, b_ub=offsets, bounds=(None, None))
            if found.status == 0:
                reach[side, axis] = self._bound_by(found.ineqlin.marginals != 0, direction)
        return Box(-reach[0], np.maximum(reach[1], -reach[0]))

    def _bound_by(self, faces: Mask, direction: Array) -> float:
        """A bound on ``direction @ z``, if that is exactly a positive mix of these faces."""
        from flint import fmpq, fmpq_mat

        normals, offsets, wanted = (
            fmpq_mat([[fmpq(*value.as_integer_ratio()) for value in row] for row in rows.tolist()])
            for rows in (self.normals[faces], self.offsets[None, faces], direction[:, None])
        )
        gram = normals * normals.transpose()
        if gram.det() == 0:
            return np.inf
        mix = gram.solve(normals * wanted)
        if normals.transpose() * mix != wanted or min(mix.entries()) < 0:
            return np.inf
        bound = (offsets * mix)[0, 0]
        return float(np.nextafter(nearest_float(bound), np.inf))

    def _faces_hold(self, low: Sides, high: Sides) -> Mask:
        """Each face's inequality, at the corner with ``high`` where the normal is positive."""
        return _every(
            sum(weight * (high if weight > 0 else low)[k] for k, weight in enumerate(row) if weight)
            <= offset
            for row, offset in zip(self.normals, self.offsets, strict=True)
        )

    def covers(self, lower: Sides, upper: Sides) -> Mask:
        return self._faces_hold(lower, upper)

    def touches(self, lower: Sides, upper: Sides) -> Mask:
        return self._faces_hold(upper, lower) & self.extent.touches(lower, upper)

    def __repr__(self) -> str:
        return f"Polytope({listing(self.normals)}, {listing(self.offsets)})"


class Union(Value, Region):
    """The union of regions; ``a | b`` builds one too.

    >>> 2.5 in Box(0, 1) | Box(2, 3)
    True
    """

    _fields = ("parts",)

    def __init__(self, *parts: Region) -> None:
        flat: list[Region] = []
        for part in parts:
            instance("each part of a Union", part, Region)
            flat.extend(part.parts if isinstance(part, Union) else [part])
        if len({part.dimension for part in flat}) != 1:
            raise ValueError("a Union needs at least one part, and all parts of one dimension")
        self.parts: tuple[Region, ...] = tuple(flat)

    @property
    def dimension(self) -> int:
        return self.parts[0].dimension

    def covers(self, lower: Sides, upper: Sides) -> Mask:
        return _some(part.covers(lower, upper) for part in self.parts)

    def touches(self, lower: Sides, upper: Sides) -> Mask:
        return _some(part.touches(lower, upper) for part in self.parts)

    def __repr__(self) -> str:
        return f"Union({', '.join(map(repr, self.parts))})"


def bounded_box(name: str, box: Any, dimension: int) -> Box:
    """``box``, if it is a bounded one with that many axes."""
    if instance(name, box, Box).dimension != dimension or not box.bounded:
        raise ValueError(f"{name} must be a bounded Box with {dimension} axes, got {box!r}")
    return box


def box_about_zero(name: str, half_widths: Any, dimension: int) -> Box:
    """The box with these half-widths; ``None`` is the point 0."""
    reach = radius(name, half_widths, dimension)
    return Box(0.0 - reach, reach)


def parts_of(region: Region) -> tuple[Region, ...]:
    """The parts of a union, or the region alone."""
    return region.parts if isinstance(region, Union) else (region,)


def corners(box: Box) -> Array:
    """The distinct vertices of a bounded box, one in each row."""
    wide = np.flatnonzero(box.lower < box.upper)
    upper = np.zeros((2**wide.size, box.dimension), dtype=bool)
    upper[:, wide] = np.arange(2**wide.size)[:, None] >> np.arange(wide.size) & 1
    return frozen(np.where(upper, box.upper, box.lower))
