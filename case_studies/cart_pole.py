"""Move a cart by 0.2 m while its pole stays up, from noisy readings of position and angle.

The model is the inverted pendulum of the Control Tutorials for MATLAB and Simulink. The sampling,
the noise, the regions and the force's limit are ours.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from case_studies import present
from controllers import design
from transys import Box, LTISystem, from_continuous

CART_MASS, POLE_MASS, FRICTION = 0.5, 0.2, 0.1  # kg, kg, N s/m
POLE_INERTIA, HALF_LENGTH, GRAVITY = 0.006, 0.3, 9.8  # kg m^2, m, m/s^2


def model(
    cart: float = CART_MASS, length: float = HALF_LENGTH, friction: float = FRICTION
) -> LTISystem:
    """The state is position, speed, angle and angular speed."""
    moment = POLE_MASS * length
    mass = [[cart + POLE_MASS, -moment], [-moment, POLE_INERTIA + moment * length]]
    A, B = np.zeros((4, 4)), np.zeros(4)
    A[0, 1] = A[2, 3] = 1
    A[1::2] = np.linalg.solve(mass, [[0, -friction, 0, 0], [0, 0, moment * GRAVITY, 0]])
    B[1::2] = np.linalg.solve(mass, [1, 0])
    sensors = np.eye(4)[::2]
    return from_continuous(A, B, 0.05, C=sensors, H=sensors, F=0.005 * B, E=0.001 * np.eye(2))


def problem() -> dict[str, Any]:
    """The arguments of ``design``."""
    return {
        "plant": model(),
        "formula": "F G there & G up",
        "regions": {
            "there": Box([0.15, -0.05], [0.25, 0.05]),
            "up": Box([-np.inf, -0.35], [np.inf, 0.35]),
        },
        "inputs": Box(-10, 10),
        "initial": np.zeros(4),
        "confidence": 0.999,
    }


if __name__ == "__main__":
    present(design(**problem()))
