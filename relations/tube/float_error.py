"""How far a traced map, worked out in floating point, can be from its value over the real numbers.

Each operation that rounds gives its exact result times exp(r): |r| is under 2^-52 for arithmetic,
and under 2^-47 for a function of the C library that is good to 16 units in the last place. A
constant that is off in its last place is the same. Put t r in the place of every r. Then t = 0 is
the exact map and t = 1 the computed one. By the mean value theorem they differ by the derivative in
t somewhere between. Ball arithmetic encloses that, and never takes two uses of r for one number.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from relations.linear.moments import SAFE
from transys import Box
from transys.intervals.cover import cover
from transys.intervals.enclosures import Dynamics
from transys.intervals.expressions import ONE, constant, derivatives, substituted, variable
from transys.intervals.lowering import lowered
from transys.intervals.program import Program
from transys.support.validation import Array
from transys.tracing.graph import Graph, Node

_ARITHMETIC = {"constant", "add", "subtract", "multiply", "divide", "square", "reciprocal", "sqrt"}
_EXACT = {"argument", "where", "negative", "positive", "absolute", "fabs", "maximum", "minimum"}
_EXACT |= {"greater", "greater_equal", "less", "less_equal", "equal", "not_equal", "sign"}
_EXACT |= {"logical_and", "logical_or", "logical_not", "floor", "ceil", "rint", "trunc"}
_FEW_SPLITS = 4


def float_error(step: Dynamics, region: Box, splits: Sequence[int]) -> tuple[Array, Array]:
    """For each state, bounds on the map's round-off and on its size, at any (x, u) in ``region``.

    A rough bound will do, so the region is cut into ``splits`` only if fewer pieces give none.
    It is NaN if those give none either.
    """
    program = _program(step)
    prepared = program.prepare(1, lambda kind, index: 0.0)
    for counts in [min(count, _FEW_SPLITS) for count in splits], splits:
        worst = np.zeros(2 * step.states)
        for boxes in cover(region, counts):
            found = program.run(boxes, prepared, np.zeros(boxes.shape[-1], np.int64))
            worst = np.maximum(worst, abs(found).sum(axis=1).max(axis=1) * SAFE)
        if np.isfinite(worst).all():
            break
    error, size = np.split(np.where(np.isfinite(worst), worst, np.nan), 2)
    return error, size


@functools.lru_cache(4)
def _program(step: Dynamics) -> Program:
    """The derivative in t, and the map, for t from 0 to 1."""
    field, t = step.field(), variable("time", 0)
    factors = [(t * constant(0, r))("exp") for r in (2.0**-52, 2.0**-47)]
    f = lowered(_with_factors(step.graph), [field.x, field.u, factors])
    both = substituted([*derivatives(f, {t: ONE}), *f], {t: constant(0.5, 0.5)})
    return Program(both, [*field.x, *field.u])


def _with_factors(graph: Graph) -> Graph:
    """Each result that is rounded, times an entry of a third argument: the first for arithmetic."""
    nodes, moved = [Node("argument", value=(2, 0)), Node("argument", value=(2, 1))], list[int]()
    exponents = {node.operands[1] for node in graph.nodes if node.operation.endswith("power")}
    for number, (operation, operands, value) in enumerate(graph.nodes):
        nodes.append(Node(operation, tuple(moved[k] for k in operands), value))
        as_it_is = operation == "constant" and (
            number in exponents or not math.isfinite(float.fromhex(value))
        )
        if operation not in _EXACT and not as_it_is:
            nodes.append(Node("multiply", (len(nodes) - 1, 0 if operation in _ARITHMETIC else 1)))
        moved.append(len(nodes) - 1)
    return Graph(tuple(nodes), tuple(moved[output] for output in graph.outputs))
