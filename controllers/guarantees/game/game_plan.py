"""A policy over the estimate's cells, with what is stated of it for the real plant.

One risk is stated: that z has not met the formula by the policy's horizon. ``evaluation`` bounds it
for a given plant, formula and policy under Gaussian noise. So ``recheck`` sees that the controller
is for those of the request, and works that bound out again. The inputs are always in range, since
``EstimateFeedback`` refuses a table with any that is not, and clips those that follow the task.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from controllers.feedback.game import (
    EstimateFeedback,
    Policy,
    Rest,
    read_estimate_feedback,
)
from controllers.files.portable import Sections, reads
from controllers.guarantees.design import Design
from controllers.guarantees.plan import Plan, RunPromise, StepPromise, no_less
from controllers.guarantees.request import Request
from relations import DeviationBound, EstimateRelation, Verdict
from transys.support.validation import Array, number
from transys.support.values import counted, listing

from .evaluation import Evaluation

_ROUND_OFF = 1e-12  # by which sums over a thousand steps may differ between machines


@dataclasses.dataclass(eq=False)
class GamePlan(Plan[Request]):
    """``stated_risk`` is that of the whole formula."""

    request: Request
    relation: EstimateRelation
    policy: Policy
    rest: Rest
    stated_risk: float

    @property
    def whole(self) -> bool:
        return True

    @property
    def settling_time(self) -> int:
        return self.policy.horizon

    @property
    def risk(self) -> float:
        return self.stated_risk

    @property
    def input_risk(self) -> float:
        return 0.0

    def window_risk(self, first: int, last: int, inputs: bool) -> float:
        return self.stated_risk

    @functools.cached_property
    def first_values(self) -> Array:
        """For each cell, the bound for the runs whose first corrected estimate lies in it."""
        return Evaluation(self.request, self.relation.abstract).of_policy(self.policy)[0]

    def deviation_bound(self) -> DeviationBound:
        """Of z from its prediction, since there is no nominal run."""
        system, H = self.relation.abstract.system, self.request.plant.H
        steps = [system.at(step) for step in range(system.horizon + 1)]
        std = np.sqrt([abs(np.trace(H @ step.before @ H.T)) for step in steps])
        mean = [np.linalg.norm(abs(H @ (step.drift + step.bias)).sum(axis=1)) for step in steps]
        return DeviationBound.of(np.append(np.hypot(mean, std) * (1 + 1e-6), np.inf), certain=False)

    def promises(self) -> list[str]:
        return self.whole_promises()

    def testable_promises(self) -> list[StepPromise | RunPromise]:
        deadline = self.policy.horizon
        return [RunPromise(f"the whole formula by step {deadline}", self.request.parsed, deadline)]

    def controller(self, relation: EstimateRelation) -> EstimateFeedback:
        return EstimateFeedback(relation, self.policy, self.rest, self.request.limits)

    def recheck(self, controller: EstimateFeedback) -> Verdict:
        request, policy, system = self.request, controller.policy, controller.filter
        same = (system.plant, policy.parsed, controller.limits) == (
            request.plant,
            request.parsed,
            request.limits,
        )
        if not same or policy.names != list(request.regions) or policy.horizon > self.settling_time:
            detail = "the controller is for another plant, formula or range of inputs"
            return Verdict.failure("guarantee", detail, None)
        if request.certain or request.distribution_free:
            return Verdict.failure("guarantee", "a game on the estimate needs Gaussian noise", None)

        def afresh(exact: bool, allowed: float) -> GamePlan:
            evaluation = Evaluation(request, controller.abstraction, exact)
            risk = 1 - evaluation.at_the_start(policy, *evaluation.of_policy(policy))
            return dataclasses.replace(self, stated_risk=risk)

        return self._decided(afresh, self._objection)

    def _objection(self, fresh: GamePlan) -> Verdict | None:
        risk = fresh.risk
        if not no_less(self.stated_risk, risk - _ROUND_OFF):
            detail = "the controller guarantees less than is stated"
            return Verdict.failure("guarantee", detail, risk)
        if not risk <= self.request.allowed_risk():
            return Verdict.failure("guarantee", "the guarantee is below the confidence", risk)
        return None

    def remarks(self, controller: EstimateFeedback, weighted: bool) -> dict[str, list[str]]:
        grid, inputs = controller.abstraction.grid, controller.abstraction.inputs
        return {
            "Method": [
                "a game on the Kalman estimate: the controller reacts, saturates and tries again",
                f"{' x '.join(map(str, grid.shape))} cells of {listing(grid.step)}, and "
                + counted(len(inputs), "input"),
                f"after its task the controller steers to x = {listing(self.rest.x.round(9))}",
            ]
        }

    def sections(self, weighted: bool) -> Sections:
        return {"design": self.request.record() | {"risk": self.stated_risk}}


@reads("design", "policy", "run")
def _read_design(sections: Sections) -> Design:
    saved, controller = sections["design"], read_estimate_feedback(sections)
    request = Request.restored(saved, controller.plant, controller.filter.estimate)
    plan = GamePlan(
        request,
        controller.relation,
        controller.policy,
        controller.rest,
        number("risk", saved["risk"]),
    )
    design = Design(plan, controller.relation)
    design.controller.state = controller.state
    return design
