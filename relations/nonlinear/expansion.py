"""Taylor's theorem for a traced function f, in ball arithmetic.

Where f has a Hessian H all along the segment from p to p + z, each entry of the *remainder* is ::

    f(p + z) - f(p) - J(p) z  =  integral over s from 0 to 1 of  (1 - s) z' H(p + s z) z

and across a kink, where it has only the slopes J, it is the integral of (J(p + s z) - J(p)) z. The
range of s is cut into stretches. Over each, H or J is enclosed on the box that p + s z can reach,
so the early stretches, which weigh most, see only a small box. A square z_a^2 is never negative,
so its term has one sign if its factor has. Variables that are *held* may cancel each other, as an
input does a parameter's effect; so their terms with each other variable are summed before they are
bounded. Across a jump, or where f is undefined, the result is NaN.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from relations.linear.moments import SAFE, UNDERFLOW
from transys.intervals.expressions import ONE, ZERO, Expression, derivatives, variable
from transys.intervals.lowering import lowered
from transys.intervals.program import Program
from transys.support.balls import Balls, share
from transys.support.validation import Array, Mask
from transys.tracing.graph import Graph, Node

_ENDS = np.arange(9) / 8  # of the stretches; these and the weights are exact in floating point
_SLOPE_WEIGHTS = np.diff(_ENDS)
_CURVATURE_WEIGHTS = -np.diff((1 - _ENDS) ** 2) / 2


class BallFunction:
    """Expressions, as a function from balls of the ``variables`` to balls, along the last axis."""

    def __init__(self, outputs: Sequence[Expression], variables: Sequence[Expression]) -> None:
        self._program = Program(outputs, variables)
        self._constants = self._program.prepare(1, lambda kind, index: 0.0)

    def __call__(self, box: Balls) -> Balls:
        *lanes, size = box.centre.shape
        given = np.empty((size, 2, np.prod(lanes, dtype=int)))
        given[:, 0], given[:, 1] = box.centre.reshape(-1, size).T, box.radius.reshape(-1, size).T
        found = self._program.run(given, self._constants, np.zeros(given.shape[2], np.int64))
        return Balls(found[:, 0].T, found[:, 1].T).reshape(*lanes, len(found))


class Held(NamedTuple):
    """``sizes(matrix)`` bounds |matrix @ z[first:]|."""

    first: int
    sizes: Callable[[Array], Array]


class Expansion:
    """The function's arguments stand side by side in ``variables``. The Hessian's entries that may
    not be 0 are listed once each: that of ``output`` by the variables ``first`` <= ``second``."""

    def __init__(self, graph: Graph, sizes: tuple[int, ...]) -> None:
        arguments = [[variable(f"z{k}", i) for i in range(size)] for k, size in enumerate(sizes)]
        self.variables = z = [entry for argument in arguments for entry in argument]
        self.f = lowered(_with_smooth_angles(graph), arguments)
        columns = [derivatives(self.f, {entry: ONE}) for entry in z]
        entries = {
            (output, first, second): entry
            for first, column in enumerate(columns)
            for second in range(first, len(z))
            for output, entry in enumerate(derivatives(column, {z[second]: ONE}))
            if entry is not ZERO
        }
        self.output, self.first, self.second = np.array(list(entries), int).reshape(-1, 3).T
        self.values = BallFunction(self.f, z)
        self._slopes = BallFunction([e for row in zip(*columns, strict=True) for e in row], z)
        self._curvatures = BallFunction([*self.f, *entries.values()], z)

    def slopes(self, box: Balls) -> Balls:
        """The Jacobian over each box."""
        return self._slopes(box).reshape(*box.centre.shape[:-1], len(self.f), len(self.variables))

    def curvatures(self, box: Balls) -> Balls:
        """The listed entries of the Hessian over each box."""
        return self._curvatures(box)[..., len(self.f) :]

    def remainder(
        self, about: Balls, slopes: Balls, reach: Array, held: Held | None = None
    ) -> Balls:
        """For every p in the box ``about``, with J(p) in ``slopes``, and every |z| <= ``reach``
        that obeys ``held``."""
        radii = (about.radius + np.outer(_ENDS[1:], reach)) * SAFE
        boxes, count = Balls(np.broadcast_to(about.centre, radii.shape), radii), len(self.f)
        found = _integral(self._curvatures(boxes), _CURVATURE_WEIGHTS)
        H, squared = found[count:], self.first == self.second
        sizes, both_ways = reach[self.first] * reach[self.second], 2 * H.most
        together: Array = np.zeros(count)
        if held is not None and np.isfinite(H.most).all():
            mixed = (self.first < held.first) & (self.second >= held.first)
            together = self._with_the_held(2 * H.centre, mixed, reach, held)
            both_ways = np.where(mixed, 2 * H.radius, both_ways)

        def summed(of_squares: Array) -> Any:
            terms = np.where(squared, np.maximum(of_squares, 0), both_ways) * sizes
            return np.bincount(self.output, terms, count) + together

        above, below = summed(H.high), summed(-H.low)
        if (kinked := ~np.isfinite(above + below)).any():
            mean = _integral(self.slopes(boxes), _SLOPE_WEIGHTS)
            apart = (abs(mean.centre - slopes.centre) + mean.radius + slopes.radius) @ reach
            above, below = np.where(kinked, apart, above), np.where(kinked, apart, below)
        radius = (above + below) / 2 * SAFE + UNDERFLOW
        return Balls((above - below) / 2, np.where(np.isfinite(found[:count].most), radius, np.nan))

    def _with_the_held(self, factors: Array, mixed: Mask, reach: Array, held: Held) -> Array:
        """By output, a bound on the sum of factor z_a z_b over the ``mixed`` entries, in which b is
        held and a is not. It is the sum over a of |z_a| times |the sum over b|."""
        output, a, b = self.output[mixed], self.first[mixed], self.second[mixed]
        rows = np.zeros((len(self.f), held.first, len(reach) - held.first))
        rows[output, a, b - held.first] = factors[mixed]
        used, sums = rows.any(axis=2), np.zeros(rows.shape[:2])
        sums[used] = held.sizes(rows[used])
        return sums @ reach[: held.first]


@functools.lru_cache(16)
def expansion(graph: Graph, *sizes: int) -> Expansion:
    """That of a function of arrays of these sizes."""
    return Expansion(graph, sizes)


def _integral(stretches: Balls, weights: Array) -> Balls:
    """The weighted sum over the first axis."""
    lost = stretches.radius + share(len(weights)) * abs(stretches.centre)
    return Balls((stretches.centre.T @ weights).T, (lost.T @ weights).T * SAFE + UNDERFLOW)


def _with_smooth_angles(graph: Graph) -> Graph:
    """With arctan2(y, x) as 2 arctan(y / (hypot(x, y) + x)). That has no branches, so it has
    derivatives everywhere but on the cut, where the angle jumps and this is undefined."""
    nodes: list[Node] = []
    numbers: list[int] = []

    def added(operation: str, *operands: int, value: object = None) -> int:
        nodes.append(Node(operation, operands, value))
        return len(nodes) - 1

    for operation, old, value in graph.nodes:
        operands = [numbers[k] for k in old]
        if operation == "arctan2":
            y, x = operands
            half = added("arctan", added("divide", y, added("add", added("hypot", x, y), x)))
            operation, operands = "add", [half, half]
        numbers.append(added(operation, *operands, value=value))
    return Graph(tuple(nodes), tuple(numbers[k] for k in graph.outputs))
