"""The whole pipeline in one call, with a guarantee about the real plant."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from transys import Box, Grid, LTISystem
from transys.geometry.distributions import Start
from transys.support.progress import progress_bar
from transys.support.validation import number

from .guarantees.design import Design
from .guarantees.grid.problem import GridProblem
from .guarantees.request import Request
from .search.clock import Clock
from .search.grid.gain_ladder import design_on_a_grid
from .search.refusal import refusal
from .search.tracking.run_search import RunSearch


def design(
    plant: LTISystem,
    formula: str,
    regions: Mapping[str, Any],
    *,
    states: Grid | None = None,
    inputs: Box | Grid,
    initial: ArrayLike | Start | None = None,
    estimate: ArrayLike | None = None,
    confidence: float = 0.95,
    K: ArrayLike | None = None,
    L: ArrayLike | None = None,
    distribution_free: bool = False,
    process_noise: ArrayLike | Box | None = None,
    sensor_noise: ArrayLike | Box | None = None,
    progress: bool | None = None,
    time_limit: float = 60.0,
) -> Design:
    """A controller under which the real plant meets ``formula``, with inputs in range.

    ``inputs`` is the actuators' range. The plant starts in ``initial``, and the observer at
    ``estimate``. The gains ``K`` and ``L`` are chosen unless they are given; L is that of
    x_hat' = A x_hat + B u + L (y - C x_hat).

    Without ``states`` the plant tracks one planned run, whatever its size. The search shows its
    stage as ``progress`` says, and ends after ``time_limit`` seconds. With a ``Grid`` for both
    ``states`` and ``inputs``, the nominal model gets a controller over them, as in the paper.

    Each promise of the ``Guarantee`` holds with at least ``confidence``, for Gaussian noise; with
    ``distribution_free``, for any of that mean and variance. If w1 and w2 stay in the boxes (or
    half-widths) ``process_noise`` and ``sensor_noise``, the formula is met with certainty.
    ``Unrealizable`` names the best confidence found, and what limits it.

    >>> room = LTISystem(0.9, 0.1, F=0.02, E=0.05)
    >>> result = design(room, "F G warm", {"warm": Box(20.5, 21)}, inputs=Box(10, 30), initial=16)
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
    seconds = number("time_limit", time_limit, positive=True)
    if states is not None:
        return design_on_a_grid(GridProblem(request, states), K, L, progress)
    with progress_bar("design", "stages", None, progress) as bar:
        outcome = RunSearch(request, K, L, Clock(bar, seconds)).outcome()
    if outcome.plan is None or outcome.risk > request.allowed_risk():
        raise refusal(request, outcome, seconds)
    return Design(outcome.plan, outcome.relation)
