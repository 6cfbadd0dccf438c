"""Test the one thing that ``ball_kernel`` assumes: that the C library's functions are accurate.

Each function that a program uses is tried, once in a process, on a few hundred points of all sizes.
Its ball must hold the value that FLINT proves. That can refute the assumption but not prove it, so
verdicts still list it.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from transys.support.errors import CertificationError

LIBRARY_IS_ACCURATE = (
    "the C library's elementary functions are good to 16 units in the last place, as they were at "
    "every point tried"
)
_POINTS, _EXPONENT = 200, 1.7
# By function, the largest size that is tried, and whether it takes negative numbers.
_RANGES = {"exp": (700, True), "atan": (1e20, True), "tanh": (30, True), "erf": (7, True)}
_RANGES |= {"asin": (1, True), "log": (1e20, False), "sqrt": (1e20, False), "pow": (1e20, False)}


def require_accurate_library(operations: frozenset[str]) -> None:
    """Raise ``CertificationError`` if one of these is seen to be less accurate than assumed."""
    for operation in sorted(operations & _RANGES.keys()):
        if (point := _inaccurate_at(operation)) is not None:
            raise CertificationError(
                f"this machine's {operation} is off by more than 16 units in the last place at "
                f"{point!r}, so no enclosure that uses it can be trusted"
            )


@functools.cache
def _inaccurate_at(operation: str) -> float | None:
    from flint import arb

    from . import ball_kernel as kernel

    rng, (largest, signed) = np.random.default_rng(0), _RANGES[operation]
    sizes = np.r_[10 ** rng.uniform(-20, math.log10(largest), _POINTS), 3 * rng.random(_POINTS)]
    points = sizes[sizes <= largest]
    points = points * rng.choice([-1, 1] if signed else [1], points.size)
    given, found = np.zeros((2, 2, points.size)), np.empty((1, 2, points.size))
    given[0, 0], given[1, 0] = points, _EXPONENT
    code = [[kernel.LOAD, 1, 0, 0, 0], [kernel.LOAD, 2, 1, 0, 0]]
    code += [[getattr(kernel, operation.upper()), 3, 1, 2, 0], [kernel.STORE, 0, 3, 0, 0]]
    rows = np.zeros(points.size, np.int64)
    kernel.run(np.array(code, np.int64), 4, given, np.zeros((0, 2, 1)), rows, 0, len(rows), found)
    for point, middle, radius in zip(points.tolist(), *found[0].tolist(), strict=True):
        true = arb(point) ** _EXPONENT if operation == "pow" else getattr(arb(point), operation)()
        if not true.overlaps(arb(middle, radius)):
            return float(point)
    return None
