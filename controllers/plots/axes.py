"""What the plots share. Each draws on ``ax``, or on a new figure, and returns it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from transys import Region
from transys.support.validation import Array, integer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REGION_COLOURS = ("C2", "C3", "C1", "C4", "C5", "C6", "C8", "C9")


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def legend(ax: Axes) -> None:
    """A legend below the axes, where it hides nothing."""
    if ax.get_legend_handles_labels()[0]:
        shown = ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.14),
            ncols=4,
            frameon=False,
            fontsize="small",
        )
        for text in shown.get_texts():
            text.set(parse_math=False, usetex=False)  # users' names stay text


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
            ax.contourf(
                mesh["x"], mesh["y"], inside, [0.5, 1.5], colors=colour, alpha=0.3 if shade else 0
            )
            if not inside.all():
                ax.contour(mesh["x"], mesh["y"], inside, [0.5], colors=colour, linewidths=1)
            # A legend leaves out labels that start with an underscore.
            label = re.sub("^_", " ", str(name))
            ax.fill([], [], color=colour, alpha=0.4, label=label)
    ax.set(xlim=view["x"], ylim=view["y"])
