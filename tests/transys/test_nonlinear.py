import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from controllers import synthesize
from oracles import pre
from relations import FeedbackRefinement, check_growth_bound
from transys import (
    Box,
    DiscreteMap,
    Grid,
    GridAbstraction,
    LTISystem,
    SampledODE,
    SwitchedSystem,
)

GAIN = 1.0
ANGLES = Grid([-math.pi, -3], [math.pi, 3], [math.pi / 30, 0.1], periodic=[0])


class Pendulum(SampledODE):
    state_dimension, input_dimension, sampling_time = 2, 1, 0.2

    def __init__(self, damping=0.5):
        self.damping = damping

    def dynamics(self, x, u):
        return np.array([x[1], u[0] - GAIN * np.sin(x[0]) - self.damping * x[1]])

    def jacobian_bound(self, u):
        return [[0, 1], [GAIN, -self.damping]]


class PlainPendulum(Pendulum):
    def dynamics(self, x, u):
        return list(Pendulum.dynamics(self, x, u))


class Rover(DiscreteMap):
    state_dimension, input_dimension, invariant_axes = 2, 2, (1,)

    @staticmethod
    def dynamics(x, u):
        return [x[0] + u[0], x[1] + u[1] * math.cos(x[0])]

    def growth_bound(self, radius, x, u):
        return radius[0], radius[1] + abs(u[1]) * radius[0]


def variant(base, **changes):
    return type("Variant", (base,), changes)()


def table(system, states=ANGLES, inputs=(-2, 0, 2), **options):
    return GridAbstraction(system, states, inputs, **options).arena.forward.table


def test_a_pendulum_swings_up_across_the_seam_despite_its_opponents():
    bounds = {"disturbance": [0, 0.1], "measurement_error": 0.005}
    abstraction = GridAbstraction(Pendulum(), ANGLES, Grid(-2, 2, 0.25), **bounds)
    top = Box([2.5, -1.2], [math.pi, 1.2]) | Box([-math.pi, -1.2], [-2.5, 1.2])
    controller = synthesize(abstraction, "F G top", {"top": top})
    assert (
        controller.verify()
        and FeedbackRefinement(abstraction).verify(samples=60).status == "sampled"
    )
    assert (
        controller.steps_to_goal([math.pi, 0]) == controller.steps_to_goal([-3 * math.pi, 0]) == 0
    )
    rng, x = np.random.default_rng(0), np.array([4 * math.pi, 0])
    deadline = controller.steps_to_goal(x)
    for step in range(deadline + 40):
        assert step < deadline or (math.cos(x[0]) <= math.cos(2.5) and abs(x[1]) <= 1.2)
        (u,), push = controller.step(x + rng.choice([-0.005, 0.005], 2)), rng.choice([-0.1, 0.1])
        force = u + push
        swing = lambda _, y, force=force: [y[1], force - math.sin(y[0]) - y[1] / 2]  # noqa: E731
        x = solve_ivp(swing, (0, 0.2), x, rtol=1e-10, atol=1e-12).y[:, -1]


def test_a_state_next_to_zero_moves_as_zero_does():
    assert np.allclose(Pendulum().step([0, 1e-209], 0.5), Pendulum().step([0, 0], 0.5))


def test_plain_python_gives_the_compiled_boxes_and_warns_when_slow():
    coarse = Grid([-1, -1], [1, 1], 0.2)
    assert np.array_equal(table(Pendulum(), coarse), table(PlainPendulum(), coarse))

    def opaque(self, x, u):
        return Rover.dynamics(np.frombuffer(bytes(np.array(x, np.float32)), np.float32), u)

    slow = variant(Rover, dynamics=opaque, invariant_axes=())
    with pytest.warns(UserWarning, match="runs as plain Python"):
        table(slow, Grid([0, 0], [1, 1], 0.005), [[0, 0]])


@pytest.mark.filterwarnings("error::UserWarning")
def test_changed_parameters_are_never_served_from_compiled_code(monkeypatch):
    fine, coarse = Grid([-1, -1], [1, 1], 0.02), Grid([-1, -1], [1, 1], 0.2)
    assert not np.array_equal(table(Pendulum(), fine), table(Pendulum(3.0), fine))
    monkeypatch.setitem(Pendulum.dynamics.__globals__, "GAIN", 4.0)
    assert np.array_equal(table(Pendulum(), coarse), table(PlainPendulum(), coarse))


@pytest.mark.parametrize("periodic", [(), (0,), (0, 1)])
@pytest.mark.parametrize("shared", [(), (1,)])
@pytest.mark.parametrize("reach", [0.3, 2.5])
def test_tabled_arenas_agree_with_their_own_successor_lists(periodic, shared, reach):
    rng = np.random.default_rng(0)
    grid = Grid([-math.pi, 0], [math.pi, 6], [math.pi / 8, 0.3], periodic=periodic)
    inputs = rng.uniform(-reach, reach, (3, 2))
    abstraction = GridAbstraction(variant(Rover, invariant_axes=shared), grid, inputs)
    assert FeedbackRefinement(abstraction).verify(samples=100)
    cells, arena = range(len(grid)), abstraction.arena
    moves = [{u: set(abstraction.successors(x, u)) for u in abstraction.actions(x)} for x in cells]
    target = rng.random(len(grid)) < 0.85
    chosen = arena.choose(np.array(cells), target)
    assert set(np.flatnonzero(chosen >= 0)) == pre(moves, set(np.flatnonzero(target)))
    for start in cells[:-3:7]:
        hit = {start, start + 1, start + 2}
        sources = {x for x in cells if any(hit & found for found in moves[x].values())}
        assert sources <= set(arena.upstream(np.array(sorted(hit))))


@pytest.mark.parametrize(
    "system",
    [
        variant(Pendulum, jacobian_bound=lambda self, u: [[0, 0.9], [1, -0.5]]),
        variant(Pendulum, growth_bound=lambda self, radius, x, u: radius),
        variant(Pendulum, dynamics=lambda self, x, u: (x[1], u[0] - x[0] - x[1] / 2)),
    ],
)
def test_a_wrong_bound_or_period_is_caught(system):
    good, bad = (GridAbstraction(s, ANGLES, [-2, 0, 2]) for s in (Pendulum(), system))
    verdict = check_growth_bound(bad)
    assert verdict.condition == "growth bound" and not FeedbackRefinement(bad).verify()
    assert verdict.counterexample.replay(bad) and not verdict.counterexample.replay(good)


def test_where_the_dynamics_are_undefined_no_input_is_enabled():
    root = variant(
        DiscreteMap,
        state_dimension=1,
        input_dimension=1,
        dynamics=lambda self, x, u: np.sqrt(x[0]),
        jacobian_bound=lambda self, u: 2,
    )
    for periodic in ((), (0,)):
        abstraction = GridAbstraction(root, Grid(-2, 4, 0.5, periodic=periodic), [0])
        assert abstraction.actions(0) == [] and abstraction.actions(8) == [0]


def test_a_region_may_not_run_past_the_seam():
    abstraction = GridAbstraction(Pendulum(), ANGLES, [0])
    with pytest.raises(ValueError, match="runs past the period"):
        synthesize(abstraction, "G !top", {"top": Box([3, -1], [3.5, 1])})


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"invariant_axes": [0]}, {}, "invariant_axes lists axis 0"),
        ({"dynamics": lambda self, x, u: [0]}, {}, "dynamics must return 2"),
        ({"growth_bound": lambda self, r, x, u: -r}, {}, "negative radius"),
        ({"jacobian_bound": lambda self, u: [1, 2]}, {}, "jacobian_bound"),
        ({"sampling_time": 0}, {}, "sampling_time"),
        ({"state_dimension": None}, {}, "state_dimension"),
        ({}, {"inputs": Grid(0, 1, 1e-5)}, "past the limit"),
        ({}, {"inputs": None}, "without inputs"),
        ({}, {"executor": 4}, "executor"),
        (
            {"jacobian_bound": SampledODE.jacobian_bound, "growth_bound": lambda self, r, x, u: r},
            {"disturbance": 0.1},
            "disturbance needs a jacobian_bound",
        ),
    ],
)
def test_bad_systems(changes, options, message):
    with pytest.raises(ValueError, match=message):
        table(variant(Pendulum, **changes), **options)


def test_switched_systems_are_integrated_exactly_and_abstracted_soundly(rng):
    modes = {k: (rng.normal(size=(2, 2)) - np.eye(2), rng.normal(size=2)) for k in (1, 2, 5)}
    system, x = SwitchedSystem(modes, sampling_time=0.3), rng.normal(size=2)
    A, b = modes[5]
    flow = solve_ivp(lambda _, y: A @ y + b, (0, 0.3), x, rtol=1e-11, atol=1e-12)
    assert np.allclose(system.step(x, 5), flow.y[:, -1])
    grid = Grid([-1, -1], [1, 1], 0.1)
    abstraction = GridAbstraction(system, grid, disturbance=0.2, measurement_error=0.01)
    assert FeedbackRefinement(abstraction).verify().proved
    with pytest.raises(ValueError, match="not one of the modes"):
        GridAbstraction(system, grid, [3])


def test_affine_systems_can_be_periodic_where_the_dynamics_are():
    wheel = LTISystem([[1, 0.2], [0, 0.8]], [0, 1])
    abstraction = GridAbstraction(wheel, ANGLES, Grid(0.2, 0.5, 0.1))
    assert FeedbackRefinement(abstraction).verify().status == "sampled"
    assert synthesize(abstraction, "G F mark", {"mark": Box([0, 0], [1.5, 3])}).wins([3, 1])
    with pytest.raises(ValueError, match="periodic along axis 0, but the dynamics are not"):
        GridAbstraction(wheel.replace(A=np.eye(2) / 2), ANGLES, [0])
