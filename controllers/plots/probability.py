"""The plot of a game's probability over starts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from controllers.guarantees.design import Design
from controllers.guarantees.game.game_plan import GamePlan
from transys.support.validation import instance, vector

from .axes import axes_or_new, chosen_axes, draw_regions, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 400


def plot_probability(
    result: Design,
    ax: Axes | None = None,
    *,
    axes: Sequence[int] | None = None,
    at: ArrayLike | None = None,
) -> Axes:
    """The guaranteed probability of a game on the estimate, over the first estimate, which with
    exact sensors is the start.

    ``axes`` are the one or two state axes to show. Above that, the plot is the slice through the
    state ``at``, by default the design's own start.
    """
    plan = instance("result", result, Design).plan
    if not isinstance(plan, GamePlan):
        raise ValueError(
            "result tracks a nominal model from one start, "
            "so it has no such map; call result.plot()"
        )
    abstraction, start = plan.relation.abstract, plan.request.estimate
    grid, unshear = abstraction.grid, abstraction.system.at(0).unshear
    shown = chosen_axes("axes", axes, range(min(grid.dimension, 2)), grid.dimension)
    through = vector("at", start if at is None else at, grid.dimension)
    middle, half = (
        unshear @ (grid.lower + grid.upper) / 2,
        abs(unshear) @ (grid.upper - grid.lower) / 2,
    )
    lines = [np.linspace(middle[k] - half[k], middle[k] + half[k], _POINTS) for k in shown]
    points = np.tile(through, (*[_POINTS] * len(shown), 1))
    points[..., shown] = np.stack(np.meshgrid(*lines), axis=-1)
    cells = abstraction.cells_of(0, points)
    probability = np.where(cells >= 0, plan.first_values[cells], 0)

    ax, label = axes_or_new(ax), "guaranteed probability"
    if len(shown) == 1:
        ax.plot(lines[0], probability)
        ax.axvline(start[shown[0]], color="0.2", ls="--", label="start")
        ax.set(xlabel=f"$x_{{{shown[0] + 1}}}$", ylabel=label)
    else:
        mesh = ax.pcolormesh(*lines, probability, cmap="cividis", vmin=0, vmax=1)
        ax.figure.colorbar(mesh, ax=ax, label=label)
        ax.plot(*start[shown], "o", color="white", mec="0.1", label="start")
        ax.set(xlabel=f"$x_{{{shown[0] + 1}}}$", ylabel=f"$x_{{{shown[1] + 1}}}$")
    draw_regions(
        ax,
        plan.request.regions,
        dict(zip("xy", shown, strict=False)),
        through,
        plan.request.plant.H,
        shade=len(shown) == 1,
        formula=plan.request.parsed,
    )
    legend(ax)
    return ax
