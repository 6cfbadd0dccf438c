"""The automaton of a task, for a controller that cannot see which regions hold.

At each step the controller *claims* that some of the formula's Boolean parts hold. The automaton
moves as if just those did. If it reaches ``ACCEPT`` and every claim was true, the formula is met:
in negation normal form, it only gains from any parts that held and were not claimed.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

from controllers.logic.formula import TRUE, Formula, always

from .obligations import BROKEN, DONE, Progression
from .parity import ACCEPT, MAX_STATES

MAX_ATOMS = 8
MAX_CLAIMS = 254  # in one state


class Claim(NamedTuple):
    """If ``atoms`` all hold, the automaton may go to ``target``."""

    atoms: frozenset[Formula]
    target: int


class ClaimAutomaton:
    """``claims[q]`` lists the moves of state q, those that claim least first. It starts in 0."""

    def __init__(self, task: Formula) -> None:
        task = _without_idle_terms(task)
        atoms = [atom for atom in dict.fromkeys(task.atoms()) if atom != TRUE]
        if len(atoms) > MAX_ATOMS:
            raise ValueError(
                f"the formula has {len(atoms)} Boolean parts, past the limit of {MAX_ATOMS} for a "
                "game on the estimate"
            )
        subsets = [
            frozenset(some)
            for size in range(len(atoms) + 1)
            for some in itertools.combinations(atoms, size)
        ]
        letters = [{TRUE: True} | {atom: atom in some for atom in atoms} for some in subsets]
        rules = Progression()
        states = [rules.start(task, safe=False)]
        numbers = {DONE: ACCEPT, states[0]: 0}
        self.claims: list[list[Claim]] = []
        for state in states:
            moves: list[Claim] = []
            for claimed, letter in zip(subsets, letters, strict=True):
                if (rest := rules.after(state, letter)) == BROKEN:
                    continue
                if rest not in numbers:
                    numbers[rest] = len(states)
                    states.append(rest)
                if not any(
                    move.target == numbers[rest] and move.atoms <= claimed for move in moves
                ):
                    moves.append(Claim(claimed, numbers[rest]))
            if len(moves) > MAX_CLAIMS:
                raise ValueError(
                    f"the formula has {len(moves)} ways to go on from one step, past the limit of "
                    f"{MAX_CLAIMS} for a game on the estimate; use fewer goals"
                )
            if len(states) > MAX_STATES:
                raise ValueError(f"the formula needs more than {MAX_STATES:,} automaton states")
            self.claims.append(moves)

    def after(self, states: tuple[int, ...]) -> tuple[int, ...]:
        """The states that can come next, without ``ACCEPT``."""
        targets = {claim.target for state in states for claim in self.claims[state]}
        return tuple(sorted(targets - {ACCEPT}))

    def layers(self, horizon: int) -> list[tuple[int, ...]]:
        """The states that can occur at each of the steps ``0..horizon``."""
        layers: list[tuple[int, ...]] = [(0,)]
        for _ in range(horizon):
            layers.append(self.after(layers[-1]))
        return layers


def _without_idle_terms(formula: Formula) -> Formula:
    if formula == always(TRUE):
        return TRUE
    return formula._replace(operands=tuple(map(_without_idle_terms, formula.operands)))
