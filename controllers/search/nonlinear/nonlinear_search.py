"""Design for a nonlinear plant with no grid: try runs of several lengths, until a tube fits one."""

from __future__ import annotations

import contextlib
import itertools
import math

import numpy as np

from controllers.guarantees.faces import Face
from controllers.guarantees.tracking.nonlinear_request import NonlinearRequest
from controllers.logic.tasks import is_always, look_ahead, settles_in, split, waits
from controllers.search.clock import Clock, OutOfTime
from controllers.search.refusal import Outcome
from controllers.search.tracking.unrolling import NO
from relations.nonlinear.nonlinear_error import NonlinearError
from relations.nonlinear.nonlinear_relation import NonlinearRelation
from transys import Box, CertificationError, Gaussian
from transys.observers.linearised import LinearisedPlant
from transys.support.validation import Array

from .attempt import NO_RUN, Attempt, Trial, planned
from .course import Course
from .model import Model
from .waypoints import evenly, waypoints

MAX_STEPS, _LONGEST_CYCLE = 1000, 300
_FIRST_STEPS, _GROWTH = 8, 1.5
_PATIENCE, _PROGRESS = 2, 0.95  # lengths, whose badness is not that share of the least before
_CLOSE_LENGTHS = 1.12  # between two with this ratio, no other is tried
_TIGHT = 0.3  # of its guessed margins: the shortest run is passed over if it gives up more
_DETOURS = 4
_PASSED_OVER = NO_RUN - 1
_SEARCH_TIME = 0.85  # of the limit; the rest is for explaining a refusal
_SHARES = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)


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
        # Of the present detour: its best trial, the faces that it avoids, and its waypoints.
        self._lead, self._shunned = self.best, frozenset[Face]()
        self._ways: dict[int, Array | None] = {}

    def outcome(self) -> Outcome:
        """The best plan that is found in time, and what limits it. A lasting formula's run comes
        to rest; or, if a term needs that or the plant cannot be held at rest, it cycles."""
        timed_out = False
        try:
            if all(settles_in(term) for term in self.formula.lasting):
                self._detours(cycling=False)
            if self.formula.lasting and not self._solved and self.best.plan is None:
                self._detours(cycling=True)
        except OutOfTime:
            timed_out = True
        limit = "" if self._solved else self._explained()
        if limit and waits(self.formula.task) and any(map(is_always, self.formula.lasting)):
            limit += ". A G term must hold after the goal too, for ever; 'safe U goal' ends there"
        return Outcome(self.best.plan, self.best.relation, limit, timed_out)

    @property
    def _solved(self) -> bool:
        return self.best.risk <= self.request.allowed_risk()

    def _detours(self, *, cycling: bool) -> None:
        """The waypoints know nothing of the dynamics. So where the formula leaves a choice, try
        again without the face that was to blame."""
        self._shunned = frozenset()
        for _ in range(_DETOURS):
            self._ways, self._lead = {}, Trial(np.inf, "")
            self._climb(cycling=cycling)
            if self._solved or self._lead.face is None or self._lead.face in self._shunned:
                return
            self._shunned |= {self._lead.face}

    def _climb(self, *, cycling: bool) -> None:
        """Longer and longer runs, until that stops helping; then lengths next to the best."""
        longest = _LONGEST_CYCLE if cycling else MAX_STEPS
        if not (self.formula.lasting or waits(self.formula.task)):
            longest = max(self.needed, 1)
        tried: dict[int, float] = {}
        length, stalls = min(_FIRST_STEPS, longest), 0
        while length not in tried and stalls < _PATIENCE and not self._solved:
            before = min(tried.values(), default=np.inf)
            choosy = before > _PASSED_OVER and length < longest
            tried[length] = self._attempt(length, cycling, choosy=choosy)
            stalls = 0 if before > NO_RUN or tried[length] < _PROGRESS * before else stalls + 1
            length = min(round(length * _GROWTH), longest)
        for length, badness in tried.items():
            if badness == _PASSED_OVER and not self._solved:
                tried[length] = self._attempt(length, cycling)
        while not self._solved and (between := _between(tried)):
            tried[between] = self._attempt(between, cycling)

    def _attempt(self, length: int, cycling: bool, *, choosy: bool = False) -> float:
        """The least badness at one length. If ``choosy``, a tight run is passed over."""
        self.clock.stage(f"planning a {'cycle' if cycling else 'run'} of {length:,} steps")
        course = Course(
            self.model, self.formula, length, length if cycling else 1, self.needed, self._shunned
        )
        if course.unrolling.root is NO or (x := self._guess(course)) is None:
            return np.inf
        attempt, least = Attempt(self.request, course, x, self._caution, self.clock), np.inf
        shot = attempt.first_shot(max(self._lead.badness - NO_RUN, 0))
        if choosy and shot.fits and shot.intrusion > _TIGHT:
            return _PASSED_OVER
        for trial in attempt.trials(shot):
            self._caution, least = attempt.caution, min(least, trial.badness)
            self.best, self._lead = (min(old, trial, key=_rank) for old in (self.best, self._lead))
            if self._solved:
                break
        return least

    def _guess(self, course: Course) -> Array | None:
        """With no step bounds, one way serves every length; and if a fair length has none, no
        other has."""
        cycling = course.period > 1
        key = course.length if self.needed else 0
        if key not in self._ways:
            self._ways[key] = waypoints(course, self.clock)
        if (way := self._ways[key]) is None:
            if course.length < 4 * _FIRST_STEPS:
                del self._ways[key]
            return None
        if cycling:
            before = np.linspace(0, course.planned, len(way), endpoint=False)
            return np.column_stack([np.interp(range(course.planned), before, x) for x in way.T])
        return way if self.needed else evenly(way, course)

    def _explained(self) -> str:
        """What limits the best trial, and how much less noise its controller is proved to bear."""
        best, closing, failing = self.best, -1, len(_SHARES)
        if best.relation is None:
            return best.limit
        with contextlib.suppress(OutOfTime):
            self._whole_clock.stage("finding the noise that can be borne")
            if best.plan is None:  # an estimate was enough to drop it
                self.best = best = self._assessed(self.request, best, best.relation)
            while failing - closing > 1 and not self._solved:
                self._whole_clock.require_time()
                middle = (closing + failing) // 2
                if self._closes_with(_SHARES[middle]):
                    closing = middle
                else:
                    failing = middle
        what = "the noise and the start's width"
        if self.request.plant.parameters:
            what = "the noise, the start's width and the parameters' ranges"
        if closing >= 0:
            return f"{best.limit}. The proof closes with {_SHARES[closing]:.0%} of {what}"
        if failing == 0:
            return f"{best.limit}. The proof does not close even with {_SHARES[0]:.0%} of {what}"
        return best.limit

    def _closes_with(self, share: float) -> bool:
        request, relation = self.request, self.best.relation
        assert relation is not None
        plant, error = request.plant, relation.error
        sources = plant.initial, plant.process_noise, plant.sensor_noise
        plant = plant.replaced(*(_scaled(source, share) for source in sources))
        observed = LinearisedPlant(
            plant, error.observed.tables, error.run.loop, error.observed.estimate
        )
        error = NonlinearError(error.run, observed, error.K, error.substeps, error.sigmas)
        milder = NonlinearRequest(
            plant,
            request.formula,
            request.regions,
            inputs=request.inputs,
            estimate=relation.estimate,
            confidence=request.confidence,
        )
        if milder.parsed != request.parsed:
            milder = milder.for_ever() or milder
        trial = self._assessed(milder, self.best, NonlinearRelation(error, relation.steps))
        return trial.risk <= request.allowed_risk()

    def _assessed(
        self, request: NonlinearRequest, trial: Trial, relation: NonlinearRelation
    ) -> Trial:
        assert trial.witness is not None
        try:
            return trial._replace(plan=planned(request, relation, trial.witness, self._whole_clock))
        except CertificationError as error:
            known = str(error) in trial.limit
            return trial._replace(plan=None, limit=trial.limit + f"; and {error}" * (not known))


def _rank(trial: Trial) -> tuple[float, float]:
    return trial.risk, trial.badness


def _between(tried: dict[int, float]) -> int | None:
    """A length between the best and the better of its neighbours, unless both are close."""
    best = min(tried, key=tried.__getitem__)
    pairs = [
        (a, b)
        for a, b in itertools.pairwise(sorted({1, *tried}))
        if best in (a, b) and b > max(_CLOSE_LENGTHS * a, a + 1)
    ]
    if not pairs or tried[best] == np.inf:
        return None
    a, b = min(pairs, key=lambda pair: sum(tried.get(end, np.inf) for end in pair))
    return max(round(math.sqrt(a * b)), a + 1)


def _scaled(source: Box | Gaussian, share: float) -> Box | Gaussian:
    if isinstance(source, Gaussian):
        return Gaussian(source.mean, share**2 * source.covariance)
    return Box(source.centre - share * source.radius, source.centre + share * source.radius)
