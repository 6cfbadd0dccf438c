"""What a formula demands of the outputs and when, as far as a picture can show it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from controllers.logic.formula import Formula
from controllers.logic.tasks import is_always
from transys import Box, Polytope

Direction = tuple[float, ...]


class Demand(NamedTuple):
    """A literal at the steps ``first..last``: at all of them if ``firm``; otherwise at some, or
    as one of several ways to meet the formula."""

    literal: Formula
    first: float
    last: float
    firm: bool


def demands(formula: Formula, settled: int) -> list[Demand]:
    """One for each literal. An F G term holds from the step ``settled``, if that is not 0."""

    def within(part: Formula, first: float, last: float, firm: bool) -> Iterator[Demand]:
        if part.name:
            yield Demand(part, first, last, firm)
        start, end = part.span or (0, math.inf if part.operator.isupper() else 0)
        first, last = first + start, last + end
        if part.operator == "F" and not part.span and is_always(part.operands[0]) and settled:
            first = max(first, settled) if firm else first
        else:
            firm = firm and part.operator in ("&", "G", "X")
        for operand in part.operands:
            yield from within(operand, first, last, firm)

    return list(dict.fromkeys(within(formula, 0, 0, True)))


def ranges(part: Box | Polytope) -> dict[Direction, tuple[float, float]]:
    """The ends of each direction that has a face. An axis is the direction of a unit vector."""
    found: dict[Direction, tuple[float, float]] = {}
    for normal, offset in zip(*part.faces(), strict=True):
        weights = normal[np.flatnonzero(normal)]
        scale = weights[0] if weights.size == 1 else np.sign(weights[0])
        low, high = found.get(key := tuple((normal / scale + 0.0).tolist()), (-np.inf, np.inf))
        end = float(offset / scale)
        found[key] = (low, min(high, end)) if scale > 0 else (max(low, end), high)
    return found
