"""The whole pipeline in one call, with a guarantee about the real plant."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relations import QuadraticRelation, Verdict, certify
from transys import Box, Grid, LTISystem, OutOfDomain
from transys.geometry.distributions import Start
from transys.support.progress import progress_bar
from transys.support.values import Immutable, Summarised, listing

from .files.savable import Savable
from .guarantees.grid.assessment import Shortfall, assess
from .guarantees.grid.cell_risks import Risks
from .guarantees.guarantee import Guarantee
from .guarantees.monte_carlo import Validation, validate
from .guarantees.request import Request
from .refinement.output_feedback import refine
from .refinement.simulation import Noise
from .search.grid.gain_ladder import GainSearch, allowed_risk
from .search.grid.planner import Plan


class Design(Immutable, Savable, Summarised):
    """An output-feedback ``controller``, the paper's ``relation`` for it, and its ``guarantee``.

    It prints as a report.
    """

    def __init__(self, plan: Plan, relation: QuadraticRelation, weighted: bool) -> None:
        self.plan, self.request, self.weighted = plan, plan.risks.request, weighted
        self.controller, self.relation = refine(plan.nominal, relation), relation
        self.guarantee = Guarantee(plan)

    def verify(self) -> Verdict:
        """Work the guarantee out afresh from the controller, and check its certificate too."""
        request, controller = self.request, self.controller
        K, L = controller.relation.K, controller.relation.L
        same = controller.relation.plant == request.plant
        if (
            K is None
            or L is None
            or not same
            or (controller.start.estimate != request.estimate).any()
        ):
            return Verdict.failure(
                "guarantee", "the controller is for another plant or start", None
            )
        if not (verdict := controller.verify()):
            return verdict
        risks, allowed = Risks(request, K, L), allowed_risk(request, request.confidence)
        try:
            found = assess(risks, controller.nominal, allowed)
        except Shortfall as shortfall:
            return Verdict.failure("guarantee", str(shortfall), None)
        fresh = Guarantee(Plan(risks, controller.nominal, found))
        if not found.supports(self.plan.assessment):
            return Verdict.failure(
                "guarantee", "the controller guarantees less than is stated", fresh
            )
        return Verdict.proof("; ".join(fresh.promises), *fresh.assumptions)

    def validate(
        self,
        runs: int = 10_000,
        *,
        steps: int | None = None,
        seed: int = 0,
        noise: Noise | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Validation:
        """Simulate, and compare how often each promise is kept with what is guaranteed.

        ``steps`` defaults to 100 past the settling time. ``noise`` defaults to Gaussian, or to the
        corners of bounded noise's box. An ``executor`` changes the speed, not the result.
        """
        if steps is None:
            steps = int(min(self.guarantee.settling_time + 100, self.guarantee.horizon))
        promised = self.guarantee.probability, self.guarantee.input_probability
        return validate(
            self.controller, self.plan, promised, runs, steps, seed, noise, executor, progress
        )

    def _margins(self) -> list[str]:
        request, nominal, plant = self.request, self.controller.nominal, self.request.plant
        lines, half = [], abs(plant.H) @ request.states.width / 2
        targets = {"safe": request.always, "settled": request.finally_always}
        targets |= {f"goal{number}": until.goal for number, until in enumerate(request.untils)}
        sure = [atom for term in request.others for atom in term.atoms()]
        targets |= {f"sure{number}": atom for number, atom in enumerate(sure)}
        for name, atom in targets.items():
            if name in nominal.regions and nominal.regions[name].inside.any():
                z = request.states.point(np.flatnonzero(nominal.regions[name].inside)) @ plant.H.T
                lines.append(
                    f"for '{atom}' the nominal model keeps to {len(z):,} of the cells, within "
                    f"{listing(z.min(axis=0) - half)} to {listing(z.max(axis=0) + half)}"
                )
        narrowed: Any = nominal.inputs
        lines.append(
            f"nominal inputs from {listing(narrowed.lower)} to {listing(narrowed.upper)}, of "
            f"{listing(request.inputs.lower)} to {listing(request.inputs.upper)}"
            + "; K is weighted to leave them room"
            * self.weighted
        )
        bound = self.guarantee.deviation_bound
        paper = f" (the paper's epsilon: {self.relation.epsilon:.4g})" * (request.noise is None)
        lines.append(
            f"{'' if bound.certain else 'RMS '}deviation from the nominal model: {bound.peak:.4g} "
            f"at its peak{paper}, {bound.limit:.4g} in the limit"
        )
        return list(dict.fromkeys(lines))

    def __repr__(self) -> str:
        margins = "\n  - ".join(["Margins:", *self._margins()])
        return f"Design for {self.request.formula!r}\n{self.guarantee!r}\n{margins}"


def design(
    plant: LTISystem,
    formula: str,
    regions: Mapping[str, Any],
    *,
    states: Grid,
    inputs: Grid,
    initial: ArrayLike | Start | None = None,
    estimate: ArrayLike | None = None,
    confidence: float = 0.95,
    K: ArrayLike | None = None,
    L: ArrayLike | None = None,
    distribution_free: bool = False,
    process_noise: ArrayLike | Box | None = None,
    sensor_noise: ArrayLike | Box | None = None,
    progress: bool | None = None,
) -> Design:
    """A controller under which the real plant meets ``formula``, with inputs in range.

    ``states`` grids the nominal model, and ``inputs`` spans the actuators' range. The plant starts
    in ``initial``, and the observer and the nominal model at ``estimate``. Unless given, L is the
    Kalman gain, and K the LQ gain with the least input weight that leaves the inputs room.

    Each promise of the ``Guarantee`` holds with at least ``confidence``, for Gaussian noise; with
    ``distribution_free``, for any of that mean and variance. Those cover G, F, U and F G terms. If
    w1 and w2 stay in the boxes (or half-widths) ``process_noise`` and ``sensor_noise``, any formula
    is covered, with certainty. ``Unrealizable`` names the best confidence, and what limits it.

    >>> room = LTISystem(0.9, 0.1, F=0.02, E=0.05)
    >>> grids = {"states": Grid(15, 25, 0.02), "inputs": Grid(10, 30, 0.1)}
    >>> result = design(room, "F G warm", {"warm": Box(20.5, 21)}, **grids, initial=Box(15, 17))
    >>> result.guarantee.probability >= 0.95, result.verify().proved
    (True, True)
    """
    noise = distribution_free, process_noise, sensor_noise
    request = Request(
        plant, formula, regions, states, inputs, initial, estimate, confidence, *noise
    )
    if states.index(request.estimate) is None:
        raise OutOfDomain(
            f"the start is outside the winning set: the nominal model starts at estimate = "
            f"{listing(request.estimate)}, which is not in {states!r}"
        )
    with progress_bar("design", "cells decided", None, progress) as bar:
        search = GainSearch(request, K, L, bar.update)
        try:
            plan, weight = search.plan(request.confidence, quickest=True)
        except Shortfall as shortfall:
            raise search.refusal(shortfall) from None
    error = plan.risks.error
    relation = certify(request.plant, K=error.K, L=error.L, estimate=request.estimate)
    return Design(plan, relation, bool(weight))
