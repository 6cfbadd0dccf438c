"""Any LTL formula as a deterministic parity automaton, by Spot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .automaton import ACCEPT, REJECT, Automaton, Letter, tabulate
from .formula import Formula


def atoms_of(formula: Formula) -> tuple[list[Formula], str]:
    """The formula's largest Boolean parts, and its text over their names p0, p1, ..."""
    numbers: dict[Formula, int] = {}
    text = str(formula.renamed(lambda atom: f"p{numbers.setdefault(atom, len(numbers))}"))
    return list(numbers), text


def spot_automaton(formula: Formula, letters: Sequence[Letter], cells: int) -> Automaton:
    """The automaton of a formula outside the built-in fragment."""
    try:
        import spot  # isort: skip (it must be loaded before buddy)
        import buddy
    except ImportError as error:
        raise ValueError(
            f"formula '{formula}' is not a conjunction of G, F, U, F G and G F terms over regions, "
            "so it needs Spot: install transys with its 'ltl' extra"
        ) from error

    atoms, text = atoms_of(formula)
    graph = spot.translate(text, "parity max even", "colored", "deterministic", "complete")
    variables = [buddy.bdd_ithvar(graph.register_ap(f"p{k}")) for k in range(len(atoms))]
    edges = [
        [(edge.cond, edge.dst, edge.acc.max_set() - 1) for edge in graph.out(state)]
        for state in range(graph.num_states())
    ]
    verdicts = {}
    for state, out in enumerate(edges):
        parities = {colour % 2 for _, _, colour in out}
        if all(target == state for _, target, _ in out) and len(parities) == 1:
            verdicts[state] = REJECT if parities == {1} else ACCEPT
    valuations = {}
    for letter in letters:
        valuation = buddy.bddtrue
        for atom, variable in zip(atoms, variables, strict=True):
            valuation &= variable if letter[atom] else buddy.bdd_not(variable)
        valuations[id(letter)] = valuation

    def move(state: Any, letter: Letter) -> tuple[Any, int]:
        ((target, colour),) = (
            (target, colour)
            for condition, target, colour in edges[state]
            if buddy.bdd_implies(valuations[id(letter)], condition)
        )
        return verdicts.get(target, target), colour

    return tabulate(graph.get_init_state_number(), move, letters, cells, settles=False)
