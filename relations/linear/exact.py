"""Exact rational arithmetic on float matrices. Every float is a fraction, so nothing is lost."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat

from relations.verdict import Verdict
from transys.support.validation import Array, nearest_float


def rational(array: Any) -> Any:
    """An object array of the same numbers as fractions."""
    convert = np.frompyfunc(lambda value: fmpq(*float(value).as_integer_ratio()), 1, 1)
    return convert(np.asarray(array))


def exact(array: Any) -> fmpq_mat:
    """A matrix of floats or of fractions as a FLINT matrix."""
    entries = array if array.dtype == object else rational(array)
    return fmpq_mat(entries.tolist())


def rounded(matrix: fmpq_mat) -> Array:
    """The nearest floats, for messages and hints."""
    entries = [nearest_float(entry) for entry in matrix.entries()]
    return np.reshape(entries, (matrix.nrows(), matrix.ncols()))


def trace(matrix: fmpq_mat) -> fmpq:
    """The sum of the diagonal."""
    return sum((matrix[i, i] for i in range(matrix.nrows())), fmpq(0))


def positive_semidefinite(matrix: fmpq_mat) -> bool:
    """Decide whether a matrix is symmetric with no negative eigenvalue.

    The eigenvalues of a symmetric M are real, so none is negative exactly when det(tI + M) has no
    negative coefficient.
    """
    if matrix != matrix.transpose():
        return False
    integers, _ = (-matrix).numer_denom()
    return all(coefficient >= 0 for coefficient in integers.charpoly().coeffs())


def root_above(square: fmpq) -> float:
    """A float within a few units in the last place above the square root of ``square``."""
    if square <= 0:
        return 0.0
    top, bottom = int(square.p), int(square.q)
    shift = (top.bit_length() - bottom.bit_length()) // 2
    near_one = square / fmpq(4) ** shift
    if shift > 1022:
        return math.inf
    root = math.ldexp(math.sqrt(int(near_one.p) / int(near_one.q)), shift)
    while rational(root) ** 2 < square:
        root = math.nextafter(root, math.inf)
    return root


def violation(condition: str, detail: str, slack: fmpq_mat, **more: Any) -> Verdict:
    """A failed LMI. Its counterexample is a direction v with v' slack v < 0, in floating point."""
    size = max(abs(entry) for entry in slack.entries())  # which may be past the largest float
    values, directions = np.linalg.eigh(rounded(slack / size))
    found = {"direction": directions[:, 0], "slack": nearest_float(rational(values[0]) * size)}
    return Verdict.failure(condition, detail, found | more)
