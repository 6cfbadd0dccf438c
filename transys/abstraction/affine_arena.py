"""Successor boxes of affine maps on a grid, in closed form.

Under x' = A x + b + w, the states within r of a centre c go to within |A| r + |w| of A c + b. Here
r is half a cell, twice the grid's slack, and the measurement's error. That error is added once more
for the next measurement, and ``outward_margin`` for round-off. In units of cells, the centre of
the image is affine in the cell's position, so a ``BoxMap`` needs one matrix, shift and radius.
``FeedbackRefinement.verify`` holds those numbers against the system's.

An axis with no width has no room for a margin. An input is enabled only if no other axis, no
disturbance and no error reaches that axis, and the state rests on it. Where deviations from it
shrink, resting to within round-off will do. Where they do not, the step must give the very same
float, and the state is assumed to start at that float and to stay there.
"""

from __future__ import annotations

import numpy as np

from transys.continuous import AffineMaps
from transys.geometry.grid import EDGE_TOLERANCE, Grid
from transys.support.validation import Array, Mask

from .box_arena import BoxArena
from .box_kernels import BoxMap

_SEPARATE_ACTIONS = 8  # up to here, each action has a box of predecessors to itself


def outward_margin(grid: Grid, scale: Array | float, terms: int) -> Array:
    """What to add to a successor's radius for the round-off of a sum of ``terms`` terms."""
    return EDGE_TOLERANCE * (8 + terms) * (scale + grid.magnitude) + 1e-9 * grid.width


def flat_axes_held(maps: AffineMaps, grid: Grid, error: Array) -> Mask:
    """For each action and each axis, false if the axis has no width and the state leaves it."""
    flat, gains = grid.width == 0, abs(maps.matrices)
    exact = gains @ (grid.width + error) + maps.spread + error == 0
    moved = abs(maps.matrices @ grid.lower + maps.shifts - grid.lower)
    fades = gains @ grid.slack <= 0.999 * grid.slack
    return ~flat | (exact & (moved <= fades * EDGE_TOLERANCE * grid.magnitude))


def affine_arena(maps: AffineMaps, grid: Grid, error: Array) -> BoxArena:
    """The arena over cells of a state that is measured to within ``error``."""
    gains = abs(maps.matrices)
    radii = gains @ (grid.width / 2 + 2 * grid.slack + error) + maps.spread + error
    scale = gains @ grid.magnitude + maps.scale + radii
    radii = (radii + outward_margin(grid, scale, grid.dimension)) / grid.step
    shifts = (maps.matrices @ grid.lower + maps.shifts - grid.lower) / grid.step + 0.5
    matrices = maps.matrices * grid.step / grid.step[:, None]
    if not all(np.isfinite(part).all() for part in (radii, shifts, matrices)):
        raise ValueError("the successors overflow floating point; rescale the system or the grid")

    wide = np.flatnonzero(grid.width)
    if wide.size:
        matrices, shifts, radii = matrices[:, wide][:, :, wide], shifts[:, wide], radii[:, wide]
    else:  # a grid of one point
        matrices, radii = np.zeros((1, 1, 1)), np.zeros((1, 1))
        shifts = np.zeros((len(shifts), 1))
    shape = tuple(grid.shape[axis] for axis in wide) or (1,)
    backward = _backward(matrices, shifts, radii, shape)
    shifts[~flat_axes_held(maps, grid, error).all(axis=1)] = -np.inf
    fan_in = 0.0
    if backward is not None:
        fan_in = np.minimum(2 * backward.radii + 1, shape).prod(axis=1).mean() * backward.actions
    return BoxArena(shape, BoxMap.affine(matrices, shifts, radii), backward, fan_in)


def _backward(
    matrices: Array, shifts: Array, radii: Array, shape: tuple[int, ...]
) -> BoxMap | None:
    """Boxes around each cell's predecessors, if the matrices can safely be inverted."""
    singular = np.linalg.svd(matrices, compute_uv=False)
    if (singular[:, -1] < 1e-5 * np.maximum(singular[:, 0], 1)).any():
        return None
    if len(matrices) == 1 and len(shifts) > _SEPARATE_ACTIONS:
        radii = radii + np.ptp(shifts, axis=0) / 2
        shifts = (shifts.min(axis=0, keepdims=True) + shifts.max(axis=0)) / 2
    # Cell i reaches cell j only if |matrix @ i + shift - (j + 1/2)| <= radius + 1/2.
    inverses = np.linalg.inv(matrices)
    reach = (abs(inverses) @ (radii + 0.5)[..., None])[..., 0]
    round_off = 1e-9 * abs(inverses).max() * (sum(shape) + abs(shifts).max() + radii.max())
    centres = (inverses @ (0.5 - shifts)[..., None])[..., 0]
    # floor(c + 1/2 -+ (r - 1/2)) are the whole numbers strictly within r of c.
    return BoxMap.affine(inverses, centres + 0.5, reach + round_off + 1e-6 - 0.5)
