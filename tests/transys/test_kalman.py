import numpy as np
import pytest

from controllers import design, load, simulate
from transys import Box, Gaussian, Grid, KalmanEstimate, LTISystem


@pytest.mark.parametrize("factor", [0.1, 1 / 3, 2.54, 1e-7, 1e9 / 7, 1])
def test_a_reading_in_a_second_unit_changes_nothing(factor):
    C, E = np.array([[0.7, 1.3]]), np.array([[0.9]])
    one = LTISystem([[1, 0.1], [0, 0.9]], [0, 1], C=C, E=E, F=np.eye(2), initial=[0, 0])
    two = one.replace(C=np.r_[C, factor * C], E=np.r_[E, factor * E])
    P = np.zeros((2, 2))
    for step in KalmanEstimate(two, [0, 0], 8).steps:
        M = P @ C.T / (C @ P @ C.T + E @ E.T)
        P = P - M @ C @ P
        assert np.allclose(step.M, np.c_[M, [0, 0]]) and np.allclose(step.after, P)
        P = one.A @ P @ one.A.T + np.eye(2)


def test_a_second_sensor_with_noise_of_its_own_is_used():
    plant = LTISystem(1, 1, C=[[1], [1]], E=1e-3 * np.eye(2), initial=Gaussian(0, 1))
    assert np.allclose(KalmanEstimate(plant, 0, 0).at(0).M, 0.5)


def test_a_tiny_doubt_about_the_start_is_followed_while_it_grows():
    plant = LTISystem(2, 1, E=1, initial=Box(-1e-16, 1e-16))
    assert KalmanEstimate(plant, 0, 60).at(60).bias == pytest.approx(2**60 * 1e-16)
    assert len(KalmanEstimate(plant.replace(A=0.5), 0, 60).steps) == 1


def test_an_exact_reading_of_a_conserved_sum_gets_no_weight():
    """0.1 + 0.2 - 0.3 is 3e-17 in floating point, which is no news of the noise."""
    plant = LTISystem(np.eye(3), [1, -1, 0], C=[1, 1, 1], F=[0.1, 0.2, -0.3], initial=[0, 0, 0])
    step = KalmanEstimate(plant, [0, 0, 0], 4).at(4)
    assert not step.M.any() and np.allclose(step.after, 4 * plant.F @ plant.F.T)


def test_exact_sensors_that_differ_in_their_last_digits_do_not_give_the_state():
    plant = LTISystem(
        np.eye(2), [1, 0], C=[[1, 3], [0.1, 0.3 + 1e-13]], initial=Box([0, 0], [1, 1])
    )
    step = KalmanEstimate(plant, [0.5, 0.5], 1).at(1)
    assert not step.M.any() and np.allclose(step.bias, np.eye(2) / 2)


@pytest.mark.parametrize("noise", [{"F": 0.2, "E": 2}, {"F": 0, "E": 0.1}], ids=["early", "blind"])
def test_after_a_game_the_plant_is_held_even_from_a_start_that_was_not_foreseen(noise, tmp_path):
    problem = {"inputs": Box(-9, 9), "initial": 0, "confidence": 0.8, "states": Grid(-3, 3, 0.05)}
    result = design(LTISystem(1.2, 1, **noise), "G[0:2] a", {"a": Box(-1, 1)}, **problem)
    result.save(tmp_path / "game.npz")
    runs = simulate(load(tmp_path / "game.npz").controller, 300, runs=20, initial=0.1)
    assert abs(runs.x).max() < 15
