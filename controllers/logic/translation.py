"""Any LTL formula as a deterministic parity automaton, by Spot."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Sequence
from typing import Any

from .automaton import ACCEPT, REJECT, Automaton, Letter, tabulate
from .formula import Formula


def spot_automaton(formula: Formula, letters: Sequence[Letter], cells: int) -> Automaton:
    """The automaton of a formula outside the built-in fragment.

    Spot reads the letters' numbers in binary, so that it spends no states on combinations that no
    cell shows. At least one number is left over, for a letter in which nothing holds: the worst
    that can happen off the grid. A state that accepts even that has met the formula for good.
    """
    try:
        with warnings.catch_warnings():
            # Spot's bindings warn while they load, and crash if that warning is an error.
            warnings.simplefilter("ignore", DeprecationWarning)
            import spot  # isort: skip (it must be loaded before buddy)
            import buddy
    except ImportError as error:
        raise ValueError(
            f"formula '{formula}' is not a conjunction of G, F, U, F G and G F terms over regions, "
            "so it needs Spot: install transys with its 'ltl' extra"
        ) from error

    bits = range(len(letters).bit_length())
    codes = [
        " & ".join(f"{'' if n >> k & 1 else '!'}p{k}" for k in bits) for n in range(len(letters))
    ]

    def spelled(atom: Formula) -> str:
        holding = [code for code, letter in zip(codes, letters, strict=True) if letter[atom]]
        return f"({' | '.join(holding) or 'false'})"

    text = str(formula.renamed(spelled))
    graph = spot.translate(text, "parity max even", "colored", "deterministic", "complete")
    for k in bits:
        graph.register_ap(f"p{k}")
    valuations = {
        id(letter): spot.formula_to_bdd(spot.formula(code), graph.get_dict(), graph)
        for code, letter in zip(codes, letters, strict=True)
    }

    @functools.cache
    def edges(state: int) -> list[tuple[Any, int, int]]:
        return [(edge.cond, edge.dst, edge.acc.max_set() - 1) for edge in graph.out(state)]

    @functools.cache
    def decided(state: int) -> int:
        outcomes = {(target, colour % 2) for _, target, colour in edges(state)}
        return ACCEPT if outcomes == {(state, 0)} else REJECT if outcomes == {(state, 1)} else state

    def move(state: Any, letter: Letter) -> tuple[Any, int]:
        ((target, colour),) = (
            (target, colour)
            for condition, target, colour in edges(state)
            if buddy.bdd_implies(valuations[id(letter)], condition)
        )
        return decided(target), colour

    return tabulate(graph.get_init_state_number(), move, letters, cells, settles=False)
