"""The relation between a small model and a large plant, against impulse responses and runs."""

import numpy as np
import pytest

import published
from case_studies import robot
from controllers import Chain, load, plot_trajectories, refine, relate, simulate, synthesize
from controllers.files import archive
from relations import HierarchicalRelation
from relations.hierarchy.model_error import ModelError
from relations.testing import find_violation
from transys import Box, CertificationError, Gaussian, Grid, GridAbstraction, LTISystem

CART = LTISystem([[1, 0.1], [0, 0.8]], [0, 0.2], H=[1, 0])
POINT, SPEEDS = LTISystem(1, 0.1), Box(-1, 1)


def random_plant(rng, outputs=1):
    n = int(rng.integers(3, 7))
    A = rng.normal(size=(n, n))
    return LTISystem(
        A * rng.uniform(0.6, 1.05) / abs(np.linalg.eigvals(A)).max(),
        rng.normal(size=n),
        C=rng.normal(size=(2, n)),
        H=rng.normal(size=(outputs, n)),
        F=0.02 * rng.normal(size=(n, 2)),
        E=0.02 * np.eye(2),
        offset=0.1 * rng.normal(size=n),
    )


def deviations(relation, xi, inputs, noise, gap):
    """z - z_bar by step, from the equations of the plant, the observer and the interface."""
    plant, model, (P, p, S, R, s) = relation.plant, relation.model, relation.lift
    estimate, found = xi @ P.T + p, []
    x = estimate + gap
    for v, w in zip(inputs, noise, strict=True):
        found.append(x @ plant.H.T - xi @ model.H.T)
        u = xi @ S.T + v @ R.T + s + (xi @ P.T + p - estimate) @ relation.K.T
        innovation = (x - estimate) @ plant.C.T + w[:, 2:] @ plant.E.T
        estimate = estimate @ plant.A.T + u @ plant.B.T + plant.offset + innovation @ relation.L.T
        x = x @ plant.A.T + u @ plant.B.T + plant.offset + w[:, :2] @ plant.F.T
        xi = xi @ model.A.T + v @ model.B.T + model.offset
    return np.array(found)


def test_the_worst_inputs_and_noise_stay_within_epsilon(rng):
    """The system is linear, so the signs of its impulse response give the worst run."""
    plant, steps = random_plant(rng), 150
    model = LTISystem(rng.uniform(0.7, 1), 0.2, offset=0.01)
    relation = relate(
        plant, model, inputs=Box(-0.5, 1), uncertainty=0.01, process_noise=1, sensor_noise=1
    )
    pulses = np.zeros((steps, 6, 5))
    pulses[0, 1:] = np.eye(5)
    runs = deviations(relation, np.zeros((6, 1)), pulses[..., :1], pulses[..., 1:], 0)[..., 0]
    signs = np.sign(runs[:, 1:] - runs[:, :1])[::-1]
    worst = np.stack([signs, -signs], axis=1)
    gap = 0.01 * rng.choice([-1, 1], (2, plant.state_dimension))
    found = deviations(relation, np.ones((2, 1)), 0.25 + 0.75 * worst[..., :1], worst[..., 1:], gap)
    assert relation.verify().proved and relation.epsilon / 4 < abs(found).max() <= relation.epsilon


@pytest.mark.seeds(6)
def test_white_noise_stays_within_epsilon_in_rms(rng):
    plant = random_plant(rng, outputs=2)
    n, inputs = plant.state_dimension, Box(-0.2, 0.2)
    start = Gaussian(np.zeros(n), 1e-4 * np.eye(n))
    relation = relate(plant, LTISystem(0.8, 1, H=[[1], [0.5]]), inputs=inputs, uncertainty=start)
    v = np.broadcast_to(rng.choice([-0.2, 0.2], (20, 1, 1)).repeat(4, 0), (80, 2000, 1))
    noise, gap = rng.normal(size=(80, 2000, 4)), 0.01 * rng.normal(size=(2000, n))
    found = deviations(relation, np.zeros((2000, 1)), v, noise, gap)
    assert np.sqrt((found**2).sum(axis=2).mean(axis=1)).max() <= relation.epsilon
    assert "root mean square" in relation.verify().detail and find_violation(relation, examples=5)


def test_a_delay_has_a_closed_form():
    """x' = u can only be a step behind xi' = xi + v, unless the interface looks ahead. It does."""
    relation = relate(LTISystem(0, 1), LTISystem(1, 1), inputs=SPEEDS)
    assert relation.epsilon < 1e-6 and relation.observer is None
    late = relate(LTISystem([[0, 1], [0, 0]], [0, 1], H=[1, 0]), LTISystem(1, 1), inputs=SPEEDS)
    assert 1 <= late.epsilon < 1.5


def test_the_precision_follows_the_bound_on_the_inputs():
    K = [[5, 3]]
    slow, fast = (relate(CART, POINT, inputs=Box(-v, v), K=K).epsilon for v in (1, 3))
    assert fast == pytest.approx(3 * slow, rel=1e-3)


@pytest.mark.parametrize("bounded", [True, False])
def test_false_certificates_are_rejected(bounded):
    noise = {"process_noise": 1, "sensor_noise": 1} if bounded else {}
    true = relate(robot.robot(), robot.POINT, inputs=robot.SPEEDS, uncertainty=0.01, **noise)
    error, Q, weights = true.error, true.Q, true.weights
    assert find_violation(true, examples=8, steps=30) and true.verify(1.5 * Q).proved
    assert not true.verify(0.98 * Q)
    assert (
        HierarchicalRelation(error, Q, weights, 0.99 * true.epsilon).verify().condition == "output"
    )
    assert "weights" in HierarchicalRelation(error, Q, 0.99 * weights).verify().detail
    assert not find_violation(HierarchicalRelation(error, Q / 30, weights), examples=30, steps=30)

    def altered(**changes):
        fields = "plant", "model", "lift", "K", "L", "states", "inputs", "uncertainty", "noise"
        arguments = {field: getattr(error, field) for field in fields} | changes
        return HierarchicalRelation(ModelError(**arguments), Q, weights, true.epsilon).verify()

    assert altered().proved
    assert altered(uncertainty=Box([-0.5] * 6, [0.5] * 6)).condition == "initial"
    assert altered(inputs=Box([-0.5, -0.5], [0.5, 0.6])).condition == "transition"
    assert altered(plant=true.plant.replace(F=3 * true.plant.F)).condition == "transition"
    assert altered(lift=true.lift._replace(S=true.lift.S + 1e-4)).condition == "transition"
    assert altered(model=true.model.replace(H=1.001 * np.eye(2))).condition == "output"


def test_the_robot_patrols_within_its_precision(patrolling_robot):
    controller, relation = patrolling_robot, patrolling_robot.relation
    assert controller.plant.state_dimension == 6 and controller.nominal_state.size == 2
    assert controller.verify().proved and Chain(controller).verify().proved
    for noise in None, lambda rng, shape: np.ones(shape), lambda rng, shape: -np.ones(shape):
        runs = simulate(controller, 800, runs=50, noise=noise)
        assert relation.epsilon / 2 < runs.deviation.max() <= relation.epsilon
        assert relation.input_range.contains(runs.u).all() and robot.COMMANDS.holds(
            relation.input_range
        )
        assert not robot.REGIONS["wall"].contains(runs.z).any()
        for post in "dock", "store":
            assert robot.REGIONS[post].contains(runs.z[:, 400:]).any(axis=1).all()
    assert plot_trajectories(runs, regions=robot.REGIONS, bound=relation.deviation_bound).patches


@pytest.mark.seeds(4)
def test_every_winning_start_serves(patrolling_robot, rng):
    nominal, relation = patrolling_robot.nominal, patrolling_robot.relation
    start = nominal.states.point(rng.choice(np.flatnonzero(nominal.winning)))
    runs = simulate(refine(nominal, relation, start), 300, runs=5)
    assert np.allclose(runs.z[:, 0], start) and runs.deviation.max() <= relation.epsilon


def test_a_nominal_controller_past_the_bounds_is_refused(patrolling_robot):
    def nominal(model=robot.POINT, speed=0.5):
        grid = GridAbstraction(
            model, Grid([0, 0], [3, 3], 0.1), Grid([-speed] * 2, [speed] * 2, speed)
        )
        return synthesize(grid, "G F dock", robot.REGIONS)

    relation = patrolling_robot.relation
    with pytest.raises(ValueError, match="holds only for inputs"):
        refine(nominal(speed=1), relation, [1, 1])
    with pytest.raises(ValueError, match="B differs"):
        refine(nominal(robot.POINT.replace(B=0.3 * np.eye(2))), relation, [1, 1])
    small = relate(robot.robot(), robot.POINT, inputs=robot.SPEEDS, states=Box([0, 0], [3, 3]))
    with pytest.raises(ValueError, match="holds only for states"):
        refine(nominal(), small, [1, 1])


def test_it_is_saved_whole_and_a_forged_file_is_refused(patrolling_robot, tmp_path):
    controller, path = patrolling_robot, tmp_path / "robot.npz"
    ys = simulate(controller, 60).y[0]
    for y in ys[:10]:
        controller.step(y)
    controller.save(path)
    loaded = load(path)
    assert all(np.array_equal(loaded.step(y), controller.step(y)) for y in ys[10:])
    controller.reset()
    assert loaded.verify().proved and repr(loaded) == repr(controller)
    sections = archive.read(path)
    sections["hierarchy"]["Q"] = sections["hierarchy"]["Q"] / 2
    archive.write(path, sections)
    with pytest.raises(ValueError, match="altered"):
        load(path)


def test_a_rod_is_reduced_and_gets_a_winning_set():
    rod = published.rod(30)["plant"]
    rod = rod.replace(H=rod.H[1:], F=rod.F / 10)
    relation = relate(
        rod, 2, inputs=Box(0, 0.2), limits=Box(-1, 1), process_noise=1, sensor_noise=1
    )
    model, box, margin = relation.model, relation.states, relation.epsilon
    gains = [s.H @ np.linalg.solve(np.eye(len(s.A)) - s.A, s.B) for s in (rod, model)]
    assert np.array_equal(model.H, [[1, 0]]) and gains[1] == pytest.approx(gains[0], rel=0.1)
    step = box.radius / 200
    grid = GridAbstraction(
        model, Grid(box.lower + step, box.upper - step, step), Grid(0, 0.2, 0.02)
    )
    nominal = synthesize(grid, "F G warm", {"warm": Box(0.7 + margin, 1.5 - margin)})
    runs = simulate(refine(nominal, relation, [0, 0]), 200, runs=20)
    assert runs.deviation.max() <= margin and Box(0.7, 1.5).contains(runs.z[:, 150:]).all()
    assert nominal.domain_size > 10_000 and abs(runs.u).max() <= 1


@pytest.mark.seeds(4)
def test_the_full_order_leaves_only_round_off(rng):
    plant = random_plant(rng).replace(C=None, F=None, E=None)
    assert relate(plant, plant.state_dimension, inputs=SPEEDS).epsilon < 1e-4


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"model": 3}, ValueError, "at most the plant's"),
        ({"model": 1.5}, ValueError, "whole number"),
        ({"model": 1, "plant": CART.replace(A=[[1, 1], [0, 1]])}, ValueError, "at least 2"),
        ({"model": robot.POINT}, ValueError, "2 outputs"),
        ({"model": LTISystem(1)}, ValueError, "model has no input"),
        ({"inputs": Box(0, np.inf)}, ValueError, "inputs must be a bounded Box"),
        ({"limits": Box(-0.1, 0.1)}, CertificationError, "past limits"),
        ({"K": [0, 0]}, CertificationError, "A - BK is not stable"),
        ({"plant": CART.replace(C=[0, 1], E=0.1)}, ValueError, "not detectable"),
        ({"plant": CART.replace(H=[0, 1])}, ValueError, "pass states"),
        (
            {"plant": LTISystem(np.eye(101), np.ones(101), C=np.ones(101))},
            ValueError,
            "past the limit",
        ),
        ({"uncertainty": [1, 2, 3]}, ValueError, "uncertainty"),
    ],
)
def test_bad_requests(changes, error, message):
    with pytest.raises(error, match=message):
        relate(**{"plant": CART, "model": POINT, "inputs": SPEEDS} | changes)
