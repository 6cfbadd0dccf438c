"""The whole argument, from the real plant to the specification, as one checked object.

Simulation is transitive, and the distances between outputs add. The closed loop of the plant is
simulated by the nominal model, within the epsilon of the controller's relation. On a grid, that
model is simulated by the finite closed loop of its cells. And the specification simulates that. So
every run of the plant is within epsilon of a run that the specification allows.

Each link is checked on its own. A simulation says nothing of a run that stops, or that puts a goal
off for ever. Where the links do not rule those out, the strategy is checked too.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from controllers.automata.parity import ACCEPT, REJECT
from controllers.automata.specification import Specification
from controllers.synthesis.enforcement import Enforcer
from controllers.synthesis.state_feedback import StateFeedback
from relations import FeedbackRefinement, SimulationRelation, Verdict, largest_simulation
from relations.algebra import sum_above
from transys import FiniteSystem, GridAbstraction
from transys.support.validation import instance
from transys.support.values import Immutable, Summarised, at_most
from transys.system import hashable

from .any_relation import RelationFeedback
from .grid import OutputFeedback
from .model_follower import ModelFollower
from .refined_loop import RefinedLoop, sense_of

Refined = ModelFollower | RelationFeedback


class Chain(Immutable, Summarised):
    """Four systems, each simulated by the next:

    1. ``plant``: the real plant, with its observer if it has one, under the controller;
    2. ``model``: the nominal hybrid model;
    3. ``closed_loop``: the finite closed loop on (cell, q), whose networkx graph is ``graph``;
    4. ``specification``: a finite system that allows the runs that meet the formula on time.

    ``controller`` is one from ``refine``, or of a design on a grid. ``links`` holds the three
    relations; or two, if the nominal model is finite, and so is its own closed loop.

    The last compares labels: the set of the formula's Boolean parts, as text, that hold at every
    point of a cell. So the cells' width costs nothing there, and the plant is within ``epsilon`` of
    a run that the specification allows. Pass ``specification`` to check against a system of your
    own over those labels.

    A finite system cannot say "eventually" without a deadline. Where there is none, as for G F, it
    allows the runs that break nothing, and ``verify()`` checks the strategy's cycles besides.
    """

    def __init__(self, controller: Refined, specification: FiniteSystem | None = None) -> None:
        if not isinstance(controller, Refined):
            raise ValueError(
                "controller must be of type OutputFeedback, or another that refine returns, got "
                f"{type(controller).__name__}"
            )
        nominal, model = controller.nominal, controller.model
        self.plant, self.model, self._controller = controller.closed_loop, model, controller
        links: list[SimulationRelation] = [_Following(controller)]
        if isinstance(controller, OutputFeedback):
            start, gridded = controller.relation.estimate, True
            self._sense = " (RMS)" if controller.relation.error.stochastic else ""
        else:
            start, gridded = model.point, model.abstraction is not None and not model.on_cells
            self._sense = sense_of(controller.relation)
        if isinstance(nominal, Enforcer):
            self.closed_loop, on_time = model.explore(), True
            self.specification = specification or nominal.specification
            last = largest_simulation(self.closed_loop, self.specification, nominal.epsilon)
        else:
            self.closed_loop, deadline = nominal.closed_loop([start]), nominal.steps_to_goal(start)
            problem = Specification(nominal.abstraction, nominal.formula, nominal.regions)
            self.specification = specification or _on_time(problem, deadline)
            on_time = specification is not None or math.isfinite(deadline)
            last = largest_simulation(_labelled(self.closed_loop, problem), self.specification)
        if gridded:
            assert isinstance(nominal, StateFeedback)
            links.append(_Quantisation(nominal, model, self.closed_loop))
        # No simulation shows that a run goes on, or that it gets anywhere without a deadline.
        self._strategy_checks = [] if gridded and on_time else [nominal.verify]
        self._liveness = "" if on_time else ", and that meets the formula"
        self.graph, self.links = self.closed_loop.graph, (*links, last)
        self.epsilon = sum_above(links[0].epsilon, last.epsilon)

    def verify(self) -> Verdict:
        """Check each link. The verdict is as strong as the weakest."""
        verdicts = (
            replace(verdict, detail=f"link {number}: {verdict.detail}")
            for number, verdict in enumerate((link.verify() for link in self.links), 1)
        )
        within = at_most(self.epsilon) + self._sense
        detail = f"the plant stays within {within} of a run that the specification allows"
        checks = (check() for check in self._strategy_checks)
        verdict = Verdict.of_all(itertools.chain(verdicts, checks), detail + self._liveness)
        if isinstance(self._controller, RelationFeedback):
            return verdict
        return self._controller._as_it_runs(verdict)

    def __repr__(self) -> str:
        return (
            f"plant under its controller, within {self.links[0].epsilon:.6g}{self._sense} of the\n"
            "nominal hybrid model, which moves through the states of the\n"
            f"finite closed loop {self.closed_loop!r}, simulated by the\n"
            f"specification {self.specification!r}"
        )


def _labels(problem: Specification) -> list[frozenset[str]]:
    return [frozenset(str(a) for a, holds in letter.items() if holds) for letter in problem.letters]


def _labelled(loop: FiniteSystem, problem: Specification) -> FiniteSystem:
    labels, system = _labels(problem), problem.system
    number = system.index if isinstance(system, FiniteSystem) else int
    return loop.relabelled(lambda state: labels[problem.cells[number(state.x)]])


def _on_time(problem: Specification, deadline: float) -> FiniteSystem:
    """States (steps left, automaton state, letter): nothing is broken, and the goal is on time."""
    labels = _labels(problem)
    successor, priority, _ = problem.automaton

    def states(left: float, q: int) -> list[tuple[float, int, int]]:
        return [
            (left, q, letter)
            for letter in range(len(labels))
            if q == ACCEPT
            or successor[q, letter] == ACCEPT
            or (successor[q, letter] != REJECT and (left > 0 or priority[q, letter] == 0))
        ]

    initial = states(deadline, 0)
    pending, seen, transitions = list(initial), set(initial), []
    for state in pending:
        left, q, letter = state
        for following in states(max(left - 1, 0), q if q == ACCEPT else int(successor[q, letter])):
            transitions.append((state, None, following))
            if following not in seen:
                seen.add(following)
                pending.append(following)
    return FiniteSystem(transitions, initial, {state: labels[state[2]] for state in pending})


class _Following(SimulationRelation):
    """Relates the closed loop, while ``certificate`` holds in it, to the nominal model inside it.

    For the paper's controller a state of the loop is a pair of that relation, and by the paper's
    theorems the two are bisimilar. Any other loop has a state for each link of its relation.
    """

    def __init__(self, controller: Refined) -> None:
        self.certificate, loop = controller.relation, controller.closed_loop
        self._linked = loop if isinstance(loop, RefinedLoop) else None
        self.two_way = self._linked is None
        super().__init__(loop, controller.model, self.certificate.epsilon)

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        holds = self._linked.holds_in if self._linked else self.certificate.__contains__
        return hashable(abstract_state[0]) == hashable(concrete_state) and holds(abstract_state)

    def partners(self, abstract_state: Any) -> list[Any]:
        return [abstract_state[0]]

    def distance(self, abstract_state: Any, concrete_state: Any) -> float:
        plant = abstract_state[1][-1] if self._linked else abstract_state[1]
        return self.certificate.distance(concrete_state[0], plant)

    def verify(self) -> Verdict:
        return self._linked.check_relation() if self._linked else self.certificate.verify()


class _Quantisation(SimulationRelation):
    """Relates the hybrid state (x, q) to (the cell of x, q)."""

    concrete: FiniteSystem

    def __init__(self, nominal: StateFeedback, model: Any, loop: FiniteSystem) -> None:
        self.nominal, (self.start,) = nominal, model.initial_states()
        self.cells = FeedbackRefinement(
            instance("abstraction", self.nominal.abstraction, GridAbstraction)
        )
        super().__init__(model, loop, self.cells.epsilon)

    def partners(self, abstract_state: Any) -> list[Any]:
        return [(self.cells.quantise(abstract_state[0]), abstract_state[1])]

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        known = self.concrete.index(concrete_state) is not None
        return known and [concrete_state] == self.partners(abstract_state)

    def verify(self) -> Verdict:
        """Cells cover their points' successors, so it is enough that the loop misses no cell."""
        loop, abstraction, strategy = self.concrete, self.cells.abstract, self.nominal.strategy
        if self.partners(self.start)[0] not in loop.initial:
            return Verdict.failure("initial", "the loop does not begin at the start", self.start)
        state: Any
        for state in loop.states:
            if not np.array_equal(loop.output(state), abstraction.output(state[0])):
                return Verdict.failure("output", f"{state} does not show its centre", state)
            cell, q = state
            if (move := strategy.move(q, cell)) is None:
                if not strategy.met(q, cell):
                    return Verdict.failure("transition", f"{state} has no move", state)
                continue
            needed = {(following, move[1]) for following in abstraction.successors(cell, move[0])}
            if not needed or not needed <= set(loop.graph[state]):
                return Verdict.failure("transition", f"{state} lacks a successor", state)
        return self.cells.verify()
