"""The successor boxes of a system on a grid, where they have no closed form.

The controller sees the state to within ``error``, and ``Grid.locate`` gives it a cell whose centre
is within half a cell and twice the grid's slack of what it sees. So the true state is within
``radius``, the sum of these, of that centre. A *method* gives a box around the successors of all
such states: ``ProvedBoxes`` by interval arithmetic, ``AssumedBoxes`` from the user's growth bound,
or ``AffineBoxes``. That box is widened by ``error``, for the next measurement, and by a margin for
round-off and slack. The cells that it then meets hold every cell that can be seen next.

An input is not enabled if its box is not finite, leaves the grid, or moves at all along an axis
with no width. Boxes are kept as moves in whole cells, so one serves all cells along an axis where
a shift of the state only shifts its future.
"""

from __future__ import annotations

import functools

import numpy as np

from transys.continuous import ContinuousSystem, box_method
from transys.geometry.grid import EDGE_TOLERANCE, Grid
from transys.intervals.enclosures import Enclosures
from transys.intervals.expressions import ZERO, dependent
from transys.intervals.symmetry import is_invariant, is_periodic
from transys.nonlinear import NonlinearSystem
from transys.support.validation import Array, Indices, axes

from .affine_arena import outward_margin

_PILOT_PAIRS = 256
_TERMS = 64  # in the longest sum that the margin for round-off covers
_ROUND_OFF = EDGE_TOLERANCE * (8 + _TERMS)  # by which that margin grows with the size of a number


class ProvedBoxes:
    """Enclosures of the traced dynamics."""

    untraced = None

    def __init__(
        self, system: NonlinearSystem, grid: Grid, inputs: Array, radius: Array, disturbance: Array
    ) -> None:
        self.key = dynamics = system._uncompared_dynamics(grid.dimension, inputs)
        field, is_map, every = dynamics.field(), dynamics.duration is None, range(grid.dimension)
        self.shared_axes = tuple(axis for axis in every if is_invariant(field, axis, is_map=is_map))
        if wrong := set(axes("invariant_axes", system.invariant_axes, grid.dimension)) - set(
            self.shared_axes
        ):
            raise ValueError(
                f"invariant_axes lists axis {min(wrong)}, but the dynamics of "
                f"{type(system).__name__} are not seen to be alike along it; leave it out, since "
                "such axes are found"
            )
        periods = grid.upper - grid.lower
        self.assumed_periods = [
            k for k in grid.periodic if not is_periodic(field, k, periods[k], is_map=is_map)
        ]
        # Along these axes the state stays exactly where it is, which an axis with no width needs.
        self._still = [
            k
            for k in every
            if field.f[k] is (field.x[k] if is_map else ZERO) and not (radius[k] or disturbance[k])
        ]
        # The cell of such an axis still holds the states within its slack, which other axes feel.
        radius = np.maximum(radius, 2 * grid.slack)
        self._untuned = Enclosures(dynamics, inputs, radius, disturbance, grid.step)
        self._grid = grid

    def compare(self, system: NonlinearSystem, grid: Grid) -> None:
        """Refuse equations that differ from the Python."""
        if system.traced_dynamics(grid, self._untuned.inputs) != self.key:
            raise ValueError(f"{type(system).__name__}.dynamics changes from one trace to the next")

    @functools.cached_property
    def enclosures(self) -> Enclosures:
        """With the substeps that suit the grid."""
        rng, grid = np.random.default_rng(0), self._grid
        centres = grid.point(rng.integers(len(grid), size=_PILOT_PAIRS)).T
        return self._untuned.tuned(
            centres, rng.integers(len(self._untuned.inputs), size=_PILOT_PAIRS)
        )

    def boxes(self, centres: Array, actions: Indices) -> Array:
        """By axis, the middles and the radii. ``centres`` has a row for each axis."""
        found = self.enclosures.boxes(centres, actions)
        found[self._still, 0], found[self._still, 1] = centres[self._still], 0
        return found


class BoxSource:
    """The boxes of cells that can be measured next, for a state measured to within ``error``.

    It holds what the system's code computed when it was made, unless ``method.untraced``.
    """

    def __init__(
        self, system: ContinuousSystem, grid: Grid, inputs: Array, disturbance: Array, error: Array
    ) -> None:
        self.grid, self.inputs, self.disturbance, self.error = grid, inputs, disturbance, error
        radius = np.where(grid.width > 0, grid.width / 2 + 2 * grid.slack, 0) + error
        self.method = box_method(system, grid, inputs, radius, disturbance)

    def compare(self, system: ContinuousSystem) -> None:
        """Hold what was traced against the Python. That calls it for every input, so it comes after
        the checks of size."""
        if isinstance(system, NonlinearSystem):
            self.method.compare(system, self.grid)

    def axes_by_weight(self) -> list[int]:
        """First those that enter the most operations of the dynamics, if these are known."""
        every = range(self.grid.dimension)
        if not isinstance(self.method, ProvedBoxes):
            return list(every)
        field = self.method.key.field()
        return sorted(every, key=lambda axis: -len(dependent(field.f, [field.x[axis]])))

    def margin(self, size: Array | float) -> Array:
        """What is added to a radius, for the error and the round-off of numbers of that size."""
        return self.error + np.where(
            self.grid.width > 0, outward_margin(self.grid, size, _TERMS), 0
        )

    def offsets(self, centres: Array, actions: Indices) -> Indices:
        """By pair, the least and the greatest move along each axis, in cells. A box that cannot
        be on the grid, or whose dynamics are not finite, is empty."""
        from .box_kernels import whole_offsets

        grid, found = self.grid, np.empty((len(actions), 2, self.grid.dimension), np.int32)
        periodic = np.isin(range(grid.dimension), grid.periodic)
        boxes = np.require(self.method.boxes(centres, actions), float, ["C", "W"])
        whole_offsets(
            boxes,
            np.require(centres, float, ["C", "W"]),
            _ROUND_OFF,
            grid.step,
            grid.width,
            self.margin(0.0),
            np.array(grid.shape),
            periodic,
            found,
        )
        return found
