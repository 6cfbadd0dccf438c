"""Step the moments of an error forward, under matrices that may change from step to step.

The error is e = J g + r + d. J is known, and g has entries from -1 to 1: a box of starts, and
bounded noise. r is random with mean zero, and its covariance is ``covariance`` up to an error that
lies between -S and S in the order of semidefinite matrices. d is what round-off and the defects
have added: a sum of t + 1 vectors, whose outer products together are at most S. So by Cauchy and
Schwarz, ``sqrt((t + 1) diag S)`` bounds both, coordinate by coordinate.

S is stepped with the same matrix as e, so it decays when e does. Two facts feed it. A vector f of
N entries, each no larger than that of s, has f f' <= N diag(s^2). And so has, in the place of
f f', a symmetric matrix whose entries are no larger than those of s s'.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relations.linear.moments import SAFE, ErrorStart, ErrorStep
from transys.support.validation import Array

# A Sigma A' loses `unit` for each of its two factors A, and again for its products and sums.
_LOSSES_IN_A_COVARIANCE = 4


class View(NamedTuple):
    """``rows @ e``. ``size`` is to ``rows`` what ``size_A`` is to A."""

    rows: Array
    size: Array


class Enclosure(NamedTuple):
    """The error at the step ``time``."""

    time: int
    J: Array
    covariance: Array
    S: Array

    @classmethod
    def initial(cls, J: Array, covariance: Array, defect: Array, unit: float) -> Enclosure:
        """At step 0, for matrices whose entries were rounded in at most the share ``unit``."""
        lost = (defect + unit * abs(J).sum(axis=1)) ** 2 + unit * np.diag(covariance)
        return cls(0, J, covariance, len(J) * np.diag(lost))

    @property
    def doubt(self) -> Array:
        """Round-off moves the mean and standard deviation of ``v @ e`` by up to ``|v| @ doubt``."""
        return np.sqrt((self.time + 1) * self.S.diagonal()) * SAFE

    @property
    def scale(self) -> Array:
        """A vector s such that no entry of ``covariance`` or of S exceeds that of s s'."""
        return np.sqrt(abs(self.covariance.diagonal()) + 2 * self.S.diagonal())

    @property
    def size(self) -> Array:
        """For each coordinate, a bound on its RMS."""
        return abs(self.J).sum(axis=1) + self.scale + self.doubt

    def stepped(self, step: ErrorStep, noise_radius: Array | None) -> Enclosure:
        """One step later. The noise is white, or else within ``noise_radius`` of zero."""
        A, G = step.A, step.G
        J, covariance = A @ self.J, self.covariance
        carried = (step.size_A @ self.scale) ** 2
        if noise_radius is not None:
            J = np.hstack([J, (G * noise_radius)[:, noise_radius > 0]])
        else:
            covariance = _symmetric(A @ covariance @ A.T + G @ G.T)
            carried = carried + (step.size_G**2).sum(axis=1)
        lost = step.defect + step.unit * step.size_A @ abs(self.J).sum(axis=1)
        lost = lost + np.dot(step.slip, self.size)
        added = len(A) * (lost**2 + _LOSSES_IN_A_COVARIANCE * step.unit * carried)
        return Enclosure(
            self.time + 1, J, covariance, _symmetric(A @ self.S @ A.T) + np.diag(added)
        )

    def seen(self, view: View, unit: float) -> Array:
        """The radius of a view about 0, and its greatest and least standard deviation."""
        lost = abs(view.rows) @ self.doubt + unit * view.size @ abs(self.J).sum(axis=1)
        radius = abs(view.rows @ self.J).sum(axis=1) + lost
        std = np.sqrt(abs(((view.rows @ self.covariance) * view.rows).sum(axis=1)))
        lost = lost + np.sqrt(_LOSSES_IN_A_COVARIANCE * unit) * view.size @ self.scale
        return np.array([radius, std + lost, std - lost])

    def as_start(self) -> ErrorStart:
        """The start of the recursion for constant matrices."""
        zero = np.zeros(len(self.J))
        return ErrorStart(zero, zero, self.J, self.covariance, self.doubt)


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
