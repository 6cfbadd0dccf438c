"""The matrix exponential, with a proof that each entry is right to its last place.

Scaling and squaring is done in whole numbers, which count units of 2^-bits. In the norm of the
largest row sum, let X = M t / 2^s be at most 2^-32. Cutting each entry of a product to a whole
number loses at most n units, so each term of the Taylor series is within 2n units, and what follows
the last term is below 1. From there on errors are kept entry by entry, so that they do not depend
on the states' units: if E is within e of exp(X), its square is within |E| e + e |E| + e e + 1 of
exp(2X). The work is repeated with more bits until the last e is below the smallest float.

FLINT's balls would do as well, but their precision is a setting of the whole process.
"""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np

from .validation import Array

_SMALL, _FLOAT_BITS, _MOST_BITS = 32, 1100, 2**15
_FEW = 8  # rows, up to which converting to FLINT's integers costs more than it saves


def exponential(M: Array, t: float) -> Array:
    """exp(M t), each entry to within 2^-53 of its size plus 2^-1074. It may raise
    ``OverflowError``.

    >>> exponential(np.array([[0.0, 1.0], [0.0, 0.0]]), 0.5).tolist()
    [[1.0, 0.5], [0.0, 1.0]]
    """
    scaled = np.frompyfunc(lambda entry: Fraction(entry) * Fraction(t), 1, 1)(M)
    squarings = (int(abs(scaled).sum(axis=1).max()) + 1).bit_length() + _SMALL
    bits = _FLOAT_BITS + 2 * squarings
    while bits <= _MOST_BITS:
        E, error = _series(scaled / 2**squarings, bits)
        for _ in range(squarings):
            if (abs(E) + error).max() >> bits >> _MOST_BITS:
                raise OverflowError("the exponential is too large")
            grown = _product(abs(E), error) + _product(error, abs(E) + error)
            E, error = _product(E, E) >> bits, (grown >> bits) + 2
        if error.max() >> (bits - _FLOAT_BITS) == 0:
            return (E / 2**bits).astype(float)  # Python rounds a quotient of integers correctly
        bits *= 2
    raise OverflowError("the exponential needs too many digits")


def _series(X: Any, bits: int) -> tuple[Any, Any]:
    """exp(X) in units of 2^-bits, and a bound on its error."""
    n, terms = len(X), bits // _SMALL + 1
    whole = X * 2**bits // 1
    term = total = np.eye(n, dtype=int).astype(object) << bits
    for order in range(1, terms + 1):
        term = (_product(term, whole) >> bits) // order
        total = total + term
    return total, np.full((n, n), 2 * n * terms + 1, object)


def _product(left: Any, right: Any) -> Any:
    if len(left) <= _FEW:
        return left @ right
    from flint import fmpz_mat

    product = fmpz_mat(left.tolist()) * fmpz_mat(right.tolist())
    return np.array([[int(entry) for entry in row] for row in product.tolist()], object)
