"""Design for a nonlinear plant with no grid: try runs of several lengths, until a tube fits one.

1. *Climb.* Longer and longer runs along one way through the regions, until that stops helping.
2. *Between.* Lengths next to the best, until that stops helping too, or the tries since have
   cost as much as those up to it. Length does little for a tube that is too wide at rest.
3. *Detours.* The same along a way that avoids the face to blame, from the length that did best.
4. *Cycles.* All of that again with a run that cycles, if the plant cannot be held at rest.

Each try takes rounds, and the later ones cost most. So it goes on only while it is ahead of the
best try so far, round for round.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from controllers.guarantees.faces import Face
from controllers.guarantees.tracking.nonlinear_request import NonlinearRequest
from controllers.logic.tasks import is_always, look_ahead, settles_in, split, waits
from controllers.search.clock import Clock, OutOfTime
from controllers.search.refusal import Outcome
from controllers.search.unrolling import NO
from transys.support.validation import Array

from .attempt import NEAR_MISS, NO_RUN, Attempt, Trial
from .course import Course
from .diagnosis import explained
from .model import Model
from .waypoints import evenly, waypoints

MAX_STEPS, _LONGEST_CYCLE = 1000, 300
_FIRST_STEPS, _GROWTH = 8, 1.5
_PATIENCE, _PROGRESS = 2, 0.95  # lengths, whose badness is not that share of the least before
_COST_PROGRESS = 0.8  # the same for the planner's cost, while there is no run
_SETBACK = 1.1  # times the least badness: the best length has been passed
_CLOSE_LENGTHS = 1.12  # between two with this ratio, no other is tried
_TIGHT = 0.3  # of its guessed margins: the shortest run is passed over if it gives up more
_LONG_RUN = 100  # steps; one that is longer is too dear to pass over
_DETOURS = 4
_DECAYING = 0.998  # the most of its size that a mode keeps in a step
_PASSED_OVER = NO_RUN - 1
_SEARCH_TIME = 0.85  # of the limit; the rest is for explaining a refusal


@dataclass
class _Way:
    """What is known of a way through the regions that relies on none of the faces ``shunned``."""

    shunned: frozenset[Face] = frozenset()
    waypoints: dict[int, Array | None] = field(default_factory=dict)
    lead: Trial = Trial(np.inf, "")  # noqa: RUF009
    length: int = _FIRST_STEPS  # of the lead, if that has a run; until then, the first to try
    steps_judged: int = 0  # of all rounds with a run
    steps_to_the_lead: int = 0  # of those, up to the end of the lead's try


class NonlinearSearch:
    """The search for one request."""

    def __init__(self, request: NonlinearRequest, clock: Clock) -> None:
        self.request, self.formula = request, split(request.parsed)
        self._whole_clock, self.clock = clock, Clock(clock.bar, _SEARCH_TIME * clock.left)
        self.needed = look_ahead(request.parsed)
        if self.needed > MAX_STEPS:
            raise ValueError(
                f"the formula's step bounds add up to {self.needed:,}, past the limit of "
                f"{MAX_STEPS:,} for a nonlinear plant"
            )
        self.model, self._caution = Model(request), 1.0
        self.best = Trial(np.inf, "no way from the start through the regions was found")
        self._way, self._pace = _Way(), list[float]()  # the best try's least badness by round

    def outcome(self) -> Outcome:
        """The best plan that is found in time, and what limits it. A lasting formula's run comes
        to rest; or, if a term needs that or the plant cannot be held at rest, it cycles."""
        timed_out = False
        try:
            if all(settles_in(term) for term in self.formula.lasting):
                self._detours(cycling=False)
            if self.formula.lasting and not _is_held(self.best):
                self._detours(cycling=True)
        except OutOfTime:
            timed_out = True
        limit = ""
        if not self._solved:
            self.best, limit = explained(self.request, self.best, self._whole_clock)
        if limit and waits(self.formula.task) and any(map(is_always, self.formula.lasting)):
            limit += ". A G term must hold after the goal too, for ever; 'safe U goal' ends there"
        has_a_run = self.best.badness <= NO_RUN
        return Outcome(self.best.plan, self.best.relation, limit, timed_out, noise_counts=has_a_run)

    @property
    def _solved(self) -> bool:
        return self.best.risk <= self.request.allowed_risk()

    def _detours(self, *, cycling: bool) -> None:
        """The waypoints know nothing of the dynamics. So where the formula leaves a choice, try
        again without the face that was to blame."""
        self._way = way = _Way()
        for _ in range(_DETOURS):
            self._climb(cycling=cycling)
            if self._solved or way.lead.face is None or way.lead.face in way.shunned:
                return
            self._way = way = _Way(way.shunned | {way.lead.face}, length=way.length)

    def _climb(self, *, cycling: bool) -> None:
        """Longer and longer runs, until that stops helping; then lengths next to the best."""
        longest = _LONGEST_CYCLE if cycling else MAX_STEPS
        if not (self.formula.lasting or waits(self.formula.task)):
            longest = max(self.needed, 1)
        tried: dict[int, float] = {}
        way, stalls = self._way, 0
        length, late = min(way.length, longest), way.length > _FIRST_STEPS
        while length not in tried and stalls < _PATIENCE and not self._solved:
            before = min(tried.values(), default=np.inf)
            choosy = before > _PASSED_OVER and length < min(longest, _LONG_RUN)
            tried[length] = self._attempt(length, cycling, choosy=choosy)
            if _SETBACK * before < tried[length] < _PASSED_OVER:
                break
            may_be_too_short = before > NO_RUN and not late
            stalls = 0 if may_be_too_short or _is_progress(before, tried[length]) else stalls + 1
            if stalls and way.lead.at_rest:
                return
            length = min(round(length * _GROWTH), longest)
        for length, badness in tried.items():
            if badness == _PASSED_OVER and not self._solved:
                tried[length] = self._attempt(length, cycling)
        self._between(tried, cycling)

    def _between(self, tried: dict[int, float], cycling: bool) -> None:
        """Stage 2, if the best length has a run, or nearly one."""
        way, stalls = self._way, 0
        while stalls < _PATIENCE and not self._solved and (length := _next_to_the_best(tried)):
            before = min(tried.values())
            too_dear = way.steps_judged + length > 2 * way.steps_to_the_lead > 0
            if before > NO_RUN + NEAR_MISS or too_dear:
                return
            tried[length] = self._attempt(length, cycling)
            stalls = 0 if _is_progress(before, tried[length]) else stalls + 1

    def _attempt(self, length: int, cycling: bool, *, choosy: bool = False) -> float:
        """The least badness at one length. If ``choosy``, a tight run is passed over."""
        self.clock.stage(f"planning a {'cycle' if cycling else 'run'} of {length:,} steps")
        way, period = self._way, length if cycling else 1
        course = Course(self.model, self.formula, length, period, self.needed, way.shunned)
        if course.unrolling.root is NO or (x := self._guess(course)) is None:
            return np.inf
        attempt = Attempt(self.request, course, x, self._caution, self.clock)
        shot = attempt.first_shot(max(way.lead.badness - NO_RUN, 0))
        if choosy and shot.fits and shot.intrusion > _TIGHT:
            return _PASSED_OVER
        pace, roomier = list[float](), length > way.length
        for trial in attempt.trials(shot):
            pace.append(min([trial.badness, *pace]))
            if _rank(trial) < _rank(way.lead):
                way.lead, way.length = trial, length if trial.badness < NO_RUN else way.length
            way.steps_judged += length * (trial.badness < NO_RUN)
            if way.length == length:
                way.steps_to_the_lead = way.steps_judged
            if _rank(trial) < _rank(self.best):
                self.best, self._pace = trial, pace
            if attempt.caution > self._caution:  # the estimates are larger from here on
                self._caution, self._pace = attempt.caution, []
            if self._solved:
                break
            if pace is not self._pace and (foreseen := _falls_short(pace, self._pace, roomier)):
                return foreseen
        return pace[-1]

    def _guess(self, course: Course) -> Array | None:
        """With no step bounds, one way serves every length; and if a fair length has none, no
        other has."""
        cycling, known = course.period > 1, self._way.waypoints
        key = course.length if self.needed else 0
        if key not in known:
            known[key] = waypoints(course, self.clock)
        if (way := known[key]) is None:
            if course.length < 4 * _FIRST_STEPS:
                del known[key]
            return None
        if cycling:
            before = np.linspace(0, course.planned, len(way), endpoint=False)
            return np.column_stack([np.interp(range(course.planned), before, x) for x in way.T])
        return way if self.needed else evenly(way, course)


def _rank(trial: Trial) -> tuple[float, float]:
    return trial.risk, trial.badness


def _is_progress(before: float, badness: float) -> bool:
    if before > NO_RUN:
        return badness - NO_RUN < _COST_PROGRESS * (before - NO_RUN)
    return badness < _PROGRESS * before


def _falls_short(pace: list[float], best: list[float], roomier: bool) -> float | None:
    """The badness in which a try would end if it went on as the ``best`` did, unless that would
    fit, or would be progress. The first round has only guessed margins. So it tells nothing unless
    the run is ``roomier`` than the best, and even then gets the benefit of the doubt."""
    if len(pace) > len(best) or pace[-1] >= NO_RUN or not (len(pace) > 1 or roomier):
        return None
    foreseen = best[-1] * pace[-1] / best[len(pace) - 1]
    worth_it = max(1, _PROGRESS * best[-1]) * (1 if len(pace) > 1 else _SETBACK)
    return foreseen if foreseen > worth_it else None


def _next_to_the_best(tried: dict[int, float]) -> int | None:
    """A length between the best and the further of its neighbours, unless both are close."""
    best = min(tried, key=tried.__getitem__)
    pairs = [
        (a, b)
        for a, b in itertools.pairwise(sorted({1, *tried}))
        if best in (a, b) and b > max(_CLOSE_LENGTHS * a, a + 1)
    ]
    if not pairs:
        return None
    a, b = max(pairs, key=lambda pair: pair[1] / pair[0])
    return max(round(math.sqrt(a * b)), a + 1)


def _is_held(trial: Trial) -> bool:
    """Whether its tube closes, or every mode of its error decays at rest. A cycle helps
    only where the inputs or the sensors need motion to take effect."""
    if trial.plan is not None or trial.relation is None:
        return trial.plan is not None
    error, own = trial.relation.error, slice(len(trial.relation.error.plant.H))
    A, B, _, C, _, _, L = (table[-1] for table in error.observed.tables)
    loops = (A - B @ error.K[-1])[own, own], A - L @ C
    return max(abs(np.linalg.eigvals(loop)).max() for loop in loops) < _DECAYING
