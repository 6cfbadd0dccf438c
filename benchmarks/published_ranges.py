"""Published plants with parameters in ranges, as arguments of ``design``. The models are those of
published.py, unless a docstring names another source. The ranges are ours."""

import numpy as np

import published
from case_studies import cart_pole, cruise_control, quadcopter, two_masses
from published import INF, posed
from transys import Box, LTISystem, Uncertain, from_continuous


def motor():
    """With tolerances on all but its inductance, and a load."""

    def model(inertia, friction, resistance, constant, load):
        inductance, speed = 0.5, [1, 0]
        A = np.array([[-friction, constant], [-constant, -resistance]]) / [[inertia], [inductance]]
        more = {"C": speed, "H": speed, "F": [0.005, 0], "E": 0.002, "offset": [-load / inertia, 0]}
        return from_continuous(A, [0, 1 / inductance], 0.05, **more)

    tolerances = {"friction": (0.09, 0.11), "resistance": (0.9, 1.1), "constant": (0.0095, 0.0105)}
    plant = Uncertain(model, inertia=(0.008, 0.012), **tolerances, load=(0, 0.02))
    return published.motor() | {"plant": plant}


def pendulum():
    """The cart-pole, whose mass matrix holds two of the parameters."""
    plant = Uncertain(cart_pole.model, cart=(0.4, 0.6), length=(0.27, 0.33), friction=(0, 0.2))
    return cart_pole.problem() | {"plant": plant}


def rooms():
    """The paper's two rooms, each with a sensor, under unknown heaters, losses and weather."""

    def model(first, second, loss, ambient):
        walls, heaters = loss * np.array([0.0375, 0.025]), np.diag([0.065 * first, 0.06 * second])
        A = np.diag([0.91, 0.9025] - walls) + 0.0625 * np.eye(2)[::-1]
        F = 0.028 * np.eye(2) - 0.008
        return LTISystem(A, heaters, offset=walls * ambient, F=F, E=0.02 * np.eye(2))

    plant = Uncertain(model, first=(0.9, 1.1), second=(0.9, 1.1), loss=(0.8, 1.2), ambient=(-5, 5))
    comfort = Box([20.5, 20.5], [21, 21])
    return posed(plant, "F G comfort", Box([0, 0], [45, 45]), [16, 14], 0.999, comfort=comfort)


def parcel():
    """The quadcopter, with weak or strong motors, and a weight to carry."""
    problem = quadcopter.problem()
    empty = problem["plant"]

    def model(thrust, weight):
        return empty.replace(B=thrust * empty.B, offset=-weight * empty.B.sum(axis=1))

    plant = Uncertain(model, thrust=(0.85, 1.15), weight=(0, 0.4))
    return problem | {"plant": plant, "formula": "G[60:120] there & G[0:120] safe"}


def column():
    """Skogestad's ill-conditioned distillation column, in steps of two minutes, with 20% on each
    input's gain and up to a minute's delay. The last two states are the last inputs."""
    gains, lag, step = np.array([[0.878, -0.864], [1.082, -1.096]]), 75, 2

    def model(reflux, boilup, delay):
        kept, late = np.exp(-step / lag), np.exp((delay - step) / lag)
        A, B, products = np.zeros((4, 4)), np.eye(4, 2, -2), np.eye(2, 4)
        A[:2] = np.hstack([kept * np.eye(2), (late - kept) * gains * [reflux, boilup]])
        B[:2] = (1 - late) * gains * [reflux, boilup]
        return LTISystem(A, B, C=products, H=products, F=1e-4 * products.T, E=1e-4 * np.eye(2))

    return posed(
        Uncertain(model, reflux=(0.8, 1.2), boilup=(0.8, 1.2), delay=(0, 1)),
        "G[20:100] risen & G[0:100] calm & G[75:100] exact",
        Box([-200, -200], [200, 200]),
        np.zeros(4),
        0.999,
        risen=Box([0.9, -INF], [INF, INF]),
        calm=Box([-INF, -INF], [1.1, 0.5]),
        exact=Box([0.99, -0.01], [1.01, 0.01]),
    )


def tanks(count):
    """Four tanks in a row, ours. Each has an outflow and an inflow, and ``count`` of those eight
    are known only to 10%."""

    def model(**factors):
        flows = np.array([*factors.values(), *np.ones(8 - count)]).reshape(4, 2)
        A = np.diag(-flows[:, 0]) + np.diag(flows[1:, 1], -1)
        last = np.eye(4)[3]
        inflow = flows[0, 1] * np.eye(4)[0]
        return from_continuous(A, inflow, 0.5, C=last, H=last, F=0.002 * np.eye(4), E=0.002)

    plant = Uncertain(model, **{f"flow{k}": (0.9, 1.1) for k in range(count)})
    band = Box(0.95, 1.05)
    return posed(plant, "G[60:100] band", Box(-5, 5), np.zeros(4), 0.999, band=band)


PROBLEMS = {
    "cruise": cruise_control.problem,
    "motor": motor,
    "springs": two_masses.problem,
    "cart_pole": pendulum,
    "rooms": rooms,
    "quadcopter": parcel,
    "column": column,
}
