"""Design with no grid: lengthen the run until it fits, and tune the gains to what limits it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from controllers.guarantees.faces import Faces
from controllers.guarantees.request import Request
from controllers.guarantees.tracking.tracking_plan import TrackingPlan, assess
from controllers.logic.tasks import look_ahead, settles_in, split, waits
from controllers.search.clock import Clock, OutOfTime
from controllers.search.refusal import Outcome
from relations import TrackingRelation
from relations.linear.moments import require_room
from relations.linear.round_off import TOLERATED, blamed
from relations.tracking.tracking_error import TrackingError
from transys import CertificationError
from transys.support.validation import Array

from .attempt import FAIR_SCORE, GOOD_SCORE, Attempt, Layout, Sketch
from .clearances import Clearances, Errors, Rows, generous_sigmas
from .lqg import Gains
from .robustness import RobustGains, robust_gains
from .scales import Scales

MAX_STEPS = 5000
_FIRST_STEPS, _LONGEST_DELAY, _GROWTH = 6, 40, 1.6
_LONGEST_CYCLE = 1000
_PROGRESS, _CHOICE_PROGRESS = 2e-3, 0.1  # in score, for which a longer run is worth trying
_PATIENCE, _TOUR_PATIENCE = 2, 3  # lengths with no progress; more for several goals, or obstacles
_SHORTEST_TOUR = 50
_GAIN_ROUNDS, _FIRST_FACTOR = 7, 16.0


class Result(NamedTuple):
    """What came of a sketch. ``badness`` is the plan's risk, or above 1 if there is no plan."""

    attempt: Attempt
    sketch: Sketch
    plan: TrackingPlan | None
    badness: float
    rows: Rows
    blame: Array


class RunSearch:
    """The search for one request."""

    def __init__(
        self, request: Request, K: ArrayLike | None, L: ArrayLike | None, clock: Clock
    ) -> None:
        self.request, self.clock, self.formula = request, clock, split(request.parsed)
        self.needed = look_ahead(request.parsed)
        if self.needed > MAX_STEPS:
            raise ValueError(
                f"the formula's step bounds add up to {self.needed:,}, past the limit of "
                f"{MAX_STEPS:,}"
            )
        require_room(2 * request.plant.state_dimension + len(request.plant.C))
        self.faces = Faces(request.regions, len(request.plant.H))
        self.scales = Scales(request, self.faces)
        self.gains = Gains(request, self.scales, K, L, finite=not self.formula.lasting)
        self._planning_gain = self.gains.planning_gain()
        self.best: Result | None = None

    def outcome(self) -> Outcome:
        """The best plan that is found in time, and what limits it."""
        timed_out = False
        try:
            self._search()
        except OutOfTime:
            timed_out = True
        plan = None if self.best is None else self.best.plan
        return Outcome(
            plan,
            None if plan is None else plan.relation,
            "" if self._solved else self._limit() + self._round_off(),
            timed_out or self.clock.left <= 0,
        )

    def noise_outweighs(self) -> bool:
        """Whether the lasting error alone overflows some region or range too often."""
        from scipy.special import ndtri

        sigmas = generous_sigmas(self.request)
        shares = self.gains.lasting_stds(self.gains.first_weights(sigmas))
        return bool(-ndtri(self.request.allowed_risk() / 2) * shares.max() > 1)

    @property
    def limited_by_noise(self) -> bool:
        """Whether a run was found that would do if there were no noise."""
        return self.best is not None and self.best.sketch.fit.score > -1

    @property
    def _solved(self) -> bool:
        return self.best is not None and self.best.badness <= self.request.allowed_risk()

    def _robust_gains(self, weights: Array) -> RobustGains | None:
        """The gains to prefer to those of these weights, if any."""
        return robust_gains(self.gains, weights, self.clock)

    def _search(self) -> None:
        """Gains with a fair disk margin come first if they look comfortable. If not, or if they
        fail, the promise comes first, and they get a try on the run that keeps it."""
        first = self.gains.first_weights(generous_sigmas(self.request))
        robust = self._robust_gains(first)
        if robust is not None and robust.comfortable:
            with self._trying(robust.gains):
                self._lengthen(self._errors(robust.weights), patient=False)
            if self._solved:
                return
        weights = self._optimise(first)
        if self._solved and not np.array_equal(weights, first):
            robust = self._robust_gains(weights)
        if self._solved and robust is not None:
            with self._trying(robust.gains):
                self._refit(robust.weights)

    @contextlib.contextmanager
    def _trying(self, gains: Gains) -> Iterator[None]:
        """Search with other gains, and forget them unless they solve the problem."""
        before, self.gains = (self.gains, self.best), gains
        with contextlib.suppress(CertificationError):
            yield
        if not self._solved or self.best is before[1]:
            self.gains, self.best = before

    def _optimise(self, weights: Array) -> Array:
        """The first gains are gentle. If noise is then in the way, better gains come before a
        longer run; and with those, other lengths and faces may suit. Returns the last weights."""
        tunable = self.gains.own_K is None
        self._lengthen(self._errors(weights), patient=not tunable)
        if self._solved or self.best is None or not tunable:
            return weights
        before, layout = self.best.badness, self.best.attempt.layout
        weights = self._tune(weights)
        if self._solved:
            return weights
        fixed_length = len(list(self._lengths(cycling=False))) == 1
        noise_decides = self.limited_by_noise and not fixed_length
        if self.best.badness < 0.8 * before or (noise_decides and not layout.unrolling.has_choices):
            self._lengthen(self._errors(weights), patient=True)
            weights = self._tune(weights)
        return weights

    def _errors(self, weights: Array) -> Errors:
        self.clock.stage("choosing gains")
        K = self.gains.regulator(weights) if self.gains.own_K is None else self.gains.own_K
        return Errors(self.request, self.faces, self.gains.filtered, K)

    def _lengthen(self, errors: Errors, *, patient: bool) -> None:
        """Try runs that come to rest, and then, if a term may need that, runs that cycle."""
        self._climb(errors, cycling=False, patient=patient)
        if not self._solved and not all(settles_in(term) for term in self.formula.lasting):
            self._climb(errors, cycling=True, patient=patient)

    def _lengths(self, cycling: bool) -> Iterator[int]:
        """The times to allow for goals with no deadline, for settling, or for a cycle."""
        lasting = self.formula.lasting
        if not lasting and not waits(self.formula.task):
            yield self.needed
            return
        # An input may take as many steps to show as there are states.
        length = max(_FIRST_STEPS, min(self.request.plant.state_dimension, _LONGEST_DELAY))
        if not cycling and not any(waits(term) for term in lasting):
            length = max(length, self.needed)
        while length < (_LONGEST_CYCLE if cycling else MAX_STEPS):
            yield length
            length = int(length * _GROWTH)
        yield _LONGEST_CYCLE if cycling else MAX_STEPS

    def _layout(self, length: int, cycling: bool) -> Layout:
        self.clock.stage(f"planning a {'cycle' if cycling else 'run'} of {length:,} steps")
        lead_in = length // 3 if cycling and not waits(self.formula.task) else length
        return Layout(
            self.request,
            self.faces,
            self.scales,
            self._planning_gain,
            deadline=max(lead_in, self.needed),
            settled=lead_in,
            period=length if cycling else 1,
        )

    def ever_longer(self) -> Iterator[tuple[Attempt, Sketch]]:
        """The best sketch, and then one with its gains at each greater length."""
        assert self.best is not None
        yield (first := self.best.attempt), self.best.sketch
        cycling = (period := first.layout.response.period) > 1
        for length in self._lengths(cycling):
            if length > (period if cycling else first.layout.settled):
                attempt = Attempt(self._layout(length, cycling), first.errors, self.clock)
                if (sketch := attempt.sketch(near_miss=False)) is not None:
                    yield attempt, sketch

    def _climb(self, errors: Errors, *, cycling: bool, patient: bool) -> None:
        """Longer and longer runs, until one fits with comfort, or length no longer helps."""
        score, gain, stalls = -np.inf, np.inf, 0
        for length in self._lengths(cycling):
            layout = self._layout(length, cycling)
            attempt = Attempt(layout, errors, self.clock)
            choices = layout.unrolling.has_choices
            # How near a tour of several goals comes says little while it is far too short.
            touring = choices and (cycling or waits(self.formula.task))
            too_early = touring and length < _SHORTEST_TOUR
            sketch = attempt.sketch(near_miss=not too_early)
            found = -np.inf if sketch is None else sketch.progress
            gain, previous = (found - score if found > score + 1e-9 else 0.0), gain
            if self._solved and gain < 10 * _PROGRESS:
                return
            if sketch is not None and (gain > 0 or found > -1 or self.best is None):
                self._consider(attempt, sketch)
            comfortable = found >= (FAIR_SCORE if choices else GOOD_SCORE)
            if self._solved and (comfortable or length == self.needed):
                return

            if score > -1 and (choices or not patient):
                # Only noise is in the way. Choices make the score wander, and cost the most.
                stalled, patience = gain < _CHOICE_PROGRESS, 1
            else:
                stalled = not too_early and (gain == 0 or gain < min(_PROGRESS, previous))
                patience = _TOUR_PATIENCE if touring or found == -1 else _PATIENCE
            stalls, score = stalls + 1 if stalled else 0, max(score, found)
            if stalls >= patience:
                return

    def _consider(self, attempt: Attempt, sketch: Sketch) -> bool:
        """Polish a sketch, and have the trusted code assess it. Returns whether it is the best."""
        fit, clearances = sketch.fit, attempt.clearances
        exposure = _error_sizes(clearances)[fit.rows.sample, fit.rows.column]
        result = Result(
            attempt, sketch, None, 2 - fit.score, fit.rows, fit.blame * (exposure + 1e-9)
        )
        if fit.score > -1 and (draft := attempt.polished(sketch)):
            self.clock.stage("checking a run")
            run = attempt.layout.response.run(draft.parameters)
            relation = TrackingRelation(run, self.gains.filtered, clearances.K)
            with contextlib.suppress(CertificationError):
                risks = assess(self.request, relation, draft.witness)
                plan = TrackingPlan(self.request, relation, draft.witness, risks)
                if (risk := max(plan.risk, plan.input_risk)) < 1:
                    sketch = sketch._replace(witness=draft.witness)
                    result = Result(attempt, sketch, plan, risk, draft.rows, draft.blame)
        solves = result.badness <= self.request.allowed_risk()
        if better := self.best is None or solves or result.badness < self.best.badness:
            self.best = result
        return better

    def _refit(self, weights: Array) -> bool:
        """Fit a run in the best one's corridors to other gains. Returns whether it is the best."""
        assert self.best is not None
        with contextlib.suppress(CertificationError):
            attempt = Attempt(self.best.attempt.layout, self._errors(weights), self.clock)
            sketch = attempt.fitted(self.best.sketch.witness)
            return sketch is not None and self._consider(attempt, sketch)
        return False

    def _tune(self, weights: Array) -> Array:
        """Move the LQ weights towards the columns that are to blame.

        An LQ gain minimises a weighted sum of variances. So it is the best gain for a run when each
        column's share of that sum is its share of the blame.
        """
        factor = _FIRST_FACTOR
        for _ in range(_GAIN_ROUNDS):
            assert self.best is not None
            best, clearances = self.best, self.best.attempt.clearances
            blame = np.bincount(best.rows.column, best.blame, weights.size)
            cost = weights * np.mean(
                _error_sizes(clearances)[: clearances.response.prefix] ** 2, axis=0
            )
            if self._solved or blame.sum() < 1e-3 or not cost.any():
                break
            ratio = (blame / blame.sum() + 1e-9) / (cost / cost.sum() + 1e-9)
            trial = weights * np.clip(ratio, 1 / factor, factor)
            trial = np.clip(trial / trial.max(), 1e-10, None)
            if not self._refit(trial):
                factor = np.sqrt(min(factor, max(ratio.max(), 1 / ratio.min())))
                if factor < 1.3:
                    break
                continue
            weights = trial
            if self.best.badness > (1 - _PROGRESS) * best.badness:
                break
        return weights

    def _limit(self) -> str:
        """The row that is most to blame, in words."""
        if self.best is None:
            return "no nominal run was found that keeps the inputs in range and the formula's steps"
        rows, clearances = self.best.rows, self.best.attempt.clearances
        blame = self.best.blame if self.best.plan else self.best.sketch.fit.blame
        if not blame.any():
            return "the run's error between the steps that the search looks at"
        outputs = len(self.faces.directions)
        shares = np.bincount(rows.column, blame)
        of_faces = (rows.column < outputs) & (blame > 0)
        if not self.best.plan and of_faces.any():  # duals of the two kinds are not comparable
            worst = [of_faces, (rows.column >= outputs) & (blame > 0)]
        else:
            order = np.argsort(-shares)[:2]
            worst = [
                rows.column == column for column in order if shares[column] > 0.2 * shares.max()
            ]
        return ", with ".join(
            clearances.in_words(rows, int(np.argmax(blame * among)))
            for among in worst
            if among.any()
        )

    def _round_off(self) -> str:
        """The end of ``_limit``, if the controller's round-off takes a share of some region."""
        if self.best is None:
            return ""
        attempt, outputs = self.best.attempt, len(self.faces.directions)
        run = attempt.layout.response.run(self.best.sketch.fit.parameters)
        problem = self.gains.filtered, attempt.clearances.K, self.request.noise
        steps = min(attempt.layout.deadline + 1, _LONGEST_DELAY)
        with contextlib.suppress(CertificationError):
            counted, exact = (
                TrackingError(*problem, exact).deviation(run, self.faces.directions, steps)
                for exact in (False, True)
            )
            added = counted.outputs.high[:steps] - exact.outputs.high[:steps]
            if (added > TOLERATED * self.scales.columns[:outputs]).any():
                return f"; and {blamed(added.max())}"
        return ""


def _error_sizes(clearances: Clearances) -> Array:
    """By sample and column, the generous margin for the error, as a share of the column's scale."""
    band = clearances.band
    return (clearances.sigmas * band.std + np.maximum(-band.low, band.high)) / clearances.scale
