"""Kernels that read a field of failure probabilities at the images of many cells.

Positions are in cells from the grid's lowest corner. Along a *smooth* axis the field has a value at
each edge, and along a *sharp* one a value for each cell. Off the grid the field is 1.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from transys.compiled.jit import kernel


@kernel
def worst_in_images(
    field: Any,
    strides: Any,
    shape: Any,
    smooth: Any,
    sharp: Any,
    vertices: Any,
    reach: Any,
    centres: Any,
    worst: Any,
) -> None:
    """For each centre, the greatest value of the field: interpolated at ``centre + vertices`` along
    the smooth axes, in any cell within ``reach`` along the sharp ones."""
    widths, fractions = np.empty(sharp.size, np.int64), np.empty(smooth.size)
    for item in range(len(centres)):
        first, count, inside, greatest = 0, 1, True, 0.0
        for k, axis in enumerate(sharp):
            low, high = centres[item, axis] - reach[axis], centres[item, axis] + reach[axis]
            inside = inside and low >= 0 and high < shape[axis]
            if inside:
                widths[k] = math.floor(high) - math.floor(low) + 1
                first, count = first + math.floor(low) * strides[axis], count * widths[k]
        for vertex in range(len(vertices)):
            below = first
            for k, axis in enumerate(smooth):
                position = centres[item, axis] + vertices[vertex, k]
                inside = inside and 0 <= position < shape[axis]
                if inside:
                    fractions[k] = position - math.floor(position)
                    below += math.floor(position) * strides[axis]
            for cell in range(count if inside else 0):
                place, rest, value = below, cell, 0.0
                for k, axis in enumerate(sharp):
                    place, rest = place + rest % widths[k] * strides[axis], rest // widths[k]
                for corner in range(1 << smooth.size):
                    weight, offset = 1.0, 0
                    for k, axis in enumerate(smooth):
                        above = corner >> k & 1
                        weight *= fractions[k] if above else 1 - fractions[k]
                        offset += above * strides[axis]
                    value += weight * field[place + offset]
                greatest = max(greatest, value)
        worst[item] = greatest if inside else 1.0


@kernel
def best_shifts(field: Any, shape: tuple[int, ...], centres: Any, shifts: Any, chosen: Any) -> None:
    """For each centre, the first shift that about minimises the field at the entry that it meets.

    This only proposes.
    """
    for item in range(len(centres)):
        least, best = 1.0, 0
        for shift in range(len(shifts)):
            place, inside = 0, True
            for axis in range(len(shape)):
                position = centres[item, axis] + shifts[shift, axis]
                inside &= (position >= 0) & (position < shape[axis])
                place = place * shape[axis] + int(position)
            if inside and field[place] < least:
                least, best = field[place] * (1 - 1e-6) - 1e-11, shift
        chosen[item] = best
