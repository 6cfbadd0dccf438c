"""Any LTL formula as the moves of a deterministic parity automaton, by Spot.

Spot reads the letters' numbers in binary, so that it spends no states on combinations that no cell
shows. At least one number is left over, for a letter in which nothing holds: the worst that can
happen off the grid. A state that accepts even that has met the formula for good.

The translation itself is trusted. ``spot_process`` checks that the result has one move for each
letter, and that its priorities say what Spot's own acceptance condition does.
"""

from __future__ import annotations

import importlib.util
from collections.abc import Sequence
from typing import Any

from controllers.logic.formula import Formula, delayed, joined
from transys.support.locks import process_lock

from . import spot_process
from .parity import ACCEPT, MAX_STATES, REJECT, Letter, Machine

_LONGEST_SPAN = 250  # Spot's parser stops at 254


def spot_machine(formula: Formula, letters: Sequence[Letter]) -> Machine:
    """The machine over just these letters."""
    if importlib.util.find_spec("spot") is None:
        raise ValueError(
            f"formula '{formula}' is not one of the built-in kinds, so it needs Spot: install "
            "transys with its 'ltl' extra"
        )
    bits = range(len(letters).bit_length())
    codes = [
        " & ".join(f"p{k}" if number >> k & 1 else f"!p{k}" for k in bits)
        for number in range(len(letters))
    ]

    def spelled(atom: Formula) -> str:
        holding = [code for code, letter in zip(codes, letters, strict=True) if letter[atom]]
        return f"({' | '.join(holding) or 'false'})"

    text = str(_with_short_spans(formula.renamed(spelled)))
    with process_lock("spot"):
        found = spot_process.translate(text, codes, len(bits), MAX_STATES)
    numbers = {id(letter): number for number, letter in enumerate(letters)}

    def move(state: Any, letter: Letter) -> tuple[Any, int]:
        target, priority = found["moves"][str(state)][numbers[id(letter)]]
        return {0: ACCEPT, 1: REJECT, None: target}[found["decided"].get(str(target))], priority

    return Machine(found["start"], move)


def _with_short_spans(formula: Formula) -> Formula:
    formula = formula._replace(operands=tuple(map(_with_short_spans, formula.operands)))
    if formula.span is None or formula.span[1] <= _LONGEST_SPAN:
        return formula
    first, last = formula.span
    rest = formula._replace(span=(max(first - _LONGEST_SPAN, 0), last - _LONGEST_SPAN))
    later = delayed(_LONGEST_SPAN, _with_short_spans(rest))
    if first >= _LONGEST_SPAN:
        return later
    sooner = formula._replace(span=(first, _LONGEST_SPAN))
    return joined("|" if formula.operator == "F" else "&", [sooner, later])
