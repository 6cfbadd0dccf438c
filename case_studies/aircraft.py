"""Land an aircraft gently, under a disturbance and with a measurement error.

Reissig, Weber and Rungger, *Feedback refinement relations for the synthesis of symbolic
controllers*, 2017.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from controllers import StateFeedback, synthesize
from transys import Box, Grid, GridAbstraction, Region, SampledODE

DEGREE = math.pi / 180
START = (81.0, -DEGREE, 55.0)
ENVELOPE = Box([58, -3 * DEGREE, 0], [83, 0, 56])
CELLS = (362, 66, 334)
INPUTS = Grid([0, 0], [32000, 7.875 * DEGREE], [32000, 1.125 * DEGREE])
DISTURBANCE = (0.108, 0.002, 0.0)
MEASUREMENT_ERROR = (0.0125, 0.0025 * DEGREE, 0.05)


class Airframe(SampledODE):
    """States: speed, flight-path angle and altitude. Inputs: thrust and angle of attack."""

    state_dimension, input_dimension = 3, 2
    sampling_time = 0.25
    mass, gravity = 60000.0, 9.81

    def dynamics(self, x: Any, u: Any) -> Any:
        speed, angle, lift, weight = x[0], x[1], 1.25 + 4.2 * u[1], self.mass * self.gravity
        along = u[0] * math.cos(u[1]) - (2.7 + 3.08 * lift**2) * speed**2 - weight * math.sin(angle)
        across = u[0] * math.sin(u[1]) + 68.6 * lift * speed**2 - weight * math.cos(angle)
        return along / self.mass, across / (self.mass * speed), speed * math.sin(angle)


class Aircraft(Airframe):
    """The same with a hand-written bound, for comparison: that is assumed, and wins fewer cells."""

    substeps, invariant_axes = 4, (2,)

    def jacobian_bound(self, u: Any) -> Any:
        # The angle's rate changes with speed by at most g / speed^2 + 68.6 lift / mass. The bound
        # in circulation, 0.002933 + 0.004802 u2, lacks the constant part of lift and is too small.
        lift = 1.25 + 4.2 * u[1]
        return [
            [-0.00191867 * (2.7 + 3.08 * lift**2), self.gravity, 0],
            [0.002933 + 68.6 * lift / self.mass, 0.003623, 0],
            [0.07483, 83.22, 0],
        ]


class Gentle(Region):
    """Sinking at no more than 0.91 m/s. For positive speeds and angles within a right angle."""

    dimension = 3

    def covers(self, lower: Any, upper: Any) -> Any:
        return upper[0] * np.sin(lower[1]) >= -0.91

    def touches(self, lower: Any, upper: Any) -> Any:
        return self.covers(upper, lower)


REGIONS = {"runway": Box([63, -3 * DEGREE, 0], [75, 0, 2.5]), "gentle": Gentle()}


def solve(cells: tuple[int, int, int] = CELLS) -> StateFeedback:
    """Abstract and synthesise afresh, with this many steps along each axis of the envelope."""
    step = 2 * ENVELOPE.radius / cells
    lower = np.ceil(ENVELOPE.lower / step - 1e-9) * step  # points on whole multiples of the step
    abstraction = GridAbstraction(
        Airframe(),
        Grid(lower, ENVELOPE.upper, step),
        INPUTS,
        disturbance=DISTURBANCE,
        measurement_error=MEASUREMENT_ERROR,
    )
    return synthesize(abstraction, "F (runway & gentle)", REGIONS, start=START)


def main() -> None:
    """Solve and run."""
    controller, aircraft = solve(), Airframe()
    x, steps = np.array(START), 0
    while not all(x in region for region in REGIONS.values()):
        x, steps = aircraft.step(x, controller.step(x)), steps + 1
    print(controller)
    print(
        f"It lands in {steps} steps, of at most {controller.steps_to_goal(START)}, at "
        f"{x[0]:.1f} m/s and sinking at {-x[0] * math.sin(x[1]):.2f} m/s."
    )


if __name__ == "__main__":
    main()
