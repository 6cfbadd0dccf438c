"""Try gains, from deadbeat to gentle, until a request can be planned; or say what can be."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from controllers.guarantees.design import Design
from controllers.guarantees.grid.cell_risks import CellRisks
from controllers.guarantees.grid.grid_plan import GridPlan
from controllers.guarantees.grid.problem import GridProblem
from controllers.guarantees.plan import Shortfall
from controllers.search.clock import OutOfTime, running_clock
from controllers.search.gains import kalman_gain, lq_gain, quietly
from relations import certify
from relations.linear.round_off import TOLERATED, blamed
from transys import CertificationError, LTISystem, OutOfDomain, Unrealizable
from transys.support.validation import Array, matrix
from transys.support.values import listing

from .grid_search import Games, NoInputRange, Planner
from .nominal_game import Style

# Input weights, as multiples of the inputs' effect on z: from nearly deadbeat to nearly no
# feedback, in steps small enough not to pass over a narrow range of gains that work.
_WEIGHTS = 0.02 * 1.6 ** np.arange(20)
_GAINS_IN_A_PROBE = 3
# The confidences that a refusal may name: their risks have two digits.
_CONFIDENCES = [k / 100 for k in range(1, 90)] + [
    round(1 - digits / 10**places, places)
    for places in range(3, 11)
    for digits in range(100, 10, -1)
]


class Found(NamedTuple):
    """A plan, its style, and whether its K has an input weight."""

    plan: GridPlan
    style: Style
    weighted: bool


def design_on_a_grid(
    problem: GridProblem,
    K: ArrayLike | None,
    L: ArrayLike | None,
    progress: bool | None,
    seconds: float,
) -> Design:
    """The paper's pipeline, with margins; or ``Unrealizable``."""
    request = problem.request
    if problem.states.index(request.estimate) is None:
        raise OutOfDomain(
            f"the start is outside the winning set: the nominal model starts at estimate = "
            f"{listing(request.estimate)}, which is not in {problem.states!r}"
        )
    with running_clock(seconds, progress, "cells decided") as clock:
        try:
            ladder = GainLadder(problem, K, L, clock.count)
            try:
                plan, _, weighted = ladder.plan(request.confidence, quickest=True)
            except Shortfall as shortfall:
                raise ladder.refusal(shortfall) from None
        except OutOfTime:
            raise Unrealizable(
                f"{request.formula!r} was not solved on this grid within time_limit={seconds:g} s; "
                "a controller may exist. More time or a coarser grid may help"
            ) from None
    error = plan.risks.error
    relation = certify(request.plant, K=error.K, L=error.L, estimate=request.estimate)
    return Design(plan, relation, weighted)


class GainLadder:
    """Remembers the risks of each gain, which do not depend on the confidence."""

    def __init__(
        self,
        problem: GridProblem,
        K: ArrayLike | None,
        L: ArrayLike | None,
        tick: Callable[[int], object],
    ) -> None:
        self.problem, self.request, self.games = problem, problem.request, Games(problem, tick)
        plant = self.request.plant
        n, m = plant.B.shape
        self.L = quietly(self._observer_gain) if L is None else matrix("L", L, n, len(plant.C))
        self.K = None if K is None else matrix("K", K, m, n)
        self._tried: list[tuple[CellRisks, float | None]] = []
        self._untried = self._candidates()

    def _observer_gain(self) -> Array:
        plant, noise = self.request.plant, self.request.noise
        if noise is not None:
            process, sensor = np.split(abs(noise.centre) + noise.radius, [plant.F.shape[1]])
            plant = plant.replace(F=plant.F * process, E=plant.E * sensor)
        return kalman_gain(plant)

    def _candidates(self) -> Iterator[tuple[CellRisks, float | None]]:
        """Risks, with the size of the input weight behind them."""
        plant, inputs = self.request.plant, self.request.inputs
        if self.K is not None:
            yield CellRisks(self.problem, self.K, self.L), None
            return
        half = (inputs.upper - inputs.lower) / 2
        half = np.where(half > 0, half, 1e-9 * (half.max() or 1))
        effect = _first_effect(plant, half)
        previous, failure = None, None
        for weight in (0.0, *(_WEIGHTS * effect)):
            K = quietly(lq_gain, plant, np.diag(weight / half))
            if previous is None or not np.allclose(K, previous, rtol=0.01, atol=0):
                try:
                    yield CellRisks(self.problem, K, self.L), weight
                    previous = K
                except CertificationError as error:
                    failure = error
        if previous is None and failure is not None:
            raise failure

    def _gains(self) -> Iterator[tuple[CellRisks, float | None]]:
        yield from self._tried
        for candidate in self._untried:
            self._tried.append(candidate)
            yield candidate

    def plan(self, confidence: float, *, quickest: bool, like: Style | None = None) -> Found:
        """A plan with the least input weight that has one; or ``Shortfall``.

        With ``like`` the search is brief: that style, and the first few gains that leave room.
        """
        failures, played = [], 0
        for risks, weight in self._gains():
            try:
                planner = Planner(risks, self.request.allowed_risk(confidence), self.games)
                played += 1
                return Found(*planner.plan(quickest=quickest, like=like), weighted=bool(weight))
            except Shortfall as failure:
                failures.append(failure)
            if like is not None and played == _GAINS_IN_A_PROBE:
                break
        if isinstance(failures[0], NoInputRange):
            for later in failures:
                if not isinstance(later, NoInputRange):
                    raise Shortfall(f"{failures[0]}, and with gentler gains {later}")
        raise failures[0]

    def _round_off(self) -> float:
        """What it adds to z in the long run, under the first gains."""
        risks, outputs = self._tried[0][0], len(self.request.plant.H)
        assert risks.error.K is not None
        exact = CellRisks(self.problem, risks.error.K, self.L, exact=True)
        return float((risks.outputs.high[-1] - exact.outputs.high[-1])[:outputs].max())

    def refusal(self, shortfall: Shortfall) -> Unrealizable:
        """The error for a request that failed, with the best confidence that does not."""
        request, worded = self.request, self.request.signals.worded
        advice = "Wider regions or inputs, better sensors or a finer grid may help"
        if (added := self._round_off()) > TOLERATED * (
            abs(request.plant.H) @ self.problem.states.step
        ).max():
            advice = f"Some room goes to {blamed(added)}"
        if request.certain:
            return Unrealizable(
                f"{request.formula!r} was not solved with certainty on this grid: "
                + worded(f"{shortfall}. {advice}")
            )
        options = [option for option in _CONFIDENCES if option < request.confidence]
        reasons = {len(options): shortfall}

        style = None  # of the last success

        def fails(place: int) -> bool:
            nonlocal style
            try:
                style = self.plan(options[place], quickest=False, like=style).style
            except Shortfall as failure:
                reasons[place] = failure
            return place in reasons

        place = 0
        if options and not fails(0):
            place = bisect.bisect_left(range(len(options)), True, lo=1, key=fails)
        best = options[place - 1] if place else None
        outcome = "no useful confidence was found"
        if best:
            failed = [*options, request.confidence][place]
            outcome = f"the best found lies between {best:.12g}, which succeeds, and {failed:.12g}"
        error = Unrealizable(
            f"{request.formula!r} was not solved on this grid at confidence "
            + worded(f"{request.confidence:.12g}; {outcome}. The limit: {reasons[place]}. {advice}")
        )
        error.best_confidence = best
        return error


def _first_effect(plant: LTISystem, inputs: Array) -> float:
    """How far inputs of this size move z, at the first step at which they do."""
    moved = plant.B * inputs
    for _ in range(len(plant.A) + 1):
        if size := float(np.linalg.norm(plant.H @ moved)):
            return size
        moved = plant.A @ moved
    return 1.0
