"""The largest polytopes in a union, so that pieces which touch count as one region.

A piece is an interval along each of some directions. Let the intervals of two pieces meet along
every direction, and choose one. Then the piece that has their union there, and their intersection
along every other, lies in the union of the two. That *join* is the only step, and it takes no
arithmetic. A piece is dropped only if it lies in another, so the union stays what it was.

First each piece *grows*, by the joins that hold it, which never makes the pieces more. The other
joins *bridge* two pieces. Where many overlap there is no end of those, and each is one more choice
for a search. So they are kept only if they are few.
"""

from __future__ import annotations

import functools

import numpy as np

from transys.support.deadline import checkpoint
from transys.support.validation import Array, Mask

Piece = tuple[tuple[int, int, float], ...]  # faces, each a row, a sign and a bound

_SPARE = 8  # pieces that bridges may add, besides one for each piece
_MOST_JOINS = 5000  # that are looked at for bridges


@functools.lru_cache(64)
def largest(pieces: tuple[Piece, ...]) -> tuple[Piece, ...]:
    """Pieces with the same union. Each given one lies in one of them."""
    if len(pieces) < 2:
        return pieces
    rows = 1 + max((face[0] for piece in pieces for face in piece), default=0)
    given = np.array([bounds_of(piece, rows) for piece in pieces])
    return tuple(
        tuple(
            (row, 1 - 2 * side, float(bounds[side, row]))
            for side, row in np.argwhere(bounds < np.inf).tolist()
        )
        for bounds in _bridged(_all_grown(given))
    )


def bounds_of(piece: Piece, rows: int) -> Array:
    """The upper ends of its intervals, and below them the lower ends with their signs turned."""
    bounds = np.full((2, rows), np.inf)
    for row, sign, bound in piece:
        bounds[int(sign < 0), row] = min(bounds[int(sign < 0), row], bound)
    return bounds


def _all_grown(given: Array) -> Array:
    kept = given[:0]
    for piece in given:
        if not _holds(kept, piece).any():
            kept = _added(kept, _grown(piece, np.concatenate([kept, given])))
    return kept


def _bridged(grown: Array) -> Array:
    """With their joins, and the joins of those; but with none, if they come to too many."""
    pieces, waiting = grown, list[Array]()
    for number, piece in enumerate(grown):
        checkpoint()
        waiting.extend(_joins(piece, grown[:number])[: _MOST_JOINS - len(waiting)])
    for join in waiting:
        if not _holds(pieces, join).any():
            pieces = _added(pieces, _grown(join, pieces))
            if len(pieces) > 2 * len(grown) + _SPARE:
                return grown
            waiting.extend(_joins(pieces[-1], pieces)[: _MOST_JOINS - len(waiting)])
    return pieces


def _grown(piece: Array, others: Array) -> Array:
    while True:
        checkpoint()
        joins = _joins(piece, others)
        if not len(larger := joins[_holds(joins, piece)]):
            return piece
        piece = larger[0]


def _added(pieces: Array, new: Array) -> Array:
    return np.concatenate([pieces[~_holds(new, pieces)], [new]])


def _holds(outer: Array, inner: Array) -> Mask:
    return np.asarray((outer >= inner).all(axis=(-2, -1)))


def _joins(piece: Array, others: Array) -> Array:
    """Those with each of the others, direction by direction; but none that is flat, or that lies
    in one of its two pieces."""
    common = np.minimum(piece, others)
    meets = (common[:, 0] >= -common[:, 1]).all(axis=1)
    staggered = (others > piece).any(axis=1) & (piece > others).any(axis=1)
    row, other = np.nonzero(staggered.T & meets)
    joins = common[other]
    joins[np.arange(len(row)), :, row] = np.maximum(piece.T[row], others[other, :, row])
    return joins[(joins[:, 0] > -joins[:, 1]).all(axis=1)]
