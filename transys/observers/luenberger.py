"""The abstract observer, and a plant together with its Luenberger observer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from transys.geometry.distributions import Gaussian, Start
from transys.geometry.sets import Box
from transys.lti import LTISystem
from transys.support.validation import Array, instance, matrix, vector


class Observer(ABC):
    """Keeps an estimate of a plant's state, from its inputs u and its measurements y.

    A relation that has one as its ``observer`` claims that its interface needs no more of the
    concrete state than ``reading`` gives. ``sensors`` is the length of y, if that is to be checked.
    """

    sensors: int | None = None

    @abstractmethod
    def first_estimate(self, nominal_start: Any) -> Any:
        """The estimate at step 0, when the abstract system starts in that state."""

    @abstractmethod
    def next_estimate(self, estimate: Any, u: Any, y: Array) -> Any:
        """One step of the observer."""

    def reading(self, estimate: Any, y: Array) -> Any:
        """What the interface gets in the place of the concrete state."""
        return estimate

    def expected(self, estimate: Any) -> Array:
        """The y that would not correct the estimate. It stands in for a lost measurement."""
        raise ValueError(
            f"the measurement is None, but {type(self).__name__} does not say what it expects: "
            "give it a method expected(estimate)"
        )


class ObservedPlant(LTISystem, Observer):
    """The paper's M || O(M): the plant, and the observer ::

        x_hat' = A x_hat + B u + offset + L (y - C x_hat),     x_hat(0) = estimate

    It is an LTI system with state (x_hat, x), process noise (w1, w2), sensor output x_hat and the
    plant's output z. The plant starts in ``plant.initial``.

    >>> both = ObservedPlant(LTISystem(0.5, 1), L=0.5, estimate=0)
    >>> both.step([0, 4], [0])
    array([2., 2.])
    """

    def __init__(self, plant: LTISystem, L: ArrayLike, estimate: ArrayLike) -> None:
        self.plant = instance("plant", plant, LTISystem)
        n = plant.state_dimension
        L, estimate = plant._with_past("L", L), plant._with_past("estimate", estimate)
        self.L = matrix("L", L, n, len(plant.C))
        self.estimate, self.sensors = vector("estimate", estimate, n), len(plant.C)
        correction, zero = self.L @ plant.C, np.zeros((n, n))
        start, joint = plant.initial, np.concatenate
        initial: Start
        if isinstance(start, Box):
            initial = Box(joint([self.estimate, start.lower]), joint([self.estimate, start.upper]))
        else:
            covariance = np.block([[zero, zero], [zero, start.covariance]])
            initial = Gaussian(joint([self.estimate, start.mean]), covariance)
        super().__init__(
            np.block([[plant.A - correction, correction], [zero, plant.A]]),
            np.vstack([plant.B, plant.B]),
            C=np.hstack([np.eye(n), zero]),
            H=np.hstack([np.zeros_like(plant.H), plant.H]),
            F=np.block(
                [
                    [np.zeros_like(plant.F), self.L @ plant.E],
                    [plant.F, np.zeros((n, plant.E.shape[1]))],
                ]
            ),
            offset=np.tile(plant.offset, 2),
            initial=initial,
        )

    def expected(self, estimate: Any) -> Array:
        return estimate @ self.plant.C.T

    def first_estimate(self, nominal_start: Any) -> Array:
        return self.estimate

    def next_estimate(self, estimate: Any, u: Any, y: Any) -> Any:
        """One step of the observer alone, from a real measurement ``y``."""
        return self.plant.next_state(estimate, u) + (y - estimate @ self.plant.C.T) @ self.L.T
