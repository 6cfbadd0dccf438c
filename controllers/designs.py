"""The whole pipeline in one call, with a guarantee about the real plant."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from transys import Box, Grid, LTISystem
from transys.geometry.distributions import Start

from .guarantees.design import Design
from .guarantees.grid.problem import GridProblem
from .guarantees.request import Request
from .search.grid.gain_ladder import design_on_a_grid


def design(
    plant: LTISystem,
    formula: str,
    regions: Mapping[str, Any],
    *,
    states: Grid,
    inputs: Grid,
    initial: ArrayLike | Start | None = None,
    estimate: ArrayLike | None = None,
    confidence: float = 0.95,
    K: ArrayLike | None = None,
    L: ArrayLike | None = None,
    distribution_free: bool = False,
    process_noise: ArrayLike | Box | None = None,
    sensor_noise: ArrayLike | Box | None = None,
    progress: bool | None = None,
) -> Design:
    """A controller under which the real plant meets ``formula``, with inputs in range.

    ``states`` grids the nominal model, and ``inputs`` spans the actuators' range. The plant starts
    in ``initial``, and the observer and the nominal model at ``estimate``. Unless given, L is the
    Kalman gain, and K the LQ gain with the least input weight that leaves the inputs room.

    Each promise of the ``Guarantee`` holds with at least ``confidence``, for Gaussian noise; with
    ``distribution_free``, for any of that mean and variance. Those cover G, F, U and F G terms. If
    w1 and w2 stay in the boxes (or half-widths) ``process_noise`` and ``sensor_noise``, any formula
    is covered, with certainty. ``Unrealizable`` names the best confidence, and what limits it.

    >>> room = LTISystem(0.9, 0.1, F=0.02, E=0.05)
    >>> grids = {"states": Grid(15, 25, 0.02), "inputs": Grid(10, 30, 0.1)}
    >>> result = design(room, "F G warm", {"warm": Box(20.5, 21)}, **grids, initial=Box(15, 17))
    >>> result.guarantee.probability >= 0.95, result.verify().proved
    (True, True)
    """
    request = Request(
        plant,
        formula,
        regions,
        inputs=inputs,
        initial=initial,
        estimate=estimate,
        confidence=confidence,
        distribution_free=distribution_free,
        process_noise=process_noise,
        sensor_noise=sensor_noise,
    )
    return design_on_a_grid(GridProblem(request, states), K, L, progress)
