"""What a formula with comparisons and times comes to, in regions and whole steps.

Decimals are not doubles, and times are not steps. So a formula has two readings, with ::

    strong  implies  what was written  implies  weak

A controller is proved to meet the strong one, and a task is impossible only if the weak one is.

**The argument** is by induction. Every operator but negation is monotone, so it takes its strong
reading from those of its operands, and its weak one likewise. Negation exchanges the two; ``->``,
``<->`` and ``xor`` are written with it. ``parser`` carries the pair up the tree. That leaves:

- a bound, for which ``times`` gives the inner and the outer steps. An F or U over no step is
  false. In the strong reading that is refused, as it cannot have been meant;
- a comparison, which ``comparisons`` turns into exact closed half-spaces. Here, each gets a region
  of doubles. In the strong reading, one to be in has its bound rounded down, and one to be out of
  has it rounded up. The weak reading rounds the other way.

Only bounds can be rounded so, for a tilted face is neither inside nor outside the true one. So a
half-space is first scaled until its weights are doubles. That fails only if they span more than 15
digits, as printed floats do. They then stand for the nearest doubles, as in a ``Polytope``, and the
report says so.

Half-spaces to be in all of, or out of one of, make one region: their intersection.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from transys import Box, Polytope

from .comparisons import HalfSpace
from .formula import TRUE, Formula, joined
from .parser import NO_STEP, Parser
from .signals import Signals


class Compared(str):
    """The name of a region that stands for comparisons. Each reading makes these afresh."""

    __slots__ = ()


class Rounded(NamedTuple):
    """One reading, with a region for its comparisons, and the ``exact`` faces of each."""

    formula: Formula
    regions: dict[str, Any]
    exact: dict[str, list[HalfSpace]]


class Reading(NamedTuple):
    """``remarks`` are for the report, and ``doubts`` are what to warn of."""

    strong: Rounded
    weak: Rounded
    signals: Signals
    remarks: list[str]
    doubts: list[str]


def read(text: str, names: Collection[str], signals: Signals) -> Reading:
    """Read a formula over the regions ``names`` and the outputs of ``signals``.

    >>> signals = Signals(1, ("heat",), sampling_time=2.0)
    >>> print(read("G[5s:1min] abs(heat - 1) <= 0.02", [], signals).strong.formula)
    G[2:30] (0.98 <= heat <= 1.02)
    """
    parser = Parser(text, names, signals)
    pair, spaces, remarks = parser.whole(), {}, []
    for space, name in parser.half_spaces.items():
        if (scaled := _with_double_weights(space)) is None:
            scaled = HalfSpace(tuple(Fraction(_nearest(w)) for w in space.weights), space.bound)
            remarks = ["weights of many digits stand for the nearest doubles"]
        if not any(scaled.weights) or max(map(abs, (*scaled.weights, scaled.bound))) > 1e300:
            parser.fail("a number is past the range of floating point", parser.positions[name])
        spaces[name] = scaled
    strong = _Rounding(spaces, signals, inward="in").of(pair.strong)
    weak = _Rounding(spaces, signals, inward="out").of(pair.weak)
    if parser.timed:
        remarks.insert(
            0, f"in steps of {signals.sampling_time:.6g} s, the formula is '{strong.formula}'"
        )
    elif signals.sampling_time is not None:
        remarks.insert(0, f"a step is {signals.sampling_time:.6g} in the model's unit of time, t")
    return Reading(strong, weak, signals._replace(seconds=parser.timed), remarks, parser.doubts)


def _with_double_weights(space: HalfSpace) -> HalfSpace | None:
    """The same set, with weights that are doubles of about the same size; a lone one is 1 or -1."""
    sizes = [abs(weight) for weight in space.weights if weight]
    common = Fraction(
        math.gcd(*(size.numerator for size in sizes)),
        math.lcm(*(size.denominator for size in sizes)),
    )
    factors = [1 / common]  # which makes them the least whole numbers
    if max(sizes) > 1000 * common:
        factors = [1 / common / 2 ** int(max(sizes) / common).bit_length(), Fraction(1)]
    for factor in factors:
        weights = tuple(factor * weight for weight in space.weights)
        if all(_nearest(weight) == weight for weight in weights):
            return HalfSpace(weights, factor * space.bound)
    return None


def _nearest(value: Fraction) -> float:
    largest = Fraction(sys.float_info.max)
    return float(max(-largest, min(value, largest)))


def _double(value: Fraction, *, down: bool) -> float:
    """The greatest double that is at most ``value``, or the least that is at least it."""
    nearest = float(value)
    if nearest == value or (nearest < value) == down:
        return nearest
    return math.nextafter(nearest, -math.inf if down else math.inf)


class _Rounding:
    """Gives regions to half-spaces. Those of literals with the operator ``inward`` shrink."""

    def __init__(self, spaces: Mapping[str, HalfSpace], signals: Signals, inward: str) -> None:
        self.spaces, self.signals, self.inward = spaces, signals, inward
        self.regions: dict[str, Box | Polytope] = {}
        self.exact: dict[str, list[HalfSpace]] = {}

    def of(self, formula: Formula) -> Rounded:
        return Rounded(self._part(formula), self.regions, self.exact)

    def _part(self, formula: Formula) -> Formula:
        if formula.name.startswith(NO_STEP):  # only the weak reading has one: a G over no step
            return TRUE
        if formula.name in self.spaces:
            return self._literal([formula])
        if not (self.spaces and formula.operator in ("&", "|")):
            return formula._replace(operands=tuple(map(self._part, formula.operands)))
        kind = "in" if formula.operator == "&" else "out"
        faces = [p for p in formula.operands if p.operator == kind and p.name in self.spaces]
        parts = [
            self._literal(faces) if part in faces else self._part(part)
            for part in formula.operands
            if part not in faces[1:]
        ]
        return joined(formula.operator, parts)

    def _literal(self, faces: list[Formula]) -> Formula:
        """In all of these half-spaces, or out of one of them."""
        operator, spaces = faces[0].operator, [self.spaces[face.name] for face in faces]
        normals = np.array([space.weights for space in spaces], float)
        offsets = np.array([_double(space.bound, down=operator == self.inward) for space in spaces])
        region, name = _intersection(normals, offsets), self._words(spaces)
        while (self.regions.get(name, region), self.exact.get(name, spaces)) != (region, spaces):
            name += " "  # another region that reads the same
        self.regions[Compared(name)], self.exact[name] = region, spaces
        return Formula(operator, name=Compared(name))

    def _words(self, spaces: list[HalfSpace]) -> str:
        ends: dict[str, dict[int, Fraction]] = {}
        for weights, bound in spaces:
            sign = 1 if next(filter(None, weights)) > 0 else -1
            sides = ends.setdefault(self.signals.combination(sign * float(w) for w in weights), {})
            sides[sign] = min(bound, sides.get(sign, bound))
        words = []
        for middle, sides in ends.items():
            low, high = (f"{float(sign * sides.get(sign, 0)):.15g}" for sign in (-1, 1))
            both = f"{low} <= " * (-1 in sides) + f"{middle} <= {high}"
            words.append(both if 1 in sides else f"{middle} >= {low}")
        return " & ".join(words)


def _intersection(normals: np.ndarray, offsets: np.ndarray) -> Box | Polytope:
    """A box, if each normal is an axis or its opposite, and they leave a point."""
    upper, lower = (
        sign * np.where(normals == sign, offsets[:, None], np.inf).min(axis=0) + 0.0
        for sign in (1, -1)
    )
    on_axes = (np.count_nonzero(normals, axis=1) == 1).all() and (abs(normals).max(1) == 1).all()
    return Box(lower, upper) if on_axes and (lower <= upper).all() else Polytope(normals, offsets)
