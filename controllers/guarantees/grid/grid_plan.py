"""A nominal controller over a grid, with what is stated of it for the real plant.

An ``Assessment`` is stated. ``recheck`` sees that the controller is for the request's plant, grid
and start, and proves its strategy and its certificate. It then assesses the controller afresh, and
no stated risk, deadline or horizon may be better than what it finds.

The risks are those of the loop that clips no input. A controller that saturates has the same run
until an input is first out of range. So each promise is kept, or an input has saturated before; and
with the inputs' risks from step 0 added, a window's promises hold outright.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from controllers.feedback.grid import (
    OutputFeedback,
    output_feedback,
    read_output_feedback,
)
from controllers.files.portable import Sections, reads
from controllers.files.records import restore
from controllers.guarantees.design import Design
from controllers.guarantees.plan import (
    Plan,
    RunPromise,
    StepPromise,
    deviation_remark,
    require_promises,
)
from controllers.guarantees.promises import Guarantee
from controllers.guarantees.request import Request
from controllers.logic.formula import TRUE, Formula, joined, until
from controllers.synthesis.state_feedback import StateFeedback
from relations import DeviationBound, QuadraticRelation, Verdict
from relations.linear.deviation import pushed_deviation
from relations.tracking.margins import Margins, stability_margins
from transys import Box, Grid
from transys.support.validation import instance
from transys.support.values import listing

from .assessment import Assessment, assess
from .cell_risks import CellRisks
from .problem import GridProblem


@dataclasses.dataclass(eq=False)
class GridPlan(Plan[Request]):
    """The ``nominal`` controller, the ``risks`` of its gains, and the stated ``assessment``.
    ``clips`` is whether the controller saturates, if that is already settled."""

    risks: CellRisks
    nominal: StateFeedback
    assessment: Assessment
    clips: bool | None = None

    def __post_init__(self) -> None:
        self.problem, self.request = self.risks.problem, self.risks.request

    def _replace(self, **changes: Any) -> GridPlan:
        return dataclasses.replace(self, **changes)

    @property
    def settling_time(self) -> int:
        return max([self.assessment.settled, *(deadline for deadline, _ in self.assessment.goals)])

    @property
    def horizon(self) -> float:
        return self.assessment.end

    @property
    def risk(self) -> float:
        return max([self.assessment.state_risk.max(), *(risk for _, risk in self.assessment.goals)])

    @property
    def input_risk(self) -> float:
        return self.assessment.input_risk.max()

    @property
    def _saturates(self) -> bool:
        return self._seldom_saturates(self._input_risk_up_to) if self.clips is None else self.clips

    def _steps_in_each_entry(self, first: int, last: int) -> Any:
        return np.diff(np.clip(np.append(self.assessment.times, np.inf), first, float(last) + 1))

    def _input_risk_up_to(self, last: int) -> float:
        return self._steps_in_each_entry(0, last) @ self.assessment.input_risk

    def window_risk(self, first: int, last: int, inputs: bool) -> float:
        found = self.assessment
        if self.problem.always is None:
            from_the_start = inputs or bool(found.goals)
            require_promises(first, last, self.settling_time, from_the_start=from_the_start)
        risk = self._steps_in_each_entry(first, last) @ found.state_risk
        if inputs:  # a clipped input changes every later step, so those before the window count too
            risk += self._input_risk_up_to(last)
        if last >= self.settling_time:
            risk += sum(goal for _, goal in found.goals)
        return risk

    def deviation_bound(self) -> DeviationBound:
        return pushed_deviation(self.risks.error, self.request.noise, self.risks.push)

    def promises(self) -> list[str]:
        problem, found = self.problem, self.assessment
        lines, each_step = [], self.odds(found.state_risk.max())
        if problem.always is not None:
            lines.append(f"at each step, z meets '{problem.always}'{each_step}")
        if problem.finally_always is not None:
            lines.append(
                f"at each step from {found.settled} on, z meets '{problem.finally_always}'"
                + each_step
            )
        for term, (deadline, risk) in zip(problem.untils, found.goals, strict=True):
            way = "" if term.hold == TRUE else f", and '{term.hold}' until then"
            lines.append(f"by step {deadline}, z has met '{term.goal}'{way}{self.odds(risk)}")
        lines += [f"z meets '{term}'" for term in problem.others]
        in_range = self._input_promise()
        if found.end < math.inf:
            in_range += f" (the controller may stop at step {found.end})"
        return [*lines, in_range]

    def testable_promises(self) -> list[StepPromise | RunPromise]:
        problem, found = self.problem, self.assessment
        promises: list[StepPromise | RunPromise] = []
        if problem.always is not None:
            text = f"'{problem.always}' at its worst step"
            promises.append(StepPromise(text, self.keeping(problem.always)))
        if problem.finally_always is not None:
            text = f"'{problem.finally_always}' at its worst step from {found.settled}"
            both = self.keeping(joined("&", problem.lasting))
            promises.append(StepPromise(text, both, found.settled))
        for term, (deadline, _) in zip(problem.untils, found.goals, strict=True):
            text = f"'{term.goal}' by step {deadline}"
            promises.append(RunPromise(text, until(term.hold, term.goal), deadline))
        return promises

    @property
    def _limits(self) -> Box | None:
        return self.request.limits if self._saturates else None

    def controller(self, relation: QuadraticRelation) -> OutputFeedback:
        return output_feedback(self.nominal, relation, self._limits)

    def recheck(self, controller: OutputFeedback) -> Verdict:
        request, relation = self.request, controller.relation
        same_start = np.array_equal(controller.start.estimate, request.estimate)
        same_plant = relation.plant == request.plant
        if relation.K is None or relation.L is None or not (same_plant and same_start):
            detail = "the controller is for another plant or start"
            return Verdict.failure("guarantee", detail, None)
        if controller.nominal.states != self.problem.states:
            return Verdict.failure("guarantee", "the controller is for another grid", None)
        if not (verdict := controller._in_real_numbers()):  # the risks count its round-off
            return verdict
        K, L, nominal = relation.K, relation.L, controller.nominal

        def afresh(exact: bool, allowed: float) -> GridPlan:
            risks = CellRisks(self.problem, K, L, exact)
            return GridPlan(risks, nominal, assess(risks, nominal, allowed), self._saturates)

        if (
            verdict := self._decided(afresh, self._objection)
        ) and controller.limits != self._limits:
            return Verdict.failure("guarantee", "the controller has another range of inputs", None)
        return verdict

    def _objection(self, fresh: GridPlan) -> Verdict | None:
        if fresh.assessment.supports(self.assessment):
            return None
        detail = "the controller guarantees less than is stated"
        return Verdict.failure("guarantee", detail, Guarantee(fresh))

    def remarks(self, controller: OutputFeedback, weighted: bool) -> dict[str, list[str]]:
        grid, H, nominal = self.problem.states, self.request.plant.H, controller.nominal
        lines, half = [], abs(H) @ grid.width / 2
        for name, atom in self._targets().items():
            if name in nominal.regions and nominal.regions[name].inside.any():
                z = grid.point(np.flatnonzero(nominal.regions[name].inside)) @ H.T
                lines.append(
                    f"for '{atom}' the nominal model keeps to {len(z):,} of the cells, within "
                    f"{listing(z.min(axis=0) - half)} to {listing(z.max(axis=0) + half)}"
                )
        narrowed, limits = instance("inputs", nominal.inputs, Grid), self.request.limits
        inputs = (
            f"nominal inputs from {listing(narrowed.lower)} to {listing(narrowed.upper)}, of "
            f"{listing(limits.lower)} to {listing(limits.upper)}"
        )
        if weighted:
            inputs += "; K is weighted to leave them room"
        paper = ""
        if self.request.noise is None:
            paper = f" (the paper's epsilon: {controller.relation.epsilon:.4g})"
        lines += [inputs, deviation_remark(self.deviation_bound(), paper)]
        return {"Margins": list(dict.fromkeys(lines))}

    def margins(self, controller: OutputFeedback) -> Margins | None:
        plant, K, L = controller.plant, controller.relation.K, controller.relation.L
        if K is None or L is None:
            return None
        return stability_margins(plant, plant, K, np.zeros_like(L), L)

    def _targets(self) -> dict[str, Formula | None]:
        """The user's Boolean formulas, by the names that their cells have in the nominal game."""
        problem = self.problem
        targets = {"safe": problem.always, "settled": problem.finally_always}
        targets |= {f"goal{number}": term.goal for number, term in enumerate(problem.untils)}
        sure = [atom for term in problem.others for atom in term.atoms()]
        return targets | {f"sure{number}": atom for number, atom in enumerate(sure)}

    def sections(self, weighted: bool) -> Sections:
        found = self.assessment
        stated = found._asdict() | {"end": None if math.isinf(found.end) else found.end}
        return {"design": self.request.record() | {"weighted": weighted, "assessment": stated}}


@reads("design", "controller", "relation", "run")
def _read_design(sections: Sections) -> Design:
    saved, controller = sections["design"], read_output_feedback(sections)
    relation: Any = controller.relation
    request = Request.restored(saved, relation.plant, relation.estimate)
    problem = GridProblem(request, instance("states", controller.nominal.states, Grid))
    stated = {name: restore(value) for name, value in saved["assessment"].items()}
    stated["end"] = math.inf if stated["end"] is None else stated["end"]
    risks = CellRisks(problem, relation.K, relation.L, exact=True)  # ``recheck`` counts round-off
    plan = GridPlan(risks, controller.nominal, Assessment(**stated), controller.limits is not None)
    design = Design(plan, relation, saved["weighted"])
    design.controller.state, design.controller.limits = controller.state, controller.limits
    return design
