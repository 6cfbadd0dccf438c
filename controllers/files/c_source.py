"""Pieces of C99: constant tables, templates, and the two files that they go into."""

from __future__ import annotations

from importlib import resources
from string import Template
from typing import NamedTuple

import numpy as np

from transys import Box, LTISystem
from transys.support.validation import Indices

MAX_BYTES = 2**26


class CSource(NamedTuple):
    """What one kind of controller adds to the files that all kinds share."""

    kind: str  # such as "A state-feedback controller"
    formula: str
    measures: str
    states: int
    measurements: int
    inputs: int
    fields: list[str]  # the declarations in NAME_state
    code: str  # the tables, NAME_reset and NAME_step
    library: str = "no library calls"

    def files(self, name: str) -> tuple[str, str]:
        """The text of NAME.h and of NAME.c."""
        formula = " ".join(self.formula.split()).encode("ascii", "backslashreplace").decode()
        header = filled(
            __package__,
            "header.h",
            name,
            description=f"{self.kind} for {formula}. It measures {self.measures}.",
            library=self.library,
            states=self.states,
            measurements=self.measurements,
            inputs=self.inputs,
            fields="\n".join(f"    {field}" for field in self.fields),
        )
        return header, filled(__package__, "prelude.c", name) + self.code


def filled(package: str, template: str, name: str, **words: object) -> str:
    """A template of that package, with its words, and $name and $NAME, put in."""
    text = (resources.files(package) / template).read_text("ascii")
    return Template(text).substitute(words, name=name, NAME=name.upper())


def plant_code(plant: LTISystem) -> str:
    """The plant's matrices, and the C functions ``plus_row`` and ``predicted``."""
    tables = constants(PLANT_A=plant.A, PLANT_B=plant.B, PLANT_C=plant.C, OFFSET=plant.offset)
    return tables + filled(__package__, "plus_row.c", "") + filled(__package__, "predicted.c", "")


def limits_code(limits: Box | None, inputs: int) -> str:
    """The C function ``saturated``. With no limits it changes no input."""
    limits, largest = limits or Box.everything(inputs), np.finfo(float).max
    ends = {"LEAST": np.maximum(limits.lower, -largest), "MOST": np.minimum(limits.upper, largest)}
    return constants(**ends) + filled(__package__, "saturated.c", "")


def constants(**arrays: Indices) -> str:
    """Constant C arrays, flat. Doubles are written in hexadecimal, which is exact."""
    _require_room(sum(values.nbytes for values in arrays.values()))
    text = ""
    for name, values in arrays.items():
        flat = values.ravel().tolist()
        if values.dtype.kind == "f":
            kind, words, width = "double", [value.hex() for value in flat], 4
        else:
            kind, words, width = f"{values.dtype}_t", [str(value) for value in flat], 14
        lines = (", ".join(words[k : k + width]) for k in range(0, len(words), width))
        text += f"static const {kind} {name}[] = {{\n    " + ",\n    ".join(lines) + "\n};\n\n"
    return text


def lookups(**tables: Indices) -> str:
    """For each table of whole numbers from 0, the C function ``name_at(index)`` with its data."""
    packed = {name: _packed(values.ravel()) for name, values in tables.items()}
    _require_room(sum(part.nbytes for parts in packed.values() for part in parts))
    return "".join(_lookup(name, *parts) for name, parts in packed.items())


def compact(values: Indices) -> Indices:
    """Whole numbers from 0, in the smallest type that holds them."""
    return values.astype(np.min_scalar_type(values.max()))


def _require_room(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"the C tables take {size:,} bytes, past the limit of {MAX_BYTES:,}")


def _packed(values: Indices) -> tuple[Indices, ...]:
    """The values as they are, or as runs with their starts, whichever is smaller."""
    values = compact(values)
    starts = compact(np.flatnonzero(np.r_[True, values[1:] != values[:-1]]))
    runs = values[starts], starts
    return runs if sum(part.nbytes for part in runs) < values.nbytes else (values,)


def _lookup(name: str, values: Indices, starts: Indices | None = None) -> str:
    table = name.upper()
    text = constants(**{f"{table}_VALUES": values})
    if starts is None:
        return (
            f"{text}static long {name}_at(long index) {{ return (long){table}_VALUES[index]; }}\n\n"
        )
    search = filled(__package__, "runs.c", name, count=starts.size)
    return f"{text}{constants(**{f'{table}_STARTS': starts})}{search}\n"
