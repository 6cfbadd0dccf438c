"""The certificate of a proof over ranges of parameters: boxes that cover them.

Closed boxes cover the ranges if they lie within them, no two overlap, and their volumes add up to
the whole. What they left out would be open within the ranges, and so would have a volume. Volumes
are exact fractions, taken along the parameters whose range is more than a point.
"""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from transys import Box
from transys.support.validation import Array, Indices, integer, matrix
from transys.support.values import Value

MAX_BOXES = 8192
MAX_STEPS = 50_000
MAX_DEGREE, MAX_TERMS = 8, 500


class Partition(Value):
    """Each row of ``lower`` and ``upper`` is a box of parameters. Over each, the loop's mean is
    expanded to ``mean_degree``; and its impulse response to ``response_degree``, for ``steps``."""

    _fields = ("lower", "upper", "mean_degree", "response_degree", "steps")

    def __init__(
        self, lower: ArrayLike, upper: ArrayLike, mean_degree: int, response_degree: int, steps: int
    ) -> None:
        self.lower = matrix("the boxes' lower ends", lower)
        self.upper = matrix("the boxes' upper ends", upper, *self.lower.shape)
        self.response_degree = integer("response_degree", response_degree)
        self.mean_degree = integer("mean_degree", mean_degree, self.response_degree)
        self.steps = integer("steps", steps, 1)
        degree, (boxes, parameters) = self.mean_degree, self.lower.shape
        for what, size, limit in (
            ("boxes", boxes, MAX_BOXES),
            ("steps", self.steps, MAX_STEPS),
            ("degrees", degree, MAX_DEGREE),
            ("terms", math.comb(parameters + min(degree, MAX_DEGREE), parameters), MAX_TERMS),
        ):
            if size > limit:
                raise ValueError(f"the proof has {size:,} {what}, past the limit of {limit:,}")

    def __len__(self) -> int:
        return len(self.lower)

    def of_boxes(self, lower: Array, upper: Array) -> Partition:
        """The same for other boxes."""
        return Partition(lower, upper, self.mean_degree, self.response_degree, self.steps)

    def widest(self, ranges: Box) -> Indices:
        """For each box, the axis along which it spans the greatest share of the range."""
        shares = (self.upper - self.lower) / np.where(ranges.radius > 0, ranges.radius, 1)
        return np.asarray(shares.argmax(axis=1))

    def halved(self, axes: Indices | int) -> Partition:
        """Each box as two that follow each other, cut along its axis."""
        along = np.arange(self.lower.shape[1]) == np.reshape(axes, (-1, 1))
        middle = ((self.lower + self.upper) / 2).clip(self.lower, self.upper)
        lower, upper = self.lower.repeat(2, axis=0), self.upper.repeat(2, axis=0)
        upper[::2], lower[1::2] = (np.where(along, middle, end) for end in (self.upper, self.lower))
        return self.of_boxes(lower, upper)

    def flaw(self, ranges: Box) -> str | None:
        """Why the boxes are not shown to cover the ranges, if they are not."""
        lower, upper, wide = self.lower, self.upper, ranges.lower < ranges.upper
        if lower.shape[1] != ranges.dimension:
            return "the boxes do not have an axis for each parameter"
        if not ((ranges.lower <= lower) & (lower <= upper) & (upper <= ranges.upper)).all():
            return "a box is empty, or is not within the ranges"
        lower, upper = lower[:, wide], upper[:, wide]
        for k in range(1, len(lower)):
            if (
                (np.maximum(lower[:k], lower[k]) < np.minimum(upper[:k], upper[k]))
                .all(axis=1)
                .any()
            ):
                return "two boxes overlap"
        if sum(map(_volume, lower, upper)) != _volume(ranges.lower[wide], ranges.upper[wide]):
            return "the boxes do not cover the ranges"
        return None


def _volume(lower: Array, upper: Array) -> Fraction:
    sides = (Fraction(b) - Fraction(a) for a, b in zip(lower.tolist(), upper.tolist(), strict=True))
    return math.prod(sides, start=Fraction(1))
