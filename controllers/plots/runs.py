"""Plots of controllers and their runs. Each draws on ``ax``, or on a new figure, and returns it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from controllers.games.state_feedback import StateFeedback
from controllers.guarantees.monte_carlo import Validation
from controllers.refinement.simulation import Trajectories
from relations import DeviationBound
from transys import Box, Grid, GridAbstraction, Polytope, Region
from transys.geometry.sets import parts_of
from transys.support.validation import Array, instance, integer, real_array, vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REGION_COLOURS = ("C2", "C3", "C1", "C4", "C5", "C6", "C8", "C9")
_RUNS_SHOWN = 20


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def legend(ax: Axes) -> None:
    """A legend below the axes, where it hides nothing."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.14),
            ncols=4,
            frameon=False,
            fontsize="small",
        )


def _chosen_axes(name: str, given: Any, default: Sequence[int], count: int) -> list[int]:
    chosen = [
        integer(name, axis) for axis in np.atleast_1d(default if given is None else given).tolist()
    ]
    if not 1 <= len(set(chosen)) == len(chosen) <= 2 or max(chosen) >= count:
        raise ValueError(f"{name} must be one or two different numbers below {count}, got {given}")
    return chosen


def _draw_regions(
    ax: Axes, regions: Mapping[str, Any], shown: Mapping[str, int], at: Array, H: Array
) -> None:
    """Shade the regions over z = H v, in the slice of v through ``at``; keep the view as it is.

    ``shown`` maps the plot's axes, "x" and "y", to coordinates of v.
    """
    view = {"x": ax.get_xlim(), "y": ax.get_ylim()}
    mesh = dict(zip("xy", np.meshgrid(*(np.linspace(*view[k], 500) for k in "xy")), strict=True))
    points = np.tile(at, (500, 500, 1))
    for side, coordinate in shown.items():
        points[..., coordinate] = mesh[side]
    drawable = [(name, region) for name, region in regions.items() if isinstance(region, Region)]
    for number, (name, region) in enumerate(drawable):
        colour = _REGION_COLOURS[number % len(_REGION_COLOURS)]
        inside = region.contains(points @ H.T).astype(float)
        if inside.any():
            ax.contourf(mesh["x"], mesh["y"], inside, [0.5, 1.5], colors=colour, alpha=0.3)
            if not inside.all():
                ax.contour(mesh["x"], mesh["y"], inside, [0.5], colors=colour, linewidths=1)
            ax.fill(
                [], [], color=colour, alpha=0.4, label=name.replace("_", " ", name.startswith("_"))
            )
    ax.set(xlim=view["x"], ylim=view["y"])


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
    grid = instance("controller", controller, StateFeedback).states
    if not isinstance(grid, Grid):
        raise ValueError(
            "controller is for a finite system; use plot_system(controller.closed_loop())"
        )
    shown = _chosen_axes(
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
    _draw_regions(ax, controller.regions, dict(zip("xy", shown, strict=False)), point, H)
    fixed = [k for k in np.flatnonzero(grid.width) if k not in shown]
    ax.set_title("Winning set" + "".join(f", $x_{{{k + 1}}}$ = {point[k]:.3g}" for k in fixed))
    legend(ax)
    return ax


def plot_trajectories(
    runs: Trajectories | ArrayLike,
    ax: Axes | None = None,
    *,
    regions: Mapping[str, Any] | None = None,
    bound: DeviationBound | None = None,
    outputs: Sequence[int] | None = None,
) -> Axes:
    """Up to 20 runs of z, over the regions: two ``outputs`` in their plane, or one over time.

    ``runs`` comes from ``simulate``, or is an array with a row for each step. ``bound`` draws the
    certified tube about the nominal run. Unless it is ``certain``, it bounds the root mean square
    of the deviation, so single runs do leave it.
    """
    nominal = runs.nominal_z if isinstance(runs, Trajectories) else None
    z = runs.z[:_RUNS_SHOWN] if isinstance(runs, Trajectories) else real_array("runs", runs)[None]
    if z.ndim != 3 or not z.size:
        raise ValueError("runs must come from simulate, or have a row for each step")
    if bound is not None and nominal is None:
        raise ValueError("bound is drawn about the nominal run, so runs must come from simulate")
    _, steps, count = z.shape
    shown, time = _chosen_axes("outputs", outputs, [0, 1][:count], count), np.arange(steps)
    ax = axes_or_new(ax)

    def path(run: Array) -> list[Any]:
        return [time, run[:, shown[0]]] if len(shown) == 1 else list(run[:, shown].T)

    if bound is not None and nominal is not None:
        _draw_tube(ax, path(nominal), instance("bound", bound, DeviationBound), len(shown) == 1)
    for number, run in enumerate(z):
        faint: dict[str, Any] = (
            {"lw": 0.6, "alpha": 0.5} if len(z) > 1 else {"lw": 0.4, "marker": ".", "ms": 4}
        )
        ax.plot(*path(run), color="0.2", label=None if number else "plant", **faint)
    if nominal is not None:
        ax.plot(*path(nominal), ".-", color="C0", lw=0.9, ms=3, label="nominal model")
    names = [f"$z_{{{output + 1}}}$" for output in shown]
    ax.set(**dict(zip(("xlabel", "ylabel"), ["step", *names][-2:], strict=True)))
    sides = dict(zip("y" if len(shown) == 1 else "xy", shown, strict=True))
    _widen_view(ax, regions or {}, sides)
    last = z[0, -1] if nominal is None else nominal[-1]
    _draw_regions(ax, regions or {}, sides, last, np.eye(count))
    legend(ax)
    return ax


def _draw_tube(ax: Axes, centre: list[Array], bound: DeviationBound, over_time: bool) -> None:
    from matplotlib.patches import Circle

    radius, colour = bound(np.arange(centre[0].size)), "#d4e4f4"
    ax.fill([], [], color=colour, label="certified tube" + " (RMS)" * (not bound.certain))
    if over_time:
        ax.fill_between(centre[0], centre[1] - radius, centre[1] + radius, color=colour, zorder=0)
        return
    for x, y, r in np.unique(np.c_[*centre, radius], axis=0):
        ax.add_patch(Circle((x, y), r, color=colour, zorder=0))


def _widen_view(ax: Axes, regions: Mapping[str, Any], sides: Mapping[str, int]) -> None:
    """Bring boxes and polytopes into view, as far as they are bounded."""
    middle = dict(zip("xy", ax.dataLim.get_points().mean(axis=0), strict=True))
    for part in (part for region in regions.values() for part in parts_of(region)):
        box = part.extent if isinstance(part, Polytope) else part
        for corner in (box.lower, box.upper) if isinstance(box, Box) else ():
            seen = {side: corner[k] for side, k in sides.items() if np.isfinite(corner[k])}
            ax.update_datalim([list((middle | seen).values())])
    ax.autoscale_view()


def plot_bound(
    bound: DeviationBound,
    samples: Trajectories | Validation,
    ax: Axes | None = None,
    *,
    epsilon: float | None = None,
) -> Axes:
    """The per-step bound against the deviation in simulation, and the paper's ``epsilon``."""
    instance("bound", bound, DeviationBound)
    if not isinstance(samples, Trajectories | Validation):
        raise ValueError("samples must come from simulate, or from a design's validate")
    seen, label = samples.deviation, "Monte Carlo (RMS)"
    if seen.ndim == 2 and bound.certain:
        seen, label = seen.max(axis=0), "Monte Carlo (worst run)"
    elif seen.ndim == 2:
        seen = np.sqrt((seen**2).mean(axis=0))
    ax, time = axes_or_new(ax), np.arange(seen.size)
    ax.plot(time, bound(time), color="C0", label="per-step bound")
    ax.plot(time, seen, ".", color="0.2", ms=3, label=label)
    if epsilon is not None:
        ax.axhline(epsilon, color="C3", ls="--", label=r"the paper's $\varepsilon$")
    ax.set(xlabel="step", ylabel=r"$\|z - \bar z\|$", ylim=(0, None))
    legend(ax)
    return ax
