"""The faces of regions that are made of boxes and polytopes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from controllers.logic.reading import Compared
from relations.linear.exact import rational
from transys import Box, LTISystem, Polytope, Region
from transys.geometry.sets import parts_of
from transys.observers.traced_plant import TracedPlant
from transys.support.validation import Array, instance, nearest_float
from transys.support.values import listing

from .unions import largest


class Face(NamedTuple):
    """The closed half-space ``sign * directions[row] @ z <= bound``, with a sign of 1 or -1."""

    row: int
    sign: int
    bound: float

    def opposite(self) -> Face:
        """A closed half-space that shares no point with this one."""
        return Face(self.row, -self.sign, -math.nextafter(self.bound, math.inf))


class Rate(str):
    """The name of a region that holds an input's change; see ``tracking.rates``."""


class Faces:
    """The regions' faces. Those with equal or opposite normals share a row of ``directions``.
    ``rates`` has the upper face of each ``Rate``, whose lower face mirrors it."""

    def __init__(self, regions: Mapping[str, Region], outputs: int) -> None:
        self._rows: dict[tuple[float, ...], int] = {}
        self.parts = {
            name: [list(self._faces(part)) for part in parts_of(region)]
            for name, region in regions.items()
        }
        self.rates = {name: max(p[0]) for name, p in self.parts.items() if isinstance(name, Rate)}
        self.directions = np.array(list(self._rows), float).reshape(-1, outputs)

    def _faces(self, part: Region) -> Iterator[Face]:
        shape = part if isinstance(part, Box) else instance("part", part, Polytope)
        for normal, offset in zip(*shape.faces(), strict=True):
            sign = 1 if normal[np.flatnonzero(normal)[0]] > 0 else -1
            row = self._rows.setdefault(tuple((sign * normal + 0.0).tolist()), len(self._rows))
            yield Face(row, sign, float(offset))

    def within(self, *names: str) -> list[list[Face]]:
        """The largest polytopes in the union of these regions."""
        pieces = tuple(tuple(own) for name in names for own in self.parts[name])
        return [[Face(*face) for face in own] for own in largest(pieces)]

    def describe(self, face: Face) -> str:
        """A face in words, with the regions that have it."""
        for name in (name for name, own in self.rates.items() if own.row == face.row):
            return name
        direction = self.directions[face.row]
        is_axis = np.count_nonzero(direction) == 1 and direction.sum() == 1
        left = f"z[{direction.argmax()}]" if is_axis else f"{listing(direction)} @ z"
        owners = [
            repr(name)
            for name, parts in self.parts.items()
            if not isinstance(name, Compared)
            and any(face in (own, own.opposite()) for part in parts for own in part)
        ]
        is_zero = abs(face.bound) <= math.ulp(0)  # the float next to 0 is shown as 0
        bound = 0.0 if is_zero else face.sign * face.bound
        relation = "<=" if face.sign > 0 else ">="
        whose = f" of {' and '.join(owners)}" if owners else ""
        return f"the face {left} {relation} {bound:.6g}{whose}"

    def at_the_start(self, plant: LTISystem | TracedPlant) -> tuple[Array, Array]:
        """The range of each direction over the starts, exact but for one outward rounding.

        So a start may lie on a face. A random start has no such range.
        """
        start, rows = plant.initial, len(self.directions)
        if not isinstance(start, Box) or not rows:
            return np.full(rows, -np.inf), np.full(rows, np.inf)
        weights = rational(self.directions) @ rational(plant.H)
        ends = weights * rational(start.lower), weights * rational(start.upper)
        least, most = np.minimum(*ends).sum(axis=1), np.maximum(*ends).sum(axis=1)
        return np.array([-_above(-value) for value in least]), np.array([_above(v) for v in most])


def _above(value: object) -> float:
    """The least float that is at least this fraction."""
    nearest = nearest_float(value)
    return (
        nearest
        if math.isfinite(nearest) and rational(nearest) >= value
        else math.nextafter(nearest, math.inf)
    )
