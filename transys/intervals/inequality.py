"""A region that is given by inequalities.

``Field.map_step`` encloses g over a box. The region covers the box if every entry's enclosure is at
or below 0, and misses it if some entry's is above 0. A NaN passes neither test.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from transys.geometry.sets import Region, Sides
from transys.support.validation import Array, Mask, integer, real_array
from transys.support.values import Immutable
from transys.tracing.comparison import Domain, require_same
from transys.tracing.functions import trace
from transys.tracing.graph import Graph
from transys.tracing.paths import Predicate
from transys.tracing.recorder import Untraceable

from .expressions import variable
from .program import Program
from .steps import Field

_CHUNK = 2**16


class Inequality(Immutable, Region):
    """The points z with g(z) <= 0; with every entry of it, if g returns several.

    ``g`` is traced here, as a system's ``dynamics`` is, and boxes are judged by proved enclosures.
    Where g is undefined, a box counts as neither inside nor outside.

    >>> [0.6, 0.6] in Inequality(lambda z: z @ z - 1, dimension=2)
    True
    """

    def __init__(self, g: Callable[[Array], Any] | Graph, dimension: int) -> None:
        self._dimension = integer("dimension", dimension, 1)
        self.graph = g if isinstance(g, Graph) else _traced(g, self._dimension)

    @property
    def dimension(self) -> int:
        return self._dimension

    def contains(self, points: ArrayLike) -> Mask:
        array = np.atleast_1d(real_array("points", points))
        if array.shape[-1] != self.dimension:
            raise ValueError(f"points need {self.dimension} coordinates, got shape {array.shape}")
        values = np.broadcast_arrays(*self.graph([np.moveaxis(array, -1, 0)]), array[..., 0])[:-1]
        return np.asarray((np.array(values) <= 0).all(axis=0))

    def covers(self, lower: Sides, upper: Sides) -> Mask:
        return self._judged(lower, upper, lambda middle, radius: (middle <= -radius).all(axis=0))

    def touches(self, lower: Sides, upper: Sides) -> Mask:
        return self._judged(lower, upper, lambda middle, radius: ~(middle > radius).any(axis=0))

    def _judged(self, lower: Sides, upper: Sides, judge: Callable[[Array, Array], Any]) -> Mask:
        """Only the axes that g reads are broadcast."""
        read = sorted({node.value[1] for node in self.graph.nodes if node.operation == "argument"})
        field = Field(self.graph, self.dimension, 0)
        radii = [variable("radius", axis) for axis in read]
        program = Program(
            field.map_step(disturbed=False).box, [field.x[axis] for axis in read] + radii
        )
        prepared = program.prepare(1, lambda kind, axis: 0.0)
        shape = np.broadcast_shapes(
            *(np.shape(side[axis]) for side in (lower, upper) for axis in read)
        )
        sides = [
            np.broadcast_to(side[axis], shape).flat for side in (lower, upper) for axis in read
        ]
        verdicts = np.empty(int(np.prod(shape)), bool)
        for first in range(0, verdicts.size, _CHUNK):
            count = min(_CHUNK, verdicts.size - first)
            low, high = np.reshape(
                [side[first : first + count] for side in sides], (2, len(read), count)
            )
            varying = np.zeros((2 * len(read), 2, count))
            with np.errstate(invalid="ignore"):
                radius = abs(high - low) / 2 + 2.0**-51 * (abs(low) + abs(high))
                varying[:, 0] = np.concatenate([(low + high) / 2, radius])
            balls = program.run(varying, prepared, np.zeros(count, np.int64))
            verdicts[first : first + count] = judge(balls[:, 0], balls[:, 1])
        return verdicts.reshape(shape)

    def __repr__(self) -> str:
        return f"<Inequality in {self.dimension} dimensions>"


def _traced(g: Callable[[Array], Any], dimension: int) -> Graph:
    if not callable(g):
        raise ValueError(f"g must be a function, got {type(g).__name__}")
    numbers = "g must return numbers that are at most 0 inside, not truth values"
    try:
        if not (graph := trace(g, [dimension], numbers_only=True)).outputs:
            raise ValueError(numbers)
        everywhere = np.full(dimension, np.inf)
        require_same(g, graph, Domain([dimension], -everywhere, everywhere))
    except Predicate:
        raise ValueError(f"{numbers}: for a < z[0] < b, return a - z[0], z[0] - b") from None
    except Untraceable as error:
        raise ValueError(
            f"g cannot be traced: {error}. A subclass of Region is the way round"
        ) from error
    return graph
