"""What a design with no grid promises, against exact moments and simulations."""

import copy
import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import binom, multivariate_normal, norm

import published
from controllers import design, load
from controllers.files import archive
from controllers.guarantees.impossible.ceilings import impossibility
from controllers.guarantees.request import Request
from controllers.guarantees.tails import upcrossing
from controllers.logic.parser import parse
from oracles import affine_loop, clipped_runs, finite_truth, random_formula, words_of
from transys import Box, Gaussian, LTISystem, Polytope, Unrealizable

ROOM = LTISystem(0.9, 0.1, F=0.05, E=0.05)
REGIONS = {"warm": Box(20.5, 21), "cool": Box(18, 18.6), "hot": Box(22, np.inf)}


def room(formula, plant=ROOM, **options):
    return design(plant, formula, REGIONS, **{"inputs": Box(10, 30), "initial": 16} | options)


def random_problem(rng, noise):
    n = int(rng.integers(2, 5))
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.5, 1.1) / abs(np.linalg.eigvals(A)).max()
    B, H = np.eye(n, 2) + 0.2 * rng.normal(size=(n, 2)), np.eye(2, n)
    C = np.eye(2, n) + 0.2 * rng.normal(size=(2, n))
    plant = LTISystem(A, B, C=C, H=H, F=noise * rng.normal(size=(n, 2)), E=noise * np.eye(2))
    regions = {
        "a": Box([-0.6, -0.6], [0.6, 0.6]) | Box([-3, 1.5], [3, 3]),
        "b": Polytope([[1, 1], [-1, -1], [1, -1], [-1, 1]], [2, -0.3, 0.9, 0.9]),
    }
    starts = [np.zeros(n), Box([-noise] * n, [noise] * n), Gaussian([0] * n, noise**2 * np.eye(n))]
    return plant, regions, starts[rng.integers(3)]


def test_a_whole_formula_is_met_as_often_as_promised_with_clipping():
    designed, risky, runs = 0, 0, 4000
    for seed in range(40):
        rng = np.random.default_rng(seed)
        plant, regions, start = random_problem(rng, 0.15)
        text = f"X[3] ({random_formula(rng, 2, ['&', '|', 'U', 'F', 'X', 'F[]', 'G[]'])})"
        limits = Box([-2, -2], [2, 2])
        try:
            result = design(plant, text, regions, inputs=limits, initial=start, confidence=0.6)
        except Unrealizable:
            continue
        promise = result.guarantee
        designed, risky = designed + 1, risky + (promise.probability < 0.99)
        assert promise.whole and promise.probability >= 0.6 and result.verify().proved
        z, u = clipped_runs(result, runs, promise.settling_time + 1, rng)
        met = finite_truth(result.request.parsed, words_of(result, z)).sum()
        assert met >= binom.ppf(1e-6, runs, promise.probability), text
        assert limits.contains(u).all() and promise.input_probability == 1
    assert designed >= 20 and risky >= 5


def test_promises_for_each_step_hold_in_closed_form(rng):
    plant, _, start = random_problem(rng, 0.05)
    regions = {"goal": Box([0.2, -np.inf], [0.8, np.inf]), "out": Box([-np.inf, 1.5], [np.inf] * 2)}
    limits = Box([-2, -2], [2, 2])
    result = design(
        plant, "F G goal & G !out", regions, inputs=limits, initial=start, confidence=0.9
    )
    promise, time = result.guarantee, result.guarantee.settling_time
    given = result.request.plant.initial
    for x in [given.mean] if isinstance(given, Gaussian) else [given.lower, given.upper]:
        z, z_loading, u, u_loading = affine_loop(result, x, time + 60)
        z_std, u_std = (np.linalg.norm(a, axis=0) + 1e-300 for a in (z_loading, u_loading))
        first, second = (norm(z[:, k], z_std[:, k]) for k in range(2))
        failing = second.sf(1.5) + (first.cdf(0.2) + first.sf(0.8)) * (np.arange(len(z)) >= time)
        assert 1 - failing.max() >= promise.probability >= 0.9
        out_of_range = (norm(u, u_std).cdf(-2) + norm(u, u_std).sf(2)).sum(axis=1)
        assert 1 - out_of_range.max() >= promise.input_probability >= 0.9


@pytest.mark.parametrize(
    "formula", ["G F a & G F b", "F G b & F[2:9] a", "G (a -> F[0:6] b) & G F a", "a U b"]
)
def test_bounded_noise_never_breaks_a_certain_promise(formula):
    designed = 0
    for seed in range(3):
        rng = np.random.default_rng(seed)
        plant, regions, _ = random_problem(rng, 0.02)
        n, limits = plant.state_dimension, Box([-3, -3], [3, 3])
        bounds = {"process_noise": 1, "sensor_noise": 1, "initial": Box([-0.05] * n, [0.05] * n)}
        try:
            result = design(plant, formula, regions, inputs=limits, **bounds)
        except Unrealizable:
            continue
        designed, time = designed + 1, result.guarantee.settling_time
        assert result.guarantee.probability == 1 and result.verify().proved
        for noise in lambda s, r=rng: r.choice([-1, 1], s), np.ones, lambda s: -np.ones(s):
            z, u = clipped_runs(result, 100, time + 80, rng, noise)
            words = words_of(result, z)
            finite = {
                "G F a & G F b": f"X[{time}] (F a & F b)",
                "F G b & F[2:9] a": f"G[{time}:{time + 70}] b & F[2:9] a",
                "G (a -> F[0:6] b) & G F a": f"G[0:{time + 60}] (a -> F[0:6] b) & X[{time}] F a",
            }.get(formula, formula)
            assert finite_truth(parse(finite, "ab"), words).all() and limits.contains(u).all()
    assert designed >= 2


def test_each_visit_of_a_patrol_is_made_as_promised():
    result = room("G F warm & G F cool", ROOM.replace(F=0.1), confidence=0.97)
    z, loading, _, _ = affine_loop(result, np.array([16.0]), result.guarantee.settling_time + 60)
    law = norm(z[:, 0], np.linalg.norm(loading[..., 0], axis=0) + 1e-300)
    for term, due in result.plan.schedules.items():
        region = REGIONS[due.atom.name]
        visits = (law.cdf(region.upper) - law.cdf(region.lower))[due.first :: due.period]
        assert due.period > 1 and visits.size > 1 and visits.min() >= result.guarantee.probability
        assert f"every {due.period} steps from then on, z meets '{due.atom}'" in str(result), term
    assert result.validate(2000)


def test_skewed_noise_keeps_a_distribution_free_promise():
    result = room("G[12:15] warm", ROOM.replace(F=0.02), confidence=0.9, distribution_free=True)
    rng = np.random.default_rng(0)
    z, _ = clipped_runs(
        result, 5000, 16, rng, lambda s: np.where(rng.random(s) < 0.005, 199**0.5, -(199**-0.5))
    )
    rate = finite_truth(result.request.parsed, words_of(result, z)).mean()
    assert 1 > rate >= result.guarantee.probability >= 0.9


def test_the_upcrossing_is_the_bivariate_normals(rng):
    now, before, correlation = rng.uniform(0.1, 4, 8), rng.uniform(0.1, 4, 8), rng.uniform(0, 1, 8)
    for h, k, rho, found in zip(
        now, before, correlation, upcrossing(now, before, correlation), strict=True
    ):
        exact = multivariate_normal(cov=[[1, -rho], [-rho, 1]], seed=0).cdf([-h, k])
        assert found == pytest.approx(exact, abs=1e-6)
    odd = upcrossing(np.array([np.nan, np.inf, -1]), np.ones(3), np.full(3, 0.5))
    assert odd == pytest.approx([1, 0, norm.cdf(1)])


def test_a_long_window_beats_the_union_bound_and_still_holds(designed):
    result = designed("building")
    promise, first = result.guarantee, result.guarantee.settling_time
    z, _ = clipped_runs(result, 4000, first + 50, np.random.default_rng(0))
    kept = words_of(result, z)["comfort"][:, first:].all(axis=1).mean()
    window = promise.window_probability(first, first + 49)
    assert 1 - 50 * (1 - promise.probability) + 0.15 < window < kept
    assert promise.window_probability(first, first + 49, inputs=True) < window
    assert promise.window_probability(first, 10**30) == 0
    with pytest.raises(ValueError, match="nothing is promised before"):
        promise.window_probability(0, 1000)


def test_a_start_may_lie_on_a_face_but_not_past_it():
    regions = {"ok": Box(0.1, 5)}
    arguments = {"inputs": Box(0, 3), "confidence": 0.99}
    plant = LTISystem(0.5, 1, F=0.01, E=0.01)
    assert design(plant, "G[0:9] ok", regions, initial=0.1, **arguments).verify().proved
    for formula, start in ("G[0:9] ok", np.nextafter(0.1, 0)), ("!ok", 0.1):
        with pytest.raises(Unrealizable):
            design(plant, formula, regions, initial=start, **arguments)


@pytest.fixture(scope="module", params=["F G warm & G !hot & F[0:8] cool", "F[0:9] G[0:9] warm"])
def saved(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "design.npz"
    result = room(request.param, initial=Gaussian(16, 0.1))
    result.controller.step([16.1])
    result.save(path)
    return result, path


def test_a_loaded_design_goes_on_where_it_was_and_verifies_with_no_solver(saved):
    result, path = saved
    loaded, controller = load(path), copy.copy(result.controller)
    assert str(loaded) == str(result)
    assert all(loaded.controller.step([y]) == controller.step([y]) for y in range(16, 22))
    assert loaded.validate(100).observations == result.validate(100).observations
    program = (
        "import sys; sys.modules.update(dict.fromkeys(['highspy', 'scipy.optimize', 'picos']));"
        "import controllers; assert controllers.load(sys.argv[1]).verify().proved"
    )
    assert subprocess.run([sys.executable, "-c", program, path]).returncode == 0


@pytest.mark.parametrize(
    ("where", "change"),
    [
        ("tracker.u", lambda u: u + 1),
        ("tracker.x", lambda x: x + 0.3),
        ("tracker.K", lambda K: K * 0 + 17),
        ("tracker.K", lambda K: -K - 5),
        ("tracker.M", lambda M: M + 3),
        ("tracker.L", lambda L: L + 0.8),
        ("tracker.plant.F", lambda F: 1.05 * F),
        ("tracker.limits", lambda _: {"type": "box", "lower": [0.0], "upper": [99.0]}),
        ("design.risks.task", lambda risk: risk / 2),
        ("design.inputs.upper", lambda upper: upper - 8),
        ("design.formula", lambda text: text + " & X !warm & X warm"),
        ("design.task.upper", lambda upper: upper + 0.1),
        ("design.task.lower", lambda lower: lower - np.inf),
        ("design.confidence", lambda _: 1 - 1e-14),
        ("design.distribution_free", lambda _: True),
    ],
)
def test_what_is_altered_on_purpose_fails_verify(saved, tmp_path, where, change):
    tree = place = archive.read(saved[1])
    *keys, last = where.split(".")
    for key in keys:
        place = place[key]
    place[last] = change(place[last])
    archive.write(tmp_path / "altered.npz", tree)
    assert not load(tmp_path / "altered.npz").verify()


@pytest.mark.parametrize("name", ["step", "fresh", "inputs"])
def test_an_understated_risk_at_one_step_fails_verify(name):
    result = room("F G warm", ROOM.replace(F=0.1))
    risks = result.plan.risks
    getattr(risks, name)[getattr(risks, name).argmax()] *= 0.99
    assert "less than is stated" in result.verify().detail


def test_nothing_that_was_designed_is_called_impossible():
    for name in "building", "uav", "anaesthesia", "car_park", "integrator":
        assert impossibility(Request(**published.PROBLEMS[name]())) is None
