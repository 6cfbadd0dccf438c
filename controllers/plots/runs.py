"""Plots of runs, and of the bound on their deviation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from controllers.feedback.simulation import Trajectories, simulate
from controllers.guarantees.design import Design
from controllers.guarantees.monte_carlo import Validation
from controllers.logic.signals import Signals
from relations import DeviationBound, NonlinearRelation
from transys.support.validation import Array, instance, real_array

from .axes import (
    LITERAL,
    axes_or_new,
    chosen_axes,
    draw_regions,
    legend,
    refuse_a_design,
    widen_view,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RUNS_SHOWN, _SIDES, _TUBE = 20, 16, "#d4e4f4"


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
    refuse_a_design("runs", runs, "pass simulate(result.controller, steps)")
    nominal = (
        runs.nominal_z if isinstance(runs, Trajectories) and runs.nominal_z.ndim == 2 else None
    )
    z = runs.z[:_RUNS_SHOWN] if isinstance(runs, Trajectories) else real_array("runs", runs)[None]
    if z.ndim != 3 or not z.size:
        raise ValueError("runs must come from simulate, or have a row for each step")
    if bound is not None and nominal is None:
        raise ValueError(
            "bound is drawn about the nominal run, so runs must come from simulate, and have one"
        )
    _, steps, count = z.shape
    shown, time = chosen_axes("outputs", outputs, [0, 1][:count], count), np.arange(steps)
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
    signals = runs._signals if isinstance(runs, Trajectories) else Signals()
    ax.set_xlabel("step" if len(shown) == 1 else signals.output(shown[0]), **LITERAL)
    ax.set_ylabel(signals.output(shown[-1]), **LITERAL)
    if len(shown) == 1:
        _show_time(ax, signals)
    sides = dict(zip("y" if len(shown) == 1 else "xy", shown, strict=True))
    widen_view(ax, regions or {}, sides)
    last = z[0, -1] if nominal is None else nominal[-1]
    draw_regions(ax, regions or {}, sides, last, np.eye(count))
    legend(ax)
    return ax


def plot_tube(
    result: Design, ax: Axes | None = None, *, outputs: Sequence[int] | None = None, runs: int = 20
) -> Axes:
    """The proved tube of a nonlinear design with no grid, among its regions and over some ``runs``:
    for two ``outputs`` a polygon at each step, and for one a band over time."""
    from matplotlib.collections import PolyCollection

    if not isinstance(relation := instance("result", result, Design).relation, NonlinearRelation):
        raise ValueError("result must be the design of a nonlinear plant with no states")
    count, steps = len(relation.plant.H), relation.run.length
    shown = chosen_axes("outputs", outputs, [0, 1][:count], count)
    # The normals are spread evenly when each axis is measured in its own tube.
    angles = np.linspace(0, 2 * np.pi, _SIDES if len(shown) == 2 else 2, endpoint=False)
    normals = np.c_[np.cos(angles), np.sin(angles)][:, : len(shown)] / relation.tube.max(0)[shown]
    along = relation.error.tube(normals @ np.eye(count)[shown], steps).outputs
    reach = along.centre + along.radius + relation.error.sigmas * along.std
    ax, centre = axes_or_new(ax), relation.run.x[:, shown]
    style: dict[str, Any] = {
        "facecolor": _TUBE,
        "edgecolor": "C0",
        "lw": 0.4,
        "label": "proved tube",
    }
    if len(shown) == 1:
        ax.fill_between(range(steps), *(centre + reach / normals.T).T, **style)
    else:
        sides = np.c_[range(_SIDES), np.roll(range(_SIDES), -1)]  # that meet in each corner
        corners = np.linalg.solve(normals[sides], reach[:, sides, None])[..., 0]
        ax.add_collection(PolyCollection(list(centre[:, None] + corners), **style))
    sampled = simulate(result.controller, steps, runs=runs, progress=False)
    return plot_trajectories(sampled, ax, regions=result.request.regions, outputs=shown)


def _show_time(ax: Axes, signals: Signals) -> None:
    """Along the top, if there is a sampling time."""
    if (period := signals.sampling_time) is not None:
        scales: Any = (lambda step: step * period), (lambda time: time / period)
        ax.secondary_xaxis("top", functions=scales).set_xlabel("time")


def _draw_tube(ax: Axes, centre: list[Array], bound: DeviationBound, over_time: bool) -> None:
    from matplotlib.patches import Circle

    radius, colour = bound(np.arange(centre[0].size)), _TUBE
    ax.fill(
        [], [], color=colour, label="certified tube" if bound.certain else "certified tube (RMS)"
    )
    if over_time:
        ax.fill_between(centre[0], centre[1] - radius, centre[1] + radius, color=colour, zorder=0)
        return
    for x, y, r in np.unique(np.c_[*centre, radius], axis=0):
        ax.add_patch(Circle((x, y), r, color=colour, zorder=0))


def plot_bound(
    bound: DeviationBound,
    samples: Trajectories | Validation,
    ax: Axes | None = None,
    *,
    epsilon: float | None = None,
) -> Axes:
    """The per-step bound against the deviation in simulation, and the paper's ``epsilon``."""
    refuse_a_design("bound", bound, "pass result.guarantee.deviation_bound")
    refuse_a_design("samples", samples, "pass result.validate()")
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
        ax.axhline(epsilon, color="C3", ls="--", label="the paper's ε")
    ax.set(xlabel="step", ylabel=r"$\|z - \bar z\|$", ylim=(0, None))
    if isinstance(samples, Trajectories):
        _show_time(ax, samples._signals)
    legend(ax)
    return ax
