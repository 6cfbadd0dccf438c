"""Least squares under linear inequalities, which Lawson and Hanson reduce to non-negative least
squares. What it finds is no proof of anything, and nor is it if it finds nothing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transys.support.deadline import checkpoint
from transys.support.validation import Array, Indices

TOLERANCE = 1e-7  # by which a row may be broken
_ROWS_IN_A_ROUND, _ROUNDS = 60, 200


class Solution(NamedTuple):
    """``duals`` has, for each row, by how much the cost would fall if it had more room."""

    point: Array
    duals: Array


class Squares(NamedTuple):
    """The cost ``||matrix @ parameters + offset||^2 + rest``; the matrix is upper triangular."""

    matrix: Array
    offset: Array
    rest: float = 0.0

    @classmethod
    def of(cls, matrix: Array, offset: Array) -> Squares:
        """The same cost, from a tall matrix."""
        factor, size = _triangle(np.c_[matrix, offset]), matrix.shape[1]
        return cls(factor[:size, :-1], factor[:size, -1], float(np.sum(factor[size:, -1] ** 2)))

    def at(self, parameters: Array) -> float:
        return float(np.sum((self.matrix @ parameters + self.offset) ** 2)) + self.rest

    def beside(self, weights: Array, targets: Array) -> Squares:
        """With more parameters, each of which costs its weight times its squared miss."""
        from scipy.linalg import block_diag

        roots = np.sqrt(weights)
        matrix = block_diag(self.matrix, np.diag(roots))
        return Squares(matrix, np.r_[self.offset, -roots * targets], self.rest)

    def parameters(self, x: Array) -> Array:
        """Those for which ``matrix @ parameters + offset`` is x."""
        from scipy.linalg import solve_triangular

        return solve_triangular(self.matrix, x - self.offset, check_finite=False) if x.size else x

    def rows_in_x(self, room: Array, slope: Array) -> tuple[Array, Array]:
        """``room + slope @ parameters >= 0`` as ``normals @ x >= needs``, for that x."""
        from scipy.linalg import solve_triangular

        if slope.size:
            slope = solve_triangular(self.matrix, slope.T, trans="T", check_finite=False).T
        return slope, slope @ self.offset - room

    def least(self, room: Array, slope: Array) -> Array | None:
        """The parameters of least cost with ``room + slope @ parameters >= 0``, if any."""
        return None if (found := self.solved(room, slope)) is None else found.point

    def solved(self, room: Array, slope: Array, likely: Indices | None = None) -> Solution | None:
        """The same, with the duals. Few rows bind, so each round keeps those that did in the last,
        and adds those that it broke most. The first also takes those that are ``likely`` to."""
        chosen, duals = np.zeros(0, int), np.zeros(room.size)
        point = self.parameters(np.zeros(self.offset.size))
        for done in range(_ROUNDS):
            checkpoint()
            left = room + slope @ point
            if not (left[chosen] >= -10 * TOLERANCE).all():
                return None
            left[chosen] = 0
            if not (broken := np.flatnonzero(~(left >= -TOLERANCE))).size:
                return Solution(point, duals)
            if done < _ROUNDS // 4:  # then round-off may be taking it round in circles
                chosen = chosen[duals[chosen] > 0]
            count = max(_ROWS_IN_A_ROUND, chosen.size)
            chosen = np.r_[chosen, worst_of(broken, left[broken], count)]
            if done == 0 and likely is not None:
                chosen = np.union1d(chosen, likely)
            if (found := _shortest(*self.rows_in_x(room[chosen], slope[chosen]))) is None:
                return None
            point, duals[chosen] = self.parameters(found.point), found.duals
        return None


def worst_of(rows: Indices, left: Array, count: int) -> Indices:
    """Of about so many stretches of the rows, the one in each that has least room ``left``.
    Neighbours say much the same."""
    if rows.size <= count:
        return rows
    length = -(-rows.size // count)
    stretches = np.append(left, np.full(-rows.size % length, np.inf)).reshape(-1, length)
    return rows[stretches.argmin(axis=1) + length * np.arange(len(stretches))]


def _shortest(normals: Array, needs: Array) -> Solution | None:
    """The shortest x with ``normals @ x >= needs``. ``size`` is a guess at its length."""
    from scipy.optimize import nnls

    lengths = np.linalg.norm(normals, axis=1)
    if not np.isfinite(lengths + needs).all() or (needs[lengths == 0] > TOLERANCE).any():
        return None
    lengths[lengths == 0] = 1
    normals, needs = normals / lengths[:, None], needs / lengths
    size, target = max(needs.max(), 1e-300), np.append(np.zeros(normals.shape[1]), 1)
    for _ in range(2):
        system = np.vstack([normals.T, np.maximum(needs / size, -1e6)])
        try:
            weights, miss = nnls(system, target, maxiter=20 * len(system))
        except (RuntimeError, ValueError):
            return None
        if miss < 1e-7:
            return None
        weights *= size / miss**2
        if miss > 1e-2:
            break
        size /= miss
    x, binding = weights @ normals, weights > 0
    if (lack := needs - normals @ x)[binding].size and (lack * lengths).max() > TOLERANCE:
        x = x + np.linalg.lstsq(normals[binding], lack[binding], rcond=None)[0]
    return Solution(x, 2 * weights / lengths)


def rough_triangle(blocks: list[Array]) -> Array:
    """About the R of the stacked blocks' QR factorisation, from the normal equations. That is
    several times as quick, and good enough for the curvature in Newton's method."""
    gram = sum(block.T @ block for block in blocks)
    try:
        return np.asarray(np.linalg.cholesky(gram + 1e-13 * np.diag(np.diag(gram))).T)
    except np.linalg.LinAlgError:
        return _triangle(np.vstack(blocks))


def _triangle(matrix: Array) -> Array:
    """The R of a QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))
