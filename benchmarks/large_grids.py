"""Nonlinear problems on grids that no symmetry helps.

They are the vehicle in a faint wind; and ROCS's engine and balance, whose tables of successors
would take 5 GB and 164 GB.
"""

import numpy as np

from case_studies import vehicle
from controllers import synthesize
from transys import Box, Grid, GridAbstraction, SampledODE


class VehicleInWind(vehicle.Vehicle):
    """Its speed depends on where it is, however little, so every cell is integrated on its own."""

    def dynamics(self, x, u):
        east, north, turn = super().dynamics(x, u)
        return east + 1e-9 * x[1], north + 1e-9 * x[0], turn


class Engine(SampledODE):
    """Moore and Greitzer's compressor: the mass flow, and the rise in pressure."""

    state_dimension, input_dimension, sampling_time = 2, 2, 0.1

    def dynamics(self, x, u):
        s = x[0] - 0.25
        characteristic = 1 / 3.5 + 0.18 + 5.76 * s * (0.1875 - s**2)
        return (characteristic - x[1]) / 8 + u[0], (x[0] - u[1] * np.sqrt(x[1])) / 128


class Balance(SampledODE):
    """A pendulum on a cart whose acceleration is the input."""

    state_dimension, input_dimension, sampling_time = 2, 1, 0.01

    def dynamics(self, x, u):
        return x[1], (0.588 * np.sin(x[0]) - 0.1 * x[1] + 0.3 * u[0] * np.cos(x[0])) / 0.024


def vehicle_in_wind():
    states, inputs = Grid([0, 0, -3.4], [10, 10, 3.4], 0.2), Grid([-0.9, -0.9], [0.9, 0.9], 0.3)
    abstraction = GridAbstraction(VehicleInWind(symmetry=False), states, inputs)
    return synthesize(abstraction, "!wall U goal", vehicle.REGIONS)


def engine(step=1e-4):
    states, inputs = Grid([0.44, 0.6], [0.54, 0.7], step), Grid([-0.05, 0.5], [0.05, 0.8], 0.01)
    point = np.array([0.5039, 0.6605])
    regions = {
        "goal": Box(point - 0.003, point + 0.003),
        "stall": Box([0.52, 0.658], [0.526, 0.664]),
    }
    return synthesize(GridAbstraction(Engine(), states, inputs), "F G goal & G !stall", regions)


def balance(step=1e-3):
    abstraction = GridAbstraction(Balance(), Grid([-2, -3.2], [2, 3.2], step), Grid(-10, 10, 0.05))
    return synthesize(abstraction, "F G upright", {"upright": Box([-0.05, -0.01], [0.05, 0.01])})
