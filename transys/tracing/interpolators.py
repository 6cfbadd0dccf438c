"""What SciPy's interpolators do to symbols.

Each is a polynomial on each interval between its breakpoints. The coefficients are read off the
object itself, as its derivatives at the intervals' left ends. Pieces that join are summed as ramps,
so that an enclosure sees no jump; others are chosen among.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import SymbolArray, as_array, entries, plain, where, wrapped
from .models import interp
from .recorder import refuse
from .symbols import raise_where

_JOINED = 2.0**-44  # of a curve's size: a jump below this is round-off
Curve = Callable[[Any], Any]


def _increasing(breaks: Any) -> Any:
    if not (np.diff(breaks) >= 0).all() or not breaks[0] < breaks[-1]:
        refuse("an interpolator's points must increase")
    return np.unique(np.asarray(breaks, float))


def _rise(coefficients: Any, t: Any) -> Any:
    """A piece at ``t`` past its left end, less its value there."""
    return functools.reduce(
        lambda total, c: (total + wrapped(c.copy())) * t, coefficients[:0:-1], 0
    )


def _pieces(derivative: Callable[[float, int], Any], breaks: Any, degree: int, x: Any) -> Any:
    """``derivative(x, k)`` is the k-th, from the right. The outer pieces go on for ever."""
    breaks, orders = _increasing(breaks), range(degree + 1)
    table = np.array([[derivative(a, k) / math.factorial(k) for k in orders] for a in breaks[:-1]])
    if not np.isfinite(table).all() or table.dtype != float:
        refuse("an interpolator's values must be real and finite")
    terms = np.einsum("pk...,pk->pk...", table, np.diff(breaks)[:, None] ** np.array(orders))
    if (abs(terms.sum(axis=1)[:-1] - table[1:, 0]) > _JOINED * abs(terms).max(axis=(0, 1))).any():
        values = [wrapped(c[0].copy()) + _rise(c, x - a) for a, c in zip(breaks, table)]  # noqa: B905
        return _chosen([x >= a for a in breaks[1:-1]], values)
    total = wrapped(table[0, 0].copy()) + (0 if degree else 0 * x)
    for k, (a, b) in enumerate(itertools.pairwise(breaks)):
        within = np.maximum(x, a) if k else x
        total = total + _rise(table[k], (np.minimum(within, b) if b < breaks[-1] else within) - a)
    return total


def _chosen(passed: list[Any], values: list[Any]) -> Any:
    """The value after the last breakpoint that is passed."""
    total = values[0]
    for condition, value in zip(passed, values[1:], strict=True):
        total = where(condition, value, total)
    return total


def _beyond(x: Any, low: float, high: float, inside: Curve, outside: Any) -> Any:
    """``outside`` is "raise", "periodic", "hold", "extrapolate", or the values on each side."""
    if not isinstance(outside, str):
        below, above = (wrapped(np.array(side, float)) for side in outside)
        return where(x < low, below, where(x > high, above, inside(x)))
    if outside == "raise":
        raise_where((x < low) | (x > high), ValueError("a value is out of an interpolator's range"))
    if outside == "periodic":
        x = low + (x - low) % (high - low)
    return inside(np.minimum(np.maximum(x, low), high) if outside == "hold" else x)


def _spline(spline: Any, nu: int = 0, extrapolate: Any = None) -> Curve:
    """A ``BSpline``, a ``PPoly`` or a ``BPoly``."""
    if hasattr(spline, "t"):
        breaks, degree = spline.t[spline.k : len(spline.t) - spline.k], spline.k
    else:
        breaks, degree = spline.x, len(spline.c) - 1
    mode = spline.extrapolate if extrapolate is None else extrapolate
    outside = mode if mode == "periodic" else "extrapolate" if mode else (math.nan, math.nan)
    # An outer piece of no width is still the one that is extrapolated.
    span, empty = breaks[-1] - breaks[0], np.diff(breaks) == 0
    pieces = np.r_[breaks[0] - span * empty[0], breaks, breaks[-1] + span * empty[-1]]
    inside = functools.partial(
        _pieces, lambda a, k: spline(a, nu + k, extrapolate=True), pieces, max(degree - nu, 0)
    )
    return lambda x: _beyond(x, breaks[0], breaks[-1], inside, outside)


def _fitpack(tck: Any, nu: int, ext: int) -> Curve:
    from scipy.interpolate import BSpline

    t, c, k = tck
    outside = ["extrapolate", (0, 0), "raise", "hold"][ext]
    if ext == 3 and nu:
        refuse("a derivative that is held past a spline's ends has no model here")
    return lambda x: _beyond(x, t[k], t[-k - 1], _spline(BSpline(t, c, k), nu), outside)


def _univariate(spline: Any, nu: int = 0, ext: int | None = None) -> Curve:
    return _fitpack(spline._eval_args, nu, spline.ext if ext is None else ext)


def _steps(table: Any, breaks: Any, x: Any) -> Any:
    """A function that is constant between these points. It is asked which side each belongs to."""
    points = np.union1d(breaks, [table.x[0], table.x[-1]])
    between = [table((a + b) / 2) for a, b in itertools.pairwise(points)]
    span = points[-1] - points[0]
    ends = points[[0, -1]] + (np.array([-span, span]) if table._extrapolate else 0)
    values = [table(ends[0]), *between, table(ends[1])]
    passed = [
        x >= point if np.array_equal(table(point), after, equal_nan=True) else x > point
        for point, after in zip(points, values[1:], strict=True)
    ]
    return _chosen(passed, [wrapped(np.array(value, float)) for value in values])


def _interp1d(table: Any) -> Curve:
    points, kind = np.asarray(table.x, float), table._kind
    if len(_increasing(points)) < len(points):
        refuse("an interpolator's points must increase")
    if kind == "spline":
        from scipy.interpolate import BSpline

        t, c, k = table._spline.tck
        inside = _spline(BSpline(t, c.reshape(len(c), *table(points[0]).shape), k))
    elif kind == "linear":
        from scipy.interpolate import make_interp_spline

        inside = _spline(make_interp_spline(points, np.moveaxis(table.y, table.axis, 0), 1))
    else:
        breaks = table.x_bds if kind.startswith("nearest") else points
        inside = functools.partial(_steps, table, breaks)
    outside: Any = "raise" if table.bounds_error else "extrapolate"
    if not (table.bounds_error or table._extrapolate):
        outside = table(-np.inf), table(np.inf)
    return lambda x: _beyond(x, points[0], points[-1], inside, outside)


def _on_a_line(curve: Callable[..., Curve]) -> Callable[..., Any]:
    """The model of a call at one point, or at each of an array of them."""

    def model(table: Any, x: Any, *arguments: Any, **options: Any) -> Any:
        x, at = as_array(x), curve(table, *arguments, **options)
        values = as_array([as_array(at(point)) for point in entries(x, float).flat])
        if x.ndim and values.ndim > 1 and getattr(table, "axis", 0):
            refuse("an interpolator along a later axis takes one point at a time here")
        return values.reshape(x.shape + values.shape[1:])

    return model


def _tensor(knots: Any, coefficients: Any, degrees: Any, point: Any) -> Any:
    """A tensor product of B-splines, one axis after another."""
    from scipy.interpolate import BSpline

    found = _spline(BSpline(knots[0], coefficients, degrees[0]))(point[0])
    for t, k, x in zip(knots[1:], degrees[1:], point[1:], strict=True):
        if k == 1 and as_array(found).ndim == 1:  # ramps are tighter than a sum of hat functions
            inside = np.minimum(np.maximum(x, t[1]), t[-2])
            slopes = (
                (found[1] - found[0]) / (t[2] - t[1]),
                (found[-1] - found[-2]) / (t[-2] - t[-3]),
            )
            beyond = slopes[0] * np.minimum(x - t[1], 0) + slopes[1] * np.maximum(x - t[-2], 0)
            found = interp(inside, t[1:-1], found) + beyond
        else:
            basis = _spline(BSpline(t, np.eye(len(t) - k - 1), k))(x)
            found = sum(weight * row for weight, row in zip(basis, found, strict=True))
    return found


def _regular_grid(table: Any, xi: Any) -> Any:
    axes, values = table.grid, np.asarray(table.values, float)
    if table.method == "linear":
        spline = [np.r_[axis[0], axis, axis[-1]] for axis in axes], values, [1] * len(axes)
    elif table.method in ("slinear", "cubic", "quintic"):
        spline = table._spline.t, table._spline.c, table._spline.k
    else:
        refuse(f"interpolation on a grid by the method {table.method!r} has no model here")
    shape: tuple[int, ...]
    if isinstance(xi, tuple):
        if any(as_array(part).ndim for part in xi):
            refuse("a tuple of arrays of points has no model here")
        points, shape = entries(xi, float)[None], ()
    else:
        points = entries(xi, float).reshape(-1, len(axes))
        shape = as_array(xi).shape[:-1] or (len(points),)
    found = []
    for point in points:
        ends = [(x < axis[0]) | (x > axis[-1]) for x, axis in zip(point, axes, strict=True)]
        outside, value = functools.reduce(np.logical_or, ends), _tensor(*spline, point)
        if table.bounds_error:
            raise_where(outside, ValueError("a value is out of an interpolator's range"))
        elif table.fill_value is not None:
            value = where(outside, float(table.fill_value), value)
        found.append(as_array(value))
    return as_array(found).reshape(shape + values.shape[len(axes) :])


def _bivariate(spline: Any, x: Any, y: Any, *, grid: bool = True) -> Any:
    if as_array(x).ndim or as_array(y).ndim:
        refuse("a bivariate spline takes one point at a time here")
    (*knots, c), degrees = spline.tck, spline.degrees
    sizes = [len(t) - k - 1 for t, k in zip(knots, degrees, strict=True)]
    point = [
        np.minimum(np.maximum(at, t[0]), t[-1]) for at, t in zip((x, y), knots, strict=True)
    ]  # fmt: skip
    value: SymbolArray = as_array(_tensor(knots, c.reshape(sizes), degrees, point))
    return value.reshape((1, 1) if grid else ())


def _splev(x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    return _on_a_line(_fitpack)(plain(tck), x, der, ext)


def _interpn(points: Any, values: Any, xi: Any, *arguments: Any, **options: Any) -> Any:
    from scipy.interpolate import RegularGridInterpolator

    table = RegularGridInterpolator(*plain((points, values, *arguments)), **options)
    found = _regular_grid(table, xi)
    return found.reshape((1, *found.shape)) if isinstance(xi, tuple) else found


@functools.cache
def scipy_models() -> dict[Any, Callable[..., Any]]:
    """By function; a method's model takes the object first."""
    from scipy import interpolate as module

    models: dict[Any, Callable[..., Any]] = {
        module.interp1d.__call__: _on_a_line(_interp1d),
        module.UnivariateSpline.__call__: _on_a_line(_univariate),
        module.RegularGridInterpolator.__call__: _regular_grid,
        module.BivariateSpline.__call__: _bivariate,
        module.BivariateSpline.ev: functools.partial(_bivariate, grid=False),
        module.splev: _splev,
        module.interpn: _interpn,
    }
    for kind in module.PPoly, module.BPoly, module.BSpline:
        models[kind.__call__] = _on_a_line(_spline)
    return models
