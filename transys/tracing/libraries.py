"""How traced code sees a library.

| A library that | Such as | Is |
|---|---|---|
| only passes values about | ``itertools``, ``copy`` | run as it is, on symbols |
| computes | ``math``, NumPy, SciPy | replaced by a model, or else run on plain numbers |
| only reports | ``print``, ``logging`` | skipped |
| does anything else | ``random``, ``time``, ``open`` | refused when it is used |

A function of NumPy's or SciPy's that has no model, but is written in Python, is traced as the
user's are.
"""

from __future__ import annotations

import builtins
import contextlib
import functools
import inspect
import io
import logging
import numbers
import operator
import pickle
import sys
import threading
import types
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from . import arrays
from .arrays import SymbolArray, as_array, has_symbols, mapped, on_numbers, read_only
from .interpolators import scipy_models
from .models import ALWAYS, MODELS
from .recorder import AS_TEXT, CHANGES, DRAWS, FOLLOWED, RUN, is_users, need_one_kind, refuse
from .symbols import BINARY, ONE_WAY, StandIn, Symbol

PASSING = frozenset(
    """abc bisect builtins collections contextlib copy copyreg dataclasses enum fractions functools
    heapq itertools numbers operator types typing""".split()  # noqa: SIM905
)
COMPUTING = frozenset(
    """array cmath configparser datetime decimal json math mpmath numpy pandas re scipy
    statistics string sympy""".split()  # noqa: SIM905
)
_LIBRARIES = COMPUTING | {"_pytest"} | sys.stdlib_module_names - {"__main__", "test", "code"}
_RANDOM_MODULES = ("random", "secrets", "numpy.random", "scipy.stats._qmc", "scipy.stats._sampling")
_RANDOM_NAMES = frozenset({"rvs", "rand", "randn", "random", "random_array", "resample", "sample"})
_IMPURE_NAMES = frozenset(
    """open input exec globals id breakpoint load loadtxt genfromtxt fromfile memmap
    save savez savetxt loadmat savemat seterr seterrcall datetime64 now today utcnow""".split()  # noqa: SIM905
)
_REPORTS = (print, warnings.warn, logging.debug, logging.info, logging.warning, logging.error)
_GETTERS = (operator.itemgetter, operator.attrgetter)
_LEFT_OUT = type(np._NoValue)  # type: ignore[attr-defined]
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
BUILT_IN = 1 << 8  # the flag of a class that cannot be changed, as one written in C
IMMUTABLE = (numbers.Number, str, bytes, np.generic, np.dtype, range, slice, types.NoneType)


def home(value: Any) -> str:
    """The module of a function or a class, or else of an object's class."""
    if type(value) is types.FunctionType:  # a wrapper is the user's if either side of it is
        modules = str(value.__module__), str(value.__globals__.get("__name__"))
        return min(modules, key=is_library)
    if _is_routine(value) and (module := getattr(value, "__module__", None)):
        return str(module)
    kind = value if isinstance(value, type) else type(value)
    # A class that is made on the fly takes the name of the module that helped to make it.
    is_borrowed = kind.__module__ in ("abc", "builtins", "types") and not kind.__flags__ & BUILT_IN
    if is_borrowed and not hasattr(sys.modules[kind.__module__], kind.__name__):
        return "__main__"
    return str(kind.__module__)


def _is_routine(value: Any) -> bool:
    kind = type(value)
    is_compiled = kind.__name__.startswith(("cython_function", "fused_cython_function"))
    return is_compiled or (is_library(str(kind.__module__)) and inspect.isroutine(value))


def package(module: str) -> str:
    """Its first part, which for a module's compiled half is that module."""
    first = module.partition(".")[0]
    return first if first == "__main__" else first.removeprefix("_")


def is_library(module: str) -> bool:
    """Any other module is the user's."""
    return module.partition(".")[0] in _LIBRARIES


def from_library(value: Any) -> Any:
    """A function, a class or an object of a library, as traced code is to see it."""
    module, name = home(value), getattr(value, "__name__", "") if callable(value) else ""
    if module.startswith(_RANDOM_MODULES) or name in _RANDOM_NAMES:
        return Unusable(value, DRAWS)
    if any(value is report for report in _REPORTS):
        return _report
    if value is sys.stdout or value is sys.stderr:
        return types.SimpleNamespace(write=_report, flush=_report)
    if isinstance(value, type) and issubclass(value, BaseException):
        return value
    if value is eval or value is isinstance:
        return _evaluated if value is eval else _isinstance
    if module.startswith("_pytest.assertion"):  # which words a failed ``assert`` of a test file
        return lambda *arguments: ""
    if value is logging.getLogger:
        return lambda *name: _Logger(value(*name))
    if isinstance(value, logging.Logger | logging.LoggerAdapter):
        return _Logger(value)
    if isinstance(value, _GETTERS + _LOCKS):
        return value if isinstance(value, _GETTERS) else contextlib.nullcontext()
    if name not in _IMPURE_NAMES and not name.startswith("read_"):
        modelled = name and (value in _SPECIAL or value in MODELS or value in ALWAYS)
        if modelled or package(module) in COMPUTING:
            return _class(value) if isinstance(value, type) else _object(value)
        if package(module) in PASSING and (name or module in ("typing", "dataclasses", "types")):
            return value
    what = name or f"a {type(value).__name__}"
    return Unusable(value, f"it uses {what}, which may not give the same in every call")


class Unusable(StandIn):
    """Something that a function may hold, but not use."""

    _type: type
    _reason: str

    def __init__(self, target: Any, reason: str) -> None:
        vars(self).update(_type=type(target), _reason=reason)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._type

    def _plain(self, *arguments: Any, **options: Any) -> NoReturn:
        refuse(self._reason)

    __getattr__ = __setattr__ = __call__ = __bool__ = __eq__ = __ne__ = __repr__ = _plain  # type: ignore[assignment]
    __len__ = __iter__ = __next__ = __contains__ = __getitem__ = __setitem__ = __enter__ = _plain
    __exit__, __hash__ = _plain, object.__hash__


def _evaluated(source: Any, names: Any = None, local_names: Any = None, /) -> Any:
    """``eval``, whose code finds the copies of the builtins as its caller does."""
    caller = sys._getframe(1)
    if not is_users(caller) or (type(source) is str and AS_TEXT in source):
        refuse("this use of eval has no model here")
    if names is None:
        return eval(
            source, caller.f_globals, caller.f_locals if local_names is None else local_names
        )
    scope = names | {"__builtins__": caller.f_builtins}
    return eval(source, scope, names if local_names is None else local_names)


def _report(*arguments: Any, **options: Any) -> None:
    printed = sum(given.count(AS_TEXT) for given in arguments if type(given) is str)
    del RUN.get().unprinted_text[: -printed - 1 : -1]


class _Logger(StandIn):
    def __init__(self, logger: Any) -> None:
        self._logger = logger

    def __getattr__(self, name: str) -> Any:
        if name not in ("isEnabledFor", "getEffectiveLevel", "level", "name", "disabled"):
            refuse(f"{name} of a logger has no model here")
        return getattr(self._logger, name)

    def getChild(self, name: str) -> _Logger:
        return _Logger(self._logger.getChild(name))

    debug = info = warning = error = exception = critical = log = staticmethod(_report)


class _Object(StandIn):
    """A function or an object of a library that computes. Nothing may change it."""

    def __init__(self, target: Any) -> None:
        vars(self)["_target"] = read_only(target) if isinstance(target, np.ndarray) else target

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._target)

    def _plain(self) -> Any:
        return self._target

    def __getattr__(self, name: str) -> Any:
        if name in ("__array_interface__", "__array_struct__", "__array_ufunc__"):
            raise AttributeError(name)
        return _seen(getattr(self._target, name), fresh=False)

    def __setattr__(self, *arguments: Any) -> NoReturn:
        refuse(CHANGES.format(f"a {type(self._target).__name__}"))

    __setitem__ = __setattr__

    def __hash__(self) -> int:
        return hash(self._target)


def _forwarded(name: str) -> Callable[..., Any]:
    def method(self: _Object, /, *arguments: Any, **options: Any) -> Any:
        target = self._target
        is_function = name == "__call__" and (inspect.isroutine(target) or type(target) is np.ufunc)
        return call(target if is_function else getattr(target, name), *arguments, **options)

    return method


_FORWARDED = [
    "call",
    "len",
    "iter",
    "next",
    "getitem",
    "contains",
    "bool",
    "float",
    "int",
    *ONE_WAY,
]
_FORWARDED += [side + name for name in [*BINARY, "matmul"] for side in ("", "r")]
_IN_PLACE = [f"__i{name}__" for name in [*BINARY, "matmul"]]


@functools.cache
def _object_class(kind: type) -> type:
    """With just the operators that the library's class has."""
    names = [f"__{name}__" for name in _FORWARDED]
    methods = {n: _forwarded(n) for n in names if any(n in vars(c) for c in kind.__mro__)}
    # Without these, Python would make ``a += b`` a new object, and the change would go unseen.
    methods |= {n: _Object.__setattr__ for n in _IN_PLACE if hasattr(kind, n)}
    return type(kind.__name__, (_Object,), methods | {"__hash__": _Object.__hash__})


def _object(target: Any) -> Any:
    return _object_class(type(target))(target)  # type: ignore[arg-type]


class _Class(type):
    """A library's class, whose calls go through ``call``."""

    _target: type

    def __call__(cls, /, *arguments: Any, **options: Any) -> Any:
        return call(cls._target, *arguments, **options)

    def __instancecheck__(cls, value: Any) -> bool:
        return issubclass(class_of(value), cls._target)

    def __subclasscheck__(cls, kind: type) -> bool:
        return issubclass(getattr(kind, "_target", kind), cls._target)

    def __getattr__(cls, name: str) -> Any:
        is_scalar = cls._target in (int, float) or issubclass(cls._target, np.generic)
        if name == "dtype" and is_scalar:  # so that NumPy takes it for the type
            return np.dtype(cls._target)
        return _seen(getattr(cls._target, name), fresh=False)

    def __getitem__(cls, key: Any) -> Any:
        return cls  # in an annotation

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls._target

    def __hash__(cls) -> int:
        return hash(cls._target)


@functools.cache
def _class(target: type) -> type:
    def no_subclass(cls: type) -> NoReturn:
        refuse(f"it defines a subclass of {target.__name__}")

    return _Class(target.__name__, (), {"_target": target, "__init_subclass__": no_subclass})


def _seen(value: Any, *, fresh: bool) -> Any:
    """What a library has returned. What it may still hold must not change."""
    if not fresh and _has_changeable_parts(value):
        held = value._data if type(value) is SymbolArray else value
        return RUN.get().world.copy(held, "what a library's object holds")

    def of_one(item: Any) -> Any:
        if issubclass(type(item), StandIn) or isinstance(item, IMMUTABLE):
            if type(item) is SymbolArray and not fresh:
                return SymbolArray(read_only(item._data), item.dtype)
            return item
        if item is NotImplemented:
            return item
        if type(item) in (np.ndarray, np.matrix):
            return SymbolArray(read_only(item), item.dtype)
        if type(item) is dict:
            return types.MappingProxyType({k: _seen(v, fresh=fresh) for k, v in item.items()})
        if inspect.isgenerator(item) or (home(item) == "builtins" and hasattr(item, "__next__")):
            return (_seen(part, fresh=fresh) for part in item)
        if not is_library(home(item)):
            return item
        if inspect.isroutine(item) and not isinstance(_owner(item), types.ModuleType | None):
            is_impure = getattr(item, "__name__", "") in _RANDOM_NAMES | _IMPURE_NAMES
            return from_library(item) if is_impure else _object(item)
        return from_library(item)

    found = mapped(of_one, value)
    return list(found) if type(found) is list else found


def _has_changeable_parts(value: Any) -> bool:
    if type(value) in (np.ndarray, SymbolArray):
        return bool(value.dtype == object)
    is_users_own = not (issubclass(type(value), StandIn | _Class) or is_library(home(value)))
    return type(value) in (list, set) or is_users_own


def _owner(function: Any) -> Any:
    return getattr(function, "__self__", None)


def call(function: Any, /, *arguments: Any, **options: Any) -> Any:
    """Call a library's function: through its model if it has one that applies."""
    arguments = tuple(a._target if type(a) is _Class else a for a in arguments)
    options = {k: a._target if type(a) is _Class else a for k, a in options.items()}
    options = {k: a for k, a in options.items() if not isinstance(a, _LEFT_OUT)}
    model = _model(function, symbolic=has_symbols([*arguments, *options.values()]))
    name = getattr(function, "__qualname__", "a library's function")
    if model is None and _has_numbers([*arguments, *options.values()]):
        if (source := _source(function)) is None:
            refuse(f"a number that depends on the state is needed as a plain number by {name}")
        owner = [from_library(function.__self__)] if type(function) is types.MethodType else []
        return RUN.get().world.follow(source)(*owner, *arguments, **options)
    if model is None:
        return _unmodelled(function, arguments, options)
    try:
        return model(*arguments, **options)
    except Exception as error:
        if not any(error is genuine for genuine in RUN.get().genuine):
            refuse(f"this use of {name} has no model here ({type(error).__name__}: {error})")
        raise


def _source(function: Any) -> types.FunctionType | None:
    """The Python of a function or a method, of a library that is followed."""
    source = getattr(function, "_implementation", getattr(function, "__func__", function))
    is_python = type(source) is types.FunctionType
    return source if is_python and package(home(source)) in FOLLOWED else None


def _has_numbers(value: Any) -> bool:
    """Whether there is a symbol that is no truth value, and so cannot be made plain."""
    if isinstance(value, list | tuple):
        return any(map(_has_numbers, value))
    return has_symbols(value) and not isinstance(value, np.bool_) and as_array(value).dtype != bool


def _model(function: Any, *, symbolic: bool) -> Callable[..., Any] | None:
    owner, name = _owner(function), getattr(function, "__name__", "")
    if isinstance(function, np.ufunc):
        return functools.partial(arrays.on_arrays, function, "__call__")
    if isinstance(owner, np.ufunc) and name != "at":
        return functools.partial(arrays.on_arrays, owner, name)
    is_method = isinstance(function, types.MethodType)
    key = function.__func__ if is_method else function
    model = _SPECIAL.get(key) or ALWAYS.get(key)
    if model is None and symbolic:
        model = MODELS.get(key)
        if model is None and home(key).startswith("scipy"):
            model = _of_scipy().get(key)
    return functools.partial(model, owner) if model and is_method else model


def _unmodelled(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """A method may change its object, so it is called on a copy, which must stay as it was."""
    owner, name = _owner(function), getattr(function, "__name__", "")
    is_operator = name.strip("_") in _FORWARDED and name.startswith("__")
    if isinstance(owner, types.ModuleType | type | None) or is_operator:
        return _seen(on_numbers(function, *arguments, **options), fresh=name != "__getitem__")
    owner = _Unpickler(io.BytesIO(_pickled(owner))).load()
    is_python = type(function) is types.MethodType
    method = types.MethodType(function.__func__, owner) if is_python else getattr(owner, name)
    whole = getattr(owner, "obj", owner)  # pandas' ``groupby`` speaks for its ``obj``
    before, result = _pickled(whole), on_numbers(method, *arguments, **options)
    if _pickled(whole) != before:
        refuse(CHANGES.format(f"a {type(owner).__name__}"))
    return _seen(result, fresh=True)


class _Pickler(pickle.Pickler):
    """Leaves out a generator, which each of SciPy's distributions holds."""

    def persistent_id(self, value: Any) -> str | None:
        return DRAWS if isinstance(value, np.random.RandomState | np.random.Generator) else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, reason: str) -> Unusable:
        return Unusable(np.random.mtrand._rand, reason)


def _pickled(owner: Any) -> bytes:
    try:
        _Pickler(file := io.BytesIO()).dump(owner)
    except (pickle.PicklingError, TypeError, AttributeError):
        refuse(f"it uses a {type(owner).__name__}, of which no change could be seen")
    return file.getvalue()


def _errstate(**settings: str) -> Any:
    if not set(settings.values()) <= {"ignore", "warn"}:
        refuse("NumPy's errors can be ignored here, but not raised")
    return contextlib.nullcontext()


def _filter(action: str, *arguments: Any, **options: Any) -> None:
    if action == "error":
        refuse("warnings can be ignored here, but not raised")


def _type(*arguments: Any) -> Any:
    if len(arguments) != 1:
        return type(*arguments)
    kind = class_of(arguments[0])
    return from_library(kind) if is_library(home(kind)) else kind


def _vectorized(vectorizer: Any, *arguments: Any) -> Any:
    """Every result is cast to the type of the first, unless a type is given."""
    if vectorizer.signature or vectorizer.excluded:
        refuse("np.vectorize with a signature has no model here")
    given = np.broadcast_arrays(*map(arrays.entries, arguments))
    points = zip(*(array.flat for array in given), strict=True)
    results = [vectorizer.pyfunc(*(as_array(v).item() for v in point)) for point in points]
    if vectorizer.otypes:
        dtype = vectorizer.otypes[0]
    else:  # from a call of its own, on NumPy's numbers
        dtype = as_array(vectorizer.pyfunc(*(array.flat[0] for array in given))).dtype
    return as_array(results).astype(dtype).reshape(given[0].shape)


def _joined(joiner: Any, key: Any) -> Any:
    """``np.r_`` and ``np.c_``."""
    parts = key if type(key) is tuple else (key,)
    return arrays.moved(lambda *given: joiner[given], range(len(parts)), *parts)


def class_of(value: Any) -> type:
    if type(value) is Symbol and value._kinds[1:]:
        need_one_kind()
    return type if type(value) is _Class else value.__class__


def _hasattr(value: Any, name: str) -> bool:
    return hasattr(class_of(value) if type(value) in (Symbol, SymbolArray) else value, name)


def _isinstance(value: Any, kinds: Any) -> bool:
    """A symbol has methods that its number lacks, so that number is asked."""
    if type(value) is not Symbol:
        return isinstance(value, kinds)
    if len(answers := {isinstance(kind(1), kinds) for kind in value._kinds}) > 1:
        need_one_kind()
    return answers.pop()


class _Converted(list[Any]):
    """NumPy's own ``_array_converter``, for arrays of no subclass."""

    def __init__(self, *given: Any) -> None:
        super().__init__(map(as_array, given))
        if any(isinstance(array, np.matrix) for array in self):
            refuse("this function has no model for a matrix")

    def as_arrays(self, *, subok: bool = True) -> tuple[Any, ...]:
        return tuple(self)

    def wrap(self, array: Any, *, to_scalar: bool = False) -> Any:
        return array[()] if to_scalar and not array.ndim else array

    def __getattr__(self, name: str) -> NoReturn:
        refuse(f"this function of NumPy's has no model here, for want of {name}")


_SPECIAL: dict[Any, Callable[..., Any]] = {
    type: _type,
    np._core._multiarray_umath._array_converter: _Converted,  # type: ignore[attr-defined]
    builtins.hasattr: _hasattr,
    np.errstate: _errstate,
    warnings.catch_warnings: contextlib.nullcontext,
    warnings.simplefilter: _filter,
    warnings.filterwarnings: _filter,
    np.vectorize.__call__: _vectorized,
    type(np.r_).__getitem__: _joined,
}


@functools.cache
def _of_scipy() -> dict[Any, Callable[..., Any]]:
    from scipy import linalg

    models = {getattr(linalg, n): MODELS[getattr(np.linalg, n)] for n in ("inv", "det", "norm")}
    models[linalg.solve] = MODELS[np.linalg.solve]
    for arranged in linalg.block_diag, linalg.toeplitz, linalg.circulant, linalg.hankel:
        models[arranged] = functools.partial(arrays.moved, arranged, range(32))
    return models | scipy_models()
