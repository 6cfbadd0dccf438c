"""Decide, in exact arithmetic and with no solver, whether Q meets the paper's conditions.

The error obeys e' = A e + G w, with z - z_bar = C e. The noise w is white, of zero mean and unit
variance, and independent of the start. So the moment X = E e e' obeys X' = A X A' + G G'. Let ::

    X(0) <= Q,        A Q A' + G G' <= Q,        trace(C Q C') <= epsilon^2

By induction X <= Q at every step, and so E ||z - z_bar||^2 = trace(C X C') <= epsilon^2. The starts
d with d d' <= Q form a convex set, so the corners of a box stand for all of it. Nothing is assumed
of the nominal model's inputs, but that the plant gets the interface's unclipped.
"""

from __future__ import annotations

import numpy as np

from relations.verdict import Verdict
from transys import Box
from transys.geometry.sets import corners
from transys.support.validation import Array
from transys.support.values import at_most, listing

from .ellipsoids import imprecise, longest_axis
from .error_system import ErrorSystem
from .exact import exact, positive_semidefinite, rational, root_above, trace, violation
from .round_off import EXACT, UNCLIPPED

MAX_SIZE = 200
MAX_BOX_AXES = 10


def start_points(error: ErrorSystem) -> Array:
    """The starts that Q must cover: a Gaussian's mean, or by convexity a box's corners."""
    if not isinstance(error.initial, Box):
        return error.initial.mean[None]
    wide = np.count_nonzero(error.initial.radius)
    if wide > MAX_BOX_AXES:
        raise ValueError(
            f"initial has width along {wide} axes, and so 2^{wide} corners to check; the limit is "
            f"{MAX_BOX_AXES} axes. Use deviation_bound, which has no such limit"
        )
    return corners(error.initial)


class ExactConditions:
    """The conditions on Q, built from the user's own matrices with no rounding."""

    def __init__(self, error: ErrorSystem) -> None:
        if error.size > MAX_SIZE:
            raise ValueError(
                f"Q has size {error.size}, past the limit of {MAX_SIZE} for the exact check; "
                "use deviation_bound"
            )
        self.error, self.starts = error, start_points(error)
        self.A, self.G, self.C, _ = map(exact, error.matrices_over(rational))

    def epsilon(self, Q: Array) -> float:
        """sqrt(trace(C Q C')), rounded up."""
        return root_above(trace(self.C * exact(Q) * self.C.transpose()))

    def eigenvalue_bound(self, Q: Array) -> float:
        """The least of a few floats r for which C Q C' <= r^2 I."""
        return longest_axis(self.C * exact(Q) * self.C.transpose())

    def check(self, Q: Array, epsilon: float) -> Verdict:
        """The verdict on Q and a claimed precision."""
        bound = exact(Q)
        for point in self._uncovered(Q):
            slack = bound - exact(self.error.initial_moment(point, rational))
            if not positive_semidefinite(slack):
                detail = f"Q does not cover the error at the start {listing(point)}"
                return violation("initial", detail, slack, start=point)
        if not positive_semidefinite(bound):
            return violation("initial", "Q is not positive semidefinite", bound)
        if trace(self.C * bound * self.C.transpose()) > rational(epsilon) ** 2:
            return imprecise(self.epsilon(Q), epsilon)
        slack = bound - self.A * bound * self.A.transpose() - self.G * self.G.transpose()
        if not positive_semidefinite(slack):
            return violation("transition", "Q is not invariant: A Q A' + G G' exceeds it", slack)
        return self._proof(epsilon)

    def _uncovered(self, Q: Array) -> Array:
        """The starts that Q may fail to cover, so that a box's many corners cost one solve.

        If Q is positive definite, then d d' <= Q exactly when d' Q^-1 d <= 1. ``check`` goes on to
        see that Q is semidefinite. Coordinates in which both Q and d are zero are left out.
        """
        if len(self.starts) == 1:
            return self.starts
        # A corner's d is the first corner's, plus the edges along which it differs from that.
        first, differs = self.starts[0], self.starts != self.starts[0]
        wide = differs.any(axis=0)
        edges = np.diag(rational(self.starts[-1]) - rational(first))[wide]
        basis = np.vstack([rational(first) - rational(self.error.estimate), edges])
        basis = basis @ rational(self.error.injection.T)
        live = np.flatnonzero(Q.any(axis=0) | (basis != 0).any(axis=0))
        used = exact(basis[:, live])
        try:
            gram = used * exact(Q[np.ix_(live, live)]).solve(used.transpose())
        except ZeroDivisionError:
            return self.starts
        mixes = np.c_[np.ones(len(differs)), differs[:, wide]]
        sizes = (np.array((exact(mixes) * gram).tolist()) * rational(mixes)).sum(axis=1)
        return self.starts[[not 0 <= size <= 1 for size in sizes]]

    def _proof(self, epsilon: float) -> Verdict:
        assumptions = [
            "the plant is the given model, and starts as given",
            UNCLIPPED,
            EXACT,
        ]
        measure = "||z - z_bar||"
        if self.error.stochastic:
            measure = "the root mean square of " + measure
            assumptions.append(
                "w1 and w2 are white, of zero mean and unit variance, and independent of each "
                "other and of the start"
            )
        detail = f"{measure} is at most {at_most(epsilon)} at every step (exact arithmetic)"
        return Verdict.proof(detail, *assumptions)
