"""The finite abstraction of a continuous system on a grid.

The claim: if a cell enables an input, every state that can be seen in that cell moves, under that
input and any disturbance, to one that is seen in one of the cell's successors. It is argued where
the successors are made: in ``affine_arena`` for affine maps, and in ``box_source`` for all else.
This file chooses between them, lists what they assume, and notices a system that has since changed.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from concurrent.futures import Executor
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from transys.continuous import AffineMaps, ContinuousSystem, require_own_step, require_same_actions
from transys.geometry.grid import EDGE_TOLERANCE, Grid
from transys.geometry.sets import Sides
from transys.intervals.accuracy import LIBRARY_IS_ACCURATE
from transys.nonlinear import TRACED, NonlinearSystem
from transys.support.quiet import quiet
from transys.support.validation import Array, flag, frozen, instance, integer, matrix, radius
from transys.support.values import Immutable, counted
from transys.system import TransitionSystem, elements

if TYPE_CHECKING:
    from .box_source import BoxSource

MAX_INPUTS = 5_000_000
STALE = "the system's dynamics have changed since its abstraction was built; build that again"
_LARGE_TABLE = 2**29  # bytes, past which proved successors are enclosed on demand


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
    F w1 is left to ``certify``.

    A nonlinear system's boxes go into a table, which is computed here, by ``executor`` if one is
    given, with a progress bar after two seconds or as ``progress`` says. With ``symmetry``, cells
    share entries along invariant axes. Where a table would be large, proved boxes need none.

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
        symmetry: bool = True,
    ) -> None:
        if not isinstance(system, ContinuousSystem):
            raise ValueError(
                "system must be an LTISystem, a SwitchedSystem, a DiscreteMap or a SampledODE, got "
                f"{type(system).__name__}"
            )
        self.system, self.states = system, instance("states", states, Grid)
        n, m = (
            integer(f"{type(system).__name__}.{name}", getattr(system, name, None), least)
            for name, least in (("state_dimension", 1), ("input_dimension", 0))
        )
        if states.dimension != n:
            raise ValueError(f"states has {states.dimension} axes, but the system has {n} states")
        require_own_step(system)
        require_same_actions(system, states)
        if inputs is None:
            inputs = elements("without inputs, the system's actions", system.actions(states.lower))
        self.inputs = checked_inputs(inputs, m)
        self.disturbance = radius("disturbance", disturbance, n)
        self.measurement_error = radius("measurement_error", measurement_error, n)
        self._build(executor, progress, symmetry=flag("symmetry", symmetry))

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

    def _build(self, executor: Executor | None, progress: bool | None, *, symmetry: bool) -> None:
        from transys.compiled.jit import require_jit

        from .affine_arena import affine_arena
        from .box_source import ProvedBoxes
        from .on_demand_arena import OnDemandArena, require_few_pairs
        from .table_arena import require_small_table, table_arena, table_bytes, table_of

        require_jit()
        maps = self.affine_maps
        self.source: BoxSource | None = self._fresh_source() if maps is None else None
        self.arena: Any
        if (source := self.source) is None:
            assert maps is not None
            self.arena = affine_arena(maps, self.states, self.measurement_error)
            return
        self._shared = shared = source.method.shared_axes if symmetry else ()
        if isinstance(source.method, ProvedBoxes) and table_bytes(source, shared) > _LARGE_TABLE:
            require_few_pairs(source)
            source.compare(self.system)
            self.arena = OnDemandArena(source, source.method, progress)
        else:
            require_small_table(source, shared)
            source.compare(self.system)
            self.arena = table_arena(source, shared, table_of(source, shared, executor, progress))

    def _fresh_source(self) -> BoxSource:
        from .box_source import BoxSource

        bounds = self.disturbance, self.measurement_error
        return BoxSource(self.system, self.states, self.input_points, *bounds)

    @property
    def rests_on_a_bound(self) -> bool:
        """Whether the successors are only as sound as a bound that the user wrote."""
        return isinstance(self.system, NonlinearSystem) and self.system.has_bound

    def is_current(self, *, thoroughly: bool = False) -> bool:
        """Whether the system's code still computes what it did when this was built.

        The Python itself is run only ``thoroughly``: against its equations or, if it could not be
        traced, on every cell.
        """
        if self.source is None:
            return True
        try:
            fresh = self._fresh_source()
            if thoroughly or self.source.method.untraced:
                fresh.compare(self.system)
            if not (fresh.method.untraced and self.source.method.untraced):
                return bool(fresh.method.key == self.source.method.key)
        except ValueError:  # it has become something that no abstraction can be built of
            return False
        return not thoroughly or self.table_is_that_of(fresh)

    def require_current(self) -> None:
        """Refuse an abstraction of what the system no longer is."""
        if not self.is_current():
            raise ValueError(STALE)

    def table_is_that_of(self, source: BoxSource) -> bool:
        """Work the table out afresh, if there is one, and compare."""
        from .on_demand_arena import OnDemandArena
        from .table_arena import table_of

        if isinstance(self.arena, OnDemandArena):
            return True
        with quiet(".*plain Python"):
            return np.array_equal(
                self.arena.forward.table, table_of(source, self._shared, None, False)
            )

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What the abstraction's soundness rests on."""
        lines = [ContinuousSystem.assumption]
        if self.rests_on_a_bound:
            lines.append(self.system.assumption)
            assert self.source is not None
            if self.source.method.untraced:
                lines.append("code that could not be traced has no memory, and is not random")
            if self.source.method.shared_axes:
                lines.append("the dynamics and the bound are alike along invariant_axes")
        elif isinstance(self.system, NonlinearSystem):
            lines += [TRACED, LIBRARY_IS_ACCURATE]
        for axis in self._repelling_axes():
            lines.append(f"the state rests exactly on axis {axis}, which has no width")
        return (
            *lines,
            *(f"the dynamics are periodic along axis {k}" for k in self.assumed_periods),
        )

    @property
    def assumed_periods(self) -> list[int]:
        """The periodic axes along which nonlinear dynamics were not seen to be periodic."""
        return getattr(self.source and self.source.method, "assumed_periods", [])

    def _repelling_axes(self) -> list[int]:
        """The axes with no width on which a state within the grid's slack may be taken past it."""
        grid = self.states
        if grid.width.all() or (maps := self.affine_maps) is None:
            return []
        grows = (abs(maps.matrices) @ grid.slack > grid.slack).any(axis=0)
        return np.flatnonzero(grows & (grid.width == 0)).tolist()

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
    if not dimension and not isinstance(inputs, Grid) and not np.size(inputs):
        return frozen(np.zeros((1, 0)))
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
