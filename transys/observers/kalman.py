"""The Kalman estimate of a plant, as a system of its own.

Under Gaussian noise, and whatever the inputs, the corrected estimate m moves by ::

    m' = A m + B u + offset + correction

where the corrections are independent Gaussians; and x - m is Gaussian, and independent of all
measurements so far. A start that is only known to lie in a box adds two bounded terms: a *drift*
to each correction, and a *bias* to x - m.

The covariances are worked out to 60 digits, so that as floats they are good to their last one. One
step stands for all later ones once the covariance is steady, and those two terms are below the last
place of a state at every step that is left. In an unstable mode they may start small and yet grow.

A sensor whose innovation the others predict to seven digits gets no weight. What is left of it may
be nothing but how the model's entries were rounded, as when one reading is given in two units, and
no filter in floating point could use it. The result is the exact filter of the other sensors.
"""

from __future__ import annotations

import contextlib
import decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from transys.geometry.distributions import Gaussian
from transys.geometry.sets import Box
from transys.lti import LTISystem
from transys.support.quiet import quiet
from transys.support.validation import Array, flag, instance, integer, per_axis, vector
from transys.support.values import Immutable
from transys.system import Product, TransitionSystem

_DIGITS = 60
_NOTHING = decimal.Decimal("1e-40")  # of a variance; what is left below this share of it is zero
_NO_NEWS = decimal.Decimal("1e-14")  # the same for an innovation's, which a gain is divided by
_STEADY = decimal.Decimal("1e-15")
_FADED = 1e-15
_NUDGE = 1e-6
_UNSEEN_GROWTH = 1.001  # is put up with, if no sensor sees some mode on the unit circle


class KalmanStep(NamedTuple):
    """One step of the filter. ``M`` is its gain, ``before`` and ``after`` the covariances of the
    error around the correction.

    In the coordinates ``shear @ m`` the correction's entries are independent, and ``spreads`` holds
    their standard deviations. ``drift`` and ``bias`` are matrices: each term is that times a vector
    with entries from -1 to 1.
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

    A state is (step, m). An action is (u, nu), where nu is the coming correction in standard
    deviations: standard normal in fact, and given here so that two systems can share it. The output
    is H m. ``unit`` holds a size for each state, in which no shear is steeper than 1. With
    ``every_digit`` the filter uses all that a sensor adds, however large a gain that takes.
    """

    def __init__(
        self,
        plant: LTISystem,
        estimate: ArrayLike,
        horizon: int,
        unit: ArrayLike = 1,
        *,
        every_digit: bool = False,
    ) -> None:
        self.plant, n = instance("plant", plant, LTISystem), plant.state_dimension
        self.estimate, self.horizon = vector("estimate", estimate, n), integer("horizon", horizon)
        self.unit, self.every_digit = per_axis("unit", unit, n), flag("every_digit", every_digit)
        with decimal.localcontext(prec=_DIGITS):
            self.steps = self._filter()

    def at(self, step: int) -> KalmanStep:
        """That step of the filter. Once the filter is steady, it is always the same object."""
        return self.steps[min(step, len(self.steps) - 1)]

    def _lasting_gain(self) -> Array:
        """A gain under which the error decays, for the steps past the horizon, of which nothing is
        proved. It is the filter's last, if that is steady and will do; or if none will."""
        from scipy.linalg import solve_discrete_are

        plant, last, n = self.plant, self.steps[-1].M, self.plant.state_dimension

        def decays(M: Array, growth: float = 1) -> bool:
            radius = abs(np.linalg.eigvals(plant.A - plant.A @ M @ plant.C)).max()
            return bool(radius < growth - 1e-9)

        if len(self.steps) <= self.horizon and decays(last):
            return last
        # The steady Kalman gain, with a little noise added to every state and every sensor.
        unit, size = self.unit[:, None], np.linalg.norm(np.c_[plant.C * self.unit, plant.E], axis=1)
        size = np.where(size > 0, size, 1)[:, None]
        A, C, F, E = (
            plant.A * unit.T / unit,
            plant.C * unit.T / size,
            plant.F / unit,
            plant.E / size,
        )
        level = max(np.sum(F**2), np.sum(E**2)) or 1.0
        process = F @ F.T / level + _NUDGE * np.eye(n)
        sensor = E @ E.T / level + _NUDGE * np.eye(len(C))
        for growth in 1, _UNSEEN_GROWTH:
            with quiet(), contextlib.suppress(ValueError):  # LinAlgError is one
                P = solve_discrete_are(A.T / growth, C.T, process, sensor)
                M = np.linalg.solve(C @ P @ C.T + sensor, C @ P).T * unit / size.T
                if decays(M, growth):
                    return M
        return last

    def _filter(self) -> list[KalmanStep]:
        plant, start, n = self.plant, self.plant.initial, self.plant.state_dimension
        if isinstance(start, Gaussian):
            covariance, miss = start.covariance, abs(start.mean - self.estimate)
        else:
            covariance = np.zeros((n, n))
            miss = np.maximum(start.upper - self.estimate, self.estimate - start.lower)
        A, C, F, E, before = map(_precise, (plant.A, plant.C, plant.F, plant.E, covariance))
        exact_gain = _gain(C, np.diag(_precise(self.unit) ** 2), E, self.every_digit)
        measured_exactly = (
            not plant.E.any() and np.count_nonzero((exact_gain != 0).any(axis=0)) == n
        )
        if self.every_digit:
            measured_exactly &= bool(np.linalg.matrix_rank(plant.C * self.unit) == n)
        unexplained, steps = np.diag(miss), []  # the start's share in the prediction's error
        for step in range(self.horizon + 1):
            gain = exact_gain if measured_exactly else _gain(C, before, E, self.every_digit)
            explained = gain @ C @ before
            after, M = before - explained, gain.astype(float)
            drift = M @ plant.C @ unexplained
            bias = np.zeros((n, n)) if measured_exactly else unexplained - drift
            covariances = before.astype(float), after.astype(float)
            steps.append(
                KalmanStep(M, *covariances, *_decoupled(explained, self.unit), drift, bias)
            )

            following, size = A @ after @ A.T + F @ F.T, np.sqrt(abs(before.diagonal()))
            steady = (abs(following - before) <= _STEADY * np.outer(size, size)).all()
            if steady and self._stays_faded(unexplained, M, self.horizon - step):
                break
            before, unexplained = following, plant.A @ bias
        return steps

    def _stays_faded(self, unexplained: Array, M: Array, steps: int) -> bool:
        """Whether the start's share is negligible now, and for so many more steps of the gain M."""
        loop = self.plant.A - self.plant.A @ M @ self.plant.C
        for _ in range(steps + 1):
            if not (abs(unexplained).sum(axis=1) <= _FADED * self.unit).all():
                return False
            if not unexplained.any():
                break
            unexplained = loop @ unexplained
        return True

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


def _gain(C: Any, P: Any, E: Any, every_digit: bool) -> Any:
    """P C' (C P C' + E E')^-1, by Gauss and Jordan's elimination. Each pivot is the variance of
    what a sensor adds to those before it, and is held against the terms that made it."""
    size, terms = len(C), (abs(C) @ abs(P) @ abs(C.T) + E @ E.T).diagonal()
    table, used = np.hstack([C @ P @ C.T + E @ E.T, C @ P]), np.zeros(size, bool)
    least = _NOTHING * table.diagonal() if every_digit else _NO_NEWS * terms
    for k in range(size):
        if table[k, k] > least[k]:
            row, used[k] = table[k] / table[k, k], True
            table = table - np.outer(table[:, k], row)
            table[k] = row
    table[~used] = decimal.Decimal(0)
    return table[:, size:].T


def _decoupled(covariance: Any, unit: Array) -> tuple[Array, Array, Array]:
    """A shear T that makes T covariance T' diagonal, its inverse, and that diagonal's roots."""
    n, squares = len(covariance), _precise(unit) ** 2
    shear, unshear, waiting = _precise(np.eye(n)), _precise(np.eye(n)), list(range(n))
    stds, largest = np.zeros(n), max(covariance.diagonal() / squares)
    while waiting:
        pivot = max(waiting, key=lambda k: covariance[k, k] / squares[k])
        if covariance[pivot, pivot] / squares[pivot] <= _NOTHING * largest:
            break
        waiting.remove(pivot)
        stds[pivot] = covariance[pivot, pivot].sqrt()
        step = _precise(np.eye(n))
        step[waiting, pivot] = -covariance[waiting, pivot] / covariance[pivot, pivot]
        unshear[waiting, pivot] = -step[waiting, pivot]
        shear, covariance = step @ shear, step @ covariance @ step.T
    return shear.astype(float), unshear.astype(float), stds
