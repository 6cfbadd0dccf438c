"""Kernels for maps that send a cell and an action to a box of cells.

``shape`` is a tuple, so that each dimension is compiled with its loops unrolled. A box is the
inclusive range ``low..high`` of positions; along a periodic axis it may run past the end. An action
whose box is empty, or leaves the grid, is not enabled.

A proof reads the boxes through ``whole_offsets``, ``list_boxes`` and ``list_given_boxes`` alone.
The other kernels serve the game solver, whose strategy is checked afterwards.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from transys.compiled.jit import inlined, kernel

Shape = tuple[int, ...]
EMPTY = 2**30  # an empty box runs from this to minus this


class BoxMap(NamedTuple):
    """The box of cell i under action a: by a formula if ``table`` is empty, otherwise looked up.

    Formula: ``floor(matrices[m] @ i + shifts[a] -+ radii[m])``, where m is a if there are several
    matrices, and otherwise 0. Table: ``i + table[strides @ i, a]``, where a stride of 0 lets all
    cells along an axis share their entries.
    """

    matrices: Any  # float64 (modes, n, n)
    shifts: Any  # float64 (actions, n)
    radii: Any  # float64 (modes, n)
    table: Any  # int32 (entries, actions, 2, n)
    strides: Any  # int64 (n,)
    periodic: Any  # bool (n,)

    @classmethod
    def affine(cls, matrices: Any, shifts: Any, radii: Any) -> BoxMap:
        """A map by formula, on a grid with no periodic axis."""
        n = shifts.shape[1]
        formula = (np.array(part, dtype=float, order="C") for part in (matrices, shifts, radii))
        unused = np.zeros((0, 0, 2, n), np.int32), np.zeros(n, np.int64), np.zeros(n, bool)
        return cls._make((*formula, *unused))

    @classmethod
    def tabled(cls, table: Any, strides: Any, periodic: Any) -> BoxMap:
        """A map by table."""
        unused = np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros((0, 0))
        return cls(*unused, table, np.array(strides, np.int64), np.array(periodic, bool))

    @property
    def actions(self) -> int:
        """The number of actions."""
        return max(len(self.shifts), self.table.shape[1])


def _allocation(context: Any, shape: Any) -> Any:
    def allocate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.int64), size=len(shape))

    return types.CPointer(types.int64)(shape), allocate


_on_stack: Any = intrinsic(_allocation)


@njit(inline="always")
def scratch(shape: Shape) -> tuple[Any, Any, Any, Any]:
    """Four positions on the caller's stack, which the compiler can keep in registers."""
    return _on_stack(shape), _on_stack(shape), _on_stack(shape), _on_stack(shape)


@inlined
def unravel(cell: int, shape: Shape, position: Any) -> None:
    rest = np.uint32(cell)
    for axis in range(len(shape) - 1, 0, -1):
        above = np.uint32(rest // np.uint32(shape[axis]))
        position[axis] = rest - above * shape[axis]
        rest = above
    position[0] = rest


@inlined
def floor(value: float) -> int:
    """Saturates, because the conversion of a huge float is undefined."""
    return math.floor(min(max(value, -1e15), 1e15))


@inlined
def _entry(boxes: BoxMap, shape: Shape, position: Any) -> int:
    entry = 0
    for axis in range(len(shape)):
        entry += boxes.strides[axis] * position[axis]
    return entry


@inlined
def _box(boxes: BoxMap, shape: Shape, position: Any, action: int, low: Any, high: Any) -> None:
    n = len(shape)
    if boxes.table.shape[0]:
        entry = _entry(boxes, shape, position)
        for axis in range(n):
            low[axis] = position[axis] + boxes.table[entry, action, 0, axis]
            high[axis] = position[axis] + boxes.table[entry, action, 1, axis]
    else:
        mode = action if boxes.matrices.shape[0] > 1 else 0
        for axis in range(n):
            centre = 0.0
            for other in range(n):
                centre += boxes.matrices[mode, axis, other] * position[other]
            centre += boxes.shifts[action, axis]
            low[axis] = floor(centre - boxes.radii[mode, axis])
            high[axis] = floor(centre + boxes.radii[mode, axis])


@inlined
def _on_grid(shape: Shape, periodic: Any, low: Any, high: Any) -> bool:
    """Whether the box is on the grid, and not empty. Moves its start into the first period."""
    inside = True
    for axis in range(len(shape)):
        if not 0 <= low[axis] <= high[axis] < shape[axis]:
            if periodic[axis] and low[axis] <= high[axis]:
                span = min(high[axis] - low[axis], shape[axis] - 1)
                low[axis] %= shape[axis]
                high[axis] = low[axis] + span
            else:
                inside = False
    return inside


@inlined
def _ravel(shape: Shape, position: Any) -> int:
    cell = 0
    for axis in range(len(shape)):
        along = position[axis]
        cell = cell * shape[axis] + (along if along < shape[axis] else along - shape[axis])
    return cell


@inlined
def _rewind(shape: Shape, low: Any, cursor: Any) -> None:
    for axis in range(len(shape)):
        cursor[axis] = low[axis]


@inlined
def _advance(axes: int, low: Any, high: Any, cursor: Any) -> bool:
    """Step ``cursor`` through the first ``axes`` axes of the box; false after the last position."""
    axis = axes - 1
    while axis >= 0 and cursor[axis] == high[axis]:
        cursor[axis] = low[axis]
        axis -= 1
    if axis >= 0:
        cursor[axis] += 1
    return axis >= 0


@inlined
def _fits(shape: Shape, periodic: Any, target: Any, low: Any, high: Any, cursor: Any) -> bool:
    """Whether the box is on the grid, not empty, and within ``target``."""
    fits = _on_grid(shape, periodic, low, high) and target[_ravel(shape, high)]
    if fits:
        _rewind(shape, low, cursor)
        fits = target[_ravel(shape, cursor)]
        while fits and _advance(len(shape), low, high, cursor):
            fits = target[_ravel(shape, cursor)]
    return fits


@inlined
def _list(
    shape: Shape, periodic: Any, low: Any, high: Any, cursor: Any, members: Any, count: int
) -> tuple[int, int]:
    """The box's size, 0 if it leaves the grid; and the count of ``members``, with its cells added
    while there is room."""
    more = _on_grid(shape, periodic, low, high)
    size = int(more)
    for axis in range(len(shape)):
        size *= high[axis] - low[axis] + 1
    _rewind(shape, low, cursor)
    while more and count < members.size:
        members[count] = _ravel(shape, cursor)
        count += 1
        more = _advance(len(shape), low, high, cursor)
    return size, count


@kernel
def first_fit(boxes: BoxMap, shape: Shape, target: Any, cells: Any, chosen: Any) -> None:
    """For each cell, the first action whose box lies in ``target``, or -1."""
    n = len(shape)
    position, low, high, cursor = scratch(shape)
    actions = max(boxes.shifts.shape[0], boxes.table.shape[1])
    table, glance = boxes.table.reshape(-1), boxes.table.size > 0 and not boxes.periodic.any()
    for item in range(cells.size):
        unravel(cells[item], shape, position)
        chosen[item], row = -1, _entry(boxes, shape, position) * actions * 2 * n
        for action in range(actions):
            if glance:
                # Most boxes fail at their top corner. If it is off the grid, the box fails anyway.
                corner = 0
                for axis in range(n):
                    corner = (
                        corner * shape[axis] + table[np.uint64(row + (2 * action + 1) * n + axis)]
                    )
                top = np.uint64(corner + cells[item])
                if top >= np.uint64(target.size) or not target[top]:
                    continue
            _box(boxes, shape, position, action, low, high)
            if _fits(shape, boxes.periodic, target, low, high, cursor):
                chosen[item] = action
                break


@kernel
def covered(boxes: BoxMap, shape: Shape, cells: Any, seen: Any, found: Any) -> int:
    """List in ``found`` the cells in any box of any of ``cells``, and return their number.

    ``seen`` is all false before and after. Boxes are cut off at the edge of the grid.
    """
    n = len(shape)
    position, low, high, cursor = scratch(shape)
    count, length, item = 0, shape[n - 1], 0
    alike = boxes.table.size > 0 and boxes.strides[n - 1] == 0
    while item < cells.size:
        unravel(cells[item], shape, position)
        run = 1  # neighbours along the last axis that share their entries are taken together
        while (
            alike
            and item + run < cells.size
            and cells[item + run] == cells[item] + run
            and position[n - 1] + run < length
        ):
            run += 1
        item += run
        for action in range(max(boxes.shifts.shape[0], boxes.table.shape[1])):
            _box(boxes, shape, position, action, low, high)
            high[n - 1] += run - 1
            more = True
            for axis in range(n):
                if not boxes.periodic[axis]:
                    low[axis], high[axis] = max(low[axis], 0), min(high[axis], shape[axis] - 1)
                more &= low[axis] <= high[axis]
            more = more and _on_grid(shape, boxes.periodic, low, high)
            _rewind(shape, low, cursor)
            while more:
                row = _ravel(shape, cursor) - low[n - 1]
                for along in range(low[n - 1], high[n - 1] + 1):
                    cell = np.uint64(row + (along if along < length else along - length))
                    if not seen[cell]:
                        seen[cell] = True
                        found[count] = cell
                        count += 1
                more = _advance(n - 1, low, high, cursor)
    for item in range(count):
        seen[found[item]] = False
    return count


@kernel
def list_boxes(
    boxes: BoxMap, shape: Shape, cells: Any, actions: Any, sizes: Any, members: Any
) -> None:
    """The size of each pair's box, 0 if it leaves the grid; and its cells, if there is room."""
    position, low, high, cursor = scratch(shape)
    count = 0
    for item in range(cells.size):
        unravel(cells[item], shape, position)
        _box(boxes, shape, position, actions[item], low, high)
        sizes[item], count = _list(shape, boxes.periodic, low, high, cursor, members, count)


@kernel
def boxes_fit(shape: Shape, periodic: Any, boxes: Any, target: Any, fits: Any) -> None:
    """Whether each box, given by its lowest and highest position, is in ``target``."""
    _, low, high, cursor = scratch(shape)
    for item in range(len(boxes)):
        for axis in range(len(shape)):
            low[axis], high[axis] = boxes[item, 0, axis], boxes[item, 1, axis]
        fits[item] = _fits(shape, periodic, target, low, high, cursor)


@kernel
def list_given_boxes(shape: Shape, periodic: Any, boxes: Any, sizes: Any, members: Any) -> None:
    """As ``list_boxes``, for boxes that are given by their lowest and highest position."""
    _, low, high, cursor = scratch(shape)
    count = 0
    for item in range(len(boxes)):
        for axis in range(len(shape)):
            low[axis], high[axis] = boxes[item, 0, axis], boxes[item, 1, axis]
        sizes[item], count = _list(shape, periodic, low, high, cursor, members, count)


@kernel
def whole_offsets(
    balls: Any, centres: Any, share: float, steps: Any, widths: Any, margins: Any,
    shape: Any, periodic: Any, offsets: Any,
) -> None:  # fmt: skip
    """The moves, in whole cells, from each centre into its box of ``balls``.

    A radius grows by its axis's margin, and by ``share`` of the numbers' size. An axis with no
    width must not be left at all. A NaN fails the test of ``usable``, so its box is empty.
    """
    for item in range(len(offsets)):
        usable = True
        for axis in range(len(shape)):
            middle, radius, size = balls[axis, 0, item], balls[axis, 1, item], shape[axis]
            shift, reach = middle - centres[axis, item], radius + margins[axis]
            if widths[axis] > 0:
                reach += share * (abs(middle) + radius)
            else:
                usable &= (shift == 0) & (reach == 0)
            low = np.floor((shift - reach) / steps[axis] + 0.5)
            high = np.floor((shift + reach) / steps[axis] + 0.5)
            if periodic[axis] and abs(low) < 1e15:
                span = high - low if not high - low > size - 1 else size - 1
                low = (low + size // 2) % size - size // 2
                high = low + span
            usable &= (low > -size) & (high < (2 * size if periodic[axis] else size))
            if usable:
                offsets[item, 0, axis], offsets[item, 1, axis] = low, high
        if not usable:
            offsets[item, 0], offsets[item, 1] = EMPTY, -EMPTY


@kernel
def volume(table: Any) -> float:
    """The number of cells in all the boxes of a table."""
    total = 0.0
    for entry in range(table.shape[0]):
        for action in range(table.shape[1]):
            size = 1.0
            for axis in range(table.shape[3]):
                size *= max(
                    table[entry, action, 1, axis] + 1.0 - table[entry, action, 0, axis], 0.0
                )
            total += size
    return total


@kernel
def hull(table: Any, shape: Shape, around: Any) -> None:
    """Widen the box ``around`` to hold all the boxes of a table."""
    flat, n = around.reshape(-1), len(shape)
    for box in table.reshape(-1, 2 * n):
        for axis in range(n):
            flat[axis] = min(flat[axis], box[axis])
            flat[n + axis] = max(flat[n + axis], box[n + axis])


@kernel
def invert_table(boxes: BoxMap, shape: Shape, first: int, last: int, back: Any) -> None:
    """Widen the boxes in ``back`` to cover the sources of the entries ``first..last-1``.

    ``shape`` is 1 along the axes whose cells share entries. ``back`` is a table with a box for each
    action, or one for all of them, and starts with every box empty.
    """
    n = len(shape)
    position, low, high, cursor = scratch(shape)
    least, most, _, _ = scratch(shape)
    table, groups, flat = boxes.table, back.shape[1], back.reshape(-1)
    for entry in range(first, last):
        unravel(entry, shape, position)
        for action in range(table.shape[1]):
            more = True
            for axis in range(n):
                least[axis], most[axis] = (
                    -table[entry, action, 1, axis],
                    -table[entry, action, 0, axis],
                )
                more &= least[axis] <= most[axis]
                moves = boxes.strides[axis] != 0
                low[axis] = (position[axis] - most[axis]) * moves
                high[axis] = (position[axis] - least[axis]) * moves
                if moves:
                    least[axis] = most[axis]
            more = more and _on_grid(shape, boxes.periodic, low, high)
            _rewind(shape, low, cursor)
            while more:
                box = (_ravel(shape, cursor) * groups + (action if groups > 1 else 0)) * 2 * n
                for axis in range(n):
                    further = cursor[axis] - low[axis]
                    below, above = np.uint64(box + axis), np.uint64(box + n + axis)
                    flat[below] = min(flat[below], least[axis] - further)
                    flat[above] = max(flat[above], most[axis] - further)
                more = _advance(n, low, high, cursor)


@inlined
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


@inlined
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


@kernel
def tree_fit(
    boxes: BoxMap, shape: Shape, bounds: Any, leaves: Any, sums: Any, cells: Any, chosen: Any
) -> None:
    """For each cell, an action whose box lies in the target, or -1.

    Inputs differ only in how far they shift the successor box. A binary tree groups those with
    close shifts. A group is dropped when the cells that all its boxes share are not all winning, or
    when its boxes together hold too few winning cells; it is accepted when they hold nothing else.
    With a summed-area table each of these tests takes 2^n reads, whatever B is.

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
