"""Propose gains with a fair disk margin, where those of an LQG design have none.

State feedback from an LQ design has good margins, but a Kalman filter in the loop may take any
share of them. A filter that expects noise at the plant's input leans less on its model of that
input, and gives them back: loop transfer recovery. It passes on more of the sensors' noise, which
another price on the input may make up for.

So the candidates lie on a grid of made-up noises and prices. Each is judged by its steady loop
alone, which costs far less than planning a run. The nearest that will do is then made as calm as
it can be: less noise and a higher price both make the inputs chatter less.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from controllers.search.clock import Clock
from relations.linear.error_system import lyapunov
from relations.tracking.margins import FAIR_DISK, disk_margins
from transys.support.validation import Array

from .clearances import generous_sigmas
from .lqg import COMFORTABLE, Gains

# Factors for ``Gains.with_made_up_noise``, of which every third is tried at first.
_NOISES, _STRIDE = (0, 3, 10, 30, 100, 300, 1e3, 3e3, 1e4, 3e4), 3
_PRICE_STEP, _PRICE_RUNGS = 5.0, 4  # each way
_FEWEST, _WORK = 9, 3e7  # candidates; and candidates times the cube of the states


class RobustGains(NamedTuple):
    """``gains`` has the filter, and K is its regulator for ``weights``. They are ``comfortable`` if
    their lasting error leaves ample room, or is no larger than it was."""

    gains: Gains
    weights: Array
    comfortable: bool


class _Rungs(NamedTuple):
    """A candidate: its place in ``_NOISES``, and the steps by which the price is raised."""

    noise: int
    price: int


def robust_gains(gains: Gains, weights: Array, clock: Clock) -> RobustGains | None:
    """Comfortable gains with a fair disk margin, or else those with the least error that have it.

    ``None`` if the given ones have that margin, or if no others have.
    """
    grid, given = _Candidates(gains, weights, clock), _Rungs(0, 0)
    if not (gains.stable and (nearest := grid.nearest()) and 0 < grid.disk(given) < FAIR_DISK):
        return None
    borne = max(COMFORTABLE, grid.share(given))

    def will_do(rungs: _Rungs) -> bool:
        return grid.share(rungs) <= borne and grid.disk(rungs) >= FAIR_DISK

    if found := next(filter(will_do, nearest), None):
        while calmer := next(filter(will_do, grid.calmer(found)), None):
            found = calmer
        return grid.chosen(found, comfortable=True)
    fair = (rungs for rungs in sorted(nearest, key=grid.share) if grid.disk(rungs) >= FAIR_DISK)
    return next((grid.chosen(rungs, comfortable=False) for rungs in fair), None)


class _Candidates:
    """The grid about one pair of gains. A gain of the user's has no other rung."""

    def __init__(self, gains: Gains, weights: Array, clock: Clock) -> None:
        self.gains, self.weights, self.clock = gains, weights, clock
        own_filter = gains.own_L is not None or gains.measures_the_state
        self.noises = range(0, 1 if own_filter else len(_NOISES), _STRIDE)
        self.highest = _PRICE_RUNGS if gains.own_K is None else 0
        self._filter = functools.cache(lambda noise: gains.steady_gains(_NOISES[noise]))
        self._K = functools.cache(lambda price: gains.regulator(self._priced(price)))
        self.share = functools.cache(lambda rungs: _greatest_share(gains, *self._loop(rungs)))
        self.disk = functools.cache(self._disk)

    def nearest(self) -> list[_Rungs]:
        """The others, the nearest first, and only so many as a plant of this size can afford."""
        prices = range(self.highest, -self.highest - 1, -1)
        every = [_Rungs(noise, price) for noise in self.noises for price in prices]
        every.sort(key=lambda rungs: rungs.noise / _STRIDE + abs(rungs.price))
        states = self.gains.request.plant.state_dimension
        return every[1 : 1 + max(_FEWEST, int(_WORK / states**3))]

    def calmer(self, rungs: _Rungs) -> list[_Rungs]:
        """The neighbours with a higher price, and with less noise."""
        both = _Rungs(rungs.noise, rungs.price + 1), _Rungs(rungs.noise - 1, rungs.price)
        return [other for other in both if other.noise >= 0 and other.price <= self.highest]

    def chosen(self, rungs: _Rungs, *, comfortable: bool) -> RobustGains:
        gains = self.gains.with_made_up_noise(_NOISES[rungs.noise])
        return RobustGains(gains, self._priced(rungs.price), comfortable)

    def _priced(self, price: int) -> Array:
        outputs, inputs = np.split(self.weights, [len(self.gains.scales.rows)])
        return np.r_[outputs, inputs * _PRICE_STEP**price]

    def _loop(self, rungs: _Rungs) -> tuple[Array, Array, Array]:
        """K, and the steady M and L."""
        self.clock.stage("choosing gains")
        K = self._K(rungs.price) if self.gains.own_K is None else self.gains.own_K
        return K, *self._filter(rungs.noise)

    def _disk(self, rungs: _Rungs) -> float:
        plant = self.gains.request.plant
        return disk_margins(plant, plant, *self._loop(rungs)).min()


def _greatest_share(gains: Gains, K: Array, M: Array, L: Array) -> float:
    """The greatest share of any column's scale that a generous margin for the lasting error takes.

    The filter is not Kalman's, so the error x and the estimate's error e are solved for together ::

        u  = -K x + K (I - M C) e - K M E w2
        x' = A x + B u + F w1
        e' = (A - L C) e + F w1 - L E w2
    """
    plant, scales, F, E = gains.request.plant, gains.scales, gains.F, gains.E
    (A, B), C, L = gains.steered, plant.C, L * ~gains.unread[:, None]
    from_e, from_w2 = K - K @ M @ C, -K @ M @ E
    loop = np.block([[A - B @ K, B @ from_e], [np.zeros_like(A), gains.seen - L @ C]])
    noise = np.block([[F, B @ from_w2], [F, -L @ E]])
    columns = np.block([[scales.rows, np.zeros_like(scales.rows)], [-K, from_e]])
    variances = ((columns @ lyapunov(loop, noise @ noise.T)) * columns).sum(axis=1)
    variances[len(scales.rows) :] += (from_w2**2).sum(axis=1)
    return generous_sigmas(gains.request) * (np.sqrt(abs(variances)) / scales.columns).max()
