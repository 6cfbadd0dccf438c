"""Published plants as arguments of ``design``. Each docstring names the source of the model; what
the source does not give (often the sampling, the sensors or the noise) is ours."""

import numpy as np

from case_studies import cart_pole, door_puzzle, package_delivery, quadcopter, smart_building
from case_studies.door_puzzle import ROBOT, THRUST, place
from transys import Box, Gaussian, LTISystem, Union, from_continuous

INF = np.inf


def posed(plant, formula, inputs, initial, confidence, **regions):
    """The arguments, with the regions as keywords."""
    names = "plant", "formula", "regions", "inputs", "initial", "confidence"
    return dict(zip(names, (plant, formula, regions, inputs, initial, confidence), strict=True))


def robot(sampling_time):
    """A point mass in the plane, whose position is measured."""
    B, C = np.eye(4, 2, -2), np.eye(2, 4)
    noise = {"F": 0.005 * B, "E": 0.01 * np.eye(2)}
    return from_continuous(np.eye(4, k=2), B, sampling_time, C=C, H=C, **noise)


def building():
    """The paper's two rooms."""
    study = smart_building
    limits = Box(study.INPUTS.lower, study.INPUTS.upper)
    arguments = posed(study.PLANT, study.FORMULA, limits, study.INITIAL, 0.985, **study.REGIONS)
    return arguments | {"estimate": study.ESTIMATE}


def motor():
    """DC motor speed, from the Control Tutorials for MATLAB and Simulink (CTMS)."""
    speed = [1, 0]
    plant = from_continuous(
        [[-10, 1], [-0.02, -2]], [0, 2], 0.05, C=speed, H=speed, F=[0.005, 0], E=0.002
    )
    regions = {"band": Box(0.99, 1.01), "over": Box(1.05, INF)}
    return posed(plant, "G[40:100] band & G[0:100] !over", Box(-24, 24), [0, 0], 0.999, **regions)


def pitch():
    """Aircraft pitch, from CTMS."""
    A, angle = [[-0.313, 56.7, 0], [-0.0139, -0.426, 0], [0, 56.7, 0]], [0, 0, 1]
    noise = {"F": [1e-3, 2e-5, 0], "E": 5e-4}
    plant = from_continuous(A, [0.232, 0.0203, 0], 0.1, C=angle, H=angle, **noise)
    regions = {"band": Box(0.196, 0.204), "over": Box(0.22, INF)}
    return posed(plant, "F[0:100] G band & G !over", Box(-0.44, 0.44), [0] * 3, 0.999, **regions)


def anaesthesia():
    """Three compartments of propofol, from ARCH-COMP's stochastic models."""
    A = [[0.8192, 0.03412, 0.01265], [0.01646, 0.9822, 0.0001], [0.0009, 0.00002, 0.9989]]
    dose = np.array([0.01883, 0.0002, 0.00001])
    plant = LTISystem(A, dose, C=[1, 0, 0], F=np.sqrt(5) * dose, E=0.05)
    safe = Box([1, 0, 0], [6, 10, 10])
    return posed(plant, "G[0:10] safe", Box(0, 7), [1.4, 2.5, 2.5], 0.999, safe=safe)


def office():
    """SySCoRe's building: two zones, two outer walls of each, and the wall between them."""
    inner, outer = np.array([5.4176, 5.7952]), np.array([7.20546, 7.4513])  # resistances
    zone, wall = np.array([51.5203, 50.2437]), np.array([52.3759, 53.3759])  # capacitances
    air, radiator, leak = 1.204 / 6, np.array([0.02, 0.015]), 0.0011
    sun = 0.044 * np.array([1.352 * 0.359444, 10.797 * 0.03572])
    into_zone, into_wall = np.diag(1 / (inner * zone)), np.diag(1 / (inner * wall))
    A, B, D = np.zeros((7, 7)), np.zeros(7), np.zeros((7, 6))
    A[:2, :2], B[:2] = np.diag(-(3 / inner + air + radiator) / zone), air / zone
    for walls in slice(2, 4), slice(4, 6):
        A[:2, walls], A[walls, :2] = into_zone, into_wall
        A[walls, walls] = -into_wall - np.diag((1 / outer + leak) / wall)
    A[:2, 6], A[6, :2] = into_zone.diagonal(), into_wall.diagonal()
    A[6, 6] = -into_wall.trace() - leak / wall.mean()
    # The disturbances: two outside temperatures, two CO2 levels and two radiators.
    D[2:4, 0], D[4:6, 1] = (sun + 1 / outer) / wall, 1 / (outer * wall)
    D[:2, 2:4], D[:2, 4:] = np.diag([1.997021e-4, 5.805064e-6] / zone), np.diag(radiator / zone)
    minutes, first = 15, np.eye(7)[0]
    gains = [0.04933, -0.005488, 0.038667, 0.018894, 0.011026, 0.010819, 0.010922]
    plant = LTISystem(
        np.eye(7) + minutes * A,
        minutes * B,
        C=first,
        H=first,
        F=minutes * D * np.sqrt([1, 1, 100, 100, 5, 5]),
        E=0.05,
        offset=gains + minutes * D @ [9, 15, 500, 500, 35, 35],
    )
    start = Gaussian([17] * 7, 0.04 * np.eye(7))
    return posed(plant, "F[0:40] G[0:30] warm", Box(15, 30), start, 0.99, warm=Box(19.5, 20.5))


def hospital(path):
    """The 48-state building of SLICOT and NLEVP. ``path`` holds NLEVP's matrices K and D."""
    from scipy.io import loadmat

    matrices, speed = loadmat(path), np.eye(48)[24]
    A = np.vstack([np.eye(24, 48, 24), -np.hstack([matrices["K"], matrices["D"]])])
    plant = from_continuous(A, 0.0137 * speed, 0.01, C=speed, H=speed, F=0.002 * speed, E=1e-4)
    return posed(plant, "G calm", Box(-1, 1), [0] * 48, 0.999, calm=Box(-0.0051, 0.0051))


def rod(slices=200):
    """A rod, heated at a third of its length, with the diffusion of SLICOT's heat equation."""
    point = np.eye(slices)
    curvature = (np.eye(slices, k=-1) - 2 * point + np.eye(slices, k=1)) * (slices + 1) ** 2
    heater, middle, far = point[slices // 3], point[slices // 2], point[2 * slices // 3]
    more = {"C": middle, "H": [heater, far], "F": [0.02] * slices, "E": 0.02}
    plant = from_continuous(0.01 * curvature, (slices + 1) * heater, 0.5, **more)
    regions = {"warm": Box([-INF, 0.8], [INF, 1.2]), "burnt": Box([3, -INF], [INF, INF])}
    return posed(plant, "F G warm & G !burnt", Box(0, 0.5), [0] * slices, 0.999, **regions)


def either_or():
    """stlpy's scenario of that name."""
    regions = {
        "one": place((1, 2), (6, 7)),
        "two": place((7, 8), (4.5, 5.5)),
        "wall": place((3, 5), (4, 6)),
        "goal": place((7, 8), (8, 9)),
        "map": place((0, 10), (0, 10), speed=1),
    }
    formula = "F[0:15] (G[0:5] one | G[0:5] two) & F[0:20] goal & G[0:20] (map & !wall)"
    return posed(ROBOT, formula, THRUST, [2, 2, 0, 0], 0.999, **regions)


def uav():
    """The planar UAV of Badings et al., "Correct-by-construction reach-avoid control of partially
    observable linear stochastic systems"."""
    A, B, position = np.eye(4), np.zeros((4, 2)), np.eye(4)[::2]
    A[:2, 1], A[2:, 3], B[:2, 0], B[2:, 1] = (0.95, 0.9), (0.93, 0.96), (0.48, 0.94), (0.43, 0.92)
    noise = {"F": np.diag(np.sqrt([0.01, 0.002, 0.01, 0.002])), "E": 0.1 * np.eye(2)}
    corners = [-9.5, -2, -3.5, 3], [0, -10, 4.5, -6], [-0.7, -1.5, 5, 3], [1, 8, 4, 11]
    return posed(
        LTISystem(A, B, C=position, H=position, **noise),
        "((map & !wall) U goal) & F[0:24] goal",
        Box([-4, -4], [4, 4]),
        Gaussian([-8, 0, -8, 0], np.diag([2, 0.01, 2, 0.01])),
        0.96,
        goal=Box([-11, 5], [-5, 11]),
        wall=Union(*(Box(both[:2], both[2:]) for both in corners)),
        map=Box([-11, -11], [11, 11]),
    )


def car_park():
    """SySCoRe's running example."""
    return posed(
        LTISystem(0.9 * np.eye(2), 0.7 * np.eye(2), F=np.eye(2)),
        "(map & !taken) U park",
        Box([-1, -1], [1, 1]),
        [-4, -5],
        0.98,
        park=Box([4, -3.25], [10, 0]),
        taken=Box([4, 0], [10, 3.25]),
        map=Box([-10, -10], [10, 10]),
    )


def integrator():
    """The double integrator of Badings et al."""
    plant = LTISystem([[1, 1], [0, 1]], [0.5, 1], C=[1, 0], F=0.5 * np.eye(2), E=0.5)
    start = Gaussian([-12, 0], np.diag([2, 1]))
    return posed(plant, "F[0:16] goal", Box(-5, 5), start, 0.99, goal=Box([-3, -3], [3, 3]))


def afti16(formula="G[0:80] attack & G[40:80] there"):
    """Bemporad's unstable AFTI-16, from the demos of MATLAB's MPC toolbox. Its speed, which no
    region speaks of, takes minutes to settle."""
    A = np.zeros((4, 4))
    A[0], A[1, :3] = (-0.0151, -60.5651, 0, -32.174), (-0.0001, -1.3411, 0.9929)
    A[2, :3], A[3, 2] = (0.00018, 43.2541, -0.86939), 1
    B = np.transpose([[-2.516, -0.1689, -17.251, 0], [-13.136, -0.2514, -1.5766, 0]])
    angles = np.eye(4)[1::2]
    plant = from_continuous(A, B, 0.05, C=angles, H=angles, F=0.01 * B, E=0.01 * np.eye(2))
    regions = {"attack": Box([-0.5, -INF], [0.5, INF]), "there": Box([-INF, 9.8], [INF, 10.2])}
    return posed(plant, formula, Box([-25, -25], [25, 25]), [0] * 4, 0.999, **regions)


def cruise_following():
    """The adaptive cruise control of MathWorks' example, behind a car that lags by 8 s behind any
    wish from 22 to 28 m/s. The states are gap, speed, acceleration and that car's speed."""
    A = np.diag([0, 0, -2, -1 / 8])
    A[0, 1], A[0, 3], A[1, 2] = -1, 1, 1
    both = from_continuous(A, np.eye(4, 2, -2) * [2, 1 / 8], 0.1)
    outputs = {"C": np.eye(4)[[0, 1, 3]], "H": [[1, -1.4, 0, 0], [0, 1, 0, 0]]}
    return posed(
        LTISystem(both.A, both.B[:, 0], F=both.B[:, 1], **outputs),
        "G safe & F G (near | fast)",
        Box(-3, 2),
        [40, 20, 0, 25],
        1,
        safe=Box([10, -INF], [INF, 30.5]),
        near=Box([-INF, -INF], [20, INF]),
        fast=Box([-INF, 29], [INF, INF]),
    ) | {"process_noise": Box(22, 28), "sensor_noise": 0}


def maglev():
    """python-control's magnetic levitation, linearised. It is unstable, and must bob for ever."""
    g, volts, mass, magnet = 9.81, 613.65, 0.2, 3.13e-4
    gap = 16.18 / volts
    pull = np.array([0, -2 * g / gap / np.sqrt(mass * g / magnet)])
    sensed = {"C": [volts, 0], "H": [volts, 0], "F": 1e-4 * pull, "E": 0.005}
    plant = from_continuous([[0, 1], [2 * g / gap, -1]], pull, 0.001, **sensed)
    regions = {"high": Box(0.9, 1.1), "low": Box(-1.1, -0.9), "seen": Box(-1.5, 1.5)}
    return posed(plant, "G F high & G F low & G seen", Box(-1, 1), [0, 0], 0.999, **regions)


def station(path):
    """SLICOT's space station of 270 states, with ARCH-COMP's loads and start. ``path`` holds its
    matrices A, B and C."""
    from scipy.io import loadmat

    matrices = loadmat(path)
    A, B, C = (matrices[name].toarray() for name in "ABC")
    sampled, spread = from_continuous(A, B, 0.04), np.full(270, 1e-4)
    plant = LTISystem(sampled.A, sampled.B, C=C, H=C[2], F=sampled.B, E=np.eye(3))
    inputs, start = Box([-1] * 3, [1] * 3), Box(-spread, spread)
    noise = {"process_noise": Box([0, 0.8, 0.9], [0.1, 1, 1]), "sensor_noise": 1e-6}
    return posed(plant, "G[0:500] calm", inputs, start, 1, calm=Box(-5e-4, 5e-4)) | noise


PROBLEMS = {
    "building": building,
    "motor": motor,
    "pitch": pitch,
    "cart_pole": cart_pole.problem,
    "anaesthesia": anaesthesia,
    "office": office,
    "quadcopter": quadcopter.problem,
    "rod": rod,
    "either_or": either_or,
    "doors": door_puzzle.problem,
    "uav": uav,
    "car_park": car_park,
    "delivery": package_delivery.problem,
    "integrator": integrator,
    "afti16": afti16,
    "afti16_lasting": lambda: afti16("G attack & F[0:40] G there"),
    "cruise_following": cruise_following,
    "maglev": maglev,
}
