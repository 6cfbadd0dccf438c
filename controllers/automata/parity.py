"""Deterministic parity automata over the letters that a system's cells show.

``tabulate`` numbers every state that a rule can reach, so its tables accept what the rule does.

The rule for the built-in terms rejects once a window, a hold or a deadline is broken. Otherwise a
step has the greatest priority, which is odd, while a goal is open or an F G term fails. With no
G F term any other step has 0. With some, it has 2 if it ends a round in which each of them held,
and else 1. So the greatest that recurs is even just if every term is met.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from controllers.logic.formula import Formula
from controllers.logic.terms import Terms
from transys.support.deadline import checkpoint
from transys.support.validation import Indices

ACCEPT, REJECT = -1, -2
MAX_STATES, _STATES_FOR_A_TIME, MAX_TIMES = 4096, 4, 250_000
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


class Machine(NamedTuple):
    """An automaton by its rule: ``move(state, letter)`` is the next state and a priority."""

    start: Hashable
    move: Callable[[Any, Letter], tuple[Any, int]]


def state_limit(formula: Formula, cells: int, depth: int) -> int:
    """How many states a formula's automaton may reach within ``depth`` steps, on so many cells.

    The outermost step bounds share a clock. Each other bound has its own, and they run side by
    side. A formula that needs far more states than its clocks can show times by then must remember
    the letters themselves, and is refused early. So is one with too many times.
    """
    outer, inner = [0], [0]

    def collect(part: Formula, clocks: list[int]) -> None:
        clocks.append(part.span[1] if part.span else 0)
        for operand in part.operands:
            collect(operand, inner if part.operator.isupper() else clocks)

    collect(formula, outer)
    clocks = [max(outer), *inner]
    ever, so_far = (math.prod(1 + min(n, end) for n in clocks) - 1 for end in (max(clocks), depth))
    times = max(sum(outer + inner), so_far if ever < MAX_TIMES else 0)
    return min(MAX_STATES + _STATES_FOR_A_TIME * times, MAX_PRODUCT // cells)


def tabulate(
    machine: Machine, letters: Sequence[Letter], limit_at: Callable[[int], int], *, settles: bool
) -> Automaton:
    """Number the states that the machine reaches, the nearest first. ``limit_at(depth)`` is how
    many may lie within so many steps of the start."""
    start, move = machine
    numbers: dict[Any, int] = {ACCEPT: ACCEPT, REJECT: REJECT, start: 0}
    states, successor, priority = [start], [], []
    depth = first_deeper = limit = 0
    for number, state in enumerate(states):
        checkpoint()
        if number == first_deeper:
            depth, first_deeper = depth + 1, len(states)
        moves = [move(state, letter) for letter in letters]
        for following, _ in moves:
            if following not in numbers:
                numbers[following] = len(states)
                states.append(following)
        if len(states) > limit and len(states) > (limit := limit_at(depth)):
            raise ValueError(
                f"the formula needs more than {limit:,} automaton states. The limits are "
                f"{MAX_STATES:,} states, {_STATES_FOR_A_TIME} more for each combination of the "
                f"bounds' steps so far if there are under {MAX_TIMES:,} in all, and "
                f"{MAX_PRODUCT:,} pairs of a state and a cell. Use fewer goals, shorter delays or "
                "a coarser grid"
            )
        successor.append([numbers[following] for following, _ in moves])
        priority.append([colour for _, colour in moves])
    kind = np.int16 if len(states) < np.iinfo(np.int16).max + REJECT else np.int32
    return Automaton(np.array(successor, kind), from_zero(np.array(priority, np.int8)), settles)


def from_zero(priority: Indices) -> Indices:
    """Priorities from 0. An edge that Spot leaves with no colour has -1 or -2."""
    return priority + 2 if priority.min() < 0 else priority


def terms_machine(terms: Terms) -> Machine:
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

    return Machine((0, untils, 0), move)
