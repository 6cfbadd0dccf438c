"""Numbers that record what is done to them."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable
from typing import Any, NoReturn, Protocol

import numpy as np

OPERATIONS = frozenset(
    """add subtract multiply divide negative positive power float_power square reciprocal sqrt cbrt
    absolute fabs maximum minimum sign copysign floor ceil rint trunc remainder floor_divide fmod
    exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan arctan2 hypot sinh cosh
    tanh arcsinh arctanh deg2rad rad2deg radians degrees heaviside conjugate greater greater_equal
    less less_equal equal not_equal logical_and logical_or logical_not""".split()  # noqa: SIM905
)
TRUTHS = frozenset(
    name for name in OPERATIONS if name.startswith(("greater", "less", "equal", "not", "logical"))
)
_ON_TRUTHS = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not"}


class Recorder(Protocol):
    """What a symbol asks of its tracer."""

    def apply(self, operation: str, *operands: Any) -> Symbol: ...
    def decide(self, symbol: Symbol) -> bool: ...
    def concrete(self, symbol: Symbol, purpose: str) -> float: ...
    def refuse(self, reason: str) -> NoReturn: ...


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Symbol, *other: Any) -> Any:
        return apply(name, *other, self) if reflected else apply(name, self, *other)

    return method


class Symbol:
    """Stands for a float64, or if ``truth`` for a NumPy Boolean."""

    shape, ndim, size = (), 0, 1

    def __init__(self, tracer: Recorder, node: int, truth: bool = False) -> None:
        self.tracer, self.node, self.truth = tracer, node, truth

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __floordiv__, __rfloordiv__ = _operator("floor_divide"), _operator("floor_divide", True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __and__ = __rand__ = _operator("bitwise_and")
    __or__ = __ror__ = _operator("bitwise_or")
    __neg__, __pos__ = _operator("negative"), _operator("positive")
    __abs__, __invert__ = _operator("absolute"), _operator("invert")
    __floor__, __ceil__, __trunc__ = _operator("floor"), _operator("ceil"), _operator("trunc")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")  # type: ignore[assignment]

    def __bool__(self) -> bool:
        return self.tracer.decide(self)

    def __float__(self) -> float:
        return self.tracer.concrete(self, "a plain float")

    def __int__(self) -> int:
        return int(bool(self) if self.truth else self.tracer.concrete(self, "an int"))

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.tracer.concrete(self, "a rounded number"), digits)

    def __hash__(self) -> int:
        return hash(self.tracer.concrete(self, "a key"))

    def __deepcopy__(self, memo: Any) -> Symbol:
        return self

    def item(self) -> Symbol:
        return self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return on_arrays(ufunc, method, inputs, options)


class Symbols(np.ndarray):
    """An array of symbols and numbers, which stands for one of float64."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:  # type: ignore[override]
        return on_arrays(ufunc, method, inputs, options)

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:  # type: ignore[override]
        if np.dtype(dtype) in (np.dtype(float), np.dtype(object)):
            return as_symbols(np.frompyfunc(as_float, 1, 1)(np.asarray(self)))
        return np.asarray(self).astype(dtype, *arguments, **options)

    def clip(self, min: Any = None, max: Any = None) -> Any:  # type: ignore[override]
        return clip(self, min, max)


def as_symbols(value: Any) -> Any:
    """An array of objects as ``Symbols``; anything else as it is."""
    is_objects = isinstance(value, np.ndarray) and value.dtype == object
    return value.view(Symbols) if is_objects else value


def as_float(value: Any = 0.0) -> Any:
    """``float``, for symbols too."""
    if isinstance(value, Symbols) and value.size == 1:
        value = value.item()
    return Symbol(value.tracer, value.node) if isinstance(value, Symbol) else float(value)


as_float.dtype = np.dtype(float)  # type: ignore[attr-defined]  # so that NumPy takes it for float


def symbol_in(value: Any) -> Symbol | None:
    """Some symbol in a number, or in nested sequences and arrays."""
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist() if value.dtype == object else ()
    if isinstance(value, list | tuple):
        return next((found for item in value if (found := symbol_in(item)) is not None), None)
    return value if isinstance(value, Symbol) else None


def apply(operation: str, *operands: Any) -> Any:
    """One operation, on numbers and symbols, or entry by entry on arrays of them."""
    if any(isinstance(operand, np.ndarray | list | tuple) for operand in operands):
        each = np.frompyfunc(functools.partial(apply, operation), len(operands), 1)
        return as_symbols(each(*map(_objects, operands)))
    if (symbol := symbol_in(operands)) is None:
        result = getattr(np, operation)(*operands)
        return result[()] if isinstance(result, np.ndarray) else result
    if not all(isinstance(operand, Symbol | numbers.Real | np.bool_) for operand in operands):
        symbol.tracer.refuse(f"{operation} is applied to something other than real numbers")
    truths = [
        operand.truth if isinstance(operand, Symbol) else isinstance(operand, bool | np.bool_)
        for operand in operands
    ]
    if all(truths):  # NumPy adds and multiplies Booleans as such
        operation = ({"add": "logical_or", "multiply": "logical_and"} | _ON_TRUTHS).get(
            operation, operation
        )
    if operation not in OPERATIONS and operation != "where":
        symbol.tracer.refuse(f"the function {operation} has no enclosure here")
    return symbol.tracer.apply(operation, *operands)


def on_arrays(
    ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """A call of a ufunc that has symbols among its inputs."""
    (out,), name = options.pop("out", (None,)), ufunc.__name__
    if name == "matmul":
        result = ufunc(*map(_objects, inputs), **options)
    elif method == "__call__" and not options:
        result = clip(*inputs) if name == "clip" else apply(name, *inputs)
    else:  # a reduction, which begins with the first entry
        options.pop("dtype", None)
        each = np.frompyfunc(functools.partial(_reduced, name), ufunc.nin, 1, identity=None)
        result = getattr(each, method)(*map(_objects, inputs), **options)
    if out is None:
        return as_symbols(result)
    out[...] = result
    return out


def _reduced(operation: str, first: Any, second: Any) -> Any:
    """A sum counts Booleans."""
    if operation == "add":
        first, second = as_float(first), as_float(second)
    return apply(operation, first, second)


def clip(value: Any, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Any:
    """``np.clip``."""
    low, high = bounds.pop("min", a_min), bounds.pop("max", a_max)
    if bounds:
        raise TypeError(f"clip takes no {', '.join(bounds)} here")
    value = value if low is None else apply("maximum", value, low)
    return value if high is None else apply("minimum", value, high)


def _objects(value: Any) -> Any:
    return np.array(value, object).view(np.ndarray)
