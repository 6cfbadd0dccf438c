"""A bound on a continuous-time model's disturbance, against quadrature and the worst signal."""

import pickle

import numpy as np
import pytest
from scipy.linalg import expm

from controllers import design, load, refine, relate, simulate, synthesize
from relations import deviation_bound
from transys import Box, Grid, GridAbstraction, LTISystem, Unrealizable, from_continuous
from transys.interop.disturbance import under_disturbance

TANK = from_continuous(-0.01, 0.01, 10, F=0.01, E=1)
RISE = 1 - np.exp(-0.1)  # how far d = 1 moves the tank in one step
TASK = {"inputs": Box(-3, 3), "initial": 0, "process_noise": 1, "sensor_noise": 0.001}
CART = from_continuous([[0, 1], [0, -0.5]], [0, 1], 2.0, H=[1, 0], F=[0, 0.01], E=1e-3 * np.eye(2))


def pushes(A, F, period):
    """What a unit of each disturbance adds, over each of many short times."""
    values, vectors = np.linalg.eig(A)
    edges = period * np.unique(np.r_[np.linspace(0, 1, 4000), np.geomspace(1e-9, 1, 4000)])
    parts = np.exp(np.outer(edges[:-1], values)) * np.expm1(np.outer(np.diff(edges), values))
    return ((vectors * (parts / values)[:, None]) @ np.linalg.solve(vectors, F)).real


def support(columns, box, directions):
    along = directions @ columns
    return np.maximum(along * box.lower, along * box.upper).sum(axis=-1)


def enclosed(A, F, period, box):
    return under_disturbance(from_continuous(A, np.ones(len(A)), period, F=F), box)


def assert_encloses(A, F, period, box, directions, excess):
    plant = enclosed(A, F, period, box)
    found = support(plant.F, plant.sampled_from.enclosure, directions)
    true, opposite = (
        support(pushes(A, F, period), box, sign * directions).sum(axis=0) for sign in (1, -1)
    )
    assert (true <= found).all() and (found - true <= excess * (true + opposite) / 2).all()


def test_every_signal_in_the_box_is_enclosed_in_any_units(rng):
    n, k = rng.integers(1, 5), rng.integers(1, 4)
    unit, time = 10.0 ** rng.integers(-6, 7, n), 10.0 ** rng.integers(-4, 4)
    A = unit[:, None] * rng.normal(size=(n, n)) / unit / time
    F, lower = unit[:, None] * rng.normal(size=(n, k)), rng.normal(size=k)
    box = Box(lower, lower + rng.uniform(0.1, 2, k))
    assert_encloses(A, F, time, box, rng.normal(size=(50, n)) / unit, 0.5)


@pytest.mark.parametrize(
    "A, F, excess",
    [
        ([[-0.1]], [[2.0]], 0.001),
        ([[-1e6]], [[2.0]], 0.01),
        ([[-1e5, 0], [1e5, -0.1]], [[1.0], [0]], 0.1),
        ([[0, 2 * np.pi], [-2 * np.pi, 0]], [[0], [1.0]], 0.4),  # a held d would move nothing
        ([[-0.1, 300], [-300, -0.1]], [[0], [1.0]], 0.6),
    ],
)
def test_stiff_and_ringing_models(A, F, excess):
    directions = np.random.default_rng(0).normal(size=(50, len(A)))
    assert_encloses(np.array(A), np.array(F), 1.0, Box(-1, 1), directions, excess)


def test_what_the_disturbance_cannot_move_stays():
    A = np.array([[-1.0, 2, 0], [1, -2, 0], [0, 0, 0]])  # the sum of the first two is conserved
    G = enclosed(A, [1, -1, 0], 1.0, Box(-1, 1)).F
    assert abs(G[0] + G[1]).sum() < 1e-6 and not G[2].any()
    steady = enclosed(A, [1, -1, 0], 1.0, Box(2, 2))
    push = steady.F @ steady.sampled_from.enclosure.upper
    np.testing.assert_allclose(push, 2 * (1 - np.exp(-3)) / 3 * np.array([1, -1, 0]))


@pytest.mark.parametrize("period", [0.01, 1, 10])
def test_the_deviation_does_not_depend_on_the_sampling_time(period):
    leak = from_continuous(-0.5, 1, period, F=2)
    for plant in leak, leak.replace(offset=1, F=leak.F), pickle.loads(pickle.dumps(leak)):
        assert 1.2 <= deviation_bound(plant, initial=0, process_noise=0.3).limit <= 1.22
    anew = deviation_bound(leak.replace(F=1), initial=0, process_noise=0.3)
    assert anew.limit == pytest.approx(0.3 / (1 - leak.A[0, 0]), 1e-3)
    assert leak == LTISystem(leak.A, leak.B, F=leak.F)


@pytest.mark.parametrize("grids", [{}, {"states": Grid(-1, 1, 0.01), "inputs": Grid(-3, 3, 0.05)}])
def test_a_design_holds_under_the_worst_disturbance_also_from_its_file(grids, tmp_path):
    design(TANK, "G ok", {"ok": Box(-0.25, 0.25)}, **TASK | grids).save(tmp_path / "tank.npz")
    result, x = load(tmp_path / "tank.npz"), np.zeros(1)
    assert result.verify().proved and result.guarantee.certain and result.validate(200)
    assert "is in Box([-1], [1]) at every instant" in str(result.verify())
    runs = simulate(result.controller, 2, runs=50)
    np.testing.assert_allclose(abs(runs.x[:, 1] - runs.u[:, 0] * RISE), RISE)
    for d in np.repeat([1, -1, 1, -1, 1], [20, 20, 1, 2, 3]):
        x = TANK.A @ x + TANK.B @ (result.controller.step(x) + d)
        assert abs(x[0]) <= 0.25
    again = deviation_bound(result.controller.plant, process_noise=2, sensor_noise=0)
    assert 2 <= again.limit <= 2.01


def test_a_saved_white_noise_design_still_knows_its_model(tmp_path):
    plant = TANK.replace(E=0.01)
    design(plant, "F ok", {"ok": Box(0, 1)}, inputs=Box(-3, 3), initial=0).save(tmp_path / "w.npz")
    assert load(tmp_path / "w.npz").controller.plant.sampled_from == TANK.sampled_from


def test_impossible_is_said_only_of_a_disturbance_that_can_occur():
    for width, impossible in (0.05, True), (RISE * 1.00001, False):
        with pytest.raises(Unrealizable) as refusal:
            design(TANK, "G ok", {"ok": Box(-width, width)}, **TASK)
        assert refusal.value.impossible == impossible


def test_a_simulation_is_a_run_of_the_continuous_model():
    result = design(CART, "F G near", {"near": Box(0.8, 1.2)}, **TASK | {"initial": [0, 0]})
    plant, source = result.controller.plant, result.controller.plant.sampled_from
    w1 = np.random.default_rng(0).choice([-1.0, 1], plant.F.shape[1])
    joint, x = np.block([[source.A, source.F], [np.zeros((1, 3))]]), np.zeros(2)
    for d in w1[: source.held][::-1]:
        x = expm(joint * 2.0 / source.stretches)[:2] @ np.r_[x, d]
    np.testing.assert_allclose(plant.under_noise(np.zeros(2), np.zeros(1), w1), x)


def test_a_bound_for_each_column_of_the_sampled_F_is_taken_so_with_a_warning():
    stable = from_continuous([[0, 1], [-1, -1]], [0, 1], 0.5, F=[0, 1])
    asked = {"initial": [0, 0], "process_noise": [1, 2]}
    with pytest.warns(UserWarning, match="give it 1"):
        found = deviation_bound(stable, **asked)
    assert found.limit == deviation_bound(LTISystem(stable.A, stable.B, F=stable.F), **asked).limit
    with pytest.raises(ValueError, match="process_noise"):
        deviation_bound(stable, initial=[0, 0], process_noise=[1, 2, 3])


def test_a_plant_follows_a_model_under_the_worst_disturbance(tmp_path):
    speeds = Grid(-1, 1, 0.5)
    relation = relate(TANK, LTISystem(1, 0.1), inputs=speeds, process_noise=1, sensor_noise=0.001)
    line = GridAbstraction(relation.model, Grid(0, 2, 0.05), speeds)
    nominal = synthesize(line, "F G far", {"far": Box(1, 2)})
    refine(nominal, relation, [0]).save(tmp_path / "follower.npz")
    controller, x = load(tmp_path / "follower.npz"), np.zeros(1)
    assert "at every instant" in str(controller.verify()) and relation.epsilon >= RISE
    for _ in range(30):
        x = TANK.A @ x + TANK.B @ (controller.step(x) + 1)
        assert abs(x - controller.nominal_state) <= relation.epsilon


@pytest.mark.parametrize("copies", [1, 6])  # the second is past what is proved
@pytest.mark.parametrize("unit", [1, 1e-18, 1e18])
def test_the_samples_do_not_depend_on_the_states_units(unit, copies):
    """A lag behind an integrator, and one behind another lag."""
    for pole in 0, -2:
        A, F = np.kron(np.eye(copies), [[pole, 1], [0, -1]]), np.tile([0.0, 1], copies)
        units = np.tile([unit, 1], copies)
        plain = from_continuous(A, F, 1.0, F=F)
        scaled = from_continuous(A * units[:, None] / units, F, 1.0, F=F)
        np.testing.assert_allclose(scaled.A / units[:, None] * units, plain.A, 1e-11)
        np.testing.assert_allclose(scaled.B / units[:, None], plain.B, 1e-11)
        noise = scaled.F / units[:, None]
        np.testing.assert_allclose(noise @ noise.T, plain.F @ plain.F.T, 1e-9)
        reach = abs(under_disturbance(scaled, Box(-1, 1)).F).sum(axis=1) / units
        assert (plain.B[:, 0] <= reach).all() and (reach <= 1.3 * plain.B[:, 0]).all()


def test_a_stiff_model_keeps_its_conserved_sum():
    A = 2.0**30 * np.array([[-3, 5], [3, -5]])
    plant = from_continuous(A, [1, 0], 1.0, F=[1, 0])
    np.testing.assert_allclose(plant.A, [[5 / 8, 5 / 8], [3 / 8, 3 / 8]], 2e-12)
    assert plant.B.sum() == pytest.approx(1, abs=2e-12)
    assert abs(under_disturbance(plant, Box(-1, 1)).F.sum(axis=0)).sum() >= 1


@pytest.mark.parametrize("gain, bound", [(1e-170, 1), (1, 1e-170), (1e170, 1e-170), (1e170, 1)])
def test_a_disturbance_whose_square_is_out_of_range_is_enclosed(gain, bound):
    """A held d moves nothing. One that follows the swing moves each state by the mean of |sin|."""
    plant = enclosed([[0, 2 * np.pi], [-2 * np.pi, 0]], [0, gain], 1.0, Box(-bound, bound))
    reach = support(plant.F, plant.sampled_from.enclosure, np.eye(2)) / (gain * bound)
    assert (2 / np.pi <= reach).all() and (reach <= 0.9).all()
