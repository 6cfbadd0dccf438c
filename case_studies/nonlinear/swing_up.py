"""Swing a pole up from below its cart, and keep it there for ever, from two encoders.

The masses, the length, the limit on the force and the disturbance on the pole are those of AROC's
cart-pole. The task, the sampling, the sensors and the disturbance on the cart are ours.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from case_studies import present
from case_studies.nonlinear import around, where
from controllers import design
from transys import Box, SampledODE

PLACE, ANGLE = range(2)  # their rates follow in the same order
CART, POLE, LENGTH, GRAVITY = 1.0, 0.1, 1.0, 9.81


class CartPole(SampledODE):
    """The angle is from the upright, and ``LENGTH`` is to the pole's middle."""

    state_dimension, input_dimension, sampling_time = 4, 1, 0.04

    def dynamics(self, x: Any, u: Any) -> Any:
        _, angle, speed, rate = x
        sine, cosine, share = np.sin(angle), np.cos(angle), POLE / (CART + POLE)
        driven = u[0] / (CART + POLE) + share * LENGTH * rate**2 * sine
        turning = (GRAVITY * sine - driven * cosine) / (LENGTH * (4 / 3 - share * cosine**2))
        return speed, rate, driven - share * LENGTH * turning * cosine, turning


def problem() -> dict[str, Any]:
    """The arguments of ``design``."""
    return {
        "plant": CartPole(),
        "formula": "F G up & G rail",
        "regions": {
            "up": where(4, {PLACE: (-0.5, 0.5), ANGLE: (-0.1, 0.1)}),
            "rail": where(4, {PLACE: (-3, 3)}),
        },
        "inputs": Box(-10, 10),
        "initial": around([0, np.pi, 0, 0], 0.02),
        "sensors": np.eye(4)[[PLACE, ANGLE]],
        "process_noise": np.array([0, 0, 0.05, 0.02]),
        "sensor_noise": np.full(2, 0.002),
    }


if __name__ == "__main__":
    present(design(**problem()))
