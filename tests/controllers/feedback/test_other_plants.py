"""``simulate`` and ``validate`` on plants that the controller was not made for."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import published
from controllers import Design, design, simulate
from controllers.guarantees.tracking.tracking_plan import TrackingPlan
from transys import Box, DiscreteMap, Gaussian, Grid, LTISystem, SampledODE, from_continuous

ROOM = LTISystem(0.9, 0.1, F=0.02, E=0.02)
WEAK = ROOM.replace(B=0.08)
LATE = LTISystem([[0.9, 0.1], [0, 0]], [0, 1], C=[1, 0], H=[1, 0], F=[0.02, 0], E=0.02)
WARM = {"warm": Box(20.5, 21)}


def room(formula="F G warm", plant=ROOM, **options):
    return design(plant, formula, WARM, **{"inputs": Box(10, 30), "initial": 16} | options)


def quiet(rng, shape):
    return np.zeros(shape)


class Cooling(DiscreteMap):
    state_dimension = input_dimension = 1

    def __init__(self, loss=0.0):
        self.loss = loss

    def dynamics(self, x, u):
        return 0.9 * x + 0.1 * u - self.loss * np.sin(x)


@pytest.fixture(scope="module")
def tracked():
    return room()


def by_hand(controller, plant, x, steps):
    controller.reset()
    outputs = []
    for _ in range(steps):
        linear = isinstance(plant, LTISystem)
        outputs.append(plant.H @ x if linear else x)
        x = plant.step(x, controller.step(plant.C @ x if linear else x))
    controller.reset()
    return outputs


METHODS = {
    "tracking": {},
    "grid": {"states": Grid(15, 25, 0.02), "inputs": Grid(10, 30, 0.1)},
    "game": {"formula": "F[0:20] warm", "states": Grid(15, 25, 0.05)},
    "tube": {
        "plant": Cooling(),
        "states": Grid(15, 25, 0.02),
        "process_noise": 0.002,
        "sensor_noise": 0.002,
    },
}


@pytest.mark.parametrize("method", METHODS)
def test_each_run_is_that_of_its_plant_stepped_by_hand(method):
    result = room(**METHODS[method])
    late = LATE.replace(initial=[16, 12], offset=[0.1, 0])
    starts = {WEAK: [16.0], late: [16.0, 12], ROOM.replace(C=1.1, H=2, initial=17): [17.0]}
    for plants in list(starts), [WEAK, Cooling(0.1), late], [late]:
        runs = simulate(result.controller, 25, runs=7, plant=plants, noise=quiet)
        for run, z in enumerate(runs.z):
            plant = plants[run % len(plants)]
            x = np.array(starts.get(plant, [16.0]))
            np.testing.assert_allclose(z, by_hand(result.controller, plant, x, 25), atol=1e-9)
        assert runs.x.shape == (7, 25, 2) and runs.estimate.shape == (7, 25, 1)
    assert not result.validate(200, plant=ROOM.replace(offset=-3))


def test_plants_are_dealt_in_turn_across_batches_and_workers(tracked):
    plants = [ROOM.replace(initial=start) for start in (15, 16, 17)]
    runs = simulate(tracked.controller, 3, runs=4001, plant=plants)
    np.testing.assert_array_equal(runs.z[:, 0, 0], 15 + np.arange(4001) % 3)
    with ThreadPoolExecutor(2) as pool:
        again = simulate(tracked.controller, 3, runs=4001, plant=plants, executor=pool)
    np.testing.assert_array_equal(again.z, runs.z)


def test_each_plant_has_its_own_noise_and_start(tracked):
    loud = ROOM.replace(F=[[0.3, 0.4]], E=0, initial=Gaussian(16, 4))
    runs = simulate(tracked.controller, 2, runs=8000, plant=[ROOM, loud])
    pushes = runs.x[:, 1] - 0.9 * runs.x[:, 0] - 0.1 * runs.u[:, 0]
    found = np.c_[pushes, runs.y[:, 0] - runs.x[:, 0], runs.x[:, 0]].reshape(-1, 2, 3).std(axis=0)
    np.testing.assert_allclose(found, [[0.02, 0.02, 0], [0.5, 0, 2]], rtol=0.05)


def test_the_model_itself_changes_nothing(tracked):
    usual = simulate(tracked.controller, 20, runs=6).z
    for plant in ROOM, [ROOM] * 4, Cooling():
        np.testing.assert_allclose(simulate(tracked.controller, 20, runs=6, plant=plant).z, usual)
    assert repr(tracked.validate(200, plant=ROOM)) == repr(tracked.validate(200))


def test_a_validation_says_that_the_promise_was_for_another_plant(tracked):
    near, far = (tracked.validate(500, plant=plant) for plant in (ROOM.replace(F=0.01), WEAK))
    assert near and not far and not near.promised and not far.promised
    assert "another plant, for which the promises were not made: THEY DO NOT" in repr(far)
    assert "BROKEN" not in repr(far) and "guaranteed" not in repr(near)
    mixed = tracked.validate(400, plant=[ROOM, ROOM, ROOM, WEAK])
    assert mixed.observations[0].frequency == 0.75 and "on 4 plants" in repr(mixed)


def test_a_wrong_plant_is_not_excused_by_saturating_and_may_overflow(designed):
    result, plant = designed("cart_pole"), published.PROBLEMS["cart_pole"]()["plant"]
    assert "unless saturated" in repr(result.validate(50))
    found = result.validate(50, steps=3000, plant=plant.replace(B=-plant.B))
    assert [row.frequency for row in found.observations] == [0, 0, 0]
    assert found.deviation[-1] == np.inf
    runs = simulate(result.controller, 3000, plant=plant.replace(B=-plant.B))
    assert not np.isfinite(runs.z[0, -1]).any()


@pytest.mark.parametrize("method", METHODS)
def test_every_controller_bears_a_plant_that_overflows(method):
    result = room(**METHODS[method])
    assert not result.validate(20, plant=ROOM.replace(A=1e30))


def test_a_plan_names_the_plants_of_its_simulations(tracked):
    class Several(TrackingPlan):
        def plants(self):
            return [ROOM.replace(initial=16), WEAK.replace(initial=16)]

    plan = tracked.plan
    result = Design(Several(plan.request, plan.relation, plan.witness, plan.risks), plan.relation)
    found = result.validate(100)
    assert found.promised and found.plants == 2 and "A PROMISE IS BROKEN" in repr(found)
    assert result.validate(100, plant=WEAK).promised
    last = simulate(result.controller, 60, runs=2).z[:, -1, 0]
    assert last[1] < 20.5 < last[0] and len(simulate(result.controller, 5).z) == 1


def test_a_bound_in_continuous_time_is_sampled_for_each_plant():
    def plant(pole, **more):
        return from_continuous(-pole, pole, 0.5, F=1, E=1, **more)

    result = room(plant=plant(0.2), process_noise=0.01, sensor_noise=0.01)
    plants = [plant(0.2), plant(8)]
    runs = simulate(result.controller, 2, runs=2000, plant=plants)
    for i, pole in enumerate((0.2, 8)):
        pushes = runs.x[i::2, 1] - plants[i].next_state(runs.x[i::2, 0], runs.u[i::2, 0])
        most = 0.01 * (1 - np.exp(-0.5 * pole)) / pole
        assert 0.9 * most < abs(pushes).max() <= most * (1 + 1e-9)
    assert result.validate(100, plant=plant(0.2)).promised
    assert result.validate(100, plant=plant(0.2001))


def test_an_ode_under_a_controller_for_its_linear_model():
    class Tank(SampledODE):
        state_dimension, input_dimension, sampling_time = 1, 1, 0.5

        def dynamics(self, x, u):
            return 0.2 * (u - x) - 0.001 * (x - 20) ** 2

    controller = room(plant=from_continuous(-0.2, 0.2, 0.5, F=0.01, E=0.01)).controller
    runs = simulate(controller, 20, plant=Tank(), noise=quiet)
    np.testing.assert_allclose(runs.z[0], by_hand(controller, Tank(), np.array([16.0]), 20), 1e-6)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (ROOM.replace(B=[[1, 1]]), "plant has 2 inputs, but the controller's model has 1"),
        ([ROOM, LATE.replace(C=None, E=None)], r"plant\[1\] has 2 sensors"),
        (LATE.replace(H=None), "2 outputs, but the controller's model has 1: the rows of H"),
        (LATE, "its start cannot be told"),
        (ROOM.replace(initial=Box(0, np.inf)), "initial must be a point, a bounded Box"),
        (type("Big", (Cooling,), {"state_dimension": 2})(), "2 states, but"),
        ([], "empty sequence"),
        ([ROOM] * 11, "runs must be at least 11"),
        ("room", "plant must be an LTISystem"),
    ],
)
def test_a_plant_that_does_not_fit_is_refused(tracked, plant, message):
    with pytest.raises(ValueError, match=message):
        simulate(tracked.controller, 5, runs=10, plant=plant)
    with pytest.raises(ValueError, match=message):
        tracked.validate(10, plant=plant)


def test_bounded_noise_needs_the_models_columns():
    result = room(process_noise=0.5, sensor_noise=0.5)
    with pytest.raises(ValueError, match=r"plant\.F has 2 columns, but the design's bound"):
        result.validate(10, plant=ROOM.replace(F=[[1, 1]]))
    assert result.validate(10, plant=ROOM.replace(F=None, E=None))
