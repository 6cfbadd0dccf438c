"""Drive a unicycle through a zigzag corridor, seeing its position but not its heading.

The walls, the goal and the starting positions are those of FACTEST's zigzag (Fan, Miller and
Mitra). The sampling, the inputs' limits, the headings at the start and the noise are ours.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from case_studies import present
from case_studies.nonlinear import around, where
from controllers import design
from transys import Box, Polytope, SampledODE, Union

X, Y, HEADING = range(3)


class Unicycle(SampledODE):
    """Its inputs are its speed and its rate of turn."""

    state_dimension, input_dimension, sampling_time = 3, 2, 0.1

    def dynamics(self, x: Any, u: Any) -> Any:
        speed, turn = u
        return speed * np.cos(x[HEADING]), speed * np.sin(x[HEADING]), turn


def tooth(tip_x: float, tip_y: float, base_y: float) -> Polytope:
    """A right-angled triangle that stands on the floor, or hangs from the ceiling."""
    up = np.sign(tip_y - base_y)
    normals = np.array([[-1, up, 0], [1, up, 0], [0, -up, 0]])
    return Polytope(normals, [up * tip_y - tip_x, up * tip_y + tip_x, -up * base_y])


def problem() -> dict[str, Any]:
    """The arguments of ``design``."""
    teeth = [tooth(0.75, 1.25, 0), tooth(2.25, 1.25, 0), *(tooth(x, 1.5, 3) for x in (0, 1.5, 3))]
    floors = [where(3, {X: (-1.5, 5), Y: sides}) for sides in ((-0.1, 0), (3, 3.1))]
    ends = [where(3, {X: sides, Y: (0, 3)}) for sides in ((-1.6, -1.5), (5, 5.1))]
    return {
        "plant": Unicycle(),
        "formula": "!wall U goal",
        "regions": {
            "goal": where(3, {X: (4, 4.5), Y: (1, 1.5)}),
            "wall": Union(*teeth, *floors, *ends),
        },
        "inputs": Box([0, -3], [2, 3]),
        "initial": around([-0.75, 0.75, 0], [0.1414, 0.1414, 0.1]),
        "sensors": np.eye(3)[[X, Y]],
        "process_noise": np.full(3, 0.02),
        "sensor_noise": np.full(2, 0.02),
    }


if __name__ == "__main__":
    present(design(**problem()))
