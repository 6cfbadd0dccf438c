"""Successor boxes that have no closed form on the grid, as a table of offsets.

The table has one box for each input and cell, or line of cells along the axes that share entries.
"""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor

import numpy as np

from transys.compiled.threads import mapped
from transys.intervals.ball_kernel import LANES
from transys.support.progress import progress_bar
from transys.support.tasks import results
from transys.support.validation import Indices

from .box_arena import BoxArena
from .box_kernels import EMPTY, BoxMap, hull, invert_table, volume
from .box_source import BoxSource

MAX_BYTES = 2**31
_PAIRS_IN_A_TASK = 2**15
_SLOW = 20_000  # pairs, from which running as plain Python is worth a warning


def table_bytes(source: BoxSource, shared: tuple[int, ...]) -> int:
    """The size of the table."""
    return math.prod(_reduced(source, shared)) * len(source.inputs) * 2 * source.grid.dimension * 4


def require_small_table(source: BoxSource, shared: tuple[int, ...]) -> None:
    """Refuse one that is past the limit."""
    if (size := table_bytes(source, shared)) > MAX_BYTES:
        count, inputs = math.prod(_reduced(source, shared)), len(source.inputs)
        raise ValueError(
            f"the successor boxes of {count:,} cells x {inputs:,} inputs take {size:,} bytes, past "
            f"the limit of {MAX_BYTES:,}; use coarser grids, set invariant_axes, or leave out the "
            "bound, so that no table is needed"
        )


def _reduced(source: BoxSource, shared: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(1 if axis in shared else size for axis, size in enumerate(source.grid.shape))


def _places(
    order: list[int], reduced: tuple[int, ...], first: int, last: int
) -> tuple[Indices, ...]:
    """By axis, the positions of a task's entries.

    Neighbouring pairs are enclosed faster the more they share. So entries are counted along the
    axes in ``order``, of which the first enters most of the dynamics and changes least often.
    """
    along = np.unravel_index(np.arange(first, last), [reduced[axis] for axis in order])
    return tuple(along[order.index(axis)] for axis in range(len(order)))


def _entries(
    source: BoxSource, places: Callable[[int, int], tuple[Indices, ...]], first: int, last: int
) -> Indices:
    """The boxes of a task, input by input."""
    grid, inputs = source.grid, len(source.inputs)
    cells = np.ravel_multi_index(places(first, last), grid.shape)
    centres = np.tile(np.ascontiguousarray(grid.point(cells).T), inputs)
    return source.offsets(centres, np.repeat(np.arange(inputs), cells.size))


def table_of(
    source: BoxSource, shared: tuple[int, ...], executor: Executor | None, progress: bool | None
) -> Indices:
    """By entry and input, the least and the greatest move along each axis."""
    reduced, inputs = _reduced(source, shared), len(source.inputs)
    count, length = math.prod(reduced), max(_PAIRS_IN_A_TASK // inputs, 1)
    length -= length % LANES if length > LANES else 0  # so that a batch of lanes has one input
    tasks = [(first, min(first + length, count)) for first in range(0, count, length)]
    places = functools.partial(_places, source.axes_by_weight(), reduced)
    work = functools.partial(_entries, source, places)
    table = np.empty((count, inputs, 2, source.grid.dimension), np.int32)

    def store(first: int, last: int, part: Indices | None = None) -> int:
        entries = np.ravel_multi_index(places(first, last), reduced)
        boxes = work(first, last) if part is None else part
        by_entry = np.arange(len(boxes)).reshape(inputs, entries.size).T
        table[entries] = boxes.take(by_entry, axis=0)
        return entries.size

    stored: Iterator[int]
    if source.method.untraced:  # the user's own code runs here, where it sees what ``step`` sees
        if count * inputs >= _SLOW:
            warnings.warn(source.method.untraced, stacklevel=5)
        stored = results(store, tasks, None)
    elif executor is None:
        stored = mapped(store, tasks)
    else:
        parts = results(work, tasks, executor)
        stored = (store(*task, part) for task, part in zip(tasks, parts, strict=True))
    with progress_bar("abstraction", "cells", count, progress) as bar:
        for done in stored:
            bar.update(done)
    return table


def table_arena(source: BoxSource, shared: tuple[int, ...], table: Indices) -> BoxArena:
    """The arena of a table, with boxes around each cell's predecessors."""
    grid, reduced, (count, inputs, _, n) = source.grid, _reduced(source, shared), table.shape
    strides = [0 if axis in shared else math.prod(reduced[axis + 1 :]) for axis in range(n)]
    forward = BoxMap.tabled(table, strides, [axis in grid.periodic for axis in range(n)])

    def backward(groups: int) -> tuple[BoxMap, float]:
        back, length = np.empty((count, groups, 2, n), np.int32), max(_PAIRS_IN_A_TASK // inputs, 1)
        back[:, :, 0], back[:, :, 1] = EMPTY, -EMPTY
        for first in range(0, count, length):
            invert_table(forward, reduced, first, min(first + length, count), back)
        return forward._replace(table=back), volume(back) / count

    # Cheapest is a box of predecessors that serves every cell; then one for each cell; and if the
    # inputs pull too far apart, one for each cell and input.
    fan_out, moves = (
        volume(table) / count,
        np.repeat([[[[EMPTY], [-EMPTY]]]], n, 3).astype(np.int32),
    )
    hull(table, grid.shape, moves)
    if not shared and 0 < volume(moves) <= fan_out:
        back = BoxMap.tabled(-moves[:, :, ::-1], [0] * n, forward.periodic.tolist())
        return BoxArena(grid.shape, forward, back, volume(moves))
    back, fan_in = backward(1)
    if fan_in > 2 * fan_out and inputs > 1 and 2 * table.nbytes <= MAX_BYTES:
        back, fan_in = backward(inputs)
    return BoxArena(grid.shape, forward, back, fan_in)
