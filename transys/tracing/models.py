"""What the functions of ``math``, NumPy and the builtins do to symbols.

``MODELS`` is used when an argument holds a symbol, and ``ALWAYS`` whatever the arguments are. A
model gives what the function would, up to round-off: the same value, type and shape, a view where
that gives a view, and an exception where that raises one.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import arrays
from .arrays import SymbolArray, as_array, combined, example, has_symbols, moved, on_numbers, plain
from .recorder import RUN, refuse
from .symbols import (
    Symbol,
    both,
    cast,
    formula,
    kinds_of,
    may_be_undefined,
    raise_on_overflow,
    raise_where,
    whole,
)

Model = Callable[..., Any]
_function: Any  # of the loops that fill the tables
_MAX_ROWS = 6  # of a matrix with symbols that is inverted

# ---- math and the builtins


def _number(value: Any) -> Any:
    """An argument of a function of ``math``."""
    return cast(value.item() if type(value) is SymbolArray else value, np.float64)


_UNDEFINED_WHERE: dict[str, Model] = {
    "sqrt": lambda a: a < 0,
    "log1p": lambda a: a <= -1,
    "arccosh": lambda a: a < 1,
    "arctanh": lambda a: abs(a) >= 1,
    "fmod": lambda a, b: b == 0,
    "power": lambda a, b: both(a == 0, b < 0) | both(a < 0, b != np.floor(b)),
}
_UNDEFINED_WHERE |= dict.fromkeys(["log", "log2", "log10"], lambda a: a <= 0)
_UNDEFINED_WHERE |= dict.fromkeys(["arcsin", "arccos"], lambda a: abs(a) > 1)
_MATH = {name: name for name in "sqrt cbrt fabs copysign fmod log log2 log10 log1p".split()}  # noqa: SIM905
_MATH |= {name: name for name in "exp exp2 expm1 erf erfc degrees radians".split()}  # noqa: SIM905
_MATH |= {name + h: name + h for name in ("sin", "cos", "tan") for h in ("", "h")}
_MATH |= {f"a{name}{h}": f"arc{name}{h}" for name in ("sin", "cos", "tan") for h in ("", "h")}
_MATH |= {"atan2": "arctan2", "pow": "power"}


def _math(operation: str, *arguments: Any) -> Any:
    operands = [_number(argument) for argument in arguments]
    if not has_symbols(operands):
        return float(getattr(np, operation)(*operands))
    result = formula(operation, *operands)
    if operation in _UNDEFINED_WHERE:
        raise_where(_UNDEFINED_WHERE[operation](*operands), ValueError("math domain error"), result)
    is_exponential = operation == "power" and type(operands[1]) is Symbol
    if is_exponential or operation in ("exp", "exp2", "expm1", "sinh", "cosh"):
        raise_on_overflow(result)
    return cast(result, float)


def _log(x: Any, base: Any = None) -> Any:
    def natural(value: Any) -> Any:
        return _math("log", value) if has_symbols(value) else on_numbers(math.log, value)

    return natural(x) if base is None else natural(x) / natural(base)


def _hypot(*sides: Any) -> Any:
    return cast(_norm([_number(side) for side in sides]), float)


def _isclose(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> bool:
    a, b = _finite(_number(a)), _finite(_number(b))
    return bool(abs(a - b) <= np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol))


def _finite(value: Any) -> Any:
    if not has_symbols(value) and not np.isfinite(plain(value)).all():
        refuse("closeness to an infinity has no model here")
    return value


def _rounding(name: str, value: Any) -> Any:
    getattr(math, name)(example(value))  # not every type has each way to round
    return whole(name, _number(value))


def _int(value: Any) -> Any:
    value = value.item() if type(value) is SymbolArray else value
    return int(value) if isinstance(value, bool | np.bool_) else whole("trunc", value)


def _extreme(builtin: Model, operation: str, beats: str) -> Model:
    """``max(a, b)`` is b if b > a, and otherwise a, even if either is NaN."""

    def of_two(a: Any, b: Any) -> Any:
        kinds = {*kinds_of(a), *kinds_of(b)}
        are_numbers = all(side.__class__ in (int, float, np.int64, np.float64) for side in (a, b))
        if not (
            are_numbers and has_symbols((a, b)) and kinds <= {int, float, np.int64, np.float64}
        ):
            return builtin(a, b)
        if len(kinds) > 1 and RUN.get().one_kind:
            return builtin(a, b)
        if may_be_undefined(b):
            found = formula("where", formula(beats, b, a), b, a)
        else:
            found = formula(operation, a, b)
        return Symbol(found._node, *kinds)

    def extreme(*values: Any, **options: Any) -> Any:
        values = tuple(values[0]) if len(values) == 1 else values
        if options or not values or Symbol not in map(type, values):
            return builtin(values, **options)
        return functools.reduce(of_two, values)

    return extreme


# ---- new arrays


def _converter(function: Model) -> Model:
    """``np.array`` and its like, which copy or not just as they do for numbers."""

    def convert(value: Any, dtype: Any = None, **options: Any) -> Any:
        dtype = plain(dtype)
        if dtype is not None and np.dtype(dtype) == np.dtype(object):
            return SymbolArray(function(arrays.boxes(value), object, **options), object)
        if type(value) is not SymbolArray and not has_symbols(value):
            return on_numbers(function, value, dtype, **options)
        array = as_array(value)
        if dtype is not None:
            array = array.astype(dtype, copy=False)
        found = function(array._data, **options)
        return array if found is array._data else array._like(found)

    return convert


def _blank(function: Model) -> Model:
    """``np.zeros_like`` and its like. What is left empty is undefined."""

    def blank(first: Any, *arguments: Any, **options: Any) -> Any:
        like = example(as_array(first)) if function.__name__.endswith("like") else first
        made = on_numbers(function, like, *arguments, **options)
        if "empty" in function.__name__:
            made[...] = math.nan if made.dtype.kind == "f" else 0
        return made

    return blank


def _full(function: Model) -> Model:
    def full(first: Any, fill_value: Any, *arguments: Any, **options: Any) -> Any:
        made = _blank(function)(first, example(as_array(fill_value)), *arguments, **options)
        made[...] = fill_value
        return made

    return full


def _fill_diagonal(a: Any, val: Any) -> None:
    a[np.diag_indices(min(a.shape), a.ndim)] = val


def _copy_to(dst: Any, src: Any, casting: str = "same_kind", where: Any = True) -> None:
    if not np.can_cast(as_array(src).dtype, dst.dtype, casting):  # type: ignore[arg-type]
        refuse("the array cannot take those values")
    dst[...] = src if where is True else arrays.where(where, src, dst)


def _alike(values: Any, array: Any) -> Any:
    if as_array(values).shape not in ((), array.shape):
        refuse("values that are repeated to fill an array have no model here")
    return values


def _from_iterable(iter: Any, dtype: Any, count: int = -1) -> Any:
    values = list(iter if count < 0 else itertools.islice(iter, count))
    if not has_symbols(values):
        return on_numbers(np.fromiter, values, dtype, count)
    like = np.fromiter(example(values), dtype, count)
    return as_array([cast(value, like.dtype.type) for value in values])


def _put(a: Any, ind: Any, v: Any) -> None:
    at = np.unravel_index(np.arange(a.size)[np.ravel(plain(ind))], a.shape)
    a[at] = as_array(v).ravel()


def _joining(function: Model) -> Model:
    return lambda parts, *rest, **options: moved(
        function, [0], [as_array(part) for part in parts], *rest, **options
    )


# ---- NumPy


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = as_array(x).astype(float, copy=False)
    of_vectors = isinstance(axis, int) or (axis is None and x.ndim == 1)
    if ord is None or ord == "fro" or (ord == 2 and of_vectors):
        return np.sqrt(np.square(x).sum(axis, keepdims=keepdims))
    if not of_vectors or ord not in (1, np.inf):
        refuse("only the norms 1, 2 and inf of a vector can be traced")
    return (abs(x).sum if ord == 1 else abs(x).max)(axis, keepdims=keepdims)


def _square(matrix: Any) -> Any:
    found = arrays.entries(matrix, float)
    if found.ndim != 2 or len(found) != found.shape[1] or len(found) > _MAX_ROWS:
        refuse(f"a matrix that depends on the state must be square, of at most {_MAX_ROWS} rows")
    return np.asarray(found)


def _minor(matrix: Any, row: int, column: int) -> Any:
    return (-1) ** (row + column), np.delete(np.delete(matrix, row, 0), column, 1)


def _expanded(matrix: Any) -> Any:
    """The determinant, by the first row's minors, which needs no pivot."""
    minors = (_minor(matrix, 0, k) for k in range(len(matrix)))
    terms = [sign * matrix[0, k] * _expanded(rest) for k, (sign, rest) in enumerate(minors)]
    return sum(terms) if terms else np.float64(1)


def _inverse(a: Any) -> Any:
    if not has_symbols(a):
        return on_numbers(np.linalg.inv, a)
    matrix = _square(a)
    adjugate, determinant = np.empty_like(matrix), _expanded(matrix)
    for i, j in np.ndindex(matrix.shape):
        sign, rest = _minor(matrix, i, j)
        adjugate[j, i] = sign * _expanded(rest)
    inverse = SymbolArray(adjugate.view(as_array(a).__class__), float) / determinant
    raise_where(determinant == 0, np.linalg.LinAlgError("Singular matrix"), inverse[0, 0])
    return inverse


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    """``np.interp``, as a sum of ramps, which shows an enclosure that it never jumps."""
    xp, x = np.asarray(plain(xp), float), as_array(x).astype(float, copy=False)
    fp = as_array(fp).astype(float)
    if not (np.diff(xp) > 0).all() or not np.isfinite([*xp, *example(fp)]).all():
        refuse("a table must be finite, and its points must increase")
    total = fp[0] + np.float64(0) if len(xp) > 1 else fp[0] + 0 * x
    for (a, low), (b, high) in itertools.pairwise(zip(xp, fp, strict=True)):
        total = total + (high - low) / (b - a) * (arrays.clip(x, a, b) - a)
    for beyond, value in (x < xp[0], left), (x > xp[-1], right):
        total = total if value is None else arrays.where(beyond, value, total)[()]
    return total


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    like = np.select(*example((list(condlist), list(choicelist), default)))
    for condition, choice in reversed([*zip(condlist, choicelist, strict=True)]):
        default = arrays.where(condition, choice, default)
    return default.astype(like.dtype)


def _close(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    a, b = (as_array(_finite(side)).astype(float) for side in (a, b))
    return abs(a - b) <= atol + rtol * abs(b)


def _polyval(p: Any, x: Any) -> Any:
    """``np.polyval``, by Horner's rule."""
    x = as_array(x)
    return functools.reduce(lambda y, c: y * x + c, as_array(p), _blank(np.zeros_like)(x))


def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return arrays.mean(a, axis)
    if isinstance(axis, int) and as_array(weights).shape == (as_array(a).shape[axis],):
        a, axis = moved(np.moveaxis, [0], a, axis, -1), -1
        weights = moved(np.broadcast_to, [0], weights, a.shape)
    if as_array(a).shape != as_array(weights).shape:
        refuse("weights must have the shape of the array")
    a, weights = as_array(a).astype(float), as_array(weights).astype(float)
    raise_where(np.any(weights.sum(axis) == 0), ZeroDivisionError("weights sum to zero"))
    return (a * weights).sum(axis) / weights.sum(axis)


def _nan_to_num(x: Any, **replacements: Any) -> Any:
    on_numbers(np.nan_to_num, 0.0, **replacements)
    if not replacements.get("copy", True):
        refuse("nan_to_num has no model in place")
    np.isfinite(x)  # which refuses what may not be
    return as_array(x).copy()[()]


def _pad(array: Any, pad_width: Any, mode: str = "constant", **options: Any) -> Any:
    if as_array(array).dtype != float and mode != "constant":
        refuse("only an array of floats can be padded in that way here")
    return moved(np.pad, [0], array, pad_width, mode, **options)


def _median(a: Any, axis: int | None = None) -> Any:
    a = moved(np.asarray, [0], as_array(a).astype(float))
    lined_up = a.ravel() if axis is None else moved(np.moveaxis, [0], a, axis, 0)
    ordered = arrays.compared(np.sort, lined_up, 0)
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    start, stop = (as_array(end).astype(float) for end in (start, stop))
    return start + np.multiply.outer(np.linspace(0, 1, num, endpoint), stop - start)


MODELS: dict[Any, Model] = {
    math.log: _log,
    math.hypot: _hypot,
    math.dist: lambda p, q: _hypot(*(_number(a) - _number(b) for a, b in zip(p, q, strict=True))),
    math.isclose: _isclose,
    float: lambda value: cast(_number(value), float),
    int: _int,
    np.where: lambda *given: arrays.where(*given) if given[1:] else on_numbers(np.where, *given),
    np.clip: arrays.clip,
    np.round: arrays.around,
    np.around: arrays.around,
    np.mean: arrays.mean,
    np.var: arrays.variance,
    np.std: arrays.METHODS["std"],
    np.average: _average,
    np.count_nonzero: lambda a, axis=None: as_array(a).astype(bool).sum(axis),
    np.interp: interp,
    np.select: _select,
    np.isclose: _close,
    np.allclose: lambda *arguments, **options: bool(_close(*arguments, **options).all()),
    np.polyval: _polyval,
    np.linspace: _linspace,
    np.nan_to_num: _nan_to_num,
    np.median: _median,
    np.pad: _pad,
    np.result_type: lambda *given: (
        arrays.tried(lambda *a: np.zeros(0, np.result_type(*a)), *given).dtype
    ),
    np.ptp: lambda a, axis=None: as_array(a).max(axis) - as_array(a).min(axis),
    np.linalg.norm: _norm,
    np.linalg.det: lambda a: _expanded(_square(a)),
    np.linalg.inv: _inverse,
    np.linalg.solve: lambda a, b: _inverse(np.asarray(a) if not has_symbols(a) else a) @ b,
}
MODELS = {getattr(math, a): functools.partial(_math, b) for a, b in _MATH.items()} | MODELS
for _name in "floor", "ceil", "trunc":
    MODELS[getattr(math, _name)] = functools.partial(_rounding, _name)
for _name in "isfinite", "isnan", "isinf":
    MODELS[getattr(math, _name)] = lambda value, name=_name: bool(formula(name, _number(value)))
for _kind in np.float64, np.int64, np.bool_:
    MODELS[_kind] = lambda value, kind=_kind: as_array(value).astype(kind, copy=False)[()]
for _name, _ufunc in (arrays.REDUCTIONS | {"amax": np.maximum, "amin": np.minimum}).items():
    MODELS[getattr(np, _name)] = functools.partial(arrays.reduced, _ufunc)
for _name, _ufunc in arrays.ACCUMULATIONS.items():
    MODELS[getattr(np, _name)] = functools.partial(arrays.accumulated, _ufunc)
for _name in "shape", "ndim", "size", "isscalar", "iscomplexobj", "isrealobj", "iterable":
    MODELS[getattr(np, _name)] = lambda a, *rest, name=_name: getattr(np, name)(example(a), *rest)
for _name in "dot", "inner", "outer", "kron", "cross", "tensordot", "convolve", "vdot":
    MODELS[getattr(np, _name)] = functools.partial(combined, getattr(np, _name), [0, 1])
for _function in np.trace, np.diff, np.linalg.matrix_power, np.linalg.multi_dot:
    MODELS[_function] = functools.partial(combined, _function, [0])
MODELS[np.einsum] = functools.partial(combined, np.einsum, range(1, 33))

ALWAYS: dict[Any, Model] = {
    max: _extreme(max, "maximum", "greater"),
    min: _extreme(min, "minimum", "less"),
    math.prod: math.prod,
    math.fsum: lambda terms: cast(sum(map(_number, terms)), float),
    np.real: lambda val: val.real,
    np.fill_diagonal: _fill_diagonal,
    np.copyto: _copy_to,
    np.put: _put,
    np.block: lambda rows: moved(np.block, [0], arrays.mapped(as_array, rows)),
    np.append: functools.partial(moved, np.append, [0, 1]),
    np.insert: lambda arr, obj, values, axis=None: moved(
        np.insert, [0, 2], arr, obj, as_array(values).astype(as_array(arr).dtype), axis
    ),
    np.argsort: arrays.argsort,
    np.putmask: lambda a, mask, values: _copy_to(a, _alike(values, a), where=mask),
    np.ndenumerate: lambda a: ((at, as_array(a)[at]) for at in np.ndindex(as_array(a).shape)),
    np.fromiter: _from_iterable,
}
for _function in np.array, np.asarray, np.asanyarray, np.ascontiguousarray, np.asfortranarray:
    ALWAYS[_function] = _converter(_function)
for _function in np.empty, np.empty_like, np.zeros_like, np.ones_like:
    ALWAYS[_function] = _blank(_function)
for _function in np.full, np.full_like:
    ALWAYS[_function] = _full(_function)
for _function in np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack:
    ALWAYS[_function] = _joining(_function)
for _function in np.atleast_1d, np.atleast_2d, np.broadcast_arrays, np.meshgrid:
    ALWAYS[_function] = functools.partial(moved, _function, range(32))
for _name in """copy reshape ravel squeeze expand_dims transpose swapaxes moveaxis broadcast_to flip
    flipud fliplr roll tile repeat take delete split array_split hsplit vsplit diag diagflat
    diagonal tril triu asmatrix matrix""".split():  # noqa: SIM905
    ALWAYS[getattr(np, _name)] = functools.partial(moved, getattr(np, _name), [0])
for _function in np.sort, np.argmax, np.argmin, np.searchsorted:
    ALWAYS[_function] = functools.partial(arrays.compared, _function)
ALWAYS[np.choose] = functools.partial(moved, np.choose, [1])
