"""Plots of finite systems, relations and counterexamples. Users' names are drawn as plain text."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections import defaultdict
from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from relations import Counterexample, FiniteSimulation
from transys import FiniteSystem, TransitionSystem
from transys.support.validation import Array, instance

from .axes import LITERAL, axes_or_new, legend, refuse_a_design

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_STATES = 200
_MOST_ROWS, _MOST_LABELS = (
    5,
    24,
)  # past these, states spread over the plane, and actions are colours
_ACTION_COLOURS = ("C0", "C1", "C2", "C4", "C5", "C9", "C6", "C8")  # red is for a counterexample
_TEXT: dict[str, Any] = {"ha": "center", "va": "center", **LITERAL}


def _short(value: Any) -> str:
    if isinstance(value, frozenset):
        return "{" + ", ".join(sorted(map(_short, value))) + "}"
    if isinstance(value, tuple):
        return "(" + ", ".join(map(_short, value)) + ")"
    text = f"{value:.3g}" if isinstance(value, float) else str(value)
    return text if len(text) <= 20 else text[:19] + "…"


def _layout(system: FiniteSystem) -> dict[Hashable, Array]:
    """Rows by the number of steps from an initial state, in the unit square. If there are too
    many or too long rows, states are as far apart as they are in the graph."""
    import networkx as nx

    if len(system.states) > MAX_STATES:
        raise ValueError(
            f"the system has {len(system.states):,} states, past the limit of {MAX_STATES} for a "
            "plot; draw its quotient, or a part of it"
        )
    rows = list(nx.bfs_layers(system.graph, list(system.initial)))
    placed = set(itertools.chain(*rows))
    rows += filter(None, [[state for state in system.states if state not in placed]])
    if max(len(rows), *map(len, rows), 0) > _MOST_ROWS:
        return _spread(system)
    # Rows are staggered, so that an edge past a row does not run through it.
    return {
        state: np.array(
            [(k + 0.5) / len(row) + 0.07 * (-1) ** level, 1 - (level + 0.5) / len(rows)]
        )
        for level, row in enumerate(rows)
        for k, state in enumerate(row)
    }


def _spread(system: FiniteSystem) -> dict[Hashable, Array]:
    """Kamada and Kawai's layout. Each state then takes a place of its own on a lattice, so that no
    two overlap."""
    import networkx as nx
    from scipy.optimize import linear_sum_assignment

    count = len(system.states)
    graph = nx.empty_graph(count)
    graph.add_edges_from(
        zip(system.edges.source.tolist(), system.edges.target.tolist(), strict=True)
    )
    steps = nx.floyd_warshall_numpy(graph)
    steps = np.minimum(steps, steps[np.isfinite(steps)].max() + 1)
    distances = {k: dict(enumerate(row)) for k, row in enumerate(steps)}
    points = np.array(list(nx.kamada_kawai_layout(graph, distances).values()))
    points = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-9)
    side = math.ceil(1.7 * count**0.5)
    row, column = np.divmod(np.arange(side * side), side)
    lattice = np.c_[column + row % 2 / 2, row] / [side - 0.5, side - 1]
    _, taken = linear_sum_assignment(((points[:, None] - lattice) ** 2).sum(axis=-1))
    return dict(zip(system.states, 0.04 + 0.92 * lattice[taken], strict=True))


def _inches(*systems: FiniteSystem) -> tuple[float, float] | None:
    """The size of a figure that has room for them, if the usual one has not."""
    side = 1.6 * max(len(system.states) for system in systems) ** 0.5
    return (1.2 * side * len(systems), side) if side > 4.8 else None


def _draw(
    ax: Axes,
    system: FiniteSystem,
    layout: dict[Hashable, Array],
    left: float,
    marked: Collection[Any] | None = None,
) -> dict[Hashable, Array]:
    """Draw a system from ``left`` on, with the ``marked`` states and transitions in red."""
    place = {state: point + np.array([left, 0]) for state, point in layout.items()}
    alone, marked = marked is None, marked or ()
    inches = ax.bbox.height / ax.figure.dpi
    size, boxes = float(np.clip(9 * inches / len(place) ** 0.5, 5, 9)), {}
    for state, point in place.items():
        style = {"boxstyle": "round,pad=0.4", "fc": "#fcbba1" if state in marked else "#deebf7"}
        frame = style | {"lw": 2.2 if state in system.initial else 0.6}
        text = f"{_short(state)}\n{_short(system.output(state))}"
        boxes[state] = ax.text(point[0], point[1], text, bbox=frame, size=size, zorder=3, **_TEXT)
    bundles = defaultdict(list)
    for source, action, target in system.transitions:
        bundles[source, target].append(action)
    labels = {
        ends: ", ".join(_short(action) for action in actions if action is not None)
        for ends, actions in bundles.items()
    }
    kinds = sorted(set(labels.values()) - {""})
    coloured = len(bundles) > _MOST_LABELS and len(kinds) <= len(_ACTION_COLOURS) and alone
    colours = dict(zip(kinds, _ACTION_COLOURS, strict=False)) if coloured else {}
    for label, colour in colours.items():
        ax.plot([], [], color=colour, label=f" {label}")  # a legend drops a leading underscore
    for (source, target), actions in bundles.items():
        label = labels[source, target]
        colour, label = (colours[label], "") if label in colours else ("0.3", label)
        if any((source, action, target) in marked for action in actions):
            colour = "C3"
        start, end = place[source], place[target]
        arrow: dict[str, Any] = {"arrowstyle": "-|>", "color": colour, "lw": 1.0}
        if source == target:
            loop: dict[str, Any] = {
                "xycoords": boxes[source],
                "arrowprops": arrow | {"connectionstyle": "arc3,rad=1.8"},
            }
            ax.annotate("", (1.15, 0.95), (1.15, 0.05), **loop)
            beside: dict[str, Any] = (
                {"ha": "left"}
                | LITERAL
                | {"xycoords": boxes[source], "textcoords": "offset points"}
            )
            ax.annotate(
                label,
                (1, 0.5),
                (24, 0),
                size=size,
                color=colour,
                **beside,
                va="center",
            )
            continue
        ends = {"patchA": boxes[source].get_bbox_patch(), "patchB": boxes[target].get_bbox_patch()}
        bend = arrow | ends | {"connectionstyle": "arc3,rad=0.2"}
        ax.annotate("", tuple(end), tuple(start), arrowprops=bend, zorder=4)
        if not label:
            continue
        x, y = (start + end) / 2 + 0.1 * np.array([[0, 1], [-1, 0]]) @ (end - start)
        ax.text(
            x,
            y,
            label,
            size=size,
            color=colour,
            bbox={"fc": "w", "lw": 0, "pad": 1},
            zorder=5,
            **_TEXT,
        )
    ax.set(xlim=(-0.05, left + 1.15), ylim=(0, 1))
    ax.set_axis_off()
    return place


def plot_system(system: FiniteSystem, ax: Axes | None = None) -> Axes:
    """States with their outputs, and transitions. Initial states have a heavy border."""
    refuse_a_design("system", system, "pass a FiniteSystem")
    if isinstance(system, TransitionSystem) and not isinstance(system, FiniteSystem):
        raise ValueError("system must be a FiniteSystem; if it is finite, pass system.explore()")
    place = _layout(instance("system", system, FiniteSystem))
    ax = axes_or_new(ax, _inches(system))
    _draw(ax, system, place, 0)
    legend(ax, 0)
    return ax


def plot_relation(relation: FiniteSimulation, ax: Axes | None = None) -> Axes:
    """The abstract system on the left, the concrete one on the right, and the related pairs.

    The title is the verdict. A counterexample, and the play that shows it, are drawn in red.
    """
    refuse_a_design("relation", relation, "pass a FiniteSimulation")
    instance("relation", relation, FiniteSimulation)
    places = _layout(relation.abstract), _layout(relation.concrete)
    verdict, ax = relation.verify(), axes_or_new(ax, _inches(relation.abstract, relation.concrete))
    marks: list[list[Any]] = [[], []]
    play: list[Any] = []
    if isinstance(found := verdict.counterexample, Counterexample):
        play = list(found.path or [(found.abstract_state, found.concrete_state)])
        marks = [list(side) for side in zip(*play, strict=True)]
        marks[0].append((found.abstract_state, found.action, found.successor))
        if found.backward:
            marks, play = marks[::-1], [pair[::-1] for pair in play]
    left, right = (
        _draw(ax, relation.abstract, places[0], 0, marks[0]),
        _draw(ax, relation.concrete, places[1], 1.3, marks[1]),
    )
    for pairs, colour, name in ((relation.pairs, "C2", "related"), (play, "C3", "counterexample")):
        for number, (a, b) in enumerate(pair for pair in pairs if None not in pair):
            along = np.linspace(0, 1, 40)[:, None]
            sag = 4 * along * (1 - along) * [0, 0.07 * (right[b] - left[a])[0]]
            curve = left[a] + along * (right[b] - left[a]) + sag * (1 if pairs is play else -1)
            ax.plot(*curve.T, ":", color=colour, lw=1.4, label=None if number else name)
    ax.set_title(textwrap.fill(str(verdict), 70), size="medium", **LITERAL)
    legend(ax)
    return ax
