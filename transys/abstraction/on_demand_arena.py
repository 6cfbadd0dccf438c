"""The arena of a grid whose table would be too large: each box is enclosed when it is asked for.

So that few are, the grid is cut into *tiles*, with a linear model of the step for each input. The
models rule out whole ranges of inputs, then single ones, and show which tiles lie near a game's
frontier.

The models only guide the solver. A proof rests on ``_boxes``: the enclosure of the cell's
successors from ``box_source``, cut to the *hull*, which encloses those of the cell's whole tile.
Both hold every true successor, so their common part does.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from transys.compiled.threads import mapped
from transys.intervals.enclosures import Enclosures
from transys.support.progress import progress_bar
from transys.support.validation import Array, Indices, Mask

from .arena import Arena
from .box_kernels import boxes_fit, list_given_boxes
from .box_source import BoxSource, ProvedBoxes
from .input_tree import summed_area
from .tile_kernels import next_candidates, tiles_reaching

MAX_PAIRS = 10**11
_MODEL_BYTES = 2**28
_GROUP, _CELLS_IN_A_TASK, _PAIRS_IN_A_TASK = 16, 2**15, 2**15
_PRICE_OF_A_SIDE = 0.002  # against a model's doubt, both in cells
_DOUBT = 0.01  # cells; it covers the models' single precision, with the share 1e-6 of their size


class _TileModels(NamedTuple):
    """In cells, with a last axis for the pairs of a tile and an input. A point d away from the
    tile's middle has its successors within ``doubt`` of ``centre + slopes @ d``, and all are from
    ``low`` to ``high``. Where there is no model, the doubt is infinite."""

    centre: Array
    slopes: Array
    doubt: Array
    low: Array
    high: Array


def require_few_pairs(source: BoxSource) -> None:
    """Refuse more pairs of a cell and an input than can be enclosed on demand."""
    cells, inputs, n = len(source.grid), len(source.inputs), source.grid.dimension
    if cells * inputs > MAX_PAIRS or inputs * 4 * n * (n + 2) > _MODEL_BYTES:
        raise ValueError(
            f"there are {cells:,} cells x {inputs:,} inputs, past the limit of {MAX_PAIRS:,} "
            "pairs; use coarser grids"
        )


class OnDemandArena(Arena):
    """The boxes are those that a table would hold, cut to their tile's hull."""

    def __init__(self, source: BoxSource, method: ProvedBoxes, progress: bool | None) -> None:
        self.source, self._enclosures, grid = source, method.enclosures, source.grid
        self.shape, self.size, inputs, n = grid.shape, len(grid), len(source.inputs), grid.dimension
        self._periodic = np.isin(range(n), grid.periodic)
        self._sides = self._tile_sides(_MODEL_BYTES // (inputs * 4 * n * (n + 2)))
        self._tiles = tuple(
            math.ceil(size / side) for size, side in zip(self.shape, self._sides, strict=True)
        )
        count, length = math.prod(self._tiles), max(_PAIRS_IN_A_TASK // inputs, 1)
        self._models = np.empty((count, inputs, n * (n + 2)), np.float32)
        self._hulls = np.empty((count, math.ceil(inputs / _GROUP), 2, n), np.int32)
        over_a_tile = self._over_tiles_of(np.array(self._sides))
        tasks = [
            (over_a_tile, np.arange(first, min(first + length, count)))
            for first in range(0, count, length)
        ]
        with progress_bar("abstraction", "tiles", count, progress) as bar:
            for done in mapped(self._model, tasks):
                bar.update(done)

    def _over_tiles_of(self, sides: Indices) -> Enclosures:
        cell = self._enclosures
        radius = cell.radius + (sides - 1) / 2 * self.source.grid.width * (1 + 1e-9)
        return Enclosures(
            cell.dynamics, cell.inputs, radius, cell.disturbance, cell.unit, cell.substeps
        )

    def _tile_sides(self, most_tiles: int) -> tuple[int, ...]:
        """Double the side that blurs the models least, until there are few enough tiles."""
        grid, rng, sides = self.source.grid, np.random.default_rng(0), np.ones(len(self.shape), int)
        centres = grid.point(rng.integers(self.size, size=128)).T
        actions = rng.integers(len(self.source.inputs), size=128)

        def price(trial: Indices) -> float:
            doubt = self._linear(self._over_tiles_of(trial), centres, actions).doubt.max(axis=0)
            return float(np.minimum(doubt, 10).mean() + _PRICE_OF_A_SIDE * trial.max())

        while np.ceil(self.shape / sides).prod() > min(most_tiles, max(self.size // 16, 1)):
            trials = [
                np.where(np.arange(sides.size) == axis, 2 * sides, sides)
                for axis in np.flatnonzero(sides < self.shape)
            ]
            sides = min(trials, key=price)
        return tuple(sides.tolist())

    def _linear(self, tile: Enclosures, centres: Array, actions: Indices) -> _TileModels:
        grid, (box, moved, V) = self.source.grid, tile.models(centres, actions)
        step, corner = grid.step[:, None], (grid.lower - grid.step / 2)[:, None]
        with np.errstate(invalid="ignore", over="ignore"):
            centre, slopes = (
                (moved[:, 0] - corner) / step,
                V[:, :, 0] * grid.width[:, None] / step[:, None],
            )
            doubt = (moved[:, 1] + np.einsum("ijl,j->il", V[:, :, 1], tile.radius)) / step
            size = abs(centre) + np.einsum("ijl,j->il", abs(slopes), tile.radius / grid.step)
            doubt = doubt + _DOUBT + 1e-6 * size
            known = np.isfinite((doubt + box.sum(axis=1)).sum(axis=0)) & (size.max(axis=0) < 1e9)
            reach = box[:, 1] + self.source.margin(0.0)[:, None]
            low, high = (box[:, 0] - reach - corner) / step, (box[:, 0] + reach - corner) / step
        return _TileModels(
            np.where(known, centre, 0),
            np.where(known, slopes, 0),
            np.where(known, doubt, np.inf),
            low,
            high,
        )

    def _model(self, over_a_tile: Enclosures, tiles: Indices) -> int:
        grid, inputs, sides = self.source.grid, len(self.source.inputs), np.array(self._sides)
        places = np.transpose(np.unravel_index(tiles, self._tiles)) * sides + (sides - 1) / 2
        centres = np.repeat((grid.lower + places * grid.width).T, inputs, axis=1)
        centre, slopes, doubt, low, high = self._linear(
            over_a_tile, centres, np.tile(np.arange(inputs), tiles.size)
        )
        flat = np.vstack([centre, doubt, slopes.reshape(-1, centres.shape[1])])
        self._models[tiles] = flat.T.reshape(tiles.size, inputs, -1)

        # A cell more on each side; and the whole axis, if nothing is known or the seam is crossed.
        last = np.subtract(self.shape, 1)[:, None]
        low, high = np.floor(low - 1), np.floor(high + 1)
        whole = ~np.isfinite(low + high) | (self._periodic[:, None] & ((low < 0) | (high > last)))
        low, high = (
            np.where(whole, end, np.clip(side, 0, last)) // sides[:, None]
            for side, end in ((low, 0), (high, last))
        )
        groups = np.arange(0, inputs, _GROUP)
        for side, (values, widest) in enumerate([(low, np.minimum), (high, np.maximum)]):
            self._hulls[tiles, :, side] = widest.reduceat(
                values.T.reshape(tiles.size, inputs, -1), groups, axis=1
            )
        return tiles.size

    def _tile_of(self, positions: Indices) -> Indices:
        return np.ravel_multi_index(tuple((positions // self._sides).T), self._tiles)

    def _boxes(self, cells: Indices, actions: Indices) -> Indices:
        """By pair, the lowest and the highest position.

        The true successors are in the tile's hull too. So cutting the box to it is sound, and
        makes ``upstream`` exact. What lies off the grid is not cut, and still disables the input.
        """
        positions = np.transpose(np.unravel_index(cells, self.shape))
        centres = np.ascontiguousarray(self.source.grid.point(cells).T)
        boxes = self.source.offsets(centres, actions) + positions[:, None]
        hulls = self._hulls[self._tile_of(positions), actions // _GROUP] * np.array(self._sides)
        on_grid = (boxes[:, 0] >= 0) & (boxes[:, 1] < self.shape) & ~self._periodic
        boxes[:, 0] = np.where(on_grid, np.maximum(boxes[:, 0], hulls[:, 0]), boxes[:, 0])
        boxes[:, 1] = np.where(
            on_grid, np.minimum(boxes[:, 1], hulls[:, 1] + self._sides - 1), boxes[:, 1]
        )
        return np.ascontiguousarray(boxes)

    def choose(self, cells: Indices, target: Mask) -> Indices:
        target, marked = np.require(target, bool, ["C", "W"]), target.reshape(self.shape)
        for axis, side in enumerate(self._sides):
            marked = np.logical_or.reduceat(marked, np.arange(0, self.shape[axis], side), axis)
        sums, chosen = summed_area(marked, self._tiles), np.zeros(cells.size, np.int32)
        layout = (
            self.shape,
            self._sides,
            self._tiles,
            self._periodic,
            self._models,
            self._hulls,
            _GROUP,
        )

        def work(first: int, last: int) -> None:
            waiting = np.arange(first, last)
            while waiting.size:
                part, actions = cells[waiting].astype(np.int64), chosen[waiting]
                next_candidates(*layout, sums, target, part, actions)
                chosen[waiting], trying = actions, actions >= 0
                fits = np.empty(np.count_nonzero(trying), bool)
                boxes_fit(
                    self.shape,
                    self._periodic,
                    self._boxes(part[trying], actions[trying]),
                    target,
                    fits,
                )
                waiting = waiting[trying][~fits]
                chosen[waiting] += 1

        length = min(_CELLS_IN_A_TASK, cells.size // 2 + 1000)
        list(mapped(work, [(k, min(k + length, cells.size)) for k in range(0, cells.size, length)]))
        return chosen

    def upstream(self, cells: Indices) -> Indices:
        marked, reaching = np.zeros((2, len(self._hulls)), bool)
        for first in range(0, cells.size, 2**20):
            marked[
                self._tile_of(
                    np.transpose(np.unravel_index(cells[first : first + 2**20], self.shape))
                )
            ] = True
        tiles_reaching(self._tiles, self._hulls, summed_area(marked, self._tiles), reaching)
        near = reaching.reshape(self._tiles)
        for axis in reversed(range(near.ndim)):
            near = near.take(np.arange(self.shape[axis]) // self._sides[axis], axis)
        return np.flatnonzero(near)

    def _listed(self, cells: Indices, actions: Indices, *, members: bool) -> Indices:
        def work(first: int) -> Indices:
            boxes = self._boxes(
                cells[first : first + _PAIRS_IN_A_TASK], actions[first : first + _PAIRS_IN_A_TASK]
            )
            sizes = np.empty(len(boxes), np.int64)
            list_given_boxes(self.shape, self._periodic, boxes, sizes, np.empty(0, np.int64))
            if not members:
                return sizes
            list_given_boxes(
                self.shape, self._periodic, boxes, sizes, found := np.empty(sizes.sum(), np.int64)
            )
            return found

        return np.concatenate(
            list(
                mapped(work, [(first,) for first in range(0, max(len(cells), 1), _PAIRS_IN_A_TASK)])
            )
        )

    def fan_out(self, cells: Indices, actions: Indices) -> Indices:
        return self._listed(cells, actions, members=False)

    def successors(self, cells: Indices, actions: Indices) -> Indices:
        return self._listed(cells, actions, members=True)
