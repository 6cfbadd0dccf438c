"""The largest polytopes in a union, so that pieces which touch count as one region.

A piece is an interval along each of some directions. Let the intervals of two pieces meet along one
direction. Then the piece that has their union there, and their intersection along every other,
lies in the union of the two. That is the only step, and it takes no arithmetic.
"""

from __future__ import annotations

import functools

import numpy as np

from transys.support.validation import Array

Piece = tuple[tuple[int, int, float], ...]  # faces, each a row, a sign and a bound

_MOST_STEPS = 2000


@functools.lru_cache(64)
def largest(pieces: tuple[Piece, ...]) -> tuple[Piece, ...]:
    """Pieces with the same union. Each given one lies in one of them."""
    if len(pieces) < 2:
        return pieces
    rows = 1 + max((face[0] for piece in pieces for face in piece), default=0)
    waiting = [bounds_of(piece, rows) for piece in pieces]
    kept = np.zeros((0, 2, rows))
    for _ in range(len(pieces) + _MOST_STEPS):
        while waiting and (kept >= waiting[0]).all(axis=(1, 2)).any():
            del waiting[0]
        if not waiting:
            break
        new = waiting.pop(0)
        kept = kept[~(kept <= new).all(axis=(1, 2))]
        waiting += _joined(new, kept)
        kept = np.concatenate([kept, [new]])
    return tuple(
        tuple(
            (row, 1 - 2 * side, float(bounds[side, row]))
            for side, row in np.argwhere(bounds < np.inf).tolist()
        )
        for bounds in kept
    )


def bounds_of(piece: Piece, rows: int) -> Array:
    """The upper ends of its intervals, and below them the lower ends with their signs turned."""
    bounds = np.full((2, rows), np.inf)
    for row, sign, bound in piece:
        bounds[int(sign < 0), row] = min(bounds[int(sign < 0), row], bound)
    return bounds


def _joined(piece: Array, others: Array) -> list[Array]:
    """The step above, with each of the others and along each direction; but no flat result."""
    common, found = np.minimum(piece, others), []
    for other in np.flatnonzero((common[:, 0] >= -common[:, 1]).all(axis=1)):
        for row in range(piece.shape[1]):
            both = common[other].copy()
            both[:, row] = np.maximum(piece[:, row], others[other, :, row])
            if (both[0] > -both[1]).all() and (both > piece).any() and (both > others[other]).any():
                found.append(both)
    return found
