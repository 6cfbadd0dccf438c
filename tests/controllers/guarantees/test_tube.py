"""design for nonlinear plants, against simulations that share no code with it."""

import copy
import math
import pickle

import numpy as np
import pytest

from case_studies import pendulum
from controllers import (
    Chain,
    design,
    load,
    plot_bound,
    plot_trajectories,
    plot_winning_set,
    refine,
    simulate,
    synthesize,
)
from controllers.files import archive
from relations import TubeRelation
from relations.testing import find_violation
from relations.tube.tube_error import TubeError
from transys import (
    Box,
    CertificationError,
    DiscreteMap,
    Gaussian,
    Grid,
    GridAbstraction,
    Inequality,
    LTISystem,
    OutOfDomain,
    Region,
    Unrealizable,
)


def a_map(f, states=1):
    members = {"state_dimension": states, "input_dimension": 1, "dynamics": lambda _, x, u: f(x, u)}
    return type("Map", (DiscreteMap,), members)()


def tank(**changes):
    return {
        "plant": a_map(lambda x, u: x - 0.2 * np.sqrt(x) + u),
        "formula": "F G high",
        "regions": {"high": Box(3, 3.5), "low": Box(0.7, 1.3)},
        "states": Grid(0.5, 4, 0.01),
        "inputs": Grid(0, 0.8, 0.02),
        "initial": Box(1.95, 2.05),
        "process_noise": 0.01,
        "sensor_noise": 0.02,
    } | changes


def swung(x, u, w, continuous):
    """The pendulum's equations again. The ODE's noise changes sign within the step."""
    if not continuous:
        rate = x[:, 1] + 0.1 * (u - 9.81 * np.sin(x[:, 0]) - 0.2 * x[:, 1])
        return np.c_[x[:, 0] + 0.1 * rate, rate] + w

    def slope(x):
        return np.array([x[1], u - 9.81 * np.sin(x[0]) - 0.2 * x[1]])

    x, w = x.T, w.T
    for push in [w] * 50 + [np.where(np.arange(len(u)) % 3 == 2, -w, w)] * 50:
        x = x + 0.001 * (slope(x + 0.0005 * (slope(x) + push)) + push)
    return x.T


def test_the_pendulum_swings_up_and_stays_under_corner_noise(swing_up):
    controller, relation, settled = (
        swing_up.controller,
        swing_up.relation,
        swing_up.guarantee.settling_time,
    )
    continuous, bounds = relation.plant.source.duration is not None, relation.plant.noise.upper
    corners = np.array(list(np.ndindex(2, 2, 2))) * 2 - 1
    periods = np.array([1, 2, 3, 4, 6, 9, 15, 10**6]).repeat(8)[:, None]
    x, state, rng, widest = np.zeros((192, 2)), controller.start, np.random.default_rng(0), 0
    for step in range(settled + 150):
        gap = x - state.nominal.x
        square_waves = np.tile(corners, (8, 1)) * (-1) ** (step // periods)
        spiteful = np.sign(np.c_[gap, -gap[:, 0]][128:] + 1e-12) * np.tile(corners, (8, 1))
        noise = bounds * np.vstack([square_waves, rng.choice([-1, 1], (64, 3)), spiteful])
        assert (abs(gap) <= relation.tube).all()
        assert step < settled or (abs(x - [np.pi, 0]) <= [0.15, 0.8]).all()
        u, state = controller.advance(state, x[:, :1] + noise[:, 2:])
        assert (abs(u) < 5).all()  # and so never clipped
        x = swung(x, np.broadcast_to(u, (192, 1))[:, 0], noise[:, :2], continuous)
        widest = np.maximum(widest, abs(gap).max(axis=0))
    assert (widest > relation.tube / 5).all()
    assert swing_up.guarantee.certain and swing_up.guarantee.probability == 1
    assert swing_up.verify().proved and swing_up.validate(200)


@pytest.mark.parametrize("continuous", [False, True], ids=["map", "ODE"])
def test_it_does_all_that_a_design_does(continuous, tmp_path):
    """Near the top only, since each load and each check works the whole table out again."""
    near = {"states": Grid([2.5, -2], [3.8, 2], [0.01, 0.04]), "initial": [2.95, 0]}
    result = design(**pendulum.problem(continuous=continuous) | near, time_limit=600)
    controller, path = result.controller, tmp_path / "pendulum.npz"
    assert result.verify().proved and result.validate(200)
    loud = result.validate(
        200, noise=lambda rng, shape: 40 * controller.noise.upper * rng.choice([-1, 1], shape)
    )
    assert not loud and loud.observations[-1].frequency == 1
    runs, bound = simulate(controller, 100, runs=5), result.guarantee.deviation_bound
    assert plot_trajectories(runs, regions=result.request.regions, bound=bound).patches
    assert plot_bound(bound, runs).lines and plot_winning_set(controller.nominal).collections
    for y in runs.y[0, :7]:
        controller.step(y)
    result.save(path)
    loaded = load(path)
    assert all(np.array_equal(loaded.controller.step(y), controller.step(y)) for y in runs.y[0, 7:])
    controller.reset()
    assert str(loaded) == str(result) and loaded.verify().proved
    with pytest.raises(ValueError, match="measurement y"):
        controller.step([np.nan])


def test_false_certificates_are_rejected(swing_up):
    true = swing_up.relation
    error, Q, weights = true.error, true.Q, true.weights
    assert find_violation(true, examples=10, steps=15)
    assert true.verify(0.95 * Q).condition == "transition"
    assert not find_violation(TubeRelation(error, Q / 20, weights), examples=30, steps=15)
    assert TubeRelation(error, Q, weights, 0.99 * true.epsilon).verify().condition == "output"
    assert "weights" in TubeRelation(error, Q, 0.99 * weights).verify().detail
    assert not TubeRelation(TubeError(error.setting, 0.7 * true.K, true.L), Q, weights).verify()
    assert not TubeRelation(TubeError(error.setting, true.K, 0.7 * true.L), Q, weights).verify()
    assert "leaves no" in true.verify(1e4 * Q).detail


def test_the_gains_of_the_user_are_kept():
    result = design(**pendulum.problem(), K=[20.1, 5.8], L=[1.23, 4.68], time_limit=600)
    relation = result.relation
    assert relation.K.tolist() == [[20.1, 5.8]] and relation.L.tolist() == [[1.23], [4.68]]
    assert (relation.tube <= [0.041, 0.23]).all() and relation.input_margin <= 1.3


def test_a_linear_map_has_a_closed_form():
    """With K = L = A the error is w(t - 1) + A w(t - 2) - A^2 v(t - 2)."""
    result = design(**tank(plant=a_map(lambda x, u: 0.9 * x + u), initial=2), K=0.9, L=0.9)
    true = 0.01 + 0.9 * 0.01 + 0.81 * 0.02
    assert true <= result.relation.tube[0] <= 2 * true


@pytest.mark.seeds(4)
def test_random_plants_keep_their_promises(rng):
    a, b, c, d = rng.uniform([0.8, -0.3, -0.2, -0.1], [1.05, 0.3, 0.2, 0.1])

    def f(x, u):
        return a * x[0] + 0.3 * x[1] + c * np.tanh(x[0]), b * np.sin(x[0]) + 0.7 * x[1] + u[0] * (
            1 + d * np.cos(x[1])
        )

    formula = ["G F a & G F b", "F a & F G b", "F[0:40] a & G !c"][rng.integers(3)]
    strip = lambda low, high: Box([low, -np.inf], [high, np.inf])  # noqa: E731
    regions = {"a": strip(0.5, 1.2), "b": strip(-1.2, -0.4), "c": strip(1.5, 9)}
    noise = {"process_noise": Box([-0.002, 0], [0.002, 0.005]), "sensor_noise": 0.002}
    grids = {"states": Grid([-2, -2], [2, 2], 0.04), "inputs": Box(-1.5, 1.5)}
    start = Box([-0.01, -0.01], [0.01, 0.01])
    result = design(
        a_map(f, 2),
        formula,
        regions,
        **grids,
        **noise,
        initial=start,
        sensors=[1, 0],
        time_limit=600,
    )
    controller, x, levels = result.controller, rng.choice([-0.01, 0.01], 2), []
    for _ in range(150):
        assert (abs(x - controller.nominal_state) <= result.relation.tube).all()
        levels.append(x)
        u = controller.step(x[0] + rng.choice([-0.002, 0.002]))
        x = np.add(f(x, u), [rng.choice([-0.002, 0.002]), rng.choice([0, 0.005])])
    within = {name: region.contains(levels) for name, region in regions.items()}
    assert within["a"][: 41 if "[" in formula else None].any()
    assert within["b"][100:].any() if "b" in formula else not within["c"].any()
    assert result.verify().proved and result.validate(100)


def test_a_task_is_decided_and_its_chain_holds():
    disc = Inequality(lambda z: (z[0] - 3.2) ** 2 - 0.09, 1)
    result = design(**tank(formula="F disc & F low", regions={"disc": disc, "low": Box(0.7, 1.3)}))
    assert result.guarantee.whole and math.isinf(result.guarantee.horizon)
    assert "the formula by step" in str(result.validate(200)) and result.validate(200)
    assert Chain(result.controller).verify().proved
    assert pickle.loads(pickle.dumps(result)).validate(20)


def test_a_controller_that_cannot_go_on_says_so():
    falling = tank(plant=a_map(lambda x, u: x + 0.3 + 0.5 * u), formula="F high")
    result = design(**falling | {"inputs": Box(-0.4, 0.4)})
    assert result.guarantee.horizon < 40 and "may stop" in str(result) and result.validate(50)
    with pytest.raises(OutOfDomain, match="is met"):
        simulate(result.controller, 40)


def test_near_a_pole_the_nominal_model_gives_up_the_rim():
    result = design(**tank(states=Grid(0.02, 4, 0.01)))
    assert result.controller.nominal.states.lower >= 0.015 + result.relation.tube
    assert result.verify().proved


def test_a_certificate_serves_other_nominal_controllers():
    relation = design(**tank()).relation
    regions = {"low": Box(0.9, 1.1)}

    def nominal(states=Grid(0.5, 4, 0.01), inputs=Grid(0.1, 0.7, 0.02)):  # noqa: B008
        return synthesize(GridAbstraction(relation.model, states, inputs), "F G low", regions)

    runs = simulate(refine(nominal(), relation), 60, runs=20)
    assert (abs(runs.z[:, -1] - 1) <= 0.1 + relation.tube).all()
    with pytest.raises(ValueError, match="holds only for inputs"):
        refine(nominal(inputs=Grid(0, 0.8, 0.02)), relation)
    with pytest.raises(ValueError, match="holds only for states"):
        refine(nominal(states=Grid(0.1, 4, 0.01)), relation)
    with pytest.raises(ValueError, match="start must be in"):
        refine(nominal(), relation, [3])


def test_changed_dynamics_fail_verify_and_load(tmp_path):
    class Leaky(DiscreteMap):
        state_dimension, input_dimension, hole = 1, 1, 0.2

        def dynamics(self, x, u):
            return x - self.hole * np.sqrt(x) + u

    result = design(**tank(plant=(plant := Leaky())))
    result.save(tmp_path / "tank.npz")
    assert load(tmp_path / "tank.npz", system=plant).verify().proved
    plant.hole = 0.25
    assert result.verify().condition == "dynamics"
    with pytest.raises(ValueError, match="does not have the dynamics"):
        load(tmp_path / "tank.npz", system=plant)


def test_forged_files_fail(tmp_path):
    path = tmp_path / "tank.npz"
    design(**tank()).save(path)
    true = archive.read(path)

    def forged(*keys, value):
        sections = part = copy.deepcopy(true)
        for key in keys[:-1]:
            part = part[key]
        part[keys[-1]] = value(part[keys[-1]])
        archive.write(path, sections)
        return load(path)

    assert forged("tube", "Q", value=lambda Q: Q).verify().proved
    assert not forged("design", "formula", value=lambda text: "G high").verify()
    assert not forged("design", "regions", 0, 1, "upper", value=lambda edge: edge - 0.05).verify()
    assert not forged("design", "inputs", "upper", value=lambda edge: edge - 0.1).verify()
    assert not forged(
        "controller", "strategy", "actions", value=lambda a: np.minimum(a, 0)
    ).verify()
    for keys, value in [
        (("tube", "Q"), lambda Q: 0.9 * Q),
        (("tube", "plant", "noise", "upper"), lambda edge: 1.5 * edge),
        (("tube", "plant", "initial", "upper"), lambda edge: edge + 0.2),
        (("tube", "region", "lower"), lambda edge: edge - 0.2),
        (("tube", "region", "upper"), lambda edge: edge - 0.3),
        (("tube", "jacobians", "directions"), lambda found: 0.9 * found),
        (("tube", "plant", "source", "nodes", -1, 0), lambda name: "load"),
        (("tube", "plant", "source", "nodes", -1, 1), lambda operands: [99, 99]),
        (("controller", "system", "source", "nodes", -1, 0), lambda name: "subtract"),
    ]:
        with pytest.raises(ValueError, match="altered"):
            forged(*keys, value=value)


def test_a_region_that_is_code_is_refused_by_name_when_saved(tmp_path):
    class Top(Region):
        dimension = 1

        def covers(self, lower, upper):
            return lower[0] >= 3

        def touches(self, lower, upper):
            return upper[0] >= 3

    result = design(**tank(regions={"high": Top()}))
    assert result.verify().proved
    with pytest.raises(ValueError, match="code of Top"):
        result.save(tmp_path / "tank.npz")


def test_without_a_certificate_the_entries_are_named():
    with pytest.raises(CertificationError, match=r"no L .* dx\[1\]'/dx\[0\] from -0.981 to 0.981"):
        design(**pendulum.problem() | {"sensors": [0, 1]})
    reversing = a_map(lambda x, u: 1.1 * x + u * np.cos(x))
    with pytest.raises(Unrealizable, match=r"no K .* vary too much .* dx\[0\]'/du\[0\] from -1 to"):
        design(**tank(plant=reversing))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"regions": {"high": Box(3, 3.05)}}, Unrealizable, "no cell is sure to meet 'high'"),
        ({"formula": "X high"}, Unrealizable, "not from the start"),
        ({"process_noise": 0.5}, Unrealizable, "tube"),
        ({"time_limit": 1e-9}, Unrealizable, "time_limit"),
        ({"K": -1}, CertificationError, "given K"),
        ({"L": 5}, CertificationError, "given L"),
        ({"states": Grid(0, 4, 0.01)}, CertificationError, "no bound near"),
        ({"states": Grid(0.5, 4, 0.01, periodic=[0])}, ValueError, "periodic"),
        ({"initial": None}, ValueError, "needs initial"),
        ({"initial": Gaussian(2, 1)}, ValueError, "needs initial"),
        ({"initial": 9}, ValueError, "not in states"),
        ({"inputs": Box(0, np.inf)}, ValueError, "bounded"),
        ({"sensors": [[1, 0]]}, ValueError, "sensors must have 1 columns"),
        ({"process_noise": -1}, ValueError, "process_noise"),
        ({"distribution_free": True}, ValueError, "not distribution_free"),
        ({"plant": a_map(lambda x, u: [0.1, 0.2][int(u[0])] + x)}, ValueError, "cannot be traced"),
        ({"plant": a_map(lambda x, u: x, 9)}, ValueError, "past the limit"),
        ({"plant": LTISystem(1, 1), "sensors": 1}, ValueError, "has its own C"),
    ],
)
def test_refusals(changes, error, message):
    with pytest.raises(error, match=message):
        design(**tank(**changes))
