"""What a game on the estimate promises, against closed forms and simulations."""

import copy

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import ndtr
from scipy.stats import binom, multivariate_normal, norm

import published
from controllers import (
    EstimateFeedback,
    design,
    load,
    plot_probability,
    plot_trajectories,
    simulate,
)
from controllers.automata.claims import ClaimAutomaton
from controllers.files import archive
from controllers.logic.parser import parse
from controllers.search.game import game_search
from oracles import clipped_runs, finite_truth, random_formula, words_of
from relations import EstimateRelation
from relations.testing import check_system, find_violation
from transys import (
    Box,
    EstimateAbstraction,
    Gaussian,
    Grid,
    KalmanEstimate,
    LTISystem,
    Polytope,
    Unrealizable,
)

GOAL = {"goal": Box(-1, 1)}


def cells(lower, upper, size):
    """Cells with their edges at the multiples of ``size``."""
    return Grid(np.add(lower, size / 2), np.subtract(upper, size / 2), size)


def rate(result, runs=4000, seed=0):
    z, u = clipped_runs(
        result, runs, result.guarantee.settling_time + 1, np.random.default_rng(seed)
    )
    assert result.request.limits.contains(u).all()
    return finite_truth(result.request.parsed, words_of(result, z)).mean()


@pytest.mark.parametrize(
    ("plant", "formula", "start", "exact"),
    [
        (LTISystem(1, 1, F=1), "X goal", 2, norm.cdf(0) - norm.cdf(-2)),
        (LTISystem(0, 1, F=1), "G[1:3] goal", 0, (2 * norm.cdf(1) - 1) ** 3),
        (LTISystem(0, 1, F=2), "F[1:4] goal", 0, 1 - (2 - 2 * norm.cdf(0.5)) ** 4),
        (LTISystem(1, 1, C=0, F=0.6, E=1), "X goal", Gaussian(0, 0.64), 2 * norm.cdf(1) - 1),
        (LTISystem(1, 1, F=0.1, E=0.8), "goal", Gaussian(0, 0.25), 2 * norm.cdf(2) - 1),
    ],
)
def test_the_bound_equals_a_closed_form(plant, formula, start, exact):
    result = design(
        plant,
        formula,
        GOAL,
        states=cells(-9, 9, 0.01),
        inputs=Box(-1, 1),
        initial=start,
        confidence=0.1,
    )
    assert result.guarantee.whole and exact - 2e-3 < result.guarantee.probability <= exact


def test_correlated_noise_has_its_closed_form():
    F, goal = np.array([[1, 0], [0.6, 0.8]]), Box([-1, -1], [1, 1])
    problem = {
        "inputs": Box(0, 0),
        "initial": [0, 0],
        "confidence": 0.1,
        "states": cells([-4, -4], [4, 4], 0.02),
    }
    result = design(LTISystem(np.eye(2), [1, 0], F=F), "X goal", {"goal": goal}, **problem)
    exact = multivariate_normal(cov=F @ F.T, seed=0).cdf(goal.upper, lower_limit=goal.lower)
    assert exact - 0.015 < result.guarantee.probability < exact


@pytest.mark.parametrize("name", ["car_park", "integrator"])
def test_the_bound_approaches_the_simulated_rate(name):
    problem, gaps = published.PROBLEMS[name]() | {"confidence": 0.02}, []
    problem["formula"] = {"car_park": "(map & !taken) U[0:20] park", "integrator": "F[0:4] goal"}[
        name
    ]
    for size in 0.5, 0.25, 0.125:
        result = design(**problem, states=cells([-20, -12], [12, 12], size))
        gaps.append(rate(result, 20_000) - result.guarantee.probability)
    assert gaps[0] > 1.5 * gaps[1] > 2.25 * gaps[2] > 0 and gaps[2] < 0.1


def test_no_promise_is_contradicted_on_random_plants():
    played, telling, runs = 0, 0, 4000
    for seed in range(24):
        rng = np.random.default_rng(seed)
        n = 2 + (seed % 8 == 7)
        A, sensors = np.eye(n) * rng.uniform(0.5, 1) + 0.2 * rng.normal(size=(n, n)), 1 + seed % 2
        C, E = rng.normal(size=(sensors, n)), rng.choice([0, 0.3]) * np.eye(sensors)
        F = 0.35 * rng.normal(size=(n, rng.integers(1, 3)))
        plant = LTISystem(
            A,
            rng.normal(size=(n, 2)),
            C=C,
            H=np.eye(2, n),
            F=F,
            E=E,
            offset=0.1 * rng.normal(size=n),
        )
        starts = [[0.1] * n, Box([-0.1] * n, [0.2] * n), Gaussian([0] * n, 0.1 * np.eye(n))]
        regions = {
            "a": Box([-0.7, -0.7], [0.7, 0.7]) | Box([-3, 1.5], [3, 3]),
            "b": Polytope([[1, 1], [-1, -1], [1, -1], [-1, 1]], [2.5, -0.2, 1.2, 1.2]),
        }
        text = f"X[2] ({random_formula(rng, 1, ['&', '|', 'X', 'F[]', 'G[]'])}) & X (!b U[1:3] a)"
        problem = {
            "states": Grid([-3] * n, [3] * n, 0.06 * (n - 1) ** 2),
            "inputs": Box([-1, -1], [1, 1]),
        }
        try:
            result = design(
                plant, text, regions, **problem, initial=starts[seed % 3], confidence=0.05
            )
        except Unrealizable:
            continue
        promised, seen = result.guarantee.probability, rate(result, runs, seed)
        played, telling = played + 1, telling + (seen < 0.99 and promised > seen - 0.15)
        assert seen * runs >= binom.ppf(1e-6, runs, promised), (seed, text)
    assert played >= 12 and telling >= 4


def test_an_expectation_is_no_more_than_at_any_point_of_the_cell(rng):
    """Against the exact Gaussian sum, for smooth, sharp and still axes."""
    stds, grid = rng.choice([0, 0.05, 0.15, 0.5], 2), Grid([-2, -2], [2, 2], 0.1)
    plant = LTISystem(0.6 * rng.normal(size=(2, 2)), np.eye(2), F=np.diag(stds), initial=[0, 0])
    abstraction = EstimateAbstraction(KalmanEstimate(plant, [0, 0], 2), grid, [[0.013, -0.2]])
    values = (rng.random(len(grid)) < 0.9) * (np.linalg.norm(grid.points(), axis=1) < 1.3) * 1.0
    chosen = rng.choice(len(grid), 60)
    images = abstraction.images(0, grid.point(chosen), grid.step / 2)
    bounds = abstraction.expected(abstraction.failure(1, values), images, np.zeros(60, int))
    edges = np.linspace(-2.05, 2.05, 42)
    for cell, bound in zip(chosen, bounds, strict=True):
        for x in grid.point(cell) + 0.05 * np.clip(rng.uniform(-2, 2, (8, 2)), -1, 1):
            y = plant.next_state(x, abstraction.inputs[0])
            first, second = (np.diff(ndtr((edges - y[k]) / (stds[k] + 1e-300))) for k in range(2))
            assert bound <= first @ values.reshape(grid.shape) @ second
    assert bounds.max() > 0.3 or not stds.all()


def test_the_filter_is_kalmans(rng):
    plant = LTISystem(
        rng.normal(size=(3, 3)),
        np.ones(3),
        C=rng.normal(size=(2, 3)),
        F=np.eye(3),
        E=np.eye(2),
        initial=Gaussian([0] * 3, np.eye(3)),
    )
    P = np.eye(3)
    for step in KalmanEstimate(plant, [0] * 3, 5).steps:
        M = P @ plant.C.T @ np.linalg.inv(plant.C @ P @ plant.C.T + np.eye(2))
        explained = M @ plant.C @ P
        assert np.allclose(step.M, M) and np.allclose(step.after, P - explained)
        assert np.allclose(step.shear @ explained @ step.shear.T, np.diag(step.spreads**2))
        assert (
            np.allclose(step.shear @ step.unshear, np.eye(3))
            and np.count_nonzero(step.spreads) == 2
        )
        P = plant.A @ (P - explained) @ plant.A.T + np.eye(3)


@pytest.fixture(scope="module")
def played(designed, tmp_path_factory):
    result, path = designed("integrator"), tmp_path_factory.mktemp("game") / "design.npz"
    result.save(path)
    return result, path


def test_design_turns_to_the_game_and_its_relation_holds(played):
    result, _ = played
    assert isinstance(result.controller, EstimateFeedback) and "game" in str(result)
    assert check_system(result.relation.abstract, blocking=True, examples=5)
    assert result.relation.verify() and find_violation(result.relation, examples=20)
    wrong = EstimateRelation(result.relation.abstract)
    vars(wrong)["interface"] = lambda action, *_: (np.zeros(1), action[1])
    assert wrong.verify().condition == "transition"


def test_after_its_task_the_plant_is_held(played):
    runs = simulate(played[0].controller, 300, runs=100)
    assert abs(runs.z[:, 50:]).max() < 15 and runs.deviation.shape == (100, 300)
    bound = played[0].guarantee.deviation_bound(np.arange(17))
    assert np.allclose(np.sqrt((runs.deviation[:, :17] ** 2).mean(axis=0)), bound, rtol=0.25)


def test_a_loaded_game_goes_on_where_it_was(played, tmp_path):
    controller, ys = copy.copy(played[0].controller), simulate(played[0].controller, 30).y[0]
    for y in ys[:3]:
        controller.step(y)
    controller.save(tmp_path / "controller.npz")
    loaded = load(tmp_path / "controller.npz")
    assert all(loaded.step(y) == controller.step(y) for y in ys[3:]) and loaded.finished
    assert load(played[1]).verify().proved and str(load(played[1])) == str(played[0])


@pytest.mark.parametrize(
    ("where", "change"),
    [
        ("policy.actions", np.zeros_like),
        ("policy.actions", lambda actions: np.roll(actions, 3, axis=1)),
        ("policy.claims", np.ones_like),
        ("policy.claims", np.zeros_like),
        ("policy.inputs", lambda inputs: 0.5 * inputs),
        ("policy.plant.E", lambda E: 1.2 * E),
        ("policy.formula", lambda text: text.replace("goal", "!goal")),
        ("design.formula", lambda text: "G[0:16] goal"),
        ("design.risk", lambda risk: 0.99 * risk),
        ("design.distribution_free", lambda _: True),
    ],
)
def test_what_is_altered_on_purpose_fails_verify(played, tmp_path, where, change):
    tree = place = archive.read(played[1])
    *keys, last = where.split(".")
    for key in keys:
        place = place[key]
    place[last] = change(place[last])
    archive.write(tmp_path / "altered.npz", tree)
    assert not load(tmp_path / "altered.npz").verify()


def test_the_plot_shows_the_probability_over_starts(played):
    ax = plot_probability(played[0], Figure().subplots())
    shown = ax.collections[0].get_array()
    assert shown.max() > 0.99 and shown.min() == 0
    assert (
        plot_probability(played[0], Figure().subplots(), axes=[1]).lines[0].get_ydata().max() > 0.99
    )
    assert (
        len(plot_trajectories(simulate(played[0].controller, 9, runs=3), Figure().subplots()).lines)
        == 3
    )
    with pytest.raises(ValueError, match="no such map"):
        plot_probability(design(**published.anaesthesia()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "G goal"}, "finite run can meet"),
        ({"K": 1}, "no use for K and L"),
        ({"distribution_free": True}, "Gaussian"),
        ({"states": Grid(-9, 9, 0.001)}, "past the limits"),
        ({"inputs": Box(-np.inf, 1)}, "bounded inputs"),
        (
            {
                "plant": LTISystem(np.eye(5), np.ones(5), H=np.ones(5), F=np.ones(5)),
                "initial": [0] * 5,
            },
            "5 states, past the limit",
        ),
    ],
)
def test_requests_that_the_game_cannot_serve(options, message):
    problem = {"plant": LTISystem(1, 1, F=1), "formula": "F goal", "regions": GOAL, "initial": 0}
    with pytest.raises(ValueError, match=message):
        design(**problem | {"states": Grid(-9, 9, 0.1), "inputs": Box(-1, 1)} | options)


def test_too_many_claims_at_one_step_are_named_as_the_cause():
    task = parse(" & ".join(f"F {name}" for name in "abcdefgh"), "abcdefgh")
    with pytest.raises(ValueError, match="256 ways to go on"):
        ClaimAutomaton(task)


def test_the_search_goes_on_to_a_grid_on_which_the_correction_is_smooth(monkeypatch):
    """On coarser ones the bound is near 0, and shows no trend."""
    monkeypatch.setitem(game_search._SIDES, 2, (12, 14, 16, 100))
    plant = LTISystem(0.9 * np.eye(2), 0.7 * np.eye(2), F=np.eye(2))
    arguments = {"inputs": Box([-1, -1], [1, 1]), "initial": [-4, -4], "confidence": 0.9}
    result = design(plant, "F[0:30] a", {"a": Box([3, -2], [9, 2])}, **arguments)
    assert result.guarantee.probability >= 0.9 and result.validate(1000)


def test_no_game_is_played_on_cells_far_wider_than_the_noise(monkeypatch):
    monkeypatch.setattr(game_search.GameSearch, "_play", lambda *_: pytest.fail("it was played"))
    with pytest.raises(Unrealizable) as refusal:
        design(**published.PROBLEMS["uav"]() | {"confidence": 0.975})
    assert 0.96 <= refusal.value.best_confidence < 0.975
