"""Systems, sets and grids as the plain records that a saved file holds, and back.

A record is a dict of a kind's name, under "type", and its parts. Each is rebuilt by its
constructor, which checks it as it would a user's arguments.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from controllers.logic.labelling import CellSet
from relations.uncertain.partition import Partition
from transys import (
    Box,
    FiniteSystem,
    Gaussian,
    Grid,
    Inequality,
    LTISystem,
    Polytope,
    Region,
    SwitchedSystem,
    Union,
)
from transys.intervals.enclosures import Dynamics
from transys.lti import Sampling, with_stored
from transys.observers.sensed import SensedPlant, TracedMap
from transys.observers.traced_plant import TracedPlant
from transys.support.validation import Mask, integer, number
from transys.uncertain.family import Family

from .graphs import graph_record, restored_graph

Parts = dict[str, Any]


def record(value: Any) -> Any:
    """``value`` as dicts, lists, arrays and JSON's values."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str | np.ndarray):
        return value
    for name, kind in _KINDS.items():
        if isinstance(value, kind.type):
            return {"type": name} | kind.write(value)
    if isinstance(value, tuple | list):  # and of no kind, for some kinds are named tuples
        return [record(item) for item in value]
    if isinstance(value, Region):
        raise ValueError(
            f"this design cannot be saved: it runs the Python code of {type(value).__name__}"
        )
    raise ValueError(
        f"cannot save {value!r:.60}: states, actions and outputs must be made of numbers, text, "
        "None, tuples and frozensets"
    )


def restore(value: Any) -> Any:
    """The inverse of ``record``. Lists come back as tuples."""
    if isinstance(value, list):
        return tuple(restore(item) for item in value)
    if not isinstance(value, dict):
        return value
    parts = {name: restore(item) for name, item in value.items()}
    return _KINDS[parts.pop("type")].read(**parts)


class _Kind(NamedTuple):
    """``write`` gives the records of a value's parts. ``read`` takes them by name, restored."""

    type: Any
    write: Callable[[Any], Parts]
    read: Callable[..., Any]


def _parts(value: Any, *names: str) -> Parts:
    return {name: record(getattr(value, name)) for name in names}


def _plain(kind: type, *names: str) -> _Kind:
    """One whose parts are these attributes, which its constructor takes."""
    return _Kind(kind, lambda value: _parts(value, *names), kind)


def _write_lti(system: LTISystem) -> Parts:
    optional = {"sampled_from": system.sampled_from} | system._terms._asdict()
    parts = _parts(system, "A", "B", "C", "H", "F", "E", "offset", "initial")
    return parts | {name: record(part) for name, part in optional.items() if part}


def _read_lti(stored: int = 0, **arguments: Any) -> LTISystem:
    system = LTISystem(**arguments)
    return with_stored(system, stored) if stored else system


def _write_switched(system: SwitchedSystem) -> Parts:
    return _parts(system, "labels", "A", "b", "sampling_time")


def _read_switched(labels: Any, A: Any, b: Any, sampling_time: float) -> SwitchedSystem:
    return SwitchedSystem(dict(zip(labels, zip(A, b, strict=True), strict=True)), sampling_time)


def _write_finite(system: FiniteSystem) -> Parts:
    source, action, target, labels = system.edges
    return {
        "states": record(system.states),
        "outputs": record(list(system.outputs.values())),
        "actions": record(labels),
        "initial": system.numbers("initial", system.initial),
        "transitions": np.c_[source, action, target],
    }


def _read_finite(
    states: Any, outputs: Any, actions: Any, initial: Any, transitions: Any
) -> FiniteSystem:
    return FiniteSystem(
        [(states[s], actions[a], states[t]) for s, a, t in transitions.tolist()],
        [states[s] for s in initial],
        dict(zip(states, outputs, strict=True)),
    )


def _read_cells(inside: Mask, touching: Mask) -> CellSet:
    if any(side.dtype != bool or side.ndim != 1 for side in (inside, touching)):
        raise ValueError("a set of cells is not a flat Boolean array")
    if inside.size != touching.size or (inside & ~touching).any():
        raise ValueError("a cell is both inside a region and clear of it")
    return CellSet(inside, touching)


def _write_inequality(region: Inequality) -> Parts:
    return _parts(region, "dimension") | graph_record(region.graph)


def _read_inequality(dimension: int, nodes: Any, outputs: Any) -> Inequality:
    return Inequality(restored_graph(nodes, outputs, [dimension]), dimension)


def _write_family(family: Family) -> Parts:
    return _parts(family, "names", "ranges", "shapes") | graph_record(family.graph)


def _read_family(names: Any, ranges: Any, shapes: Any, nodes: Any, outputs: Any) -> Family:
    graph = restored_graph(nodes, outputs, [len(names)], matrices=True)
    return Family(names, ranges, graph, shapes)


def _write_traced_plant(plant: TracedPlant) -> Parts:
    others = (name for name in plant._fields if name != "sensors")
    return _parts(plant, *others) | graph_record(plant.sensors)


def _read_traced_plant(source: Dynamics, nodes: Any, outputs: Any, **others: Any) -> TracedPlant:
    sensors = restored_graph(nodes, outputs, [source.states])
    return TracedPlant(source=source, sensors=sensors, **others)


def _write_dynamics(dynamics: Dynamics) -> Parts:
    return _parts(dynamics, "states", "inputs", "duration") | graph_record(dynamics.graph)


def _read_dynamics(
    states: int, inputs: int, duration: float | None, nodes: Any, outputs: Any
) -> Dynamics:
    graph = restored_graph(
        nodes, outputs, [integer("states", states, 1), integer("inputs", inputs)]
    )
    if len(graph.outputs) != states:
        raise ValueError("the dynamics do not give a value for each state")
    period = None if duration is None else number("duration", duration, positive=True)
    return Dynamics(graph, states, inputs, period)


# The format's names, and those of the parts. Never change an entry. No type here extends another.
_KINDS = {
    "box": _plain(Box, "lower", "upper"),
    "polytope": _plain(Polytope, "normals", "offsets"),
    "gaussian": _plain(Gaussian, "mean", "covariance"),
    "grid": _plain(Grid, "lower", "upper", "step", "periodic"),
    "sampling": _plain(Sampling, "A", "F", "period", "bound", "stretches", "rest"),
    "partition": _plain(Partition, "lower", "upper", "mean_degree", "response_degree", "steps"),
    "traced map": _plain(TracedMap, "source", "substeps"),
    "sensed plant": _plain(SensedPlant, "source", "C", "initial", "noise"),
    "lti": _Kind(LTISystem, _write_lti, _read_lti),
    "switched": _Kind(SwitchedSystem, _write_switched, _read_switched),
    "finite": _Kind(FiniteSystem, _write_finite, _read_finite),
    "inequality": _Kind(Inequality, _write_inequality, _read_inequality),
    "family": _Kind(Family, _write_family, _read_family),
    "traced plant": _Kind(TracedPlant, _write_traced_plant, _read_traced_plant),
    "dynamics": _Kind(Dynamics, _write_dynamics, _read_dynamics),
    "cells": _Kind(CellSet, lambda cells: _parts(cells, "inside", "touching"), _read_cells),
    "union": _Kind(Union, lambda union: _parts(union, "parts"), lambda parts: Union(*parts)),
    "set": _Kind(
        set | frozenset,
        lambda items: {"items": record(sorted(items, key=repr))},
        lambda items: frozenset(items),
    ),
}
