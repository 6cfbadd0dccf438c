"""Steer a car through a maze.

Reissig, Weber and Rungger, *Feedback refinement relations for the synthesis of symbolic
controllers*, 2017.
"""

from __future__ import annotations

import copy
import math
from typing import Any, Self

import numpy as np

from controllers import StateFeedback, synthesize
from transys import Box, Grid, GridAbstraction, Region, SampledODE, Union

START = (0.6, 0.6, 0.0)
# fmt: off
WALLS = (
    (1, 1.2, 0, 9), (2.2, 2.4, 0, 5), (2.2, 2.4, 6, 10), (3.4, 3.6, 0, 9), (4.6, 4.8, 1, 10),
    (5.8, 6, 0, 6), (5.8, 6, 7, 10), (7, 7.2, 1, 10), (8.2, 8.4, 0, 8.5), (8.4, 9.3, 8.3, 8.5),
    (9.3, 10, 7.1, 7.3), (8.4, 9.3, 5.9, 6.1), (9.3, 10, 4.7, 4.9), (8.4, 9.3, 3.5, 3.7),
    (9.3, 10, 2.3, 2.5),
)
# fmt: on


def area(left: float, right: float, bottom: float, top: float) -> Box:
    """A rectangle of positions, at any heading."""
    return Box([left, bottom, -np.inf], [right, top, np.inf])


REGIONS: dict[str, Region] = {
    "goal": area(9, 9.5, 0, 0.5),
    "wall": Union(*(area(*wall) for wall in WALLS)),
}


class Vehicle(SampledODE):
    """A bicycle model. The states are position and heading; the inputs speed and steering angle.

    Its successors are proved from its dynamics alone. The paper's growth bound is held in reserve:
    ``with_bound()`` is the vehicle that is abstracted by it, which is then assumed.
    """

    state_dimension, input_dimension = 3, 2
    sampling_time, substeps = 0.3, 2
    _uses_bound = False

    def __init__(self, symmetry: bool = True) -> None:
        self.invariant_axes = (0, 1) if symmetry else ()  # checked; they are found in any case

    def dynamics(self, x: Any, u: Any) -> Any:
        # With a = atan(slip), the velocity u1 (cos(a + x3), sin(a + x3)) / cos(a), expanded.
        slip, cos, sin = math.tan(u[1]) / 2, math.cos(x[2]), math.sin(x[2])
        return u[0] * (cos - slip * sin), u[0] * (sin + slip * cos), 2 * u[0] * slip

    def growth_bound(self, radius: Any, x: Any, u: Any) -> Any:
        gain = self.sampling_time * radius[2] * abs(u[0]) * math.sqrt(math.tan(u[1]) ** 2 / 4 + 1)
        return radius[0] + gain, radius[1] + gain, radius[2]

    def writes(self, method: str) -> bool:
        in_reserve = getattr(getattr(self, method), "__func__", None) is Vehicle.growth_bound
        return self._uses_bound if in_reserve else super().writes(method)

    def with_bound(self) -> Self:
        vehicle = copy.copy(self)
        vehicle._uses_bound = True
        return vehicle


def solve(step: float = 0.2, symmetry: bool = True) -> StateFeedback:
    """Abstract and synthesise afresh. Without ``symmetry``, every cell is integrated on its own."""
    states, inputs = Grid([0, 0, -3.4], [10, 10, 3.4], step), Grid([-0.9, -0.9], [0.9, 0.9], 0.3)
    abstraction = GridAbstraction(Vehicle(), states, inputs, symmetry=symmetry)
    return synthesize(abstraction, "!wall U goal", REGIONS)


def main() -> None:
    """Solve, check and run."""
    controller, vehicle = solve(), Vehicle()
    x, steps = START, 0
    while x not in REGIONS["goal"]:
        x, steps = vehicle.step(x, controller.step(x)), steps + 1
    print(controller, controller.verify(), sep="\n")
    print(
        f"From {START} it arrives in {steps} steps, of at most {controller.steps_to_goal(START)}."
    )


if __name__ == "__main__":
    main()
