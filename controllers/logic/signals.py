"""The names of a system's signals and the length of its step, for formulas, reports and plots."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from transys import FiniteSystem, LTISystem, SwitchedSystem
from transys.continuous import ContinuousSystem
from transys.nonlinear import NonlinearSystem
from transys.system import coordinates

from .spellings import is_prefix

_PLAIN = re.compile(r"[^\W\d]\w*(\[\d+\])?")


class Signals(NamedTuple):
    """z has ``size`` entries. ``seconds`` says that the model's unit of time is known to be one."""

    size: int = 0
    outputs: tuple[str, ...] | None = None
    inputs: tuple[str, ...] | None = None
    sampling_time: float | None = None
    seconds: bool = False

    @classmethod
    def of(cls, system: Any) -> Signals:
        """Those of a finite or a continuous system, or of a traced plant."""
        if isinstance(system, FiniteSystem):
            sizes = {len(coordinates(z) or ()) for z in set(system.outputs.values())}
            return cls(sizes.pop() if len(sizes) == 1 else 0)
        size = len(system.output_matrix if isinstance(system, ContinuousSystem) else system.H)
        if isinstance(system, LTISystem):
            terms = system._terms
            return cls(size, terms.outputs, terms.inputs, terms.sampling_time)
        if isinstance(system, SwitchedSystem):
            return cls(size, sampling_time=system.sampling_time)
        if isinstance(system, NonlinearSystem):
            return cls(size, sampling_time=system.period)
        return cls(size, sampling_time=getattr(getattr(system, "source", None), "duration", None))

    def entry(self, name: str) -> int | None:
        """The entry of z that a name stands for. Without names, z[k] and zk count from 0."""
        if self.outputs is not None:
            return self.outputs.index(name) if name in self.outputs else None
        match = re.fullmatch(r"z(?:(0|[1-9][0-9]{0,8})|\[([0-9]{1,9})\])", name)
        entry = int(match[1] or match[2]) if match else self.size
        return entry if entry < self.size else None

    def output(self, entry: int) -> str:
        """The name of an entry of z."""
        return f"z[{entry}]" if self.outputs is None else self.outputs[entry]

    def input(self, entry: int) -> str:
        """The name of an entry of u."""
        return f"u[{entry}]" if self.inputs is None else self.inputs[entry]

    def listed(self) -> str:
        """The outputs, for a message."""
        if self.outputs is not None:
            return "the outputs are: " + ", ".join(map(_written, self.outputs))
        if not self.size:
            return "the outputs are not numbers, so formulas speak of named regions"
        last = f" to z[{self.size - 1}]" * (self.size > 1)
        return f"the outputs have no names, so write z[0]{last}"

    def combination(self, weights: Iterable[float]) -> str:
        """A weighted sum of outputs, as in a formula."""
        terms = [
            ("- " if weight < 0 else "+ ")
            + f"{abs(weight):.15g}*" * (abs(weight) != 1)
            + _written(self.output(entry))
            for entry, weight in enumerate(weights)
            if weight
        ]
        return re.sub(r"^- ", "-", " ".join(terms).removeprefix("+ "))

    def worded(self, text: str) -> str:
        """A report with names for the faces and inputs in it, and a time beside each step."""

        def step(match: re.Match[str]) -> str:
            if self.sampling_time is None or match[1] == "0":
                return match[0]
            time = f"{int(match[1]) * self.sampling_time:.6g}"
            return f"{match[0]} ({time} s)" if self.seconds else f"{match[0]} (t = {time})"

        def face(match: re.Match[str]) -> str:
            if self.outputs is None:
                return match[0]
            if match[1]:
                return f"the face {_written(self.output(int(match[1])))}"
            return f"the face {self.combination(map(float, match[2].split(',')))}"

        def actuator(match: re.Match[str]) -> str:
            known = self.inputs is not None and int(match[1]) < len(self.inputs)
            return f"{match[0]} ({self.input(int(match[1]))})" if known else match[0]

        text = re.sub(r"\bstep (\d+)\b(?![.,]\d)", step, text)
        text = re.sub(r"\binput (\d+)\b(?![.,]\d)", actuator, text)
        return re.sub(r"the face (?:z\[(\d+)\]|\[([-+\d.e, ]+)\] @ z)", face, text)


def _written(name: str) -> str:
    return name if _PLAIN.fullmatch(name) and not is_prefix(name) else f'"{name}"'
