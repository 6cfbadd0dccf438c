"""Kernels that rule inputs out, from linear models of the dynamics over tiles of cells.

Positions are in cells, and cell k spans k to k + 1. ``models[tile, input]`` holds c, V and r, flat:
a point d away from the tile's middle has a successor within r of c + V d. ``hulls[tile, group]``
holds the lowest and the highest tile that any successor under a range of inputs can be in. ``sums``
counts the marked tiles below each tile, on every axis.

Nothing that is ruled out could have fitted. Whether the rest fit is for others to decide.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from transys.compiled.jit import inlined, kernel

Shape = tuple[int, ...]
_FEW_CELLS = 16


@inlined
def _meets_marked(sums: Any, tiles: Shape, hulls: Any, tile: int, group: int) -> bool:
    total = 0
    for corner in range(1 << len(tiles)):
        place, sign = 0, 1
        for axis in range(len(tiles)):
            if corner >> axis & 1:
                place, sign = place * (tiles[axis] + 1) + hulls[tile, group, 0, axis], -sign
            else:
                place = place * (tiles[axis] + 1) + hulls[tile, group, 1, axis] + 1
        total += sign * sums[place]
    return total > 0


@inlined
def _wins(
    target: Any, shape: Shape, periodic: Any, low: Any, high: Any, number: int, corners: bool
) -> bool:
    """Whether the box's cell, or corner, with that number is in the target."""
    place, inside = 0, True
    for axis in range(len(shape)):
        if corners:
            along = high[axis] if number >> axis & 1 else low[axis]
        else:
            width = high[axis] - low[axis] + 1
            along, number = low[axis] + number % width, number // width
        if not 0 <= along < shape[axis]:
            inside, along = inside and periodic[axis], along % shape[axis]
        place = place * shape[axis] + along
    return inside and target[place]


@kernel
def next_candidates(
    shape: Shape, sides: Shape, tiles: Shape, periodic: Any, models: Any, hulls: Any,
    group_size: int, sums: Any, target: Any, cells: Any, actions: Any,
) -> None:  # fmt: skip
    """Move each cell's action on to the first that may fit in ``target``, or to -1."""
    n, inputs = len(shape), models.shape[1]
    offset, middle = np.empty(n), np.empty(n)
    low, high = np.empty(n, np.int64), np.empty(n, np.int64)
    for item in range(cells.size):
        rest, tile, stride = cells[item], 0, 1
        for axis in range(n - 1, -1, -1):
            along, rest = rest % shape[axis], rest // shape[axis]
            offset[axis] = along % sides[axis] - (sides[axis] - 1) / 2
            tile, stride = tile + along // sides[axis] * stride, stride * tiles[axis]
        action, found, end = actions[item], False, actions[item]
        while action < inputs and not found:
            if action == end:
                end = (action // group_size + 1) * group_size
                if not _meets_marked(sums, tiles, hulls, tile, action // group_size):
                    action = end
                    continue
            # The successors of the cell's corners show a box that is surely within the cell's own.
            sure, known = True, True
            for axis in range(n):
                centre, reach = np.float64(models[tile, action, axis]), 0.0
                for other in range(n):
                    slope = models[tile, action, 2 * n + axis * n + other]
                    centre, reach = centre + slope * offset[other], reach + abs(slope) / 2
                reach -= models[tile, action, n + axis]
                middle[axis], known, sure = centre, known and reach > -1e9, sure and reach >= 0
                if reach >= 0:
                    low[axis], high[axis] = math.floor(centre - reach), math.floor(centre + reach)
            found = True
            if sure:
                for corner in range(1 << n):
                    found = found and _wins(target, shape, periodic, low, high, corner, True)
            elif known:  # at least the successor of the cell's centre must be in the target
                count = 1.0
                for axis in range(n):
                    doubt = models[tile, action, n + axis]
                    low[axis], high[axis] = (
                        math.floor(middle[axis] - doubt),
                        math.floor(middle[axis] + doubt),
                    )
                    count *= high[axis] - low[axis] + 1
                if count <= _FEW_CELLS:
                    found = False
                    for number in range(int(count)):
                        found = found or _wins(target, shape, periodic, low, high, number, False)
            action += not found
        actions[item] = action if found else -1


@kernel
def tiles_reaching(tiles: Shape, hulls: Any, sums: Any, reaching: Any) -> None:
    """Whether some successor of each tile may be in a marked one."""
    for tile in range(len(hulls)):
        reaching[tile] = False
        for group in range(hulls.shape[1]):
            reaching[tile] = reaching[tile] or _meets_marked(sums, tiles, hulls, tile, group)
