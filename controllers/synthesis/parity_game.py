"""Parity games on the product of an arena and an automaton.

A vertex is an automaton state and a cell; sets of vertices are arrays with a row for each state.
From (q, cell) the automaton reads the cell's letter, the controller picks an action and the
opponent a successor. No edge of the product is stored. Each fixed point looks again only at cells
upstream of those that changed in its last round.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from controllers.automata.parity import ACCEPT, Automaton
from transys.abstraction.arena import Arena
from transys.support.validation import Indices, Mask

Changes = dict[int, list[Indices]]


class Game:
    """The game's fixed points. Each writes the actions of the vertices it wins into ``actions``."""

    def __init__(
        self, arena: Arena, letters: Indices, automaton: Automaton, tick: Callable[[int], object]
    ) -> None:
        self.arena, self.automaton, self.tick = arena, automaton, tick
        self.following = automaton.successor.take(letters, axis=1)
        self.priority = automaton.priority.take(letters, axis=1)
        self.actions = np.full(self.following.shape, -1, np.int32)
        self.steps = np.full(self.following.shape, -1, np.int32)
        self.leading_to: list[list[int]] = [[] for _ in automaton.successor]
        for state, row in enumerate(automaton.successor):
            for following in np.unique(row[row >= 0]):
                self.leading_to[following].append(state)

    def solve(self) -> Mask:
        """The winning vertices. ``steps`` gets the least worst-case time to settle, if bounded."""
        won, live = self.following == ACCEPT, self.following >= 0
        if self.automaton.settles:
            won |= self.trap(live & (self.priority == 0), won)
        np.copyto(self.steps, 0, where=won)
        odd = live & (self.priority & 1 == 1)
        if odd.any() or not self.automaton.settles:
            won |= self.attract(live & ~won, won, timed=True)
            if (live & ~won & ~odd).any():
                won |= self.parity(live & ~won, won)
        np.copyto(self.actions, -1, where=~won)
        return won

    def _moves(
        self, among: Mask, changes: Changes | None, target: Mask
    ) -> Iterator[tuple[int, Indices, Indices]]:
        """Choose afresh, towards ``target``, for the vertices that ``changes`` may affect."""
        for following in range(len(among)) if changes is None else changes:
            near = None
            if changes is not None:
                near = self.arena.upstream(np.concatenate(changes[following]))
            for state in self.leading_to[following]:
                if near is None:
                    cells = np.flatnonzero(among[state] & (self.following[state] == following))
                else:
                    cells = near[among[state][near]]
                    cells = cells[self.following[state][cells] == following]
                if cells.size:
                    yield state, cells, self.arena.choose(cells, target[following])

    def attract(self, among: Mask, won: Mask, *, timed: bool = False) -> Mask:
        """The vertices from which the controller can force ``won`` without leaving ``among``."""
        waiting, target, time = among.copy(), won.copy(), 0
        changes = {q: [np.flatnonzero(row)] for q, row in enumerate(won) if row.any()}
        while changes:
            moves, changes, time = list(self._moves(waiting, changes, target)), {}, time + 1
            for state, cells, actions in moves:
                fits = actions >= 0
                if (cells := cells[fits]).size:
                    waiting[state][cells], target[state][cells] = False, True
                    self.actions[state][cells] = actions[fits]
                    if timed:
                        self.steps[state][cells] = time
                    changes.setdefault(state, []).append(cells)
                self.tick(cells.size)
        return among & ~waiting

    def trap(self, among: Mask, won: Mask) -> Mask:
        """The vertices from which the controller can stay in ``among``, or leave for ``won``."""
        kept, target = among.copy(), among | won
        changes: Changes | None = None
        while changes is None or changes:
            moves, changes = list(self._moves(kept, changes, target)), {}
            for state, cells, actions in moves:
                self.actions[state][cells] = actions
                if (cells := cells[actions < 0]).size:
                    kept[state][cells] = target[state][cells] = False
                    changes.setdefault(state, []).append(cells)
                self.tick(cells.size)
        return kept

    def parity(self, among: Mask, won: Mask) -> Mask:
        """The vertices from which the controller can, within ``among``, reach ``won`` or stay and
        meet the parity condition: the nested fixed point of Emerson and Jutla, 1991."""
        if not among.any():
            return among
        greatest = self.priority[among].max()
        lower = self.priority < greatest
        if greatest % 2:
            gained = self.attract(among, won)
            while (more := self.parity(among & ~gained & lower, won | gained)).any():
                gained |= more
                gained |= self.attract(among & ~gained, won | gained)
            return gained
        while True:
            kept = self.trap(among, won)
            top = kept & ~lower
            among = top | self.parity(kept & lower, won | top)
            if np.array_equal(among, kept):
                return kept
