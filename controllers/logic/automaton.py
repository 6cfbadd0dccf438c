"""Deterministic parity automata over the letters that a system's cells show."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from transys.support.validation import Indices

from .formula import Formula
from .terms import Terms

ACCEPT, REJECT = -1, -2
MAX_STATES = 4096
MAX_PRODUCT = 200_000_000

Letter = Mapping[Formula, bool]
"""Which of a formula's Boolean parts surely hold in a cell."""


class Automaton(NamedTuple):
    """Starts in state 0, and accepts when the greatest priority that recurs is even.

    Both tables are indexed by state and letter. The successor ``ACCEPT`` means that the formula is
    met whatever follows, and ``REJECT`` that it is broken. If ``settles``, the steps of priority 0
    are those at which nothing is left but to stay where the formula wants the run for good.
    """

    successor: Indices
    priority: Indices
    settles: bool


def tabulate(
    start: Hashable,
    move: Callable[[Any, Letter], tuple[Any, int]],
    letters: Sequence[Letter],
    cells: int,
    settles: bool,
) -> Automaton:
    """Number the states that ``move`` reaches. It returns the next state and a priority."""
    limit = min(MAX_STATES, MAX_PRODUCT // cells)
    numbers: dict[Any, int] = {ACCEPT: ACCEPT, REJECT: REJECT, start: 0}
    states, successor, priority = [start], [], []
    for state in states:
        moves = [move(state, letter) for letter in letters]
        for following, _ in moves:
            if following not in numbers:
                numbers[following] = len(states)
                states.append(following)
        if len(states) > limit:
            raise ValueError(
                f"the formula needs more than {limit:,} automaton states on {cells:,} cells; the "
                f"limits are {MAX_STATES:,} states and {MAX_PRODUCT:,} pairs of a state and a "
                "cell. Use fewer goals or a coarser grid"
            )
        successor.append([numbers[following] for following, _ in moves])
        priority.append([colour for _, colour in moves])
    return Automaton(np.array(successor, np.int16), np.array(priority, np.int8), settles)


def terms_automaton(terms: Terms, letters: Sequence[Letter], cells: int) -> Automaton:
    """A state is the time while it matters, the open until terms, and whose turn it is to recur."""
    windows, finally_always, untils, recurring = terms
    timed = terms.timed
    horizon = max((term.first if term.last is None else term.last + 1 for term in timed), default=0)
    lasting = finally_always is not None or any(window.last is None for window in windows)

    def move(state: Any, letter: Letter) -> tuple[Any, int]:
        time, waiting, turn = state
        waiting = tuple(term for term in waiting if time < term.first or not letter[term.goal])
        if any(window.covers(time) and not letter[window.atom] for window in windows) or any(
            time >= term.first and (time == term.last or not letter[term.hold]) for term in waiting
        ):
            return REJECT, 1
        time = min(time + 1, horizon)
        if waiting or (finally_always is not None and not letter[finally_always]):
            return (time, waiting, turn), 3 if recurring else 1
        if not recurring:
            more = lasting or any(
                window.last is not None and window.last >= time for window in windows
            )
            return ((time, (), 0) if more else ACCEPT), 0
        while turn < len(recurring) and letter[recurring[turn]]:
            turn += 1
        return ((time, (), 0), 2) if turn == len(recurring) else ((time, (), turn), 1)

    return tabulate((0, untils, 0), move, letters, cells, not recurring)
