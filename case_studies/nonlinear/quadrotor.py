"""Fly a quadrotor of 12 states round a pillar, and hover over a pad for ever.

It is a rigid body with the mass, the inertia and the sampling of ARCH-COMP's QUAD benchmark. Its
position and attitude are measured. The task, the inputs' limits and the noise are ours.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from case_studies import present
from case_studies.nonlinear import around, where
from controllers import design
from transys import SampledODE

NORTH, EAST, HEIGHT = range(3)
MASS, GRAVITY, INERTIA = 1.4, 9.81, np.array([0.054, 0.054, 0.104])


def turned(axis: int, angle: Any, vector: Any) -> list[Any]:
    """The vector, turned about one of the axes."""
    first, second, result = (axis + 1) % 3, (axis + 2) % 3, list(vector)
    result[first] = np.cos(angle) * vector[first] - np.sin(angle) * vector[second]
    result[second] = np.sin(angle) * vector[first] + np.cos(angle) * vector[second]
    return result


class Quadrotor(SampledODE):
    """The states are the position, the velocity in the body's frame, the roll, pitch and yaw, and
    the body's rates. The inputs are the thrust beyond the weight, and three torques."""

    state_dimension, input_dimension, sampling_time = 12, 4, 0.1

    def dynamics(self, x: Any, u: Any) -> Any:
        velocity, (roll, pitch, yaw), spin = x[3:6], x[6:9], x[9:]
        north, east, down = turned(2, yaw, turned(1, pitch, turned(0, roll, velocity)))
        weight = turned(0, -roll, turned(1, -pitch, [0, 0, GRAVITY]))
        acceleration = np.cross(velocity, spin) + weight - [0, 0, GRAVITY + u[0] / MASS]
        _, pitching, level = turned(0, roll, spin)
        attitude = spin[0] + level * np.tan(pitch), pitching, level / np.cos(pitch)
        torque = u[1:] - np.cross(spin, INERTIA * spin)
        return north, east, -down, *acceleration, *attitude, *(torque / INERTIA)


def problem() -> dict[str, Any]:
    """The arguments of ``design``."""
    return {
        "plant": Quadrotor(),
        "formula": "F G pad & G !pillar",
        "regions": {
            "pad": where(12, {NORTH: (3.75, 4.25), EAST: (3.75, 4.25), HEIGHT: (0.75, 1.25)}),
            "pillar": where(12, {NORTH: (1.5, 2.5), EAST: (0.5, 2.5)}),
        },
        "inputs": around(0, [10, 0.5, 0.5, 0.5]),
        "initial": around(0, np.repeat([0.05, 0.01], 6)),
        "sensors": np.eye(12)[[0, 1, 2, 6, 7, 8]],
        "process_noise": np.repeat([0, 0.02, 0, 0.01], 3),
        "sensor_noise": np.repeat([0.002, 0.001], 3),
    }


if __name__ == "__main__":
    present(design(**problem()))
