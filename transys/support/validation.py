"""Turn what users pass into checked, read-only float arrays."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Indices = NDArray[Any]
T = TypeVar("T")


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Mark an array that nobody else holds as read-only, and return it."""
    array.flags.writeable = False
    return array


def real_array(name: str, value: Any, *, infinite: bool = False) -> Array:
    """A read-only float copy of any array-like of real numbers."""
    plain = type(value) is np.ndarray and value.dtype == float
    array = value.copy() if plain else _converted(name, value)
    if np.count_nonzero(np.isfinite(array)) < array.size:  # for a short vector, quicker than all()
        if np.count_nonzero(np.isnan(array)):
            raise ValueError(f"{name} contains NaN")
        if not infinite:
            raise ValueError(f"{name} contains infinity")
    return frozen(array)


def _converted(name: str, value: Any) -> Array:
    if hasattr(value, "toarray"):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them in")
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biufO" and value is not None:
            array = np.array(array, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if array.dtype != float:
        found = "complex entries" if array.dtype.kind == "c" else f"{value!r:.60}"
        raise ValueError(f"{name} must hold real numbers, got {found}")
    return array


def vector(name: str, value: Any, size: int | None = None, *, infinite: bool = False) -> Array:
    """A flat vector, from a number, a sequence, a row or a column."""
    array = real_array(name, value, infinite=infinite)
    if array.shape == (size,):
        return array
    if size == 0 == array.size:
        return array.reshape(0)
    if array.size == 0 or array.ndim > 2 or array.size != max(array.shape, default=1):
        raise ValueError(f"{name} must be a non-empty vector, got shape {array.shape}")
    if size is not None and array.size != size:
        raise ValueError(f"{name} must have {size} entries, got {array.size}")
    return array.reshape(-1)


def per_axis(name: str, value: Any, size: int) -> Array:
    """One number for all axes, or one for each."""
    array = vector(name, value)
    return frozen(np.full(size, array[0])) if array.size == 1 else vector(name, array, size)


def radius(name: str, value: Any, size: int) -> Array:
    """The half-widths of a box about 0; ``None`` is the point 0."""
    array = per_axis(name, 0 if value is None else value, size)
    if (array < 0).any():
        raise ValueError(f"{name} is a bound on a magnitude and cannot be negative, got {array}")
    return array


def matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Array:
    """A matrix with the given sides. A flat vector is stood up or laid down, never broadcast."""
    array = real_array(name, value)
    given = array.shape
    if array.ndim < 2:
        upright = rows != 1 if rows is not None else columns == 1
        array = array.reshape((-1, 1) if upright else (1, -1))
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"{name} must be a non-empty matrix, got shape {given}")
    for axis, (side, wanted) in enumerate((("rows", rows), ("columns", columns))):
        if wanted is not None and array.shape[axis] != wanted:
            raise ValueError(f"{name} must have {wanted} {side}, got shape {given}")
    return array


def square(name: str, value: Any, size: int | None = None) -> Array:
    """A square matrix."""
    array = matrix(name, value, size, size)
    if array.shape[0] != array.shape[1]:
        raise ValueError(f"{name} must be square, got shape {array.shape}")
    return array


def symmetric(name: str, value: Any, size: int | None = None) -> Array:
    """A symmetric matrix. Asymmetry at the level of round-off is averaged away."""
    array = square(name, value, size)
    if np.abs(array - array.T).max() > 1e-10 * np.abs(array).max():
        raise ValueError(f"{name} must be symmetric")
    return frozen(np.where(array == array.T, array, (array + array.T) / 2))


def number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number that is at least 0, or above 0."""
    result = float(vector(name, value, 1)[0])
    if result < 0 or (positive and result == 0):
        raise ValueError(f"{name} must be {'above' if positive else 'at least'} 0, got {result:g}")
    return result


def integer(name: str, value: Any, least: int = 0) -> int:
    """A whole number that is at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def axes(name: str, value: Any, dimension: int) -> tuple[int, ...]:
    """Distinct axis numbers, sorted."""
    found = {integer(name, axis) for axis in np.atleast_1d(value).tolist()}
    if found and max(found) >= dimension:
        raise ValueError(f"{name} names axis {max(found)}, but the axes are 0 to {dimension - 1}")
    return tuple(sorted(found))


def instance(name: str, value: Any, kind: type[T]) -> T:
    """``value`` itself, if it is of the given class."""
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be of type {kind.__name__}, got {type(value).__name__}")
    return value


def labels(name: str, value: Any, count: int) -> tuple[str, ...] | None:
    """Distinct names for ``count`` signals, or ``None``. One name needs no list."""
    if value is None:
        return None
    ordered = isinstance(value, Sequence) or (isinstance(value, np.ndarray) and value.ndim == 1)
    found = tuple(value) if ordered and not isinstance(value, str) else (value,)
    if not all(isinstance(item, str) and item.strip() for item in found):
        raise ValueError(f"{name} must be a name or a list of names, got {value!r:.60}")
    if len(found) != count:
        raise ValueError(f"{name} must have one name for each of {count}, got {len(found)}")
    if len(set(found)) < count:
        raise ValueError(f"{name} has the name {max(found, key=found.count)!r} twice")
    return tuple(map(str, found))


def flag(name: str, value: Any) -> bool:
    """A truth value. Text is refused, since "False" would count as true."""
    if isinstance(value, str | bytes) or np.ndim(value) != 0:
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def is_coarse(value: Any) -> bool:
    """Whether ``value`` holds floats of less than double precision."""
    if isinstance(value, list | tuple):
        return any(is_coarse(item) for item in value)
    return getattr(value, "dtype", None) in (np.float16, np.float32)


def as_typed(value: Any) -> Any:
    """Floats of less than double precision as the decimals that they stand for.

    >>> float(as_typed(np.float32(0.1)))
    0.1
    """
    if isinstance(value, list | tuple):
        return [as_typed(item) for item in value]
    return np.asarray(value).astype(str).astype(float) if is_coarse(value) else value


def nearest_float(fraction: Any) -> float:
    """Of one of FLINT's fractions; infinite if it is past the largest."""
    try:
        return int(fraction.p) / int(fraction.q)
    except OverflowError:
        return np.inf if fraction > 0 else -np.inf
