"""Taylor models of traced expressions, over boxes of their arguments.

A smooth function f of a model a = c + e is its Taylor polynomial in e, with Lagrange's remainder
taken over the range of a. FLINT encloses the derivatives. A kink that a box may straddle is
enclosed about its chord, and a jump by its range; so splitting the box still narrows both.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from transys.intervals.expressions import UNSIGNED, Expression, ordered
from transys.support.balls import TINY, share
from transys.support.validation import Array, Mask

from .matrix_functions import exponential, inverse
from .taylor import Monomials, TaylorModel

_PIECES = 4  # of a range, over which a derivative is enclosed
_SERIES: dict[str, Callable[..., Any]] = {
    name: lambda x, name=name: getattr(x, name)()
    for name in ("sin", "cos", "exp", "log", "sqrt", "atan", "asin", "erf")
}
_SERIES["tanh"] = lambda x: 1 - 2 / ((2 * x).exp() + 1)
_SERIES["pow"] = lambda x, exponent: (x.log() * exponent).exp()


def models_of(
    roots: list[Expression], basis: Monomials, lower: Array, upper: Array
) -> dict[Expression, TaylorModel]:
    """For every part of the expressions. Variable k runs from ``lower[:, k]`` to ``upper[:, k]`` as
    d_k runs from -1 to 1."""
    models: dict[Expression, TaylorModel] = {}
    with np.errstate(all="ignore"):
        for part in ordered(roots):
            operands = [models[operand] for operand in part.operands]
            if part.operation == "constant":
                models[part] = TaylorModel.constant(basis, *part.value)
            elif part.operation == "variable":
                models[part] = _variable(basis, part.value[1], lower, upper)
            elif part.operation == "entry":
                models[part] = operands[0].part([part.value[0]], [part.value[1]])
            elif (name := part.operation.removesuffix(UNSIGNED)) in _SERIES:
                exponent = part.operands[1].value[:1] if name == "pow" else ()
                models[part] = _smooth(_SERIES[name], operands[0], *exponent)
            else:
                models[part] = _RULES[part.operation](*operands)
    return models


def assembled(entries: list[TaylorModel], shape: tuple[int, ...]) -> TaylorModel:
    """The matrix of these numbers, row by row."""
    boxes, basis = max(len(entry.rest) for entry in entries), entries[0].basis
    terms, rest = np.empty((boxes, basis.count, len(entries))), np.empty((boxes, len(entries)))
    for k, entry in enumerate(entries):
        terms[..., k], rest[..., k] = entry.terms[..., 0, 0], entry.rest[..., 0, 0]
    return TaylorModel(basis, terms.reshape(boxes, -1, *shape), rest.reshape(boxes, *shape))


def _variable(basis: Monomials, axis: int, lower: Array, upper: Array) -> TaylorModel:
    low, high = lower[:, axis, None, None], upper[:, axis, None, None]
    if not basis.degree:
        return TaylorModel.between(basis, low, high)
    model = TaylorModel.constant(basis, (low + high) / 2, share(0) * (abs(low) + abs(high)))
    model.terms[:, 1 + axis] = (high - low) / 2
    return model


def _smooth(function: Callable[..., Any], a: TaylorModel, *more: float) -> TaylorModel:
    degree, (low, high) = a.basis.degree, (side.ravel().tolist() for side in a.ends)
    ranges = zip(a.centre.ravel().tolist(), low, high, strict=True)
    balls = np.array([_coefficients(function, more, degree, *ends) for ends in ranges])
    step, total = a - a.centre, a.like(0.0)
    for middle, radius in balls.transpose(1, 2, 0)[-2::-1, ..., None, None]:
        total = total * step + TaylorModel.constant(a.basis, middle, radius)
    remainder = abs(balls[:, -1]).sum(axis=1)[:, None, None] * step.size ** (degree + 1)
    return total.widened(remainder * (1 + share(degree)) + TINY)


@functools.lru_cache(4096)
def _coefficients(
    function: Callable[..., Any], more: tuple[float, ...], degree: int, *points: float
) -> list[tuple[float, float]]:
    """Balls for the Taylor coefficients at the first point, and for the next between the others."""
    from flint import arb, arb_series

    def series(x: Any) -> list[Any]:
        found = function(arb_series([x, 1], prec=degree + 2), *more)
        if found.prec < degree + 2:  # FLINT's own cap on series was lowered
            raise ValueError
        return [*found.coeffs(), *[arb(0)] * (degree + 2)]

    centre, low, high = points
    cuts = [low, *np.linspace(low, high, _PIECES + 1)[1:-1].tolist(), high]
    try:
        last = [series(arb(a).union(arb(b)))[degree + 1] for a, b in itertools.pairwise(cuts)]
        found = [*series(arb(centre))[: degree + 1], functools.reduce(arb.union, last)]
    except (ValueError, ZeroDivisionError):
        return [(math.nan, math.nan)] * (degree + 2)
    balls = [(float(ball.mid()), float(ball.rad())) for ball in found]
    return [(middle, (radius + share(0) * abs(middle)) * (1 + 1e-6)) for middle, radius in balls]


def _either(surely: Mask, never: Mask, a: TaylorModel, b: TaylorModel) -> TaylorModel:
    """a where a condition ``surely`` holds, b where it ``never`` does, and else both."""
    (a_low, a_high), (b_low, b_high) = a.ends, b.ends
    both = TaylorModel.between(a.basis, np.minimum(a_low, b_low), np.maximum(a_high, b_high))
    return a.where(surely, b.where(never, both))


def _greater(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    low, high = (a - b).ends
    return _either(low > 0, high <= 0, a.like(1.0), a.like(0.0)).widened(0 * (low + high))


def _select(condition: TaylorModel, a: TaylorModel, b: TaylorModel) -> TaylorModel:
    """The condition is 1 or 0."""
    low, high = condition.ends
    return _either(low > 0.5, high < 0.5, a, b).widened(0 * (low + high))


def _maximum(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    """That is (a + b + |a - b|) / 2."""
    return (a + b + _size(a - b)) * 0.5


def _size(a: TaylorModel) -> TaylorModel:
    """For any slope s from -1 to 1, |a| - s a is at least 0, and greatest at an end of a's range.
    The chord's slope makes that least."""
    low, high = a.ends
    slope = np.nan_to_num((high + low) / (high - low)).clip(-1, 1)
    most = np.maximum(-low * (1 + slope), high * (1 - slope)).clip(0) * (1 + share(1))
    return a * slope + TaylorModel.between(a.basis, np.zeros_like(most), most)


def _square_matrix(entries: tuple[TaylorModel, ...]) -> TaylorModel:
    return assembled(list(entries), (math.isqrt(len(entries)),) * 2)


_RULES: dict[str, Callable[..., TaylorModel]] = {
    "add": TaylorModel.__add__,
    "sub": TaylorModel.__sub__,
    "mul": TaylorModel.__mul__,
    "neg": TaylorModel.__neg__,
    "square": lambda a: a * a,
    "inv": inverse,
    "abs": _size,
    "max": _maximum,
    "greater": _greater,
    "select": _select,
    "floor": lambda a: TaylorModel.between(a.basis, *map(np.floor, a.ends)),
    "about": lambda a: TaylorModel.between(a.basis, -a.size, a.size),
    "expm": lambda *entries: exponential(_square_matrix(entries)),
    "inverse": lambda *entries: inverse(_square_matrix(entries)),
}
