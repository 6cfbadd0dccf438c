"""Search many inputs of one affine map at once, by branch and bound.

The tree is built here, and ``box_kernels.tree_fit`` searches it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .box_kernels import Shape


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
