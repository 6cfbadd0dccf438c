"""States whose error need not decay, as the zeros of a plant's matrices show.

A *constant* state, such as a load, is moved by nothing: its row of A is that of the identity, and
its rows of B, F and the offset are 0. An *unread* state, such as the angle of a wheel whose speed
is measured, is read by nothing but unread states: not by the sensors, the outputs or the gain K. It
grows no faster than a power of the step, so its estimate stays finite.
"""

from __future__ import annotations

import numpy as np

from transys import LTISystem
from transys.support.validation import Array, Mask


def still_states(plant: LTISystem, K: Array | None = None) -> tuple[Mask, Mask]:
    """The constant states that are read, and the unread states that do not decay."""
    others, own = plant.A - np.diag(np.diag(plant.A)), abs(np.diag(plant.A))
    read = np.vstack([plant.C, plant.H, plant.B.T * 0 if K is None else K]).any(axis=0)
    unread = np.zeros(len(others), bool)
    while (more := ~(read | unread | others[~unread].any(axis=0)) & (own == 1)).any():
        unread |= more
    moved = np.c_[others, plant.B, plant.F, plant.offset].any(axis=1)
    return ~moved & (np.diag(plant.A) == 1) & ~unread, unread
