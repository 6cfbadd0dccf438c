"""A plant together with an observer that uses each measurement at once."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from transys.geometry.distributions import Gaussian, RandomVector
from transys.lti import LTISystem
from transys.support.validation import Array, instance, real_array, vector
from transys.support.values import Immutable
from transys.system import Space, TransitionSystem, single_valued


class FilterState(NamedTuple):
    """At ``step``: the estimate made before that step's measurement y, and the plant's state.

    The three are vectors, or ``RandomVector``s on one sequence of noise.
    """

    step: int
    estimate: Any
    y: Any
    x: Any = None  # which a controller does not know


class FilteredPlant(Immutable, TransitionSystem):
    """The plant, and an observer whose gains may vary over the first steps ::

        corrected = x_hat + M(t) (y - C x_hat)
        x_hat'    = A x_hat + B u + offset + L(t) (y - C x_hat),      x_hat(0) = estimate

    ``M`` and ``L`` hold a matrix for each step, of which the last is used for ever. A Kalman filter
    has L = A M, and the paper's observer M = 0.

    As in ``StochasticEmbedding``, states, actions and outputs are random vectors. A state is a
    ``FilterState``; a value of x(0) stands for the one at step 0.

    >>> both = FilteredPlant(LTISystem(0.5, 1), M=[[[1]]], L=[[[0.5]]], estimate=0)
    >>> both.step([4], [0]).estimate.mean
    array([2.])
    """

    def __init__(self, plant: LTISystem, M: ArrayLike, L: ArrayLike, estimate: ArrayLike) -> None:
        self.plant = instance("plant", plant, LTISystem)
        self.M, self.L = real_array("M", M), real_array("L", L)
        sides = plant.C.T.shape
        if self.M.shape != self.L.shape or self.M.shape[1:] != sides or not len(self.M):
            raise ValueError(f"M and L must each hold as many matrices of shape {sides}")
        self.estimate = vector("estimate", estimate, plant.state_dimension)
        self.steady_from = len(self.M) - 1

    def gains(self, step: int) -> tuple[Array, Array]:
        """M and L at a step."""
        return self.M[min(step, self.steady_from)], self.L[min(step, self.steady_from)]

    def corrected(self, state: FilterState) -> Any:
        """The estimate of x that uses y. Vectors may have one run in each row."""
        return state.estimate + self._innovation(state) @ self.gains(state.step)[0].T

    def next_estimate(self, state: FilterState, u: Any) -> Any:
        """One step of the observer alone."""
        correction = self._innovation(state) @ self.gains(state.step)[1].T
        return self.plant.next_state(state.estimate, u) + correction

    def _innovation(self, state: FilterState) -> Any:
        return state.y - self._expected(state.step, state.estimate)

    def _expected(self, step: int, estimate: Any) -> Any:
        return estimate @ self.plant.C.T

    def state_of(self, value: Any) -> FilterState:
        """A state as it is, or a value of x(0) as the state at step 0."""
        if isinstance(value, FilterState):
            return value
        return self._measured(0, RandomVector(self.estimate), RandomVector.of(value))

    def _measured(self, step: int, estimate: RandomVector, x: RandomVector) -> FilterState:
        return FilterState(step, estimate, (x @ self.plant.C.T).plus_noise(self.plant.E), x)

    def initial_states(self) -> Space:
        start = self.plant.initial
        return [RandomVector.of(start)] if isinstance(start, Gaussian) else start

    def actions(self, state: Any) -> Space:
        return self.plant.actions(state)

    @single_valued
    def successors(self, state: Any, action: Any) -> list[FilterState]:
        state, u = self.state_of(state), RandomVector.of(action)
        # The process noise must come after the noise of y in the sequence, to be independent of it.
        after_y = state.y @ np.zeros(self.plant.C.shape)
        x = (self.plant.next_state(state.x, u) + after_y).plus_noise(self.plant.F)
        return [self._measured(state.step + 1, self.next_estimate(state, u), x)]

    def output(self, state: Any) -> RandomVector:
        return self.state_of(state).x @ self.plant.H.T

    def distance(self, first: Any, second: Any) -> float:
        return (RandomVector.of(first) - second).expected_norm()

    def __repr__(self) -> str:
        return f"<FilteredPlant of {self.plant!r}>"
