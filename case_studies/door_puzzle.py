"""A robot must fetch two keys before it passes two doors, and reach its goal within 30 steps.

The map and the double integrator are those of stlpy's door puzzle, which has 25 steps and no noise.
Here only the position is measured.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from case_studies import present
from controllers import design
from transys import Box, LTISystem, Union

# Position, then velocity; the input is the change of velocity in one step.
ROBOT = LTISystem(
    A=np.eye(4) + np.eye(4, k=2),
    B=np.eye(4, 2, -2),
    C=np.eye(2, 4),
    F=0.01 * np.eye(4, 2, -2),
    E=0.02 * np.eye(2),
)
THRUST = Box([-0.5, -0.5], [0.5, 0.5])


def place(x: tuple[float, float], y: tuple[float, float], speed: float = np.inf) -> Box:
    """A rectangle of positions, at no more than that speed along each axis."""
    return Box([x[0], y[0], -speed, -speed], [x[1], y[1], speed, speed])


def problem() -> dict[str, Any]:
    """The arguments of ``design``."""
    corridor, south, north = (3.99, 6.01), -0.01, 10.01
    walls = Union(
        place((8, 15.01), (south, 4)),
        place((8, 15.01), (6, north)),
        place((3.5, 5), (south, 2.5)),
        place((-0.01, 2.5), (4, 6)),
        place((3.5, 5), (7.5, north)),
    )
    return {
        "plant": ROBOT,
        "formula": "(!door1 U key1) & (!door2 U key2) & F[0:30] goal & G[0:30] (map & !wall)",
        "regions": {
            "wall": walls,
            "door1": place((12.8, 14), corridor),
            "door2": place((11.5, 12.7), corridor),
            "key1": place((1, 2), (1, 2)),
            "key2": place((1, 2), (8, 9)),
            "goal": place((14.1, 14.9), (4.1, 5.9)),
            "map": place((0, 15), (0, 10), speed=2),
        },
        "inputs": THRUST,
        "initial": [6, 1, 0, 0],
        "confidence": 0.98,
    }


if __name__ == "__main__":
    present(design(**problem()))
