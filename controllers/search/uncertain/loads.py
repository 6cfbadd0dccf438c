"""Integral action: the observer's model gets constant loads, and the regulator cancels them.

Whatever holds a plant off the model at rest looks, to the sensors, like such a load. The observer
is told the clipped input, so its estimate of the load cannot wind up.
"""

from __future__ import annotations

import numpy as np

from controllers.search.tracking.scales import Scales
from transys import Box, LTISystem
from transys.support.validation import Array

_SEEN = 1e-7  # a load is seen if it gives the sensors a reading at rest that nothing else does
_FAINT = 1e-5  # of the greatest mismatch
_IDLE = 1e-4  # the weight, against 1 for z, of the state and the input that hold a load


def load_directions(plant: LTISystem, scales: Scales, mismatch: Array) -> Array:
    """Columns, for as many loads as the sensors can tell apart: one on each input, and then along
    the ``mismatch`` at the last step, which is at rest. Each is about as large as a full input."""
    unit = scales.states[:, None]
    A, B, C = plant.A * unit.T / unit, plant.B * scales.inputs / unit, plant.C * unit.T
    axes, sizes, _ = np.linalg.svd(mismatch[..., -1].T / unit, full_matrices=False)
    others = axes[:, sizes > _FAINT * abs(mismatch / unit).max()] * (
        np.linalg.norm(B, axis=0).max() or 1
    )
    at_rest, chosen = np.vstack([np.eye(len(A)) - A, C]), []
    for direction in np.hstack([B, others]).T:
        more = np.c_[at_rest, np.r_[direction, np.zeros(len(C))]]
        if _rank(more) > _rank(at_rest):
            at_rest = more
            chosen.append(direction)
    return np.reshape(chosen, (len(chosen), len(A))).T * unit


def _rank(matrix: Array) -> int:
    for axis in 1, 0:
        size = np.linalg.norm(matrix, axis=axis, keepdims=True)
        matrix = matrix / np.where(size > 1e-12, size, 1)
    return int(np.linalg.matrix_rank(matrix, _SEEN))


def with_loads(plant: LTISystem, directions: Array, estimate: Array) -> LTISystem:
    """The model x' = A x + B u + offset + directions @ d, d' = d. It starts at the estimate."""
    n, count = directions.shape
    A = np.block([[plant.A, directions], [np.zeros((count, n)), np.eye(count)]])
    below, beside = [(0, count), (0, 0)], [(0, 0), (0, count)]
    start = np.pad(estimate, (0, count))
    return LTISystem(
        A,
        np.pad(plant.B, below),
        C=np.pad(plant.C, beside),
        H=np.pad(plant.H, beside),
        offset=np.pad(plant.offset, (0, count)),
        initial=Box(start, start),
    )


def holding(plant: LTISystem, scales: Scales, directions: Array) -> tuple[Array, Array]:
    """For each load, in a column: the state and the input that bear it at rest with the least z."""
    from scipy.linalg import null_space

    n, unit = plant.state_dimension, np.r_[scales.states, scales.inputs]
    at_rest = np.c_[np.eye(n) - plant.A, -plant.B] * unit / unit[:n, None]
    found = np.linalg.lstsq(at_rest, directions / unit[:n, None], rcond=1e-10)[0]
    seen = scales.rows * unit[:n] / scales.columns[: len(scales.rows), None]
    cost = np.vstack(
        [
            np.pad(seen, [(0, 0), (0, len(unit) - n)]),
            _IDLE * np.diag(np.arange(len(unit)) < n) + _IDLE**2 * np.eye(len(unit)),
        ]
    )
    free = null_space(at_rest, rcond=1e-10)
    found = (found - free @ np.linalg.lstsq(cost @ free, cost @ found, rcond=None)[0]) * unit[
        :, None
    ]
    return found[:n], found[n:]
