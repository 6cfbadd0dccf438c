"""Hold a graph against the function that it was traced from. This can refute, and proves nothing.

The points are random ones, one or more for every input of a finite set; some whose entries are the
graph's own constants, where a ``<`` differs from a ``<=``; and for each side of a branch that none
of those takes, one that a search finds. The two may differ by the graph's round-off. Where one of
them is undefined, so must the other be.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from transys.support.validation import Array, Indices, Mask
from transys.support.values import listing

from .graph import COMPARISONS, Graph
from .paths import UNDEFINED
from .recorder import Untraceable

POINTS = 2048
_KINKS = {"maximum", "minimum", "absolute", "fabs", "sign", "heaviside", "copysign"}
_CHUNK = 2**21  # values held at once
_TRIALS, _ROUNDS, _PATIENCE, _MAX_WORK = 48, 80, 8, 3e7  # of the search; work is nodes times points
_TINY = 1e-300


class Points(NamedTuple):
    """``entries`` has a row for each point, with all its arguments side by side. ``rows`` has the
    number of each one's input."""

    entries: Array
    rows: Indices

    def take(self, which: Any) -> Points:
        return Points(self.entries[which], self.rows[which])


class Domain:
    """Arguments of these ``sizes``, within ``lower`` and ``upper``, which may be infinite. If there
    are ``inputs``, the last argument is one of their rows, and has no bounds. At least ``count``
    points are drawn."""

    def __init__(
        self,
        sizes: Sequence[int],
        lower: Array,
        upper: Array,
        inputs: Array | None = None,
        count: int = POINTS,
    ) -> None:
        self.sizes, self.lower, self.upper, self.count = list(sizes), lower, upper, count
        self.inputs = np.zeros((1, 0)) if inputs is None else inputs
        self._bounded = np.isfinite(upper - lower)

    def arguments(self, entries: Array) -> list[Array]:
        """Those of one point; or of many, each in a column."""
        return np.split(entries, np.cumsum(self.sizes)[:-1])

    def points(self, free: Array, rows: Indices) -> Points:
        """With ``free`` as the entries that are no input's."""
        return Points(np.hstack([np.clip(free, self.lower, self.upper), self.inputs[rows]]), rows)

    def drawn(self, graph: Graph, rng: np.random.Generator) -> Points:
        """The random points, of which a quarter have special entries."""
        shape = max(self.count, len(self.inputs)), len(self.lower)
        with np.errstate(invalid="ignore"):
            within = self.lower + rng.random(shape) * (self.upper - self.lower)
        anywhere = rng.standard_normal(shape) * 10 ** rng.uniform(-1.5, 2, (shape[0], 1))
        free = np.where(self._bounded, within, anywhere)
        constants = [float.fromhex(node.value) for node in graph.nodes if node[0] == "constant"]
        special = np.array([0, *constants, *np.negative(constants)])
        for axis, (low, high) in enumerate(zip(self.lower, self.upper, strict=True)):
            fits = np.r_[low, high, special[(low <= special) & (special <= high)]]
            at = np.flatnonzero(rng.random(self.count // 4) < 0.5)
            free[at, axis] = rng.choice(fits[np.isfinite(fits)], at.size)
        return self.points(free, np.arange(shape[0]) % len(self.inputs))

    def near(self, points: Points, rng: np.random.Generator) -> Points:
        """Each with some of its entries moved, by steps of every order of size."""
        free = points.entries[:, : len(self.lower)]
        span = np.where(self._bounded, self.upper - self.lower, 100 * (1 + abs(free)))
        steps = rng.standard_normal(free.shape) * 10 ** -(10 * rng.random((len(free), 1)) ** 2)
        moved = free + steps * span * (rng.random(free.shape) < 0.6)
        other = rng.integers(len(self.inputs), size=len(free))
        return self.points(moved, np.where(rng.random(len(free)) < 0.2, other, points.rows))


def require_same(
    function: Callable[..., Any], graph: Graph, domain: Domain, beside: Graph | None = None
) -> None:
    """Raise ``Untraceable`` if a point is found at which they differ. The branches of a graph
    ``beside`` this one are visited too."""
    rng = np.random.default_rng(0)
    batches = [drawn := domain.drawn(graph, rng)]
    for branching in filter(None, (graph, beside)):
        batches.append(_across_branches(branching, domain, drawn.take(slice(POINTS)), rng))
    for batch in batches:
        for points in _chunks(graph, batch):
            _compare(function, graph, domain, points)


def flat(values: Any) -> Array:
    """What a function returned, as one vector."""
    parts = values if isinstance(values, list | tuple) else [values]
    return np.concatenate([np.asarray(part).ravel() for part in parts]).astype(float)


def _chunks(graph: Graph, points: Points) -> Iterator[Points]:
    length = _CHUNK // len(graph.nodes)
    return (points.take(slice(k, k + length)) for k in range(0, len(points.rows), length))


def _columns(values: list[Any], nodes: Sequence[int], count: int) -> Array:
    return np.column_stack([np.broadcast_to(values[node], count) for node in nodes])


def _compare(function: Callable[..., Any], graph: Graph, domain: Domain, points: Points) -> None:
    count = len(points.rows)
    values = graph.values(domain.arguments(points.entries.T), points.rows)
    traced, doubt = (_columns(v, graph.outputs, count) for v in (values, graph.round_off(values)))
    with np.errstate(all="ignore"):
        given = zip(*(part.T for part in domain.arguments(points.entries.T.copy())), strict=True)
        called = np.array([_called(function, point, len(graph.outputs)) for point in given])
        typical = np.median(np.nan_to_num(abs(traced), posinf=0), axis=0)
        close = abs(traced - called) <= doubt + 1e-9 * abs(traced) + 1e-12 * typical
    if close.all():
        return
    defined = [np.isfinite(side).all(axis=1) for side in (traced, called)]
    excused = ~np.isfinite(doubt).all(axis=1) & (defined[0] | _near_an_edge(graph, values, count))
    excused |= ~defined[1] & ~(defined[0] & _is_real(graph, values, count))
    if (wrong := np.flatnonzero(~(close.all(axis=1) | excused))).size:
        at = ", ".join(listing(part) for part in domain.arguments(points.entries[wrong[0]]))
        raise Untraceable(
            f"on symbols it gives other values than on numbers: {listing(traced[wrong[0]])} and "
            f"{listing(called[wrong[0]])}, at {at}"
        )


def _called(function: Callable[..., Any], arguments: Sequence[Array], size: int) -> Array:
    """NaN where it is undefined."""
    try:
        result = function(*[argument.copy() for argument in arguments])
        parts = result if isinstance(result, list | tuple) else [result]
        values = np.concatenate([np.asarray(part).ravel() for part in parts])
        values = np.full(size, math.nan) if values.dtype.kind == "c" else values.astype(float)
    except UNDEFINED:
        return np.full(size, math.nan)
    except Exception as error:
        at = ", ".join(map(listing, arguments))
        raise Untraceable(
            f"on numbers it raises {type(error).__name__}: {error}, at {at}"
        ) from None
    if values.size != size:
        raise Untraceable(f"on numbers it returns {values.size} values, and on symbols {size}")
    return values


def _along_the_path(graph: Graph, values: list[Any], flags: list[Any], count: int) -> Mask:
    """Whether any node is flagged that the outputs need, where a branch needs only its own side."""
    found: list[Any] = []
    for (operation, operands, _), flag in zip(graph.nodes, flags, strict=True):
        below = [found[k] for k in operands]
        if operation == "where":
            below[1:] = [np.where(values[operands[0]] != 0, *below[1:])]
        found.append(np.logical_or.reduce(np.broadcast_arrays(flag, *below)))
    return np.asarray(_columns(found, graph.outputs, count).any(axis=1))


def _is_real(graph: Graph, values: list[Any], count: int) -> Mask:
    """Whether every result on the way is finite. If not, no enclosure says anything there."""
    flags = [bool(n.operands) & ~np.isfinite(v) for n, v in zip(graph.nodes, values, strict=True)]
    return ~_along_the_path(graph, values, flags, count)


def _near_an_edge(graph: Graph, values: list[Any], count: int) -> Mask:
    """Whether round-off may be what makes the graph undefined."""
    errors = graph.round_off(values)
    flags = [np.isfinite(v) & ~np.isfinite(e) for v, e in zip(values, errors, strict=True)]
    for k, (operation, operands, _) in enumerate(graph.nodes):
        if operation in COMPARISONS:
            flags[k] = (errors[k] != 0) & np.isfinite(values[operands[0]] - values[operands[1]])
    return _along_the_path(graph, values, flags, count)


def _across_branches(
    graph: Graph, domain: Domain, drawn: Points, rng: np.random.Generator
) -> Points:
    """Points on the sides of branches that ``drawn`` misses, or as near to them as are found."""
    if not any(node.operation in COMPARISONS | _KINKS for node in graph.nodes):
        return drawn.take(slice(0))
    distances = np.hstack([_distances(graph, domain, part) for part in _chunks(graph, drawn)])
    sides = np.flatnonzero(distances.min(axis=1) > 0)
    best, left = drawn.take(distances[sides].argmin(axis=1)), distances[sides].min(axis=1)
    idle, work = np.zeros(len(sides), int), 0
    for _ in range(_ROUNDS):
        sought = np.flatnonzero((left > 0) & (idle < _PATIENCE))[
            : _CHUNK // len(graph.nodes) // _TRIALS
        ]
        if not sought.size or work > _MAX_WORK:
            break
        trials = domain.near(best.take(sought.repeat(_TRIALS)), rng)
        work += len(graph.nodes) * len(trials.rows)
        found = _distances(graph, domain, trials).reshape(-1, len(sought), _TRIALS)
        found = found[sides[sought], np.arange(len(sought))]
        better = found.min(axis=1) < left[sought]
        idle[sought] = np.where(found.min(axis=1) < 0.99 * left[sought], 0, idle[sought] + 1)
        winners = trials.take((np.arange(len(sought)) * _TRIALS + found.argmin(axis=1))[better])
        best.entries[sought[better]], best.rows[sought[better]] = winners
        left[sought[better]] = found.min(axis=1)[better]
    return best


def _distances(graph: Graph, domain: Domain, points: Points) -> Array:
    """By side of a branch and by point: by how much the conditions on the way to it are missed."""
    values = graph.values(domain.arguments(points.entries.T), points.rows)
    misses: list[tuple[Any, Any]] = []  # by node: how far it is from true, and from false
    with np.errstate(all="ignore"):
        for (operation, operands, _), value in zip(graph.nodes, values, strict=True):
            misses.append(_misses(operation, [(values[k], *misses[k]) for k in operands], value))
    way: dict[int, Any] = dict.fromkeys(graph.outputs, 0.0)
    sides = []
    for number, (operation, operands, _) in reversed(list(enumerate(graph.nodes))):
        costs = [0, *misses[operands[0]]] if operation == "where" else [0] * len(operands)
        for operand, cost in zip(operands, costs, strict=True):
            way[operand] = np.minimum(way.get(operand, np.inf), way[number] + cost)
        if operation in COMPARISONS | _KINKS or operation == "where":
            own = misses[operands[0] if operation == "where" else number]
            sides += [np.broadcast_to(way[number] + miss, len(points.rows)) for miss in own]
    return np.nan_to_num(np.array(sides), nan=np.inf, posinf=np.inf)


def _misses(operation: str, operands: list[Any], value: Any) -> tuple[Any, Any]:
    if operation == "logical_not":
        return operands[0][2], operands[0][1]
    if operation in ("logical_and", "logical_or"):
        (_, a_true, a_false), (_, b_true, b_false) = operands
        if operation == "logical_and":
            return a_true + b_true, np.minimum(a_false, b_false)
        return np.minimum(a_true, b_true), a_false + b_false
    gap, holds = 1.0, value != 0
    if operation in COMPARISONS or operation in ("maximum", "minimum"):
        gap = operands[0][0] - operands[1][0]
    elif operation in _KINKS:
        gap = operands[-1 if operation == "copysign" else 0][0]
    if operation in _KINKS:
        holds = gap > 0
    return np.where(holds, 0, abs(gap) + _TINY), np.where(holds, abs(gap) + _TINY, 0)
