"""The paper's whole argument, from the noisy plant to the specification, as one checked object."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from controllers.automata.automaton import ACCEPT, REJECT
from controllers.automata.specification import Specification
from relations import FeedbackRefinement, SimulationRelation, Verdict, largest_simulation
from transys import FiniteSystem, GridAbstraction
from transys.support.validation import instance
from transys.support.values import Immutable, Summarised, at_most
from transys.system import hashable

from .output_feedback import OutputFeedback


class Chain(Immutable, Summarised):
    """Four systems, each simulated by the next:

    1. ``plant``: the stochastic plant with its observer, under the controller;
    2. ``model``: the nominal hybrid model;
    3. ``closed_loop``: the finite closed loop on (cell, q), whose networkx graph is ``graph``;
    4. ``specification``: a finite system that allows the runs that meet the formula on time.

    ``links`` holds the three relations. The last compares labels: the set of the formula's Boolean
    parts, as text, that hold at every point of a cell. So the cells' width costs nothing there, and
    the plant is within ``epsilon`` of a run that the specification allows. Pass ``specification``
    to check against a system of your own over those labels.
    """

    def __init__(
        self, controller: OutputFeedback, specification: FiniteSystem | None = None
    ) -> None:
        nominal = instance("controller", controller, OutputFeedback).nominal
        start = controller.relation.estimate
        problem = Specification(nominal.abstraction, nominal.formula, nominal.regions)
        labels = [
            frozenset(str(a) for a, holds in letter.items() if holds) for letter in problem.letters
        ]
        self.plant, self.model = controller.closed_loop, controller.model
        self.closed_loop = nominal.closed_loop([start])
        self.graph = self.closed_loop.graph
        self.specification = specification or _on_time(
            problem, labels, nominal.steps_to_goal(start)
        )
        labelled = self.closed_loop.relabelled(lambda state: labels[problem.cells[state.x]])
        self.links = (
            _Tracking(controller),
            _Quantisation(controller, self.closed_loop),
            largest_simulation(labelled, self.specification),
        )
        self.epsilon = self.links[0].epsilon
        self._sense = " (RMS)" if controller.relation.error.stochastic else ""

    def verify(self) -> Verdict:
        """Check each link."""
        verdicts = (
            replace(verdict, detail=f"link {number}: {verdict.detail}")
            for number, verdict in enumerate((link.verify() for link in self.links), 1)
        )
        within = at_most(self.epsilon) + self._sense
        detail = f"the plant stays within {within} of a run that the specification allows"
        return Verdict.of_all(verdicts, detail)

    def __repr__(self) -> str:
        return (
            f"plant with observer, within {self.epsilon:.6g}{self._sense} of the\n"
            "nominal hybrid model, which moves through the cells of the\n"
            f"finite closed loop {self.closed_loop!r}, simulated by the\n"
            f"specification {self.specification!r}"
        )


def _on_time(problem: Specification, labels: list[Any], deadline: float) -> FiniteSystem:
    """States (steps left, automaton state, letter): nothing is broken, and the goal is on time."""
    if math.isinf(deadline):
        raise ValueError(
            f"{problem.text!r} has no deadline from this start, and a transition system cannot say "
            "'eventually' without one; pass specification, or use controller.verify()"
        )
    successor, priority, _ = problem.automaton

    def states(left: int, q: int) -> list[tuple[int, int, int]]:
        return [
            (left, q, letter)
            for letter in range(len(labels))
            if q == ACCEPT
            or successor[q, letter] == ACCEPT
            or (successor[q, letter] != REJECT and (left > 0 or priority[q, letter] == 0))
        ]

    initial = states(int(deadline), 0)
    pending, seen, transitions = list(initial), set(initial), []
    for state in pending:
        left, q, letter = state
        for following in states(max(left - 1, 0), q if q == ACCEPT else int(successor[q, letter])):
            transitions.append((state, None, following))
            if following not in seen:
                seen.add(following)
                pending.append(following)
    return FiniteSystem(transitions, initial, {state: labels[state[2]] for state in pending})


class _Tracking(SimulationRelation):
    """The paper's theorems: the closed loop and the nominal model inside it are bisimilar."""

    two_way = True

    def __init__(self, controller: OutputFeedback) -> None:
        self.certificate = controller.relation
        super().__init__(controller.closed_loop, controller.model, self.certificate.epsilon)

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        same = hashable(abstract_state[0]) == hashable(concrete_state)
        return same and abstract_state in self.certificate

    def partners(self, abstract_state: Any) -> list[Any]:
        return [abstract_state[0]]

    def distance(self, abstract_state: Any, concrete_state: Any) -> float:
        return self.certificate.distance(concrete_state[0], abstract_state[1])

    def verify(self) -> Verdict:
        return self.certificate.verify()


class _Quantisation(SimulationRelation):
    """Relates the hybrid state (x, q) to (the cell of x, q)."""

    concrete: FiniteSystem

    def __init__(self, controller: OutputFeedback, loop: FiniteSystem) -> None:
        self.nominal = controller.nominal
        self.cells = FeedbackRefinement(
            instance("abstraction", self.nominal.abstraction, GridAbstraction)
        )
        self.start = controller.start.nominal
        super().__init__(controller.model, loop, self.cells.epsilon)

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
