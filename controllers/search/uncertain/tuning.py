"""Find settings under which one run keeps every sampled plant in its corridors.

Gains are worth the room that the best run leaves under them. That run is sought among a few smooth
changes of a given one. Among gains that leave fair room, the disk margin comes next, and then a
loop that is brisk enough to be proved quickly.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from controllers.guarantees.tracking.witness import Witness
from controllers.search.clock import Clock
from controllers.search.tracking.attempt import FAIR_SCORE, GOOD_SCORE, Layout
from controllers.search.tracking.clearances import WISH, Clearances
from controllers.search.tracking.fitting import MAX_COMFORT, Fit
from relations.tracking.margins import FAIR_DISK, disk_margins
from transys import CertificationError
from transys.support.validation import Array

from .robust_lqg import RobustLQG, Settings
from .roomiest import roomiest
from .samples import Loops, Responses, SampledErrors, Samples

_KNOTS = 14  # for each input
_SCREENED, _TRIALS_FOR_A_SETTING, _PATIENT_TRIALS = 32, 12, 80
_UNSTABLE, _NO_GAINS = -100.0, -200.0  # merits below any stable loop's
_BRISK = (
    40  # steps: a brisk loop's time constant is at most this, plus a quarter of the run's length
)


class Trial(NamedTuple):
    """``fit`` is the best run found under these settings, if the loops are stable. Its score is the
    least room beyond a generous margin, as a share of a scale. ``merit`` is above 1 if that is
    fair.
    """

    merit: float
    settings: Settings
    loops: Loops | None = None
    clearances: Clearances | None = None
    fit: Fit | None = None

    @property
    def score(self) -> float:
        """The fit's."""
        return -np.inf if self.fit is None else self.fit.score

    def most_to_blame(self) -> list[int]:
        """The numbers of the plants that hold the score down, the worst first."""
        if self.fit is None or self.loops is None or self.response is None:
            return [0 if self.loops is None else int(self.loops.growth.argmax())]
        blame = np.bincount(self.response.plant_of(self.fit.rows.sample), self.fit.blame)
        return list(np.argsort(-blame).tolist())

    @property
    def response(self) -> Responses | None:
        """That of the clearances."""
        found = self.clearances and self.clearances.response
        return found if isinstance(found, Responses) else None


class _Done(Exception):
    """The tuning has found what it wants."""


class Tuning:
    """For the corridors ``witness``, about the run with these ``parameters``."""

    def __init__(
        self, lqg: RobustLQG, layout: Layout, witness: Witness, parameters: Array, clock: Clock
    ) -> None:
        self.lqg, self.layout, self.witness, self.clock = lqg, layout, witness, clock
        self._origin = parameters
        self._changes = np.c_[layout.response.smooth_changes(_KNOTS), parameters]
        self._response = layout.response.along(parameters, self._changes)
        self._change: Array = np.zeros(len(self._changes.T))  # that served the last trial
        self._deadline = None if layout.formula.lasting else witness.deadline

    def tuned(self, samples: Samples, known: Settings | None) -> Trial:
        """Screen the whole range of settings, unless good ones are ``known``; and then descend by
        Nelder and Mead's method. The longer that takes, the less room will do."""
        from scipy.optimize import minimize

        free, lowest, highest = self.lqg.free, np.array(self.lqg.lowest), np.array(self.lqg.highest)
        start, size = (lowest + highest) / 2 if known is None else np.array(known), int(free.sum())
        span, trials = (highest - lowest)[free], 0 if known is None else _PATIENT_TRIALS // 2
        best, origin = Trial(-np.inf, Settings(*start)), lowest[free]

        def cost(shares: Array) -> float:
            nonlocal best, trials
            settings, trials = start.copy(), trials + 1
            settings[free] = origin + span * shares.clip(0, 1)
            trial = self.trial(samples, Settings(*settings.tolist()))
            best = max(best, trial, key=lambda trial: trial.merit)
            enough = np.interp(trials, [0, _PATIENT_TRIALS], [GOOD_SCORE, 1.5 * FAIR_SCORE])
            if best.merit >= _merit(float(enough), FAIR_DISK, 1):
                raise _Done
            return float(abs(shares - shares.clip(0, 1)).sum() - trial.merit)

        with contextlib.suppress(_Done):
            cost((start[free] - origin) / span)
            if size and (known is None or best.fit is None):
                for shares in _scattered(_SCREENED, size):
                    cost(shares)
            for width in (0.2, -0.1) if size else ():
                before, first = best.merit, (np.array(best.settings)[free] - origin) / span
                simplex = first + np.vstack([np.zeros(size), width * np.eye(size)])
                limits = {"maxfev": _TRIALS_FOR_A_SETTING * size, "xatol": 0.01, "fatol": 0.003}
                minimize(
                    cost,
                    first,
                    method="Nelder-Mead",
                    options={"initial_simplex": simplex, **limits},
                )
                if best.merit < before + 0.02 and (best.merit > 1 or known is not None):
                    break
        return best

    def trial(self, samples: Samples, settings: Settings) -> Trial:
        """How these settings serve these plants."""
        self.clock.require_time()
        with np.errstate(all="ignore"), contextlib.suppress(ValueError, CertificationError):
            if (controller := self.lqg.controller(settings)) is not None:
                return self._of_loops(
                    Loops(samples, *controller, self.layout.faces.directions), settings
                )
        return Trial(_NO_GAINS, settings)

    def _of_loops(self, loops: Loops, settings: Settings) -> Trial:
        decay, filtered = 1 - loops.growth.max(), loops.filtered
        if decay <= 0 and self.lqg.gains.stable:
            return Trial(_UNSTABLE + 50 * np.tanh(decay), settings, loops)
        errors, whole = SampledErrors(loops, self._deadline), self._deadline is not None
        clearances = Clearances(self.layout.faces, self._response, errors, whole=whole)
        rows = clearances.of_witness(self.witness)
        rows = clearances.steerable(rows.where(rows.promise != WISH))
        (room, slope), scale = clearances.affine(rows), clearances.scale[rows.column]
        room, slope = (room - clearances.sigmas * rows.std) / scale, slope / scale[:, None]
        change, score, blame = roomiest(room, slope, MAX_COMFORT, self._change)
        if not np.isfinite(score):
            return Trial(_UNSTABLE, settings, loops)
        self._change = change
        disk, slowness = 0.0, 1 / max(decay, 1e-9) / (_BRISK + self._response.prefix / 4)
        if score >= FAIR_SCORE:
            steady = filtered.gains(filtered.steady_from)
            disk = disk_margins(self.lqg.request.plant, filtered.plant, loops.K, *steady).min()
        fit = Fit(self._origin + self._changes @ change, score, rows, blame)
        return Trial(_merit(score, disk, slowness), settings, loops, clearances, fit)


def _merit(score: float, disk: float, slowness: float) -> float:
    if score < FAIR_SCORE:
        return float(-np.log1p(FAIR_SCORE - score))
    too_slow = 0.03 * float(np.log(max(slowness, 1)))
    return (
        2 + min(disk, FAIR_DISK) + 0.3 * (disk >= FAIR_DISK) + min(score, GOOD_SCORE) / 2 - too_slow
    )


def _scattered(count: int, size: int) -> Array:
    """Evenly over the unit cube, by an additive recurrence with the roots of primes."""
    return np.arange(1.0, count + 1)[:, None] * np.sqrt([2, 3, 5, 7, 11, 13][:size]) % 1
