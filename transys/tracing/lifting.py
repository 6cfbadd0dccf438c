"""Run a user's code on symbols, without changing it or anything that it can see.

``math.sin`` takes nothing but floats. So each of the user's functions is run as a copy, in which
every global, attribute and closure variable is *lifted* as it is read: a library's function becomes
one that takes symbols, and the user's own functions and objects are lifted in their turn.
"""

from __future__ import annotations

import builtins
import enum
import functools
import inspect
import numbers
import sys
import types
from typing import Any

import numpy as np

from .library import traceable
from .symbols import Symbol, as_float

_LIBRARIES = frozenset({"numpy", "scipy"}) | sys.stdlib_module_names - {"__main__", "test", "code"}
_PLAIN = (
    numbers.Number,
    str,
    bytes,
    np.ndarray,
    np.generic,
    Symbol,
    enum.Enum,
    range,
    slice,
    type(None),
)


def lift(value: Any) -> Any:
    """``value``, as traced code is to see it."""
    if type(value) is _Proxy or isinstance(value, _PLAIN):
        return value
    if isinstance(value, types.ModuleType):
        return _Proxy(value)
    if type(value) in (list, tuple, dict):
        return _lifted_items(value)
    if isinstance(value, types.MethodType) and not _of_a_library(value.__func__):
        return functools.partial(lift(value.__func__), lift(value.__self__))
    if type(value) is functools.partial:
        return functools.partial(lift(value.func), *lift(value.args), **lift(value.keywords))
    if isinstance(inner := getattr(value, "py_func", None), types.FunctionType):  # numba's
        return lift(inner)
    if isinstance(value, types.FunctionType) and not _of_a_library(value):
        return value if isinstance(value.__globals__, Globals) else functools.partial(_call, value)
    if value is np.float64 or (
        callable(value) and not isinstance(value, type) and _of_a_library(value)
    ):
        return traceable(value) if getattr(value, "__hash__", None) else value
    if isinstance(value, types.SimpleNamespace) or not _of_a_library(value):
        return (
            value if isinstance(value, type) and issubclass(value, BaseException) else _Proxy(value)
        )
    return value


def _of_a_library(value: Any) -> bool:
    owner = value if isinstance(value, type | types.FunctionType) else type(value)
    return str(owner.__module__).partition(".")[0] in _LIBRARIES


def _lifted_items(items: Any) -> Any:
    """The container itself, unless something in it needs lifting."""
    values = list(items.values() if isinstance(items, dict) else items)
    lifted = [lift(value) for value in values]
    if all(a is b for a, b in zip(values, lifted, strict=True)):
        return items
    return dict(zip(items, lifted, strict=True)) if isinstance(items, dict) else type(items)(lifted)


def _call(function: types.FunctionType, /, *arguments: Any, **options: Any) -> Any:
    cells = tuple(types.CellType(lift(cell.cell_contents)) for cell in function.__closure__ or ())
    copy = types.FunctionType(
        function.__code__, Globals(function), None, lift(function.__defaults__), cells
    )
    copy.__kwdefaults__ = lift(function.__kwdefaults__)
    return copy(*arguments, **options)


class Globals(dict[str, Any]):
    """The globals of a function's copy."""

    def __init__(self, function: types.FunctionType) -> None:
        super().__init__(__builtins__=_BUILTINS, __name__=function.__globals__.get("__name__"))
        self["__package__"] = function.__globals__.get("__package__")
        self._original = function.__globals__

    def __missing__(self, name: str) -> Any:
        return lift(self._original[name])


class _Proxy:
    """A module, a class or an object, whose attributes are lifted as they are read."""

    def __init__(self, target: Any) -> None:
        object.__setattr__(self, "target", target)

    def __getattribute__(self, name: str) -> Any:
        target = _unwrapped(self)
        found = inspect.getattr_static(type(target), name, None)
        if isinstance(found, property) and not isinstance(target, super):
            return lift(found.fget)(self)
        return type(target) if name == "__class__" else lift(getattr(target, name))

    def __setattr__(self, name: str, value: Any) -> None:
        raise TypeError(f"it sets the attribute {name}, but must change nothing")

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, _unwrapped(self))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        target = _unwrapped(self)
        return (
            lift(target(*arguments, **options))
            if isinstance(target, type)
            else lift(target.__call__)(*arguments, **options)
        )

    def __bool__(self) -> bool:
        return bool(_unwrapped(self))

    def __eq__(self, other: object) -> bool:
        return _unwrapped(self) == _unwrapped(other)

    def __hash__(self) -> int:
        return hash(_unwrapped(self))

    def __len__(self) -> int:
        return len(_unwrapped(self))

    def __iter__(self) -> Any:
        return map(lift, _unwrapped(self))

    def __getitem__(self, key: Any) -> Any:
        return lift(_unwrapped(self)[key])


def _unwrapped(value: Any) -> Any:
    return object.__getattribute__(value, "target") if type(value) is _Proxy else value


def _super(*arguments: Any) -> Any:
    if not arguments:
        frame = sys._getframe(1)
        arguments = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
    return _Proxy(super(*map(_unwrapped, arguments)))


def _isinstance(value: Any, kinds: Any) -> bool:
    kinds = kinds if isinstance(kinds, tuple) else (kinds,)
    # ``float`` and ``np.float64`` have been lifted to functions, which carry a dtype.
    kinds = tuple(
        float if callable(kind) and not isinstance(kind, type) and hasattr(kind, "dtype") else kind
        for kind in kinds
    )
    if isinstance(value, Symbol):
        value = np.bool_() if value.truth else np.float64()
    return isinstance(value, kinds)


_BUILTINS = vars(builtins) | {
    "float": as_float,
    "min": traceable(min),
    "max": traceable(max),
    "super": _super,
    "isinstance": _isinstance,
    "__import__": lambda *arguments, **options: lift(builtins.__import__(*arguments, **options)),
}
