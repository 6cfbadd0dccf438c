"""Pieces of C99: constant tables, templates, and the two files that they go into."""

from __future__ import annotations

import re
import textwrap
from importlib import resources
from string import Template
from typing import Any, NamedTuple

import numpy as np

from controllers.logic.signals import Signals
from transys import Box, LTISystem
from transys.support.validation import Indices

MAX_BYTES = 2**26
_WIDTH = 96
_LOST = "NULL is a lost measurement: the observer only predicts. No guarantee covers that."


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
    plant: Any = None  # which knows the signals' names, and the sampling time
    promise: dict[str, list[str]] | None = None  # lines, by title
    seconds: bool = False  # whether the model's unit of time is known to be one

    def files(self, name: str) -> tuple[str, str]:
        """The text of NAME.h and of NAME.c."""
        signals = Signals() if self.plant is None else Signals.of(self.plant)
        period, define = signals.sampling_time, f"#define {name.upper()}_SAMPLING_TIME"
        sections = {"Signals": self._signals(name, signals)} | (self.promise or {})
        lines = _comment(f"{self.kind} for {self.formula}. It measures {self.measures}.")
        for title, items in sections.items():
            lines += ["", f"{title}:", *(part for item in items for part in _comment(item, "- "))]
        lines += ["", f"Its constant tables take {_table_bytes(self.code):,} bytes."]
        header = filled(
            __package__,
            "header.h",
            name,
            description="\n".join(f" * {line}".rstrip() for line in lines)[3:],
            library=self.library,
            states=self.states,
            measurements=self.measurements,
            inputs=self.inputs,
            period="" if period is None else f"{define} {float(period)!r}\n",
            lost=_LOST if self.measures == "y" else "With no observer, NULL is a bad measurement.",
            fields="\n".join(f"    {field}" for field in self.fields),
        )
        return header, filled(__package__, "prelude.c", name) + self.code

    def _signals(self, name: str, signals: Signals) -> list[str]:
        """When to call the controller, and what is where in its arrays."""
        when = "once in each step of the model, which has no sampling time"
        if signals.sampling_time is not None:
            unit = "s" if self.seconds else "in the model's unit of time"
            when = f"every {signals.sampling_time:.15g} {unit}"
        letter, named = "y" if self.measures == "y" else "x", {}
        if isinstance(plant := self.plant, LTISystem) and signals.outputs is not None:
            named = dict(zip(map(tuple, plant.H.tolist()), signals.outputs, strict=True))
        rows = plant.C if named and letter == "y" else np.eye(self.measurements)
        measured = [named.get(tuple(row), f"{letter}[{k}]") for k, row in enumerate(rows.tolist())]
        return [
            f"call {name}_step {when}, and hold its input until the next call",
            *(f"measurement[{k}] is {signal}" for k, signal in enumerate(measured)),
            *(f"input[{k}] is {signals.input(k)}" for k in range(self.inputs)),
        ]


def _comment(text: str, bullet: str = "") -> list[str]:
    """Lines of printable ASCII, in which nothing ends a comment, opens one, or is a trigraph."""
    text = " ".join(text.split())
    text = "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in text)
    text = re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0> ", text)
    lines = textwrap.wrap(text, _WIDTH, break_long_words=False, break_on_hyphens=False)
    return [(" " * len(bullet) if k else bullet) + line for k, line in enumerate(lines)]


def _table_bytes(code: str) -> int:
    """Of the arrays that ``constants`` wrote."""
    tables = re.findall(r"^static const (?:double|u?int(\d+)_t) \w+\[(\d+)\]", code, re.MULTILINE)
    return sum(int(bits or 64) // 8 * int(count) for bits, count in tables)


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
        text += (
            f"static const {kind} {name}[{len(flat)}] = {{\n    "
            + ",\n    ".join(lines)
            + "\n};\n\n"
        )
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
