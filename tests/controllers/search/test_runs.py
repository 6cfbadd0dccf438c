"""What a run does between its samples and after its task, and how its faces are chosen."""

import numpy as np
import pytest

import published
from controllers import design, load, simulate
from published import robot
from transys import Box, LTISystem, Union

CART = LTISystem([[1, 1], [0, 1]], [0.5, 1], H=[1, 0], F=[0, 1e-4])
HOPPER = LTISystem(np.eye(2), np.eye(2), F=1e-3 * np.eye(2))
BOTH = Box([-1, -1], [1, 1])


def calm_run(result, steps):
    return simulate(result.controller, steps, noise=lambda _, shape: np.zeros(shape)).z[0]


def along_lines(z):
    shares = np.linspace(0, 1, 101)[:, None, None]
    return shares * z[1:] + (1 - shares) * z[:-1]


@pytest.mark.parametrize("name", ["either_or", "doors"])
def test_no_step_of_a_puzzle_passes_through_a_wall(name, designed):
    problem, result = published.PROBLEMS[name](), designed(name)
    z = calm_run(result, result.guarantee.settling_time + 1)
    assert not problem["regions"]["wall"].contains(along_lines(z)).any()
    assert "straight line" not in str(result)


@pytest.mark.parametrize(
    "formula", ["!wall U goal", "F G goal & G !wall", "G F goal & G F home & G !wall"]
)
def test_a_thin_wall_is_passed_round_and_not_jumped(formula):
    regions = {"wall": Box([1.9, -4], [2.1, 5]), "goal": Box([3.5, -0.5], [4.5, 0.5]), "home": BOTH}
    result = design(HOPPER, formula, regions, inputs=BOTH, initial=[0, 0])
    z = calm_run(result, 150)
    assert regions["goal"].contains(z).any() and not regions["wall"].contains(along_lines(z)).any()


def test_a_jump_that_cannot_be_helped_is_made_and_reported(tmp_path):
    regions = {"wall": Box([1.9, -40], [2.1, 40]), "goal": Box([3.5, -0.5], [4.5, 0.5])}
    result = design(HOPPER, "F[0:6] goal & G[0:6] !wall", regions, inputs=BOTH, initial=[0, 0])
    (step,) = np.flatnonzero(regions["wall"].contains(along_lines(calm_run(result, 7))).any(axis=0))
    result.save(tmp_path / "jump.npz")
    for report in map(str, (result, load(tmp_path / "jump.npz"))):
        assert f"line from step {step} to step {step + 1} of the run breaks '!wall'" in report


def test_a_door_may_be_jumped_once_it_is_open():
    regions = {"door": Box(1.4, 1.6), "key": Box(-1.1, -0.9), "goal": Box(2.8, 3.2)}
    plant, formula = LTISystem(1, 1, F=1e-3), "(!door U key) & F[0:5] goal"
    assert "straight line" not in str(design(plant, formula, regions, inputs=Box(-1, 1), initial=0))


def test_an_aircraft_holds_its_pitch_after_the_deadline(designed):
    z = calm_run(designed("afti16"), 400)[80:]
    assert abs(z[:, 0]).max() <= 0.5 and abs(z[:, 1] - 10).max() <= 0.2


def test_a_goal_with_no_deadline_is_reached_slowly_enough_to_stay():
    result = design(CART, "F goal", {"goal": Box(9, 11)}, inputs=Box(-1, 1), initial=[0, 0])
    z = calm_run(result, 100)[result.guarantee.settling_time :]
    assert abs(z - 10).max() <= 1


def test_a_run_that_cannot_stay_brakes_and_comes_back():
    """To be at 47 at step 10 it needs a speed of 7.5 there, and then it stops at 75 at best."""
    result = design(CART, "F[0:10] goal", {"goal": Box(47, 49)}, inputs=Box(-1, 1), initial=[0, 0])
    z = calm_run(result, 200)
    assert z.max() < 80 and 47 <= z[-1] <= 49


@pytest.mark.parametrize("steps", [25, 250, 1000])
def test_an_obstacle_is_passed_at_any_sampling(steps):
    regions = {"goal": Box([7, 7], [8, 8]), "wall": Box([3, 3], [5, 5])}
    formula, start = f"F[0:{steps}] goal & G[0:{steps}] !wall", [0.5, 0.5, 0, 0]
    assert design(robot(25 / steps), formula, regions, inputs=BOTH, initial=start).verify().proved


def test_a_forest_is_crossed():
    trees = Union(
        *(Box(p - 0.6, p + 0.6) for p in np.random.default_rng(0).uniform(2, 18, (40, 2)))
    )
    regions = {"goal": Box([19, 19], [20, 20]), "tree": trees}
    result = design(robot(1), "!tree U goal", regions, inputs=BOTH, initial=[0, 0, 0, 0])
    z = calm_run(result, result.guarantee.settling_time + 1)
    assert regions["goal"].contains(z).any() and not trees.contains(along_lines(z)).any()
