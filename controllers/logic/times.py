"""The bound of a temporal operator, and its times as steps.

A time t stands for t / sampling_time steps, which need not be a whole number. A formula is judged
at the samples, so a bound has two readings in whole steps:

- ``inner``, the steps that lie in the window;
- ``outer``, the fewest steps that enclose it, so with the sample on either side of a broken end.

What was written speaks of the samples in the window, which are the inner steps. More steps make G
and R harder to meet, and F and U easier. So G and R over the outer steps, and F and U over the
inner ones, imply what was written; with the two exchanged, they follow from it. The inner steps
would do for G too, but "from 0.25 s on" would then leave the plant free until the sample at 0.3 s.

A sample that an open end excludes, as in F<5, is in neither reading.

The quotient is taken in fractions. But 0.3 / 0.1 and 1 / 30 reach us through floating point, so a
quotient within a few units in the last place of a whole number is that number.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

SECONDS = {"ms": Fraction(1, 1000), "s": Fraction(1), "min": Fraction(60), "h": Fraction(3600)}
_ROUND_OFF = Fraction(1, 2**49)


class End(NamedTuple):
    """An end of a window as it was written. With no ``unit`` it counts steps."""

    value: Fraction
    unit: str = ""
    excluded: bool = False

    def steps(self, sampling_time: float | None) -> Fraction:
        """How many steps that is."""
        steps = self.value
        if self.unit:
            if sampling_time is None:
                raise ValueError(
                    f"the unit {self.unit!r} needs a sampling time, and the system has none; count "
                    "in steps, or give it a sampling_time in seconds"
                )
            steps *= SECONDS[self.unit] / Fraction(sampling_time)
        if abs(steps - round(steps)) <= _ROUND_OFF * steps:
            return Fraction(round(steps))
        if not self.unit:
            raise ValueError(
                "a bound with no unit is in whole steps; for a time, add ms, s, min or h"
            )
        return steps


class Steps(NamedTuple):
    """The steps ``first..last``; ``last`` is ``None`` for no end."""

    first: int
    last: int | None

    @property
    def empty(self) -> bool:
        """Whether there are none."""
        return self.last is not None and self.last < self.first


class Bound(NamedTuple):
    """The window from ``first`` to ``last``, which is ``None`` for no end. ``lone`` is [k]."""

    first: End
    last: End | None
    lone: bool = False

    @property
    def timed(self) -> bool:
        """Whether an end has a unit."""
        return bool(self.first.unit or (self.last and self.last.unit))

    @property
    def mixed(self) -> bool:
        """Whether one end is a time, and the other a number of steps other than 0."""
        return self.timed and any(end and end.value and not end.unit for end in self[:2])

    def rounded(self, sampling_time: float | None) -> tuple[Steps, Steps]:
        """The inner and the outer steps. Both are empty if the ends are the wrong way round.

        >>> Bound(End(Fraction("0.25"), "s"), End(Fraction("0.7"), "s")).rounded(0.1)
        (Steps(first=3, last=7), Steps(first=2, last=7))
        """
        first = self.first.steps(sampling_time)
        first += self.first.excluded and first.denominator == 1
        if self.last is None:
            return Steps(math.ceil(first), None), Steps(math.floor(first), None)
        last = self.last.steps(sampling_time)
        backward = last < first
        last -= self.last.excluded and last.denominator == 1
        inner = Steps(math.ceil(first), math.floor(last))
        return inner, inner if backward else Steps(math.floor(first), math.ceil(last))
