"""Design with no grid, in stages. Each is reached only if those before did not do.

1. *Length.* With gentle gains, lengthen the run until it fits: first one that comes to rest, and
   then one that cycles. Whether a run would do with no error does not depend on the gains, so if
   none does, the gains are left alone.
2. *Gains.* Move the LQ weights towards whatever is to blame, and lengthen again, while that helps.
3. *No feedback.* An input that must rest on its limit has no room for any.
4. *Jumps.* All of this keeps the straight lines between the samples clear of obstacles. Try again
   without that.

A stage goes on only while its steps close a fair share of what is still missing.

Where the first gains have a poor disk margin, others that have a fair one are tried before them. A
run that solves the problem is then improved: it should stay where the formula last wanted it.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from controllers.guarantees.faces import Faces
from controllers.guarantees.impossible.ceilings import impossibility
from controllers.guarantees.request import Request
from controllers.guarantees.tracking.tracking_plan import TrackingPlan, assess
from controllers.logic.tasks import look_ahead, settles_in, split, waits
from controllers.search.clock import Clock, OutOfTime
from controllers.search.refusal import Outcome
from relations import TrackingRelation
from relations.linear.moments import require_room
from transys import CertificationError
from transys.support.validation import Array

from .attempt import WORK, Attempt, Draft, Layout, Sketch
from .clearances import Clearances, ErrorModel, Errors, generous_sigmas
from .lqg import Gains
from .pace import Pace, is_comfortable, length_of, settles_slowly
from .result import Result, limit, why_not_at_rest
from .robustness import RobustGains, robust_gains
from .scales import Scales

MAX_STEPS = 5000
_FIRST_STEPS, _LONGEST_DELAY, _GROWTH = 6, 40, 1.6
_LONGEST_CYCLE = 1000
_MORE_COMFORT = 0.02  # for which a run that solves the problem gives way to a longer one
_OUTDONE = 1.02  # times the best risk
_TIE = 2e-3  # in merit
_NEAR_THE_BEST = 0.1  # in score: a run that fits worse is not polished
_PATIENCE = 2  # tries with no progress
_TURNS, _GAIN_ROUNDS, _FIRST_FACTOR = 5, 5, 4.0  # of stage 2; in each, for a weight; and its step
_DIVE = WORK / 20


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
        self._brisk, self._lines, self._may_jump = True, True, False
        self._work = float(WORK)  # that is left for choices of faces that come to nothing
        self._restless = ""  # what no rest point meets, in words
        self._misses: dict[tuple[int, bool], tuple[Attempt, Sketch | None]] = {}
        self.best: Result | None = None

    def outcome(self) -> Outcome:
        """The best plan that is found in time, and what limits it."""
        timed_out = False
        try:
            self._search()
        except OutOfTime:
            timed_out = True
        plan = None if self.best is None else self.best.plan
        if plan is not None and self._solved:
            return Outcome(plan, plan.relation, "", timed_out)
        restless = self._restless and not self.limited_by_noise and not self._may_cycle
        return Outcome(
            plan,
            None if plan is None else plan.relation,
            why_not_at_rest(self.request, self._restless) if restless else limit(self.best),
            timed_out or self.clock.left <= 0,
            noise_counts=self.limited_by_noise,
            advice="a last step for each G" * bool(restless),
        )

    @functools.cached_property
    def noise_outweighs(self) -> bool:
        """Whether the lasting error alone overflows some region or range too often."""
        from scipy.special import ndtri

        sigmas = generous_sigmas(self.request)
        shares = self.gains.lasting_stds(self.gains.first_weights(sigmas))
        return bool(-ndtri(self.request.allowed_risk() / 2) * shares.max() > 1)

    @property
    def limited_by_noise(self) -> bool:
        """Whether a run was found that would do if there were no noise."""
        return self.best is not None and self.best.sketch.fits

    @property
    def steps_needed(self) -> int:
        """At most those in which the best run meets its task."""
        return 0 if self.best is None else self.best.attempt.layout.deadline

    @property
    def _solved(self) -> bool:
        return self.best is not None and self.best.risk <= self.request.allowed_risk()

    def _robust_gains(self, weights: Array) -> RobustGains | None:
        """The gains to prefer to those of these weights, if any."""
        return robust_gains(self.gains, weights, self.clock)

    def _search(self) -> None:
        first = self.gains.first_weights(generous_sigmas(self.request))
        robust = self._robust_gains(first)
        self._with_any_gains(first, robust)
        if self.best is None:  # so nothing shows that the lines are not to blame
            self._may_jump |= any(miss.layout.unrolling.passes for miss, _ in self._misses.values())
        if not self._solved and self._may_jump and not self._out_of_reach:
            self._jump(first, robust)
        if self._solved:
            self._stay()

    def _jump(self, first: Array, robust: RobustGains | None) -> None:
        """Stage 4. If a run fits already, one try at its length shows what jumps would gain."""
        clear, self._lines, self._misses, self._work = self.best, False, {}, WORK / 2
        if clear is not None and clear.sketch.fits:
            layout = clear.attempt.layout
            attempt, sketch = self._sketch(clear.attempt.errors, *length_of(layout), True)
            if sketch is not None:
                self._consider(attempt, sketch)
            if not self._solved and self._has_gained_on(clear):
                self._improve()
            return
        self.best = None
        try:
            self._with_any_gains(first, robust)
        finally:
            self.best = max(filter(None, (self.best, clear)), key=_merit, default=None)

    def _has_gained_on(self, before: Result) -> bool:
        return self.best is not None and self.best.merit > before.merit + self.best.worthwhile

    def _with_any_gains(self, first: Array, robust: RobustGains | None) -> None:
        """Gains with a fair disk margin come first if they look comfortable. If not, or if they
        fail, the promise comes first, and they get a try on the run that keeps it. But if their run
        is of a length at which the first gains have none, it is they that are improved."""
        if robust is not None and robust.comfortable:
            nearly = None
            with self._trying(robust.gains):
                self._lengthen(self._errors(robust.weights))
                nearly = self.best
            if self._solved and self._weights is robust.weights:
                return
            if nearly and nearly.plan and not self._solved and self._has_no_run(first, nearly):
                self.gains, self.best = robust.gains, nearly
                self._improve()
                return
        if not self._solved:
            self._optimise(first)
        if self._solved and (weights := self._weights) is not None:
            if (robust := robust if weights is first else self._robust_gains(weights)) is not None:
                with self._trying(robust.gains):
                    self._refit(robust.weights)
        elif self.limited_by_noise and self.gains.own_K is None:
            self._refit(None)

    def _has_no_run(self, weights: Array, like: Result) -> bool:
        """Where a slow mode is left to the loop's own gain, whether a run fits depends on that."""
        if self._brisk:
            return False
        sketch = self._sketch(self._errors(weights), *length_of(like.attempt.layout), True)[1]
        return not (sketch and sketch.fits)

    @property
    def _weights(self) -> Array | None:
        """Those of the best result."""
        assert self.best is not None and isinstance(self.best.attempt.errors, Errors)
        return self.best.attempt.errors.weights

    @contextlib.contextmanager
    def _trying(self, gains: Gains) -> Iterator[None]:
        """Search with other gains, and forget them unless they solve the problem."""
        before, self.gains = (self.gains, self.best), gains
        with contextlib.suppress(CertificationError):
            yield
        if not self._solved or self.best is before[1]:
            self.gains, self.best = before

    def _optimise(self, weights: Array) -> None:
        """Stages 1 and 2."""
        self._lengthen(self._errors(weights))
        self._improve()

    def _improve(self) -> None:
        """Stage 2, for as long as a longer run gives the gains something new to work with: it has
        closed half of the gap, or it has time for an error that settles more slowly."""
        if self._solved or not self.limited_by_noise or self.gains.own_K is not None:
            return
        for turn in range(_TURNS):
            before = self.best
            self._tune(_FIRST_FACTOR if turn == 0 else np.sqrt(_FIRST_FACTOR))
            tuned = self.best
            assert tuned is not None
            if self._solved or (turn > 0 and tuned is before) or _has_time_to_spare(tuned):
                break
            length, cycling = length_of(tuned.attempt.layout)
            self._climb(tuned.attempt.errors, cycling, beyond=length)
            best = self.best
            assert best is not None and before is not None
            freer = best is not tuned and settles_slowly(best.attempt, best.sketch)
            halved = best.merit > tuned.merit + best.missing
            if self._solved or not (self._has_gained_on(before) if freer else halved):
                break
        assert self.best is not None
        if not self._solved and self._may_cycle and not length_of(self.best.attempt.layout)[1]:
            self._climb(self.best.attempt.errors, True)

    def _errors(self, weights: Array | None) -> Errors:
        """Under the regulator for these weights; with ``None``, under no feedback."""
        self.clock.stage("choosing gains")
        if (K := self.gains.own_K) is None:
            none = np.zeros_like(self.request.plant.B.T)
            K = none if weights is None else self.gains.regulator(weights)
        return Errors(self.request, self.faces, self.gains.filtered, K, weights)

    @property
    def _may_cycle(self) -> bool:
        return not all(settles_in(term) for term in self.formula.lasting)

    def _lengthen(self, errors: ErrorModel) -> None:
        """Try runs that come to rest, and then, if a term may need that, runs that cycle."""
        self._climb(errors, False)
        if not self._solved and self._may_cycle:
            self._climb(errors, True)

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

    def _layout(
        self, length: int, cycling: bool, K: Array | None = None, *, unhurried: bool = False
    ) -> Layout:
        """The run comes to rest under the planning gain. That hurries every mode, which may take a
        large input. So it may instead do so under ``K``. If that is the loop's own gain, the loop
        is the same wherever the stored run is cut short."""
        self.clock.stage(f"planning a {'cycle' if cycling else 'run'} of {length:,} steps")
        lead_in = length // 3 if cycling and not waits(self.formula.task) else length
        return Layout(
            self.request,
            self.faces,
            self.scales,
            self._planning_gain if K is None else K,
            deadline=max(lead_in, self.needed),
            settled=lead_in,
            period=length if cycling else 1,
            lines=self._lines,
            unhurried=unhurried,
        )

    def ever_longer(self) -> Iterator[tuple[Attempt, Sketch]]:
        """The best sketch, and then one with its gains at each greater length."""
        assert self.best is not None
        yield (first := self.best.attempt), self.best.sketch
        now, cycling = length_of(first.layout)
        for length in self._lengths(cycling):
            if length > now:
                layout = self._layout(length, cycling, None if self._brisk else first.errors.K)
                attempt = Attempt(layout, first.errors)
                if (sketch := attempt.sketch()) is not None:
                    yield attempt, sketch

    def _climb(self, errors: ErrorModel, cycling: bool, *, beyond: int = 0) -> None:
        """Longer and longer runs, until one fits with comfort, or length no longer helps. If they
        go on ``beyond`` the best one's length, it is the first to beat."""
        lengths = [length for length in self._lengths(cycling) if length > beyond or not beyond]
        pace = Pace(
            self.best if beyond else None, patient=beyond > 0 or self.gains.own_K is not None
        )
        for length in lengths:
            last_chance = length == lengths[-1] or pace.stalls > 0
            attempt, sketch = self._sketch(errors, length, cycling, last_chance)
            fits, gain = bool(sketch and sketch.fits), pace.gain(sketch)
            if self._solved and gain < _MORE_COMFORT:
                return
            result = None
            if sketch is not None and (gain > 0 or fits or self.best is None):
                result = self._consider(attempt, sketch)
                assert self.best is not None
                if beyond and not self._solved and result.merit > self.best.merit - _TIE:
                    self.best = result  # more time leaves the gains more choice
            errors = attempt.errors if fits else errors
            if not (cycling or fits) and (why := attempt.against_rest()):
                self._restless = why
                return
            could_arrive = self.limited_by_noise or length >= self._crossing_time
            if could_arrive and not self.limited_by_noise and self._out_of_reach:
                return
            if self._solved and (is_comfortable(attempt, sketch) or length == self.needed):
                return
            if pace.has_run_out(attempt, sketch, result, too_short=not could_arrive):
                return

    def _sketch(
        self, errors: ErrorModel, length: int, cycling: bool, last_chance: bool
    ) -> tuple[Attempt, Sketch | None]:
        """At one length. If it takes too much to hurry a slow mode, let a firm gain hold the rest
        while that mode takes its time."""
        if (length, cycling) in self._misses:
            return self._misses[length, cycling]
        attempt = Attempt(self._layout(length, cycling, None if self._brisk else errors.K), errors)
        fixed = len(list(self._lengths(cycling))) == 1
        work = max(self._work / (1 if fixed else 3), _DIVE)
        sketch = attempt.sketch(work, last_chance=last_chance)
        if not (sketch and sketch.fits):
            self._work -= attempt.spent
        if fixed or (sketch is not None and (sketch.fits or sketch.blocked)):
            self._may_jump |= attempt.layout.unrolling.passes
        if self._brisk and attempt.is_held_back_by_its_end(sketch) and self._has_slow_mode:
            firm = self._errors(np.ones_like(self.scales.columns))
            other = Attempt(self._layout(length, cycling, firm.K), firm)
            if (again := other.sketch(_DIVE, last_chance=last_chance)) and again.fits:
                attempt, sketch, self._brisk = other, again, False
        if sketch is None or not sketch.fits:
            self._misses[length, cycling] = attempt, sketch
        return attempt, sketch

    @functools.cached_property
    def _crossing_time(self) -> int:
        return self.scales.crossing_time(self.request.plant, MAX_STEPS)

    @functools.cached_property
    def _out_of_reach(self) -> bool:
        """Whether no inputs in range would meet the formula, even if nothing were random."""
        return impossibility(self.request.asked.attainable().on_average()) is not None

    @functools.cached_property
    def _has_slow_mode(self) -> bool:
        return not np.array_equal(self._planning_gain, self.gains.planning_gain(brisk=False))

    def _consider(self, attempt: Attempt, sketch: Sketch) -> Result:
        """Polish a sketch, have the trusted code assess it, and keep it if it is the best."""
        fit, clearances = sketch.fit, attempt.clearances
        exposure = clearances.margin(fit.rows) / clearances.scale[fit.rows.column]
        result = Result(attempt, sketch, None, np.inf, fit.rows, fit.blame * (exposure + 1e-9))
        promising = (
            self.best is None
            or self._solved
            or fit.score > min(self.best.sketch.fit.score, 0) - _NEAR_THE_BEST
        )
        if sketch.fits and promising and (draft := attempt.polished(sketch)):
            if self._is_outdone(draft) and not clearances.whole:
                return Result(attempt, sketch, None, draft.risk, draft.rows, draft.blame)
            self.clock.stage("checking a run")
            run = attempt.layout.response.run(draft.parameters)
            relation = TrackingRelation(run, self.gains.filtered, clearances.K)
            with contextlib.suppress(CertificationError):
                risks = assess(self.request, relation, draft.witness)
                plan = TrackingPlan(self.request, relation, draft.witness, risks)
                if (risk := max(plan.risk, plan.input_risk)) < 1:
                    sketch = sketch._replace(witness=draft.witness)
                    result = Result(
                        attempt, sketch, plan, risk, draft.rows, draft.blame, draft.stray
                    )
        solves = result.risk <= self.request.allowed_risk()
        if self.best is None or solves or result.merit > self.best.merit:
            self.best = result
        return result

    def _is_outdone(self, draft: Draft) -> bool:
        """Then it is not worth a proof. Only for a lasting formula is its risk near the plan's."""
        least = np.inf if self.best is None else max(self.best.risk, self.request.allowed_risk())
        return _OUTDONE * least < draft.risk < 1

    def _refit(self, weights: Array | None) -> Result | None:
        """Fit a run in the best one's corridors to other gains."""
        assert self.best is not None
        with contextlib.suppress(CertificationError):
            layout, errors = self.best.attempt.layout, self._errors(weights)
            if layout.response.K is not self._planning_gain and weights is not None:
                layout = layout.under(errors.K)
            attempt = Attempt(layout, errors)
            if (sketch := attempt.refitted(self.best.sketch)) is not None:
                return self._consider(attempt, sketch)
        return None

    def _tune(self, factor: float) -> None:
        """Move the LQ weights towards the columns that are to blame.

        An LQ gain minimises a weighted sum of variances. So it is the best gain for a run when each
        column's share of that sum is its share of the blame. Blame jumps from column to column, so
        a weight's step is halved whenever it turns back.
        """
        if (weights := self._weights) is None:
            return
        steps, moves = np.full(weights.size, np.log(factor)), np.zeros(weights.size)
        result, stalls, gain, turned = self.best, 0.0, 0.0, np.zeros(weights.size, bool)
        for _ in range(_GAIN_ROUNDS * weights.size):
            if self._solved or result is None or stalls >= _PATIENCE:
                break
            assert self.best is not None
            before, clearances = self.best, result.attempt.clearances
            blame = np.bincount(result.rows.column, result.blame, weights.size)
            sizes = _error_sizes(clearances)[: clearances.response.prefix]
            if blame.sum() < 1e-9 or not (cost := weights * np.mean(sizes**2, axis=0)).any():
                break
            wish = np.log((blame / blame.sum() + 1e-9) / (cost / cost.sum() + 1e-9))
            turned |= wish * moves < 0
            steps *= np.where(wish * moves < 0, 0.5, np.where(turned, 1.1, 1 + 0.3 * (moves != 0)))
            if np.ptp(moves := np.clip(wish, -steps, steps)) < 0.1:
                break
            weights = weights * np.exp(moves)
            result = self._refit(weights := np.clip(weights / weights.max(), 1e-12, None))
            gain, previous = (result.merit if result else -np.inf) - before.merit, max(gain, 0)
            if self._has_gained_on(before):
                stalls = 0
            elif gain < -self.best.worthwhile:  # it overshot, and the next step is shorter
                stalls += _PATIENCE / (weights.size + _PATIENCE + 0.5)
            elif gain <= max(previous, 1e-9):  # else the gains have only begun to tell
                stalls += 1

    def _stay(self) -> None:
        """After a whole formula's deadline the run may leave where that last wanted it. Try
        leaving slow modes alone, more time to come to rest, and a later deadline."""
        assert self.best is not None
        if not self.best.stray:
            return
        now, errors = self.best.attempt.layout.settled, self.best.attempt.errors
        later = [length for length in self._lengths(False) if length > now][:_PATIENCE]
        K = self.best.attempt.layout.response.K
        tries = [(now, K, True), *((length, K, True) for length in later)]
        if self._has_slow_mode:
            tries.insert(0, (now, self.gains.planning_gain(brisk=False), False))
        for length, K, unhurried in tries:
            kept, attempt = (
                self.best,
                Attempt(self._layout(length, False, K, unhurried=unhurried), errors),
            )
            if (sketch := attempt.sketch(_DIVE)) is not None and sketch.fits:
                self._consider(attempt, sketch)
            if not self.best.stray:
                return
            if length > now or self.best.stray > 0.9 * kept.stray:
                self.best = kept


def _has_time_to_spare(result: Result) -> bool:
    """Whether a whole formula is met well before the deadline that the run was given."""
    attempt, met = result.attempt, result.sketch.witness.deadline
    return attempt.clearances.whole and 1.5 * met < attempt.layout.deadline


def _merit(result: Result) -> float:
    return result.merit


def _error_sizes(clearances: Clearances) -> Array:
    """By sample and column, the generous margin for the error, as a share of the column's scale."""
    band = clearances.band
    return (clearances.sigmas * band.std + (band.high - band.low) / 2) / clearances.scale
