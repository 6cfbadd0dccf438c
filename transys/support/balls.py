"""Matrices that are known to within a radius, entry by entry, with round-off included.

A sum of k products, in any order, is off by at most ``share(k)`` of the sum of their sizes (Higham,
*Accuracy and Stability of Numerical Algorithms*, section 3.1). Underflow is covered by ``TINY``,
which is the least radius of any entry that is not exactly known. An entry that is 0 because every
term of it is 0 stays exactly 0. Overflow gives NaN, which means that nothing is known.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .validation import Array

TINY = 2.0**-500  # its square is still a normal float


def share(terms: int) -> float:
    """More than twice the relative round-off of a sum of this many products."""
    return (terms + 4) * 2.0**-52


@dataclass(frozen=True, eq=False)
class Balls:
    """The matrices that differ from ``centre`` by at most ``radius`` in each entry.

    >>> third = Balls.of([[1 / 3]]) @ Balls.of([[3.0]])
    >>> bool(third.low[0, 0] < 1 < third.high[0, 0])
    True
    """

    centre: Array
    radius: Array

    @classmethod
    def of(cls, centre: Any, radius: Any = 0.0) -> Balls:
        """Entries below ``TINY`` move into the radius, so that no product underflows unseen."""
        centre = np.where(np.isfinite(centre), centre, np.nan)
        small = abs(centre) < TINY
        return cls(np.where(small, 0.0, centre), radius + 2 * TINY * (small & (centre != 0)))

    @classmethod
    def stacked(cls, parts: list[Balls]) -> Balls:
        """The parts, one after another along the first axis."""
        centres, radii = [part.centre for part in parts], [part.radius for part in parts]
        return cls(np.concatenate(centres), np.concatenate(radii))

    @property
    def low(self) -> Array:
        """At most each entry."""
        return self.centre - (self.radius + share(0) * self.most)

    @property
    def high(self) -> Array:
        """At least each entry."""
        return self.centre + (self.radius + share(0) * self.most)

    @property
    def most(self) -> Array:
        """At least the size of each entry."""
        return (abs(self.centre) + self.radius) * (1 + share(0))

    @property
    def least(self) -> Array:
        """At most the size of each entry."""
        return np.maximum(np.maximum(self.low, -self.high), 0)

    @property
    def T(self) -> Balls:
        """The transpose of each matrix."""
        return Balls(self.centre.swapaxes(-1, -2), self.radius.swapaxes(-1, -2))

    def reshape(self, *shape: int) -> Balls:
        """The same entries in another shape."""
        return Balls(self.centre.reshape(shape), self.radius.reshape(shape))

    def __getitem__(self, index: Any) -> Balls:
        return Balls(self.centre[index], self.radius[index])

    def __neg__(self) -> Balls:
        return Balls(-self.centre, self.radius)

    def __matmul__(self, other: Balls) -> Balls:
        lost, theirs = share(self.centre.shape[-1]), other.most
        radius = abs(self.centre) @ (other.radius + lost * abs(other.centre)) + self.radius @ theirs
        has_terms = self.most @ theirs != 0
        return Balls.of(self.centre @ other.centre, radius * (1 + lost) + 2 * TINY * has_terms)
