"""The arena of a grid abstraction, in which successors are boxes of cells."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from transys.compiled.threads import in_parallel
from transys.support.validation import Indices, Mask

from .arena import Arena
from .box_kernels import BoxMap, covered, first_fit, list_boxes, tree_fit
from .input_tree import build_tree, summed_area

_FEW_ACTIONS = 16  # up to here, trying each action beats searching a tree of them
_TREE_AXES = 5  # past here, the 2^n reads of a summed-area table cost more than they save


class BoxArena(Arena):
    """Computes successors on demand from ``forward``.

    The boxes of ``backward`` cover each cell's predecessors, and hold ``fan_in`` cells in all.
    Without it, every round of a game sweeps the whole grid.
    """

    def __init__(
        self, shape: tuple[int, ...], forward: BoxMap, backward: BoxMap | None, fan_in: float
    ) -> None:
        self.shape, self.size = shape, math.prod(shape)
        self.forward, self.backward, self.fan_in = forward, backward, fan_in

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_tree"}

    @cached_property
    def _tree(self) -> tuple[Any, Any] | None:
        if len(self.forward.matrices) != 1 or len(self.shape) > _TREE_AXES:
            return None
        usable = np.flatnonzero(np.isfinite(self.forward.shifts).all(axis=1))
        return build_tree(self.forward.shifts, usable) if usable.size > _FEW_ACTIONS else None

    def choose(self, cells: Indices, target: Mask) -> Indices:
        cells, target = _plain(cells, np.int64), _plain(target, bool)
        chosen = np.empty(cells.size, np.int32)
        boxes, shape, tree = self.forward, self.shape, self._tree
        if tree is not None:
            sums = summed_area(target, shape)
            in_parallel(
                lambda part: tree_fit(boxes, shape, *tree, sums, cells[part], chosen[part]),
                cells.size,
                cost=10 * math.log2(boxes.actions),
            )
        else:
            in_parallel(
                lambda part: first_fit(boxes, shape, target, cells[part], chosen[part]),
                cells.size,
                cost=boxes.actions / 2 + 5,
            )
        return chosen

    def upstream(self, cells: Indices) -> Indices | None:
        sweep = self.size * 4 * (1 if self._tree is not None else self.forward.actions)
        if self.backward is None or cells.size * self.fan_in > sweep:
            return None
        seen, found = np.zeros(self.size, bool), np.empty(self.size, np.int64)
        cells = np.sort(_plain(cells, np.int64))
        return found[: covered(self.backward, self.shape, cells, seen, found)]

    def _list(self, cells: Indices, actions: Indices, room: int) -> tuple[Indices, Indices]:
        sizes, members = np.empty(len(cells), np.int64), np.empty(room, np.int64)
        pairs = _plain(cells, np.int64), _plain(actions, np.int64)
        list_boxes(self.forward, self.shape, *pairs, sizes, members)
        return sizes, members

    def fan_out(self, cells: Indices, actions: Indices) -> Indices:
        return self._list(cells, actions, 0)[0]

    def successors(self, cells: Indices, actions: Indices) -> Indices:
        return self._list(cells, actions, int(self.fan_out(cells, actions).sum()))[1]


def _plain(array: Any, dtype: type) -> Any:
    """The one array type for which the kernels are compiled."""
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.writeable else array.copy()
