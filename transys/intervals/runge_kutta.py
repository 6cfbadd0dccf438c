"""The classical Runge-Kutta method as a map, and a proved bound on how far an ODE is from it.

Time is scaled so that a substep lasts 1. From a state x, let phi(t) be the solution, and
x + t s(t) one step of the method, of length t: s is the mean of its four slopes. The method has
order 4, so the two series in t agree up to the fourth power, as far as they exist. By Taylor's
theorem, for any k from 2 to 5 ::

    phi(1) - x - s(1)   is in   phi^(k) / k! - s^(k-1) / (k-1)!,   both over the whole substep

Across a kink of f only k = 2 gives a finite bound. Each substep adds this *local* error to the gap
between the method and the disturbed solution, which ``Field.substep`` carries forward.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from transys.geometry.sets import Box
from transys.support.validation import Array
from transys.tracing.graph import Graph, Node

from .cover import cover
from .enclosures import Dynamics
from .expressions import ONE, Expression, constant, derivatives, ordered, substituted, variable
from .program import Program
from .steps import Field, Vector

_MAX_EXPRESSIONS = 15_000  # past this, no further derivative is taken
_WORK, _LEAST_PIECES, _MOST_PIECES = 200_000_000, 256, 30_000  # instructions, over all pieces


def runge_kutta(ode: Dynamics, substeps: int) -> Dynamics:
    """The map that takes so many substeps. It divides by whole numbers itself, so that over the
    real numbers it is exactly the method."""
    nodes: dict[Node, int] = {}

    def node(operation: str, *operands: int, value: object = None) -> int:
        return nodes.setdefault(Node(operation, operands, value), len(nodes))

    def number(value: float) -> int:
        return node("constant", value=float(value).hex())

    def slope(x: list[int]) -> list[int]:
        made: list[int] = []
        for operation, operands, value in ode.graph.nodes:
            if operation == "argument" and value[0] == 0:
                made.append(x[value[1]])
            else:
                made.append(node(operation, *(made[k] for k in operands), value=value))
        return [made[output] for output in ode.graph.outputs]

    def along(x: list[int], length: int, slopes: list[int]) -> list[int]:
        return [node("add", a, node("multiply", length, b)) for a, b in zip(x, slopes, strict=True)]

    assert ode.duration is not None
    whole, half, sixth = (
        node("divide", number(ode.duration), number(parts * substeps)) for parts in (1, 2, 6)
    )
    x = [node("argument", value=(0, axis)) for axis in range(ode.states)]
    for _ in range(substeps):
        first = slope(x)
        second = slope(along(x, half, first))
        third = slope(along(x, half, second))
        fourth = slope(along(x, whole, third))
        ends = [node("add", a, b) for a, b in zip(first, fourth, strict=True)]
        middles = [node("add", a, b) for a, b in zip(second, third, strict=True)]
        x = along(x, sixth, along(ends, number(2), middles))
    return ode._replace(graph=Graph(tuple(nodes), tuple(x)).pruned(), duration=None)


def step_error(ode: Dynamics, substeps: int, region: Box, disturbance: Array, unit: Array) -> Array:
    """For each state, a bound on the distance from the method's step to that of dx/dt = f + w, for
    every (x, u) in ``region`` and any |w| <= ``disturbance``. It is NaN if none could be proved.
    ``unit`` is a typical size of each state."""
    assert ode.duration is not None
    program, n = _substep_program(ode), ode.states
    values = {"w": disturbance, "unit": unit, "substeps": np.array([float(substeps)])}
    prepared = program.prepare(1, lambda kind, index: values[kind][index])
    wide = region.radius > 0
    count = min(max(_WORK // (len(program) * substeps), _LEAST_PIECES), _MOST_PIECES)
    splits = np.where(wide, max(int(count ** (1 / max(wide.sum(), 1))), 1), 1).tolist()
    worst = np.zeros(n)
    for boxes in cover(region, splits):
        lanes = np.zeros(boxes.shape[-1], np.int64)
        x, u, gap = boxes[:n], boxes[n:], np.zeros((n, 2, len(lanes)))
        for _ in range(substeps):
            found = program.run(np.concatenate([x, u, gap]), prepared, lanes)
            slopes, carried, *orders = np.split(found, len(found) // n)
            local = np.fmin.reduce([abs(error).sum(axis=1) for error in orders])
            gap[:, 0] = _above(carried[:, 0] + local)
            middles = x[:, 0] + slopes[:, 0]
            x = np.stack(
                [middles, _above(x[:, 1] + slopes[:, 1] + local + abs(middles) * 2.0**-52)], 1
            )
        if not np.isfinite(x).all():  # Picard's test has failed in some substep, if only the last
            return np.full(n, np.nan)
        worst = np.maximum(worst, gap[:, 0].max(axis=1))
    return np.where(np.isfinite(worst), worst, np.nan)


def _above(total: Array) -> Array:
    """At least the sum of a few positive floats, of which this is the rounded one."""
    return total * (1 + 2.0**-49)


@functools.lru_cache(8)
def _substep_program(ode: Dynamics) -> Program:
    """From balls for x and u, and the gap: the slopes, the gap that is carried on, and the local
    error by each of two orders."""
    assert ode.duration is not None
    field = ode.field()
    length = constant(ode.duration) / variable("substeps", 0)
    g, gap = [length * rate for rate in field.f], [variable("gap", k) for k in range(ode.states)]
    B, slopes, carried = field.substep(g, [length * bound for bound in field.w], gap)
    local = _local_errors(field, g, B)
    return Program([*slopes, *carried, *local[0], *local[-1]], [*field.x, *field.u, *gap])


def _local_errors(field: Field, g: Vector, B: Vector) -> list[Vector]:
    """Balls for phi(1) - x - s(1), by k from 2."""
    t = variable("time", 0)

    def slope(length: Expression, slopes: Vector) -> Vector:
        return field.at(g, [x + s * length for x, s in zip(field.x, slopes, strict=True)])

    second = slope(0.5 * t, g)
    third = slope(0.5 * t, second)
    stages = zip(g, second, third, slope(t, third), strict=True)
    mean = [(a + 2 * (b + c) + d) / 6 for a, b, c, d in stages]
    phi, rates, errors = g, dict(zip(field.x, g, strict=True)), list[Vector]()
    for order in range(2, 6):
        if errors and len(ordered(mean)) > _MAX_EXPRESSIONS:
            break
        phi, mean = derivatives(phi, rates), derivatives(mean, {t: ONE})
        pairs = zip(field.at(phi, B), substituted(mean, {t: constant(0.5, 0.5)}), strict=True)
        errors.append([(a - order * b) / math.factorial(order) for a, b in pairs])
    return errors
