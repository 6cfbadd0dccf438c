"""Small semidefinite programs, written in NumPy and handed straight to cvxopt.

An expression that is affine in the unknowns is a stack of its values: first with all unknowns 0,
and then with each in turn at 1. So NumPy's own arithmetic applies to it. A modelling language
takes as long to write these programs as cvxopt takes to solve them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from transys.support.validation import Array

_OPTIONS = {"maxiters": 60, "abstol": 1e-6, "reltol": 1e-6, "feastol": 1e-6, "show_progress": False}


def unknowns(*shapes: int | tuple[int, int]) -> list[Array]:
    """All the unknown matrices of a program. One number is the side of a symmetric matrix."""
    places, count = [], 0
    for shape in shapes:
        if isinstance(shape, int):
            row, column = np.tril_indices(shape)
            place = np.zeros((shape, shape), int)
            place[row, column] = place[column, row] = np.arange(row.size)
        else:
            place = np.arange(shape[0] * shape[1]).reshape(shape)
        places.append(count + place)
        count += np.unique(place).size
    return [np.eye(1 + count, count, -1)[:, place] for place in places]


def block(rows: Sequence[Sequence[Array]]) -> Array:
    """A block matrix, of expressions and constant matrices."""
    stack = max(part.shape[:-2] for row in rows for part in row)
    return np.block([[np.broadcast_to(p, stack + p.shape[-2:]) for p in row] for row in rows])


def diagonal(row: Array) -> Array:
    """The matrix with this row on its diagonal."""
    return row * np.eye(row.shape[-1])


def trace(matrix: Array) -> Array:
    """The sum of the diagonal."""
    return np.trace(matrix, axis1=1, axis2=2)


def minimum(cost: Array, conditions: Sequence[Array], *wanted: Array) -> list[Array] | None:
    """The least cost at which every condition is positive semidefinite, and then the value there
    of each expression that is ``wanted``. ``None`` if the solver finds no optimum."""
    from cvxopt import matrix, solvers

    flat = np.hstack([condition.reshape(len(cost), -1) for condition in conditions])
    program = map(matrix, (cost[1:] - cost[0], (flat[0] - flat[1:]).T, flat[0]))
    cones = {"l": 0, "q": [], "s": [condition.shape[1] for condition in conditions]}
    try:
        solved = solvers.conelp(*program, cones, kktsolver="chol", options=_OPTIONS)
    except (ArithmeticError, ValueError):
        return None
    if solved["status"] != "optimal":
        return None
    x = np.ravel(solved["x"])
    return [part[0] + np.tensordot(x, part[1:] - part[0], 1) for part in (cost, *wanted)]
