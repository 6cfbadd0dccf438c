"""Systems, sets and grids as the plain records that a saved file holds, and back."""

from __future__ import annotations

from typing import Any

import numpy as np

from controllers.logic.labelling import CellSet
from transys import Box, FiniteSystem, Gaussian, Grid, LTISystem, Polytope, SwitchedSystem, Union

# The format's names, and the constructor arguments stored under them. Never change an entry.
_TYPES: dict[str, tuple[type, tuple[str, ...]]] = {
    "box": (Box, ("lower", "upper")),
    "polytope": (Polytope, ("normals", "offsets")),
    "gaussian": (Gaussian, ("mean", "covariance")),
    "grid": (Grid, ("lower", "upper", "step", "periodic")),
    "lti": (LTISystem, ("A", "B", "C", "H", "F", "E", "offset", "initial")),
    "cells": (CellSet, ("inside", "touching")),
}


def record(value: Any) -> Any:
    """``value`` as dicts, lists, arrays and JSON's values."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str | np.ndarray):
        return value
    for name, (kind, fields) in _TYPES.items():
        if isinstance(value, kind):
            return {"type": name} | {field: record(getattr(value, field)) for field in fields}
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
    return _TYPES[name][0](**fields)
