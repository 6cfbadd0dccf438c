"""A solved game as plain tables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers.automata.parity import ACCEPT, REJECT
from transys.support.validation import Indices, Mask, integer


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

    def used_actions(self, count: int) -> Mask:
        """Which of that many actions some move takes."""
        used = np.zeros(count + 1, bool)  # the last stands for "no move"
        used[self.actions] = True
        return used[:-1]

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

    def checked_memory(self, value: int) -> int:
        """``value``, if it is a state of the automaton."""
        states = len(self.successor)
        if integer("memory", value, states - len(self.actions)) >= states:
            raise ValueError("memory is not a state of the automaton")
        return value

    def met(self, state: int, cell: int) -> bool:
        """Whether the formula holds whatever follows this vertex."""
        return state == ACCEPT or bool(self.successor[state, self.letters[cell]] == ACCEPT)

    def move(self, state: int, cell: int) -> tuple[int, int] | None:
        """The action and the next automaton state, or ``None`` where there is no move."""
        action = int(self.actions[state, cell])
        if action < 0:
            return None
        return action, ACCEPT if state == ACCEPT else int(self.successor[state, self.letters[cell]])
