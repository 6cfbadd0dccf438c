"""Kernels that call a user's function on many pairs of a state and an input.

They are cached, because the function comes in as a pointer of a fixed type. Given a function that
is not compiled, the same loops run as Python. Results are NaN wherever the function wrote nothing.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numba import float64, int64, types, void

from transys.support.quiet import quiet

from .jit import kernel
from .threads import spread

_EXPERIMENTAL = "First-class function type feature is experimental"

_ROW, _ROWS = float64[::1], float64[:, ::1]


def signature(arity: int) -> Any:
    """Of a function of ``arity`` flat arrays, that writes into one more."""
    return void(*[_ROW] * (arity + 1))


def _map(f: Any, x: Any, u: Any, out: Any) -> None:
    for pair in range(len(x)):
        f(x[pair].copy(), u[pair].copy(), out[pair])


def _bound(g: Any, x: Any, u: Any, out: Any, radius: Any) -> None:
    scratch = radius.copy()
    for pair in range(len(x)):
        for axis in range(radius.size):
            scratch[axis] = radius[axis]
        g(scratch, x[pair], u[pair], out[pair])


def _runge_kutta(f: Any, x: Any, u: Any, out: Any, step: float, steps: int) -> None:
    n = x.shape[1]
    state, probe, slope, total = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    held = np.empty(u.shape[1])
    for pair in range(len(x)):
        for axis in range(n):
            state[axis] = x[pair, axis]
        for _ in range(steps):
            for axis in range(n):
                probe[axis], total[axis] = state[axis], 0.0
            for stage in range(4):
                for axis in range(n):
                    slope[axis] = np.nan
                for axis in range(held.size):
                    held[axis] = u[pair, axis]
                f(probe, held, slope)
                weight, ahead = (2.0 if 0 < stage < 3 else 1.0), (step if stage == 2 else step / 2)
                for axis in range(n):
                    total[axis] += weight * slope[axis]
                    probe[axis] = state[axis] + ahead * slope[axis]
            for axis in range(n):
                state[axis] += step / 6 * total[axis]
        for axis in range(n):
            out[pair, axis] = state[axis]


@functools.cache
def _kernel(loop: Any) -> Any:
    arity, extra = {_map: (2, ()), _bound: (3, (_ROW,)), _runge_kutta: (2, (float64, int64))}[loop]
    with quiet(_EXPERIMENTAL):
        return kernel(loop, void(types.FunctionType(signature(arity)), _ROWS, _ROWS, _ROWS, *extra))


def _run(loop: Any, function: Any, x: Any, u: Any, calls: int, *extra: Any) -> Any:
    out = np.full(x.shape, np.nan)
    if hasattr(function, "py_func"):
        compiled = _kernel(loop)
        with quiet(_EXPERIMENTAL):
            spread(lambda at: compiled(function, x[at], u[at], out[at], *extra), len(x), calls)
    else:
        with np.errstate(all="ignore"):
            loop(function, x, u, out, *extra)
    return out


def apply_map(f: Any, x: Any, u: Any) -> Any:
    """f(x, u) for each pair of rows."""
    return _run(_map, f, x, u, 1)


def apply_bound(g: Any, radius: Any, x: Any, u: Any) -> Any:
    """g(radius, x, u) for each pair of rows."""
    return _run(_bound, g, x, u, 1, np.array(radius))


def integrate(f: Any, x: Any, u: Any, duration: float, steps: int) -> Any:
    """The classical Runge-Kutta solution of dx/dt = f(x, u), for each pair of rows."""
    return _run(_runge_kutta, f, x, u, 4 * steps, duration / steps, steps)
