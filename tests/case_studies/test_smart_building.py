import functools

import numpy as np
import pytest

from case_studies import smart_building as study
from controllers import refine, simulate, synthesize
from oracles import fractions, semidefinite
from relations import certify
from transys import Grid, GridAbstraction, Unrealizable


@pytest.fixture(scope="module", autouse=True)
def each_design_once():
    """The script makes the same designs as the tests after it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(study, "guaranteed", functools.cache(study.guaranteed))
        yield


@pytest.fixture(scope="module")
def feedforward(building):
    relation = certify(study.PLANT, initial=study.INITIAL, estimate=study.ESTIMATE)
    return refine(building.nominal, relation)


def test_gains_and_epsilons(building, feedforward):
    K = [[13.4231, 0.9615, 0.5769], [1.0417, 14.6250, 0.4167]]
    L = [[0.5201, 0.0333], [-0.2239, 0.0262], [0.0022, 0.8196]]
    assert np.array_equal(building.relation.K.round(4), K)
    assert np.array_equal(building.relation.L.round(4), L)
    for controller, peak, steady in ((building, 2.11821, 0.1284), (feedforward, 3.96180, 0.4890)):
        assert controller.relation.epsilon == pytest.approx(peak, abs=1e-5)
        assert controller.relation.epsilon_steady == pytest.approx(steady, abs=5e-5)
        assert controller.verify().proved


def test_step_counts_at_full_resolution(building):
    nominal = building.nominal
    assert (len(nominal.states), len(nominal.inputs), nominal.domain_size) == (40401, 160801, 40401)
    steps = nominal.strategy.steps
    assert ((steps == 0).sum(), steps.max(), steps.sum()) == (81, 8, 168_597)
    assert nominal.steps_to_goal([16, 16, 0]) == 7


@pytest.mark.parametrize(("step", "total"), [(2, 168_636), (1, 168_597), (0.25, 168_597)])
def test_step_counts_with_coarser_inputs(step, total):
    abstraction = GridAbstraction(study.PLANT, study.STATES, Grid([10, 10], [30, 30], step))
    assert synthesize(abstraction, "F comfort", study.REGIONS).strategy.steps.sum() == total


def test_q_passes_both_lmis_in_fractions_and_a_shrunk_q_does_not(building):
    relation, plant = building.relation, study.PLANT
    A, B, C, F, E = map(fractions, (plant.A, plant.B, plant.C, plant.F, plant.E))
    K, L = fractions(relation.K), fractions(relation.L)
    closed = np.block([[A - B @ K, L @ C], [0 * A, A - L @ C]])
    G = np.block([[0 * F, L @ E], [F, -L @ E]])
    start = fractions([0, 0, 0, 0, -2, -5])
    for factor in (1, 1 - 1e-6):
        Q = fractions(relation.Q * factor)
        slacks = Q - start.T @ start, Q - closed @ Q @ closed.T - G @ G.T
        assert all(map(semidefinite, slacks)) == (factor == 1)
        assert bool(relation.verify(relation.Q * factor)) == (factor == 1)


def test_empirical_errors_lie_in_the_reference_ranges(building, feedforward):
    ranges = [(1.75, 2.89), (0.38, 0.68), (0.433, 0.536), (0.1217, 0.1357)]
    errors = np.vstack([study.empirical_errors(c, 400, 1) for c in (feedforward, building)])
    for values, (low, high) in zip(errors, ranges, strict=True):
        assert np.mean((low <= values) & (values <= high)) > 0.975


def test_the_script_prints_the_table_and_draws(tmp_path, capsys):
    study.main(["--figure", str(tmp_path / "figure.png"), "--runs", "5"])
    assert "2.1182 (2.1194)" in capsys.readouterr().out
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_the_design_keeps_its_promises_over_ten_thousand_runs():
    result = study.guaranteed(0.95)
    promise = result.guarantee
    assert promise.settling_time <= 60 and result.verify().proved and result.validate(10_000)
    runs = simulate(result.controller, 200, runs=10_000, seed=3)
    comfort = study.REGIONS["comfort"].contains(runs.z[:, promise.settling_time :])
    assert comfort.mean(axis=0).min() >= promise.probability >= 0.95
    assert ((runs.u >= 10) & (runs.u <= 30)).all(axis=2).mean(axis=0).min() >= 0.95


def test_the_limits_of_confidence():
    guarantee = study.guaranteed(0.975).guarantee
    assert guarantee.probability >= 0.975
    assert guarantee.window_probability(5000, 5000) == pytest.approx(0.980, abs=5e-4)
    with pytest.raises(Unrealizable, match=r"0\.979, which succeeds, and 0\.98\."):
        study.guaranteed(0.999)
