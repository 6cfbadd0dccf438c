"""A controller saturates and tells its observer, or else says that it may wind up."""

import copy

import numpy as np
import pytest

from controllers import Chain, design, load, refine, relate, synthesize
from transys import Box, Grid, GridAbstraction, LTISystem

ROOM, WARM = LTISystem(0.9, 0.1, F=0.02, E=0.05), {"warm": Box(20, 21)}
METHODS = {
    "tracking": {"inputs": Box(10, 30)},
    "grid": {"inputs": Grid(10, 30, 0.25), "states": Grid(15, 25, 0.02), "K": 2},
}


def behind_an_actuator(controller, limits, x, glitch):
    """The inputs asked for and the last estimation error, with one reading off by ``glitch``."""
    plant, asked = controller.plant, []
    for step in range(200):
        asked.append(controller.step(plant.C @ x + glitch * (step == 50)))
        x = plant.A @ x + plant.B @ np.clip(asked[-1], limits.lower, limits.upper) + plant.offset
    return np.array(asked), abs(x - controller.estimate).max()


@pytest.mark.parametrize("noise", [{}, {"process_noise": 1, "sensor_noise": 1}])
@pytest.mark.parametrize("method", METHODS)
def test_a_lasting_design_saturates_when_that_is_unlikely(method, noise, tmp_path):
    result = design(ROOM, "G warm", WARM, initial=20.5, **METHODS[method], **noise)
    result.save(tmp_path / "room.npz")
    loaded = load(tmp_path / "room.npz")
    verdict = loaded.verify()
    assert verdict.proved and "wind up" not in str(verdict) and str(loaded) == str(result)
    assert ("unless an input has saturated" in verdict.detail) == (not noise)
    assert "until an input first saturates" in loaded.controller.verify().detail
    asked, miss = behind_an_actuator(loaded.controller, Box(10, 30), np.array([20.5]), 500)
    assert asked.min() == 10 and asked.max() <= 30 and miss < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_one_that_often_leaves_its_range_says_that_it_may_wind_up(method):
    problem = METHODS[method] | {"K": 8, "initial": 20.5, "confidence": 0.8}
    result = design(ROOM.replace(F=0.5, E=0.05), "G wide", {"wide": Box(17, 24)}, **problem)
    assert result.controller.limits is None and result.guarantee.input_probability < 0.999
    for text in result, result.verify(), result.controller.verify():
        assert "may wind up" in str(text) and "saturated before" not in str(text)


def test_validation_counts_an_input_that_the_controller_clips_and_ends_that_runs_promises():
    result = design(ROOM, "G warm", WARM, initial=20.5, inputs=Box(10, 30), K=5)
    calls = iter(range(1000))

    def one_bad_reading(rng, shape):
        return np.tile([0, 1e4 * (next(calls) == 5)], (shape[0], 1))

    warm, inputs = result.validate(50, noise=one_bad_reading).observations
    assert (warm.frequency, inputs.frequency) == (1, 0) and "saturated" in warm.promise
    assert result.validate(500)


def test_a_run_that_itself_leaves_the_range_is_named():
    result = design(
        LTISystem(1.3, 1, F=0.001), "F[0:9] a", {"a": Box(6, 8)}, inputs=Box(-1, 1), initial=0
    )
    step = np.flatnonzero(abs(result.relation.run.u) > 1)[0]
    assert f"nominal input itself does at step {step}" in result.controller.verify().detail


def test_a_hierarchical_controller_saturates_at_the_limits_that_it_was_related_for(tmp_path):
    cart, point = LTISystem([[1, 0.1], [0, 0.8]], [0, 0.2], C=[1, 0], H=[1, 0]), LTISystem(1, 0.1)
    line = GridAbstraction(point, Grid(-2, 2, 0.02), Grid(-1, 1, 0.25))
    nominal, limits = synthesize(line, "G F a & G F !a", {"a": Box(0, 2)}), Box(-5, 5)
    assert "may wind up" in str(refine(nominal, relate(cart, point, inputs=Box(-1, 1)), 1).verify())
    refine(nominal, relate(cart, point, inputs=Box(-1, 1), limits=limits), 1).save(tmp_path / "c")
    controller = load(tmp_path / "c")
    for verdict in controller.verify(), Chain(controller).verify():
        assert verdict.proved and "first saturates" in verdict.detail and "wind" not in str(verdict)
    asked, miss = behind_an_actuator(controller, limits, np.array([1.0, 0]), 100)
    assert abs(asked).max() == 5 and miss < 1e-6


def test_a_lost_measurement_only_predicts(building):
    room = LTISystem(0.9, 0.1, F=0.02, E=0.05, offset=0.3, initial=16)
    tracked = design(room, "F G z0 >= 20", inputs=Box(10, 30))
    for controller in tracked.controller, copy.copy(getattr(building, "controller", building)):
        controller.reset()
        controller.step(controller.plant.C @ controller.estimate + 0.1)
        before, u = controller.estimate, controller.step(None)
        assert controller.estimate == pytest.approx(
            controller.plant.next_state(before, u), abs=1e-12
        )
