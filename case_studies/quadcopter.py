"""Climb one metre and hover, with 12 states, 4 rotors, and sensors of attitude and position only.

The sampled model and the limits on tilt, height and thrust are those of OSQP's example of model
predictive control. The sensors, the noise and the band are ours.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from case_studies import present
from controllers import design
from transys import Box, LTISystem

ROLL, PITCH, YAW, X, Y, HEIGHT = range(6)  # their rates follow in the same order
RATE = 6


def model() -> tuple[Any, Any]:
    """A and B about hovering, for a step of 0.1 s."""
    A = np.eye(12)
    for angle in ROLL, PITCH, YAW:
        A[angle, angle + RATE] = 0.1
    for place in X, Y, HEIGHT:
        A[place, place + RATE], A[place + RATE, place + RATE] = 0.0992, 0.9846
    tilting = np.array([[0.0488, 0.0016], [0.9734, 0.0488]])  # of an angle and its rate
    A[X::RATE, ROLL::RATE], A[Y::RATE, PITCH::RATE] = tilting, -tilting

    rotors = {ROLL: [0, -1, 0, 1], PITCH: [-1, 0, 1, 0], YAW: [-1, 1, -1, 1], HEIGHT: [1, 1, 1, 1]}
    B = np.zeros((12, 4))
    for state, mix, effect in (
        (ROLL, ROLL, (0.0726, 1.4512)),
        (PITCH, PITCH, (0.0726, 1.4512)),
        (YAW, YAW, (0.0152, 0.3049)),
        (X, ROLL, (0.0006, 0.0236)),
        (Y, PITCH, (-0.0006, -0.0236)),
        (HEIGHT, HEIGHT, (0.0106, 0.2107)),
    ):
        B[state::RATE] = np.outer(effect, rotors[mix])
    return A, B


def problem() -> dict[str, Any]:
    """The arguments of ``design``. The output is roll, pitch and height."""
    (A, B), states, free = model(), np.eye(12), np.inf
    outputs = states[[ROLL, PITCH, HEIGHT]]
    return {
        "plant": LTISystem(A, B, C=states[:RATE], H=outputs, F=0.01 * B, E=0.005 * np.eye(RATE)),
        "formula": "F G there & G safe",
        "regions": {
            "there": Box([-free, -free, 0.8], [free, free, 1.2]),
            "safe": Box([-0.52, -0.52, -1], [0.52, 0.52, free]),
        },
        "inputs": Box(np.full(4, -0.9916), np.full(4, 2.4084)),
        "initial": np.zeros(12),
        "confidence": 0.999,
    }


if __name__ == "__main__":
    present(design(**problem()))
