"""A nominal run with its corridors, and what is stated of a plant that tracks it."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from controllers.feedback.tracking import RunTracker, read_run_tracker
from controllers.files.portable import Sections, reads
from controllers.guarantees.design import Design
from controllers.guarantees.faces import Faces
from controllers.guarantees.plan import (
    Plan,
    RunPromise,
    Shortfall,
    StepPromise,
    deviation_remark,
    no_less,
    require_promises,
)
from controllers.guarantees.request import Request
from controllers.logic.formula import TRUE
from controllers.logic.tasks import split
from relations import DeviationBound, NonlinearRelation, TrackingRelation, Verdict
from relations.linear.round_off import UNCLIPPED
from relations.tracking.margins import Margins, stability_margins
from relations.tracking.nominal_run import NominalRun, position
from transys import LTISystem
from transys.support.validation import Array, Mask, flag, integer, number, real_array
from transys.support.values import counted, listing

from .corridor import Corridor
from .lines import line_remarks
from .nonlinear_request import NonlinearRequest
from .rates import rated
from .risks import Risks, Tracking, joint_risks, step_risks, whole_risks
from .witness import Schedule, Witness


def assess(
    request: Request, relation: TrackingRelation, witness: Witness, exact: bool = False
) -> Risks:
    """The risks of the request's promises under the relation's interface, or ``Shortfall``.

    This trusts nothing of how the run, the gains and the corridors were found. It counts the
    controller's round-off, unless that is taken to be ``exact``.
    """
    assessment = Assessment(
        request, relation.run, relation.interface.K, witness, relation._last_step
    )
    directions, start = assessment.faces.directions, request.plant.initial
    found = relation._deviations(directions, assessment.steps, request.noise, start, exact)
    return functools.reduce(
        Risks.or_worse, (assessment.risks(assessment.tracking(f)) for f in found)
    )


class Assessment:
    """What follows for the promises from a bound on the error. ``steps`` is how many of its steps
    count, or ``None`` if all do. None is known after the step ``last``."""

    def __init__(
        self, request: Request, run: NominalRun, K: Array, witness: Witness, last: float = math.inf
    ) -> None:
        formula, self.witness = split(request.parsed), witness
        self.faces = Faces(request.regions, len(request.plant.H))
        witness.require_implies(formula, self.faces)
        if run.period % witness.lasting.period:
            raise Shortfall("the corridor does not repeat with the run")
        starts = [witness.schedule(term, self.faces).first for term in formula.lasting]
        if max([witness.deadline, *starts]) > last:
            raise Shortfall("the tube ends before the promises begin")
        self._lasts, end = bool(formula.lasting), last if formula.lasting else witness.deadline
        self.steps = None if end == math.inf else int(end) + 1
        repeats_from = max(witness.task.loop, witness.lasting.loop) if formula.lasting else 0
        self.tracking = functools.partial(
            Tracking, request, self.faces, run, K, steps=self.steps, repeats_from=repeats_from
        )

    def risks(self, tracking: Tracking) -> Risks:
        """Those of a plant whose deviation was given to ``tracking``."""
        if self.steps is None:
            return step_risks(tracking, *self.witness)
        if self._lasts:
            return joint_risks(tracking, *self.witness)
        return whole_risks(tracking, self.witness.task, self.witness.deadline)


@dataclasses.dataclass(eq=False)
class TrackingPlan(Plan[Request]):
    """The ``relation`` holds the run and the gains. ``risks`` is what is stated. ``clips`` is
    whether the controller of a lasting formula saturates, if that is already settled."""

    request: Request
    relation: TrackingRelation
    witness: Witness
    risks: Risks
    clips: bool | None = None

    def __post_init__(self) -> None:
        self.formula = split(self.request.parsed)
        self.faces = Faces(self.request.regions, len(self.request.plant.H))
        self.schedules = {t: self.witness.schedule(t, self.faces) for t in self.formula.lasting}

    @property
    def whole(self) -> bool:
        return not self.formula.lasting

    @property
    def horizon(self) -> float:
        last = self.relation._last_step
        return self.witness.deadline if self.whole and last < math.inf else last

    @property
    def _joint(self) -> bool:
        """Whether one risk covers all promises, at all steps."""
        return self.whole or self.horizon < math.inf

    @property
    def _until_saturation(self) -> bool:
        return super()._until_saturation and not self._joint

    @property
    def settling_time(self) -> int:
        return max([self.witness.deadline, *(due.first for due in self.schedules.values())])

    @property
    def risk(self) -> float:
        return max(self.risks.task, self.risks.step.max())

    @property
    def input_risk(self) -> float:
        return self.risks.inputs.max()

    @functools.cached_property
    def _saturates(self) -> bool:
        if self.faces.rates:
            return True
        if self._joint or self.clips is not None:
            return self._joint or bool(self.clips)
        return self._seldom_saturates(functools.partial(self.risks.summed, self.risks.inputs, 0))

    def window_risk(self, first: int, last: int, inputs: bool) -> float:
        risks = self.risks
        if not self.whole and last > self.horizon:
            raise ValueError(f"last must be at most {self.horizon}: nothing is promised after")
        if self._joint:
            return risks.task
        earliest = int(self.witness.lasting.demanding_steps().min(initial=self.settling_time))
        has_task = self.formula.task != TRUE
        require_promises(first, last, 0 if has_task else earliest, from_the_start=inputs)
        risk = risks.summed(risks.step, first, first) + risks.summed(risks.fresh, first + 1, last)
        if inputs:  # a clipped input changes every later step, so those before the window count too
            risk += risks.summed(risks.inputs, 0, last)
        return risk + risks.task

    def deviation_bound(self) -> DeviationBound:
        return self._bound

    @functools.cached_property
    def _bound(self) -> DeviationBound:
        if self.request.rate is None:
            return self.relation.bound_under(self.request.noise)
        return self.relation._bound(self.request.noise, len(self.request.asked.plant.H))

    def promises(self) -> list[str]:
        task, ends = self.formula.task, self.horizon < math.inf
        end = [f"nothing is promised after step {self.horizon}, where the run ends"] * ends
        if self.faces.rates:
            rates = " and ".join(self.faces.rates)
            end.append(f"the controller always keeps {rates}; to be held back by it is to saturate")
        if self.whole:
            return self.whole_promises() + end
        odds = "" if ends else self.odds(self.risks.task)
        lines = (
            [] if task == TRUE else [f"by step {self.witness.deadline}, z has met '{task}'{odds}"]
        )
        odds = f", up to step {self.horizon}" if ends else self.odds(self.risks.step.max())
        for term, due in self.schedules.items():
            what = f"meets '{due.atom}'"
            if due.atom is None:
                what = f"is in a corridor whose every run meets '{term}'"
            lines.append(f"{_when(due)}, z {what}{odds}")
        if ends:
            together = f"all of this holds together, and no input saturates{self.odds(self.risk)}"
            return [*lines, together, *end]
        return [*lines, self._input_promise(), *end]

    def testable_promises(self) -> list[StepPromise | RunPromise]:
        promises: list[StepPromise | RunPromise] = []
        task, deadline = self.formula.task, self.witness.deadline
        if self.whole or task != TRUE:
            name = "the whole formula" if self.whole else f"'{task}'"
            promises.append(RunPromise(f"{name} by step {deadline}", task, deadline))
        for term, due in self.schedules.items():
            if due.atom is None:
                within = functools.partial(_within, self.witness.lasting, self.faces.directions)
                promises.append(StepPromise(f"the corridor of '{term}' at its worst step", within))
            else:
                text = f"'{due.atom}' at its worst {'step' if due.period == 1 else 'visit'}"
                since = f" from {due.first}" if due.first else ""
                kept = self.keeping(due.atom)
                promises.append(StepPromise(text + since, kept, due.first, due.period))
        return promises

    def controller(self, relation: TrackingRelation) -> RunTracker:
        limits = self.request.limits if self._saturates else None
        return RunTracker(relation, limits, self.request.rate)

    def recheck(self, controller: RunTracker) -> Verdict:
        request, relation = self.request, controller.relation._afresh()
        if changed := request.changed():
            return Verdict.failure("dynamics", f"{changed}; design again", None)
        same_plants = (relation.plant, relation.family) == (request.plant, request.family)
        own = self.controller(relation)
        if not same_plants or (controller.limits, controller._rate) != (own.limits, own._rate):
            detail = "the controller is for another plant, start or range of inputs"
            return Verdict.failure("guarantee", detail, None)

        def afresh(exact: bool, allowed: float) -> TrackingPlan:
            found = assess(request, relation, self.witness, exact)
            return TrackingPlan(request, relation, self.witness, found, self._saturates)

        return self._decided(afresh, self._objection)

    def _objection(self, fresh: TrackingPlan) -> Verdict | None:
        found = fresh.risks
        if not _supports(found, self.risks) or fresh.horizon < self.horizon:
            return Verdict.failure(
                "guarantee", "the controller guarantees less than is stated", found
            )
        if not max(fresh.risk, fresh.input_risk) <= self.request.allowed_risk():
            return Verdict.failure("guarantee", "the guarantee is below the confidence", found)
        return None

    def remarks(self, controller: RunTracker, weighted: bool) -> dict[str, list[str]]:
        relation, limits = controller.relation, self.request.limits
        run = relation.run
        end = "a rest point" if run.period == 1 else f"a cycle of {run.period:,} steps"
        length = f", which ends in {end} after {counted(run.loop, 'step')}"
        if isinstance(relation, NonlinearRelation):
            feedback, deviation = _VARYING_GAINS, _tube_remark(relation)
            length = f" of {counted(run.loop, 'step')}" if self.whole else length
        else:
            feedback, deviation = _gain_remarks(relation), deviation_remark(self.deviation_bound())
        used = run.u[: self.settling_time + 1] if self.whole else run.u
        used = np.where(abs(used) < 1e-9 * abs(used).max(axis=0), 0, used)
        least, most = used.min(axis=0), used.max(axis=0)
        return {
            "Method": [f"track one nominal run{length}", *feedback, *relation._remarks()],
            "Margins": [
                f"nominal inputs from {listing(least)} to {listing(most)}, "
                f"of {listing(limits.lower)} to {listing(limits.upper)}",
                deviation,
                *line_remarks(self.request, run, self.witness),
            ],
        }

    def margins(self, controller: RunTracker) -> Margins | None:
        if isinstance(controller.relation, NonlinearRelation):
            return None if self.whole else controller.relation._margins_at_rest()
        plant, filtered = self.request.asked.plant, controller.relation.concrete
        M, L = filtered.gains(filtered.steady_from)
        return stability_margins(plant, filtered.plant, controller.relation.interface.K, M, L)

    def is_of(self, system: Any) -> bool | None:
        request, relation = self.request, self.relation
        if isinstance(request, NonlinearRequest) and isinstance(relation, NonlinearRelation):
            return request.is_of(system, relation._visited())
        return None

    def plants(self) -> list[LTISystem]:
        return (self.request.rate or self.relation)._plants

    def covers(self, plant: Any) -> bool:
        asked = self.request.asked
        if asked.family is None or type(plant) is not LTISystem:
            return super().covers(plant)
        return plant.initial == asked.plant.initial and asked.family.holds(plant)

    def assumptions(self) -> list[str]:
        if isinstance(self.relation, NonlinearRelation):
            return self.relation._assumptions() + [UNCLIPPED] * (not self._saturates)
        return [self.relation._the_plant(), *super().assumptions()[1:]]

    def sections(self, weighted: bool) -> Sections:
        corridors = {name: part._asdict() for name, part in self.witness._asdict().items()}
        saved = self.request.record() | corridors | {"risks": self.risks._asdict()}
        if self.request.parsed != self.request.reading.strong.formula:
            saved["for_ever"] = True  # the corridors do not tell: they may imply both ways
        return {"design": saved}


_VARYING_GAINS = [
    "an observer that is linearised along the run, and uses y(t) for u(t)",
    "the gains vary with the step: they are relation.K and relation.L",
]


def _gain_remarks(relation: TrackingRelation) -> list[str]:
    observer = f"an observer that uses y(t) for u(t{'' if relation.concrete.M.any() else ' + 1'})"
    if varying := relation.concrete.steady_from:
        observer += f", whose gain varies for {counted(varying, 'step')}"
    if relation.K.size + relation.L.size > 16:
        return [observer, "the gains are relation.K and relation.L"]
    return [observer, f"K = {listing(relation.K)}, and steady L = {listing(relation.L)}"]


def _tube_remark(relation: NonlinearRelation) -> str:
    last = "in the limit" if relation.steps is None else "at the end"
    return (
        f"the tube, axis by axis: within {listing(relation.tube.max(axis=0))} of the run at its "
        f"peak, and {listing(relation.tube[-1])} {last}"
    )


def _when(due: Schedule) -> str:
    if due.period > 1:
        return f"at step {due.first}, and every {due.period} steps from then on"
    return f"at each step from {due.first} on" if due.first and due.atom else "at each step"


def _within(corridor: Corridor, directions: Array, step: int, z: Array) -> Mask:
    (lower, upper), along = corridor.at(step), z @ directions.T[: z.shape[1]]
    return np.asarray(((lower <= along) & (along <= upper)).all(axis=1))


def _supports(found: Risks, stated: Risks) -> bool:
    """Whether ``stated`` claims no more than was found, at any step."""
    period = len(found.step) - found.loop
    if len(stated.step) - stated.loop != period:
        return False
    steps = np.arange(max(found.loop, stated.loop) + period)
    ours, theirs = (position(steps, len(risks.step), risks.loop) for risks in (found, stated))
    return no_less(stated.task, found.task) and all(
        no_less(getattr(stated, name)[theirs], getattr(found, name)[ours])
        for name in ("step", "fresh", "inputs")
    )


def _looped(saved: dict[str, Any], names: list[str], columns: tuple[int, ...]) -> list[Any]:
    """Arrays of one length with these columns, and then the step within them where they loop."""
    arrays = [real_array(name, saved[name], infinite=True) for name in names]
    loop, shape = integer("loop", saved["loop"]), (len(arrays[0]), *columns)
    if loop >= shape[0] or any(array.shape != shape for array in arrays):
        raise ValueError(f"the arrays {', '.join(names)} do not fit the design")
    return [*arrays, loop]


@reads("design", "tracker", "run")
@reads("design", "tracker", "run", "uncertain")
@reads("design", "tracker", "run", "rate")
@reads("design", "tracker", "run", "uncertain", "rate")
def _read_design(sections: Sections) -> Design:
    saved, tracker = sections["design"], read_run_tracker(sections)
    relation = tracker.relation
    kind = NonlinearRequest if isinstance(relation, NonlinearRelation) else Request
    own = tracker._rate or relation
    request = kind.restored(saved, own.plant, tracker._own(relation.estimate), own.family)
    request = rated(request, tracker._rate.most if tracker._rate else None)
    if flag("for_ever", saved.get("for_ever", False)):
        request = request.for_ever() or request
    rows = len(Faces(request.regions, len(request.plant.H)).directions)
    task, lasting = (
        Corridor(*_looped(saved[name], ["lower", "upper"], (rows,))) for name in Witness._fields
    )
    stated = saved["risks"]
    risks = Risks(number("task", stated["task"]), *_looped(stated, ["step", "fresh", "inputs"], ()))
    clips = tracker.limits is not None
    design = Design(TrackingPlan(request, relation, Witness(task, lasting), risks, clips), relation)
    design.controller.state, design.controller.limits = tracker.state, tracker.limits
    return design
