"""A solved game as plain tables."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from controllers.logic.automaton import ACCEPT, REJECT, Automaton
from transys.abstraction.arena import Arena
from transys.support.validation import Indices, Mask, frozen

from .parity_game import Game


class Strategy(NamedTuple):
    """In state q and cell c, take ``actions[q, c]`` and go to ``successor[q, letters[c]]``.

    An action of -1 is no move. If the formula can be met for good, ``actions`` has one more row
    than the automaton has states, for the state ``ACCEPT`` (which is -1, so it indexes that row).
    ``steps[q, c]`` is the least worst-case time to the goal, or -1 if there is no bound.
    """

    letters: Indices
    successor: Indices
    priority: Indices
    actions: Indices
    steps: Indices

    def winning(self) -> Mask:
        """The cells that win at the start of a run."""
        return (self.actions[0] >= 0) | (self.steps[0] >= 0)

    def require_consistent(self, cells: int, actions: int) -> None:
        """Refuse tables of the wrong shape, or that point outside each other."""
        modes, letters = self.successor.shape
        rows = modes + bool((self.successor == ACCEPT).any())
        expected = [
            ((cells,), 0, letters),
            ((modes, letters), REJECT, modes),
            ((modes, letters), 0, 128),
            ((rows, cells), -1, actions),
            ((modes, cells), -1, 2**31),
        ]
        for name, table, (shape, least, end) in zip(self._fields, self, expected, strict=True):
            fits = table.dtype.kind in "iu" and table.shape == shape
            if not fits or table.min() < least or int(table.max()) >= end:
                raise ValueError(f"the strategy's table of {name} does not fit the others")

    def met(self, state: int, cell: int) -> bool:
        """Whether the formula holds whatever follows this vertex."""
        return state == ACCEPT or bool(self.successor[state, self.letters[cell]] == ACCEPT)

    def move(self, state: int, cell: int) -> tuple[int, int] | None:
        """The action and the next automaton state, or ``None`` where there is no move."""
        action = int(self.actions[state, cell])
        if action < 0:
            return None
        return action, ACCEPT if state == ACCEPT else int(self.successor[state, self.letters[cell]])


def solve(
    arena: Arena, letters: Indices, automaton: Automaton, tick: Callable[[int], object]
) -> Strategy:
    """Solve the product game."""
    game = Game(arena, letters, automaton, tick)
    won = game.solve()
    actions, steps, met = game.actions, game.steps, game.following == ACCEPT
    del game
    if (automaton.successor == ACCEPT).any():
        afterwards = _after_the_goal(arena, met.any(axis=0), won[0], actions[0])
        np.copyto(actions, afterwards, where=met)
        actions = np.vstack([actions, afterwards])
    tables = letters, automaton.successor, automaton.priority, actions, steps
    return Strategy._make(map(frozen, tables))


def invariant_part(arena: Arena, cells: Mask) -> Indices:
    """For each cell, an action that keeps the state within ``cells`` for ever, or -1."""
    forever = Automaton(np.zeros((1, 1), np.int16), np.zeros((1, 1), np.int8), True)
    game = Game(arena, np.zeros(arena.size, np.uint8), forever, lambda _: None)
    game.trap(cells[None], np.zeros((1, arena.size), bool))
    return game.actions[0]


def _after_the_goal(arena: Arena, goal: Mask, winning: Mask, approach: Indices) -> Indices:
    """Nothing is promised once the formula is met. Hold the goal, or else head back to it."""
    actions = invariant_part(arena, goal)
    np.copyto(actions, approach, where=actions < 0)
    loose = np.flatnonzero(goal & (actions < 0))
    actions[loose] = arena.choose(loose, winning | goal)
    return actions
