"""Numbers that record what is done to them.

A symbol has a node, which is its value, and a *kind*, which is the type of the number that it
stands for. The kind of a result is not modelled: the operation is tried on real numbers of the
operands' kinds. A truth value of Python's own is never a symbol, since there are only two such
objects; the run branches instead. Whatever is not written here is refused.

``max(0, x)`` is an ``int`` or a ``float64``, as x has it. Its symbol has both kinds, for as long as
they act alike. If ever they do not, the trace begins again, and ``max`` is a branch.
"""

from __future__ import annotations

import functools
import itertools
import math
import numbers
import operator
import sys
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from .graph import OPERATIONS, TRUTHS, Node
from .recorder import AS_TEXT, RUN, is_copied, is_users, may_be_caught, need_one_kind, place, refuse

KINDS = (np.float64, float, np.int64, np.longlong, np.int32, int, np.bool_)  # the widest first
_FLOATS, _TRUTHS = (np.float64, float), {bool, np.bool_}
# What NumPy does when the result is a truth value.
_ON_TRUTHS = {"add": "logical_or", "multiply": "logical_and", "invert": "logical_not"}
_ON_TRUTHS |= {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor")}
BINARY = {
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "truediv": "divide",
    "floordiv": "floor_divide",
    "mod": "remainder",
    "pow": "power",
    "and": "bitwise_and",
    "or": "bitwise_or",
    "xor": "bitwise_xor",
}
ONE_WAY = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
ONE_WAY |= {"eq": "equal", "ne": "not_equal", "neg": "negative", "pos": "positive"}
ONE_WAY |= {"abs": "absolute", "invert": "invert"}
_ASKED_OF_THE_RIGHT = [f"__r{name}__" for name in BINARY]
_ASKED_OF_THE_RIGHT += [f"__{name}__" for name in ("lt", "le", "gt", "ge", "eq", "ne")]
_LIMITS: dict[Any, float] = {np.int32: 2.0**31, np.int64: 2.0**63, np.longlong: 2.0**63}


class StandIn:
    """What traced code holds in the place of something else."""

    __slots__ = ()

    def _plain(self) -> Any:
        """The thing itself, for code that knows nothing of tracing; or a refusal."""
        raise NotImplementedError

    def __deepcopy__(self, memo: Any) -> Any:
        return self

    def __copy__(self) -> Any:
        return self


class Symbol(StandIn):
    """Stands for a number of the type ``_kind``. ``isinstance`` takes it for one."""

    __slots__ = ("_kind", "_kinds", "_node")

    def __init__(self, node: int, kind: type = np.float64, *others: type) -> None:
        self._node, self._kinds = node, tuple(sorted({kind, *others}, key=(*KINDS, bool).index))
        self._kind = self._kinds[0]

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        if self._kinds[1:] and is_users(sys._getframe(1)):
            need_one_kind()
        return self._kind

    def _plain(self) -> Any:
        if self._kind is not np.bool_:
            refuse("a number that depends on the state is needed as a plain number")
        return np.bool_(bool(self))

    def __bool__(self) -> bool:
        return RUN.get().decide(cast(self, np.bool_)._node)

    def __float__(self) -> float:
        return float(self._plain())

    def __int__(self) -> int:
        return int(self._plain())

    def __index__(self) -> NoReturn:
        refuse("a number that depends on the state is needed as an index")

    def __hash__(self) -> int:
        return hash(self._plain())

    def __array__(self, *arguments: Any, **options: Any) -> Any:
        return np.array(self._plain())

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        from .arrays import on_arrays

        return on_arrays(ufunc, method, *inputs, **options)

    def __round__(self, digits: int | None = None) -> Any:
        if self._kind is np.bool_:
            refuse("NumPy rounds no truth value")
        if digits is None:
            return whole("rint", self)
        return Symbol(rounded(self, digits)._node, *self._kinds)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return operator.floordiv(self, other), operator.mod(self, other)

    def __rdivmod__(self, other: Any) -> tuple[Any, Any]:
        return operator.floordiv(other, self), operator.mod(other, self)

    def __format__(self, specification: str = "") -> str:
        """Text may be printed, or go into an exception. It must not be computed with."""
        RUN.get().unprinted_text.append(place())
        return AS_TEXT

    def __repr__(self) -> str:
        return format(self)

    def __getattr__(self, name: str) -> Any:
        from .arrays import as_array

        if self._kinds[1:] and any(hasattr(kind, name) for kind in self._kinds):
            need_one_kind()
        getattr(self._kind, name)  # an AttributeError, if the number has no such thing
        if name in ("real", "conjugate", "conj", "copy"):
            return self if name == "real" else lambda: self
        if self._kind in (float, int) or name.startswith("_") or not hasattr(np.ndarray, name):
            refuse(f"{name} of a traced number has no model here")
        if name == "astype":
            return lambda dtype: as_array(self).astype(dtype)[()]
        return self if name == "T" else getattr(as_array(self), name)

    def __getitem__(self, key: Any) -> Any:
        from .arrays import as_array

        if self._kind in (float, int):
            refuse("a number is indexed")
        return as_array(self)[key]

    __iter__ = None


def _operator(name: str, operation: str, *, reflected: bool = False) -> Callable[..., Any]:
    function = getattr(operator, f"__{name}__")

    def method(self: Symbol, *others: Any) -> Any:
        operands = (*others, self) if reflected else (self, *others)
        if all(isinstance(other, numbers.Number | np.bool_) for other in others):
            if others and _goes_first(others[0], self):
                refuse(f"a {type(others[0]).__name__} is a number with operators of its own")
            return scalar(function, operation, *operands)
        spreads = self._kind not in (float, int) and name != "mul"  # over a list, as NumPy's do
        if isinstance(others[0], np.ndarray) or (spreads and isinstance(others[0], list | tuple)):
            return self.__array_ufunc__(getattr(np, operation), "__call__", *operands)
        if not reflected and self._kind not in (float, int) and _is_boxed(others[0], name):
            return function(self.item(), *others)
        return NotImplemented

    return method


def _is_boxed(other: Any, name: str) -> bool:
    """Whether NumPy's number would hand a user's object one of Python's own."""
    marks = ("__array_ufunc__", "__array_priority__", "__len__")
    is_asked = is_copied(getattr(type(other), f"__r{name}__", None))
    return is_asked and not any(hasattr(type(other), mark) for mark in marks)


def _goes_first(number: Any, symbol: Symbol) -> bool:
    """Whether Python might ask a user's class of numbers for the result, and not the symbol's."""
    if type(number) in (Symbol, *KINDS):
        return False
    if symbol._kinds == (np.float64,) and isinstance(number, float):
        return False
    return any(is_copied(getattr(type(number), name, None)) for name in _ASKED_OF_THE_RIGHT)


for _name, _operation in (BINARY | ONE_WAY).items():
    setattr(Symbol, f"__{_name}__", _operator(_name, _operation))
for _name, _operation in BINARY.items():
    setattr(Symbol, f"__r{_name}__", _operator(_name, _operation, reflected=True))


def node_of(value: Any) -> int:
    """That of a symbol, or of a real number."""
    if type(value) is Symbol:
        return value._node
    if not isinstance(value, numbers.Real | np.bool_):
        refuse(f"a real number is needed in the place of {value!r:.40}")
    return RUN.get().nodes.constant(float(value))


def formula(operation: str, *operands: Any) -> Any:
    """The symbol for an operation of a graph, or for one that is written in those."""
    if operation in _DERIVED:
        return _DERIVED[operation](*(cast(operand, np.float64) for operand in operands))
    if operation not in OPERATIONS and operation not in ("where", "erf"):
        refuse(f"the function {operation} has no enclosure here")
    node = RUN.get().record(Node(operation, tuple(map(node_of, operands))))
    return Symbol(node, np.bool_ if operation in TRUTHS else np.float64)


def may_be_undefined(value: Any) -> bool:
    """Whether a value can be NaN or infinite at some real point."""
    if type(value) is not Symbol:
        return not math.isfinite(value)
    return RUN.get().nodes.may_be_undefined[value._node]


def _if_defined(answer: bool) -> Callable[[Any], Any]:
    def test(value: Any) -> np.bool_:
        if may_be_undefined(value):
            refuse("it asks whether a number is finite, which an enclosure cannot answer")
        return np.bool_(answer)

    return test


def _ignoring_nan(operation: str) -> Callable[[Any, Any], Any]:
    return lambda a, b: _if_defined(True)(a) and _if_defined(True)(b) and formula(operation, a, b)


_DERIVED: dict[str, Callable[..., Any]] = {
    "logical_xor": lambda a, b: formula("not_equal", a != 0, b != 0),
    "arccosh": lambda a: formula("log", a + formula("sqrt", a - 1) * formula("sqrt", a + 1)),
    "logaddexp": lambda a, b: (
        formula("maximum", a, b) + formula("log1p", formula("exp", -abs(a - b)))
    ),
    "expit": lambda a: 0.5 + 0.5 * formula("tanh", a / 2),
    "logit": lambda a: formula("log", a / (1 - a)),
    "erfc": lambda a: 1 - formula("erf", a),
    "ndtr": lambda a: 0.5 + 0.5 * formula("erf", a / math.sqrt(2)),
    "isfinite": _if_defined(True),
    "isnan": _if_defined(False),
    "isinf": _if_defined(False),
    "fmax": _ignoring_nan("maximum"),
    "fmin": _ignoring_nan("minimum"),
}


def cast(value: Any, kind: type) -> Any:
    """A number or a symbol, as one of another type."""
    if kind is np.object_:
        return value
    if type(value) is not Symbol:
        return kind(value)
    if kind not in KINDS:
        refuse(f"a {kind.__name__} cannot hold a traced number")
    if kind is np.bool_ and value._kind is not np.bool_:
        return formula("not_equal", value, 0)
    if value._kind in _FLOATS and kind not in _FLOATS:
        value = formula("trunc", value)
    return _within_range(Symbol(value._node, kind))


def _within_range(value: Symbol) -> Symbol:
    """NumPy's integers wrap round where they overflow, so the function is left undefined there."""
    limit = min(_LIMITS.get(kind, math.inf) for kind in value._kinds)
    if limit < math.inf and not RUN.get().nodes.sizes[value._node] < limit:
        beyond = formula("greater_equal", formula("absolute", value), limit)
        RUN.get().exclude(beyond._node, None)
    return value


def rounded(value: Any, digits: int) -> Any:
    """To so many decimal places, with a tie to the even neighbour."""
    value, scale = cast(value, np.float64), 10.0 ** abs(operator.index(digits))
    if digits < 0:
        return formula("rint", value / scale) * scale
    return formula("rint", value * scale) / scale if digits else formula("rint", value)


def whole(operation: str, value: Symbol) -> Symbol:
    """An ``int`` of Python's, by rounding as the operation does."""
    if value._kind not in _FLOATS:
        return Symbol(value._node, int)
    if may_be_undefined(value):
        # Not by ``value != value``, which no enclosure over a box could refute.
        is_finite = formula("less_equal", abs(value), sys.float_info.max)
        raise_where(~is_finite, ValueError("NaN is no integer"), value)
    return Symbol(formula(operation, value)._node, int)


def kinds_of(value: Any) -> tuple[type, ...]:
    """The types of a symbol; or that of a number, without what a subclass adds."""
    if type(value) is Symbol:
        return value._kinds
    if isinstance(value, np.generic):
        return (type(value),)
    return (next((kind for kind in (bool, int, complex) if isinstance(value, kind)), float),)


@functools.cache
def _result_kinds(function: Callable[..., Any], *kinds: tuple[type, ...]) -> frozenset[type]:
    examples = ([kind(1) for kind in choice] for choice in itertools.product(*kinds))
    return frozenset(type(function(*operands)) for operands in examples)


def scalar(function: Callable[..., Any], operation: str, *operands: Any) -> Any:
    """What an operator or a ufunc gives for single numbers, of which some may be symbols."""
    operands = tuple(map(_as_decided, operands))
    if Symbol not in map(type, operands):
        return function(*operands)
    given = [kinds_of(operand) for operand in operands]
    if any(kinds[1:] for kinds in given) and not _act_alike(operation, given):
        need_one_kind()
    kinds = _result_kinds(function, *given)
    if kinds <= _TRUTHS:
        result = cast(formula(_ON_TRUTHS.get(operation, operation), *operands), np.bool_)
        if kinds == {bool} or type(result) is not Symbol:
            return bool(result) if kinds == {bool} else result
        return Symbol(result._node, *kinds)
    if not kinds <= set(KINDS):
        refuse(f"the result of {operation} is of a type that cannot be traced")
    if operation == "power" and kinds.isdisjoint(_FLOATS) and not _is_natural(operands[1]):
        if int not in kinds:
            raise_where(True, ValueError("NumPy raises an integer to no negative power"))
        if len(kinds) > 1:
            need_one_kind()
        kinds = frozenset({float})
    result = formula(operation, *operands)
    if kinds <= {float, int}:
        _raise_as_operators_do(operation, result, *operands)
    if operation == "reciprocal" and kinds.isdisjoint(_FLOATS):
        result = formula("trunc", result)
    result = Symbol(result._node, *kinds)
    return result if np.float64 in kinds else _within_range(result)


def _as_decided(value: Any) -> Any:
    """A truth value on which this run has branched is known."""
    if type(value) is Symbol and value._kinds == (np.bool_,) and value._node in RUN.get().decisions:
        return value._plain()
    return value


def _act_alike(operation: str, kinds: list[tuple[type, ...]]) -> bool:
    """Whether an operation means the same for each choice among its operands' kinds."""
    if all(not _TRUTHS.isdisjoint(choices) for choices in kinds):
        return operation in TRUTHS or operation in ("bitwise_and", "bitwise_or", "multiply")
    if operation in ("divide", "floor_divide", "remainder", "power"):  # only Python's own raise
        return not may_be_caught()
    return operation != "reciprocal"


def _is_natural(value: Any) -> bool:
    return isinstance(value, np.bool_) or bool(value >= 0)


def raise_where(condition: Any, error: Exception, undefined: Symbol | None = None) -> None:
    """Raise as numbers would. The symbol ``undefined`` has no value there."""
    if type(condition) is Symbol:
        RUN.get().raise_if(condition._node, error, None if undefined is None else undefined._node)
    elif condition:
        RUN.get().genuine.append(error)
        raise error


def both(first: Any, second: Any) -> Any:
    """The conjunction, which is no symbol if either side is plainly false."""
    known = [side for side in (first, second) if type(side) is not Symbol]
    return np.False_ if not all(known) else np.logical_and(first, second)


def _raise_as_operators_do(operation: str, result: Symbol, *operands: Any) -> None:
    """Python's own numbers raise where NumPy's give an infinity or NaN."""
    a, b = cast(operands[0], np.float64), cast(operands[-1], np.float64)
    if operation in ("divide", "floor_divide", "remainder"):
        raise_where(b == 0, ZeroDivisionError("division by zero"), result)
    elif operation == "power":
        raise_where(both(a == 0, b < 0), ZeroDivisionError("0 to a negative power"), result)
        if type(is_complex := both(a < 0, b != np.floor(b))) is Symbol:
            RUN.get().exclude(is_complex._node, result._node)
        if type(b) is Symbol:
            raise_on_overflow(result)


def raise_on_overflow(result: Any) -> None:
    """As Python's exponentials do."""
    raise_where(abs(result) > sys.float_info.max, OverflowError("math range error"), result)
