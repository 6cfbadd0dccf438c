"""A plant together with its Luenberger observer."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .geometry.distributions import Gaussian, Start
from .geometry.sets import Box
from .lti import LTISystem
from .support.validation import instance, matrix, vector


class ObservedPlant(LTISystem):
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
        self.L = matrix("L", L, n, len(plant.C))
        self.estimate = vector("estimate", estimate, n)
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

    def next_estimate(self, estimate: Any, u: Any, y: Any) -> Any:
        """One step of the observer alone, from a real measurement ``y``."""
        return self.plant.next_state(estimate, u) + (y - estimate @ self.plant.C.T) @ self.L.T
