"""Successor boxes that have no closed form on the grid, as a table of offsets.

The table has one box for each input and cell, or line of cells along the axes that share entries.
"""

from __future__ import annotations

import functools
import math
from concurrent.futures import Executor

import numpy as np

from transys.continuous import ContinuousSystem
from transys.geometry.grid import Grid
from transys.support.progress import progress_bar
from transys.support.tasks import results
from transys.support.validation import Array, Indices

from .affine_arena import outward_margin
from .box_arena import BoxArena
from .box_kernels import BoxMap, invert_table

MAX_BYTES = 2**31
_PAIRS_IN_A_TASK = 2**16
_EMPTY = np.array([[2**30], [-(2**30)]], np.int32)


def successor_boxes(
    system: ContinuousSystem,
    grid: Grid,
    centres: Array,
    inputs: Array,
    disturbance: Array,
    error: Array,
) -> tuple[Array, Array]:
    """The centre and radius of what can be measured next, by cell and input, rounded outward."""
    wide = grid.width > 0
    images, radii = system.images(
        centres, inputs, grid.width / 2 + 2 * grid.slack * wide + error, disturbance
    )
    with np.errstate(invalid="ignore", over="ignore"):
        margin = outward_margin(grid, abs(images) + radii, 64)
        return images, radii + error + margin * wide


def _entries(
    system: ContinuousSystem,
    grid: Grid,
    reduced: tuple[int, ...],
    inputs: Array,
    disturbance: Array,
    error: Array,
    first: int,
    last: int,
) -> Indices:
    """The table's rows ``first..last-1``. A box whose dynamics are not finite is empty."""
    positions = np.unravel_index(np.arange(first, last), reduced)
    centres = grid.point(np.ravel_multi_index(positions, grid.shape))
    images, radii = successor_boxes(system, grid, centres, inputs, disturbance, error)
    table = np.empty((len(centres), len(inputs), 2, grid.dimension), np.int32)
    usable = np.ones(table.shape[:2], bool)
    with np.errstate(invalid="ignore", over="ignore"):
        for axis, size in enumerate(grid.shape):
            shift, radius = images[..., axis] - centres[:, None, axis], radii[..., axis]
            low, high = (
                np.floor((shift + side) / grid.step[axis] + 0.5) for side in (-radius, radius)
            )
            if not grid.width[axis]:
                usable &= (shift == 0) & (radius == 0)
            if axis in grid.periodic:
                span = np.minimum(high - low, size - 1)
                low = (low + size // 2) % size - size // 2
                high = low + span
            usable &= (low > -size) & (high < size + size * (axis in grid.periodic))
            table[..., 0, axis], table[..., 1, axis] = low, high
    table[~usable] = _EMPTY
    return table


def table_arena(
    system: ContinuousSystem,
    grid: Grid,
    inputs: Array,
    disturbance: Array,
    error: Array,
    executor: Executor | None,
    progress: bool | None,
) -> BoxArena:
    """The arena over cells of a state that is measured to within ``error``."""
    shared = system.shared_axes(grid, inputs)
    reduced = tuple(1 if axis in shared else size for axis, size in enumerate(grid.shape))
    count, n = math.prod(reduced), grid.dimension
    if (size := count * len(inputs) * 2 * n * 4) > MAX_BYTES:
        raise ValueError(
            f"the successor boxes of {count:,} cells x {len(inputs):,} inputs take {size:,} bytes, "
            f"past the limit of {MAX_BYTES:,}; use coarser grids, or set invariant_axes"
        )
    table = np.empty((count, len(inputs), 2, n), np.int32)
    length = max(_PAIRS_IN_A_TASK // len(inputs), 1)
    tasks = [(first, min(first + length, count)) for first in range(0, count, length)]
    work = functools.partial(_entries, system, grid, reduced, inputs, disturbance, error)
    fan_out = 0.0
    with progress_bar("abstraction", "cells", count, progress) as bar:
        for (first, last), part in zip(tasks, results(work, tasks, executor), strict=True):
            table[first:last] = part
            fan_out += _volume(part) / count
            bar.update(last - first)

    strides = [math.prod(reduced[axis + 1 :]) * (axis not in shared) for axis in range(n)]
    forward = BoxMap.tabled(table, strides, [axis in grid.periodic for axis in range(n)])

    def backward(groups: int) -> tuple[BoxMap, float]:
        back = np.empty((count, groups, 2, n), np.int32)
        back[:] = _EMPTY
        for first, last in tasks:
            invert_table(forward, reduced, first, last, back)
        return forward._replace(table=back), sum(
            _volume(back[slice(*task)]) for task in tasks
        ) / count

    # One box of predecessors for all inputs, unless the inputs pull too far apart.
    back, fan_in = backward(1)
    if fan_in > 2 * fan_out and 2 * size <= MAX_BYTES:
        back, fan_in = backward(len(inputs))
    return BoxArena(grid.shape, forward, back, fan_in)


def _volume(table: Indices) -> float:
    """The number of cells in all boxes."""
    sides = (
        np.maximum(table[..., 1, k] + 1.0 - table[..., 0, k], 0) for k in range(table.shape[-1])
    )
    return float(functools.reduce(np.multiply, sides).sum())
