"""Published nonlinear plants as arguments of ``design``. Each docstring names the source of the
model; the sensors, and whatever else the source does not give, are ours."""

import numpy as np

from case_studies.nonlinear import around, quadrotor, swing_up, where, zigzag
from transys import Box, Gaussian, SampledODE, Uncertain


def posed(plant, formula, inputs, initial, noise, sensed, **regions):
    """The arguments. ``noise`` bounds w, and ``sensed`` has the bound on v by measured state."""
    return {
        "plant": plant,
        "formula": formula,
        "regions": regions,
        "inputs": inputs,
        "initial": initial,
        "sensors": np.eye(plant.state_dimension)[list(sensed)],
        "process_noise": np.array(noise, float),
        "sensor_noise": np.array(list(sensed.values())),
    }


def gaussian(arguments):
    """The same with Gaussian noise, whose standard deviations are half of the bounds."""
    noises = {
        name: Gaussian(0 * arguments[name], np.diag(arguments[name] / 2) ** 2)
        for name in ("process_noise", "sensor_noise")
    }
    return arguments | noises | {"confidence": 0.99}


class Rover(SampledODE):
    state_dimension, input_dimension, sampling_time = 4, 2, 0.2

    def dynamics(self, x, u):
        return x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), u[1], u[0]


def arch_unicycle():
    """ARCH-COMP's unicycle, with its start, goal, sampling and deadline."""
    start = Box([9.5, -4.5, 2.1, 1.5], [9.55, -4.45, 2.11, 1.51])
    noise, sensed, goal = [0, 0, 0.005, 0.02], {0: 0.01, 1: 0.01}, around(0, [0.6, 0.2, 0.06, 0.3])
    return posed(Rover(), "F[0:50] goal", around(0, [2, 2]), start, noise, sensed, goal=goal)


class Car(SampledODE):
    state_dimension, input_dimension, sampling_time = 4, 2, 0.05

    def dynamics(self, x, u):
        speed, heading = x[:2]
        return *u, speed * np.cos(heading), speed * np.sin(heading)


def car_turn():
    """AROC's car, with its inputs, disturbance, start and end point."""
    box = [0.2, 0.02, 0.2, 0.2]
    start, goal = around([20, 0, 0, 0], box), around([20, -0.2, 19.87, -1.99], box)
    noise, sensed = [0.5, 0.02, 0, 0], {0: 0.05, 2: 0.02, 3: 0.02}
    return posed(Car(), "F[0:20] goal", around(0, [9.81, 0.4]), start, noise, sensed, goal=goal)


class Bicycle(SampledODE):
    state_dimension, input_dimension, sampling_time = 3, 2, 0.2

    def dynamics(self, x, u):
        curvature = np.tan(np.clip(u[1], -0.5, 0.5)) / 3
        return u[0] * np.array([np.cos(x[2]), np.sin(x[2]), curvature])


def lane_change():
    """The car of python-control's example of optimal steering, with its end points and limits."""
    return posed(
        Bicycle(),
        "(road & !parked) U goal",
        around([10, 0], [2, 0.1]),
        around([0, -2, 0], [0.5, 0.3, 0.03]),
        [0.1, 0.1, 0.01],
        {0: 0.1, 1: 0.1},
        road=where(3, {1: (-3, 3)}),
        parked=where(3, {0: (50, 60), 1: (-4, 0.5)}),
        goal=around([100, 2, 0], [1, 0.5, 0.1]),
    )


class PVTOL(SampledODE):
    state_dimension, input_dimension, sampling_time = 6, 2, 0.05

    def __init__(self, mass=4.0):
        self.mass = mass

    def dynamics(self, x, u):
        roll, drag = x[2], 0.05 * x[3:5]
        lift = np.clip(u[1], 0, 1.5 * self.mass * 9.8)
        side = np.clip(u[0], -lift / 10, lift / 10)
        across = side * np.cos(roll) - lift * np.sin(roll) - drag[0]
        upward = side * np.sin(roll) + lift * np.cos(roll) - drag[1]
        return *x[3:], across / self.mass, upward / self.mass - 9.8, side * 0.25 / 0.0475


def pvtol():
    """python-control's planar aircraft with vectored thrust, and its clipped forces."""
    return posed(
        PVTOL(),
        "F G pad & G (air & !tower)",
        Box([-2.4, 25], [2.4, 58]),
        around(0, [0.1, 0.1, 0.05] * 2),
        np.repeat([0, 0.1], 3),
        {0: 0.01, 1: 0.01, 2: 0.005},
        pad=where(6, {0: (4.75, 5.25), 1: (-0.25, 0.25)}),
        air=where(6, {1: (-0.5, 3)}),
        tower=where(6, {0: (2, 3), 1: (-1, 1.5)}),
    )


def quadrotor_climb():
    """ARCH-COMP's task for its quadrotor, with its wide start and its band of heights."""
    band = where(12, {0: (-1, 1), 1: (-1, 1), 2: (0.94, 1.06)})
    return quadrotor.problem() | {
        "formula": "F G band & G low",
        "regions": {"band": band, "low": where(12, {2: (-np.inf, 1.4)})},
        "initial": around(0, np.repeat([0.4, 0], 6)),
    }


class Reactor(SampledODE):
    state_dimension, input_dimension, sampling_time = 2, 1, 1.8

    def dynamics(self, x, u):
        concentration, temperature = x
        reaction = 7.2e10 * concentration * np.exp(-8750 / temperature)
        heat = (reaction + (u[0] - temperature) / 100) * 5e4 / 239
        return np.array([1 - concentration - reaction, 350 - temperature + heat]) / 60


def reactor():
    """AROC's stirred tank, with its inputs, disturbance, start and unstable set point."""
    start, goal = around([0.35, 305], [0.01, 0.5]), around([0.5, 350], [0.15, 4])
    return posed(
        Reactor(), "F G goal", Box(280, 370), start, [0.1 / 60, 2 / 60], {1: 0.1}, goal=goal
    )


class Tanks(SampledODE):
    state_dimension, input_dimension, sampling_time = 4, 2, 5.0

    def dynamics(self, x, u):
        drained = np.sqrt(1962 * x) * [0.071, 0.057, 0.071, 0.057]
        pumped = np.array([[0.43, 0], [0, 0.34], [0, 0.66], [0.57, 0]]) @ (u * [3.14, 3.29])
        return (pumped + np.eye(4, k=2) @ drained - drained) / [28, 32, 28, 32]


def four_tanks():
    """Johansson's quadruple tank, set so that it is not of minimum phase."""
    return posed(
        Tanks(),
        "F G goal & G dry",
        around(5, [5, 5]),
        around([6, 6, 2, 2], 0.5),
        [0.002] * 4,
        {0: 0.05, 1: 0.05},
        goal=where(4, {0: (12.1, 13.1), 1: (12.5, 13.5)}),
        dry=Box([0.5] * 4, [20] * 4),
    )


def beacons():
    """The zigzag, with ranges to two beacons in the place of the position."""

    def ranges(x):
        return np.hypot(x[0] + 3, x[1] + 4), np.hypot(x[0] - 7, x[1] + 4)

    return zigzag.problem() | {"sensors": ranges, "sensor_noise": np.full(2, 0.01)}


def pvtol_mass():
    """The aircraft, with its mass uncertain by 2%."""
    return pvtol() | {"plant": Uncertain(PVTOL, mass=(3.92, 4.08))}


PROBLEMS = {
    "zigzag": zigzag.problem,
    "arch_unicycle": arch_unicycle,
    "car_turn": car_turn,
    "lane_change": lane_change,
    "pvtol": pvtol,
    "quadrotor_climb": quadrotor_climb,
    "quadrotor_pillar": quadrotor.problem,
    "swing_up": swing_up.problem,
    "reactor": reactor,
    "four_tanks": four_tanks,
}
VARIANTS = {"beacons": beacons, "pvtol_mass": pvtol_mass}
