"""Where a Boolean formula surely holds. A cell that straddles an edge counts against it."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Collection, Mapping
from fractions import Fraction
from numbers import Rational
from typing import Any, NamedTuple

import numpy as np

from transys import Box, FiniteSystem, GridAbstraction, Polytope, Region
from transys.geometry.sets import Sides, parts_of
from transys.support.validation import Array, Mask
from transys.system import coordinates, hashable

from .comparisons import HalfSpace
from .formula import Formula
from .parser import check_name
from .reading import Compared

_MAX_PIECES = 4_000_000


class CellSet(NamedTuple):
    """A region that is known only by the cells that lie inside it, and those that touch it."""

    inside: Mask
    touching: Mask


def evaluate(formula: Formula, literal: Callable[[Formula], Any]) -> Mask:
    """A Boolean formula over arrays, given the array of each literal."""
    if formula.name:
        return np.asarray(literal(formula))
    if not formula.operands:
        return np.asarray(formula.operator == "true")
    join = operator.and_ if formula.operator == "&" else operator.or_
    return functools.reduce(join, (evaluate(part, literal) for part in formula.operands))


def surely(
    formula: Formula, regions: Mapping[str, Region], lower: Sides, upper: Sides, tolerance: Array
) -> Mask:
    """For boxes of outputs: true only where the formula holds at every point of the box."""
    sure = _each_part(formula, regions, lower, upper, tolerance)
    boxes = [
        part
        for literal in formula.literals()
        for part in parts_of(regions[literal.name])
        if isinstance(part, Box)
    ]
    if not _has_choice(formula, regions) or not boxes:
        return sure
    # A box that no one alternative covers may be covered by several. Cut it at their edges.
    shape = np.broadcast_shapes(*(np.shape(side) for side in (*lower, *upper)))
    sure = np.array(np.broadcast_to(sure, shape))
    unsure = np.nonzero(~sure & ~_each_part(formula.negated(), regions, lower, upper, tolerance))
    low, high = (
        np.array([np.broadcast_to(side, shape)[unsure] for side in sides])
        for sides in (lower, upper)
    )
    owner = np.arange(low.shape[1])
    for axis, gap in enumerate(tolerance):
        for edge in {side[axis] for box in boxes for side in (box.lower, box.upper)}:
            cut = np.flatnonzero((low[axis] + gap < edge) & (edge < high[axis] - gap))
            if owner.size + cut.size > _MAX_PIECES:
                return sure
            low, high = np.hstack([low, low[:, cut]]), np.hstack([high, high[:, cut]])
            high[axis, cut] = low[axis, owner.size :] = edge
            owner = np.concatenate([owner, owner[cut]])
    holds = _each_part(formula, regions, list(low), list(high), tolerance)
    sure[unsure] = (
        np.bincount(owner[~np.broadcast_to(holds, owner.shape)], None, len(unsure[0])) == 0
    )
    return sure


def _has_choice(formula: Formula, regions: Mapping[str, Region]) -> bool:
    if formula.operator == "in":
        return len(parts_of(regions[formula.name])) > 1
    return formula.operator == "|" or any(_has_choice(part, regions) for part in formula.operands)


def _each_part(
    formula: Formula, regions: Mapping[str, Region], lower: Sides, upper: Sides, tolerance: Array
) -> Mask:
    """Judge each literal on its own. Edges within ``tolerance`` of each other coincide."""

    def literal(part: Formula) -> Mask:
        inward = tolerance if part.operator == "in" else -tolerance
        low = [side + gap for side, gap in zip(lower, inward, strict=True)]
        high = [side - gap for side, gap in zip(upper, inward, strict=True)]
        region = regions[part.name]
        if part.operator == "in":
            return np.asarray(region.covers(low, high), bool)
        return ~np.asarray(region.touches(low, high), bool)

    return evaluate(formula, literal)


def check_dimensions(regions: Mapping[str, Any], outputs: int) -> None:
    """Refuse what is not a region over that many outputs."""
    for name, region in regions.items():
        if not isinstance(region, Region):
            raise ValueError(
                f"regions[{name!r}] must be a Box, Polytope, Union or other Region, got "
                f"{type(region).__name__}"
            )
        if region.dimension != outputs:
            raise ValueError(
                f"regions[{name!r}] has dimension {region.dimension}, but z = Hx has {outputs}"
            )


def check_regions(abstraction: GridAbstraction, regions: Mapping[str, Any]) -> None:
    """Refuse what is not a region over the abstraction's output."""
    H, grid = abstraction.system.output_matrix, abstraction.states
    for name, region in regions.items():
        if isinstance(region, CellSet) and region.inside.size == len(grid):
            continue
        check_dimensions({name: region}, len(H))
        for axis in grid.periodic:
            for row in np.flatnonzero((np.eye(grid.dimension)[axis] == H).all(axis=1)):
                start, end = grid.lower[axis], grid.upper[axis]
                for box in (part for part in parts_of(region) if isinstance(part, Box)):
                    _check_seam(name, box.lower[row], box.upper[row], start, end, grid.slack[axis])


def _check_seam(name: str, low: float, high: float, start: float, end: float, slack: float) -> None:
    whole = low <= start + slack and high >= end - slack
    if not whole and (-np.inf < low < start - slack or end + slack < high < np.inf):
        raise ValueError(
            f"regions[{name!r}] runs past the period [{start:g}, {end:g}] of a periodic axis; "
            "write it as a union of boxes within that range"
        )


def label_cells(abstraction: GridAbstraction, formula: Formula, regions: Mapping[str, Any]) -> Mask:
    """The cells in which a Boolean formula holds at every point."""
    if any(isinstance(regions[literal.name], CellSet) for literal in formula.literals()):
        if not formula.name:
            return evaluate(formula, lambda literal: label_cells(abstraction, literal, regions))
        cells = regions[formula.name]
        return cells.inside if formula.operator == "in" else ~cells.touching
    holds = np.ones(abstraction.states.shape, bool)
    for lower, upper in abstraction.output_boxes():
        holds &= surely(formula, regions, lower, upper, abstraction.output_tolerance)
    return holds.ravel()


def label_states(system: FiniteSystem, formula: Formula, regions: Mapping[str, Any]) -> Mask:
    """The states whose output satisfies a Boolean formula."""

    def literal(part: Formula) -> Mask:
        held, _ = outputs_in(system, part.name, regions[part.name])
        inside = np.array([z in held for z in system.outputs.values()], bool)
        return inside if part.operator == "in" else ~inside

    return np.broadcast_to(evaluate(formula, literal), len(system.states))


def outputs_in(system: FiniteSystem, name: str, region: Any) -> tuple[set[Any], list[Any]]:
    """The system's outputs that are in a region, and the region's members that match none.

    A member that is no output stands for the outputs that are sets of names, and hold it.
    """
    outputs = set(system.outputs.values())
    if isinstance(region, Region):
        return {z for z in outputs if _point(name, region, z) in region}, []
    if callable(region):
        return {z for z in outputs if region(z)}, []
    if isinstance(region, str) or not isinstance(region, Collection):
        raise ValueError(
            f"regions[{name!r}] must be a set of outputs, a Region or a predicate, got {region!r}"
        )
    members = {hashable(member) for member in region}
    names = members - outputs
    labelled = {z for z in outputs if isinstance(z, frozenset) and z & names}
    # A set of known names may be listed for completeness, though no output is just that set.
    known = frozenset().union(*(z for z in outputs if isinstance(z, frozenset)))
    unmatched = [m for m in names - known if not (isinstance(m, frozenset) and m <= known)]
    return (members & outputs) | labelled, sorted(unmatched, key=repr)


def outputs_within(system: FiniteSystem, faces: Collection[HalfSpace]) -> set[Any]:
    """The system's outputs in all of the half-spaces. Each is taken for the decimal that prints it,
    so that an output of 0.3 is both at most and at least 0.3."""

    def exact(z: Any) -> list[Fraction]:
        if not np.isfinite(point := coordinates(z) or np.nan).all():
            raise ValueError(
                f"the formula compares outputs, but {z!r} is not made of finite numbers"
            )
        items = z if isinstance(z, tuple) else (z,)
        pairs = zip(items, np.ravel(point).tolist(), strict=True)
        return [Fraction(item if isinstance(item, Rational) else repr(x)) for item, x in pairs]

    points = {z: exact(z) for z in set(system.outputs.values())}
    return {
        z
        for z, point in points.items()
        if all(sum(map(operator.mul, weights, point)) <= bound for weights, bound in faces)
    }


def _point(name: str, region: Region, output: Any) -> tuple[float, ...]:
    point = coordinates(output)
    if point is None or len(point) != region.dimension:
        raise ValueError(f"regions[{name!r}] is {region!r}, which cannot hold {output!r}")
    return point


def label_regions(system: FiniteSystem) -> dict[str, set[Any]]:
    """A region for each label among the outputs. A set of labels is in the region of each."""
    regions: dict[str, set[Any]] = {}
    for output in set(system.outputs.values()):
        for label in output if isinstance(output, frozenset) else [output]:
            if isinstance(label, str):
                regions.setdefault(label, set()).add(output)
    return regions


def is_polyhedral(region: Any) -> bool:
    """Whether a region is made of boxes and polytopes, and of no code of the user's."""
    return all(type(part) in (Box, Polytope) for part in parts_of(region))


def without_code(
    system: GridAbstraction | FiniteSystem | None, regions: Mapping[str, Any]
) -> dict[str, Any]:
    """The regions, with those that are code replaced by the cells or outputs that they hold."""
    plain = dict(regions)
    for name, region in regions.items():
        if system is None or isinstance(region, CellSet) or is_polyhedral(region):
            continue
        inside, outside = Formula("in", name=name), Formula("out", name=name)
        if isinstance(system, FiniteSystem):
            holds = label_states(system, inside, regions)
            plain[name] = set(itertools.compress(system.outputs.values(), holds))
        else:
            touching = ~label_cells(system, outside, regions)
            plain[name] = CellSet(label_cells(system, inside, regions), touching)
    return plain


def checked_names(regions: Mapping[str, Any] | None) -> dict[str, Any]:
    """A copy of ``regions``, whose keys must be usable in a formula. Those that an earlier reading
    made for its comparisons are left out."""
    if not isinstance(regions, Mapping | None):
        raise ValueError(f"regions must map names to regions, got {type(regions).__name__}")
    kept = {name: part for name, part in (regions or {}).items() if not isinstance(name, Compared)}
    for name in kept:
        check_name(name)
    return kept
