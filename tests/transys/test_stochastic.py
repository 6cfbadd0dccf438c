import math

import numpy as np
import pytest

from transys import Gaussian, LTISystem, RandomVector, StochasticEmbedding


def test_round_off_asymmetry_is_accepted_and_real_asymmetry_is_not():
    covariance = Gaussian([0, 0], [[2, 1 + 4e-16], [1, 2]]).covariance
    assert (covariance == covariance.T).all()
    with pytest.raises(ValueError, match="covariance must be symmetric"):
        Gaussian([0, 0], [[2, 1.001], [1, 2]])
    with pytest.raises(ValueError, match="positive semidefinite"):
        Gaussian([0, 0], [[1, 2], [2, 1]])


def test_the_metric_has_its_closed_forms():
    distance = StochasticEmbedding(LTISystem(1, 1)).distance
    assert distance([3, 0], [0, 4]) == 5
    assert distance(Gaussian(0, 4), [0]) == pytest.approx(2 * math.sqrt(2 / math.pi))
    assert distance(Gaussian([0, 0], np.eye(2)), [0, 0]) == pytest.approx(math.sqrt(math.pi / 2))
    folded = math.sqrt(2 / math.pi) * math.exp(-0.5) + math.erf(1 / math.sqrt(2))
    assert distance(Gaussian(1e-6, 1e-12), [0]) == pytest.approx(1e-6 * folded)


def test_the_metric_is_the_mean_distance_of_samples(rng):
    a, b = (RandomVector(rng.normal(size=3), rng.normal(size=(3, k))) for k in (2, 4))
    w = rng.normal(size=(4, 100_000))
    gaps = a.mean - b.mean + (a.loading @ w[:2] - b.loading @ w).T
    assert (a - b).expected_norm() == pytest.approx(np.linalg.norm(gaps, axis=1).mean(), rel=0.01)


def test_the_covariance_settles_at_the_untransposed_lyapunov_solution():
    plant = LTISystem([[0, 1], [-0.5, -1]], [0, 1], F=[0, 3], initial=Gaussian([1, 1], np.eye(2)))
    embedded = StochasticEmbedding(plant)
    final = embedded.run(embedded.initial_states()[0], [[0]] * 100)[-1]
    assert np.allclose(final.covariance, [[21.6, -14.4], [-14.4, 21.6]])


def test_feedback_cancels_the_noise_that_it_has_seen():
    embedded = StochasticEmbedding(LTISystem(1, 1, F=2))
    x = embedded.step([5], [0])
    assert embedded.step(x, -x).distribution == Gaussian(0, 4)
    assert embedded.step(x, [0]).distribution == Gaussian(5, 8)
