"""What systems with states in R^n have in common."""

from __future__ import annotations

import contextlib
import functools
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from .geometry.grid import EDGE_TOLERANCE, Grid
from .geometry.sets import Box
from .support.exponential import exponential
from .support.validation import Array, Indices, frozen, vector
from .system import Space, TransitionSystem, single_valued

_PROBED_CELLS = 10**6  # in the grid over which ``images`` traces the dynamics
_PROBED_STATES = 256  # at which a method that a user has overridden is tried


class AffineMaps(NamedTuple):
    """x' = matrices[m] @ x + shifts[a] -+ spread[m], where m is a, or 0 if there is one matrix.

    ``spread`` is the radius of what the disturbance adds. ``scale`` bounds the terms that were
    added up to give ``shifts``, and so their round-off.
    """

    matrices: Array
    shifts: Array
    spread: Array
    scale: Array


def exact_flow(A: Array, duration: float) -> tuple[Array, Array]:
    """exp(A t), and its integral from 0 to t."""
    from scipy.linalg import expm

    n = len(A)
    with np.errstate(over="ignore", invalid="ignore"):
        both = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * duration)[:n]
    if not np.isfinite(both).all():
        raise ValueError(f"the dynamics overflow within the sampling_time {duration:g}")
    still = ~A.any(axis=0)
    both[:, :n][:, still] = np.eye(n)[:, still]
    return both[:, :n], both[:, n:]


def proved_flow(A: Array, duration: float) -> tuple[Array, Array]:
    """``exact_flow``, with each entry proved to be right to its last place. It is slow."""
    n = len(A)
    try:
        both = exponential(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]), duration)[:n]
    except OverflowError:
        raise ValueError(f"the dynamics overflow within the sampling_time {duration:g}") from None
    return both[:, :n], both[:, n:]


def radius_flow(jacobian: Array, duration: float) -> tuple[Array, Array]:
    """``exact_flow`` for the radius of a box: off the diagonal, only sizes count."""
    sizes = np.where(np.eye(len(jacobian), dtype=bool), jacobian, abs(jacobian))
    flow, integral = exact_flow(sizes, duration)
    return abs(flow), abs(integral)


class ContinuousSystem(TransitionSystem):
    """A discrete-time system x' = next_state(x, u) with output z = Hx. It can be gridded."""

    state_dimension: int
    input_dimension: int
    assumption = "the gridded system follows its model, within the stated bounds"

    @abstractmethod
    def next_state(self, x: Any, u: Any) -> Any:
        """The next state, with no noise and no check of the arguments."""

    def disturbed(self, x: Array, u: Array, w: Array) -> Array:
        """The next state under the disturbance w, as accurately as it can be had."""
        return self.next_state(x, u) + w

    def affine_maps(self, inputs: Array, disturbance: Array) -> AffineMaps | None:
        """The dynamics under each row of ``inputs``, if they are affine."""
        return None

    def images(
        self, centres: Array, inputs: Array, radius: Array, disturbance: Array
    ) -> tuple[Array, Array]:
        """By centre and input: the centre and the radius of a box that holds the successors of
        all states within ``radius`` of that centre. A hand-written bound is used, and assumed."""
        centres, inputs = np.asarray(centres, float), np.asarray(inputs, float)
        grid = _grid_over(centres, radius)
        method = box_method(self.with_bound(), grid, inputs, radius, disturbance)
        actions = np.tile(np.arange(len(inputs)), len(centres))
        boxes = method.boxes(np.repeat(centres, len(inputs), axis=0).T, actions)
        middles, radii = boxes.transpose(1, 2, 0).reshape(2, len(centres), len(inputs), -1)
        return middles, radii

    def shared_axes(self, grid: Grid, inputs: Array) -> tuple[int, ...]:
        """The axes along which all cells move alike. Refuses a grid that does not fit."""
        calm = np.zeros(grid.dimension)
        return box_method(self.with_bound(), grid, inputs, grid.width / 2, calm).shared_axes

    def with_bound(self) -> Self:
        """This system, to be abstracted by its hand-written bound.

        Only a class that holds such a bound in reserve returns anything but itself.
        """
        return self

    @property
    def output_matrix(self) -> Array:
        """H."""
        return frozen(np.eye(self.state_dimension))

    def initial_states(self) -> Space:
        return Box.everything(self.state_dimension)

    def actions(self, state: Any) -> Space:
        return Box.everything(self.input_dimension) if self.input_dimension else [np.zeros(0)]

    @single_valued
    def successors(self, state: Any, action: Any) -> list[Array]:
        x = vector("state", state, self.state_dimension)
        return [self.next_state(x, vector("action", action, self.input_dimension))]

    def output(self, state: Any) -> Array:
        return self.output_matrix @ vector("state", state, self.state_dimension)


def _overrides(system: ContinuousSystem, name: str) -> bool:
    """Whether it is of one of this package's kinds, but has its own method of that name."""
    kinds = type(system).__mro__
    ours = [kind for kind in kinds if kind.__module__.startswith("transys.")]
    if not any("next_state" in vars(kind) for kind in ours if kind is not ContinuousSystem):
        return False  # a kind of its own, whose step is its model
    return name in vars(system) or next((k for k in kinds if name in vars(k)), ours[0]) not in ours


def require_same_actions(system: ContinuousSystem, grid: Grid) -> None:
    """Refuse a system whose own ``actions`` are seen to vary over a grid, which offers each input
    in every cell."""
    if not _overrides(system, "actions"):
        return

    def listed(state: Array) -> Any:
        found = system.actions(state)
        if isinstance(found, Box):
            return found.lower.tolist(), found.upper.tolist()
        if not isinstance(found, Iterable | Grid):
            return repr(found)
        actions = found.points() if isinstance(found, Grid) else found
        return sorted(np.ravel(action).tolist() for action in actions)

    drawn = np.random.default_rng(0).uniform(
        grid.lower, grid.upper, (_PROBED_STATES, grid.dimension)
    )
    first = listed(grid.lower)
    if any(listed(state) != first for state in [grid.upper, *drawn]):
        raise ValueError(
            f"the actions of {type(system).__name__} depend on the state, but a grid offers each "
            "input in every cell; let dynamics raise ValueError where an input is not allowed"
        )


def require_own_step(system: ContinuousSystem) -> None:
    """Refuse a system whose step or output may not be its model's, since it overrides them."""
    overrides = functools.partial(_overrides, system)
    for name in filter(overrides, ("step", "successors", "next_state", "disturbed", "under_noise")):
        model = "dynamics" if hasattr(system, "dynamics") else "matrices"
        raise ValueError(
            f"{type(system).__name__} overrides {name}, but a proof is about its {model} alone; "
            "put all that a step does into the dynamics of a DiscreteMap or a SampledODE"
        )
    if overrides("output") and any(_other_outputs(system)):
        raise ValueError(
            f"{type(system).__name__} overrides output, but regions are judged on "
            "output_matrix @ x; write them for that, with Inequality where they are curved"
        )


def _other_outputs(system: ContinuousSystem) -> Iterator[bool]:
    """For states of either sign and every size: whether the output is like H x, but is not H x."""
    H, rng = system.output_matrix, np.random.default_rng(0)
    for size in np.logspace(-6, 9, _PROBED_STATES):
        x = size * rng.standard_normal(H.shape[1])
        with (
            contextlib.suppress(AssertionError, ValueError, ArithmeticError),
            np.errstate(all="ignore"),
        ):
            z = np.ravel(system.output(x.copy()))
            is_alike = z.shape == (len(H),) and z.dtype.kind == "f"
            yield is_alike and not (abs(z - H @ x) <= 1e-9 * abs(H) @ abs(x)).all()


class AffineBoxes:
    """The successor boxes of an affine system, round-off included."""

    untraced = key = None

    def __init__(self, maps: AffineMaps, grid: Grid, radius: Array) -> None:
        self.maps, self.radius = maps, radius
        shared = (maps.matrices == np.eye(grid.dimension)).all(axis=(0, 1))
        if moving := [axis for axis in grid.periodic if not shared[axis]]:
            raise ValueError(f"states is periodic along axis {moving[0]}, but the dynamics are not")
        self.shared_axes = tuple(np.flatnonzero(shared).tolist())

    def boxes(self, centres: Array, actions: Indices) -> Array:
        """By axis, the middles and the radii. ``centres`` has a row for each axis."""
        matrices, shifts, disturbance, scale = self.maps
        modes = actions if len(matrices) > 1 else np.zeros_like(actions)
        moved = np.einsum("lij,jl->il", matrices[modes], centres) + shifts[actions].T
        size = np.einsum("lij,jl->li", abs(matrices)[modes], abs(centres)) + scale
        round_off = np.where(self.radius > 0, EDGE_TOLERANCE * len(self.radius) * size, 0)
        radii = (abs(matrices) @ self.radius + disturbance)[modes] + round_off
        return np.stack([moved, radii.T], axis=1)


@functools.singledispatch
def box_method(
    system: ContinuousSystem, grid: Grid, inputs: Array, radius: Array, disturbance: Array
) -> Any:
    """What bounds the successors of boxes of that ``radius``: it has ``boxes`` and
    ``shared_axes``. The method for nonlinear systems is registered by ``transys.abstraction``."""
    if (maps := system.affine_maps(inputs, disturbance)) is None:
        raise ValueError("a system that is not affine must be a DiscreteMap or a SampledODE")
    return AffineBoxes(maps, grid, radius)


def _grid_over(centres: Array, radius: Array) -> Grid:
    """A grid that spans the centres, with cells of about that radius if they are not too many."""
    lower, upper = centres.min(axis=0), centres.max(axis=0)
    coarsest = (upper - lower) / int(_PROBED_CELLS ** (1 / len(lower)))
    step = np.max([2 * radius, coarsest, 1e-6 * abs(centres).max(axis=0)], axis=0)
    return Grid(lower, upper, np.where(step > 0, step, 1))
