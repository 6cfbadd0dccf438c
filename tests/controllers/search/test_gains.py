import numpy as np
import pytest

from controllers import is_detectable, is_stabilisable, kalman_gain, lq_gain
from oracles import random_plant
from transys import LTISystem

SHIFT = [[0, 1], [0, 0]]


def radius(matrix):
    return abs(np.linalg.eigvals(matrix)).max()


def iterated_gain(A, B, Q, R):
    S = np.eye(len(A))
    for _ in range(3000):
        K = np.linalg.solve(B.T @ S @ B + R, B.T @ S @ A)
        before, S = S, (A - B @ K).T @ S @ (A - B @ K) + K.T @ R @ K + Q
        if abs(S - before).max() <= 1e-14 * abs(S).max():
            break
    return K


def test_gains_are_the_limits_of_the_riccati_recursions(rng):
    p = random_plant(rng)
    D = np.diag(rng.uniform(0.5, 2, p.input_dimension))
    assert np.allclose(lq_gain(p, D), iterated_gain(p.A, p.B, p.H.T @ p.H, D.T @ D))
    assert np.allclose(kalman_gain(p).T, iterated_gain(p.A.T, p.C.T, p.F @ p.F.T, p.E @ p.E.T))


@pytest.mark.filterwarnings("ignore:no one stabilising")
def test_singular_problems_still_get_stabilising_gains(rng):
    for _ in range(10):
        plant = random_plant(rng, n=int(rng.integers(1, 6)), noisy=False)
        assert radius(plant.A - plant.B @ lq_gain(plant)) < 1
        assert radius(plant.A - kalman_gain(plant) @ plant.C) < 1


@pytest.mark.filterwarnings("error")
def test_nilpotent_dynamics_need_no_gain():
    assert np.allclose(lq_gain(LTISystem(SHIFT, [0, 1]), [[1]]), 0)
    assert np.allclose(kalman_gain(LTISystem(SHIFT, [0, 1], C=[1, 0], F=np.eye(2), E=1)), 0)


@pytest.mark.parametrize(
    ("plant", "weight"),
    [
        (LTISystem(1, 1, H=0), 1),
        (LTISystem(1.2, [1, 1]), None),
        (LTISystem([[2, -1], [1, 0]], [1, 0], H=[1, 1]), None),
    ],
)
def test_no_stabilising_optimum_warns(plant, weight):
    with pytest.warns(UserWarning, match="no one stabilising K"):
        assert radius(plant.A - plant.B @ lq_gain(plant, weight)) < 1


def test_stuck_eigenvalues_are_named(rng):
    T = np.linalg.qr(rng.normal(size=(2, 2)))[0]
    for basis in (np.eye(2), T):
        plant = LTISystem(basis @ np.diag([1.1, 0.5]) @ basis.T, basis[:, 1], C=basis[:, 1])
        assert not is_stabilisable(plant) and not is_detectable(plant)
        with pytest.raises(ValueError, match=r"not stabilisable.* 1\.1 "):
            lq_gain(plant)
        with pytest.raises(ValueError, match=r"not detectable.* 1\.1 "):
            kalman_gain(plant)


def test_weak_inputs_and_stable_stuck_modes_are_fine():
    assert is_stabilisable(LTISystem(np.diag([1.1, 0.5]), [1e-14, 1]))
    assert is_stabilisable(LTISystem(np.diag([1.1, 0.5]), [1, 0]))
    assert not is_stabilisable(LTISystem(np.eye(2), [1, 1]))
    with pytest.raises(ValueError, match="input_weight"):
        lq_gain(LTISystem(1, 1), [[1, 2]])
