"""A zonotope with a Gaussian part, whose rows are replaced one block at a time.

It stands for a vector ``centre + Z a + G g``, where each entry of a is from -1 to 1 and may hang on
anything, and g has Gaussian entries of mean zero, with a covariance of at most the identity. A
linear map acts on Z and G exactly, so nothing is lost to wrapping, and each push adds columns.

The computed G is the definition of the Gaussian part. What it misses by round-off is one more push,
which is bounded while no entry of g exceeds ``FAR``; the chance of that is below 1e-340 for each.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relations.linear.moments import SAFE, UNDERFLOW
from transys import CertificationError
from transys.support.balls import share
from transys.support.validation import Array, Mask

FAR = 40.0
_MAX_COLUMNS, _MAX_NUMBERS = 10**6, 2 * 10**7  # SAFE covers a sum over so many columns
_FADED = 1e-7  # a column below this share of each row's radius is not worth keeping apart


class Rows(NamedTuple):
    """Numbers that are within ``radius`` of ``centre``, but for a Gaussian of at most ``std``.
    ``bulk`` bounds the sum of the sizes of each one's terms."""

    centre: Array
    radius: Array
    std: Array
    bulk: Array

    def size(self, sigmas: float) -> Array:
        """A bound on each number, unless its Gaussian is beyond so many standard deviations."""
        return (abs(self.centre) + self.radius + sigmas * self.std) * SAFE


class _Columns:
    """A matrix that grows to the right."""

    def __init__(self, rows: int) -> None:
        self._room = np.zeros((rows, 256))
        self.matrix = self._room[:, :0]

    def add(self, rows: slice, block: Array) -> None:
        """New columns, which are 0 in the other rows."""
        count = self.matrix.shape[1]
        end, most = count + block.shape[1], min(_MAX_COLUMNS, _MAX_NUMBERS // len(self.matrix))
        if end > most:
            raise CertificationError(f"the tube needs more than the limit of {most:,} generators")
        if end > self._room.shape[1]:
            self._room = np.hstack([self.matrix, np.zeros((len(self.matrix), end))])
        self._room[rows, count:end] = block
        self.matrix = self._room[:, :end]

    def keep(self, columns: Mask) -> None:
        kept = self.matrix[:, columns]
        self.matrix[:], self.matrix = 0, self._room[:, :0]
        self.add(slice(None), kept)


class Zonotope:
    """At first it is the point 0."""

    def __init__(self, rows: int) -> None:
        self.Z, self.G = _Columns(rows), _Columns(rows)
        self._rows = np.zeros((len(Rows._fields), rows))

    def __getitem__(self, rows: slice) -> Rows:
        return Rows(*self._rows[:, rows].copy())

    def seen(self, matrix: Array, source: slice) -> Rows:
        """The rows ``matrix @ self[source]``."""
        centre, Z, G, lost = self._mapped(matrix, source)
        return _summed(centre, Z, G, lost)

    def assign(
        self, target: slice, matrix: Array, source: slice, shift: Array, push: Array
    ) -> None:
        """Replace some rows by ``matrix @ self[source] + shift``, give or take ``push``."""
        centre, Z, G, lost = self._mapped(matrix, source)
        centre = centre + shift
        push = (push + lost + share(1) * abs(centre)) * SAFE
        self.Z.matrix[target], self.G.matrix[target] = Z, G
        self.Z.add(target, np.diag(push))
        self._rows[:, target] = _summed(centre, Z, G, push)

    def widen(self, target: slice, columns: Array, *, gaussian: bool = False) -> None:
        """Add new sources to some rows."""
        (self.G if gaussian else self.Z).add(target, columns)
        centre = self._rows[0, target]
        self._rows[:, target] = _summed(centre, self.Z.matrix[target], self.G.matrix[target], 0.0)

    def forget(self) -> None:
        """Put one box in the place of the columns that have faded. To do so with more than those,
        as an order reduction does, would lose the tube."""
        sizes = abs(self.Z.matrix)
        faded = np.asarray((sizes <= _FADED * self[:].radius[:, None]).all(axis=0))
        self.Z.keep(~faded)
        self.widen(slice(None), np.diag(sizes @ faded * SAFE))

    def _mapped(self, matrix: Array, source: slice) -> tuple[Array, Array, Array, Array]:
        """The images of the centre, Z and G, and what their round-off can add to each row."""
        centre, _, _, bulk = self._rows[:, source]
        lost = share(len(centre)) * (abs(matrix) @ bulk) + UNDERFLOW
        return matrix @ centre, matrix @ self.Z.matrix[source], matrix @ self.G.matrix[source], lost


def _summed(centre: Array, Z: Array, G: Array, more: Array | float) -> Rows:
    radius = (abs(Z).sum(axis=1) + more) * SAFE
    if not G.size:
        return Rows(centre, radius, np.zeros(len(centre)), (abs(centre) + radius) * SAFE)
    std = np.sqrt(np.einsum("ij,ij->i", G, G)) * SAFE + UNDERFLOW
    return Rows(centre, radius, std, (abs(centre) + radius + FAR * abs(G).sum(axis=1)) * SAFE)
