"""What the plots share. Each draws on ``ax``, or on a new figure, and returns it."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from controllers.guarantees.design import Design
from controllers.logic.formula import Formula
from transys import Box, Polytope, Region
from transys.geometry.sets import parts_of
from transys.support.validation import Array, integer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # users' names stay text
WANTED = ("tab:green", "tab:purple", "tab:cyan", "tab:olive", "tab:blue", "tab:gray")
AVOIDED = ("tab:red", "tab:brown", "tab:orange", "tab:pink")


def axes_or_new(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def legend(ax: Axes, gap: float = 0.14) -> None:
    """A legend below the axes, where it hides nothing."""
    if ax.get_legend_handles_labels()[0]:
        shown = ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -gap),
            ncols=4,
            frameon=False,
            fontsize="small",
        )
        for text in shown.get_texts():
            text.set(**LITERAL)


def refuse_a_design(name: str, given: Any, instead: str) -> None:
    """Say what to pass in place of the result of ``design``."""
    if isinstance(given, Design):
        raise ValueError(f"{name} is a design: call its plot(), or {instead}")


def widen_view(ax: Axes, regions: Mapping[str, Any], sides: Mapping[str, int]) -> None:
    """Bring boxes and polytopes into view, as far as they are bounded."""
    middle = dict(zip("xy", ax.dataLim.get_points().mean(axis=0), strict=True))
    for part in (part for region in regions.values() for part in parts_of(region)):
        box = part.extent if isinstance(part, Polytope) else part
        for corner in (box.lower, box.upper) if isinstance(box, Box) else ():
            seen = {side: corner[k] for side, k in sides.items() if np.isfinite(corner[k])}
            ax.update_datalim([list((middle | seen).values())])
    ax.autoscale_view()


def chosen_axes(name: str, given: Any, default: Sequence[int], count: int) -> list[int]:
    chosen = [
        integer(name, axis) for axis in np.atleast_1d(default if given is None else given).tolist()
    ]
    if not 1 <= len(set(chosen)) == len(chosen) <= 2 or max(chosen) >= count:
        raise ValueError(f"{name} must be one or two different numbers below {count}, got {given}")
    return chosen


def draw_regions(
    ax: Axes,
    regions: Mapping[str, Any],
    shown: Mapping[str, int],
    at: Array,
    H: Array,
    *,
    shade: bool = True,
    formula: Formula | None = None,
) -> None:
    """Shade the regions over z = H v, in the slice of v through ``at``; keep the view as it is.

    ``shown`` maps the plot's axes, "x" and "y", to coordinates of v. Warm colours are kept for the
    regions that ``formula`` only ever asks to be out of.
    """
    view = {"x": ax.get_xlim(), "y": ax.get_ylim()}
    mesh = dict(zip("xy", np.meshgrid(*(np.linspace(*view[k], 500) for k in "xy")), strict=True))
    points = np.tile(at, (500, 500, 1))
    for side, coordinate in shown.items():
        points[..., coordinate] = mesh[side]
    drawable = [(name, region) for name, region in regions.items() if isinstance(region, Region)]
    roles = {(part.name, part.operator) for part in formula.literals()} if formula else set()
    wanted, avoided = itertools.cycle(WANTED), itertools.cycle(AVOIDED)
    for name, region in drawable:
        colour = next(avoided if (name, "out") in roles and (name, "in") not in roles else wanted)
        inside = region.contains(points @ H.T).astype(float)
        if inside.any():
            ax.contourf(
                mesh["x"], mesh["y"], inside, [0.5, 1.5], colors=colour, alpha=0.3 if shade else 0
            )
            if not inside.all():
                ax.contour(mesh["x"], mesh["y"], inside, [0.5], colors=colour, linewidths=1)
            # A legend leaves out labels that start with an underscore.
            label = re.sub("^_", " ", str(name))
            ax.fill([], [], color=colour, alpha=0.4, label=label)
    ax.set(xlim=view["x"], ylim=view["y"])
