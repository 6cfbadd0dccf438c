"""The search prefers gains with a disk margin of 0.5, and never at the cost of the promise."""

import numpy as np
import pytest

import published
from controllers import design, kalman_gain, simulate
from controllers.search.tracking import robustness
from controllers.search.tracking.clearances import generous_sigmas
from controllers.search.tracking.run_search import RunSearch
from transys import Box, from_continuous

INF = np.inf


def fighter():
    """The unstable AFTI-16 of Bemporad's MPC demo, which is to pitch up by 10 degrees."""
    A = [
        [-0.0151, -60.5651, 0, -32.174],
        [-0.0001, -1.3411, 0.9929, 0],
        [0.00018, 43.2541, -0.86939, 0],
        [0, 0, 1, 0],
    ]
    B = np.array([[-2.516, -0.1689, -17.251, 0], [-13.136, -0.2514, -1.5766, 0]]).T
    angles = np.eye(4)[1::2]
    plant = from_continuous(A, B, 0.05, C=angles, H=angles, F=B / 100, E=np.eye(2) / 100)
    regions = {"attack": Box([-0.5, -INF], [0.5, INF]), "there": Box([-INF, 9.8], [INF, 10.2])}
    formula, limits = "G[0:80] attack & G[40:80] there", Box([-25, -25], [25, 25])
    return published.posed(plant, formula, limits, [0] * 4, 0.999, **regions)


PROBLEMS = {
    "cart_pole": published.PROBLEMS["cart_pole"],
    "either_or": published.either_or,
    "fighter": fighter,
}


def noisier(name, factor):
    problem = PROBLEMS[name]()
    plant = problem["plant"]
    return problem | {"plant": plant.replace(F=factor * plant.F, E=factor * plant.E)}


def with_lqg_gains(monkeypatch, problem):
    with monkeypatch.context() as patch:
        patch.setattr(RunSearch, "_robust_gains", lambda self, weights: None)
        return design(**problem)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_fair_margin_at_the_same_confidence_and_with_one_search(name, monkeypatch):
    problem = PROBLEMS[name]()
    assert with_lqg_gains(monkeypatch, problem).margins.disk.min() < 0.5
    monkeypatch.delattr(RunSearch, "_optimise")
    result = design(**problem)
    assert result.margins.disk.min() >= 0.5 and "WARNING" not in repr(result)
    assert result.guarantee.probability >= problem["confidence"]
    assert result.verify().proved and result.validate(1000)


def test_gains_that_have_the_margin_are_left_alone(designed, monkeypatch):
    ours, lqg = designed("pitch"), with_lqg_gains(monkeypatch, published.pitch())
    assert np.array_equal(ours.relation.K, lqg.relation.K)
    assert np.array_equal(ours.relation.L, lqg.relation.L)


def test_a_users_gain_is_kept_and_the_other_gives_the_margin(monkeypatch):
    lqg = with_lqg_gains(monkeypatch, fighter()).relation
    own_K, own_L = design(**fighter(), K=lqg.K), design(**fighter(), L=lqg.L)
    assert np.array_equal(own_K.relation.K, lqg.K) and own_K.margins.disk.min() >= 0.5
    assert np.array_equal(own_L.relation.L, lqg.L) and own_L.margins.disk.min() >= 0.5
    both = design(**fighter(), K=lqg.K, L=(L := kalman_gain(lqg.plant)))
    assert np.array_equal(both.relation.K, lqg.K) and np.array_equal(both.relation.L, L)
    assert "WARNING: the disk margin of input 0" in repr(both)


def test_gains_that_leave_little_room_are_tried_on_the_run_that_was_found():
    result = design(**noisier("cart_pole", 4))
    assert result.margins.disk.min() >= 0.5 and result.verify().proved


def test_the_promise_comes_first():
    problem = noisier("cart_pole", 7.5)
    result = design(**problem)
    assert result.guarantee.probability >= problem["confidence"] and result.verify().proved
    assert "WARNING: the disk margin" in repr(result)


def test_gains_that_only_look_comfortable_lose_nothing(monkeypatch):
    problem = PROBLEMS["cart_pole"]()
    lqg = with_lqg_gains(monkeypatch, problem).relation

    def misleading(self, weights):
        sluggish = weights * [1, 1, 1e6]
        return robustness.RobustGains(self.gains.with_made_up_noise(1e3), sluggish, True)

    monkeypatch.setattr(RunSearch, "_robust_gains", misleading)
    found = design(**problem).relation
    assert np.array_equal(found.K, lqg.K) and np.array_equal(found.L, lqg.L)


@pytest.mark.parametrize("limit", [10, 0.8])
def test_the_lasting_error_is_that_of_a_simulation(limit):
    """With wide inputs an output has the greatest share, and with narrow ones the input."""
    problem = PROBLEMS["cart_pole"]()
    result = design(**problem)
    narrowed = design(**problem | {"inputs": Box(-limit, limit)}).request
    gains, relation = RunSearch(narrowed, None, None, None).gains, result.relation
    runs = simulate(result.controller, 200, runs=2000)
    stds = np.c_[runs.x[:, -1] @ gains.scales.rows.T, runs.u[:, -1]].std(axis=0)
    shares = generous_sigmas(narrowed) * stds / gains.scales.columns
    steady = relation.concrete.gains(relation.concrete.steady_from)
    assert (shares.argmax() == 2) == (limit < 1)
    found = robustness._greatest_share(gains, relation.K, *steady)
    assert found == pytest.approx(shares.max(), rel=0.05)
