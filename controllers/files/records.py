"""Systems, sets and grids as the plain records that a saved file holds, and back."""

from __future__ import annotations

from typing import Any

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
from transys.support.validation import integer, number
from transys.uncertain.family import Family

from .graphs import graph_record, restored_graph

# The format's names, and the constructor arguments stored under them. Never change an entry.
_TYPES: dict[str, tuple[type, tuple[str, ...]]] = {
    "box": (Box, ("lower", "upper")),
    "polytope": (Polytope, ("normals", "offsets")),
    "gaussian": (Gaussian, ("mean", "covariance")),
    "grid": (Grid, ("lower", "upper", "step", "periodic")),
    "lti": (LTISystem, ("A", "B", "C", "H", "F", "E", "offset", "initial")),
    "sampling": (Sampling, ("A", "F", "period", "bound", "stretches", "rest")),
    "cells": (CellSet, ("inside", "touching")),
    "partition": (Partition, ("lower", "upper", "mean_degree", "response_degree", "steps")),
    "traced map": (TracedMap, ("source", "substeps")),
    "sensed plant": (SensedPlant, ("source", "C", "initial", "noise")),
}


def record(value: Any) -> Any:
    """``value`` as dicts, lists, arrays and JSON's values."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str | np.ndarray):
        return value
    for name, (kind, fields) in _TYPES.items():
        if isinstance(value, kind):
            if getattr(value, "sampled_from", None) is not None:
                fields = (*fields, "sampled_from")
            found = {field: getattr(value, field) for field in fields}
            if isinstance(value, LTISystem):
                found |= {key: term for key, term in value._terms._asdict().items() if term}
            return {"type": name} | {key: record(item) for key, item in found.items()}
    if isinstance(value, Dynamics):
        sizes = {"states": value.states, "inputs": value.inputs, "duration": value.duration}
        return {"type": "dynamics"} | sizes | graph_record(value.graph)
    if isinstance(value, Family):
        parts = {name: record(getattr(value, name)) for name in ("names", "ranges", "shapes")}
        return {"type": "family"} | parts | graph_record(value.graph)
    if isinstance(value, TracedPlant):
        parts = {name: record(getattr(value, name)) for name in value._fields if name != "sensors"}
        return {"type": "traced plant"} | parts | graph_record(value.sensors)
    if isinstance(value, Inequality):
        return {"type": "inequality", "dimension": value.dimension} | graph_record(value.graph)
    if isinstance(value, tuple | list):
        return [record(item) for item in value]
    if isinstance(value, set | frozenset):
        return {"type": "set", "items": record(sorted(value, key=repr))}
    if isinstance(value, Union):
        return {"type": "union", "parts": record(value.parts)}
    if isinstance(value, SwitchedSystem):
        fields = "labels", "A", "b", "sampling_time"
        return {"type": "switched"} | {field: getattr(value, field) for field in fields}
    if isinstance(value, FiniteSystem):
        source, action, target, labels = value.edges
        return {
            "type": "finite",
            "states": record(value.states),
            "outputs": record(list(value.outputs.values())),
            "actions": record(labels),
            "initial": value.numbers("initial", value.initial),
            "transitions": np.c_[source, action, target],
        }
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
    fields = {name: restore(item) for name, item in value.items()}
    name = fields.pop("type")
    if name == "set":
        return frozenset(fields["items"])
    if name == "union":
        return Union(*fields["parts"])
    if name == "dynamics":
        return _dynamics(**fields)
    if name == "family":
        sizes = [len(fields["names"])]
        graph = restored_graph(fields["nodes"], fields["outputs"], sizes, matrices=True)
        return Family(fields["names"], fields["ranges"], graph, fields["shapes"])
    if name == "traced plant":
        sizes = [fields["source"].states]
        sensors = restored_graph(fields.pop("nodes"), fields.pop("outputs"), sizes)
        return TracedPlant(sensors=sensors, **fields)
    if name == "inequality":
        graph = restored_graph(fields["nodes"], fields["outputs"], [fields["dimension"]])
        return Inequality(graph, fields["dimension"])
    if name == "switched":
        modes = zip(fields["labels"], fields["A"], fields["b"], strict=True)
        return SwitchedSystem({label: (A, b) for label, A, b in modes}, fields["sampling_time"])
    if name == "finite":
        states, actions = fields["states"], fields["actions"]
        return FiniteSystem(
            [(states[s], actions[a], states[t]) for s, a, t in fields["transitions"].tolist()],
            [states[s] for s in fields["initial"]],
            dict(zip(states, fields["outputs"], strict=True)),
        )
    if name == "cells" and any(side.dtype != bool or side.ndim != 1 for side in fields.values()):
        raise ValueError("a set of cells is not a flat Boolean array")
    if name == "lti" and (stored := fields.pop("stored", 0)):
        return with_stored(LTISystem(**fields), stored)
    return _TYPES[name][0](**fields)


def _dynamics(
    states: int, inputs: int, duration: float | None, nodes: Any, outputs: Any
) -> Dynamics:
    graph = restored_graph(
        nodes, outputs, [integer("states", states, 1), integer("inputs", inputs)]
    )
    if len(graph.outputs) != states:
        raise ValueError("the dynamics do not give a value for each state")
    period = None if duration is None else number("duration", duration, positive=True)
    return Dynamics(graph, states, inputs, period)
