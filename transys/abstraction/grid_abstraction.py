"""The finite abstraction of a continuous system on a grid."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from concurrent.futures import Executor
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from transys.continuous import AffineMaps, ContinuousSystem
from transys.geometry.grid import EDGE_TOLERANCE, Grid
from transys.geometry.sets import Sides
from transys.support.validation import Array, frozen, instance, integer, matrix, radius
from transys.support.values import Immutable, counted
from transys.system import TransitionSystem, elements

if TYPE_CHECKING:
    from .box_arena import BoxArena

MAX_INPUTS = 5_000_000


class GridAbstraction(Immutable, TransitionSystem):
    """A system over the cells of ``states`` that can do everything ``system`` can.

    Its states are cell numbers, its actions are row numbers of ``input_points``, and its output
    is z at a cell's centre. The successors of a cell are the cells that meet a box around its
    image, rounded outward, and an action that may leave the grid is not enabled. So the cell of a
    state is a feedback refinement relation (Reissig, Weber and Rungger, 2017), and a controller
    for the cells controls every point in them. No transition is stored.

    ``inputs`` is a ``Grid`` or a finite set with one input in each row; a switched system's default
    to its modes. ``disturbance`` bounds, axis by axis, the w that an opponent adds to the dynamics,
    and ``measurement_error`` the error of the state that the controller sees. An LTI system's noise
    F w1 is left to ``certify``. A nonlinear system's boxes are computed here, by ``executor`` if
    one is given, with a progress bar after two seconds or as ``progress`` says.

    >>> from transys import LTISystem
    >>> line = GridAbstraction(LTISystem(0.5, 1), states=Grid(0, 4, 1), inputs=[0, 1.1])
    >>> line.successors(4, 1), line.successors(3, 0)
    ([3], [1, 2])
    """

    def __init__(
        self,
        system: ContinuousSystem,
        states: Grid,
        inputs: Grid | ArrayLike | None = None,
        *,
        disturbance: ArrayLike | None = None,
        measurement_error: ArrayLike | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> None:
        if not isinstance(system, ContinuousSystem):
            raise ValueError(
                "system must be an LTISystem, a SwitchedSystem, a DiscreteMap or a SampledODE, got "
                f"{type(system).__name__}"
            )
        self.system, self.states = system, instance("states", states, Grid)
        n, m = (
            integer(f"{type(system).__name__}.{name}", getattr(system, name, None), 1)
            for name in ("state_dimension", "input_dimension")
        )
        if states.dimension != n:
            raise ValueError(f"states has {states.dimension} axes, but the system has {n} states")
        if inputs is None:
            inputs = elements("without inputs, the system's actions", system.actions(states.lower))
        self.inputs = checked_inputs(inputs, m)
        self.disturbance = radius("disturbance", disturbance, n)
        self.measurement_error = radius("measurement_error", measurement_error, n)
        self.arena: BoxArena = self._build_arena(executor, progress)

    @cached_property
    def input_points(self) -> Array:
        """The inputs, one in each row."""
        return input_points(self.inputs)

    @property
    def affine_maps(self) -> AffineMaps | None:
        """The dynamics, if successors come from them in closed form and not from a table."""
        if self.states.periodic:
            return None
        return self.system.affine_maps(self.input_points, self.disturbance)

    def _build_arena(self, executor: Executor | None, progress: bool | None) -> BoxArena:
        from transys.compiled.jit import require_jit

        from .affine_arena import affine_arena
        from .table_arena import table_arena

        require_jit()
        if (maps := self.affine_maps) is not None:
            return affine_arena(maps, self.states, self.measurement_error)
        bounds = self.disturbance, self.measurement_error
        return table_arena(self.system, self.states, self.input_points, *bounds, executor, progress)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What the abstraction's soundness rests on."""
        return tuple(dict.fromkeys([ContinuousSystem.assumption, self.system.assumption]))

    def drifting_axes(self) -> list[int]:
        """The axes with no width that an affine system's state leaves under every input."""
        from .affine_arena import flat_axes_held

        if (maps := self.affine_maps) is None:
            return []
        held = flat_axes_held(maps, self.states, self.measurement_error)
        return np.flatnonzero(~held.any(axis=0)).tolist()

    @property
    def output_tolerance(self) -> Array:
        """For each axis of z, the distance within which two edges coincide."""
        return EDGE_TOLERANCE * abs(self.system.output_matrix) @ self.states.magnitude

    def output_boxes(self) -> Iterator[tuple[Sides, Sides]]:
        """Bounds on z over each cell, as arrays that broadcast to the grid's shape.

        A cell that wraps around a periodic axis has two pieces, so there may be several bounds.
        """
        grid, H = self.states, self.system.output_matrix
        choices = []
        for axis in range(grid.dimension):
            along = [-1 if other == axis else 1 for other in range(grid.dimension)]
            centres = grid.axis_points(axis).reshape(along)
            half = grid.width[axis] / 2 + self.measurement_error[axis]
            low, high = centres - half, centres + half
            wraps = axis in grid.periodic
            choices.append(_wrapped(low, high, grid, axis) if wraps else [(low, high)])
        zero = np.zeros([1] * grid.dimension)
        for sides in itertools.product(*choices):
            lower, upper = (
                [
                    sum((h * sides[k][top ^ bool(h < 0)] for k, h in enumerate(row) if h), zero)
                    for row in H
                ]
                for top in (False, True)
            )
            yield lower, upper

    def _number(self, name: str, value: Any, count: int) -> int:
        if integer(name, value) >= count:
            raise ValueError(f"{name} must be a number below {count:,}, got {value}")
        return int(value)

    def initial_states(self) -> range:
        return range(len(self.states))

    def actions(self, state: Any) -> list[int]:
        actions = np.arange(len(self.inputs))
        cells = np.full(actions.size, self._number("state", state, len(self.states)))
        return np.flatnonzero(self.arena.fan_out(cells, actions)).tolist()

    def successors(self, state: Any, action: Any) -> list[int]:
        cell = np.array([self._number("state", state, len(self.states))])
        chosen = np.array([self._number("action", action, len(self.inputs))])
        return self.arena.successors(cell, chosen).tolist()

    def output(self, state: Any) -> Array:
        return self.system.output(self.states.point(self._number("state", state, len(self.states))))

    def __repr__(self) -> str:
        sizes = f"{counted(len(self.states), 'cell')} x {counted(len(self.inputs), 'input')}"
        return f"<GridAbstraction of {type(self.system).__name__}: {sizes}>"


def checked_inputs(inputs: Grid | ArrayLike, dimension: int) -> Grid | Array:
    """A grid of inputs, or a finite set of them as a matrix."""
    if not isinstance(inputs, Grid):
        inputs = matrix("inputs", inputs, columns=dimension)
    elif inputs.dimension != dimension:
        raise ValueError(f"inputs has {inputs.dimension} axes, but the system has {dimension}")
    if len(inputs) > MAX_INPUTS:
        raise ValueError(
            f"inputs has {len(inputs):,} points, past the limit of {MAX_INPUTS:,}; "
            "use a larger step"
        )
    return inputs


def input_points(inputs: Grid | Array) -> Array:
    """The inputs, one in each row."""
    return frozen(inputs.points()) if isinstance(inputs, Grid) else inputs


def _wrapped(low: Array, high: Array, grid: Grid, axis: int) -> list[tuple[Array, Array]]:
    """Intervals cut at the seam of a periodic axis: the piece within it, and the one beyond."""
    start, end = grid.lower[axis], grid.upper[axis]
    within = np.maximum(low, start), np.minimum(high, end)
    below, above = low <= start + grid.slack[axis], high >= end - grid.slack[axis]
    beyond = (
        np.where(above, start, np.where(below, np.clip(low + end - start, start, end), within[0])),
        np.where(below, end, np.where(above, np.clip(high - end + start, start, end), within[1])),
    )
    return [within, beyond]
