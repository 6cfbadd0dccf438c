"""The copy, of all that a function can reach, in which it is run.

Each global, attribute and closure variable is copied when it is first read. The
user's own things are never handed over, so no symbol can stay behind in them.

Whatever can change is watched. If every run leaves the copy as it found it, then so does every
call on numbers, and the function has no memory.
"""

from __future__ import annotations

import abc
import argparse
import builtins
import collections
import enum
import functools
import operator
import os
import sys
import types
import weakref
from collections.abc import Callable, Sequence
from copy import copy as shallow_copy
from typing import Any, NoReturn

import numpy as np

from .arrays import SymbolArray, read_only
from .libraries import (
    BUILT_IN,
    IMMUTABLE,
    PASSING,
    Unusable,
    class_of,
    from_library,
    home,
    is_library,
    package,
)
from .recorder import CHANGES, Scope, refuse
from .symbols import StandIn

_CONTAINERS = (list, set, dict, collections.deque)
_MAPPINGS = (collections.OrderedDict, dict, types.MappingProxyType)
_DICT_VIEWS = {type(getattr({}, name)()): name for name in ("keys", "values", "items")}
_NOT_COPIED = {"__dict__", "__weakref__", "__slots__", "__init_subclass__", "__abstractmethods__"}
_NOT_COPIED |= {"_abc_impl", "__annotations__", "__orig_bases__", "__firstlineno__", "__del__"}
_SCRATCH = {"__slotnames__", "__annotations__"}  # Python's own caches
# The libraries' objects that are no more than their attributes.
_RECORDS = (types.SimpleNamespace, argparse.Namespace, functools.partialmethod, enum.property)
_RECORDS += (functools.singledispatchmethod,)  # type: ignore[assignment]
_RECORDS += (collections.ChainMap, collections.UserDict, collections.UserList)  # type: ignore[assignment]
_VALUES = (float, int, str)
_CACHED = type(functools.cache(len))
_Watch = tuple[str, Callable[[], list[Any]], list[Any]]  # a name, its contents now, and at first

Replacements = Sequence[tuple[Any, Any]]
"""Pairs of a function, and a model of it that traced code is to see in its place. The model of a
class may have ``standing_for``, which remakes that class's objects."""


class World:
    """The copies, and what each held when it was made."""

    def __init__(self, replacements: Replacements = ()) -> None:
        self._copies = {id(original): (original, made) for original, made in replacements}
        self._replaced = {id(original): made for original, made in replacements}
        self._watched: list[_Watch] = []
        self._identities: dict[int, _Watch] = {}
        self._unfilled: dict[int, tuple[Any, str]] = {}
        self._globals: dict[int, dict[str, Any]] = {}

    @functools.cached_property
    def _cases(self) -> list[tuple[Callable[[Any], bool], Callable[[Any, str], Any]]]:
        """What a value may be, and how it is then copied. The first case that applies is taken."""
        return [
            # An object of a class that is replaced is remade by the replacement.
            (self._remaker, lambda value, name: self._remaker(value)(value)),
            # A module may hold much, so each of its names is copied when it is read.
            (_of(types.ModuleType), lambda module, name: _Module(module, self)),
            # An array may be large, so it is shared, and cannot be written to.
            (lambda value: type(value) in (np.ndarray, np.matrix), self._array),
            (_of(np.memmap), lambda mapped, name: self._array(np.asarray(mapped), name)),
            (_of(np.void), lambda record, name: read_only(np.array(record))[()]),
            # A library's wrapper may hold a user's function, so it is made anew round the copy.
            (_of(types.MethodType, types.BuiltinMethodType, types.MethodWrapperType), self._method),
            (_of(staticmethod, classmethod), lambda m, name: type(m)(self.copy(m.__func__, name))),
            (_of(property), self._property),
            (_of(functools.partial), self._partial),
            (_of(np.vectorize), self._vectorized),
            (_is_dispatcher, self._dispatcher),
            (_of(operator.methodcaller), self._method_caller),
            (_is_numbas, lambda compiled, name: self.copy(compiled.py_func, name)),
            # A cache would keep symbols, so it is left out, unless it is given none.
            (_of(functools.cached_property), lambda p, name: _Cached(self._cached(p.func, name))),
            (_of(_CACHED), self._memoized),
            # The user's code must find its names in the copy. These come before the containers,
            # since a user's subclass of tuple or dict has methods too.
            (_of(types.CellType), self._cell),
            (_users(types.FunctionType), self._function),
            (_users(type), self._class),
            (_users(object), self._instance),
            # A library's container may hold anything, so it is copied part by part.
            (_of(*_RECORDS), self._instance),
            (_of(tuple, frozenset), self._frozen),
            (_of(types.MappingProxyType), lambda d, name: type(d)(self.copy(dict(d), name))),
            (_of(*_CONTAINERS), self._container),
            (lambda value: type(value) in _DICT_VIEWS, self._dict_view),
            (lambda value: value is os.environ, lambda names, name: self.copy(dict(names), name)),
            (_of(weakref.ref), lambda weak, name: lambda: self.copy(weak(), name)),
            # To read an iterator is to change it.
            (_is_iterator, _advancing),
            # All else is a library's own, and is modelled, guarded or refused.
            (_of(object), lambda value, name: from_library(value)),
        ]

    def _remaker(self, value: Any) -> Any:
        return getattr(self._replaced.get(id(type(value))), "standing_for", None)

    def copy(self, value: Any, name: str) -> Any:
        """``value``, as traced code is to see it. One thing has one copy."""
        if _is_constant(value):
            return value
        if id(value) not in self._copies:
            try:
                make = next(make for applies, make in self._cases if applies(value))
                self._remember(value, make(value, name))
            except Exception as error:  # which must not pass for one of the function's own
                reason = f"{name} cannot be copied ({type(error).__name__}: {error})"
                if id(value) in self._copies:  # and something may hold the half that was
                    refuse(reason)
                self._remember(value, Unusable(value, reason))
        return self._copies[id(value)][1]

    def follow(self, function: types.FunctionType) -> Any:
        """A copy of a library's function, such as one of the user's gets."""
        closure = function.__closure__ or ()
        cells = tuple(map(self.copy, closure, function.__code__.co_freevars))
        scope, defaults = self._scope(function.__globals__), self.copy(function.__defaults__, "")
        made = types.FunctionType(function.__code__, scope, None, defaults, cells)
        made.__kwdefaults__ = self.copy(function.__kwdefaults__, "")
        return made

    def changed(self) -> str | None:
        """The name of something that no longer holds what it did."""
        watched = [*self._watched, *self._identities.values()]
        return next((name for name, now, before in watched if _has_changed(now, before)), None)

    def _remember(self, value: Any, copied: Any) -> Any:
        """Before its parts are copied, since they may lead back to it."""
        return self._copies.setdefault(id(value), (value, copied))[1]

    def _watch(self, name: str, holder: Any) -> None:
        contents = functools.partial(_contents, holder)
        self._watched.append((name, contents, contents()))

    def _array(self, array: Any, name: str) -> SymbolArray:
        if array.dtype == object:
            parts = (self.copy(entry, name) for entry in array.flat)
            array = np.fromiter(parts, object, array.size).reshape(array.shape)
        return SymbolArray(read_only(array), array.dtype)

    def _frozen(self, items: Any, name: str) -> Any:
        copied = [self.copy(item, name) for item in items]
        if all(map(operator.is_, copied, items)):
            return items
        return (frozenset if isinstance(items, frozenset) else tuple)(copied)

    def _container(self, items: Any, name: str) -> Any:
        made = self._remember(items, shallow_copy(items))
        made.clear()
        if isinstance(items, collections.defaultdict):
            made.default_factory = self.copy(items.default_factory, name)
        self._fill_container(made, items, name)
        return made

    def _dict_view(self, view: Any, name: str) -> Any:
        return getattr(self.copy(dict(view.mapping), name), _DICT_VIEWS[type(view)])()

    def _fill_container(self, made: Any, items: Any, name: str) -> None:
        base: Any = next(kind for kind in type(made).__mro__ if is_library(home(kind)))
        if isinstance(items, dict):
            for key, item in base.items(items):
                part = f"{name}.{key}" if isinstance(key, str) else name
                base.__setitem__(made, self.copy(key, name), self.copy(item, part))
        else:
            add = base.update if isinstance(items, set) else base.extend
            add(made, [self.copy(item, name) for item in base.__iter__(items)])
        self._watch(name, made)

    def _method(self, method: Any, name: str) -> Any:
        owner = method.__self__
        if isinstance(method, types.MethodType) and not is_library(home(method.__func__)):
            return types.MethodType(self.copy(method.__func__, name), self.copy(owner, name))
        if isinstance(owner, types.ModuleType | None):
            return from_library(method)
        if type(copied := self.copy(owner, name)) is Unusable:
            return copied
        return getattr(copied, method.__name__)

    def _property(self, attribute: property, name: str) -> property:
        return property(*self.copy((attribute.fget, attribute.fset, attribute.fdel), name))

    def _partial(self, partial: Any, name: str) -> Any:
        function, arguments, options = self.copy(
            (partial.func, partial.args, partial.keywords), name
        )
        made = functools.partial(function, *arguments, **options)
        self._watch(name, made.keywords)
        self._watch(name, vars(made))
        return made

    def _method_caller(self, caller: Any, name: str) -> Any:
        make, arguments = caller.__reduce__()
        return self.copy(make, name)(*self.copy(arguments, name))

    def _vectorized(self, vectorizer: Any, name: str) -> Any:
        made = shallow_copy(vectorizer)
        made.pyfunc = self.copy(vectorizer.pyfunc, name)
        return from_library(made)

    def _memoized(self, function: Any, name: str) -> Callable[..., Any]:
        """What a cache keeps for good is a constant, whatever it was first made from."""
        afresh, size = self._cached(function.__wrapped__, name), function.cache_info().maxsize

        def called(*arguments: Any, **options: Any) -> Any:
            given = [*arguments, *options.values()]
            if size == 0 or (size and given) or not {*map(type, given)} <= {*_VALUES, bool}:
                return afresh(*arguments, **options)
            watcher = sys.gettrace()
            sys.settrace(None)
            try:
                kept = function(*arguments, **options)
            except Exception:  # of which nothing is kept
                kept = function
            finally:
                sys.settrace(watcher)
            if kept is function:
                return afresh(*arguments, **options)
            return self.copy(kept, f"what {name} returns")

        return called

    def _dispatcher(self, function: Any, name: str) -> Callable[..., Any]:
        """One of ``functools.singledispatch``, which chooses among copies."""
        choices = functools.singledispatch(self.copy(function.registry[object], name))
        for kind, choice in function.registry.items():
            is_own = not is_library(home(kind))
            choices.register(self.copy(kind, name) if is_own else kind, self.copy(choice, name))

        def chosen(first: Any, /, *rest: Any, **options: Any) -> Any:
            return choices.dispatch(class_of(first))(first, *rest, **options)

        vars(chosen)["dispatch"] = choices.dispatch
        return chosen

    def _cached(self, function: Any, name: str) -> Callable[..., Any]:
        """It is called afresh. What it returns would be kept, so that must not change either."""

        def kept(value: Any) -> Any:
            if type(value) is SymbolArray:
                return SymbolArray(read_only(value._data), value.dtype)
            if isinstance(value, tuple):
                return tuple.__new__(type(value), map(kept, value))
            if not (_is_constant(value) or callable(value)):
                holder: Any = value if isinstance(value, _CONTAINERS) else vars(value)
                for key in holder if isinstance(holder, dict) else range(len(holder)):
                    holder[key] = kept(holder[key])
                self._watch(f"what {name} returns", holder)
            return value

        copied = self.copy(function, name)
        return lambda *arguments, **options: kept(copied(*arguments, **options))

    def _cell(self, cell: Any, name: str) -> Any:
        made = self._remember(cell, types.CellType())
        for value in _contents(cell):
            made.cell_contents = self.copy(value, name)
        self._watch(name, made)
        return made

    def _function(self, function: types.FunctionType, name: str) -> Any:
        code, cells = function.__code__, function.__closure__ or ()
        closure = tuple(map(self.copy, cells, code.co_freevars))
        if id(function) in self._copies:  # it is in its own closure
            return None
        made = types.FunctionType(code, self._scope(function.__globals__), None, None, closure)
        self._remember(function, made)
        made.__name__ = function.__name__
        made.__defaults__ = self.copy(function.__defaults__, f"a default of {made.__name__}")
        made.__kwdefaults__ = self.copy(function.__kwdefaults__, f"a default of {made.__name__}")
        made.__dict__ = self.copy(vars(function), made.__name__)
        self._watch(made.__name__, made)
        return made

    def _scope(self, names: dict[str, Any]) -> dict[str, Any]:
        """Globals that hold nothing, so that a write shows. Each name is found as a builtin is."""
        if id(names) not in self._globals:
            made = {key: names.get(key) for key in ("__name__", "__package__", "__spec__")}
            self._globals[id(names)] = made | {"__builtins__": _Names(names, self)}
            self._watch("a global variable", self._globals[id(names)])
        return self._globals[id(names)]

    def _class(self, kind: type, name: str) -> Any:
        """A class with copied bases and attributes, so Python finds its methods as it would."""
        if _is_compiled(kind):
            return Unusable(kind, f"it uses {kind.__name__}, which is compiled and has no model")
        bases = [
            base if is_library(home(base)) else self.copy(base, base.__name__)
            for base in kind.__bases__
            if home(base) != "typing"
        ]
        ours = (package(home(base)) in PASSING for base in kind.__mro__ if is_library(home(base)))
        meta: Any = type if home(type(kind)) == "typing" else type(kind)
        meta = meta if package(home(meta)) in PASSING else self.copy(meta, meta.__name__)
        if not all(ours) or not all(issubclass(type(part), type) for part in [meta, *bases]):
            return Unusable(kind, f"the class {kind.__name__} has a base with no model here")
        if id(kind) in self._copies:  # a base holds it
            return None
        # The metaclass has done its work on the original, and is not asked to again.
        made: Any = self._remember(kind, type.__new__(meta, kind.__name__, tuple(bases), {}))
        put = functools.partial(type.__setattr__, made)
        if isinstance(made, abc.ABCMeta):
            put("_abc_impl", abc.ABCMeta("Registry", (), {})._abc_impl)  # type: ignore[attr-defined]
        if any(home(base) == "typing" for base in kind.__bases__):
            put("__class_getitem__", classmethod(lambda generic, parameters: generic))
        if not (_reads_its_own_way(kind) or issubclass(kind, type)):
            put("__getattribute__", lambda mirror, key: self._filled(mirror, key))
        for key, value in vars(kind).items():
            if key not in _NOT_COPIED and not isinstance(value, types.MemberDescriptorType):
                put(key, self.copy(value, f"{kind.__name__}.{key}"))
        self._watch(kind.__name__, vars(made))
        return made

    def _instance(self, value: Any, name: str) -> Any:
        """Its attributes are copied when the first is read, since it may hold much else."""
        is_record = is_library(home(value))
        kind: Any = type(value) if is_record else self.copy(type(value), name)
        base: Any = next(c for c in type(value).__mro__ if c.__flags__ & BUILT_IN)
        if id(value) in self._copies:  # its class holds it
            return None
        known = (object, tuple, types.SimpleNamespace, *_VALUES, *_CONTAINERS)
        if type(kind) is Unusable or base not in known:
            return Unusable(value, f"it uses {name}, a {type(value).__name__}, which has no model")
        parts = [[self.copy(item, name) for item in tuple.__iter__(value)]] if base is tuple else []
        made = base.__new__(kind, *(base.__getnewargs__(value) if base in _VALUES else parts))
        self._remember(value, made)
        if base in _CONTAINERS:
            self._fill_container(made, value, name)
        self._unfilled[id(made)] = value, name
        if is_record or _reads_its_own_way(type(value)):
            self._filled(made, "__class__")
        else:
            self._watch(name, object.__getattribute__(made, "__dict__"))
            self._watch_identity(name, made)
        return made

    def _watch_identity(self, name: str, mirror: Any) -> None:
        """An object can be given another class, or other attributes all at once."""

        def identity() -> list[Any]:
            return [type(mirror), object.__getattribute__(mirror, "__dict__")]

        self._identities[id(mirror)] = name, identity, identity()

    def _filled(self, mirror: Any, key: str) -> Any:
        if id(mirror) in self._unfilled:
            value, name = self._unfilled.pop(id(mirror))
            if (watched := self._identities.get(id(mirror))) and _has_changed(*watched[1:]):
                refuse(CHANGES.format(name))
            attributes = self.copy(_attributes(value), name)
            if isinstance(mirror, types.SimpleNamespace):
                vars(mirror).update(attributes)
                self._watch(name, vars(mirror))
            else:
                object.__setattr__(mirror, "__dict__", attributes)
                self._watch_identity(name, mirror)
        return object.__getattribute__(mirror, key)


def _has_changed(contents: Callable[[], list[Any]], before: list[Any]) -> bool:
    now = contents()
    return len(now) != len(before) or not all(map(operator.is_, now, before))


def _of(*kinds: type) -> Callable[[Any], bool]:
    return lambda value: issubclass(type(value), kinds)


def _users(kind: type) -> Callable[[Any], bool]:
    def applies(value: Any) -> bool:
        is_instance = not isinstance(value, type | types.FunctionType)
        fits = is_instance if kind is object else isinstance(value, kind)
        return fits and not is_library(home(value))

    return applies


def _is_dispatcher(value: Any) -> bool:
    is_function = type(value) is types.FunctionType
    return is_function and value.__code__.co_qualname == "singledispatch.<locals>.wrapper"


def _is_numbas(value: Any) -> bool:
    return str(type(value).__module__).startswith("numba") and hasattr(value, "py_func")


def _is_constant(value: Any) -> bool:
    kind = type(value)
    if kind in _VALUES or issubclass(kind, StandIn):
        return True
    if kind is tuple:  # as the rows of a long table are, which is worth a short cut
        return {*map(type, value)} <= {*_VALUES, np.float64}
    if issubclass(kind, enum.Flag) or (kind is enum.EnumMeta and issubclass(value, enum.Flag)):
        return True  # its class keeps each combination as it is made
    if issubclass(kind, (*IMMUTABLE, enum.Enum, enum.EnumMeta, types.EllipsisType, types.CodeType)):
        return kind is not np.void and is_library(home(value))
    return kind.__name__ == "_tuplegetter" or value is NotImplemented  # a named tuple's field


def _is_iterator(value: Any) -> bool:
    return hasattr(type(value), "__next__") and package(home(value)) == "numpy"


def _advancing(iterator: Any, name: str) -> Unusable:
    return Unusable(iterator, CHANGES.format(name))


def _is_compiled(kind: type) -> bool:
    """Whether a class has methods of its own that are written in C."""
    compiled = (types.WrapperDescriptorType, types.MethodDescriptorType)
    own = (part.__objclass__ is kind for part in vars(kind).values() if type(part) in compiled)
    return bool(kind.__flags__ & BUILT_IN) or any(own)


def _reads_its_own_way(kind: type) -> bool:
    return isinstance(kind.__getattribute__, types.FunctionType)


def _attributes(value: Any) -> dict[str, Any]:
    """Its ``__dict__``; or a new one that has its slots too."""
    own = object.__getattribute__(value, "__dict__") if type(value).__dictoffset__ else {}
    slots = {
        key: slot.__get__(value)
        for kind in type(value).__mro__
        for key, slot in vars(kind).items()
        if isinstance(slot, types.MemberDescriptorType)
        and key != "__dict__"
        and hasattr(value, key)
    }
    return own | slots if slots else own


def _contents(holder: Any) -> list[Any]:
    if isinstance(holder, types.CellType):
        return [] if holder == types.CellType() else [holder.cell_contents]
    if isinstance(holder, _MAPPINGS):
        base: Any = next(kind for kind in _MAPPINGS if isinstance(holder, kind))
        is_system = base.__contains__(holder, "updfcn")
        # python-control writes its ``_current_params`` in each call, before it reads them.
        scratch = _SCRATCH | {"_current_params", "slycot_installed"} if is_system else _SCRATCH
        pairs = (p for p in base.items(holder) if type(p[0]) is not str or p[0] not in scratch)
        return [part for pair in pairs for part in pair]
    if isinstance(holder, types.FunctionType):
        return [holder.__code__, holder.__defaults__, holder.__kwdefaults__, vars(holder)]
    return list(next(kind for kind in _CONTAINERS if isinstance(holder, kind)).__iter__(holder))  # type: ignore[attr-defined]


class _Names(Scope):
    """A module's globals, and then the builtins."""

    def __init__(self, names: dict[str, Any], world: World) -> None:
        def imported(*arguments: Any, **options: Any) -> Any:
            return world.copy(builtins.__import__(*arguments, **options), "a module")

        super().__init__(__import__=imported)
        self._names, self._world = names, world

    def __missing__(self, name: str) -> Any:
        found = self._names[name] if name in self._names else vars(builtins)[name]
        return self.setdefault(name, self._world.copy(found, name))


class _Module(StandIn):
    def __init__(self, module: types.ModuleType, world: World) -> None:
        vars(self).update(_module=module, _world=world)

    def _plain(self) -> Any:
        if self._module.__name__.rpartition(".")[2] != "numpy":  # SciPy passes that one about
            refuse(f"it hands the module {self._module.__name__} to a library")
        return self._module

    def __getattr__(self, name: str) -> Any:
        return self._world.copy(getattr(self._module, name), f"{self._module.__name__}.{name}")

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        refuse(CHANGES.format(f"{self._module.__name__}.{name}"))


class _Cached:
    """A ``cached_property`` that keeps nothing, and gives way to a value that is kept."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else self._function(instance)
