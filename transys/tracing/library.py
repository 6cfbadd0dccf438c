"""Versions of the functions of ``math``, NumPy and the builtins that take symbols too."""

from __future__ import annotations

import builtins
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .symbols import OPERATIONS, Symbol, Symbols, apply, as_float, as_symbols, clip, symbol_in

_NUMPY_NAMES = {"pow": "power", "asin": "arcsin", "acos": "arccos", "atan": "arctan"}
_NUMPY_NAMES |= {"atan2": "arctan2", "asinh": "arcsinh", "atanh": "arctanh", "remainder": ""}
_CREATORS = (
    np.zeros,
    np.ones,
    np.empty,
    np.full,
    np.eye,
    np.zeros_like,
    np.ones_like,
    np.empty_like,
    np.full_like,
)


def _norm(x: Any, ord: Any = None) -> Any:
    entries = np.ravel(x).tolist()
    if ord is None or (ord == 2 and np.ndim(x) == 1):
        return apply("sqrt", sum(apply("square", entry) for entry in entries))
    if np.ndim(x) != 1 or ord not in (1, np.inf):
        raise TypeError("only the norms 1, 2 and inf of a vector can be traced")
    return functools.reduce(
        functools.partial(apply, "add" if ord == 1 else "maximum"), map(abs, entries)
    )


def _determinant(matrix: Any) -> Any:
    """By the first row's minors, which needs no pivot."""
    if len(matrix) > 6:
        raise TypeError("a matrix that depends on the state can have at most 6 rows here")
    matrix = np.array(matrix, object)
    terms = (
        (
            (-1) ** k * entry * _determinant(np.delete(matrix[1:], k, 1))
            for k, entry in enumerate(matrix[0])
        )
        if len(matrix)
        else [1.0]
    )
    return sum(terms)


def _inverse(matrix: Any) -> Any:
    if symbol_in(matrix) is None:
        return np.linalg.inv(np.array(matrix, float))
    matrix = np.array(matrix, object)
    adjugate = np.empty_like(matrix)
    for i, j in np.ndindex(matrix.shape):
        adjugate[j, i] = (-1) ** (i + j) * _determinant(np.delete(np.delete(matrix, i, 0), j, 1))
    return apply("divide", adjugate, _determinant(matrix))


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    total = fp[0] + 0.0
    for (a, low), (b, high) in itertools.pairwise(zip(xp, fp, strict=True)):
        total = total + (high - low) / (b - a) * (clip(x, a, b) - a)
    return total


def _array(copy: bool) -> Callable[..., Any]:
    def array(value: Any, dtype: Any = None, **options: Any) -> Any:
        if dtype is not None and np.dtype(dtype) not in (np.dtype(float), np.dtype(object)):
            raise TypeError(f"an array of {np.dtype(dtype)} cannot hold a traced number")
        found = as_symbols((np.array if copy else np.asarray)(value, object, **options))
        return found.astype(float) if dtype is not None and copy else found

    return array


def _extreme(operation: str) -> Callable[..., Any]:
    def extreme(*values: Any) -> Any:
        return functools.reduce(
            functools.partial(apply, operation), values[0] if len(values) == 1 else values
        )

    return extreme


_SPECIAL: dict[Any, Callable[..., Any]] = {
    np.where: functools.partial(apply, "where"),
    np.clip: clip,
    np.array: _array(copy=True),
    np.asarray: _array(copy=False),
    np.asanyarray: _array(copy=False),
    np.float64: as_float,
    np.round: functools.partial(apply, "rint"),
    np.interp: _interp,
    np.isscalar: lambda value: isinstance(value, Symbol),
    np.linalg.norm: _norm,
    np.linalg.det: _determinant,
    np.linalg.inv: _inverse,
    np.linalg.solve: lambda a, b: _inverse(a) @ as_symbols(np.array(b, object)),
    math.log: lambda x, base=None: apply("log", x) / (1 if base is None else apply("log", base)),
    math.hypot: lambda *sides: _norm(list(sides)),
    builtins.max: _extreme("maximum"),
    builtins.min: _extreme("minimum"),
}


def traceable(function: Any) -> Callable[..., Any]:
    """A library's function, which gets plain arrays wherever no symbol is involved."""
    name, special = getattr(function, "__name__", ""), _SPECIAL.get(function)
    in_math = getattr(math, name, None) is function
    if special is None and (isinstance(function, np.ufunc) or in_math):
        name = _NUMPY_NAMES.get(name, name) if in_math else name
        special = functools.partial(apply, name) if name in OPERATIONS else None

    def call(*arguments: Any, **options: Any) -> Any:
        if function in (builtins.min, builtins.max) and len(arguments) == 1:
            arguments = (list(arguments[0]),)
        if function in _CREATORS:
            made = function(*arguments, **options)
            return as_symbols(made.astype(object)) if made.dtype == float else made
        if symbol_in([*arguments, *options.values()]) is not None:
            return as_symbols((special or function)(*arguments, **options))
        plain = [_floats(argument) for argument in arguments]
        result = function(*plain, **options)
        for given, used in zip(arguments, plain, strict=True):
            if used is not given:  # the function may have written into its argument, or returned it
                given[...] = used
                result = given if result is used else result
        # An array that was typed out may yet have symbols put in it.
        fresh = function is np.array and result.dtype == float
        return as_symbols(result.astype(object)) if fresh else result

    for attribute in "reduce", "outer", "accumulate", "dtype":
        if hasattr(function, attribute):
            setattr(
                call,
                attribute,
                np.dtype(function)
                if attribute == "dtype" and isinstance(function, type)
                else getattr(function, attribute),
            )
    return call


def _floats(value: Any) -> Any:
    return np.array(value.tolist(), float) if isinstance(value, Symbols) else value
