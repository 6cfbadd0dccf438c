"""A corridor: for each step, a polytope of outputs. It is the witness that a formula is met.

The proof of a design has two halves, which meet here. Every run that stays in the corridor meets
the formula, which is a matter of logic alone, and is decided in this file. And the plant is
unlikely to leave it, which ``risks`` bounds.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from controllers.logic.formula import Formula
from controllers.logic.semantics import truth
from relations.linear.exact import rational
from relations.tracking.nominal_run import position
from transys import Box, LTISystem, Polytope, Region
from transys.geometry.sets import parts_of
from transys.support.validation import Array, Indices, Mask, instance, nearest_float
from transys.support.values import listing


class Face(NamedTuple):
    """The closed half-space ``sign * directions[row] @ z <= bound``, with a sign of 1 or -1."""

    row: int
    sign: int
    bound: float

    def opposite(self) -> Face:
        """A closed half-space that shares no point with this one."""
        return Face(self.row, -self.sign, -math.nextafter(self.bound, math.inf))


class Faces:
    """The regions' faces. Those with equal or opposite normals share a row of ``directions``."""

    def __init__(self, regions: Mapping[str, Region], outputs: int) -> None:
        self._rows: dict[tuple[float, ...], int] = {}
        self.parts = {
            name: [list(self._faces(part)) for part in parts_of(region)]
            for name, region in regions.items()
        }
        self.directions = np.array(list(self._rows), float).reshape(-1, outputs)

    def _faces(self, part: Region) -> Iterator[Face]:
        shape = part if isinstance(part, Box) else instance("part", part, Polytope)
        for normal, offset in zip(*shape.faces(), strict=True):
            sign = 1 if normal[np.flatnonzero(normal)[0]] > 0 else -1
            row = self._rows.setdefault(tuple((sign * normal + 0.0).tolist()), len(self._rows))
            yield Face(row, sign, float(offset))

    def describe(self, face: Face) -> str:
        """A face in words, with the regions that have it."""
        direction = self.directions[face.row]
        is_axis = np.count_nonzero(direction) == 1 and direction.sum() == 1
        left = f"z[{direction.argmax()}]" if is_axis else f"{listing(direction)} @ z"
        owners = [
            repr(name)
            for name, parts in self.parts.items()
            if any(face in (own, own.opposite()) for part in parts for own in part)
        ]
        bound = round(face.sign * face.bound, 300) + 0.0  # the float next to 0 is shown as 0
        relation = "<=" if face.sign > 0 else ">="
        return f"the face {left} {relation} {bound:.6g} of {' and '.join(owners)}"

    def at_the_start(self, plant: LTISystem) -> tuple[Array, Array]:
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


class Corridor(NamedTuple):
    """``lower[t] <= directions @ z(t) <= upper[t]``. After the last step it goes on at ``loop``."""

    lower: Array
    upper: Array
    loop: int

    @classmethod
    def everywhere(cls, length: int, loop: int, rows: int) -> Corridor:
        """The corridor that demands nothing, until ``demand`` narrows it."""
        return cls(np.full((length, rows), -np.inf), np.full((length, rows), np.inf), loop)

    @property
    def period(self) -> int:
        """The length of the loop."""
        return len(self.lower) - self.loop

    def demand(self, face: Face, steps: Indices | list[int]) -> None:
        """Narrow the corridor to ``face`` at these steps."""
        if face.sign > 0:
            self.upper[steps, face.row] = np.minimum(self.upper[steps, face.row], face.bound)
        else:
            self.lower[steps, face.row] = np.maximum(self.lower[steps, face.row], -face.bound)

    def at(self, steps: Indices | int) -> tuple[Array, Array]:
        """The bounds at any steps."""
        rows = position(steps, len(self.lower), self.loop)
        return self.lower[rows], self.upper[rows]

    def demanding_steps(self) -> Indices:
        """The steps that demand anything, within the first turn of the loop."""
        return np.flatnonzero(~((self.lower == -np.inf) & (self.upper == np.inf)).all(axis=1))

    def implies(self, formula: Formula, faces: Faces) -> Mask:
        """The steps from which every run in the corridor meets the formula."""
        length = len(self.lower)

        def within(face: Face) -> Mask:
            reach = self.upper[:, face.row] if face.sign > 0 else -self.lower[:, face.row]
            return reach <= face.bound

        def every(masks: list[Mask]) -> Mask:
            return np.all([np.ones(length, bool), *masks], axis=0)

        def some(masks: list[Mask]) -> Mask:
            return np.any([np.zeros(length, bool), *masks], axis=0)

        def literal(part: Formula) -> Mask:
            parts = faces.parts[part.name]
            if part.operator == "in":  # within every face of some part
                return some([every([within(face) for face in own]) for own in parts])
            # Beyond some face of every part.
            return every([some([within(face.opposite()) for face in own]) for own in parts])

        return truth(formula, literal, length, self.loop)
