"""The plot of a winning set."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from controllers.automata.specification import read_against
from controllers.logic.formula import Formula
from controllers.synthesis.state_feedback import StateFeedback
from transys import Grid, GridAbstraction
from transys.support.validation import instance, vector

from .axes import axes_or_new, chosen_axes, draw_regions, legend, refuse_a_design

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_winning_set(
    controller: StateFeedback,
    ax: Axes | None = None,
    *,
    axes: Sequence[int] | None = None,
    at: ArrayLike | None = None,
) -> Axes:
    """The winning cells, coloured by their steps to the goal, under the formula's regions.

    ``axes`` are the one or two state axes to show. Above that, the plot is the slice through the
    state ``at``, by default the middle of the grid. Losing cells stay blank.
    """
    refuse_a_design("controller", controller, "if it has a grid, pass result.controller.nominal")
    grid = instance("controller", controller, StateFeedback).states
    if not isinstance(grid, Grid):
        raise ValueError(
            "controller is for a finite system; use plot_system(controller.closed_loop())"
        )
    shown = chosen_axes(
        "axes", axes, np.flatnonzero(grid.width)[:2].tolist() or [0], grid.dimension
    )
    cell = grid.index(
        vector("at", (grid.lower + grid.upper) / 2 if at is None else at, grid.dimension)
    )
    if cell is None and at is not None:
        raise ValueError(f"at must be a state in {grid!r}")
    position: list[Any] = list(np.unravel_index(cell or 0, grid.shape))
    for axis, along in zip(
        shown, np.meshgrid(*(np.arange(grid.shape[k]) for k in shown)), strict=True
    ):
        position[axis] = along
    cells = np.ravel_multi_index(position, grid.shape)
    steps, winning = controller.strategy.steps[0, cells], controller.winning[cells]

    ax, centres = axes_or_new(ax), [grid.axis_points(axis) for axis in shown]
    if len(shown) == 1:
        ax.fill_between(
            centres[0],
            0,
            1,
            where=winning.tolist(),
            color="0.9",
            label="winning",
            transform=ax.get_xaxis_transform(),
        )
        ax.step(centres[0], np.where(steps >= 0, steps, np.nan), where="mid")
        ax.set(xlabel=f"$x_{{{shown[0] + 1}}}$", ylabel="steps to the goal")
        ax.set_xlim(*centres[0][[0, -1]] + grid.step[shown[0]] * np.array([-0.5, 0.5]))
    else:
        edges = [
            np.append(c, c[-1] + grid.step[k]) - grid.step[k] / 2
            for c, k in zip(centres, shown, strict=True)
        ]
        timed = winning & (steps >= 0) & (steps.max() > 0)
        if (winning & ~timed).any():
            ax.fill([], [], color="#c6dbef", label="winning")
        ax.pcolormesh(
            *edges, np.ma.masked_array(0 * steps, ~winning | timed), cmap="Blues", vmin=-1, vmax=3
        )
        if timed.any():
            mesh = ax.pcolormesh(*edges, np.ma.masked_array(steps, ~timed), cmap="cividis_r")
            ax.figure.colorbar(mesh, ax=ax, label="steps to the goal")
        ax.set(xlabel=f"$x_{{{shown[0] + 1}}}$", ylabel=f"$x_{{{shown[1] + 1}}}$")
    point, model = grid.point(cell or 0), controller.source
    H = model.system.output_matrix if isinstance(model, GridAbstraction) else np.eye(grid.dimension)
    sides = dict(zip("xy", shown, strict=False))
    draw_regions(ax, controller.regions, sides, point, H, formula=_formula(controller))
    fixed = [k for k in np.flatnonzero(grid.width) if k not in shown]
    ax.set_title("Winning set" + "".join(f", $x_{{{k + 1}}}$ = {point[k]:.3g}" for k in fixed))
    legend(ax)
    return ax


def _formula(controller: StateFeedback) -> Formula | None:
    """It cannot be read without the system, which a file may not hold."""
    if controller.source is None:
        return None
    return read_against(controller.source, controller.formula, controller.regions).strong.formula
