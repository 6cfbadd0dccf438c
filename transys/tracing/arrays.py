"""Arrays that may hold symbols.

Every array that traced code holds is a ``SymbolArray``, so any of them can be filled with symbols.
Its entries lie in an array of objects. NumPy itself indexes, reshapes and joins those, so views and
copies are just what they are for numbers. The type of a result is not modelled: the call is tried
on an *example*, which has a 1 in the place of each symbol.
"""

from __future__ import annotations

import functools
import itertools
import operator
import sys
from collections.abc import Callable, Container, Iterator
from typing import Any

import numpy as np

from .recorder import AS_TEXT, CHANGES, RUN, is_copied, need_one_kind, refuse
from .symbols import (
    BINARY,
    KINDS,
    ONE_WAY,
    StandIn,
    Symbol,
    cast,
    formula,
    node_of,
    rounded,
    scalar,
)

_MAX_FILLED = 10_000  # entries; a larger array of plain numbers stays so, and takes no symbol
REDUCTIONS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
REDUCTIONS |= {"any": np.logical_or, "all": np.logical_and}
ACCUMULATIONS = {"cumsum": np.add, "cumprod": np.multiply}
_MOVING_METHODS = {"reshape", "ravel", "flatten", "transpose", "squeeze", "swapaxes", "copy"}
_MOVING_METHODS |= {"take", "repeat", "diagonal", "compress"}
# python-control passes signals round an interconnection until they stop changing. Once they have,
# more rounds change nothing, so no branch is needed: it goes on until their formulas are the same.
_SETTLING = "InterconnectedSystem._compute_static_io"
_WRITES = "a library's function writes into its argument, and has no model here"
_ENTRY_KEYWORDS = ("a", "b", "v", "arr", "values", "prepend", "append")


class SymbolArray(StandIn):
    """Stands for an array of ``dtype``. ``isinstance`` takes it for one.

    ``_data`` holds objects, or else plain numbers; those from outside the call are read-only. An
    entry may be of a narrower kind than ``dtype``, and is cast as it is read.
    """

    __slots__ = ("_data", "dtype")
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, data: Any, dtype: Any) -> None:
        self._data, self.dtype = data, np.dtype(dtype)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._data)

    def _plain(self) -> Any:
        if self._data.dtype != object:
            return read_only(self._data)
        return read_only(each(plain, self._data).astype(self.dtype))

    def _like(self, found: Any) -> Any:
        """A view, a copy or an entry of ``_data``, as traced code is to see it."""
        if type(found) in (np.ndarray, np.matrix):
            fresh = found.dtype != object and not np.may_share_memory(found, self._data)
            dtype = self.dtype if found.dtype == object else found.dtype  # a field has its own
            return wrapped(found) if fresh else SymbolArray(found, dtype)
        return cast(found, self.dtype.type) if self._data.dtype == object else found

    def __getitem__(self, key: Any) -> Any:
        return self._like(self._data[plain(key)])

    def __setitem__(self, key: Any, value: Any) -> None:
        if not self._data.flags.writeable:
            refuse(CHANGES.format("an array"))
        if self._data.dtype != object:
            self._data[plain(key)] = plain(value)
            return
        given = entries(value, self.dtype)
        is_mask = type(key) is SymbolArray and key.dtype == bool and key.shape == self.shape
        if is_mask and not given.ndim and has_symbols(key):  # which needs no branch
            key, given = ..., entries(where(key, SymbolArray(given, self.dtype), self))
        index = plain(key)
        if type(self._data[index]) in (np.ndarray, np.matrix):
            self._data[index] = given
        else:
            self._data[index] = given.item()

    def __len__(self) -> int:
        return len(self._data)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __contains__(self, value: Any) -> bool:
        return bool(reduced(np.logical_or, operator.eq(self, value)))

    def __bool__(self) -> bool:
        return bool(self.item())

    def __float__(self) -> float:
        return float(self._plain())

    def __int__(self) -> int:
        return int(self._plain())

    def __index__(self) -> int:
        return operator.index(self._plain())

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self._plain(), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return on_arrays(ufunc, method, *inputs, **options)

    def __copy__(self) -> Any:
        return self._like(self._data.copy("K"))

    def __deepcopy__(self, memo: Any) -> Any:
        return self.__copy__()

    def __format__(self, specification: str = "") -> str:
        return format(Symbol(0)) if has_symbols(self) else format(self._plain(), specification)

    def __repr__(self) -> str:
        return format(self) if has_symbols(self) else repr(self._plain())

    __str__ = __format__

    def __getattr__(self, name: str) -> Any:
        getattr(type(self._data), name)  # an AttributeError, if an array has no such thing
        if name in ("ndim", "size"):
            return getattr(self._data, name)
        if name in ("T", "mT", "A", "A1"):
            return self._like(getattr(self._data, name))
        if name in _MOVING_METHODS:
            return functools.partial(moved, getattr(type(self._data), name), [0], self)
        if name in ("argmax", "argmin", "searchsorted"):
            return functools.partial(compared, getattr(np, name), self)
        if name == "argsort":
            return functools.partial(argsort, self)
        if name in ("itemsize", "nbytes") and has_symbols(self):
            return getattr(example(self), name)
        if name == "nonzero":
            return functools.partial(on_numbers, np.nonzero, self.astype(bool))
        if name in REDUCTIONS:
            return functools.partial(reduced, REDUCTIONS[name], self)
        if name in ACCUMULATIONS:
            return functools.partial(accumulated, ACCUMULATIONS[name], self)
        if name in ("real", "conj", "conjugate") and self.dtype.kind != "c":
            return self if name == "real" else lambda: self
        if name == "imag" and has_symbols(self):
            return wrapped(example(self).imag)
        if name in ("dot", "trace"):
            return functools.partial(combined, getattr(np, name), range(1 + (name == "dot")), self)
        if name in METHODS and has_symbols(self):
            return functools.partial(METHODS[name], self)
        if name.startswith("__array"):  # so that NumPy turns to ``__array__``
            raise AttributeError(name)
        found = getattr(self._plain(), name)
        return functools.partial(on_numbers, found) if callable(found) else wrapped(found)

    @property
    def shape(self) -> Any:
        return self._data.shape

    @shape.setter
    def shape(self, shape: Any) -> None:
        if not self._data.flags.writeable:
            refuse(CHANGES.format("an array"))
        self._data.shape = plain(shape)

    @property
    def flat(self) -> _Flat:
        return _Flat(self)

    def sort(self, *arguments: Any, **options: Any) -> None:
        self[...] = compared(np.sort, self, *arguments, **options)

    def view(self, *arguments: Any, **options: Any) -> Any:
        if arguments or options:
            return on_numbers(type(self._data).view, self, *arguments, **options)
        return SymbolArray(self._data.view(), self.dtype)

    def astype(self, dtype: Any, order: Any = "K", *, copy: bool = True) -> SymbolArray:
        if order != "K":
            found = self.astype(dtype, copy=copy)
            return found._like(np.asarray(found._data, order=order))
        if not copy and np.dtype(plain(dtype)) == self.dtype:
            return self
        if not has_symbols(self):
            return wrapped(self._plain().astype(plain(dtype)))
        return SymbolArray(entries(self, plain(dtype)), plain(dtype))

    def clip(self, *bounds: Any, **options: Any) -> Any:
        return clip(self, *bounds, **options)

    def fill(self, value: Any) -> None:
        self[...] = value

    def item(self, *index: Any) -> Any:
        entry = self._like(self._data.item(*index))
        if self.dtype == object:
            return entry
        if type(entry) is not Symbol:
            return entry.item() if isinstance(entry, np.generic) else entry
        return bool(entry) if self.dtype == bool else cast(entry, type(self.dtype.type(0).item()))

    def tolist(self) -> Any:
        if not self.ndim:
            return self.item()
        rows = np.asarray(self._data)
        return [SymbolArray(rows[k, ...], self.dtype).tolist() for k in range(len(rows))]


class _Flat(StandIn):
    """An array's ``flat``, which reads and writes the array as it is then."""

    def __init__(self, array: SymbolArray) -> None:
        self._array, self._next = array, 0

    def _plain(self) -> Any:
        return self._array._plain().flat

    def _at(self, key: Any) -> Any:
        self._next = 0  # as indexing does in NumPy
        return np.unravel_index(np.arange(len(self))[plain(key)], self._array.shape)

    def __getitem__(self, key: Any) -> Any:
        return self._array[self._at(key)]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._array[self._at(key)] = value

    def __len__(self) -> int:
        return int(self._array.size)

    def __iter__(self) -> _Flat:
        return self

    def __next__(self) -> Any:
        if self._next == len(self):
            raise StopIteration
        self._next += 1
        return self._array._like(self._array._data.flat[self._next - 1])

    def __getattr__(self, name: str) -> Any:
        refuse(f"{name} of an array's flat has no model here")

    def __eq__(self, other: object) -> bool:
        refuse("comparing an array's flat has no model here")


def _operator(ufunc: np.ufunc, order: str) -> Callable[..., Any]:
    def method(self: SymbolArray, *others: Any) -> Any:
        operands, used = (*others, self) if order == "r" else (self, *others), ufunc
        if any(getattr(other, "__array_ufunc__", ufunc) is None for other in others):
            return NotImplemented
        if ufunc is np.equal or ufunc is np.not_equal:
            if others[0] is None and self.dtype != object:
                return wrapped(np.full_like(example(self), ufunc is np.not_equal, bool))
            if ufunc is np.equal and sys._getframe(1).f_code.co_qualname == _SETTLING:
                return np.bool_(RUN.get().nodes.agree(*map(_nodes_of, operands)))
        if any(isinstance(operand, np.matrix) for operand in operands):
            if ufunc is np.power:
                return combined(np.linalg.matrix_power, [0], *operands)
            if ufunc is np.multiply and all(np.ndim(example(side)) for side in operands):
                used = np.matmul
        return on_arrays(used, "__call__", *operands, **({"out": self} if order == "i" else {}))

    return method


def _nodes_of(array: SymbolArray) -> list[int]:
    return [node_of(entry) for entry in array]


for _name, _operation in ONE_WAY.items():
    setattr(SymbolArray, f"__{_name}__", _operator(getattr(np, _operation), ""))
for _name, _operation in (BINARY | {"matmul": "matmul"}).items():
    for _order in "", "r", "i":
        setattr(SymbolArray, f"__{_order}{_name}__", _operator(getattr(np, _operation), _order))


def read_only(array: Any) -> Any:
    """A view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def each(function: Callable[..., Any], *arrays: Any) -> Any:
    """An array of objects: the function of the arrays' entries, after broadcasting."""
    # It is laid out as NumPy's results are, since that decides whether ``reshape`` gives a view.
    result = np.frompyfunc(function, len(arrays), 1)(*map(np.asarray, arrays))
    if not any(array.ndim for array in arrays):
        return _boxed(result)
    return result.view(np.matrix) if any(type(a) is np.matrix for a in arrays) else result


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """The function of each thing within nested lists, tuples and slices."""
    if type(value) is slice:
        return slice(*map(function, (value.start, value.stop, value.step)))
    if not isinstance(value, list | tuple):
        return function(value)
    items = [mapped(function, item) for item in value]
    if all(map(operator.is_, items, value)):
        return value
    return items if isinstance(value, list) else tuple.__new__(type(value), items)


def has_symbols(value: Any) -> bool:
    """Whether there is one in a number, an array, or nested lists and tuples of those."""
    if type(value) is SymbolArray:
        return value._data.dtype == object and Symbol in map(type, value._data.flat)
    return (
        any(map(has_symbols, value)) if isinstance(value, list | tuple) else type(value) is Symbol
    )


def plain(value: Any) -> Any:
    """Without stand-ins. The run branches on a truth value, and refuses any other symbol."""

    def of_one(item: Any) -> Any:
        if type(item) is dict:
            parts = [*item.items()]
            return item if (found := plain(parts)) is parts else dict(found)
        if is_copied(getattr(type(item), "__array__", None)):
            return plain(item.__array__())
        return item._plain() if issubclass(type(item), StandIn) else item

    return mapped(of_one, value)


def example(value: Any, choice: int = 0) -> Any:
    """Without stand-ins, and with a 1 in the place of each symbol; of that one among its kinds."""

    def of_one(item: Any) -> Any:
        if type(item) is SymbolArray and has_symbols(item):
            return np.ones_like(item._data, item.dtype)
        return item._kinds[choice](1) if type(item) is Symbol else plain(item)

    return mapped(of_one, value)


def tried(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result for examples, whose type must be the same for their widest and narrowest kinds."""
    widest, narrowest = (function(*example(arguments, choice)) for choice in (0, -1))
    if np.asarray(widest).dtype != np.asarray(narrowest).dtype:
        need_one_kind()
    return widest


def wrapped(value: Any) -> Any:
    """With a ``SymbolArray`` in the place of each array, which must be new."""

    def of_one(item: Any) -> Any:
        if type(item) not in (np.ndarray, np.matrix):
            return item
        fillable = item.dtype.type in KINDS and item.size <= _MAX_FILLED and item.flags.writeable
        return SymbolArray(item.astype(object) if fillable else item, item.dtype)

    return mapped(of_one, value)


def as_array(value: Any) -> SymbolArray:
    """``np.asanyarray``."""
    if type(value) is SymbolArray:
        return value
    if not has_symbols(value):
        return wrapped(np.array(plain(value), subok=True))
    like = tried(np.asarray, value)
    if type(value) is Symbol:
        return SymbolArray(_boxed(value), like.dtype)
    return SymbolArray(np.stack([np.asarray(entries(item)) for item in value]), like.dtype)


def _boxed(value: Any) -> Any:
    return np.fromiter([value], object, 1).reshape(())


def boxes(value: Any) -> Any:
    """As many dimensions as NumPy finds, with Python's own objects as entries."""
    shape = np.array(example(value), object).shape
    objects = [value.tolist() if type(value) is SymbolArray else value]
    for _ in shape:
        objects = [item for row in objects for item in row]
    return np.fromiter(objects, object, len(objects)).reshape(shape)


def entries(value: Any, dtype: Any = None) -> Any:
    """A new array of objects: the entries as they are read, and then cast to ``dtype``."""
    array = SymbolArray(_boxed(value), value._kind) if type(value) is Symbol else as_array(value)
    read = each(functools.partial(cast, kind=array.dtype.type), array._data)
    return read if dtype is None else each(functools.partial(cast, kind=np.dtype(dtype).type), read)


def on_numbers(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """Call a library's function on plain, read-only copies. So what it returns, or raises, is what
    it would for numbers."""
    given = (*arguments, *options.values())
    used = [plain(value) for value in given]
    if any(type(value) is str and AS_TEXT in value for value in used):
        refuse("it turns a number into text, and computes with that")
    if any(type(value) is str and value in ("now", "today") for value in used):
        refuse("it uses the time, which may not give the same in every call")
    if any(name.startswith("overwrite") and value for name, value in options.items()):
        refuse(_WRITES)
    try:
        result = function(*used[: len(arguments)], **dict(zip(options, used[len(arguments) :])))  # noqa: B905
    except Exception as error:
        if any(words in str(error) for words in ("read-only", "writ", "own its data")):
            refuse(_WRITES)
        RUN.get().genuine.append(error)
        raise

    def returned(item: Any) -> Any:
        for array, copy in zip(given, used, strict=True):
            if type(array) is SymbolArray and item is copy:
                return array
            if type(array) is SymbolArray and array._data.flags.writeable and _holds(item, copy):
                # It holds a copy where it would hold the array, so the array must stay as it is.
                RUN.get().lent.append((array._data, list(array._data.flat)))
        return wrapped(item)

    return mapped(returned, result)


def _holds(result: Any, array: Any) -> bool:
    """Whether a library's result may share the memory of an array."""
    if type(result) in (np.ndarray, np.matrix):
        return bool(np.may_share_memory(result, array))
    return not isinstance(result, int | float | complex | str | np.generic | np.dtype | type | None)


def _shaped(found: Any, like: Any, sources: list[Any]) -> Any:
    """What was found on objects, with the types that the example gave."""
    if isinstance(like, list | tuple):
        return type(like)(_shaped(*pair, sources) for pair in zip(found, like, strict=True))
    if type(found) not in (np.ndarray, np.matrix):
        found = _boxed(found)
    if found.shape != np.shape(like):
        refuse("a function of NumPy gives another shape for symbols than for numbers")
    if not isinstance(like, np.ndarray):
        return cast(found[()], type(like))
    if found.dtype != object and not any(np.may_share_memory(found, data) for data in sources):
        return wrapped(found.astype(like.dtype))
    return SymbolArray(found, like.dtype)


def _on_objects(
    function: Callable[..., Any],
    places: Container[int],
    objects: Callable[[Any, Any], Any],
    arguments: tuple[Any, ...],
    options: dict[str, Any],
) -> Any:
    """The arguments at ``places`` hold entries, and ``objects`` gives those. The rest are plain."""
    is_cast = options.get("dtype") is not None and has_symbols(arguments)
    if is_cast or options.get("out") is not None:
        refuse("out and dtype have no model here")
    sources: list[Any] = []

    def called(convert: Callable[[Any], Any]) -> Any:
        given = [convert(a) if k in places else plain(a) for k, a in enumerate(arguments)]
        named = {k: convert(a) if k in _ENTRY_KEYWORDS else plain(a) for k, a in options.items()}
        return function(*given, **named)

    def of_one(item: Any) -> Any:
        if type(item) not in (Symbol, SymbolArray):
            return plain(item)
        sources.append(objects(item, like))
        return sources[-1]

    def of_argument(value: Any) -> Any:
        return mapped(of_one, as_array(value) if _has_bare_symbols(value) else value)

    like = called(example)
    return _shaped(called(of_argument), like, sources)


def _has_bare_symbols(value: Any) -> bool:
    is_nested = isinstance(value, list | tuple)
    return any(map(_has_bare_symbols, value)) if is_nested else type(value) is Symbol


def moved(
    function: Callable[..., Any], places: Container[int], /, *arguments: Any, **options: Any
) -> Any:
    """Call a function that only moves or compares entries. It may return a view."""
    return _on_objects(function, places, lambda item, _: as_array(item)._data, arguments, options)


def compared(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """Call a function that orders entries. Objects are ordered as floats are, but for NaN."""
    given = [*arguments, *options.values()]
    if not has_symbols(given):
        return on_numbers(function, *arguments, **options)
    for part in filter(lambda part: isinstance(part, np.ndarray | list | tuple | float), given):
        if any(type(v) is not Symbol and v != v for v in as_array(part)._data.flat):
            refuse("it orders numbers among which is NaN")
    return moved(function, [0, 1] if function is np.searchsorted else [0], *arguments, **options)


def argsort(a: Any, axis: Any = -1, kind: Any = None, *, stable: Any = None) -> Any:
    """``np.argsort``. It breaks ties among floats in its own way, so it is given their ranks."""
    if not has_symbols(a):
        return on_numbers(np.argsort, a, axis, kind, stable=stable)
    a = as_array(a)
    order = compared(np.argsort, a, axis, "stable")
    if stable or kind in ("stable", "mergesort"):
        return order
    if a.ndim != 1 or a.dtype == bool:
        refuse('argsort has a model here only for a vector of numbers, or with kind="stable"')
    ranks = np.zeros(len(a), a.dtype)
    for lower, higher in itertools.pairwise(plain(order)):
        ranks[higher] = ranks[lower] + bool(a[lower] < a[higher])
    return on_numbers(np.argsort, ranks, axis, kind)


def combined(
    function: Callable[..., Any], places: Container[int], /, *arguments: Any, **options: Any
) -> Any:
    """Call a function that only adds, subtracts and multiplies entries, in its result's type."""
    if not has_symbols([*arguments, *options.values()]):
        return on_numbers(function, *arguments, **options)

    def objects(item: Any, like: Any) -> Any:
        found = entries(item, dtype := np.asarray(like).dtype)
        is_own = (
            type(item) is SymbolArray and item._data.dtype == object and item._data.flags.writeable
        )
        if not is_own or item.dtype != dtype:
            return found
        item._data[...] = found  # the same entries; the result may be a view of them
        return item._data

    return _on_objects(function, places, objects, arguments, options)


def on_arrays(ufunc: np.ufunc, method: str, /, *inputs: Any, **options: Any) -> Any:
    """A call of a ufunc, or of one of its methods."""
    out, mask = options.pop("out", None), options.pop("where", True)
    if method == "__call__" and len(inputs) > ufunc.nin:
        *given, out = inputs
        inputs = tuple(given)
    out = out[0] if type(out) is tuple else out
    if mask is not True and (out is None or method != "__call__"):
        refuse("where has a model only beside out")
    if not has_symbols(inputs):
        result = on_numbers(getattr(ufunc, method), *inputs, **options)
    elif method == "reduce":
        result = reduced(ufunc, *inputs, **({} if inputs[1:] else {"axis": 0}) | options)
    elif method == "accumulate":
        result = accumulated(ufunc, *inputs, **({} if inputs[1:] else {"axis": 0}) | options)
    elif options or method not in ("__call__", "outer") or ufunc.nout != 1:
        refuse(f"this use of {ufunc.__name__} has no model here")
    elif ufunc.signature:
        result = combined(ufunc, [0, 1], *inputs)
    else:
        result = _entry_by_entry(ufunc, method, inputs)
    if out is None:
        return result
    if type(out) is not SymbolArray or not np.can_cast(
        as_array(result).dtype, out.dtype, "same_kind"
    ):
        refuse(f"the array cannot take the result of {ufunc.__name__} in place")
    out[...] = result if mask is True else where(mask, result, out)
    return out


def _entry_by_entry(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...]) -> Any:
    one = functools.partial(scalar, ufunc, ufunc.__name__)
    if all(isinstance(value, int | float | np.generic) for value in inputs):
        return one(*inputs)
    like = tried(getattr(ufunc, method), *inputs)
    if any(as_array(value).dtype == object for value in inputs):  # NumPy uses their operators
        found = getattr(ufunc, method)(*(boxes(as_array(value)) for value in inputs))
        return SymbolArray(found, found.dtype) if type(found) is np.ndarray else found
    operands = [entries(value) for value in inputs]
    if method == "outer":
        operands[0] = operands[0].reshape(operands[0].shape + (1,) * operands[1].ndim)
    return _shaped(each(one, *operands), like, [])


def _folded(ufunc: np.ufunc, method: str, array: Any, axis: Any, options: dict[str, Any]) -> Any:
    """The entries are cast to the result's type first: a sum counts truth values."""
    if not has_symbols(array):
        return on_numbers(getattr(ufunc, method), array, axis, **options)
    if as_array(array).dtype == object:
        return as_array(array)._like(getattr(ufunc, method)(boxes(array), plain(axis), **options))
    options = {name: plain(value) for name, value in options.items()}
    like = getattr(ufunc, method)(example(array), plain(axis), **options)
    options.pop("dtype", None)
    if "initial" in options:
        options["initial"] = like.dtype.type(options["initial"])
    pairwise = np.frompyfunc(functools.partial(scalar, ufunc, ufunc.__name__), 2, 1, identity=None)
    found = getattr(pairwise, method)(entries(array, like.dtype), plain(axis), **options)
    return _shaped(found, like, [])


def reduced(ufunc: np.ufunc, a: Any, axis: Any = None, **options: Any) -> Any:
    """``np.sum`` and its like."""
    if isinstance(a, np.matrix) and axis is not None:
        options["keepdims"] = True
    return _folded(ufunc, "reduce", a, axis, options)


def accumulated(ufunc: np.ufunc, a: Any, axis: Any = None, **options: Any) -> Any:
    """``np.cumsum`` and its like."""
    if axis is None:
        a, axis = as_array(a).ravel(), -1
    return _folded(ufunc, "accumulate", a, axis, options)


def where(condition: Any, x: Any, y: Any) -> Any:
    """``np.where``."""
    like = tried(np.where, condition, x, y)

    def one(test: Any, first: Any, second: Any) -> Any:
        if type(test) is not Symbol:
            return first if test else second
        return Symbol(formula("where", test, first, second)._node, like.dtype.type)

    if like.dtype.type not in KINDS and has_symbols(condition):
        refuse(f"a {like.dtype} cannot hold a traced number")
    sides = (entries(side, like.dtype) for side in (x, y))
    return SymbolArray(np.asarray(each(one, entries(condition, bool), *sides)), like.dtype)


def clip(a: Any, a_min: Any = None, a_max: Any = None, *, out: Any = None, **bounds: Any) -> Any:
    """``np.clip``."""
    low, high = bounds.pop("min", a_min), bounds.pop("max", a_max)
    if bounds:
        refuse(f"clip has no model with {', '.join(bounds)}")
    result = as_array(a).__copy__()[()]
    for ufunc, bound in (np.maximum, low), (np.minimum, high):
        result = result if bound is None else on_arrays(ufunc, "__call__", result, bound)
    return result if out is None else on_arrays(np.positive, "__call__", result, out=out)


def around(a: Any, decimals: int = 0) -> Any:
    """``np.round``."""

    def one(entry: Any) -> Any:
        return rounded(entry, decimals) if type(entry) is Symbol else np.round(entry, decimals)

    like = np.round(example(a), decimals)
    return _shaped(each(one, entries(a)), like, [])


def mean(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    """``np.mean``."""
    if np.dtype(dtype) != float:
        refuse("a mean has a model only in double precision")
    total = reduced(np.add, as_array(a).astype(float), axis, keepdims=keepdims)
    return total / (as_array(a).size // as_array(total).size)


def variance(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    """``np.var``."""
    squares = np.square(as_array(a) - mean(a, axis, keepdims=True))
    total = reduced(np.add, squares, axis, keepdims=keepdims)
    return total / (squares.size // as_array(total).size - ddof)


METHODS: dict[str, Callable[..., Any]] = {"round": around, "mean": mean, "var": variance}
METHODS["std"] = lambda *arguments, **options: np.sqrt(variance(*arguments, **options))
