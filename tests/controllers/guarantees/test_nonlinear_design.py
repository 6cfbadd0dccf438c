"""design() for nonlinear plants with no grid, against SciPy's integration of their Python."""

import copy
import functools
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

from case_studies.nonlinear import around, where
from case_studies.nonlinear.zigzag import Unicycle
from controllers import design, load, plot_tube, simulate
from controllers.files import archive
from relations.nonlinear.expansion import Expansion
from transys import (
    Box,
    DiscreteMap,
    Gaussian,
    Grid,
    LTISystem,
    SampledODE,
    Uncertain,
    Unrealizable,
)
from transys.support.balls import Balls


class Pendulum(SampledODE):
    state_dimension, input_dimension, sampling_time = 2, 1, 0.1

    def __init__(self, gravity=9.81, damping=0.1):
        self.gravity, self.damping = gravity, damping

    def dynamics(self, x, u):
        return x[1], u[0] - self.gravity * np.sin(x[0]) - self.damping * x[1]


class Fading(DiscreteMap):
    """No input reaches the second state, which takes hundreds of steps to vanish."""

    state_dimension, input_dimension = 2, 1

    def dynamics(self, x, u):
        return np.sin(x[0]) + x[1] + u[0], 0.99 * x[1]


class Henon(DiscreteMap):
    state_dimension, input_dimension = 2, 1

    def __init__(self, a=1.4):
        self.a = a

    def dynamics(self, x, u):
        return 1 - self.a * x[0] ** 2 + x[1] + u[0], 0.3 * x[0]


PENDULUM = {
    "plant": Pendulum(),
    "formula": "F G up",
    "regions": {"up": around([np.pi, 0], [0.15, 0.6])},
    "inputs": Box(-15, 15),
    "initial": around([0, 0], 0.2),
    "sensors": [1, 0],
    "process_noise": [0, 0.1],
    "sensor_noise": 0.005,
}
HENON = {
    "plant": Henon(),
    "formula": "F G fixed",
    "regions": {"fixed": around([0.63, 0.19], 0.05)},
    "inputs": Box(-0.3, 0.3),
    "initial": around([0, 0], 0.01),
    "sensors": [1, 0],
    "process_noise": 0.002,
    "sensor_noise": 0.002,
}
YARD = {
    "plant": Unicycle(),
    "formula": "!shed U far",
    "regions": {
        "near": where(3, {0: (2, 3), 1: (-0.5, 0.5)}),
        "far": where(3, {0: (2, 3), 1: (2, 3)}),
        "shed": where(3, {0: (0.8, 1.6), 1: (0.8, 1.6)}),
    },
    "inputs": Box([0, -3], [3, 3]),
    "initial": around([0, 0, 0], 0.05),
    "sensors": np.eye(3)[:2],
    "process_noise": 0.01,
    "sensor_noise": 0.01,
}
RANDOM = {
    "process_noise": Gaussian([0, 0.02], [[1e-5, 1e-4], [1e-4, 0.01]]),
    "sensor_noise": Gaussian([0.01], [[1e-5]]),
    "confidence": 0.99,
}


def ranges(x):
    return np.hypot(x[0] + 2, x[1] - 5), np.hypot(x[0] + 2, x[1] + 3)


def range_and_bearing(x):
    """The run starts on the beacon's diagonal, where arctan2's usual quotients take turns."""
    return np.hypot(x[0] + 3, x[1] + 3), np.arctan2(x[1] + 3, x[0] + 3) - x[2]


PROBLEMS = {
    "pendulum": PENDULUM,
    "map": HENON,
    "obstacle": YARD,
    "sequence": YARD | {"formula": "!far U (near & (!shed U far))"},
    "deadlines": YARD | {"formula": "F[0:20] near & F[30:40] far & G[0:40] !shed"},
    "comparisons": PENDULUM | {"formula": "F[0:3s] abs(z[0] - 1) <= 0.1", "regions": None},
    "a goal out of reach, or another": YARD
    | {
        "formula": "F[0:15] (behind | near)",
        "regions": YARD["regions"] | {"behind": where(3, {0: (-1.2, -0.2)})},
        "inputs": Box([1, -0.5], [3, 0.5]),
    },
    "cycle": YARD | {"formula": "G F near & G F far"},
    "beacons": YARD | {"sensors": ranges},
    "bearing": YARD | {"sensors": range_and_bearing, "sensor_noise": [0.01, 0.002]},
    "no noise": {key: HENON[key] for key in ("plant", "formula", "regions", "inputs")}
    | {"initial": [0, 0]},
    "exact sensor": PENDULUM | {"sensor_noise": 0},
    "adrift": HENON
    | {
        "plant": Fading(),
        "regions": {"fixed": where(2, {0: (-0.1, 0.1)})},
        "inputs": Box(-2, 2),
        "initial": around([0.5, 0.5], 0.01),
    },
    "gaussian": PENDULUM | RANDOM,
    "gaussian task": PENDULUM
    | RANDOM
    | {"formula": "F[0:30] G[0:5] up", "initial": Gaussian([0, 0], 0.002 * np.eye(2))},
    "uncertain": PENDULUM | {"plant": Uncertain(Pendulum, gravity=(9.7, 9.9), damping=(0, 0.2))},
    "uncertain map": HENON | {"plant": Uncertain(Henon, a=(1.39, 1.41))},
}


@functools.cache
def solved(name):
    return design(**PROBLEMS[name], progress=False)


def corner(rng, box):
    return np.where(rng.random(box.dimension) < 0.5, box.lower, box.upper)


def flown(result, problem, steps, rng):
    """One run from a corner, under noise at corners that it keeps for a while."""
    plant, sensors, model = problem["plant"], problem.get("sensors"), result.controller.plant
    if isinstance(plant, Uncertain):
        plant = plant.at(**{name: rng.choice(ends) for name, ends in plant.ranges.items()})
    controller, states = copy.copy(result.controller), []
    x = corner(rng, model.initial)[: plant.state_dimension]
    controller.reset()
    for step in range(steps):
        if step == 0 or rng.random() < 0.2:
            w, v = corner(rng, model.process_noise), corner(rng, model.sensor_noise)
        y = sensors(x) if callable(sensors) else x if sensors is None else np.dot(sensors, x)
        states.append(x)
        u = controller.step(y + v)
        if isinstance(plant, DiscreteMap):
            x = plant.dynamics(x, u) + w
        else:
            span, slope = (0, plant.sampling_time), lambda _, x, u, w: plant.dynamics(x, u) + w
            x = solve_ivp(slope, span, x, args=(u, w), rtol=1e-8, atol=1e-10).y[:, -1]
    return np.array(states)


@pytest.mark.parametrize("name", [name for name in PROBLEMS if "gaussian" not in name])
def test_a_certain_design_keeps_its_tube_and_its_promises(name):
    result, rng = solved(name), np.random.default_rng(0)
    relation, guarantee = result.relation, result.guarantee
    assert guarantee.certain and guarantee.probability == 1 and result.verify().proved
    assert (
        guarantee.whole == ("G " not in PROBLEMS[name]["formula"]) == (guarantee.horizon < np.inf)
    )
    steps = np.arange(min(guarantee.horizon + 1, relation.run.length + 10), dtype=int)
    nominal = relation.run.x[relation.run.node(steps)] @ relation.plant.H.T
    for _ in range(3):
        error = abs(flown(result, PROBLEMS[name], len(steps), rng) - nominal)
        assert (error <= relation.tube[np.minimum(steps, len(relation.tube) - 1)] + 1e-9).all()
    checked = result.validate(100, progress=False)
    assert [row.frequency for row in checked.observations] == [1] * len(checked.observations)


def test_a_run_cuts_no_corner_and_takes_its_goals_in_order():
    x, regions = solved("sequence").relation.run.x, YARD["regions"]
    assert regions["near"].contains(x).argmax() < regions["far"].contains(x).argmax()
    x = solved("obstacle").relation.run.x
    assert not regions["shed"].contains(np.linspace(x[:-1], x[1:], 20)).any()


def test_a_run_does_not_wait_for_a_state_that_no_input_reaches():
    assert solved("adrift").guarantee.settling_time < 50


def test_a_gaussian_promise_is_for_the_whole_task():
    result = solved("gaussian task")
    assert result.guarantee.whole and 0.99 <= result.guarantee.probability < 1
    assert result.verify().proved and result.validate(2000, progress=False)
    w = simulate(result.controller, 1, runs=4000, progress=False)
    assert (w.y - w.x[..., :1]).mean() == pytest.approx(0.01, abs=3e-4)
    assert (w.y - w.x[..., :1]).var() == pytest.approx(1e-5, rel=0.1)


def test_under_gaussian_noise_a_lasting_formula_is_promised_up_to_the_runs_end():
    result = solved("gaussian")
    guarantee, last = result.guarantee, result.guarantee.horizon
    assert not guarantee.whole and guarantee.settling_time < last < np.inf
    assert f"nothing is promised after step {last}" in str(result) and result.verify().proved
    assert guarantee.window_probability(0, last) == pytest.approx(guarantee.probability)
    with pytest.raises(ValueError, match="nothing is promised after"):
        guarantee.window_probability(0, last + 1)
    z = simulate(result.controller, last + 1, runs=2000, progress=False).z
    stays = PENDULUM["regions"]["up"].contains(z[:, guarantee.settling_time :]).all(axis=1)
    assert stays.mean() >= guarantee.probability >= 0.99


@pytest.mark.parametrize("name", ["pendulum", "bearing", "gaussian", "uncertain map"])
def test_a_saved_design_runs_and_verifies_without_the_users_code(name, tmp_path):
    result = solved(name)
    result.save(path := tmp_path / "design.npz")
    again = load(path)
    assert again.request.code is None and again.verify().proved and str(again) == str(result)
    first, second = (simulate(r.controller, 20, runs=3, progress=False) for r in (result, again))
    assert np.array_equal(first.u, second.u)
    assert load(path, system=PROBLEMS[name]["plant"]).guarantee.probability >= 0.99
    for other in Pendulum(9.0), Uncertain(Henon, a=(1.3, 1.5)), LTISystem(1, 1):
        with pytest.raises(ValueError, match="does not have the dynamics"):
            load(path, system=other)
    result.controller.save(path)
    assert load(path).verify().proved
    assert pickle.loads(pickle.dumps(result)).request.code is None


def scaled(*keys, by):
    def alter(sections):
        holder = functools.reduce(dict.__getitem__, keys[:-1], sections)
        holder[keys[-1]] = holder[keys[-1]] * by

    return alter


def one_gain(sections):
    sections["tracker"]["K"] = K = sections["tracker"]["K"].copy()
    K[3] *= 30


@pytest.mark.parametrize(
    ("name", "alter"),
    [
        ("pendulum", one_gain),
        ("pendulum", scaled("tracker", "K", by=0.3)),
        ("pendulum", scaled("tracker", "L", by=3)),
        ("pendulum", scaled("tracker", "M", by=-1)),
        ("pendulum", scaled("tracker", "A", by=1.05)),
        ("pendulum", scaled("tracker", "u", by=1.5)),
        ("pendulum", scaled("tracker", "plant", "process_noise", "upper", by=20)),
        ("pendulum", lambda sections: sections["tracker"].update(steps=3)),
        ("obstacle", lambda sections: sections["tracker"].update(steps=3)),
        ("beacons", scaled("tracker", "bias", by=1.5)),
        ("gaussian", scaled("tracker", "sigmas", by=0.9)),
        ("gaussian", lambda sections: sections["tracker"].update(steps=None)),
        ("gaussian task", scaled("design", "risks", "task", by=0.5)),
        ("uncertain map", scaled("tracker", "plant", "initial", "upper", by=1.2)),
    ],
)
def test_an_altered_file_fails(name, alter, tmp_path):
    solved(name).save(path := tmp_path / "design.npz")
    alter(sections := archive.read(path))
    archive.write(path, {key: sections[key] for key in ("design", "tracker", "run")})
    assert load(path).verify().status == "failed"


def test_a_tube_with_its_remainder_left_out_fails(monkeypatch):
    def nothing(self, *_):
        return Balls(*np.zeros((2, len(self.f))))

    def flat(self, box):
        return Balls(*np.zeros((2, len(box.centre), len(self.output))))

    with monkeypatch.context() as patched:
        patched.setattr(Expansion, "remainder", nothing)
        patched.setattr(Expansion, "curvatures", flat)
        result = design(**PENDULUM | {"initial": around([0, 0], [1.2, 0.2])}, progress=False)
        assert result.verify().proved
    assert result.verify().status == "failed"


def test_changed_dynamics_fail():
    result = design(**HENON | {"plant": (plant := Henon())}, progress=False)
    plant.a = 1.41
    assert result.verify().condition == "dynamics"


def test_the_relation_holds_its_runs_and_nothing_far():
    result = solved("map")
    relation, runs = result.relation, simulate(result.controller, 8, runs=2, progress=False)
    state = relation.concrete.state_of(runs.x[0, 0])
    for step in range(7):
        assert relation.contains(step, state)
        assert not relation.contains(step, state._replace(x=state.x + 2.1 * relation.tube[step]))
        u = relation.interface(relation.run.u[step], step, state)
        state = relation.concrete.successors(state, u)[step]
    assert relation.verify().proved and relation.epsilon >= runs.deviation.max()


def test_another_plant_can_stand_in():
    result = solved("uncertain")
    assert result.validate(100, progress=False).plants == 8
    assert result.validate(20, plant=Pendulum(9.75), progress=False)
    assert not result.validate(20, plant=Pendulum(30), progress=False)
    first = simulate(result.controller, 1, runs=8, initial=[0.1, 0], progress=False).x[:, 0]
    assert (first[:, :2] == [0.1, 0]).all() and {9.7, 9.9} < set(first[:, 2])
    assert "gravity from 9.7 to 9.9" in str(result) and result.controller.estimate.size == 2
    assert "gravity * sin(x[0])" in PROBLEMS["uncertain"]["plant"].equations()


def test_the_plotted_tube_holds_the_plotted_runs():
    result = solved("obstacle")
    ax = plot_tube(result, Figure().subplots())
    z = simulate(result.controller, result.relation.run.length, runs=20, progress=False).z
    for step, polygon in enumerate(ax.collections[0].get_paths()):
        assert polygon.contains_points(z[:, step, :2]).all()
    assert {"proved tube", "shed", "far"} <= set(ax.get_legend_handles_labels()[1])
    assert plot_tube(solved("map"), Figure().subplots(), outputs=[1]).get_xlabel() == "step"


def refusal(problem, **changes):
    with pytest.raises(Unrealizable) as caught:
        design(**problem | changes, progress=False)
    assert not caught.value.impossible
    return str(caught.value)


def test_a_refusal_names_the_face_and_a_share_of_the_noise_that_does_close():
    task = HENON | {"formula": "X[6] fixed", "process_noise": 0.03}
    text = refusal(task)
    assert "runs out of room at the" in text and "at step" in text
    share = float(text.split("closes with ")[1].split("%")[0]) / 100
    milder = {name: task[name] * share for name in ("process_noise", "sensor_noise")}
    assert 0.1 <= share < 1 and design(**task | milder, progress=False).verify().proved


def test_a_refusal_says_when_there_is_no_run_or_no_time():
    assert "no nominal run was found" in refusal(YARD, formula="F[0:5] far")
    assert "no way from the start" in refusal(YARD, formula="G[0:5] far")
    assert "within time_limit" in refusal(YARD, time_limit=1e-3)


def test_a_refusal_names_sensors_that_jump_on_the_run():
    text = refusal(HENON, formula="X[6] fixed", sensors=lambda x: np.floor(1000 * x[0]) / 1000)
    assert "the sensors jump, branch or are undefined on the run, at step 0" in text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": None}, "needs initial"),
        ({"initial": Box([0, 0], [1, np.inf])}, "initial must be a bounded Box"),
        ({"initial": Gaussian([0, 0], np.eye(2))}, "under bounded noise, initial"),
        ({"inputs": Box(0, np.inf)}, "inputs must be bounded"),
        ({"sensors": [1, 0, 0]}, "sensors"),
        ({"sensors": lambda x: np.random.random()}, "sensors cannot be traced"),
        ({"sensor_noise": [1, 1]}, "sensor_noise"),
        ({"sensor_noise": Gaussian([0], [[1]])}, "both be bounded, or both Gaussian"),
        (RANDOM | {"confidence": 1}, "confidence must be below 1"),
        (RANDOM | {"states": Grid([0, 0], [1, 1], 0.5)}, "without states"),
        ({"states": Grid([0, 0], [1, 1], 0.5), "sensors": np.sin}, "must be a matrix"),
        (RANDOM | {"plant": LTISystem(1, 1), "sensors": None}, "F w1 and E w2"),
        ({"K": [1, 1]}, "K and L cannot be given"),
        ({"formula": "F[0:2000] up"}, "past the limit of 1,000"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        design(**PENDULUM | changes, progress=False)


def test_sizes_that_depend_on_a_parameter_and_large_plants_are_refused():
    def sampled(period):
        plant = Pendulum()
        plant.sampling_time = period
        return plant

    with pytest.raises(ValueError, match="period depends on period"):
        Uncertain(sampled, period=(0.1, 0.2))
    large = Pendulum()
    large.state_dimension = 33
    with pytest.raises(ValueError, match="past the limit of 32"):
        design(**PENDULUM | {"plant": large})
