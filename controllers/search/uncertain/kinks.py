"""Where to cut the ranges first: at the kinks of the plant's equations.

A polynomial follows a smooth function closely, but a kink only in a very narrow box. A delay has
one at each whole step. Halving would come near it slowly, and a cut just there removes it.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from transys.support.validation import Array
from transys.tracing.graph import Graph
from transys.uncertain.family import Family

_POINTS, _ZOOMS, _MOST_BOXES = 65, 9, 64
_APART = 1e-9  # of a range: nearer cuts are one


def smooth_boxes(family: Family) -> tuple[Array, Array]:
    """The lower and the upper ends of boxes that cover the ranges."""
    ranges, cuts = family.ranges, _kinks(family)
    pieces: list[list[tuple[float, float]]] = []
    for axis, (low, high) in enumerate(zip(ranges.lower, ranges.upper, strict=True)):
        ends, gap = [low], _APART * (high - low)
        for cut in sorted(cuts[axis]):
            ends += [cut] * bool(ends[-1] + gap < cut < high - gap)
        fits = len(ends) * math.prod(len(own) for own in pieces) <= _MOST_BOXES
        pieces.append(list(itertools.pairwise([*ends, high] if fits else [low, high])))
    boxes = np.array(list(itertools.product(*pieces)))
    return boxes[..., 0], boxes[..., 1]


def _kinks(family: Family) -> list[list[float]]:
    """By parameter, those that depend on it alone."""
    ranges, nodes = family.ranges, family.graph.nodes
    needs: list[set[int]] = []
    found: list[list[float]] = [[] for _ in family.names]
    for operation, operands, value in nodes:
        own = {value[1]} if operation == "argument" else set()
        needs.append(own.union(*(needs[k] for k in operands)))
        axes = [axis for axis in needs[-1] if ranges.radius[axis]]
        if operation in ("maximum", "minimum", "absolute") and len(axes) == 1:
            sides, (axis,) = Graph(nodes, operands).pruned(), axes
            found[axis] += _crossings(
                sides, ranges.centre, axis, ranges.lower[axis], ranges.upper[axis]
            )
    return found


def _crossings(
    sides: Graph, point: Array, axis: int, low: float, high: float, zooms: int = _ZOOMS
) -> list[float]:
    """Where the graph's first output passes its second, or 0 if it has no other."""
    if not zooms:
        return [high]
    along = np.linspace(low, high, _POINTS)
    first, *second = sides([[along if k == axis else value for k, value in enumerate(point)]])
    changes = np.flatnonzero(np.diff(first > sum(second)))
    return [
        cut
        for k in (changes if zooms == _ZOOMS else changes[:1])
        for cut in _crossings(sides, point, axis, along[k], along[k + 1], zooms - 1)
    ]
