import itertools

import numpy as np
import pytest

from case_studies import smart_building as study
from controllers import kalman_gain, lq_gain
from oracles import fractions, random_plant, true_rms
from relations import certify, deviation_bound
from relations.linear import moments
from transys import Box, CertificationError, Gaussian, LTISystem


@pytest.mark.parametrize("observer", [False, True])
@pytest.mark.parametrize("boxed", [False, True])
def test_the_bound_is_the_exact_deviation_and_never_below_it(rng, observer, boxed):
    plant = random_plant(rng, radius=None if observer else 0.9)
    n = len(plant.A)
    K, L = (lq_gain(plant, 0.3), kalman_gain(plant)) if observer else (None, None)
    centre, estimate, root = rng.normal(size=n), rng.normal(size=n), rng.normal(size=(n, n))
    initial, starts = Gaussian(centre, root @ root.T), [(centre, root @ root.T)]
    if boxed:
        initial = Box(centre - 0.5, centre + 0.5)
        starts = [(centre + step, 0) for step in itertools.product([-0.5, 0.5], repeat=n)]
    bound = deviation_bound(plant, K=K, L=L, initial=initial, estimate=estimate)
    steps = bound.horizon + 50
    exact = np.max([true_rms(plant, K, L, *start, estimate, steps) for start in starts], axis=0)
    assert (exact <= bound(np.arange(steps))).all()
    assert np.allclose(bound(np.arange(steps)), exact, rtol=1e-5)
    assert bound(np.inf) == bound.limit and bound.peak == pytest.approx(exact.max(), rel=1e-5)


def test_the_buildings_peaks(building):
    feedforward = deviation_bound(study.PLANT, initial=study.INITIAL, estimate=study.ESTIMATE)
    assert feedforward.peak == feedforward(27) == pytest.approx(2.7335, abs=5e-5)
    observer = building.relation.deviation_bound
    assert observer.peak == observer(0) == pytest.approx(2)
    assert observer.limit == pytest.approx(0.1284, abs=5e-5)


def test_round_off_is_covered_where_terms_cancel():
    T = np.array([[1, 1], [1, 1 + 2.0**-12]])
    plant = LTISystem(T @ np.diag([0.9, 0.1]) @ np.linalg.inv(T), [1, 0], H=[1, -1])
    bound, error = deviation_bound(plant, initial=[1, 1], estimate=[0, 0]), fractions([1, 1])[0]
    for t in range(300):
        assert abs(error[0] - error[1]) <= bound(t)
        error = fractions(plant.A) @ error


def test_underflow_is_covered():
    assert deviation_bound(LTISystem(0.5, 1, F=1e-200), initial=0)(1) >= 1e-200


def test_a_late_peak_is_covered_even_when_the_recursion_is_cut_short(monkeypatch):
    plant = LTISystem([[0.995, 0.05], [0, 0.995]], [0, 1], H=[1, 0])
    exact = true_rms(plant, None, None, [0, 1], 0, [0, 0], 1000)
    monkeypatch.setattr(moments, "_MAX_NUMBERS", 10)
    bound = deviation_bound(plant, initial=[0, 1], estimate=[0, 0])
    assert bound.horizon < exact.argmax() and (exact <= bound(np.arange(1000))).all()


def test_bounded_noise_has_its_closed_form():
    bound = deviation_bound(LTISystem(-0.5, 1, F=2), initial=0, process_noise=Box(-1, 3))
    assert bound.certain and bound([0, 1, 2]) == pytest.approx([0, 6, 7])
    assert bound.limit == pytest.approx(2 / 1.5 + 4 / 0.5)


def test_the_eigenvalue_bound_is_tighter_and_holds_without_noise(rng):
    plant = random_plant(rng, n=3, radius=0.9, noisy=False).replace(H=None)
    relation = certify(plant, initial=Box([-1] * 3, [1] * 3))
    assert relation.epsilon_eigenvalue < relation.epsilon
    for corner in itertools.product([-1, 1], repeat=3):
        assert (
            true_rms(plant, None, None, corner, 0, [0] * 3, 60).max() <= relation.epsilon_eigenvalue
        )
    assert certify(plant.replace(F=np.eye(3)), initial=[0] * 3).epsilon_eigenvalue is None


def test_refusals():
    with pytest.raises(CertificationError, match="not stable"):
        deviation_bound(LTISystem(1.1, 1), initial=0)
    with pytest.raises(CertificationError, match="too slowly"):
        deviation_bound(LTISystem(1 - 1e-9, 1), initial=1, estimate=0)
    with pytest.raises(ValueError, match="past the limit"):
        deviation_bound(LTISystem(np.eye(1001), np.ones(1001)), initial=np.zeros(1001))
    with pytest.raises(ValueError, match="whole numbers"):
        deviation_bound(LTISystem(0.5, 1), initial=0)(-1)
    plant = LTISystem(0.5, 1, F=1, E=1)
    for arguments, message in [
        ({"process_noise": 1}, "sensor_noise must be bounded too"),
        ({"process_noise": Box(0, np.inf), "sensor_noise": 1}, "process_noise must be bounded"),
        ({"process_noise": 1, "sensor_noise": 1, "initial": Gaussian(0, 1)}, "not a Gaussian"),
    ]:
        with pytest.raises(ValueError, match=message):
            deviation_bound(plant, **{"initial": 0} | arguments)
    with pytest.raises(ValueError, match="enters through F, which is zero"):
        deviation_bound(LTISystem(0.5, 1), initial=0, process_noise=1)
