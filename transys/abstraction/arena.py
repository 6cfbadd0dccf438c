"""What a game solver needs to know of a finite or gridded system."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from transys.finite import FiniteSystem
from transys.support.validation import Indices, Mask


class Arena(ABC):
    """Cells ``0..size-1``. The controller picks an action, and the opponent a successor."""

    size: int

    @abstractmethod
    def choose(self, cells: Indices, target: Mask) -> Indices:
        """For each cell, an enabled action all of whose successors are in ``target``, or -1."""

    @abstractmethod
    def upstream(self, cells: Indices) -> Indices | None:
        """Distinct cells that include every predecessor of ``cells``; ``None`` stands for all."""

    @abstractmethod
    def fan_out(self, cells: Indices, actions: Indices) -> Indices:
        """The number of successors of each pair, which is 0 where the action is not enabled."""

    @abstractmethod
    def successors(self, cells: Indices, actions: Indices) -> Indices:
        """The successors of each pair, one pair after the other."""


def ranges(starts: Indices, sizes: Indices) -> Indices:
    """``range(start, start + size)`` for each pair, joined."""
    return np.arange(sizes.sum()) + np.repeat(starts - np.cumsum(sizes) + sizes, sizes)


class FiniteArena(Arena):
    """The arena of a finite system: its states by position, and its actions by ``edges.labels``."""

    def __init__(self, system: FiniteSystem) -> None:
        source, action, target, labels = system.edges
        self.size, self._actions = len(system.states), max(len(labels), 1)
        keys = source * self._actions + action
        order = np.argsort(keys, kind="stable")
        self._keys, self._targets = keys[order], target[order]
        self._pairs = np.unique(keys)
        self._first_pair = np.searchsorted(self._pairs, np.arange(self.size + 1) * self._actions)
        order = np.argsort(target, kind="stable")
        self._sources = source[order]
        self._first_source = np.searchsorted(target[order], np.arange(self.size + 1))

    def _span(self, keys: Indices) -> tuple[Indices, Indices]:
        starts = np.searchsorted(self._keys, keys)
        return starts, np.searchsorted(self._keys, keys, side="right") - starts

    def choose(self, cells: Indices, target: Mask) -> Indices:
        counts = self._first_pair[cells + 1] - self._first_pair[cells]
        pairs = self._pairs[ranges(self._first_pair[cells], counts)]
        starts, sizes = self._span(pairs)
        fits = np.ones(pairs.size, bool)
        missed = ~target[self._targets[ranges(starts, sizes)]]
        fits[np.repeat(np.arange(pairs.size), sizes)[missed]] = False
        items, first = np.unique(np.repeat(np.arange(cells.size), counts)[fits], return_index=True)
        chosen = np.full(cells.size, -1, np.int32)
        chosen[items] = pairs[fits][first] % self._actions
        return chosen

    def upstream(self, cells: Indices) -> Indices:
        starts = self._first_source[cells]
        return np.unique(self._sources[ranges(starts, self._first_source[cells + 1] - starts)])

    def fan_out(self, cells: Indices, actions: Indices) -> Indices:
        return self._span(cells * self._actions + actions)[1]

    def successors(self, cells: Indices, actions: Indices) -> Indices:
        return self._targets[ranges(*self._span(cells * self._actions + actions))]
