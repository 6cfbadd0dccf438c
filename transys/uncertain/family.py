"""The traced equations of an uncertain plant, as plain data: each entry, from the parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from transys.geometry.sets import Box, bounded_box
from transys.interop.models import sampled_noise
from transys.intervals.expressions import Expression, ordered, variable
from transys.intervals.lowering import lowered
from transys.lti import LTISystem, Sampling, with_stored
from transys.support.validation import Array, integer
from transys.support.values import Value
from transys.tracing.graph import OF_A_MATRIX, Graph, Node

from .evaluation import assembled, models_of
from .structure import exact_outputs
from .taylor import Monomials, TaylorModel, monomials

MAX_PARAMETERS = 10
_MAX_HALVINGS, _MAX_BOXES = 40, 2560  # in showing that the model is defined
_MOST_CORNERS, _FITTING_STEPS = 32, 30


class Matrices(NamedTuple):
    """Those of an ``LTISystem``. If its noise was sampled from continuous time, F is that model's,
    whose A and period follow; otherwise those two are empty."""

    A: Any
    B: Any
    C: Any
    H: Any
    F: Any
    E: Any
    offset: Any
    continuous_A: Any
    period: Any


def matrices_of(plant: LTISystem) -> Matrices:
    """Each as a matrix. This is traced, as the last step of the user's function."""
    source, none = plant.sampled_from, np.zeros((0, 0))
    F, A, period = (source.F, source.A, [[source.period]]) if source else (plant.F, none, none)
    offset = plant.offset.reshape(-1, 1)
    return Matrices(plant.A, plant.B, plant.C, plant.H, F, plant.E, offset, A, np.array(period))


def corners_of(box: Box, rng: np.random.Generator, most: int) -> Array:
    """Each in a row: all of them, or if they are many a random choice of opposite pairs."""
    count = box.dimension
    upper = np.array(list(itertools.product([False, True], repeat=count)))
    if len(upper) > most:
        some = rng.choice(upper[: len(upper) // 2], most // 2, replace=False)
        upper = np.vstack([some, ~some])
    return np.unique(np.where(upper, box.upper, box.lower), axis=0)


class Family(Value):
    """The plants whose ``Matrices``, of these ``shapes``, are the outputs of ``graph``, for
    parameters with these ``names`` in the box ``ranges``."""

    _fields = ("names", "ranges", "graph", "shapes")

    def __init__(self, names: Sequence[str], ranges: Box, graph: Graph, shapes: Any) -> None:
        self.names, self.graph = tuple(map(str, names)), graph
        if len(self.names) > MAX_PARAMETERS:
            raise ValueError(
                f"there are {len(names)} parameters, past the limit of {MAX_PARAMETERS}"
            )
        self.ranges = bounded_box("ranges", ranges, len(self.names))
        self.shapes = Matrices(*(tuple(integer("a size", k) for k in shape) for shape in shapes))
        self._ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        if self._ends[-1] != len(graph.outputs):
            raise ValueError("the plant's matrices must have the same sizes for all parameters")
        numbers = (k for node in graph.nodes if node.operation != "entry" for k in node.operands)
        if any(graph.nodes[k].operation in OF_A_MATRIX for k in (*numbers, *graph.outputs)):
            raise ValueError("the plant's equations take a whole matrix for a number")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_expressions"}

    def within(self, ranges: Box) -> Family:
        """The same equations, over other ranges."""
        return Family(self.names, ranges, self.graph, self.shapes)

    def bordered(self, larger: Matrices) -> Family:
        """The family of the matrices ``larger``, with these in the top left corner of each."""
        nodes = {node: number for number, node in enumerate(self.graph.nodes)}
        listed, outputs = list(self.graph.nodes), list[int]()

        def constant(value: float) -> int:
            if (node := Node("constant", value=float(value).hex())) not in nodes:
                nodes[node] = len(listed)
                listed.append(node)
            return nodes[node]

        for own, shape, matrix in zip(
            self._split(self.graph.outputs), self.shapes, larger, strict=True
        ):
            if np.greater(shape, matrix.shape).any():
                raise ValueError("the plant at the centre does not have the family's noise")
            corner = dict(zip(np.ndindex(shape), own, strict=True))
            outputs += [
                corner[at] if at in corner else constant(v) for at, v in np.ndenumerate(matrix)
            ]
        graph = Graph(tuple(listed), tuple(outputs))
        return Family(self.names, self.ranges, graph, [matrix.shape for matrix in larger])

    def _split(self, entries: Any) -> list[Any]:
        return [entries[first:last] for first, last in itertools.pairwise(self._ends)]

    def varies(self, name: str) -> bool:
        """Whether that matrix depends on a parameter."""
        outputs = getattr(Matrices(*self._split(self.graph.outputs)), name)
        return any(self.graph.nodes[k].operation != "constant" for k in outputs)

    def exact_entries(self, otherwise: float) -> Matrices:
        """Those that are shown to be one number for all parameters; ``otherwise`` elsewhere."""
        return self._shaped(np.where(np.isfinite(self._exact), self._exact, otherwise))

    @cached_property
    def _exact(self) -> Array:
        return exact_outputs(self.graph)

    def _may_be_nonzero(self, name: str) -> bool:
        outputs = getattr(Matrices(*self._split(self.graph.outputs)), name)
        nodes = (self.graph.nodes[k] for k in outputs)
        return any(node.operation != "constant" or float.fromhex(node.value) for node in nodes)

    @cached_property
    def noisy(self) -> bool:
        """Whether F or E may be other than zero."""
        return self._may_be_nonzero("F") or self._may_be_nonzero("E")

    @property
    def is_sampled(self) -> bool:
        """Whether F is a continuous-time model's."""
        return self.shapes.period != (0, 0)

    def require_noise_at(self, centre: LTISystem) -> None:
        """Which noises there are is read off the plant at the centre."""
        for name in "FE":
            if self._may_be_nonzero(name) and not getattr(centre, name).any():
                raise ValueError(
                    f"{name} is zero at the centre of the ranges, but depends on a parameter; give "
                    "the size of a noise a range that does not pass through zero"
                )

    def _entries(self, points: Array) -> Array:
        return np.column_stack(np.broadcast_arrays(*self.graph([points.T]), points[:, 0])[:-1])

    def matrices(self, point: Array) -> Matrices:
        """At these parameters."""
        return self._shaped(self._entries(point[None])[0])

    def _shaped(self, entries: Array) -> Matrices:
        return Matrices(*map(np.reshape, self._split(entries), self.shapes))

    def plants(self, points: ArrayLike) -> list[LTISystem]:
        """One for each row of parameters."""
        return [self._plant(row) for row in self._entries(np.atleast_2d(points))]

    def samples(self) -> list[LTISystem]:
        """Corners, and as many plants from within the ranges; always the same."""
        rng, ranges = np.random.default_rng(0), self.ranges
        inner = rng.uniform(ranges.lower, ranges.upper, (_MOST_CORNERS, ranges.dimension))
        return self.plants(np.vstack([self.corners(rng), inner]))

    def samples_like(self, centre: LTISystem) -> list[LTISystem]:
        """The ``samples``, with the start and the stored inputs of the plant at the centre."""
        started = (plant.replace(initial=centre.initial) for plant in self.samples())
        return [with_stored(plant, centre._terms.stored) for plant in started]

    def holds(self, plant: LTISystem) -> bool:
        """Whether Gauss-Newton steps find parameters in range that give this plant, to nine digits.
        This words a simulation's result, and is no part of a proof."""
        given, ranges = matrices_of(plant), self.ranges
        if [matrix.shape for matrix in given] != list(self.shapes):
            return False
        wanted = np.concatenate([matrix.ravel() for matrix in given])
        starts = np.vstack([ranges.centre, self.corners(np.random.default_rng(0))])
        size = abs(entries := self._entries(starts)).max(axis=0)
        size = size + 1e-6 * size.max()
        point = starts[np.linalg.norm((entries - wanted) / size, axis=1).argmin()]
        for _ in range(_FITTING_STEPS):
            nudges = np.diag(np.where(point > ranges.centre, -1e-6, 1e-6) * ranges.radius)
            here, *near = (self._entries(np.vstack([point, point + nudges])) - wanted) / size
            if abs(here).max() <= 1e-9:
                return True
            step = np.linalg.lstsq((near - here).T, -here, rcond=1e-7)[0] @ nudges
            point = np.clip(point + step, ranges.lower, ranges.upper)
        return False

    def _plant(self, entries: Array) -> LTISystem:
        M = self._shaped(entries)
        F, source = M.F, None
        if M.period.size:
            source = Sampling(M.continuous_A, M.F, M.period)
            F = sampled_noise(source.A, source.F, source.period)
        return LTISystem(M.A, M.B, C=M.C, H=M.H, F=F, E=M.E, offset=M.offset, sampled_from=source)

    def corners(self, rng: np.random.Generator, most: int = _MOST_CORNERS) -> Array:
        """Those of the ranges."""
        return corners_of(self.ranges, rng, most)

    def describe(self, point: Array) -> str:
        """Such as ``mass=1000, drag=60``."""
        return ", ".join(f"{name}={v:.6g}" for name, v in zip(self.names, point, strict=True))

    def in_words(self, box: Box | None = None) -> str:
        """The ranges, or a box within them: such as ``mass from 1000 to 2000``."""
        ends = zip(self.names, (box or self.ranges).lower, (box or self.ranges).upper, strict=True)
        return ", ".join(f"{name} from {low:.6g} to {high:.6g}" for name, low, high in ends)

    @cached_property
    def _expressions(self) -> list[Expression]:
        return lowered(self.graph, [[variable("parameter", k) for k in range(len(self.names))]])

    def over(self, basis: Monomials, lower: Array, upper: Array) -> Matrices:
        """Taylor models of the matrices, over the boxes whose ends are these rows."""
        models = models_of(self._expressions, basis, lower, upper)
        parts = self._split([models[entry] for entry in self._expressions])
        return Matrices(
            *(
                assembled(entries, shape)
                if entries
                else TaylorModel.constant(basis, np.zeros(shape))
                for entries, shape in zip(parts, self.shapes, strict=True)
            )
        )

    def require_defined(self) -> None:
        """Halve the ranges until every entry is enclosed; or else raise, with the point near which
        one is not. Parts that fail along different axes are followed apart, so that their boxes add
        up and do not multiply."""
        basis, count = monomials(len(self.names), 1), len(self.names)
        whole = self.ranges.lower[None], self.ranges.upper[None], np.zeros(count, int)
        waiting, boxes = [(_partial_parts(self._expressions), *whole)], 0
        while waiting:
            parts, lower, upper, halvings = waiting.pop()
            models, middle, boxes = (
                models_of(parts, basis, lower, upper),
                (lower + upper) / 2,
                boxes + 1,
            )
            for axes, failing in _undefined_by_axes(parts, models).items():
                if not axes or halvings[list(axes)].min() >= _MAX_HALVINGS or boxes > _MAX_BOXES:
                    raise ValueError(self._undefined(list(axes), middle[0]))
                along = np.arange(count) == min(axes, key=halvings.__getitem__)
                waiting.append((failing, np.where(along, middle, lower), upper, halvings + along))
                waiting.append((failing, lower, np.where(along, middle, upper), halvings + along))

    def _undefined(self, axes: list[int], point: Array) -> str:
        size = self.ranges.magnitude
        point = np.round(point / np.where(size > 0, size, 1), 9) * size + 0.0
        where = ", ".join(f"{self.names[k]}={point[k]:.6g}" for k in axes)
        ranges = " and ".join(self.names[k] for k in axes)
        return (
            f"the model is undefined at {where}, or on the edge of being so; narrow the range of "
            f"{ranges}"
        )


def _partial_parts(entries: list[Expression]) -> list[Expression]:
    """Parts that are all defined just where the entries all are. A sum or a product is defined
    where its operands are. A branch that ends in an error is a condition, and its other side."""
    found, seen, waiting = [], set(), list(entries)
    while waiting:
        if (part := waiting.pop()) in seen or not part.operands:
            continue
        seen.add(part)
        if part.operation in ("add", "sub", "mul", "neg", "square", "entry"):
            waiting += part.operands
        elif part.operation == "select" and any(map(_is_an_error, part.operands[1:])):
            condition, *sides = part.operands
            found.append(condition("select", *(s if _is_an_error(s) else 0 for s in sides)))
            waiting += sides
        else:
            found.append(part)
    return found


def _is_an_error(part: Expression) -> bool:
    return part.operation == "constant" and math.isnan(part.value[0])


def _undefined_by_axes(
    parts: list[Expression], models: dict[Expression, TaylorModel]
) -> dict[tuple[int, ...], list[Expression]]:
    """The parts that are not enclosed, by the parameters of the innermost operation that fails."""

    def is_undefined(part: Expression) -> bool:
        return bool(part.operands) and not np.isfinite(models[part].size).all()

    found: dict[tuple[int, ...], list[Expression]] = {}
    for part in filter(is_undefined, parts):
        cause = part
        while inner := next(filter(is_undefined, cause.operands), None):
            cause = inner
        axes = sorted(own.value[1] for own in ordered([cause]) if own.operation == "variable")
        found.setdefault(tuple(axes), []).append(part)
    return found
