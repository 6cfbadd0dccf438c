"""Nonlinear plants that track one run, with no grid. Each module has ``problem()``."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from transys import Box


def around(centre: ArrayLike, half_widths: ArrayLike) -> Box:
    """The box about a point."""
    return Box(np.subtract(centre, half_widths), np.add(centre, half_widths))


def where(states: int, ranges: dict[int, tuple[float, float]]) -> Box:
    """The box that bounds these axes, and no others."""
    free = (-np.inf, np.inf)
    return Box(*np.transpose([ranges.get(axis, free) for axis in range(states)]))
