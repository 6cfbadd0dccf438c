"""Every method of design on degenerate plants. Each promise is held against a simulation that knows
only the plant's matrices, and the controller's ``reset`` and ``step``."""

import numpy as np
import pytest
from scipy.stats import binom

from controllers import design, load
from transys import Box, CertificationError, DiscreteMap, Grid, LTISystem

KINDS = ["twins", "two units", "no noise", "conserved", "touching", "huge", "tiny", "offset"]
LAST = 14  # the last step that is simulated


class Case:
    """z is to go from near 0 into [0.4, 1.6], and never pass 2.5; in these units and from this
    origin. With a conserved sum, a second state gets all that the first loses."""

    def __init__(self, kind, rng):
        self.kind, self.pole = kind, rng.uniform(0.7, 1.1)
        self.unit = {"huge": 1e9, "tiny": 1e-9}.get(kind, 1) * rng.uniform(0.5, 2)
        self.push = {"huge": 1e-6, "tiny": 1e6}.get(kind, 1)  # the inputs' unit
        self.origin = rng.uniform(1e5, 1e6) if kind == "offset" else 0.0
        self.level = rng.uniform(0.5, 1) * (kind != "no noise")
        second = {"twins": [1], "two units": [rng.choice([0.1, 1 / 3, 2.54, 1e-5])]}.get(kind, [])
        self.sensors = rng.uniform(0.5, 3) * np.array([1, *second])[:, None]

    def at(self, z):
        return self.origin + self.unit * np.asarray(z)

    def regions(self):
        goal = Box(*self.at([0.4, 1.6]))
        if self.kind == "touching":
            goal = Box(*self.at([0.4, 1.45])) | Box(*self.at([1.45, 1.6]))
        return {"goal": goal, "wall": Box(self.at(1.6 if self.kind == "touching" else 2.5), np.inf)}

    def linear(self, noise):
        a, b, f = self.pole, self.unit / self.push, noise * self.level * self.unit
        C, E = self.sensors, self.sensors * f / 2
        if self.kind != "conserved":
            return LTISystem(a, b, C=C, E=E, F=f, offset=(1 - a) * self.origin, initial=self.origin)
        return LTISystem(
            [[0.9, 0.05], [0.1, 0.95]],
            [b, -b],
            C=[[1, 0], [1, 1]],
            E=[[f / 2], [0]],
            F=[f, -(f / 3) * 3],
            H=[1, 0],
            initial=[0, 0],
        )

    def grid(self, step):
        return Grid(self.at(-1), self.at(3), step * self.unit)


def outputs(controller, plant, move, draw, runs):
    """z and u, by run and step."""
    z, u = np.empty((2, runs, LAST + 1))
    for run in range(runs):
        controller.reset()
        x = plant.initial.centre
        for step in range(LAST + 1):
            given = controller.step(plant.C @ x + plant.E @ draw(plant.E.shape[1]))
            z[run, step], u[run, step] = (plant.H @ x)[0], given[0]
            x = move(x, given) + plant.F @ draw(plant.F.shape[1])
    return z, u


def affine(plant):
    return lambda x, u: plant.A @ x + plant.B @ u + plant.offset


def assert_as_often_as(kept, promised):
    assert binom.cdf(kept.sum(axis=0).min(), len(kept), promised) > 1e-7


def check(case, result, plant, move, rng, *, bounded, runs, tmp_path):
    result.save(tmp_path / "design.npz")
    result = load(tmp_path / "design.npz")
    assert result.verify().proved
    draw = (lambda size: rng.choice([-1.0, 1.0], size)) if bounded else rng.standard_normal
    guarantee, regions = result.guarantee, case.regions()
    z, u = outputs(result.controller, plant, move, draw, 10 if guarantee.certain else runs)
    goal, wall = (regions[name].contains(z[..., None]) for name in ("goal", "wall"))
    if guarantee.whole:
        assert_as_often_as(
            goal[:, 5:9].all(axis=1) & ~wall[:, :9].any(axis=1), guarantee.probability
        )
        assert (abs(u) <= case.push).all()
        return
    # Where the controller saturates, the promises end with the first input that it clips.
    clipped = (abs(u) >= case.push) & (result.controller.limits is not None)
    ended = (np.cumsum(clipped, axis=1) - clipped > 0) & (not guarantee.certain)
    assert guarantee.settling_time <= LAST
    assert_as_often_as(~wall | ended, guarantee.probability)
    assert_as_often_as((goal | ended)[:, guarantee.settling_time :], guarantee.probability)
    assert_as_often_as((abs(u) <= case.push) & ~clipped | ended, guarantee.input_probability)


WHOLE, LASTING = "G[5:8] goal & G[0:8] !wall", "F G goal & G !wall"


def linear_design(method, case):
    """The design, its plant, and whether its noise is bounded."""
    bounded = method.startswith("bounded") and case.level > 0
    plant = case.linear({"game": 0.2}.get(method, 0.05 if bounded else 0.1))
    problem = {"inputs": Box(-case.push, case.push), "confidence": 0.6, "progress": False}
    if bounded:
        problem |= {"process_noise": 1, "sensor_noise": 1}
    if method.endswith("grid"):
        problem |= {
            "states": case.grid(0.04),
            "inputs": Grid(-case.push, case.push, case.push / 20),
        }
    elif method == "game":
        plane = Grid([-case.unit, -3 * case.unit], [3 * case.unit, case.unit], 0.04 * case.unit)
        problem |= {"states": plane if case.kind == "conserved" else case.grid(0.02)}
    formula = LASTING if method.endswith(("grid", "lasting")) else WHOLE
    return design(plant, formula, case.regions(), **problem), plant, bounded


def refusal(method, kind):
    """What stands in the way, where the method cannot serve such a plant."""
    if kind == "conserved" and method.endswith(("lasting", "grid")):
        return "not stabilisable|axes"
    return {("game", "no noise"): "Gaussian noise", ("game", "offset"): "origin"}.get(
        (method, kind)
    )


METHODS = ["whole", "lasting", "bounded whole", "bounded lasting", "game", "grid", "bounded grid"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_a_linear_plant_keeps_its_promises(method, kind, tmp_path, seed=0):
    rng = np.random.default_rng([seed, METHODS.index(method), KINDS.index(kind)])
    case = Case(kind, rng)
    if cause := refusal(method, kind):
        with pytest.raises(ValueError, match=cause):
            linear_design(method, case)
        return
    result, plant, bounded = linear_design(method, case)
    check(case, result, plant, affine(plant), rng, bounded=bounded, runs=100, tmp_path=tmp_path)


class Bent(DiscreteMap):
    """The plant of a case, with a slight bend."""

    state_dimension = input_dimension = 1

    def __init__(self, case):
        self.numbers = case.pole, case.unit, case.push, case.origin

    def dynamics(self, x, u):
        pole, unit, push, origin = self.numbers
        z = (x[0] - origin) / unit
        return [origin + unit * (pole * z + 0.05 * np.sin(z) + u[0] / push)]


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "conserved"])
def test_a_nonlinear_plant_keeps_its_promises(kind, tmp_path, seed=0):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    case = Case(kind, rng)
    system, plant = Bent(case), case.linear(0.03)
    result = design(
        system,
        LASTING,
        case.regions(),
        states=case.grid(0.02),
        inputs=Box(-case.push, case.push),
        initial=case.origin,
        sensors=plant.C,
        process_noise=plant.F[0],
        sensor_noise=plant.E[:, 0],
        progress=False,
    )
    assert "the plant is the traced equations" in str(result.verify())

    def move(x, u):
        return np.array(system.dynamics(x, u))

    check(case, result, plant, move, rng, bounded=True, runs=10, tmp_path=tmp_path)


class Exchange(DiscreteMap):
    state_dimension, input_dimension = 2, 1

    def dynamics(self, x, u):
        flow = u[0] + 0.1 * np.sin(x[1] - x[0])
        return x[0] + flow, x[1] - flow


def test_no_tube_holds_a_conserved_sum():
    problem = {"states": Grid([-2, -2], [2, 2], 0.1), "inputs": Box(-1, 1), "initial": [0, 0]}
    goal = {"goal": Box([0.4, -2], [1.6, 2])}
    with pytest.raises(CertificationError, match="inputs miss a mode"):
        design(Exchange(), "F G goal", goal, **problem, sensors=np.eye(2), progress=False)
