"""Make a method that a user wrote callable from kernels: compiled if it can be, else as it is."""

from __future__ import annotations

import threading
import warnings
from collections import namedtuple
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import Any

import numba
import numpy as np

from transys.support.validation import Array

from .flows import signature

_SLOW = 20_000  # states and inputs, from which running as plain Python is worth a warning
_REMEMBERED = 64
_compiled: dict[Hashable, Any] = {}
_lock = threading.Lock()


def runnable(
    system: Any, name: str, probes: Sequence[tuple[Array, ...]], uses: int
) -> Callable[..., None]:
    """``system.name`` as a function that writes its result into one more argument.

    numba freezes the values that a function reads. So code is compiled again when those change,
    and is used only if it agrees with Python on the arguments in ``probes``.
    """
    method, size = getattr(system, name), probes[0][0].size

    def plain(*arguments: Array) -> None:
        arguments[-1][:] = np.ravel(method(*arguments[:-1]))

    with np.errstate(all="ignore"):
        expected = [np.ravel(method(*(array.copy() for array in probe))) for probe in probes]
    for value in expected:
        if value.size != size or value.dtype.kind not in "biuf":
            raise ValueError(f"{name} must return {size} real numbers, got {value!r}")

    def agrees(function: Any) -> bool:
        for probe, value in zip(probes, expected, strict=True):
            result = np.full(size, np.nan)
            function(*(array.copy() for array in probe), result)
            if not np.allclose(
                result,
                value,
                rtol=1e-12,
                atol=1e-14 * np.nan_to_num(abs(value)).max(),
                equal_nan=True,
            ):
                return False
        return True

    function = getattr(method, "__func__", method)
    takes_self, function = function is not method, getattr(function, "py_func", function)
    found: Any = "it is not a plain function"
    if hasattr(function, "__code__"):
        constants = _constants(system, function.__code__.co_names) if takes_self else None
        key = function, _fingerprint(list((constants or {}).items())), _frozen_values(function)
        with _lock:
            found = _compiled.get(key)
            if found is None or (callable(found) and not agrees(found)):
                found = _compile(function, constants, len(probes[0]))
                if callable(found) and not agrees(found):
                    found = "the compiled code gives other values"
                if len(_compiled) >= _REMEMBERED:
                    _compiled.clear()
                _compiled[key] = found
    if callable(found):
        return found
    if uses >= _SLOW:
        warnings.warn(
            f"{type(system).__name__}.{name} runs as plain Python, which is far slower; numba "
            f"could not be used because {found}",
            stacklevel=2,
        )
    return plain


def _constants(owner: Any, names: Sequence[str]) -> dict[str, Any]:
    """The numbers and arrays among these attributes."""
    found = {}
    for name in names:
        value = getattr(owner, name, None) if not name.startswith("_") else None
        if isinstance(value, int | float | np.generic | np.ndarray | tuple):
            found[name] = value
    return found


def _frozen_values(function: Any) -> Hashable:
    """What the function reads from outside itself, as far as that can be seen."""
    names = function.__code__.co_names
    values = [function.__globals__.get(name) for name in names]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    values += [
        list(_constants(v, [n for n in names if n in vars(v)]).values())
        for v in values
        if isinstance(v, ModuleType)
    ]
    return tuple(map(_fingerprint, values))


def _fingerprint(value: Any) -> Hashable:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, list | tuple):
        return tuple(_fingerprint(item) for item in value)
    try:
        hash(value)
    except TypeError:  # numba cannot read such a value either
        return id(value)
    return type(value).__name__, value


def _compile(function: Any, constants: dict[str, Any] | None, arity: int) -> Any:
    """The compiled function, or the reason why there is none."""
    jit = numba.njit(error_model="numpy")
    inner = jit(function)
    bound = () if constants is None else (namedtuple("Self", constants)(**constants),)  # type: ignore[misc]

    def two(x: Any, u: Any, out: Any) -> None:
        _store(inner(*(bound + (x, u))), out)  # noqa: RUF005

    def three(radius: Any, x: Any, u: Any, out: Any) -> None:
        _store(inner(*(bound + (radius, x, u))), out)  # noqa: RUF005

    try:
        return numba.njit(signature(arity), error_model="numpy")(two if arity == 2 else three)
    except Exception as error:  # numba reports what it cannot compile in many ways
        lines = [line for line in str(error).splitlines() if line and "Failed in" not in line]
        return f"it failed with: {lines[0] if lines else repr(error)}"


def _store(value: Any, out: Any) -> None:
    """Copy a number or any sequence of them. Only its compiled forms below are called."""
    out[:] = value


@numba.extending.overload(_store)
def _compiled_store(value: Any, out: Any) -> Any:
    def number(value: Any, out: Any) -> None:
        out[0] = value

    def mixed(value: Any, out: Any) -> None:
        out[:] = np.array(value).ravel()

    def uniform(value: Any, out: Any) -> None:
        for axis in range(out.size):
            out[axis] = value[axis]

    if isinstance(value, numba.types.Number):
        return number
    return mixed if isinstance(value, numba.types.Tuple) else uniform
