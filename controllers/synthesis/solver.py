"""From the fixed points of a game to a strategy, which ``strategy_check`` can check."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from controllers.automata.parity import ACCEPT, Automaton
from transys.abstraction.arena import Arena
from transys.support.validation import Indices, Mask, frozen

from .parity_game import Game
from .strategy import Strategy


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
