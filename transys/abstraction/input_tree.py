"""Search many inputs of one affine map at once, by branch and bound.

Inputs differ only in how far they shift the successor box. A binary tree groups those with close
shifts. A group is dropped when the cells that all its boxes share are not all winning, or when its
boxes together hold too few winning cells; it is accepted when they hold nothing else. With a
summed-area table each of these tests takes 2^n reads, whatever B is.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit

from .box_kernels import BoxMap, Shape, floor, unravel


def build_tree(shifts: Any, usable: Any) -> tuple[Any, Any]:
    """A heap of the least and greatest shift below each node, and the action at each leaf."""
    from scipy.spatial import KDTree

    order = usable[KDTree(shifts[usable], leafsize=2, compact_nodes=False).indices]
    count = 1 << (order.size - 1).bit_length()
    leaves = order[np.arange(count) * order.size // count].astype(np.int32)
    bounds = np.zeros((2 * count, 2, shifts.shape[1]))
    bounds[count:] = shifts[leaves, None]
    while count > 1:
        children = bounds[count : 2 * count]
        count //= 2
        bounds[count : 2 * count, 0] = np.minimum(children[::2, 0], children[1::2, 0])
        bounds[count : 2 * count, 1] = np.maximum(children[::2, 1], children[1::2, 1])
    return bounds, leaves


def summed_area(target: Any, shape: Shape) -> Any:
    """At each position, the number of target cells below it on every axis; flattened."""
    table = np.zeros([side + 1 for side in shape], np.int32)
    table[(slice(1, None),) * len(shape)] = target.reshape(shape)
    for axis in range(len(shape)):
        np.cumsum(table, axis=axis, out=table)
    return table.ravel()


@njit(inline="always")
def _count(sums: Any, shape: Shape, low: Any, high: Any) -> int:
    total = 0
    for corner in range(1 << len(shape)):
        place, sign = 0, 1
        for axis in range(len(shape)):
            if corner >> axis & 1:
                place, sign = place * (shape[axis] + 1) + low[axis], -sign
            else:
                place = place * (shape[axis] + 1) + high[axis] + 1
        total += sign * sums[np.uint64(place)]
    return total


@njit(inline="always")
def _promise(
    sums: Any, shape: Shape, bounds: Any, node: int, image: Any, radius: Any, low: Any, high: Any
) -> float:
    """0 if no input below ``node`` can fit, 1 if all do, otherwise the share of winning cells."""
    volume, least, possible = 1.0, 1.0, True
    for axis in range(len(shape)):
        low[axis] = floor(image[axis] + bounds[node, 0, axis] - radius[axis])
        high[axis] = floor(image[axis] + bounds[node, 1, axis] + radius[axis])
        volume *= high[axis] - low[axis] + 1
        least *= max(floor(2 * radius[axis] - 1e-3), 0) + 1
        low[axis], high[axis] = max(low[axis], 0), min(high[axis], shape[axis] - 1)
        possible &= low[axis] <= high[axis]
    winning = _count(sums, shape, low, high) if possible else 0
    share = winning / volume if winning >= least else 0.0
    if 0 < share < 1:
        shared = 1.0
        for axis in range(len(shape)):
            low[axis] = floor(image[axis] + bounds[node, 1, axis] - radius[axis])
            high[axis] = floor(image[axis] + bounds[node, 0, axis] + radius[axis])
            shared *= max(high[axis] - low[axis] + 1, 0)
            possible &= low[axis] >= 0 and high[axis] < shape[axis]
        if not possible or (shared > 0 and _count(sums, shape, low, high) < shared):
            share = 0.0
    return share


@njit(cache=True, nogil=True, error_model="numpy")
def tree_fit(
    boxes: BoxMap, shape: Shape, bounds: Any, leaves: Any, sums: Any, cells: Any, chosen: Any
) -> None:
    """For each cell, an action whose box lies in the target, or -1.

    The more promising half is searched first, which tends to aim at the middle of the target.
    """
    n = len(shape)
    position, low, high = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    image, radius, stack = np.empty(n), boxes.radii[0], np.empty(64, np.int64)
    for item in range(cells.size):
        unravel(cells[item], shape, position)
        for axis in range(n):
            image[axis] = 0.0
            for other in range(n):
                image[axis] += boxes.matrices[0, axis, other] * position[other]
        stack[0], depth, found = 0, 1, 0  # node 0 has the root as its only child
        while depth and not found:
            depth -= 1
            parent, first = stack[depth], 0.0
            for node in range(max(2 * parent, 1), 2 * parent + 2):
                share = _promise(sums, shape, bounds, node, image, radius, low, high)
                if share == 1:
                    found = node
                elif share > 0 and node < leaves.size:
                    stack[depth] = node
                    if share < first:
                        stack[depth - 1], stack[depth] = node, node - 1
                    depth += 1
                    first = share
        if 0 < found < leaves.size:
            found = 2 * found + 1
            while found < leaves.size:
                found *= 2
        chosen[item] = leaves[found - leaves.size] if found else -1
