"""Try gains, from deadbeat to gentle, until a request can be planned; or say what can be."""

from __future__ import annotations

import bisect
import itertools
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from controllers.guarantees.grid.assessment import Shortfall
from controllers.guarantees.grid.cell_risks import Risks
from controllers.guarantees.request import Request
from controllers.refinement.gains import kalman_gain, lq_gain
from transys import CertificationError, Unrealizable
from transys.support.validation import Array, matrix

from .planner import NoInputRange, Plan, Planner

_WEIGHTS = 0.02 * 1.6 ** np.arange(20)
# The confidences that a refusal may name: their risks have two digits.
_CONFIDENCES = [k / 100 for k in range(1, 90)] + [
    round(1 - digits / 10**places, places)
    for places in range(3, 11)
    for digits in range(100, 10, -1)
]


def allowed_risk(request: Request, confidence: float) -> float:
    """A risk just small enough that the rounded probability is still at least ``confidence``."""
    return 0.0 if request.certain else max(1 - confidence - 2.0**-51, 0.0)


class GainSearch:
    """Remembers the risks of each gain, which do not depend on the confidence."""

    def __init__(
        self,
        request: Request,
        K: ArrayLike | None,
        L: ArrayLike | None,
        tick: Callable[[int], object],
    ) -> None:
        self.request, self.tick, plant = request, tick, request.plant
        n, m = plant.B.shape
        self.L = _quietly(self._observer_gain) if L is None else matrix("L", L, n, len(plant.C))
        self.K = None if K is None else matrix("K", K, m, n)
        self._tried: list[tuple[Risks, float | None]] = []
        self._untried = self._candidates()

    def _observer_gain(self) -> Array:
        plant, noise = self.request.plant, self.request.noise
        if noise is not None:
            process, sensor = np.split(abs(noise.centre) + noise.radius, [plant.F.shape[1]])
            plant = plant.replace(F=plant.F * process, E=plant.E * sensor)
        return kalman_gain(plant)

    def _candidates(self) -> Iterator[tuple[Risks, float | None]]:
        """Risks, with the size of the input weight behind them."""
        plant, inputs = self.request.plant, self.request.inputs
        if self.K is not None:
            yield Risks(self.request, self.K, self.L), None
            return
        half = (inputs.upper - inputs.lower) / 2
        half = np.where(half > 0, half, 1e-9 * (half.max() or 1))
        powers = itertools.accumulate(
            [plant.B * half] + [plant.A] * len(plant.A), lambda b, a: a @ b
        )
        effect = next((size for b in powers if (size := float(np.linalg.norm(plant.H @ b)))), 1.0)
        previous, failure = None, None
        for weight in (0.0, *(_WEIGHTS * effect)):
            K = _quietly(lambda: lq_gain(plant, np.diag(weight / half)))  # noqa: B023
            if previous is None or not np.allclose(K, previous, rtol=0.01, atol=0):
                try:
                    yield Risks(self.request, K, self.L), weight
                    previous = K
                except CertificationError as error:
                    failure = error
        if previous is None and failure is not None:
            raise failure

    def _gains(self) -> Iterator[tuple[Risks, float | None]]:
        yield from self._tried
        for candidate in self._untried:
            self._tried.append(candidate)
            yield candidate

    def plan(self, confidence: float, *, quickest: bool) -> tuple[Plan, float | None]:
        """A plan with the least input weight that has one, and that weight; or ``Shortfall``."""
        failures = []
        for risks, weight in self._gains():
            try:
                planner = Planner(risks, allowed_risk(self.request, confidence), self.tick)
                return planner.plan(quickest=quickest), weight
            except Shortfall as failure:
                failures.append(failure)
        if isinstance(failures[0], NoInputRange):
            for later in failures:
                if not isinstance(later, NoInputRange):
                    raise Shortfall(f"{failures[0]}, and with gentler gains {later}")
        raise failures[0]

    def refusal(self, shortfall: Shortfall) -> Unrealizable:
        """The error for a request that failed, with the best confidence that does not."""
        request = self.request
        advice = "Wider regions or inputs, better sensors or a finer grid may help"
        if request.certain:
            return Unrealizable(
                f"{request.formula!r} cannot be made certain: {shortfall}. {advice}"
            )
        options = [option for option in _CONFIDENCES if option < request.confidence]
        reasons = {len(options): shortfall}

        def fails(place: int) -> bool:
            try:
                self.plan(options[place], quickest=False)
            except Shortfall as failure:
                reasons[place] = failure
            return place in reasons

        place = 0
        if options and not fails(0):
            place = bisect.bisect_left(range(len(options)), True, lo=1, key=fails)
        best = options[place - 1] if place else None
        outcome = "no useful confidence can"
        if best:
            failed = [*options, request.confidence][place]
            outcome = (
                f"the best that can lies between {best:.12g}, which succeeds, and {failed:.12g}"
            )
        error = Unrealizable(
            f"{request.formula!r} cannot be guaranteed at confidence {request.confidence:.12g}; "
            f"{outcome}. The limit: {reasons[place]}. {advice}"
        )
        error.best_confidence = best
        return error


def _quietly(gain: Callable[[], Array]) -> Array:
    """Any stabilising gain will do here, since the guarantee is worked out for the gain itself."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no one stabilising")
        return gain()
