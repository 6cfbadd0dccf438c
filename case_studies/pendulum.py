"""Swing a pendulum up and keep it there, with too weak a motor and only a noisy angle sensor.

Gravity's torque is up to twice the motor's, so the pendulum has to swing to and fro first.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from case_studies import present
from controllers import design
from transys import Box, DiscreteMap, Grid, SampledODE

GRAVITY, FRICTION = 9.81, 0.2  # 1/s^2 and 1/s, for a length of 1 m


def acceleration(x: Any, u: Any) -> Any:
    """The state is the angle from hanging straight down, and its rate."""
    return u[0] - GRAVITY * np.sin(x[0]) - FRICTION * x[1]


class Pendulum(DiscreteMap):
    """Euler's semi-implicit step, of 0.1 s."""

    state_dimension, input_dimension = 2, 1

    def dynamics(self, x: Any, u: Any) -> Any:
        rate = x[1] + 0.1 * acceleration(x, u)
        return x[0] + 0.1 * rate, rate


class ContinuousPendulum(SampledODE):
    """The differential equation itself, under a torque that is held for 0.1 s."""

    state_dimension, input_dimension, sampling_time = 2, 1, 0.1

    def dynamics(self, x: Any, u: Any) -> Any:
        return x[1], acceleration(x, u)


def problem(*, continuous: bool = False) -> dict[str, Any]:
    """The arguments of ``design``. The ODE's noise is a rate, so it is the map's over 0.1 s."""
    return {
        "plant": ContinuousPendulum() if continuous else Pendulum(),
        "formula": "F G up",
        "regions": {"up": Box([np.pi - 0.15, -0.8], [np.pi + 0.15, 0.8])},
        "states": Grid([-4, -8], [4, 8], [0.01, 0.04]),
        "inputs": Grid(-5, 5, 0.25),
        "initial": [0, 0],
        "sensors": [1, 0],
        "process_noise": [0.005, 0.05] if continuous else [0.0005, 0.005],
        "sensor_noise": 0.002,
    }


if __name__ == "__main__":
    present(design(**problem()))
    present(design(**problem(continuous=True)))
