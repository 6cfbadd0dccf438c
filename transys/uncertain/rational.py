"""What stands for a transfer function of python-control's in a trace."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from transys.tracing.arrays import entries, has_symbols
from transys.tracing.recorder import refuse


def product(first: Any, second: Any) -> list[Any]:
    """Of two polynomials, with the highest power first."""
    first, second = coefficients(first), coefficients(second)
    found: list[Any] = [0.0] * (len(first) + len(second) - 1)
    for i, j in np.ndindex(len(first), len(second)):
        if all(has_symbols(value) or value for value in (first[i], second[j])):
            found[i + j] = found[i + j] + first[i] * second[j]
    return found


def total(first: Any, second: Any) -> list[Any]:
    """Their sum."""
    shorter, longer = sorted(map(coefficients, (first, second)), key=len)
    lead = len(longer) - len(shorter)
    return longer[:lead] + [a + b for a, b in zip(longer[lead:], shorter, strict=True)]


def coefficients(polynomial: Any) -> list[Any]:
    """As a list of numbers and symbols."""
    return list(entries(polynomial, float).flat)


class Rational:
    """Sums, products and powers of single channels are formed as python-control forms them: with no
    factor cancelled."""

    __array_ufunc__ = None

    def __init__(self, num: Any, den: Any = None, dt: Any = 0, **names: Any) -> None:
        if den is None:
            if not (isinstance(num, str) and num in ("s", "z")):
                refuse("a transfer function can be traced from its coefficients, or from tf('s')")
            num, den, dt = [1.0, 0.0], [1.0], dt or num == "z" or 0
        self.num, self.den, self.dt = num, den, dt

    @classmethod
    def standing_for(cls, model: Any) -> Rational:
        """One that was made outside the trace, within which its properties cannot be run."""
        own = vars(model)
        sides = (own.get(f"{side}_array", own.get(side)) for side in ("num", "den"))
        above, below = ([[p.tolist() for p in row] for row in side] for side in sides)
        return cls(above, below, model.dt)

    def _channel(self, other: Any = None) -> tuple[Any, Any]:
        """The numerator and the denominator: its own, or those of a number or another model."""
        if other is not None and not isinstance(other, Rational):
            return [other], [1.0]
        sides = [(other or self).num, (other or self).den]
        for k, side in enumerate(sides):
            if entries(side, float).size != (entries(side, float).shape or (1,))[-1]:
                refuse("only single channels can be traced through sums and products")
            sides[k] = coefficients(side)
        return sides[0], sides[1]

    def __mul__(self, other: Any) -> Rational:
        (a, b), (c, d) = self._channel(), self._channel(other)
        return Rational(product(a, c), product(b, d), self.dt)

    def __add__(self, other: Any) -> Rational:
        (a, b), (c, d) = self._channel(), self._channel(other)
        return Rational(total(product(a, d), product(c, b)), product(b, d), self.dt)

    def __pow__(self, power: int) -> Rational:
        above, below = self._channel()[:: -1 if power < 0 else 1]
        above, below = (functools.reduce(product, [p] * abs(power), [1.0]) for p in (above, below))
        return Rational(above, below, self.dt)

    def __truediv__(self, other: Any) -> Rational:
        return self * Rational(*self._channel(other)[::-1])

    def __rtruediv__(self, other: Any) -> Rational:
        return self**-1 * other

    def __neg__(self) -> Rational:
        return self * -1.0

    def __sub__(self, other: Any) -> Rational:
        return self + -other

    def __rsub__(self, other: Any) -> Rational:
        return -self + other

    __rmul__, __radd__ = __mul__, __add__
