"""A nominal controller for a nonlinear plant, and why the plant then meets the formula.

At every step the plant is within the tube about the nominal state. So a Boolean part of the formula
holds of the plant whenever it holds all over the nominal cell, widened by the tube. A formula in
negation normal form only gains from more of its parts holding. So the plant meets it, if the
nominal model meets the same formula over those cells.

``recheck`` proves each part: the tube, by its relation; the nominal strategy; and that the nominal
formula has each of the terms, over those cells or fewer. The deadline is the strategy's step count.
All this assumes that the plant has the traced dynamics, and its start and its noise their boxes.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from controllers.automata.parity import ACCEPT
from controllers.feedback.refined_loop import RefinedLoop
from controllers.feedback.tube import TubeFeedback, read_tube_feedback
from controllers.files.portable import Sections, reads
from controllers.files.records import restore
from controllers.guarantees.design import Design
from controllers.guarantees.grid.assessment import demands
from controllers.guarantees.grid.visited_cells import VisitedCells
from controllers.guarantees.plan import Plan, RunPromise, StepPromise
from controllers.logic.formula import Formula, delayed, until
from controllers.logic.labelling import CellSet, surely
from controllers.logic.parser import parse
from controllers.logic.tasks import is_finite
from controllers.logic.terms import Window, conjuncts, terms_of
from controllers.synthesis.state_feedback import StateFeedback
from relations import DeviationBound, TubeRelation, Verdict
from transys import Grid
from transys.nonlinear import NonlinearSystem
from transys.support.validation import Array, Mask, instance
from transys.support.values import counted, listing

from .sensed_request import SensedRequest

_OUTWARD = 1 + 2.0**-50


def narrowed(request: SensedRequest, grid: Grid, tube: Array) -> tuple[Formula, dict[str, CellSet]]:
    """The formula for the nominal model, and the cells that each of its names stands for."""
    reach = (grid.width / 2 + 4 * grid.slack + tube) * _OUTWARD
    centres = np.ix_(*map(grid.axis_points, range(grid.dimension)))
    lower, upper = ([c + sign * r for c, r in zip(centres, reach, strict=True)] for sign in (-1, 1))
    names = {atom: f"sure{k}" for k, atom in enumerate(dict.fromkeys(request.parsed.atoms()))}
    regions = {}
    for atom, name in names.items():
        holds = surely(atom, request.regions, lower, upper, np.zeros(grid.dimension))
        cells = np.broadcast_to(holds, grid.shape).flatten()
        regions[name] = CellSet(cells, cells)
    return request.parsed.renamed(names.__getitem__), regions


class TubePlan(Plan[SensedRequest]):
    """Nothing is stated beside ``nominal`` and ``relation``: all else is read off them."""

    def __init__(
        self, request: SensedRequest, nominal: StateFeedback, relation: TubeRelation
    ) -> None:
        self.request, self.nominal, self.relation = request, nominal, relation
        self.terms = terms_of(request.parsed)

    @functools.cached_property
    def _deadline(self) -> float:
        """When the F and U terms are met, the F G terms hold, and the windows have ended. For a
        formula of any other form, when it is met whatever follows."""
        ends = [window.last or 0 for window in self.terms.windows] if self.terms else []
        return max([self.nominal.steps_to_goal(self.request.estimate), *ends])

    @property
    def whole(self) -> bool:
        return is_finite(self.request.parsed) and math.isfinite(self._deadline)

    @property
    def settling_time(self) -> int:
        return int(self._deadline) if math.isfinite(self._deadline) else 0

    @functools.cached_property
    def horizon(self) -> float:
        if not (self.nominal.strategy.successor == ACCEPT).any():
            return math.inf  # until the formula is met for good, a winning strategy has a move
        return VisitedCells(self.nominal, self.request.estimate).end

    @property
    def risk(self) -> float:
        return 0.0

    @property
    def input_risk(self) -> float:
        return 0.0

    def window_risk(self, first: int, last: int, inputs: bool) -> float:
        return 0.0

    def deviation_bound(self) -> DeviationBound:
        return self.relation.deviation_bound

    def promises(self) -> list[str]:
        meets = "z meets the whole formula"
        if self.whole:
            meets += f", which is decided by step {self.settling_time}"
        elif self.settling_time:
            meets += f", and has reached its goals by step {self.settling_time}"
        inputs = "the inputs are always in range"
        if self.horizon < math.inf:
            inputs += (
                f" (from step {self.horizon}, the controller may stop once the formula is met)"
            )
        return [meets, inputs]

    def assumptions(self) -> list[str]:
        verdict = self.controller(self.relation)._as_it_runs(self.relation.verify())
        return list(verdict.assumptions) if verdict else [f"what is not proved: {verdict.detail}"]

    def testable_promises(self) -> list[StepPromise | RunPromise]:
        tube = _InTheTube(self.controller(self.relation))
        promises: list[StepPromise | RunPromise] = [StepPromise("the tube at its worst step", tube)]
        terms, settled = self.terms, self.settling_time
        for window in terms.windows if terms else ():
            kept = functools.partial(_within, window, self.keeping(window.atom))
            promises.append(StepPromise(f"'{window.atom}' at its worst step", kept, window.first))
        if self._deadline > self.horizon or math.isinf(self._deadline):
            return promises
        if self.whole:
            promises.append(
                RunPromise(f"the formula by step {settled}", self.request.parsed, settled)
            )
        for term in terms.untils if terms and not self.whole else ():
            goal = delayed(term.first, until(term.hold, term.goal))
            promises.append(RunPromise(f"'{term.goal}' by step {settled}", goal, settled))
        if terms and terms.finally_always is not None:
            text = f"'{terms.finally_always}' at its worst step from {settled}"
            promises.append(StepPromise(text, self.keeping(terms.finally_always), settled))
        return promises

    def controller(self, relation: TubeRelation) -> TubeFeedback:
        return TubeFeedback(RefinedLoop(self.nominal, relation, self.request.estimate))

    def recheck(self, controller: TubeFeedback) -> Verdict:
        request, relation = self.request, controller.relation
        if request.system is not None and not request.is_of(request.system):
            detail = "the system's dynamics have changed since the design; design again"
            return Verdict.failure("dynamics", detail, request.system)
        same_start = np.array_equal(controller.start.estimate, request.estimate)
        if relation.plant != request.plant or not same_start:
            return Verdict.failure(
                "guarantee", "the controller is for another plant or start", None
            )
        if not request.limits.holds(controller.limits):
            return Verdict.failure("guarantee", "the controller is for wider inputs", None)
        if not (verdict := controller.verify()):
            return verdict
        if not _enforces(request, controller.nominal, relation.tube):
            detail = "the nominal controller does not enforce the formula with room for the tube"
            return Verdict.failure("guarantee", detail, None)
        fresh = TubePlan(request, controller.nominal, relation)
        if fresh._deadline > self._deadline or fresh.horizon < self.horizon:
            return Verdict.failure(
                "guarantee", "the controller guarantees less than is stated", None
            )
        stated = Verdict.proof if verdict.proved else Verdict.sampled
        return stated("; ".join(fresh.promises()), *fresh.assumptions())

    def remarks(self, controller: TubeFeedback, weighted: bool) -> dict[str, list[str]]:
        relation, nominal, limits = self.relation, self.nominal, self.request.limits
        lines = [
            f"the plant stays within {listing(relation.tube)} of the nominal model, axis by axis",
            f"the feedback takes {listing(relation.input_margin)} from each end of the inputs' "
            f"range, {listing(limits.lower)} to {listing(limits.upper)}",
            f"K = {listing(relation.K)}, L = {listing(relation.L)}",
            f"the nominal model wins {nominal.domain_size:,} of {nominal.winning.size:,} cells",
        ]
        if self.request.plant.source.duration is not None:
            steps = counted(relation.model.substeps, "Runge-Kutta step")
            gap = listing(relation.error.setting.step_noise)
            lines.append(
                f"the model takes {steps}, and the noisy plant's step is within {gap} of it"
            )
        return {"Margins": lines}

    def is_of(self, system: Any) -> bool:
        return isinstance(system, NonlinearSystem) and self.request.is_of(system)

    def sections(self, weighted: bool) -> Sections:
        return {"design": self.request.record()}


def _enforces(request: SensedRequest, nominal: StateFeedback, tube: Array) -> bool:
    """The nominal formula must have each narrowed term, over the narrowed cells or fewer."""
    formula, regions = narrowed(request, instance("states", nominal.states, Grid), tube)
    masks = {name: cells.inside for name, cells in regions.items()}
    return demands(nominal, conjuncts(parse(str(formula), regions)), masks)


def _within(window: Window, kept: Any, step: int, z: Array) -> Mask:
    return kept(step, z) | (not window.covers(step))


class _InTheTube:
    """The test that z is within the tube. The nominal run is the same whatever is measured."""

    def __init__(self, controller: TubeFeedback) -> None:
        self.controller, self.run = controller, {0: controller.start.nominal}

    def __call__(self, step: int, z: Array) -> Mask:
        for later in range(len(self.run), step + 1):
            self.run[later] = self.controller.nominal_move(self.run[later - 1])[1]
        return (abs(z - self.run[step].x) <= self.controller.relation.tube).all(axis=1)


@reads("design", "controller", "tube", "run")
def _read_design(sections: Sections) -> Design:
    saved, controller = sections["design"], read_tube_feedback(sections)
    relation, nominal = controller.relation, controller.nominal
    request = SensedRequest(
        relation.plant,
        saved["formula"],
        {name: restore(region) for name, region in saved["regions"]},
        states=instance("states", nominal.states, Grid),
        inputs=restore(saved["inputs"]),
        estimate=relation.estimate,
    )
    design = Design(TubePlan(request, nominal, relation), relation)
    design.controller.state = controller.state
    return design
