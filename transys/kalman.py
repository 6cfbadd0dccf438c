"""The Kalman estimate of a plant, as a system of its own.

Under Gaussian noise, and whatever the inputs, the corrected estimate m moves by ::

    m' = A m + B u + offset + jump

where the jumps are independent Gaussians; and x - m is Gaussian, and independent of all
measurements so far. A start that is only known to lie in a box adds two bounded terms, which fade:
a *drift* to each jump, and a *bias* to x - m.

The covariances are worked out to 60 digits, so that as floats they are good to their last one.
"""

from __future__ import annotations

import decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .geometry.distributions import Gaussian
from .geometry.sets import Box
from .lti import LTISystem
from .support.validation import Array, instance, integer, per_axis, vector
from .support.values import Immutable
from .system import Product, TransitionSystem

_DIGITS = 60
_NOTHING = decimal.Decimal("1e-40")  # of a variance; what is left below this share of it is zero
_STEADY = decimal.Decimal("1e-15")
_FADED = 1e-15


class KalmanStep(NamedTuple):
    """One step of the filter. ``M`` is its gain, ``before`` and ``after`` the covariances of the
    error around the correction.

    In the coordinates ``shear @ m`` the jump's entries are independent, with these ``spreads``.
    ``drift`` and ``bias`` are matrices: each term is that times a vector with entries from -1 to 1.
    """

    M: Array
    before: Array
    after: Array
    shear: Array
    unshear: Array
    spreads: Array
    drift: Array
    bias: Array


class KalmanEstimate(Immutable, TransitionSystem):
    """The estimate at the steps ``0..horizon``, from the prediction ``estimate`` of x(0).

    A state is (step, m). An action is (u, nu), where nu is the coming jump in units of its spreads:
    standard normal in fact, and given here so that two systems can share it. The output is H m.
    ``unit`` holds a size for each state, in which no shear is steeper than 1.
    """

    def __init__(
        self, plant: LTISystem, estimate: ArrayLike, horizon: int, unit: ArrayLike = 1
    ) -> None:
        self.plant, n = instance("plant", plant, LTISystem), plant.state_dimension
        self.estimate, self.horizon = vector("estimate", estimate, n), integer("horizon", horizon)
        self.unit = per_axis("unit", unit, n)
        with decimal.localcontext(prec=_DIGITS):
            self.steps = self._filter()

    def at(self, step: int) -> KalmanStep:
        """That step of the filter. Once the filter is steady, it is always the same object."""
        return self.steps[min(step, len(self.steps) - 1)]

    def _filter(self) -> list[KalmanStep]:
        plant, start, n = self.plant, self.plant.initial, self.plant.state_dimension
        if isinstance(start, Gaussian):
            covariance, miss = start.covariance, abs(start.mean - self.estimate)
        else:
            covariance = np.zeros((n, n))
            miss = np.maximum(start.upper - self.estimate, self.estimate - start.lower)
        A, C, F, E, before = map(_precise, (plant.A, plant.C, plant.F, plant.E, covariance))
        measured_exactly = not plant.E.any() and np.linalg.matrix_rank(plant.C * self.unit) == n
        unexplained, steps = np.diag(miss), []  # the start's share in the prediction's error
        for _ in range(self.horizon + 1):
            if measured_exactly:
                gain = _regression(C @ C.T, C.T)
            else:
                gain = _regression(C @ before @ C.T + E @ E.T, before @ C.T)
            jump = gain @ C @ before
            after, M = before - jump, gain.astype(float)
            drift = M @ plant.C @ unexplained
            bias = np.zeros((n, n)) if measured_exactly else unexplained - drift
            covariances = before.astype(float), after.astype(float)
            steps.append(KalmanStep(M, *covariances, *_decoupled(jump, self.unit), drift, bias))

            following, size = A @ after @ A.T + F @ F.T, np.sqrt(abs(before.diagonal()))
            steady = (abs(following - before) <= _STEADY * np.outer(size, size)).all()
            if steady and (abs(unexplained).sum(axis=1) <= _FADED * self.unit).all():
                break
            before, unexplained = following, plant.A @ bias
        return steps

    def initial_states(self) -> list[tuple[int, Array]]:
        return [(0, self.estimate)]

    def actions(self, state: Any) -> Product | list[Any]:
        if state[0] >= self.horizon:
            return []
        return Product(self.plant.actions(state[1]), Box.everything(self.plant.state_dimension))

    def successors(self, state: Any, action: Any) -> list[tuple[int, Array]]:
        (step, m), (u, nu), coming = state, action, self.at(state[0] + 1)
        return [(step + 1, self.plant.next_state(m, u) + coming.unshear @ (coming.spreads * nu))]

    def output(self, state: Any) -> Array:
        return self.plant.H @ state[1]

    def __repr__(self) -> str:
        return f"<KalmanEstimate of {self.plant!r}>"


def _precise(matrix: Array) -> Any:
    return np.frompyfunc(decimal.Decimal, 1, 1)(matrix)


def _regression(covariance: Any, cross: Any) -> Any:
    """``cross`` times the inverse of ``covariance``, by Gauss and Jordan's elimination. A sensor
    that tells nothing new gets no weight."""
    size = len(covariance)
    table, used = np.hstack([covariance, cross.T]), np.zeros(size, bool)
    for k in range(size):
        if table[k, k] > _NOTHING * covariance[k, k]:
            row, used[k] = table[k] / table[k, k], True
            table = table - np.outer(table[:, k], row)
            table[k] = row
    table[~used] = decimal.Decimal(0)
    return table[:, size:].T


def _decoupled(covariance: Any, unit: Array) -> tuple[Array, Array, Array]:
    """A shear T that makes T covariance T' diagonal, its inverse, and that diagonal's roots."""
    n, squares = len(covariance), _precise(unit) ** 2
    shear, unshear, waiting = _precise(np.eye(n)), _precise(np.eye(n)), list(range(n))
    spreads, largest = np.zeros(n), max(covariance.diagonal() / squares)
    while waiting:
        pivot = max(waiting, key=lambda k: covariance[k, k] / squares[k])
        if covariance[pivot, pivot] / squares[pivot] <= _NOTHING * largest:
            break
        waiting.remove(pivot)
        spreads[pivot] = covariance[pivot, pivot].sqrt()
        step = _precise(np.eye(n))
        step[waiting, pivot] = -covariance[waiting, pivot] / covariance[pivot, pivot]
        unshear[waiting, pivot] = -step[waiting, pivot]
        shear, covariance = step @ shear, step @ covariance @ step.T
    return shear.astype(float), unshear.astype(float), spreads
