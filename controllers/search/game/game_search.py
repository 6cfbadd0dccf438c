"""Design by a game on the estimate: lengthen the horizon, and refine the grid, while that pays."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from controllers.automata.automaton import ACCEPT
from controllers.automata.claims import ClaimAutomaton
from controllers.guarantees.faces import Faces
from controllers.guarantees.game.evaluation import Evaluation
from controllers.guarantees.game.game_plan import GamePlan
from controllers.guarantees.request import Request
from controllers.logic.tasks import look_ahead, split, waits
from controllers.refinement.estimate_feedback import MAX_ENTRIES, MAX_STEPS, Policy, Rest
from controllers.search.clock import Clock, OutOfTime
from controllers.search.refusal import Outcome
from controllers.search.tracking.lqg import Gains
from controllers.search.tracking.scales import Scales
from relations import EstimateRelation
from transys import Box, EstimateAbstraction, Grid, KalmanEstimate
from transys.abstraction.estimate.cells import MAX_AXES, SMOOTH, require_room
from transys.support.values import listing

from .grids import grid_over, input_choices, sheared_range, state_range
from .optimiser import Optimiser

# Cells along each axis, from the first grid to the finest, by the number of states.
_SIDES = {1: (200, 500, 1500), 2: (80, 130, 200, 320, 500), 3: (30, 45, 65, 95), 4: (14, 20, 28)}
_FIRST_HORIZON, _LONGEST_HORIZON = 16, 250
_GROWTH = 1.5
_WORTH_MORE_STEPS = 0.2  # the last steps must have gained this share of the risk that is left
_GOOD_ENOUGH = 0.01
_MAX_INPUT_AXES = 5


def unsuitable(request: Request) -> str | None:
    """Why the game cannot serve a request, if it cannot."""
    states, limits = request.plant.state_dimension, request.limits
    if split(request.parsed).lasting:
        return "it needs a formula that a finite run can meet"
    if request.certain or request.distribution_free:
        return "it needs Gaussian noise"
    if states > MAX_AXES:
        return f"the plant has {states} states, past the limit of {MAX_AXES}"
    if not limits.bounded or np.count_nonzero(limits.radius) > _MAX_INPUT_AXES:
        return f"it needs bounded inputs, and at most {_MAX_INPUT_AXES} of them"
    if look_ahead(request.parsed) > MAX_STEPS:
        return f"the formula's step bounds are past the limit of {MAX_STEPS:,}"
    return None


class GameSearch:
    """The search for one request, on the user's grid ``states`` if there is one."""

    def __init__(self, request: Request, states: Grid | None, clock: Clock) -> None:
        self.request, self.states, self.clock = request, states, clock
        if states is not None:
            require_room(states, request.plant.state_dimension)
        self.automaton = ClaimAutomaton(request.parsed)
        self.faces = Faces(request.regions, len(request.plant.H))
        self.scales = Scales(request, self.faces)
        if states is None:
            steps = KalmanEstimate(request.plant, request.estimate, _FIRST_HORIZON).steps
            spread = np.sqrt(abs(np.diag(steps[-1].before)))
            self.span = state_range(request, self.automaton, self.scales, spread)
        else:
            self.span = Box(states.lower, states.upper)
        self.best: GamePlan | None = None

    def outcome(self) -> Outcome:
        """The best plan that is found in time."""
        with contextlib.suppress(OutOfTime):
            self._search()
        if self.best is None:
            return Outcome(None, None, "the game on the estimate was not played", True)
        grid, horizon = self.best.relation.abstract.grid, self.best.settling_time
        limit = f"the noise, in a game of {horizon} steps on cells of {listing(grid.step)}"
        return Outcome(self.best, self.best.relation, limit, self.clock.left <= 0)

    def _search(self) -> None:
        horizons, before = list(self._horizons()), None
        system = self._filter(horizons[-1])
        for grid in self._grids(system):
            if (risk := self._play(system, grid, horizons)) is None:
                return
            # The loss falls in proportion to the cell, so the last gain shows how much is left.
            hopeless = (
                before is not None and risk - 3 * (before - risk) > self.request.allowed_risk()
            )
            if risk <= self.request.allowed_risk() or hopeless:
                return
            before = risk

    def _filter(self, horizon: int) -> KalmanEstimate:
        return KalmanEstimate(self.request.plant, self.request.estimate, horizon, self.span.radius)

    def _grids(self, system: KalmanEstimate) -> list[Grid]:
        """Finer and finer. The first is one on which the jump is smooth, if that comes cheap."""
        span = sheared_range(system, self.span)
        if self.states is not None:
            return [
                self.states if span == self.span else Grid(span.lower, span.upper, self.states.step)
            ]
        sides, spreads = _SIDES[span.dimension], system.steps[-1].spreads
        grids = [grid_over(span, side, self.faces, self.request.plant.H) for side in sides]
        smooth = [all((spreads >= SMOOTH * grid.step)[spreads > 0]) for grid in grids[:2]]
        return grids[smooth.index(True) if any(smooth) else 0 :]

    def _horizons(self) -> Iterator[int]:
        horizon = look_ahead(self.request.parsed)
        if waits(self.request.parsed):
            horizon = max(horizon, _FIRST_HORIZON)
            while horizon < _LONGEST_HORIZON:
                yield horizon
                horizon = int(horizon * _GROWTH)
        yield min(horizon, MAX_STEPS)

    def _play(self, system: KalmanEstimate, grid: Grid, horizons: list[int]) -> float | None:
        """The least risk on one grid, or ``None`` if even the shortest policy is too large."""
        request, inputs, risk = self.request, input_choices(self.request.limits), None
        evaluation = Evaluation(request, EstimateAbstraction(system, grid, inputs))
        optimiser = Optimiser(evaluation, self.automaton, self.clock)
        for horizon in horizons:
            if (entries := sum(map(len, self.automaton.layers(horizon))) * len(grid)) > MAX_ENTRIES:
                if self.best is not None:
                    return risk
                raise ValueError(
                    f"the policy would have {entries:,} entries, past the limit of "
                    f"{MAX_ENTRIES:,}; use a coarser grid or shorter step bounds"
                )
            self.clock.stage(f"a game of {horizon} steps on {len(grid):,} cells")
            policy, probability = optimiser.solve(horizon)
            before, risk = risk or 1.0, 1 - probability
            if self.best is None or risk < self.best.risk:
                abstraction = EstimateAbstraction(self._filter(horizon), grid, inputs)
                relation, rest = EstimateRelation(abstraction), self._rest(abstraction, policy)
                self.best = GamePlan(request, relation, policy, rest, risk)
            levelled = before - risk < _WORTH_MORE_STEPS * min(risk, probability)
            if levelled or risk <= min(request.allowed_risk(), _GOOD_ENOUGH):
                break
        return risk

    def _rest(self, abstraction: EstimateAbstraction, policy: Policy) -> Rest:
        """Steer to the rest point nearest the middle of the cells where the task is last met."""
        plant, limits, unit = self.request.plant, self.request.limits, self.span.radius
        middle = self.request.estimate
        for (step, q), row in policy.rows.items():
            meeting = [
                k for k, claim in enumerate(self.automaton.claims[q]) if claim.target == ACCEPT
            ]
            if step >= policy.horizon - 1 and (cells := np.isin(policy.claims[row], meeting)).any():
                middle = abstraction.system.at(step).unshear @ abstraction.centres[cells].mean(
                    axis=0
                )
                break
        n, weight = plant.state_dimension, 1e6  # on being at rest, against being near
        rest = np.c_[plant.A - np.eye(n), plant.B] / unit[:, None]
        near = np.eye(n, n + plant.input_dimension) / unit[:, None]
        wanted = np.concatenate([-weight * plant.offset / unit, middle / unit])
        x, u = np.split(
            np.linalg.lstsq(np.vstack([weight * rest, near]), wanted, rcond=None)[0], [n]
        )
        K = Gains(self.request, self.scales, None, None, finite=True).planning_gain()
        return Rest(x, np.clip(u, limits.lower, limits.upper), K)
