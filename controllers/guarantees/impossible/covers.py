"""Cover the outputs that meet a Boolean formula with polytopes.

A *piece* is an intersection of the regions' faces and of their open complements. A *cover* of a
formula is a list of pieces whose union holds every z that meets it. Each step here keeps the set or
enlarges it, and none does any arithmetic.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from controllers.guarantees.faces import Face, Faces
from controllers.logic.formula import Formula

_MOST_PIECES = 64


class Side(NamedTuple):
    """The half-space ``sign * directions[row] @ z <= bound``, or ``<`` unless ``closed``.

    Of two with one row and sign, the smaller half-space sorts first.
    """

    row: int
    sign: int
    bound: float
    closed: bool

    def face(self) -> Face:
        """The face by which to name it."""
        if self.closed:
            return Face(self.row, self.sign, self.bound)
        return Face(self.row, -self.sign, -self.bound).opposite()


Piece = dict[tuple[int, int], Side]  # by row and sign
Cover = list[Piece]


def covers(formula: Formula, faces: Faces) -> list[Cover]:
    """Covers of a Boolean formula: one for each thing that it demands, and one for all at once."""
    each = _demands(formula, faces)
    return [*(cover for cover in each if len(cover) != 1), _together(each)]


def hull(cover: Cover) -> Piece:
    """One piece that holds all of these."""
    shared = [key for first in cover[:1] for key in first if all(key in piece for piece in cover)]
    return {key: max(piece[key] for piece in cover) for key in shared}


def slabs(piece: Piece) -> Iterator[tuple[Side, Side]]:
    """The lower and the upper side of each direction in which the piece has both."""
    for (row, sign), upper in piece.items():
        if sign > 0 and (row, -1) in piece:
            yield piece[row, -1], upper


def is_empty(lower: Side, upper: Side) -> bool:
    """Whether no z lies between two sides."""
    meet = -lower.bound == upper.bound and lower.closed and upper.closed
    return -lower.bound >= upper.bound and not meet


def _piece(sides: Iterable[Side]) -> Piece:
    return {(side.row, side.sign): side for side in sorted(sides, reverse=True)}


def _demands(formula: Formula, faces: Faces) -> list[Cover]:
    """Covers whose intersection is a cover too."""
    match formula.operator:
        case "in":
            parts = faces.parts[formula.name]
            return [[_piece(Side(*face, True) for face in part) for part in parts]]
        case "out":  # beyond some face of every part
            return [
                [_piece([Side(row, -sign, -bound, False)]) for row, sign, bound in part]
                for part in faces.parts[formula.name]
            ]
        case "&":
            return [cover for part in formula.operands for cover in _demands(part, faces)]
        case "|":
            options = [_together(_demands(part, faces)) for part in formula.operands]
            return [[piece for cover in options for piece in cover]]
    return [[]] if formula.operator == "false" else []


def _together(demands: list[Cover]) -> Cover:
    """A cover of the intersection. If every piece is empty, one is kept to show why."""
    found: Cover = [{}]
    for cover in sorted(demands, key=len):
        options = cover if len(found) * len(cover) <= _MOST_PIECES else [hull(cover)]
        found = [_piece([*ours.values(), *other.values()]) for ours in found for other in options]
        found = [p for p in found if not any(is_empty(*slab) for slab in slabs(p))] or found[:1]
    return found
