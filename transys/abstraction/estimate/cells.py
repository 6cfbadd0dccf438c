"""A stochastic finite abstraction of a Kalman estimate. No transition is stored.

The grid is over ``shear @ m``, in which the correction into a step has independent entries. Chance
picks the correction, and an opponent the point of the cell that it starts from. So the value of an
action is the least, over the image y of the cell, of E V(y + correction). Call one less that
expectation D(y).

Along an axis where the correction spans many cells (*smooth*), D is a mixture of Gaussians in y, so
log D(y) + |y|^2 / 2 is convex, with y in standard deviations. Therefore D at a mix of points is at
most that mix of D at the points, times exp(r^2 / 2), if they are all within r of some centre. The
points are the image's vertices, and then the grid's edges around each of those, where D is exact.

Along any other axis (*sharp*), a correction of between k and k + 1 cells takes cell j to j + k or
to j + k + 1, and the worse of them counts. D is then bounded cell by cell.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from transys.geometry.grid import Grid
from transys.geometry.sets import Box
from transys.observers.kalman import KalmanEstimate
from transys.support.validation import Array, Indices, instance, matrix
from transys.support.values import Immutable, counted
from transys.system import Product, TransitionSystem

MAX_AXES, MAX_CELLS, MAX_SIDE, MAX_INPUTS = 4, 2_000_000, 2048, 255
OFF_GRID = -1
SMOOTH = 3.0  # cells in a standard deviation, from which an axis counts as smooth
_STILL = 1e-9  # and below which the correction is nothing but round-off
_MARGIN = 1e-7  # cells; it covers the round-off of positions, and a hundred of those deviations
_ROUND_OFF = 1e-10  # of a probability, in one expectation


class Images(NamedTuple):
    """Sets ``centre + generators @ g``, for g with entries from -1 to 1, in cells from the grid's
    lowest corner. Input number a moves them all by ``shifts[a]``."""

    centres: Array
    generators: Array
    shifts: Array

    def widened(self, cells: Array) -> Images:
        """By so much along each axis, none of them smooth. Every image has a little to spare."""
        more = np.diag(np.where(cells > _MARGIN / 10, cells, 0))
        return self._replace(generators=_with_added(self.generators, more))


class Failure(NamedTuple):
    """The bound on D: ``field`` has an entry for each edge of a ``smooth`` axis, and for each cell
    of a sharp one. ``stds`` is in cells."""

    field: Array
    smooth: Indices
    stds: Array


class EstimateAbstraction(Immutable, TransitionSystem):
    """States are (step, cell). An action is (the number of a row of ``inputs``, nu), where nu is
    the standard normal correction, as in ``KalmanEstimate``. ``expected`` averages over it."""

    def __init__(self, system: KalmanEstimate, grid: Grid, inputs: Array) -> None:
        self.system, self.grid, plant = system, instance("states", grid, Grid), system.plant
        require_room(grid, plant.state_dimension)
        self.inputs = matrix("inputs", inputs, columns=plant.input_dimension)
        if len(self.inputs) > MAX_INPUTS:
            raise ValueError(
                f"there are {len(self.inputs):,} inputs, past the limit of {MAX_INPUTS}"
            )
        self.corner = grid.lower - grid.step / 2

    @functools.cached_property
    def centres(self) -> Array:
        """Of the cells, in the grid's coordinates."""
        return self.grid.points()

    def cells_of(self, step: int, m: Array) -> Indices:
        """The cell of each row of estimates, or ``OFF_GRID``."""
        return self.grid.locate(m @ self.system.at(step).shear.T)

    def images(self, step: int, centres: Array, radius: Array) -> Images:
        """Where boxes of the grid's coordinates at a step go, before the next correction."""
        plant, now, coming = self.system.plant, self.system.at(step), self.system.at(step + 1)
        into = coming.shear / self.grid.step[:, None]
        moved = into @ plant.A @ now.unshear
        shifts = (self.inputs @ plant.B.T + plant.offset) @ into.T - self.corner / self.grid.step
        return Images(centres @ moved.T, _with_added(moved * radius, into @ coming.drift), shifts)

    def image_of_the_start(self) -> Images:
        """The prediction of x(0), before the first correction."""
        first, n = self.system.at(0), self.grid.dimension
        centre = (first.shear @ self.system.estimate - self.corner) / self.grid.step
        drift = first.shear @ first.drift / self.grid.step[:, None]
        return Images(centre[None], _with_added(np.zeros((n, n)), drift), np.zeros((1, n)))

    def failure(self, step: int, values: Array) -> Failure:
        """D for the correction into a step whose cells have these values, from 0 to 1."""
        stds, kept = (
            self.system.at(step).spreads / self.grid.step,
            values.reshape(self.grid.shape),
        )
        smooth = np.flatnonzero(stds >= SMOOTH)
        # The sharp axes come first, so that the smooth ones stay a mixture of Gaussians.
        for axis in np.flatnonzero((stds > _STILL) & (stds < SMOOTH)).tolist():
            padded = np.pad(kept, [(1, 1) if k == axis else (0, 0) for k in range(kept.ndim)])
            along = np.moveaxis(padded, axis, 0)
            worse = np.moveaxis(np.minimum(along[:-1], along[1:]), 0, axis)
            kept = _along(_slices(self.grid.shape[axis], stds[axis]), worse, axis)
        for axis in smooth.tolist():
            kept = _along(_landings(self.grid.shape[axis], stds[axis]), kept, axis)
        return Failure(np.ascontiguousarray(1 + _ROUND_OFF - kept), smooth, stds)

    def expected(self, failure: Failure, images: Images, actions: Indices) -> Array:
        """For each image under its action, at most the expected value of the next cell."""
        from transys.compiled.threads import in_parallel

        from .expectation_kernels import worst_in_images

        (field, smooth, stds), generators = failure, images.generators
        signs = np.array(list(itertools.product([-1.0, 1.0], repeat=self.grid.dimension)))
        vertices = np.ascontiguousarray(
            (signs @ generators.T)[: None if smooth.size else 1, smooth]
        )
        sharp = np.setdiff1d(np.arange(self.grid.dimension), smooth)
        reach = abs(generators).sum(axis=1) + _MARGIN
        layout = np.array(field.strides) // field.itemsize, np.array(self.grid.shape), smooth, sharp
        centres, worst = images.centres + images.shifts[actions], np.empty(len(actions))
        in_parallel(
            lambda at: worst_in_images(
                field.ravel(), *layout, vertices, reach, centres[at], worst[at]
            ),
            len(worst),
            cost=10 * len(signs),
        )
        squared_radius = ((vertices / stds[smooth]) ** 2).sum(axis=1).max()
        squared_radius += ((0.5 / stds[smooth]) ** 2).sum()
        return np.maximum(1 - worst * np.exp(min(squared_radius / 2, 100)), 0)

    def initial_states(self) -> list[tuple[int, int]]:
        return [(0, int(self.cells_of(0, self.system.estimate)))]

    def actions(self, state: Any) -> Product | list[Any]:
        if state[0] >= self.system.horizon or state[1] == OFF_GRID:
            return []
        return Product(range(len(self.inputs)), Box.everything(self.grid.dimension))

    def successors(self, state: Any, action: Any) -> list[tuple[int, int]]:
        (step, cell), (number, nu), grid = state, action, self.grid
        (centre,), generators, shifts = self.images(step, grid.point([cell]), grid.step / 2)
        centre = centre + shifts[number] + self.system.at(step + 1).spreads * nu / grid.step
        reach = abs(generators).sum(axis=1) + _MARGIN
        low, high = (
            np.clip(np.floor(centre + side), -1, grid.shape).astype(int) for side in (-reach, reach)
        )
        sides = [
            range(max(a, 0), min(b + 1, size))
            for a, b, size in zip(low, high, grid.shape, strict=True)
        ]
        cells = [
            int(np.ravel_multi_index(place, grid.shape)) for place in itertools.product(*sides)
        ]
        if (low < 0).any() or (high >= grid.shape).any():
            cells.append(OFF_GRID)
        return [(step + 1, cell) for cell in cells]

    def output(self, state: Any) -> Any:
        if state[1] == OFF_GRID:
            return "off the grid"
        return self.system.plant.H @ self.system.at(state[0]).unshear @ self.grid.point(state[1])

    def __repr__(self) -> str:
        sizes = f"{counted(len(self.grid), 'cell')} x {counted(len(self.inputs), 'input')}"
        return f"<EstimateAbstraction: {sizes}>"


def require_room(grid: Grid, states: int) -> None:
    """Refuse a grid that does not suit, or is too large."""
    if states > MAX_AXES:
        raise ValueError(
            f"the plant has {states} states, past the limit of {MAX_AXES} for this grid"
        )
    if grid.dimension != states or grid.periodic or not grid.width.all():
        raise ValueError(f"states must have {states} axes, each with a range and none periodic")
    if len(grid) > MAX_CELLS or max(grid.shape) > MAX_SIDE:
        raise ValueError(
            f"the estimate's grid has {' x '.join(map(str, grid.shape))} cells, past the limits of "
            f"{MAX_CELLS:,} in all and {MAX_SIDE:,} along an axis"
        )
    if (grid.magnitude > 1e5 * grid.step).any():
        raise ValueError("states is more than 100,000 cells from 0; move the origin closer to it")


def _with_added(generators: Array, more: Array) -> Array:
    """Generators of a set that holds the sum of the two."""
    if not more.any():
        return generators
    return np.diag(abs(generators).sum(axis=1) + abs(more).sum(axis=1))


def _along(weights: Array, values: Array, axis: int) -> Array:
    return np.moveaxis(np.tensordot(weights, values, (1, axis)), 0, axis)


def _between(offsets: Indices, std: float) -> Array:
    """The probability of a correction of between so many cells, and one more."""
    from scipy.special import ndtr

    near = np.arange(abs(offsets).max() + 1)
    chances = np.where(near < 9 * std, ndtr(-near / std) - ndtr(-(near + 1) / std), 0)
    return chances[np.where(offsets < 0, -offsets - 1, offsets)]


@functools.lru_cache(8)
def _landings(cells: int, std: float) -> Array:
    """From each edge into each cell."""
    return _between(np.arange(cells) - np.arange(cells + 1)[:, None], std)


@functools.lru_cache(8)
def _slices(cells: int, std: float) -> Array:
    """From each cell to the two cells beside each edge."""
    return _between(np.arange(cells + 1) - 1 - np.arange(cells)[:, None], std)
