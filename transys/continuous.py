"""What systems with states in R^n have in common."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .geometry.sets import Box
from .support.validation import Array, frozen, vector
from .system import Space, TransitionSystem, single_valued


class AffineMaps(NamedTuple):
    """x' = matrices[m] @ x + shifts[a] -+ spread[m], where m is a, or 0 if there is one matrix.

    ``scale`` bounds the terms that were added up to give ``shifts``, and so their round-off.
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


def spread_over(jacobian: Array, duration: float) -> tuple[Array, Array]:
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
