"""A rate is kept by every run, and its risk is counted."""

import copy

import numpy as np
import pytest
from scipy.special import ndtr

from controllers import design, load, simulate
from controllers.files import archive
from transys import (
    Box,
    DiscreteMap,
    Gaussian,
    Grid,
    LTISystem,
    Polytope,
    Uncertain,
    Unrealizable,
    from_continuous,
)

ROOM = LTISystem(0.9, 0.1, F=0.02, E=0.05, initial=16, outputs="heat")


class Adder(DiscreteMap):
    state_dimension = input_dimension = 1

    def dynamics(self, x, u):
        return x + u


def changes(u, first):
    return abs(np.diff(u, axis=1, prepend=np.broadcast_to(first, u[:, :1].shape)))


def wild(rng, shape):
    return rng.standard_cauchy(shape) * 30


@pytest.mark.parametrize("seed", range(6))
def test_no_input_of_any_run_breaks_its_rate(seed, tmp_path):
    rng = np.random.default_rng(seed)
    unit, rate = 10.0 ** rng.integers(-6, 7), np.r_[rng.uniform(0.1, 0.3), [0.2, np.inf][seed % 2]]
    B, delay = (np.eye(2) + rng.uniform(0, 0.3, (2, 2))) / unit, rng.uniform(0, 1, 2)
    plant = from_continuous(-np.eye(2), B, 0.5, F=0.01 * np.eye(2), E=0.01 * np.eye(2), delay=delay)
    goal = Box([1, 1], [1.4, 1.4]) | Polytope([[-1, -1]], [-9])
    limits = Box(np.array([0.1, -3]) * unit, np.array([3, 3]) * unit)
    noise = {"process_noise": 1, "sensor_noise": 1} if seed > 3 else {}
    formula = ["G[16:30] goal", "F G goal", "F goal"][seed % 3]
    result = design(
        plant, formula, {"goal": goal}, inputs=limits, rate=rate * unit, initial=[0, 0], **noise
    )
    assert result.validate(300)
    result.save(tmp_path / "rated.npz")
    loaded = load(tmp_path / "rated.npz")
    assert loaded.verify().proved and str(loaded) == str(result)
    runs = simulate(loaded.controller, 100, runs=50, noise=wild)
    moved = changes(runs.u, [0.1 * unit, 0])
    assert (moved <= rate * unit).all() and limits.contains(runs.u).all()
    assert moved[..., 0].max() > 0.999999 * rate[0] * unit
    assert runs.x.shape[2] == plant.state_dimension and runs.z.shape[2] == 2


def test_the_stated_risk_covers_the_exact_one_of_breaking_the_rate():
    """With no limit in reach, each input is affine in the noise, which gives its exact law."""
    result = design(
        ROOM, "G[30:32] 19 <= heat <= 22", inputs=Box(10, 40), rate=0.9, K=4, L=0.5, confidence=0.5
    )
    free = copy.copy(result.controller)
    free.limits = None
    draws = iter(np.eye(65, 64, -1).reshape(65, 32, 2).swapaxes(0, 1))
    u = simulate(free, 32, runs=65, noise=lambda rng, shape: next(draws)).u[..., 0]
    change = np.diff(u, prepend=10)
    mean, std = change[0], np.linalg.norm(change[1:] - change[0], axis=0)
    exact = np.sum(ndtr((mean - 0.9) / std) + ndtr((-mean - 0.9) / std))
    assert 1e-3 < exact <= 1 - result.guarantee.probability < 3 * exact


def test_the_observer_is_told_the_limited_input():
    quiet = LTISystem(0.9, 0.1, initial=16)
    controller = design(quiet, "F G z0 >= 18", inputs=Box(10, 30), rate=1, K=5, L=0.5).controller
    for y in 40, -40, 40:
        before, u = controller.estimate, controller.step(y)
        assert controller.estimate == pytest.approx(0.9 * before + 0.1 * u + 0.5 * (y - before))


def test_a_rate_that_is_too_slow_is_refused_and_named():
    task = {"formula": "G[12:20] 20 <= heat <= 21", "inputs": Box(10, 40)}
    assert design(ROOM, **task).verify().proved
    with pytest.raises(Unrealizable, match=r"not solved.*A rate above \[0\.1\]"):
        design(ROOM, **task, rate=0.1)


def test_a_file_that_claims_a_slower_rate_or_another_plant_fails(tmp_path):
    start = Gaussian(16, 0.01)
    result = design(ROOM, "G[30:40] 20 <= heat <= 21", inputs=Box(10, 30), rate=2, initial=start)
    result.controller.step(15)
    result.save(path := tmp_path / "rated.npz")
    assert load(path).controller.step(90) == result.controller.step(90)
    result.controller.reset()
    for spoil in (
        {"most": np.array([0.2])},
        {"plant": result.sections()["rate"]["plant"] | {"B": 1}},
    ):
        sections = result.sections()
        sections["rate"] |= spoil
        archive.write(path, sections)
        assert not load(path).verify()


def test_every_uncertain_plant_keeps_the_rate_unclipped(tmp_path):
    plant = Uncertain(lambda gain: LTISystem(0.8, 0.2 * gain, F=1, E=1, initial=0), gain=(0.7, 1.3))
    noise = {"process_noise": 0.001, "sensor_noise": 0.001}
    result = design(plant, "F G abs(z0 - 1) <= 0.05", inputs=Box(-2, 2), rate=0.05, **noise)
    result.save(tmp_path / "rated.npz")
    loaded = load(tmp_path / "rated.npz")
    assert loaded.verify().proved and loaded.validate(100, plant=plant.at(gain=0.7)).promised
    loaded.controller.limits = None
    runs = simulate(
        loaded.controller, 200, runs=80, noise=lambda rng, s: rng.choice([-1e-3, 1e-3], s)
    )
    assert 0.01 < changes(runs.u, 0).max() <= 0.05


def test_validate_counts_a_rate_that_holds_the_input_back():
    result = design(ROOM, "F G 20 <= heat <= 21", inputs=Box(-100, 100), rate=1)
    found = result.validate(300, noise=lambda rng, shape: 30 * rng.normal(size=shape))
    assert not found and found.observations[-1].frequency < 0.9


@pytest.mark.parametrize(
    ("plant", "more", "message"),
    [
        (ROOM, {"rate": 0}, "above 0"),
        (ROOM, {"rate": [1, 1]}, "one for each of the 1"),
        (ROOM, {"rate": np.nan}, "NaN"),
        (ROOM, {"rate": 1, "states": Grid(10, 30, 1)}, "leave out states"),
        (Adder(), {"rate": 1}, "only by a linear plant"),
    ],
)
def test_a_rate_that_cannot_be_kept_is_refused(plant, more, message):
    with pytest.raises(ValueError, match=message):
        design(plant, "F a", {"a": Box(20, 21)}, inputs=Box(10, 30), **more)
