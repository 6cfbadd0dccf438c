"""Mix-ins for immutable values and for their display."""

from __future__ import annotations

import html
from typing import Any

import numpy as np


class Immutable:
    """An object whose attributes are set once."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__:
            raise AttributeError(f"{type(self).__name__} is immutable: cannot change {name}")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: cannot delete {name}")


class Value(Immutable):
    """An immutable object that equals another of its class with the same ``_fields``."""

    _fields: tuple[str, ...] = ()

    def _key(self) -> tuple[Any, ...]:
        values = (getattr(self, field) for field in self._fields)
        return tuple(
            (value.shape, *value.ravel().tolist()) if isinstance(value, np.ndarray) else value
            for value in values
        )

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


class Summarised:
    """Shows ``str(self)`` in a notebook, as text whatever names it holds."""

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(str(self))}</pre>'


def listing(values: Any) -> str:
    """A vector or matrix in a few digits, on one line."""
    array = np.asarray(values)
    if array.ndim == 0:
        return f"{float(array):.6g}"
    return "[" + ", ".join(listing(row) for row in array) + "]"


def counted(count: int, noun: str) -> str:
    """``"1 state"``, ``"40,401 cells"``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def at_most(bound: float) -> str:
    """An upper bound in six digits, never rounded down."""
    return f"{bound * (1 + 5e-6):.6g}"
