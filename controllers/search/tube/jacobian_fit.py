"""Fit a ``JacobianSet`` to the enclosures of a map's Jacobian over a region."""

from __future__ import annotations

import math

import numpy as np

from relations.tube.jacobian_set import MAX_DIRECTIONS, JacobianSet, entry_name
from transys import Box
from transys.intervals.cover import Jacobians, cover
from transys.intervals.enclosures import Dynamics
from transys.support.deadline import checkpoint
from transys.support.validation import Array
from transys.support.values import listing

_WORK, _FEWEST, _MOST = 400_000_000, 2**10, 2**18  # instructions over all pieces; and pieces
_NUMBERS = 2**22  # entries of the Jacobian, over all pieces
_SAMPLE = 256
_FINE = 1e-4  # a radius below this, in scaled units, is not worth more pieces
_WORTH_IT = 0.7  # one more direction must cut the rest to this share
_SLACK = 1 + 1e-6  # so that another machine's check agrees
_NAMED = 3


class Unbounded(Exception):
    """The Jacobian has no bound somewhere in the region."""


class JacobianFit:
    """``unit`` is a typical size of each state. Entries are compared in those units, and those of
    an input so that it moves some state by one."""

    def __init__(self, step: Dynamics, region: Box, unit: Array) -> None:
        self._jacobians, self._region, n = Jacobians(step), region, step.states
        self.scale = unit[:, None] / np.r_[unit, np.where(region.radius > 0, region.radius, 1)[n:]]
        self.splits = self._splits()
        self.middles, self.radii = map(
            np.concatenate, zip(*map(self._over, cover(region, self.splits)), strict=True)
        )
        self.low, self.high = (self.middles - self.radii).min(0), (self.middles + self.radii).max(0)
        effect = (np.maximum(-self.low, self.high) / self.scale)[:, n:].max(axis=0)
        self.scale[:, n:] *= np.where(effect > 0, effect, 1)

    def _over(self, boxes: Array) -> tuple[Array, Array]:
        middles, radii = self._jacobians.over(boxes)
        if (unknown := np.argwhere(~np.isfinite(middles + radii))).size:
            piece, row, column = unknown[0].tolist()
            what = entry_name(row, column, len(self.scale))
            if not np.isfinite(radii[piece]).any():
                what = "the next state"
            raise Unbounded(
                f"{what} has no bound near (x, u) = {listing(boxes[:, 0, piece])}, where the "
                "dynamics may jump, have a pole or be undefined. Keep states and inputs clear of "
                "that point; and write a kink with abs, min, max or clip, not with if"
            )
        return middles, radii

    def _splits(self) -> list[int]:
        """Halve the pieces again and again, along the axis whose width alone costs most."""
        budget = min(_WORK // len(self._jacobians.program), _NUMBERS // self.scale.size)
        budget = min(max(budget, _FEWEST), _MOST)
        splits, wide = [1] * self._region.dimension, np.flatnonzero(self._region.radius).tolist()
        while wide and 2 * math.prod(splits) <= budget:
            checkpoint()
            unbounded, radius = self._looseness(splits, wide)
            if not unbounded and radius <= _FINE:
                break
            alone = {axis: self._looseness(splits, [axis]) for axis in wide}
            if unbounded:
                axis = max(wide, key=lambda k: (alone[k][0], -splits[k]))
            else:
                axis = max(wide, key=lambda k: alone[k][1])
            splits[axis] *= 2
        return splits

    def _looseness(self, splits: list[int], axes: list[int]) -> tuple[float, float]:
        """On a sample of pieces, with width along these axes only: the share of them with no bound,
        and a typical radius of the others."""
        region, count = self._region, _SAMPLE
        boxes = np.zeros((region.dimension, 2, count))
        boxes[axes, 1] = (region.radius / splits)[axes, None]
        room = region.radius[:, None] - boxes[:, 1]
        boxes[:, 0] = region.centre[:, None] + room * np.random.default_rng(0).uniform(
            -1, 1, room.shape
        )
        radii = (self._jacobians.over(boxes)[1] / self.scale).sum(axis=(1, 2))
        known = radii[np.isfinite(radii)]
        return 1 - known.size / count, float(np.sqrt(np.sum(known**2) / max(known.size, 1)))

    def best(self) -> JacobianSet:
        """With as many directions as pay."""
        fits = [self._along(np.zeros((0, self.scale.size)))]
        scaled = (self.middles / self.scale).reshape(len(self.middles), -1)
        offsets = scaled - scaled.mean(axis=0)
        principal = np.linalg.eigh(offsets.T @ offsets)[1].T[::-1]
        for count in range(1, min(MAX_DIRECTIONS, len(principal)) + 1):
            fits.append(self._along(principal[:count]))
        rests = [max((fit.rest / self.scale).sum(), 10 * _FINE) for fit in fits]
        costs = [rest / _WORTH_IT**count for count, rest in enumerate(rests)]
        return fits[int(np.argmin(costs))]

    def _along(self, directions: Array) -> JacobianSet:
        """For orthonormal directions, in scaled units, one in each row."""
        checkpoint()
        # A column for each piece, since NumPy is slow to go down a few long columns.
        scaled = (self.middles / self.scale).reshape(len(self.middles), -1).T
        shape, shares = self.scale.shape, directions @ scaled
        left = scaled - directions.T @ shares
        middle = _midrange(shares) @ directions + _midrange(left)
        spans = (np.ptp(shares, axis=1)[:, None] / 2 * directions).reshape(-1, *shape)
        parts = middle.reshape(shape) * self.scale, spans * self.scale
        bare = JacobianSet(*parts, np.zeros(shape), self.scale, self.splits)
        rest = bare.rest_needed(self.middles, self.radii).max(axis=0)
        return JacobianSet(*parts, rest * _SLACK + 1e-12 * self.scale, self.scale, self.splits)

    def widest_entries(self, *, inputs: bool = True) -> list[str]:
        """The entries that vary most, with their ranges; those of the ``inputs`` too."""
        spans = ((self.high - self.low) / self.scale)[:, : None if inputs else len(self.scale)]
        order = np.argsort(-spans, axis=None)[:_NAMED]
        return [
            f"{entry_name(row, column, len(spans))} "
            f"from {self.low[row, column]:.3g} to {self.high[row, column]:.3g}"
            for row, column in zip(*np.unravel_index(order, spans.shape), strict=True)
            if spans[row, column] > max(0.1 * spans.max(), _FINE)
        ]


def _midrange(values: Array) -> Array:
    return (values.min(axis=1) + values.max(axis=1)) / 2
