"""The figure of a design: its outputs with what is required of them, and its inputs."""

from __future__ import annotations

import textwrap
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from controllers.feedback.simulation import Runs, batches, default_noise
from controllers.guarantees.design import Design
from controllers.guarantees.plan import shown
from controllers.logic.reading import Compared
from transys import Box, Polytope
from transys.geometry.sets import parts_of
from transys.interop.stand_ins import Plants, listed, stand_ins
from transys.support.validation import Array, integer
from transys.support.values import counted

from .axes import AVOIDED, LITERAL, WANTED, draw_regions, widen_view
from .demands import Demand, Direction, demands, ranges

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_RUNS, MAX_POINTS = 2000, 10_000_000
_FEW_OUTPUTS, _MOST_PANELS, _ROWS = 8, 18, 6  # panels of outputs, and as many of inputs
_USUAL_RUNS, _LASTING_STEPS = 24, 50
_RUN: dict[str, Any] = {"color": "C0", "lw": 0.7, "alpha": 0.55}


def draw(
    result: Design, figure: Figure, runs: int | None, steps: int | None, seed: int, plant: Any
) -> None:
    """See ``Design.plot``."""
    request, signals = result.request, result.request.signals
    z, u, plants = _sampled(result, runs, steps, seed, plant)
    asked = demands(request.parsed, result.plan.settling_time)
    directions, plane = _directions(result, asked), _plane(result, asked)
    if plane:  # a place to visit at some time is clearer there
        asked = [d for d in asked if d.firm or all(len(s) == 1 for s in _shapes(result, d))]
    inputs, rate = range(min(u.shape[-1], _MOST_PANELS)), result.plan.request.rate
    rated = [k for k in inputs if rate is not None and np.isfinite(rate.most[k])]
    panels, beside = _lay_out(figure, len(directions), len(inputs) + len(rated), bool(plane))
    period = signals.sampling_time or 1
    time = np.arange(z.shape[1]) * period

    for ax, direction in zip(panels, directions, strict=False):
        ax.plot(time, (z @ direction).T, **_RUN)
        _draw_demands(ax, result, asked, direction, period, time[-1])
        axis = sum(direction) == 1 == np.count_nonzero(direction)
        name = signals.output(direction.index(1)) if axis else signals.combination(direction)
        ax.set_ylabel(textwrap.fill(name, 22), **LITERAL)
    below = iter(panels[len(directions) :])
    for entry in inputs:
        name, ends = signals.input(entry), (request.limits.lower, request.limits.upper)
        _draw_held(next(below), time, u[..., entry], name, [end[entry] for end in ends])
        if entry in rated:
            first, most = result.controller.start.last[entry], rate.most[entry]
            changes = np.diff(u[..., entry], prepend=first)
            _draw_held(next(below), time, changes, f"Δ{name} a step", [-most, most])
    for ax in panels:
        ax.set_xlim(0, time[-1] or period)
        if ax is panels[-1] or ax.get_subplotspec().is_last_row():  # type: ignore[union-attr]
            unit = "time (s)" if signals.seconds else "time"
            ax.set_xlabel(unit if signals.sampling_time else "step")
            ax.xaxis.set_tick_params(labelbottom=True)
    if beside is not None:
        _draw_plane(beside, result, z, plane)

    where = f" on {counted(plants, 'plant')}" if plants > 1 else ""
    notes = [f"{counted(len(z), 'sampled run')}{where}"]
    if plant is not None:
        notes.append("in the model's place")
    elif not request.certain:
        notes.append(f"each promise has probability at least {shown(result.guarantee.probability)}")
    if len(panels) - len(rated) < z.shape[-1] + u.shape[-1]:
        notes.append("not every signal is shown")
    formula = textwrap.fill(textwrap.shorten(request.formula, 300), int(11 * figure.get_figwidth()))
    figure.suptitle(f"{formula}\n{', '.join(notes)}", size="medium", **LITERAL)
    _legend(figure)
    figure.align_ylabels()


def _sampled(
    result: Design, runs: int | None, steps: int | None, seed: int, plant: Plants | None
) -> tuple[Array, Array, int]:
    """z and u by run and step, and the number of plants. z has a step more than u."""
    plan, controller, usual = result.plan, result.controller, result.plan.plants()
    count = _USUAL_RUNS if runs is None else integer("runs", runs, 1)
    if steps is None:
        cycle = getattr(getattr(result.relation, "run", None), "period", 0)
        more = plan.settling_time // 8 + 3
        if not plan.whole:
            more = max(plan.settling_time // 2, 2 * cycle, _LASTING_STEPS)
        steps = int(min(plan.settling_time + more, plan.horizon))
    elif (steps := integer("steps", steps, 1)) > plan.horizon:
        raise ValueError(f"steps must be at most {plan.horizon}: then there may be no input")
    model = controller.plant
    if count > MAX_RUNS or count * steps * (len(model.H) + model.input_dimension) > MAX_POINTS:
        raise ValueError(
            f"a plot takes at most {MAX_RUNS:,} runs and {MAX_POINTS:,} points; pass fewer runs or "
            "steps"
        )
    chosen = (usual or [model]) if plant is None else listed(plant, count)
    plants, box = stand_ins(chosen, model, plan.request.noise, usual=usual)
    flow = Runs(controller, default_noise(box), *batches(plants, count, seed)[0])
    z, u = [flow.z], np.empty((count, steps, model.input_dimension))
    for step in range(steps):
        u[:, step] = flow.advance()[1]
        z.append(flow.z)
    return _drawable(np.stack(z, axis=1)), _drawable(u), min(len(chosen), count)


def _drawable(values: Array) -> Array:
    """A run that overflows ends where it does."""
    return np.where(abs(values) < 1e100, values, np.nan)


def _shapes(result: Design, demand: Demand) -> list[dict[Direction, tuple[float, float]]]:
    parts = parts_of(result.request.regions[demand.literal.name])
    return [ranges(part) for part in parts if isinstance(part, Box | Polytope)]


def _directions(result: Design, asked: list[Demand]) -> list[Direction]:
    """Each output, or of many those that have a face; then the sums that are compared."""
    size, faced, sums = result.request.signals.size, set(), []
    for demand in asked:
        compared = isinstance(demand.literal.name, Compared) and demand.literal.operator == "in"
        for shape in _shapes(result, demand):
            faced |= {entry for direction in shape for entry in np.flatnonzero(direction).tolist()}
            sums += [d for d in shape if np.count_nonzero(d) > 1 and (compared or len(shape) == 1)]
    entries = sorted(faced) if size > _FEW_OUTPUTS and faced else range(size)
    axes = [tuple(float(k == entry) for k in range(size)) for entry in entries]
    return [*axes, *dict.fromkeys(sums)][:_MOST_PANELS]


def _plane(result: Design, asked: list[Demand]) -> list[int]:
    """Two outputs to show against each other, if some region has no picture over time."""
    used: Counter[int] = Counter()
    for demand in asked:
        name, shapes = demand.literal.name, _shapes(result, demand)
        if len(shapes) < len(parts_of(result.request.regions[name])):
            used.update(range(result.request.signals.size))
        for shape in (shape for shape in shapes if len(shape) > 1):
            oblique = any(np.count_nonzero(d) > 1 for d in shape) and not isinstance(name, Compared)
            if demand.literal.operator == "out" or oblique:
                used.update(np.flatnonzero(np.any(list(shape), axis=0)).tolist())
    return sorted(entry for entry, _ in used.most_common(2)) if len(used) > 1 else []


def _lay_out(
    figure: Figure, outputs: int, inputs: int, plane: bool
) -> tuple[list[Axes], Axes | None]:
    """Panels over time, in columns, and one beside them."""
    count = outputs + inputs
    columns = -(-count // _ROWS)
    rows = -(-count // columns)
    widths = [7.5 if columns == 1 and not plane else 5] * columns + [5] * plane
    figure.set_size_inches(sum(widths), 1.4 + max(1.45 * rows, 3.4))
    heights = [1.7 if columns == 1 and k < outputs else 1 for k in range(rows)]
    grid = figure.add_gridspec(rows, len(widths), width_ratios=widths, height_ratios=heights)
    panels: list[Axes] = []
    for k in range(count):
        panels.append(
            figure.add_subplot(grid[k % rows, k // rows], sharex=panels[0] if k else None)
        )
        panels[-1].xaxis.set_tick_params(labelbottom=False)
    return panels, figure.add_subplot(grid[:, -1]) if plane else None


def _draw_held(ax: Axes, time: Array, values: Array, name: str, limits: list[float]) -> None:
    """An input or its change, by run and step."""
    ax.plot(time, np.c_[values, values[:, -1:]].T, drawstyle="steps-post", **_RUN)
    for limit in filter(np.isfinite, limits):
        ax.axhline(limit, color="0.3", ls="--", lw=1, label="input limit")
    ax.set_ylabel(textwrap.fill(name, 22), **LITERAL)


def _draw_demands(
    ax: Axes, result: Design, asked: list[Demand], direction: Direction, period: float, end: float
) -> None:
    """Green where the output is to be, and red where it is not. A firm demand has solid edges."""
    bands = [
        (demand, *shape[direction], len(shapes) == 1)
        for demand in asked
        for shapes in [_shapes(result, demand)]
        for shape in shapes
        if direction in shape and (demand.literal.operator == "in" or len(shape) == 1)
    ]
    # An edge far from every run would flatten them.
    seen, edges = ax.dataLim.intervaly, [edge for band in bands for edge in band[1:3]]
    reach = 20 * np.ptp(seen) + abs(seen).max()
    near = [edge for edge in edges if abs(edge - seen.mean()) <= reach]
    ax.update_datalim([(0, edge) for edge in near])
    ax.margins(y=0.08)
    ax.autoscale_view()
    bottom, top = ax.set_ylim(ax.get_ylim())
    for (literal, first, last, firm), low, high, alone in bands:
        start, stop = first * period, min(last * period, end)
        if start > end:
            continue
        if first == last:
            start, stop = start - period / 2, stop + period / 2
        inside, sides = literal.operator == "in", [e for e in (low, high) if np.isfinite(e)]
        firm = firm and (alone or not inside)
        if inside and firm and len(sides) == 1:  # a limit, so shade what is beyond it
            inside, (low, high) = False, (high, top) if np.isfinite(high) else (bottom, low)
        colour, style = WANTED[0] if inside else AVOIDED[0], "-" if firm else "--"
        look: dict[str, Any] = {"color": colour, "lw": 0, "alpha": 0.22 if firm else 0.1}
        low, high = np.clip([low, high], bottom, top)
        label = _words(inside, firm)
        ax.fill_between([start, stop], low, high, label=label, **look)
        ax.hlines(sides, start, stop, color=colour, lw=1, linestyles=style)  # type: ignore[arg-type]
        if not isinstance(literal.name, Compared) and low < high:
            words: dict[str, Any] = {"size": "x-small", "color": colour, "va": "top", **LITERAL}
            name = "not " * (inside != (literal.operator == "in")) + literal.name
            ax.annotate(name, (max(start, 0), high), (2, -2), textcoords="offset points", **words)


def _words(inside: bool, firm: bool) -> str:
    return ("required" if inside else "forbidden") + ("" if firm else " at times, or as an option")


def _draw_plane(ax: Axes, result: Design, z: Array, plane: list[int]) -> None:
    request, sides = result.request, dict(zip("xy", plane, strict=True))
    ax.plot(z[..., plane[0]].T, z[..., plane[1]].T, **_RUN)
    ax.plot(*z[:, 0, plane].T, ".", color="C0")
    widen_view(ax, request.regions, sides)
    through = np.nan_to_num(z[0, min(result.plan.settling_time, z.shape[1] - 1)])
    draw_regions(ax, request.regions, sides, through, np.eye(z.shape[-1]), formula=request.parsed)
    ax.set_xlabel(request.signals.output(plane[0]), **LITERAL)
    ax.set_ylabel(request.signals.output(plane[1]), **LITERAL)


def _legend(figure: Figure) -> None:
    entries = {
        label: handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if entries:
        look: dict[str, Any] = {"ncols": 4, "frameon": False, "fontsize": "small"}
        legend = figure.legend(entries.values(), entries, loc="outside lower center", **look)
        for text in legend.get_texts():
            text.set(**LITERAL)


Design._draw = draw
