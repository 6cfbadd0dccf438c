"""How likely the real plant is to break a condition that its nominal model meets in a cell.

Every risk is an upper bound, which holds wherever in its cell the nominal state is. Faces are
combined by the union bound. Under bounded noise a risk is 0 or 1.

Along a normal d of a region, d z = d H x_bar + d (z - z_bar). The first term is within half a cell
of its value at the centre. The second comes from the error system, whose ``Profile`` bounds its
mean and its standard deviation at each step, round-off included. ``tails.outside`` then bounds the
chance of crossing a face. An input is the nominal one plus K (x_bar - x_hat), and is treated alike.
The error system is the linear loop's, in which no input is clipped.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from controllers.guarantees.tails import outside
from controllers.logic.formula import Formula
from relations.linear.error_system import ErrorSystem
from relations.linear.moments import Profile
from relations.linear.round_off import SIGMAS, noise_sizes, slips
from transys import Box, Polytope, Region
from transys.geometry.sets import parts_of
from transys.support.validation import Array, Indices, Mask, instance

from .problem import GridProblem

# The error is followed step by step for 256 steps, and then in stretches that grow by 2%. That
# leaves under a thousand entries however slowly it decays.
_EXACT_STEPS, _STRETCH_GROWTH = 256, 1.02
_INTERFACE_ROUND_OFF = 1e-10  # of K (x_bar - x_hat), as a share of the sizes of its terms

Centres = Sequence[Array] | Array
"""An array for each axis of the nominal state."""

Entry = Indices | int
"""Picks stretches of steps in a profile. It broadcasts against the centres."""


class Slab(NamedTuple):
    """Along one normal of a region: the region's bounds, and z's mean and standard deviation."""

    start: float
    end: float
    low: Array
    high: Array
    std: Array


class CellRisks:
    """The risks of one problem under one pair of gains. They count the controller's round-off,
    unless it is taken to be ``exact``."""

    def __init__(self, problem: GridProblem, K: Array, L: Array, exact: bool = False) -> None:
        self.problem, self.request = problem, problem.request
        plant, grid = self.request.plant, problem.states
        self.error = ErrorSystem(plant, K, L, None, self.request.estimate)
        # Boxes use the axes of z as normals. Each polytope adds its own.
        normals: list[Array] = [np.eye(len(plant.H))]
        self._first_row: dict[Region, int] = {}
        for region in self.request.regions.values():
            for part in parts_of(region):
                if isinstance(part, Polytope) and part not in self._first_row:
                    self._first_row[part] = sum(map(len, normals))
                    normals.append(part.normals)
        weights = np.vstack(normals)
        self._rows = weights @ plant.H
        round_off = 4 * abs(weights) @ abs(plant.H) @ grid.slack
        self._half_cell = abs(self._rows) @ grid.width / 2 + round_off
        self._K = K
        self._input_round_off = abs(K) @ np.maximum(_INTERFACE_ROUND_OFF * grid.magnitude, 1e-100)

        noise, (_, _, C, D) = self.request.noise, self.error.matrices
        sigmas = 1.0 if self.request.certain else SIGMAS
        sizes = grid.magnitude, self.request.limits.magnitude, noise_sizes(plant, noise, sigmas)
        self.push, on_input = slips(plant, (K, np.zeros_like(L), L), sizes, sigmas)
        moments = self.error.moments(noise, None if exact else self.push)
        if not exact:
            self._input_round_off += on_input.at(moments.ceiling)
        outputs = moments.profile(weights @ C, abs(weights) @ abs(C))
        self.outputs = outputs.coarsened(_EXACT_STEPS, _STRETCH_GROWTH)
        self.inputs = moments.profile(D, abs(D)).coarsened(_EXACT_STEPS, _STRETCH_GROWTH)

    def of(self, formula: Formula, centres: Centres, entry: Entry, profile: Profile) -> Array:
        """The risk that a Boolean formula fails for z."""
        if not formula.name:
            risks = (self.of(part, centres, entry, profile) for part in formula.operands)
            return _any_fails(risks) if formula.operator in ("&", "true") else _all_fail(risks)
        parts = parts_of(self.request.regions[formula.name])
        slabs = [list(self._slabs(part, centres, entry, profile)) for part in parts]
        if formula.operator == "in":  # within every slab of some part
            return _all_fail(_any_fails(map(self._leaves, part)) for part in slabs)
        # Outside some slab of every part.
        return _any_fails(_all_fail(map(self._enters, part)) for part in slabs)

    def cells_within(self, atom: Formula, profile: Profile, entries: range, allowed: float) -> Mask:
        """The cells at which ``atom`` has no more than the allowed risk, in each of the entries."""
        grid = self.problem.states
        centres = np.ix_(*map(grid.axis_points, range(grid.dimension)))
        fine = np.ones(grid.shape, bool)
        for entry in entries:
            fine &= self.of(atom, centres, entry, profile) <= allowed
        return fine.ravel()

    def _slabs(
        self, part: Region, centres: Centres, entry: Entry, profile: Profile
    ) -> Iterator[Slab]:
        if isinstance(part, Box):
            first, lower, upper = 0, part.lower, part.upper
        else:
            first, upper = self._first_row[part], instance("part", part, Polytope).offsets
            lower = np.full(upper.size, -np.inf)
        for row, (start, end) in enumerate(zip(lower, upper, strict=True), first):
            if np.isfinite(start) or np.isfinite(end):
                weights = self._rows[row]
                middle = sum(
                    weights[axis] * centres[axis] for axis in np.flatnonzero(weights).tolist()
                )
                low = middle - self._half_cell[row] + profile.low[entry, row]
                high = middle + self._half_cell[row] + profile.high[entry, row]
                yield Slab(start, end, low, high, profile.std[entry, row])

    def _leaves(self, slab: Slab) -> Array:
        any_shape = self.request.distribution_free
        return outside(slab.low, slab.high, slab.start, slab.end, slab.std, any_shape)

    def _enters(self, slab: Slab) -> Array:
        clearance = np.maximum(slab.start - slab.high, slab.low - slab.end)
        return self._leaves(Slab(0, np.inf, clearance, clearance, slab.std))

    def of_input(self, axis: int, planned: Array, entry: Entry) -> Array:
        """The risk that one input is out of range, when the nominal one is ``planned``."""
        limits, profile = self.problem.inputs, self.inputs
        start, end = limits.lower[axis], limits.upper[axis]
        low, high = planned + profile.low[entry, axis], planned + profile.high[entry, axis]
        if not self._K[axis].any():
            # K has a row of zeros, so the input is exactly the planned one. It may sit on a limit.
            in_range = (start <= planned) & (planned <= end)
            return np.broadcast_to(np.where(in_range, 0.0, 1.0), low.shape)
        # The interface adds at least its round-off, so the input must keep clear of the limits.
        clearance = self._input_round_off[axis] + limits.slack[axis]
        slab = Slab(start + clearance, end - clearance, low, high, profile.std[entry, axis])
        return self._leaves(slab)


def _any_fails(risks: Iterable[Array]) -> Array:
    """The union bound."""
    return np.minimum(sum(risks, np.asarray(0.0)), 1)


def _all_fail(risks: Iterable[Array]) -> Array:
    """No more likely than that the safest one fails."""
    return functools.reduce(np.minimum, risks, np.asarray(1.0))
