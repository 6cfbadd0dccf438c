"""Design for a nonlinear plant: find a tube, narrow the problem by it, and play the game."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from controllers.automata.specification import Specification
from controllers.guarantees.design import Design
from controllers.guarantees.tube.sensed_request import SensedRequest
from controllers.guarantees.tube.tube_plan import TubePlan, narrowed
from controllers.logic.formula import TRUE, Formula, always, joined
from controllers.search.clock import Clock, OutOfTime
from controllers.search.gains import stuck_modes
from controllers.synthesis.reactive import controller_for
from controllers.synthesis.state_feedback import StateFeedback
from relations import TubeRelation
from relations.linear.round_off import blamed
from relations.tube import tube_error
from relations.tube.tube_error import Setting, TubeError
from transys import Box, CertificationError, Grid, GridAbstraction, Unrealizable
from transys.abstraction.grid_abstraction import input_points
from transys.geometry.sets import parts_of
from transys.intervals.runge_kutta import step_error
from transys.observers.sensed import TracedMap
from transys.support.validation import Array, matrix
from transys.support.values import listing

from .jacobian_fit import JacobianFit, Unbounded
from .tube_search import NoGain, NoObserver, NoTube, TubeSearch

_INPUT_WEIGHTS = (1, 8, 1 / 8, 64)  # of the inputs' range against the regions' width
_SUBSTEPS = 2 ** np.arange(8)
_ACCURATE = 0.1  # the method's error, as a share of the noise of a step or a tenth of a cell
_LATTICE = 2.0**-16  # cells
_WIDER = 1.5  # by so many tubes the region is widened, to leave the nominal model its whole grid
_INPUT_POINTS = (33, 11, 7, 5)  # along each axis of a Box of one, two, three or more inputs
_SIMILAR = 0.95  # a tube must beat those that failed by this share, in some respect


class NoCertificate(Unrealizable, CertificationError):
    """No tube was found for a nonlinear plant."""


class TubeDesign:
    """Tries gains that spend more or less of the inputs' range on a narrow tube."""

    def __init__(
        self, request: SensedRequest, K: ArrayLike | None, L: ArrayLike | None, clock: Clock
    ) -> None:
        self.request, self.clock, grid, plant = request, clock, request.states, request.plant
        n, m = plant.state_dimension, plant.input_dimension
        self.K = None if K is None else matrix("K", K, m, n)
        self.L = None if L is None else matrix("L", L, n, len(plant.C))
        if grid.index(request.estimate) is None:
            raise ValueError(f"the start {listing(request.estimate)} is not in states, {grid!r}")
        self.rounding = np.where(
            grid.width > 0, np.exp2(np.floor(np.log2(grid.step * _LATTICE))), 0
        )
        self.wanted = _tolerable_tube(request)

    def design(self) -> Design:
        """Raises ``Unrealizable``, with what stood in the way of the first tube."""
        obstacles, failed, within = list[str](), list[Array](), ""
        try:
            search, fit = self._search()
            for weight, relation in self._tubes(search, fit):
                margins = np.r_[relation.tube, relation.input_margin]
                if any((margins >= _SIMILAR * other).all() for other in failed):
                    continue
                try:
                    plan = self._plan(self._widened(relation, search, weight))
                except Unrealizable as error:
                    failed.append(margins)
                    tube, margin = listing(relation.tube), listing(relation.input_margin)
                    obstacles.append(
                        f"with a tube of {tube}, and {margin} off each end of the inputs, {error}"
                    )
                else:
                    return Design(plan, plan.relation)
        except OutOfTime:
            within = f" within time_limit={self.clock.seconds:g} s"
        advice = (
            "More time" if within else "Wider regions or inputs, a finer grid or better sensors"
        )
        raise Unrealizable(
            f"{self.request.formula!r} was not solved with certainty{within}; a controller may "
            f"exist. The limit: {obstacles[0] if obstacles else 'time'}. {advice} may help"
        )

    def _search(self) -> tuple[TubeSearch, JacobianFit]:
        self.clock.stage("Jacobians")
        hull = self.request.states.hull()
        try:
            setting, fit = self._setting(hull, self._substeps(hull))
        except Unbounded as error:
            raise NoCertificate(f"no tube was found: {error}") from None
        return TubeSearch(setting, self.wanted, self.K, self.L, self.clock.require_time), fit

    def _tubes(self, search: TubeSearch, fit: JacobianFit) -> Iterator[tuple[float, TubeRelation]]:
        """A checked relation for each weight that has one; ``NoCertificate`` if none has."""
        weights, reasons = _INPUT_WEIGHTS if self.K is None else _INPUT_WEIGHTS[:1], []
        for weight in weights:
            self.clock.stage("gains")
            try:
                relation = search.relation(weight)
            except NoGain as error:  # which no weight changes
                raise NoCertificate(_no_certificate(error, search.setting, fit)) from None
            except NoTube as error:
                reasons.append(_no_certificate(error, search.setting, fit))
            except CertificationError as error:  # the margins leave no states or no inputs
                advice = "Less noise, a start that is better known or wider inputs may help"
                reasons.append(f"no tube was found that fits: {error}{_variation(fit)}. {advice}")
            else:
                yield weight, relation
        if len(reasons) == len(weights):
            raise NoCertificate(reasons[0])

    def _substeps(self, region: Box) -> int:
        """The fewest with which the method's error hardly counts; else those with the least."""
        plant, unit = self.request.plant, self.request.states.step
        if (duration := plant.source.duration) is None:
            return 1
        noise = plant.noise.radius[: plant.state_dimension] * duration
        both, errors = tube_error.joined(region, self.request.limits), []
        for substeps in _SUBSTEPS.tolist():
            self.clock.require_time()
            error = step_error(plant.source, substeps, both, np.zeros_like(unit), unit)
            errors.append(np.nan_to_num((error / np.maximum(noise, unit / 10)).max(), nan=np.inf))
            if errors[-1] <= _ACCURATE:
                break
        return int(_SUBSTEPS[np.argmin(errors)])

    def _setting(self, region: Box, substeps: int) -> tuple[Setting, JacobianFit]:
        request, unit = self.request, self.request.states.step
        step = TracedMap(request.plant.source, substeps).map
        fit = JacobianFit(step, tube_error.joined(region, request.limits), self.wanted)
        setting = Setting(
            request.plant,
            substeps=substeps,
            region=region,
            limits=request.limits,
            jacobians=fit.best(),
            estimate=request.estimate,
            rounding=self.rounding,
            unit=unit,
        )
        if not np.isfinite(setting.step_noise).all():
            raise Unbounded(
                "from some states the ODE's solution could not be enclosed over a sampling time: "
                "it may come near a jump or a pole, or be very fast. Narrow states or inputs"
                + _variation(fit)
            )
        if not np.isfinite(lost := setting.step_round_off).all():
            raise Unbounded("the round-off of the dynamics has no bound over states and inputs")
        if (2 * lost > self.rounding)[self.rounding > 0].any():
            raise Unbounded(f"cells of {listing(unit)} are too fine for {blamed(lost.max())}")
        return setting, fit

    def _widened(self, relation: TubeRelation, search: TubeSearch, weight: float) -> TubeRelation:
        """The same gains, certified over the grid and a tube around it. If that fails, as near a
        pole, the relation stays as it is, and the nominal model gives up the grid's rim."""
        self.clock.stage("Jacobians around the grid")
        setting, room = search.setting, _WIDER * relation.reach
        region = Box(setting.region.lower - room, setting.region.upper + room)
        with contextlib.suppress(Unbounded, NoTube, CertificationError):
            error = TubeError(self._setting(region, setting.substeps)[0], relation.K, relation.L)
            wider = search.certified(error, relation.Q, 1 / relation.weights[0], weight)
            if (wider.reach <= room).all():
                return wider
        return relation

    def _plan(self, relation: TubeRelation) -> TubePlan:
        self.clock.stage("abstraction")
        grid = _trimmed(self.request.states, relation.states)
        if grid.index(self.request.estimate) is None:
            raise Unrealizable("the start is too near the edge of states")
        formula, regions = narrowed(self.request, grid, relation.tube)
        abstraction = GridAbstraction(
            relation.model,
            grid,
            self._inputs(relation.inputs),
            disturbance=self.rounding,
            progress=False,
        )

        def plan_for(formula: Formula) -> TubePlan:
            self.clock.stage("nominal game")
            return TubePlan(
                self.request, self._solved(Specification(abstraction, formula, regions)), relation
            )

        plan = plan_for(formula)
        if plan.horizon < math.inf:  # a controller that goes on after its task is the better one
            with contextlib.suppress(Unrealizable):
                return plan_for(joined("&", [formula, always(TRUE)]))
        return plan

    def _inputs(self, allowed: Box) -> Array:
        """The user's points that leave room for the feedback; for a Box, evenly spaced ones."""
        if isinstance(self.request.inputs, Grid):
            points = input_points(self.request.inputs)
        else:
            count = _INPUT_POINTS[min(allowed.dimension, len(_INPUT_POINTS)) - 1]
            axes = map(np.unique, np.linspace(allowed.lower, allowed.upper, count).T)
            points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, allowed.dimension)
        if not (kept := points[allowed.contains(points)]).size:
            raise Unrealizable("no point of inputs is left")
        return kept

    def _solved(self, specification: Specification) -> StateFeedback:
        atoms = dict.fromkeys(self.request.parsed.atoms())
        empty = [
            f"'{atom}'"
            for atom, cells in zip(atoms, specification.regions.values(), strict=True)
            if not cells.inside.any()
        ]
        reason = f"no cell is sure to meet {' or '.join(empty)}" if empty else None
        try:
            nominal = controller_for(specification, lambda _: self.clock.require_time())
        except Unrealizable:
            raise Unrealizable(reason or "the nominal model wins from no cell") from None
        if not nominal.wins(self.request.estimate):
            wins = f"the nominal model wins from {nominal.domain_size:,} cells"
            raise Unrealizable(reason or f"{wins}, but not from the start")
        return nominal


def _tolerable_tube(request: SensedRequest) -> Array:
    """Half the width of the narrowest box that the formula asks to be in; at least a cell, and at
    most an eighth of the grid."""
    grid = request.states
    inside = [
        request.regions[part.name] for part in request.parsed.literals() if part.operator == "in"
    ]
    halves = [
        part.radius for region in inside for part in parts_of(region) if isinstance(part, Box)
    ]
    return np.maximum(np.min([(grid.upper - grid.lower) / 8, *halves], axis=0), grid.step)


def _trimmed(grid: Grid, within: Box) -> Grid:
    """The cells that lie in the box."""
    hull = grid.hull()
    if within.holds(hull):
        return grid
    reach, ends = grid.width / 2 + 4 * grid.slack, []
    for axis in range(grid.dimension):
        points = grid.axis_points(axis)
        kept = points[
            (points - reach[axis] >= within.lower[axis])
            & (points + reach[axis] <= within.upper[axis])
        ]
        if not kept.size:
            raise Unrealizable(f"no cell of states is left along axis {axis}")
        ends.append(kept[[0, -1]])
    lower, upper = np.transpose(ends)
    return Grid(lower, upper, grid.step)


def _variation(fit: JacobianFit) -> str:
    entries = fit.widest_entries()
    return f". The Jacobian's entries that vary most are {', '.join(entries)}" if entries else ""


def _no_certificate(error: NoTube, setting: Setting, fit: JacobianFit) -> str:
    A, B = np.split(setting.jacobians.centre, [len(setting.unit)], axis=1)
    text = f"no tube was found: {error}"
    if stuck_modes(A.T, setting.plant.C.T):
        text += ". At the middle Jacobian, the sensors miss a mode that does not decay"
    elif stuck_modes(A, B) and not isinstance(error, NoObserver):
        text += ". At the middle Jacobian, the inputs miss a mode that does not decay"
    if entries := fit.widest_entries(inputs=not isinstance(error, NoObserver)):
        text += (
            f". These entries of the Jacobian vary too much over states and inputs: "
            f"{', '.join(entries)}, where x' is the next state. "
            "Narrow states or inputs where they are extreme"
        )
    return text
