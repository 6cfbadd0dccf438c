"""How likely the real plant is to break a condition that its nominal model meets.

Every function returns an upper bound, which holds wherever in its cell the nominal state is. Faces
are combined by the union bound. Under bounded noise a risk is 0 or 1.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from controllers.guarantees.request import Request
from controllers.logic.formula import Formula
from relations.linear.error_system import ErrorSystem
from relations.linear.moments import Moments, Profile
from transys import Box, Polytope
from transys.geometry.sets import parts_of
from transys.support.validation import Array


def outside(low: Any, high: Any, start: Any, end: Any, spread: Any, any_shape: bool) -> Array:
    """The probability that a variable with a mean in [low, high] is outside [start, end].

    It is greatest for the mean that is furthest off centre. The tails are Gaussian or, for
    ``any_shape``, the better of Cantelli's on each side and Markov's about the interval's centre.
    """
    from scipy.special import ndtr

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        near = np.minimum(low - start, end - high) / spread
        far = np.maximum(high - start, end - low) / spread
        if any_shape:
            centred = (4 + (far - near) ** 2) / (far + near) ** 2
            risk = np.fmin(1 / (1 + near**2) + 1 / (1 + far**2), centred)
        else:
            risk = ndtr(-near) + ndtr(-far)
        return np.where(near > 0, np.minimum(risk * (1 + 1e-9), 1), 1.0)


class Risks:
    """The risks of one request under one pair of gains.

    ``entry`` picks a stretch of steps in a profile, and ``centres`` holds an array for each axis of
    the nominal state. All of them broadcast against each other.
    """

    def __init__(self, request: Request, K: Array, L: Array) -> None:
        self.request, plant = request, request.plant
        self.error = ErrorSystem(plant, K, L, None, request.estimate)
        moments, (_, _, C, D) = Moments(self.error, request.noise), self.error.matrices
        normals = [np.eye(len(C))]
        self._first_row: dict[Polytope, int] = {}
        for part in (p for name in request.names for p in parts_of(request.regions[name])):
            if isinstance(part, Polytope) and part not in self._first_row:
                self._first_row[part] = sum(map(len, normals))
                normals.append(part.normals)
        weights, grid = np.vstack(normals), request.states
        self._rows = weights @ plant.H
        round_off = 4 * abs(weights) @ abs(plant.H) @ grid.slack
        self._half_cell = abs(self._rows) @ grid.width / 2 + round_off
        self._input_round_off = abs(K) @ np.maximum(1e-10 * grid.magnitude, 1e-100)
        self.outputs = moments.profile(weights, C).coarsened(256, 1.02)
        self.inputs = moments.profile(np.eye(len(D)), D).coarsened(256, 1.02)

    def of(self, formula: Formula, centres: Any, entry: Any, profile: Profile) -> Array:
        """The risk that a Boolean formula fails for z."""
        if formula.name:
            parts = parts_of(self.request.regions[formula.name])
            sides = [list(self._sides(part, centres, entry, profile)) for part in parts]
            if formula.operator == "in":
                return _least(_total(self._outside(*rooms) for rooms in part) for part in sides)
            return _total(_least(self._between(*rooms) for rooms in part) for part in sides)
        risks = (self.of(part, centres, entry, profile) for part in formula.operands)
        return _total(risks) if formula.operator in ("&", "true") else _least(risks)

    def _sides(
        self, part: Any, centres: Any, entry: Any, profile: Profile
    ) -> Iterable[tuple[Any, Any, float, float, Any]]:
        """For each slab of a box or polytope: the range of z's mean across it, and its bounds."""
        if isinstance(part, Box):
            first, lower, upper = 0, part.lower, part.upper
        else:
            first, lower, upper = (
                self._first_row[part],
                np.full(part.offsets.size, -np.inf),
                part.offsets,
            )
        for row, (start, end) in enumerate(zip(lower, upper, strict=True), first):
            if np.isfinite(start) or np.isfinite(end):
                weights = self._rows[row]
                middle = sum(weights[axis] * centres[axis] for axis in np.flatnonzero(weights))
                low = middle - self._half_cell[row] + profile.low[entry, row]
                high = middle + self._half_cell[row] + profile.high[entry, row]
                yield low, high, start, end, profile.spread[entry, row]

    def _outside(self, low: Any, high: Any, start: float, end: float, spread: Any) -> Array:
        return outside(low, high, start, end, spread, self.request.distribution_free)

    def _between(self, low: Any, high: Any, start: float, end: float, spread: Any) -> Array:
        clearance = np.maximum(start - high, low - end)
        return outside(clearance, clearance, 0, np.inf, spread, self.request.distribution_free)

    def of_input(self, axis: int, planned: Any, entry: Any) -> Array:
        """The risk that one input is out of range, when the nominal one is ``planned``."""
        limits, (_, low, high, spread) = self.request.inputs, self.inputs
        low, high, spread = low[entry, axis], high[entry, axis], spread[entry, axis]
        # An input on the limit is in range only if the interface adds nothing, not even round-off.
        round_off = self._input_round_off[axis]
        grace = -round_off - limits.slack[axis] if round_off else 1.0
        start, end = limits.lower[axis] - grace, limits.upper[axis] + grace
        return self._outside(planned + low, planned + high, start, end, spread)


def _total(risks: Iterable[Array]) -> Array:
    return np.minimum(sum(risks, np.asarray(0.0)), 1)


def _least(risks: Iterable[Array]) -> Array:
    return functools.reduce(np.minimum, risks, np.asarray(1.0))
