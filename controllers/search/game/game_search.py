"""Design by a game on the estimate: lengthen the horizon, and refine the grid, while that pays."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from controllers.automata.claims import ClaimAutomaton
from controllers.automata.parity import ACCEPT
from controllers.feedback.game import MAX_ENTRIES, MAX_STEPS, Policy, Rest
from controllers.guarantees.faces import Faces
from controllers.guarantees.game.evaluation import Evaluation
from controllers.guarantees.game.filter_error import filter_error
from controllers.guarantees.game.game_plan import GamePlan
from controllers.guarantees.request import Request
from controllers.logic.tasks import look_ahead, split, waits
from controllers.search.clock import Clock, OutOfTime
from controllers.search.refusal import Outcome
from controllers.search.tracking.lqg import Gains
from controllers.search.tracking.scales import Scales
from relations import EstimateRelation
from relations.linear.round_off import blamed
from transys import Box, EstimateAbstraction, Grid, KalmanEstimate
from transys.abstraction.estimate.cells import MAX_AXES, SMOOTH, require_room
from transys.support.values import listing

from .discretisation import grid_over, input_choices, sheared_range, state_range
from .optimiser import Optimiser

# Cells along each axis, from the first grid to the finest, by the number of states.
_SIDES = {1: (200, 500, 1500), 2: (80, 130, 200, 320, 500), 3: (30, 45, 65, 95), 4: (14, 20, 28)}
_FIRST_HORIZON, _LONGEST_HORIZON = 16, 250
_GROWTH = 1.5
_WORTH_MORE_STEPS = 0.2  # the last steps must have gained this share of the risk that is left
_GOOD_ENOUGH = 0.01
_HOPE = 3.0  # the risk seldom falls by more than this times the ratio of two grids' cell counts
_LOST = 0.999  # a risk
_SLIGHT = 1e-5  # cells of round-off, which cost about so much risk in a step
_FAINT = 0.5  # cells in a standard deviation of the correction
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


def _is_smooth(system: KalmanEstimate, grid: Grid) -> bool:
    stds = system.steps[-1].spreads
    return bool((stds >= SMOOTH * grid.step)[stds > 0].all())


def _too_coarse(system: KalmanEstimate, grid: Grid, fallback: bool) -> bool:
    """Whether the opponent's choice within a cell would outweigh the noise, so that tracking does
    better. With one or two states it costs little to try all the same."""
    least = 2 * _FAINT if fallback else _FAINT
    return grid.dimension > 2 and bool((system.steps[-1].spreads < least * grid.step).all())


def _least_in_sight(risks: list[float], grids_left: int) -> float:
    """A hopeful guess at the risk on the finest grid, from the last two.

    The loss falls in proportion to the cell, so the last gain shows how much is left. And once the
    risk is small, each finer grid cuts it by less than the one before did.
    """
    before, risk = risks[-2:]
    by_ratio = risk * (risk / before) ** grids_left if before < 0.5 else 0.0
    return max(risk - 3 * (before - risk), by_ratio)


class GameSearch:
    """The search for one request, on the user's grid ``states`` if there is one. If it is only a
    ``fallback`` for a run of so many steps, it goes on only from a game that shows promise."""

    def __init__(
        self, request: Request, states: Grid | None, clock: Clock, *, fallback: int = 0
    ) -> None:
        self.request, self.states, self.clock, self._fallback = request, states, clock, fallback
        if states is not None:
            require_room(states, request.plant.state_dimension)
        self.automaton = ClaimAutomaton(request.parsed)
        self.faces = Faces(request.regions, len(request.plant.H))
        self.scales = Scales(request, self.faces)
        if states is None:
            steps = KalmanEstimate(request.plant, request.estimate, _FIRST_HORIZON).steps
            std = np.sqrt(abs(np.diag(steps[-1].before)))
            self.span = state_range(request, self.automaton, self.scales, std)
        else:
            self.span = Box(states.lower, states.upper)
        self.best: GamePlan | None = None
        self._round_off = ""  # in words, if it is enough to matter

    def outcome(self) -> Outcome:
        """The best plan that is found in time."""
        with contextlib.suppress(OutOfTime):
            self._search()
        if self.best is None and self._round_off:
            return Outcome(None, None, self._round_off, False)
        if self.best is None:
            return Outcome(None, None, "the game on the estimate was not played", True)
        grid, horizon = self.best.relation.abstract.grid, self.best.settling_time
        limit = f"the noise, in a game of {horizon} steps on cells of {listing(grid.step)}"
        if self._round_off:
            limit += f"; and {self._round_off}"
        return Outcome(self.best, self.best.relation, limit, self.clock.left <= 0)

    def _search(self) -> None:
        horizons, allowed = list(self._horizons()), self.request.allowed_risk()
        system = self._filter(horizons[-1])
        grids, risks = self._grids(system), list[float]()
        if self.states is None and _too_coarse(system, grids[-1], bool(self._fallback)):
            raise ValueError(
                "the noise of a step is far smaller than any cell that the game can have"
            )
        for number, grid in enumerate(grids):
            if (risk := self._play(system, grid, horizons)) is None or risk <= allowed:
                return
            hopeless = risk > _LOST or risk * len(grid) / len(grids[-1]) > _HOPE * allowed
            if self._fallback and hopeless:
                return
            # The loss drops sharply once the correction is smooth, so no trend holds across that.
            alike = _is_smooth(system, grid) == _is_smooth(system, grids[-1])
            risks = [*risks, risk] if alike else []
            if len(risks) > 1 and _least_in_sight(risks, len(grids) - 1 - number) > allowed:
                return

    def _filter(self, horizon: int) -> KalmanEstimate:
        return KalmanEstimate(self.request.plant, self.request.estimate, horizon, self.span.radius)

    def _grids(self, system: KalmanEstimate) -> list[Grid]:
        """Finer and finer. If the correction is smooth on some, others get a cheap try at most."""
        span = sheared_range(system, self.span)
        if self.states is not None:
            return [
                self.states if span == self.span else Grid(span.lower, span.upper, self.states.step)
            ]
        H = self.request.plant.H
        grids = [grid_over(span, side, self.faces, H) for side in _SIDES[span.dimension]]
        smooth = [grid for grid in grids if _is_smooth(system, grid)]
        if not smooth:
            return grids
        return smooth if smooth[0] in grids[:2] else [grids[0], *smooth]

    def _horizons(self) -> Iterator[int]:
        horizon = look_ahead(self.request.parsed)
        if waits(self.request.parsed):
            horizon = max(horizon, _FIRST_HORIZON)
            while horizon < _LONGEST_HORIZON:
                yield horizon
                horizon = int(horizon * _GROWTH)
        yield min(horizon, MAX_STEPS)

    def _play(self, system: KalmanEstimate, grid: Grid, horizons: list[int]) -> float | None:
        """The least risk on one grid, or ``None`` if even the shortest game cannot be played."""
        request, inputs, risk = self.request, input_choices(self.request.limits), None
        # Round-off grows with a mode that the filter never corrects, and may rule out long games.
        doubts = filter_error(EstimateAbstraction(system, grid, inputs))
        horizons = [h for h in horizons if h == horizons[0] or doubts[h].max() <= _SLIGHT]
        if (doubt := doubts[horizons[-1]]).max() > _SLIGHT:
            self._round_off = blamed(float((doubt * grid.step).max()))
        if not np.isfinite(doubt).all():
            return None
        if horizons[-1] < system.horizon:
            system = self._filter(horizons[-1])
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
            levelled |= risk > _LOST and horizon >= self._fallback > 0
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
