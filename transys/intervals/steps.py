"""A proved enclosure of one whole step, from all states within a radius of a centre.

A state is the centre plus d. Its successor is the centre's, plus V d, plus a rest; V holds the
step's Jacobians. This *mean-value form* is narrowed by the plain enclosure, which alone is left
where the dynamics may jump.

For dx/dt = f(x, u) + w, time is scaled so that each substep lasts 1, and f becomes g:

1. Picard: if X + [0, 1] (g(B) + w) is strictly inside a box B, no solution from X leaves B.
2. The centre's solution is its Taylor polynomial of degree 3, with the next term taken over B.
3. Any other differs from it by d' = J(t) d + w, with J(t) in the Jacobian over B. By Peano and
   Baker's series V is in I + J + J J / 2, and the rest is bounded by the same series in P = |J|.

Where f jumps, solutions are meant in Filippov's sense.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import NamedTuple

from transys.tracing.graph import Graph

from .expressions import (
    ONE,
    ZERO,
    Expression,
    constant,
    derivatives,
    ordered,
    substituted,
    total,
    variable,
)
from .lowering import lowered

Vector = list[Expression]
Matrix = list[Vector]

_SO_FAR = constant(0.5, 0.5)  # any time within a substep
_BELOW_FOUR = constant(0, 4)  # the numbers of a size below 4
_INFLATION = 0.2  # of a guess at B, as a share of its radius
_KINKED = ("abs", "max", "select", "floor", "greater")


class Step(NamedTuple):
    """Every successor is in ``box``, and also in ``centre + V d + rest`` unless either is NaN.
    ``pushed`` is the share of the rest that is due to w. ``start`` is NaN if f is at the centre."""

    box: Vector
    centre: Vector
    V: Matrix
    rest: Vector
    pushed: Vector
    start: Expression


class Field:
    """A traced f(x, u), over the variables ``x`` and ``u``; and the variables of an enclosure:
    the ``radius`` about the centre, the disturbance's bound ``w``, and a ``unit`` for each axis."""

    def __init__(self, graph: Graph, states: int, inputs: int) -> None:
        self.x, self.radius, self.w, self.unit = (
            [variable(kind, axis) for axis in range(states)]
            for kind in ("x", "radius", "w", "unit")
        )
        self.u = [variable("u", axis) for axis in range(inputs)]
        self.f = lowered(graph, [self.x, self.u])

    def at(self, expressions: Vector, point: Vector) -> Vector:
        """The expressions with ``point`` in the place of x."""
        return substituted(expressions, dict(zip(self.x, point, strict=True)))

    def jacobian(self, f: Vector, box: Vector) -> Matrix:
        """The Jacobian of f over a box."""
        columns = [self.at(derivatives(f, {x: ONE}), box) for x in self.x]
        return [list(row) for row in zip(*columns, strict=True)]

    def map_step(self, *, disturbed: bool) -> Step:
        """For x' = f(x, u) + w."""
        d, w = _about(self.radius), _about(self.w) if disturbed else _zeros(self.f)
        box = _plus(self.x, d)
        V = self.jacobian(self.f, box)
        narrowed = _narrowed(self.at(self.f, box), _plus(self.f, _times(V, d)))
        return Step(_plus(narrowed, w), self.f, V, w, w, total(self.f))

    def ode_step(self, duration: float, substeps: int, *, disturbed: bool) -> Step:
        """For dx/dt = f(x, u) + w, where w may vary in any way."""
        length = constant(duration) / substeps
        g = [length * rate for rate in self.f]
        w = [length * bound for bound in self.w] if disturbed else _zeros(g)
        rates = dict(zip(self.x, g, strict=True))
        series = [g]  # the solution's derivatives in time
        for _ in range(3):
            series.append(derivatives(series[-1], rates))
        kinked = any(part.operation in _KINKED for part in ordered(g))

        d, centre, rest, pushed = _about(self.radius), self.x, _zeros(g), _zeros(g)
        box, V = _plus(centre, d), _identity(len(g))
        for _ in range(substeps):
            B, slope = self._picard(g, box, _about(w))
            centre = self._taylor(series, centre, B, kinked)
            apart = [entry("size") for entry in _plus(_times(V, d), rest)]
            step, push, beyond = self._spreading(g, B, w, apart)
            rest = _plus(_times(step, rest), _about(_plus(push, beyond)))
            pushed, V = _plus(pushed, _about(push)), _product(step, V)
            box = _narrowed(_plus(box, slope), _plus(centre, _times(V, d), rest))
        return Step(box, centre, V, rest, pushed, total(self.f))

    def _spreading(
        self, g: Vector, B: Vector, w: Vector, apart: Vector
    ) -> tuple[Matrix, Vector, Vector]:
        """Two solutions in B differ by d, with |d| <= ``apart``, and one is pushed by |w| at most.
        A substep later they differ by ``step`` d, give or take ``push`` and ``beyond``."""
        J = self.jacobian(g, B)
        step = [
            [one + a + 0.5 * b for one, a, b in zip(*rows, strict=True)]
            for rows in zip(_identity(len(g)), J, _product(J, J), strict=True)
        ]
        P = [[entry("size") for entry in row] for row in J]
        push = _plus(w, _scaled(0.5, _times(P, w)), _scaled(ONE / 6, _times(P, _times(P, w))))
        return step, push, self._tail(P, _plus(apart, w))

    def substep(self, g: Vector, w: Vector, gap: Vector) -> tuple[Vector, Vector, Vector]:
        """For two solutions that start in the balls x, at most ``gap`` apart, of which one is
        pushed by w: B, their slopes, and how far apart they are after one substep.

        Nothing is proved unless the slopes are finite.
        """
        B, slopes = self._picard(g, self.x, _about(w))
        step, push, beyond = self._spreading(g, B, w, gap)
        later = _plus(_times(step, _about(gap)), _about(_plus(push, beyond)))
        return B, slopes, [entry("size") for entry in later]

    def _picard(self, g: Vector, box: Vector, w: Vector) -> tuple[Vector, Vector]:
        """B, and the slopes within it. These are NaN if the test fails; B then means nothing."""

        def swept(slopes: Vector) -> Vector:
            return [x + _SO_FAR * slope for x, slope in zip(box, slopes, strict=True)]

        guess = swept(_plus(self.at(g, swept(_plus(self.at(g, box), w))), w))
        B = [
            b + (b("radius") * _INFLATION + unit * 1e-9)("about")
            for b, unit in zip(guess, self.unit, strict=True)
        ]
        slopes = _plus(self.at(g, B), w)
        pairs = zip(swept(slopes), B, strict=True)
        return B, _only_if_inside(pairs, slopes)

    def _taylor(self, series: list[Vector], centre: Vector, B: Vector, kinked: bool) -> Vector:
        """The centre's solution after one substep. Across a kink only degree 1 holds."""
        first, second, third = (self.at(terms, centre) for terms in series[:3])
        late = _plus(third, _scaled(0.25, self.at(series[3], B)))
        cubic = _plus(centre, first, _scaled(0.5, _plus(second, _scaled(ONE / 3, late))))
        if not kinked:
            return cubic
        linear = _plus(centre, first, _scaled(0.5, self.at(series[1], B)))
        return _narrowed(_narrowed(_plus(centre, self.at(series[0], B)), linear), cubic)

    def _tail(self, P: Matrix, size: Vector) -> Vector:
        """At least the sum of P^k size / k! from k = 3 on.

        If P unit <= growth unit, and growth < 4, each term after the fourth power's is at most
        growth / 5 times the one before, in the norm that has the weights ``unit``.
        """
        third = _scaled(ONE / 6, _times(P, _times(P, _times(P, size))))
        if all(entry is ZERO for entry in third):
            return third

        def norm(vector: Vector) -> Expression:
            shares = ((entry / unit)("size") for entry, unit in zip(vector, self.unit, strict=True))
            return functools.reduce(lambda a, b: a("max", b), shares)

        growth = norm(_times(P, self.unit))
        later = norm(_times(P, third)) * 0.25 / (1 - growth / 5)
        (later,) = _only_if_inside([(growth, _BELOW_FOUR)], [later])
        return _plus(third, _scaled(later, self.unit))


def _only_if_inside(pairs: Iterable[tuple[Expression, Expression]], values: Vector) -> Vector:
    """The values, if the first ball of each pair is strictly inside the second; or else NaN."""
    zero_or_nan = total(inner("inside", outer) for inner, outer in pairs)
    return [value + zero_or_nan for value in values]


def _zeros(like: Vector) -> Vector:
    return [ZERO] * len(like)


def _identity(size: int) -> Matrix:
    return [[ONE if i == j else ZERO for j in range(size)] for i in range(size)]


def _about(sizes: Vector) -> Vector:
    return [size("about") for size in sizes]


def _plus(*vectors: Vector) -> Vector:
    return [total(terms) for terms in zip(*vectors, strict=True)]


def _scaled(factor: Expression | float, vector: Vector) -> Vector:
    return [entry * factor for entry in vector]


def _times(matrix: Matrix, vector: Vector) -> Vector:
    return [total(a * b for a, b in zip(row, vector, strict=True)) for row in matrix]


def _product(left: Matrix, right: Matrix) -> Matrix:
    columns = [list(column) for column in zip(*right, strict=True)]
    return [_times(columns, row) for row in left]


def _narrowed(plain: Vector, tighter: Vector) -> Vector:
    return [a("narrow", b) for a, b in zip(plain, tighter, strict=True)]
