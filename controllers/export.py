"""Export a controller as C99."""

from __future__ import annotations

import re
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from transys import Grid
from transys.abstraction.grid_abstraction import input_points
from transys.geometry.grid import MAX_TURNS
from transys.support.validation import Indices

from .designs import Design
from .files.archive import Location, replacing
from .games.state_feedback import StateFeedback
from .refinement.output_feedback import OutputFeedback

MAX_BYTES = 2**26


def export_c(item: StateFeedback | OutputFeedback | Design, path: Location) -> tuple[Path, Path]:
    """Write ``NAME.h`` and ``NAME.c`` for the ``path`` ``folder/NAME``, and return their paths.

    The header declares ``NAME_state``, ``NAME_reset`` and ``NAME_step``, which returns an error
    code for a bad measurement, or outside the controller's domain. The code calls no library and
    allocates nothing. An output-feedback controller includes its observer and interface.
    """
    stem = Path(path)
    stem = stem.with_suffix("") if stem.suffix in (".c", ".h") else stem
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", stem.name):
        raise ValueError(f"path must end in a name that C allows, got {stem.name!r}")
    controller = item.controller if isinstance(item, Design) else item
    nominal = controller.nominal if isinstance(controller, OutputFeedback) else controller
    if not isinstance(nominal, StateFeedback) or not isinstance(nominal.states, Grid):
        raise ValueError("item must be a controller over a grid, or a design")

    tables, words = _policy(nominal, nominal.states)
    formula = item.request.formula if isinstance(item, Design) else nominal.formula
    formula = " ".join(formula.split()).encode("ascii", "backslashreplace").decode()
    words |= {"name": stem.name, "NAME": stem.name.upper(), "max_turns": f"{MAX_TURNS:.1f}"}
    if isinstance(controller, OutputFeedback):
        relation, body = controller.relation, "output_feedback.c"
        plant = relation.plant
        K = 0 * plant.B.T if relation.K is None else relation.K
        L = 0 * plant.C.T if relation.L is None else relation.L
        matrices = {"PLANT_A": plant.A, "PLANT_B": plant.B, "PLANT_C": plant.C, "GAIN_K": K}
        matrices |= {"GAIN_L": L, "OFFSET": plant.offset, "START": relation.estimate}
        tables += [_array(name, values) for name, values in matrices.items()]
        vectors = (
            f"\n    double {field}[{words['NAME']}_STATES];" for field in ("nominal", "estimate")
        )
        words |= {"measurements": len(plant.C), "fields": "".join(vectors)}
        words["description"] = f"An output-feedback controller for {formula}. It measures y."
    else:
        body = "state_feedback.c"
        words |= {"measurements": words["states"], "fields": ""}
        words["description"] = f"A state-feedback controller for {formula}. It measures the state."
    words["tables"] = "\n\n".join(tables)

    header, source = stem.with_suffix(".h"), stem.with_suffix(".c")
    with replacing(header) as declarations, replacing(source) as code:
        declarations.write(_filled("header.h", words).encode())
        code.write((_filled("common.c", words) + _filled(body, words)).encode())
    return header, source


def _filled(template: str, words: dict[str, Any]) -> str:
    text = (resources.files("controllers") / "templates" / template).read_text("ascii")
    return Template(text).substitute(words)


def _policy(controller: StateFeedback, grid: Grid) -> tuple[list[str], dict[str, Any]]:
    """The tables of the state-feedback law, and its sizes."""
    strategy, inputs = controller.strategy, controller.inputs
    assert not isinstance(inputs, tuple)
    used = np.zeros(len(inputs) + 1, bool)  # the last stands for "no move"
    used[strategy.actions] = True
    used[0], used[-1] = True, False  # C has no empty arrays
    numbers = (np.cumsum(used) * used).astype(np.min_scalar_type(used.size))
    lookups = {
        "choice": numbers[strategy.actions].ravel(),
        "letter": strategy.letters,
        "successor": strategy.successor.ravel() + 2,
    }
    packed = {name: _packed(values) for name, values in lookups.items()}
    if (size := sum(part.nbytes for parts in packed.values() for part in parts)) > MAX_BYTES:
        raise ValueError(f"the C tables take {size:,} bytes, past the limit of {MAX_BYTES:,}")
    axes = {
        "SHAPE": _compact(np.array(grid.shape)),
        "LOWER": grid.lower,
        "STEP": grid.step,
        "HALF_WIDTH": grid.width / 2,
        "SLACK": grid.slack,
        "EXTENT": grid.extent,
        "PERIOD": np.isin(range(grid.dimension), grid.periodic) * (grid.upper - grid.lower),
        "CHOICES": input_points(inputs)[used[:-1]],
    }
    tables = [_array(name, values) for name, values in axes.items()]
    tables += [_lookup(name, *parts) for name, parts in packed.items()]
    modes, letters = strategy.successor.shape
    sizes = {"states": grid.dimension, "inputs": axes["CHOICES"].shape[1], "cells": len(grid)}
    return tables, sizes | {
        "modes": modes,
        "letters": letters,
        "least_memory": modes - len(strategy.actions),
    }


def _compact(values: Indices) -> Indices:
    return values.astype(np.min_scalar_type(values.max()))


def _packed(values: Indices) -> tuple[Indices, ...]:
    """The values as they are, or as runs with their starts, whichever is smaller."""
    values = _compact(values)
    starts = _compact(np.flatnonzero(np.r_[True, values[1:] != values[:-1]]))
    runs = values[starts], starts
    return runs if sum(part.nbytes for part in runs) < values.nbytes else (values,)


def _lookup(name: str, values: Indices, starts: Indices | None = None) -> str:
    """The C function ``name_at(index)``, with its tables."""
    table = name.upper()
    if starts is None:
        code = f"static long {name}_at(long index) {{ return (long){table}_VALUES[index]; }}"
    else:
        search = _filled("runs.c", {"table": name, "TABLE": table, "count": starts.size})
        code = f"{_array(f'{table}_STARTS', starts)}\n\n{search.rstrip()}"
    return f"{_array(f'{table}_VALUES', values)}\n\n{code}"


def _array(name: str, values: Any) -> str:
    """A constant C array. Doubles are written in hexadecimal, which is exact."""
    real, flat = values.dtype.kind == "f", values.ravel().tolist()
    spell, width = (float.hex, 4) if real else (str, 14)
    lines = (", ".join(map(spell, flat[k : k + width])) for k in range(0, len(flat), width))
    body = ",\n    ".join(lines)
    return (
        f"static const {'double' if real else f'{values.dtype}_t'} {name}[] = {{\n    {body}\n}};"
    )
