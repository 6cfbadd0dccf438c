"""Design for every plant in ranges of parameters.

1. Solve the problem for the plant at the centre. That gives a first length, corridors and a run.
2. Tune the gains on a few plants, and fit one run to them all.
3. Try many more plants. Those that fare badly join the few, and the search goes back to step 2.
4. Split the ranges until each box is proved. A box may hand back a plant too.
5. If no gains serve the few, try other faces, and then a longer run.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from controllers.guarantees.request import Request
from controllers.guarantees.tracking.corridor import Corridor
from controllers.guarantees.tracking.tracking_plan import TrackingPlan
from controllers.guarantees.tracking.witness import Witness
from controllers.search.clock import OutOfTime
from controllers.search.refusal import Outcome
from controllers.search.tracking.attempt import FAIR_SCORE, Attempt, Draft, Layout, Sketch
from controllers.search.tracking.run_search import RunSearch
from relations.tracking.nominal_run import NominalRun
from relations.uncertain.uncertain_error import Problem
from relations.uncertain.uncertain_relation import UncertainRelation, noise_bounds
from transys import Box
from transys.support.validation import Array

from .diagnosis import Diagnosis
from .robust_lqg import RobustLQG, Settings
from .samples import Loops, SampledErrors, Samples
from .splitting import Judged, Proved, Splitting
from .tuning import Trial, Tuning

_FIRST_CORNERS, _HANDED_BACK, _APART = 8, 6, 0.7  # the last is a share of a range's radius
_WATCHED = 2  # plants, while faces are chosen
_ROUNDS, _FUSSY_ROUNDS = 10, 4  # in the first, a plant is handed back if it has little comfort
_PROGRESS, _LENGTH_PROGRESS = 0.1, 0.25  # shares of the shortfall: for a round, and for a length
_PATIENCE = 2  # lengths with less
_NEARLY = -0.05  # a merit
_HOPELESS = -3.0  # a score from which another run will not recover
_AMPLE, _AMPLE_RISK = 4.0, 0.6  # times the samples' risk; and at most
_SHRINKINGS, _SHRINKING = 3, 0.7


class _Candidate(NamedTuple):
    """A controller, and a run that is polished for it."""

    attempt: Attempt
    loops: Loops
    draft: Draft


class UncertainSearch:
    """The search for a request with a ``family``. ``centre`` is that for its middle plant."""

    def __init__(self, request: Request, centre: RunSearch) -> None:
        assert request.family is not None
        self.request, self.family, self.centre, self.clock = (
            request,
            request.family,
            centre,
            centre.clock,
        )
        corners = self.family.corners(np.random.default_rng(0), _FIRST_CORNERS)
        self.samples = Samples(request, np.vstack([self.family.ranges.centre, corners]))
        self.plan: TrackingPlan | None = None
        self._settings: Settings | None = None
        self._nearest: _Candidate | None = None
        self._diagnosis: Diagnosis | None = None
        self._unproved: Judged | None = None

    def outcome(self) -> Outcome:
        """The plan; or else the best one that is found, and what limits it."""
        exact, centre = self.centre.outcome(), self.samples.points[0]
        if exact.risk > self.request.allowed_risk():
            limit = f"{exact.limit}, even for the plant at the centre of the ranges"
            suspects = self._suspects(centre)
            return Outcome(None, None, limit, exact.timed_out, suspects, exact.noise_counts)
        with contextlib.suppress(OutOfTime):
            if not self._solved():
                self._settle_for_less()
        plan, timed_out = self.plan, self.clock.left <= 0
        if plan is not None and max(plan.risk, plan.input_risk) <= self.request.allowed_risk():
            return Outcome(plan, plan.relation, "", False)
        sentences, suspects = self._what_fails()
        with contextlib.suppress(OutOfTime):
            sentences.append(self._what_would_do())
        relation = None if plan is None else plan.relation
        return Outcome(plan, relation, ". ".join(sentences), timed_out, suspects)

    def _solved(self) -> bool:
        """A user's own observer is tried as it is, before it gets an integrator."""
        for integral in (True,) if self.centre.gains.own_L is None else (False, True):
            best, stalls, self._settings = -np.inf, 0, None
            for attempt, sketch in self.centre.ever_longer():
                merit = self._at_one_length(attempt, sketch, integral)
                if self.plan is not None:
                    return True
                stalls = 0 if merit > best + _LENGTH_PROGRESS * abs(merit) else stalls + 1
                if stalls >= _PATIENCE:
                    break
                best = max(best, merit)
        return False

    def _at_one_length(self, attempt: Attempt, sketch: Sketch, integral: bool) -> float:
        """The best merit, with the centre's faces and then with others that leave more room."""
        layout, draft = attempt.layout, attempt.polished(sketch)
        if draft is None:
            return -np.inf
        trial = self._in_corridors(layout, draft, integral)
        may_choose = self.plan is None and layout.unrolling.has_choices
        if may_choose and (other := self._other_faces(layout, draft, integral)):
            return max(trial.merit, self._in_corridors(layout, other, integral).merit)
        return trial.merit

    def _other_faces(self, layout: Layout, draft: Draft, integral: bool) -> Draft | None:
        """The centre's faces may ask what no gains can give, such as a narrow goal at once. So tune
        the gains just to keep the plants together, and choose the faces for those furthest
        apart."""
        task, lasting = (
            Corridor.everywhere(len(c.lower), c.loop, c.lower.shape[1]) for c in draft.witness
        )
        later, outputs = (
            slice(layout.deadline // 3, layout.deadline + 1),
            len(layout.faces.directions),
        )
        middle = layout.response.values(draft.parameters)[later, :outputs]
        width = layout.response.scales.columns[:outputs]
        task.lower[later], task.upper[later] = middle - width, middle + width
        tuning = self._tuning(layout, Witness(task, lasting), draft.parameters, integral)
        if (trial := tuning.tuned(self.samples, None)).fit is None or trial.loops is None:
            return None
        self._settings = trial.settings
        attempt = self._attempt(layout, trial.loops, trial.most_to_blame()[:_WATCHED])
        sketch = attempt.sketch()
        return None if sketch is None or sketch.fit.score <= -1 else attempt.polished(sketch)

    def _tuning(
        self, layout: Layout, witness: Witness, parameters: Array, integral: bool
    ) -> Tuning:
        self.clock.stage(f"tuning gains on {len(self.samples.points)} plants")
        mismatch = self.samples.mismatch(layout.response.run(parameters), layout.response.prefix)
        lqg = RobustLQG(self.centre.gains, mismatch, integral=integral)
        return Tuning(lqg, layout, witness, parameters, self.clock)

    def _attempt(self, layout: Layout, loops: Loops, watched: list[int]) -> Attempt:
        deadline = None if layout.formula.lasting else layout.deadline
        return Attempt(layout, SampledErrors(loops, deadline, watched))

    def _in_corridors(self, layout: Layout, draft: Draft, integral: bool) -> Trial:
        """Steps 2 to 4, from the faces and the run of ``draft``. They are repeated while plants are
        handed back, or while the new run leaves more room."""
        witness, parameters, before, trial = draft.witness, draft.parameters, -np.inf, None
        for done in range(_ROUNDS):
            samples, tuning = self.samples, self._tuning(layout, witness, parameters, integral)
            trial = self._noted(tuning, self._retuned(tuning, trial))
            if trial.fit is None or trial.loops is None or trial.score <= _HOPELESS:
                break
            attempt = self._attempt(layout, trial.loops, [])
            sketch = Sketch(witness, trial.fit, trial.score)
            if trial.score < 2 * FAIR_SCORE:  # the whole family of runs may do better
                sketch = attempt.fitted(witness) or sketch
            parameters = sketch.fit.parameters
            if sketch.fit.score > -1 and (found := attempt.polished(sketch)):
                witness, parameters = found.witness, found.parameters
                comfort = sketch.fit.score / 8 if done < _FUSSY_ROUNDS else 0
                self._consider(_Candidate(attempt, trial.loops, found), comfort)
            stalled = trial.merit < before + _PROGRESS * abs(trial.merit)
            if self.plan is not None or (stalled and self.samples is samples):
                break
            before = trial.merit if self.samples is samples else -np.inf
        assert trial is not None
        return trial

    def _retuned(self, tuning: Tuning, last: Trial | None) -> Trial:
        """Gains that were tuned in the ``last`` round have little more to give. So they are left
        alone, unless new plants fare worse under them, or little is all that is missing."""
        if last is not None:
            kept = tuning.trial(self.samples, last.settings)
            if last.merit - _PROGRESS * abs(last.merit) < kept.merit < _NEARLY:
                return kept
        return tuning.tuned(self.samples, self._settings)

    def _consider(self, candidate: _Candidate, comfort: float) -> None:
        """Try to prove it, if the samples bear it. A task's risk was added up over them all."""
        risk, allowed = candidate.draft.risk, self.request.allowed_risk()
        if self._nearest is None or risk <= max(self._nearest.draft.risk, allowed):
            self._nearest = candidate
        if risk <= allowed * (
            2 * len(self.samples.points) if candidate.attempt.clearances.whole else 2
        ):
            self._prove(candidate, allowed, comfort)

    def _noted(self, tuning: Tuning, trial: Trial) -> Trial:
        """Keep the trial to start from, and to explain a refusal by."""
        known = self._diagnosis
        if known is None or known.samples is not self.samples or trial.merit > known.trial.merit:
            self._diagnosis = Diagnosis(tuning, self.samples, trial)
        self._settings = trial.settings if trial.fit else self._settings
        return trial

    def _prove(self, candidate: _Candidate, allowed: float, comfort: float) -> None:
        """Steps 3 and 4: set the plan, or add the plants that stand in its way."""
        request, (attempt, loops, draft) = self.request, candidate
        model, run = loops.filtered.plant, attempt.layout.response.run(draft.parameters)
        no_loads = np.zeros((run.length, len(model.A) - len(run.x.T)))
        run = NominalRun(model, np.c_[run.x, no_loads], run.u, run.loop)
        bounds = noise_bounds(self.family, request.plant, request.noise)
        problem = Problem(self.family, request.plant.initial, bounds, run, loops.filtered, loops.K)
        scale, growth = attempt.clearances.scale, loops.growth.max()
        splitting = Splitting(request, problem, draft.witness, growth, scale, self.clock)

        def is_poor(plant: Judged) -> bool:
            return plant.risk > 0.8 * allowed or (comfort > 0 and plant.lack > -comfort)

        self.clock.stage("trying more plants")
        plants = splitting.worst_plants()
        if plants[0].risk > allowed and not self._new(plants[:1]):
            return
        if not (new := self._new(filter(is_poor, plants))):
            if isinstance(found := splitting.outcome(allowed), Proved):
                controller = run, loops.filtered, loops.K
                relation = UncertainRelation(
                    self.family, request.plant, *controller, found.partition
                )
                self.plan = TrackingPlan(request, relation, draft.witness, found.risks)
                return
            new, self._unproved = self._new(filter(is_poor, found)), found[0]
        if new:
            self.samples = Samples(request, np.vstack([self.samples.points, *new]))

    def _new(self, plants: Iterable[Judged]) -> list[Array]:
        """The first few that are no samples yet, and are not near each other."""
        chosen: list[Array] = []
        for point in (plant.lower for plant in plants):
            apart = (abs(point - other) > _APART * self.family.ranges.radius for other in chosen)
            if all(map(np.any, apart)) and not (self.samples.points == point).all(axis=1).any():
                chosen.append(point)
        return chosen[:_HANDED_BACK]

    def _settle_for_less(self) -> None:
        """Prove the nearest miss at a lower confidence, so that a refusal can name one. The proof
        gets ample room, since a close one takes many more boxes."""
        if (
            self._nearest
            and not self.request.certain
            and self._nearest.draft.risk < _AMPLE_RISK / 2
        ):
            risk = max(self._nearest.draft.risk, self.request.allowed_risk())
            self._prove(self._nearest, min(_AMPLE * risk, _AMPLE_RISK), 0)

    def _suspects(self, point: Array) -> list[tuple[str, Request]]:
        return [(f"for the plant with {self.family.describe(point)}, ", self.request.at(point))]

    def _what_fails(self) -> tuple[list[str], list[tuple[str, Request]]]:
        if (diagnosis := self._diagnosis) is None:
            return ["no gains were tuned for the ranges"], []
        sentences, point = [diagnosis.cause()], diagnosis.worst_plant()
        if diagnosis.trial.score >= 0:
            point = point if self._unproved is None else self._unproved.lower
            plant = f"the plant with {self.family.describe(point)}"
            sentences = [
                f"every plant that was tuned for fits, but the proof did not close near {plant}"
            ]
        with contextlib.suppress(OutOfTime):
            if names := diagnosis.parameters():
                sentences.append(f"The uncertainty of {' and of '.join(names)} counts most")
        return sentences, self._suspects(point)

    def _what_would_do(self) -> str:
        """Smaller ranges, for which the search has succeeded."""
        self.clock.stage("shrinking the ranges")
        share = min(self._diagnosis.share_that_may_do(), _SHRINKING) if self._diagnosis else 0.0
        ranges = self.family.ranges
        for _ in range(_SHRINKINGS if share else 0):
            percent = max(math.floor(90 * share), 1)
            radius = ranges.radius * percent / 100
            smaller = self.family.within(Box(ranges.centre - radius, ranges.centre + radius))
            if UncertainSearch(self.request.over(smaller), self.centre)._solved():
                shrunk = f"{percent}% of its width: {smaller.in_words()}"
                return f"It is solved with every range shrunk to {shrunk}"
            share *= _SHRINKING
        percent = max(math.ceil(100 * share), 2)
        return f"No ranges were found that would do, down to {percent}% of these widths"
