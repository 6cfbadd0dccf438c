"""Gains and a certificate for a nonlinear plant, over one region."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from relations import TubeRelation
from relations.tube.tube_error import Setting, Sizes, TubeError
from transys.support.validation import Array

from . import lmis

_FLOOR = 1e-3  # cells: noise that the gains are chosen against, where there is less
_FIRST_RATE = 0.6
_ROUNDS, _HEADROOM = 12, 1.02  # for the sizes of the error that the Jacobians' rest acts on


class NoTube(Exception):
    """No certificate was found. The message says for which of the errors."""


class NoGain(NoTube):
    """One of the errors has none, even on its own."""


class NoObserver(NoGain):
    """The estimate's error has none. It does not depend on how the inputs act."""


class TubeSearch:
    """``wanted`` is, for each state, about the widest tube that the regions can take. ``tick`` is
    called before each solve."""

    def __init__(
        self,
        setting: Setting,
        wanted: Array,
        K: Array | None,
        L: Array | None,
        tick: Callable[[], None],
    ) -> None:
        self.setting, self.wanted, self.K, self.L, self.tick = setting, wanted, K, L, tick
        self.input_unit = np.where(setting.limits.radius > 0, setting.limits.radius, 1)
        self.n, self.C = len(wanted), setting.plant.C

    @functools.cached_property
    def observer(self) -> tuple[Array, Array]:
        """L, and a Q for x - x_hat alone."""
        setting, n = self.setting, self.n
        starts = setting.initial_errors()[:, n:]
        process = np.maximum(setting.step_noise, _FLOOR * setting.unit)
        sensor = np.maximum(setting.sensor_noise, _FLOOR * abs(self.C) @ setting.unit)
        seen = _positive(abs(self.C) @ self.wanted)
        size = max(
            (process / self.wanted).max(), (sensor / seen).max(), (starts / self.wanted).max()
        )
        unit, y_unit = size * self.wanted, size * seen
        solve = functools.partial(
            lmis.observer,
            [J[:, :n] * unit / unit[:, None] for J in setting.jacobians.vertices()],
            self.C * unit / y_unit[:, None],
            (process / unit, sensor / y_unit),
            starts / unit,
            None if self.L is None else self.L * y_unit / unit[:, None],
        )
        if (best := lmis.best_rate(solve, self.tick, _FIRST_RATE)) is None:
            gain = "no L was found that makes" if self.L is None else "the given L does not make"
            raise NoObserver(f"{gain} the estimate converge at every Jacobian")
        L = best.found * unit[:, None] / y_unit if self.L is None else self.L
        return L, best.Q * np.outer(unit, unit)

    def interface(self, weight: float) -> tuple[Array, Array, float]:
        """K, a Q for x_hat - x_bar alone, and its rate. ``weight`` is that of the inputs' range."""
        setting, (L, Q) = self.setting, self.observer
        innovation_size = np.sqrt(abs(np.diag(self.C @ Q @ self.C.T))) + setting.sensor_noise
        pushes = np.c_[L * innovation_size, np.diag(_FLOOR * setting.unit)]
        size = abs(pushes / self.wanted[:, None]).max()
        unit, u_unit = size * self.wanted, size * self.input_unit
        solve = functools.partial(
            lmis.interface,
            [J * np.r_[unit, u_unit] / unit[:, None] for J in setting.jacobians.vertices()],
            pushes / unit[:, None],
            weight,
            None if self.K is None else self.K * unit / u_unit[:, None],
        )
        if (best := lmis.best_rate(solve, self.tick, _FIRST_RATE)) is None:
            gain = "no K was found that holds" if self.K is None else "the given K does not hold"
            raise NoGain(f"{gain} the plant to its nominal model at every Jacobian")
        K = best.found * u_unit[:, None] / unit if self.K is None else self.K
        return K, best.Q * np.outer(unit, unit), best.rate

    def relation(self, weight: float) -> TubeRelation:
        """One that has passed its check."""
        from scipy.linalg import block_diag

        (L, estimation), (K, tracking, rate) = self.observer, self.interface(weight)
        error = TubeError(self.setting, K, L)
        return self.certified(error, block_diag(tracking, estimation), rate, weight)

    def certified(self, error: TubeError, guess: Array, rate: float, weight: float) -> TubeRelation:
        """The joint Q for given gains, from a ``guess`` at it and at its rate.

        What the Jacobians' rest adds depends on the error's size, and the other way round. So the
        sizes are assumed, and raised until the Q that comes out is within them.
        """
        unit, rows = np.sqrt(abs(np.diag(guess))), error.rows()
        vertices = [A * unit / unit[:, None] for A in error.vertices()]
        starts = error.setting.initial_errors() / unit
        costs = np.vstack(
            [
                rows.tube / self.wanted[:, None],
                weight**0.5 * rows.feedback / self.input_unit[:, None],
            ]
        )
        sizes = _sizes(error, guess)
        for attempt in range(_ROUNDS):
            solve = functools.partial(
                lmis.joint, vertices, error.pushes(sizes) / unit[:, None], starts, costs * unit
            )
            self.tick()
            best = solve(rate) if attempt else lmis.best_rate(solve, self.tick, rate)
            if best is None:
                break
            Q, rate = best.Q * np.outer(unit, unit), best.rate
            found = _sizes(error, Q)
            assumed, needed = abs(error.pushes(sizes)), abs(error.pushes(found))
            if (needed <= assumed).all() and (attempt or (assumed <= 1.1 * needed).all()):
                if (relation := TubeRelation(error, Q, best.found)).verify():
                    return relation
                break
            sizes = Sizes(*(size * _HEADROOM ** (1 + attempt) for size in found))
        raise NoTube("no one Q was found that bounds both errors at every Jacobian")


def _sizes(error: TubeError, Q: Array) -> Sizes:
    return Sizes(*(np.sqrt(abs(np.diag(rows @ Q @ rows.T))) for rows in error.rows()))


def _positive(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1)
