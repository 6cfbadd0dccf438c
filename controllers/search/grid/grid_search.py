"""Search for a nominal controller whose assessment meets a request, under one pair of gains."""

from __future__ import annotations

import functools
import itertools
from collections import deque
from collections.abc import Callable

import numpy as np

from controllers.automata.specification import Specification
from controllers.guarantees.grid.assessment import assess
from controllers.guarantees.grid.cell_risks import CellRisks
from controllers.guarantees.grid.grid_plan import GridPlan
from controllers.guarantees.grid.problem import GridProblem
from controllers.guarantees.plan import Shortfall
from controllers.logic.formula import MAX_STEP, Formula
from controllers.search.clock import OutOfTime
from controllers.synthesis.reactive import controller_for
from controllers.synthesis.state_feedback import StateFeedback
from transys import Grid, GridAbstraction, Unrealizable
from transys.support.values import listing

from .nominal_game import LOOSEST, NominalGame, SafeCells, Style, styles

_REMEMBERED_GAMES = 64
_MAX_TIMED_PRODUCT = 30_000_000  # pairs of an automaton state and a cell


class NoInputRange(Shortfall):
    """The interface may need all of an actuator's range."""


def narrowed_inputs(risks: CellRisks, allowed: float) -> Grid:
    """The nominal inputs that leave room for the interface's correction at every step."""
    grid, entries = risks.problem.inputs, range(risks.inputs.times.size)
    points = [grid.axis_points(axis) for axis in range(grid.dimension)]
    worst = [np.zeros(len(values)) for values in points]
    for (axis, values), entry in itertools.product(enumerate(points), entries):
        np.maximum(worst[axis], risks.of_input(axis, values, entry), out=worst[axis])
    least = [risk.min() for risk in worst]
    if sum(least) > allowed:
        axis = int(np.argmax(least))
        raise NoInputRange(
            f"the range of input {axis}, [{grid.lower[axis]:g}, {grid.upper[axis]:g}], is too "
            "narrow for the interface's corrections"
        )
    share = (allowed - sum(least)) / grid.dimension * (1 - 1e-9)
    kept = [values[risk <= risk.min() + share] for values, risk in zip(points, worst, strict=True)]
    return Grid([values[0] for values in kept], [values[-1] for values in kept], grid.step)


class Games:
    """Solves nominal games. It remembers those that were lost, since a game with the same formula,
    and no more cells or inputs, is lost too."""

    def __init__(self, problem: GridProblem, tick: Callable[[int], object]) -> None:
        self.problem, self.tick = problem, tick
        self._lost: deque[tuple[NominalGame, Grid]] = deque(maxlen=_REMEMBERED_GAMES)
        self._abstraction = functools.lru_cache(2)(
            functools.partial(GridAbstraction, problem.request.plant, problem.states)
        )

    def winner(self, game: NominalGame, inputs: Grid) -> StateFeedback | None:
        """A controller that wins from the start."""
        for lost, limits in self._lost:
            fewer = (limits.lower <= inputs.lower).all() and (inputs.upper <= limits.upper).all()
            if fewer and game.within(lost):
                return None
        specification = Specification(self._abstraction(inputs), game.formula, game.regions)
        try:
            nominal = controller_for(specification, self.tick)
            nominal.reset(self.problem.request.estimate)
        except Unrealizable:
            self._lost.append((game, inputs))
            return None
        return nominal


class Planner:
    """The search for one pair of gains and one allowed risk."""

    def __init__(self, risks: CellRisks, allowed: float, games: Games) -> None:
        self.risks, self.allowed, self.games = risks, allowed, games
        self.problem, self.request = risks.problem, risks.request
        self.safe = SafeCells(risks, allowed)
        for atom in (*self.problem.lasting, *(term.goal for term in self.problem.untils)):
            if not self.safe.since(self.safe.last, atom).any():
                raise Shortfall(self._too_narrow(atom))
        self.inputs = narrowed_inputs(risks, allowed)

    def _too_narrow(self, atom: Formula) -> str:
        profile, outputs = self.safe.profile, len(self.request.plant.H)
        if self.request.certain:
            measure, size = "size", np.maximum(-profile.low, profile.high)
        else:
            measure, size = "standard deviation", profile.std
        return (
            f"no whole cell is deep enough in '{atom}' for the lasting error, whose {measure} in "
            f"z is {listing(size[-1, :outputs].round(9))}"
        )

    def _attempt(self, style: Style, entry: int) -> GridPlan:
        nominal = self.games.winner(NominalGame(self.safe, style, entry), self.inputs)
        if nominal is None:
            raise Shortfall(
                "with the regions' margins, and the inputs narrowed to "
                f"{listing(self.inputs.lower)} to {listing(self.inputs.upper)}, the nominal model "
                f"cannot meet the formula from {listing(self.request.estimate)}"
            )
        return GridPlan(self.risks, nominal, assess(self.risks, nominal, self.allowed))

    def _entries(self, style: Style) -> list[int]:
        """From the entry at which the cells stop growing, or the latest that fits, back to 0."""
        times, problem = self.safe.profile.times, self.problem
        watched = [(atom, 1.0) for atom in problem.lasting]
        for term in problem.untils:
            watched += [(term.goal, style.goal_share(term)), (term.hold, style.share)]
        latest = times[-1]
        if style.timed:  # each goal doubles the automaton
            room = min(_MAX_TIMED_PRODUCT // len(problem.states), MAX_STEP)
            latest = room // 2 ** len(problem.untils)
        changes = [
            entry
            for entry in range(1, self.safe.last + 1)
            if times[entry] <= latest and any(self.safe.grow_at(entry, *pair) for pair in watched)
        ]
        return [*reversed(changes), 0]

    def plan(self, *, quickest: bool, like: Style | None = None) -> tuple[GridPlan, Style]:
        """A plan and its style, with the earliest settling time found if ``quickest``; or
        ``Shortfall``. With ``like``, only styles that differ from it in their share are tried."""
        failures: list[Shortfall] = []
        for style in styles(self.problem):
            if like is not None and style._replace(share=like.share) != like:
                continue
            latest, *earlier = self._entries(style)
            if style.timed and latest == 0:
                continue
            try:
                found = self._attempt(style, latest)
            except Shortfall as failure:
                failures.append(failure)
                if len(failures) == 1 and like is None and self._hopeless():
                    break
                continue
            return self._hastened(found, style, earlier) if quickest else found, style
        raise failures[0] if failures else Shortfall("the error does not shrink with time")

    def _hopeless(self) -> bool:
        """Whether no style can win. A loss with all inputs also settles it for gentler gains."""
        game = NominalGame(self.safe, LOOSEST, self.safe.last)
        return not all(
            self.games.winner(game, given) for given in (self.problem.inputs, self.inputs)
        )

    def _hastened(self, best: GridPlan, style: Style, entries: list[int]) -> GridPlan:
        """Counting from an earlier entry keeps the nominal model deeper inside, so the plant
        settles sooner. Bisect ``entries``, which are in falling order, for the earliest."""
        times = self.safe.profile.times
        while entries := [entry for entry in entries if times[entry] < best.settling_time]:
            middle = (len(entries) - 1) // 2
            try:
                found = self._attempt(style, entries[middle])
            except Shortfall:
                entries = entries[:middle]
                continue
            except OutOfTime:
                break
            best = min(found, best, key=lambda plan: plan.settling_time)
            entries = entries[middle + 1 :]
        return best
