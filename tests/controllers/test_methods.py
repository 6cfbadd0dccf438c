import copy

import numpy as np
import pytest
from scipy.stats import binom, norm

from controllers import design, lq_gain, refine, simulate, synthesize
from controllers.guarantees.tails import outside
from controllers.logic.labelling import CellSet
from oracles import error_moments
from transys import Box, Gaussian, Grid, GridAbstraction, LTISystem, Polytope, Unrealizable

ROOM = LTISystem(0.9, 0.1, F=0.02, E=0.05)
GRIDS = {"states": Grid(15, 25, 0.02), "inputs": Grid(10, 30, 0.1)}
WARM = {"warm": Box(20.5, 21)}


def room(formula="F G warm", regions=WARM, plant=ROOM, **options):
    return design(plant, formula, regions, **GRIDS | {"initial": 16} | options)


def skewed(rng, shape):
    """Zero mean and unit variance, with a rare large jump."""
    return np.where(rng.random(shape) < 0.02, 7.0, -1 / 7)


def extreme(rng, shape):
    """Corners of the unit box; a third of the runs stay in one corner."""
    signs = rng.choice([-1.0, 1.0], shape)
    signs[: shape[0] // 3] = np.random.default_rng(0).choice([-1, 1], (shape[0] // 3, shape[1]))
    return signs


NOISES = {
    "gaussian": ({}, {}),
    "skewed": ({"distribution_free": True}, {"noise": skewed}),
    "bounded": ({"process_noise": 1, "sensor_noise": 1}, {"noise": extreme}),
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("formula", ["F G goal & G !wall", "!wall U goal", "F goal"])
def test_no_promise_is_broken_on_random_plants(formula, noise):
    designed, runs = 0, 3000
    for seed in range(6):
        rng = np.random.default_rng(seed)
        A = np.diag(rng.uniform(0.5, 1.05, 2)) + 0.08 * rng.normal(size=(2, 2))
        B, C = (scale * np.eye(2) + 0.05 * rng.normal(size=(2, 2)) for scale in (0.4, 1))
        level = 0.035 if noise == "gaussian" else 0.015
        plant = LTISystem(A, B, C=C, F=level * rng.uniform(-1, 1, (2, 2)), E=level * np.eye(2))
        goal = Box([0.2, 0.1], [0.55, 0.45])
        if seed % 2:
            goal = Polytope([[1, 1], [-1, -1], [1, -1], [-1, 1]], [0.95, -0.35, 0.4, 0.2])
        regions, start = (
            {"goal": goal, "wall": Box([-0.15, -0.3], [-0.1, 0.1])},
            np.array([-0.7, 0]),
        )
        grids = {"states": Grid([-1, -1], [1, 1], 0.04), "inputs": Grid([-1, -1], [1, 1], 0.1)}
        initial = Box(start - 0.08, start + 0.08)
        try:
            result = design(
                plant,
                formula,
                regions,
                **grids,
                initial=initial,
                confidence=0.9,
                **NOISES[noise][0],
            )
        except Unrealizable:
            continue
        designed += 1
        promise, time = result.guarantee, result.guarantee.settling_time
        assert min(promise.probability, promise.input_probability) >= 0.9 and result.verify().proved
        corner = start + 0.08 * rng.choice([-1, 1], 2)
        run = simulate(result.controller, time + 30, runs=runs, initial=corner, **NOISES[noise][1])
        in_goal, clear = goal.contains(run.z), ~regions["wall"].contains(run.z)
        clear_so_far = np.c_[np.ones(runs, bool), np.logical_and.accumulate(clear, axis=1)[:, :-1]]
        kept = {
            "F G goal & G !wall": np.c_[clear, (in_goal & clear)[:, time:]],
            "!wall U goal": (in_goal & clear_so_far)[:, : time + 1].any(axis=1, keepdims=True),
            "F goal": in_goal[:, : time + 1].any(axis=1, keepdims=True),
        }[formula]
        assert kept.sum(axis=0).min() >= binom.ppf(1e-6, runs, promise.probability)
        in_range = (abs(run.u) <= 1).all(axis=2).sum(axis=0).min()
        assert in_range >= binom.ppf(1e-6, runs, promise.input_probability)
        if noise == "bounded":
            assert promise.certain and promise.probability == 1 and kept.all() and in_range == runs
            assert (run.deviation <= promise.deviation_bound(np.arange(time + 30))).all()
    assert designed >= 4


def test_the_promises_hold_in_closed_form():
    result = room(initial=Gaussian(17, 0.04), estimate=16.9, confidence=0.99)
    promise, relation, steps = result.guarantee, result.relation, 300
    nominal = simulate(result.controller, steps).nominal_x[:, 0]
    planned = np.diff(nominal) * 10 + nominal[:-1]
    moments = list(error_moments(ROOM, relation.K, relation.L, [17], 0.04, [16.9], steps - 1))
    mean, std = np.array([[m, np.sqrt(np.diag(P)) + 1e-12] for m, P in moments]).transpose(1, 2, 0)
    z, u = norm(nominal[:-1] + mean[0], std[0]), norm(planned + mean[1], std[1])
    failing = (z.cdf(20.5) + z.sf(21))[promise.settling_time :]
    assert 1 - failing.max() >= promise.probability >= 0.99
    assert (u.cdf(30) - u.cdf(10)).min() >= promise.input_probability >= 0.99
    window = promise.settling_time, promise.settling_time + 99
    assert 1 - failing[:100].sum() >= promise.window_probability(*window) > 0.9
    assert promise.window_probability(window[0], 10**30) == 0
    with pytest.raises(ValueError, match="nothing is promised before"):
        promise.window_probability(0, 1000)


def test_the_distribution_free_tail_covers_every_two_point_law(rng):
    p, mean = rng.uniform(0.001, 0.999, 2000), rng.uniform(-0.2, 0.3, 2000)
    start, end, std = -rng.uniform(0.3, 3), rng.uniform(0.4, 3), rng.uniform(0.05, 0.5)
    values = mean + std * np.array([np.sqrt((1 - p) / p), -np.sqrt(p / (1 - p))])
    risk = (np.array([p, 1 - p]) * ((values < start) | (values > end))).sum(axis=0)
    assert risk.max() <= outside(-0.2, 0.3, start, end, std, True)
    assert outside(0, 0, -3, 3, 1, True) == pytest.approx(1 / 9)


@pytest.mark.parametrize("formula", ["F G warm", "F warm", "F G warm & G !hot", "!hot U warm"])
def test_an_early_error_does_not_spoil_a_later_goal(formula):
    blind = LTISystem(0.8, 0.2, C=0, F=0.01, E=1)
    regions = WARM | {"hot": Box(21.3, np.inf)}
    result = room(formula, regions, blind, initial=Box(14, 20))
    assert result.relation.epsilon >= 3 and result.guarantee.settling_time < 40
    assert result.verify().proved and result.validate(2000)


def test_a_goal_that_cannot_be_held_is_met_once_the_error_is_small():
    plant = LTISystem([[0, 0.8], [-0.8, 0]], [0, 1], C=[0, 0], H=[1, 0], F=[0.005, 0.005], E=1)
    grids = {"states": Grid([-2, -2], [2, 2], 0.05), "inputs": Grid(-0.5, 0.5, 0.05)}
    result = design(plant, "F far", {"far": Box(0.7, 1)}, **grids, initial=Box([-1, -1], [1, 1]))
    assert result.guarantee.settling_time > 8 and result.validate(2000)


def test_a_controller_that_cannot_go_on_says_when_it_stops():
    cart, grids = LTISystem(1, 1, F=0.002, E=0.002), {"states": Grid(0, 5, 0.02)}
    result = design(
        cart, "F end", {"end": Box(3, 4)}, **grids, inputs=Grid(0.2, 0.8, 0.05), initial=0
    )
    assert result.guarantee.settling_time <= result.guarantee.horizon < np.inf
    assert "may stop" in str(result) and result.validate(500)


def test_the_input_is_weighted_only_when_deadbeat_leaves_no_range():
    assert np.allclose(room().relation.K, lq_gain(ROOM))
    tight = {"inputs": Grid(20.55, 21.15, 0.02), "initial": 19}
    result = room(plant=ROOM.replace(F=0.03), **tight)
    assert 0 < result.relation.K < lq_gain(ROOM) and "weighted" in str(result)
    assert result.validate(4000)
    window = result.guarantee.window_probability
    assert window(200, 201, inputs=True) < window(200, 201) - 0.01
    with pytest.raises(Unrealizable, match="range of input 0") as refusal:
        room(plant=ROOM.replace(F=0.03), K=lq_gain(ROOM), **tight)
    assert refusal.value.best_confidence < 0.95


def test_the_best_confidence_in_a_refusal_can_be_had():
    noisy = ROOM.replace(F=0.1)
    with pytest.raises(Unrealizable, match="deep enough in 'warm'") as refusal:
        room(plant=noisy, confidence=0.9999)
    best = refusal.value.best_confidence
    assert str(best) in str(refusal.value)
    assert room(plant=noisy, confidence=best).guarantee.probability >= best
    with pytest.raises(Unrealizable, match=r"not solved on this grid.*no useful confidence"):
        room(regions={"warm": Box(40, 41)})
    with pytest.raises(Unrealizable, match="not solved with certainty on this grid"):
        room(process_noise=20, sensor_noise=1)
    with pytest.raises(Unrealizable, match="start is outside"):
        room(initial=5)


def test_bounded_noise_covers_patrols_and_deadlines():
    regions, formula = WARM | {"cool": Box(18, 18.6)}, "G F warm & G F cool & F[0:30] warm"
    result = room(formula, regions, process_noise=1, sensor_noise=Box(-0.5, 1))
    assert result.guarantee.certain and result.verify().proved
    noise = lambda rng, shape: np.where(extreme(rng, shape) > 0, 1, [-1, -0.5])  # noqa: E731
    z = simulate(result.controller, 300, runs=200, noise=noise).z
    assert regions["warm"].contains(z[:, :31]).any(axis=1).all()
    assert all(region.contains(z[:, 250:]).any(axis=1).all() for region in regions.values())


def test_a_noiseless_plant_is_certain():
    result = room(plant=LTISystem(0.9, 0.1), initial=Box(15.8, 16.2))
    assert result.guarantee.probability == 1 and result.validate(100)
    known = room(plant=LTISystem(0.9, 0.1)).controller.nominal.inputs
    assert known.lower > 10 and known.upper < 30  # round-off must not tip an input over its limit


def test_checks_reject_a_controller_with_no_margin():
    result = copy.copy(room())
    edge = synthesize(GridAbstraction(ROOM, **GRIDS), "F G warm", {"warm": Box(20.45, 20.55)})
    vars(result)["controller"] = refine(edge, result.relation)
    assert result.verify().condition == "guarantee"
    validation = result.validate(2000)
    assert not validation and "BROKEN" in str(validation)


def test_checks_reject_an_overstated_guarantee():
    result = room()
    true = result.plan.assessment
    for claim in ({"settled": true.settled - 1}, {"state_risk": true.state_risk * 0.99}):
        overstated = result.plan._replace(assessment=true._replace(**claim))
        assert (
            "less than is stated"
            in type(result)(overstated, result.relation, False).verify().detail
        )


def test_validation_notices_noise_that_breaks_the_assumptions(capsys):
    result = room()
    assert result.validate(2000, progress=True) and "validation" in capsys.readouterr().err
    assert not result.validate(2000, noise=lambda rng, shape: 6 * rng.normal(size=shape))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "G F warm & G warm"}, "term 'G F warm', which a probabilistic guarantee"),
        ({"formula": "X warm"}, "term 'X warm'"),
        ({"confidence": 1}, "confidence must be below 1"),
        ({"confidence": 95}, "confidence"),
        ({"confidence": np.nan}, "confidence"),
        ({"inputs": [10, 30]}, "inputs"),
        (
            {"plant": LTISystem(1, 0.1), "states": Grid(15, 25, 1, periodic=[0])},
            "cannot be periodic",
        ),
        ({"K": [1, 2]}, "K must have"),
        ({"regions": {"warm": Box([0, 0], [1, 1])}}, "dimension 2"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(ValueError, match=message):
        room(**arguments)


@pytest.mark.parametrize("formula", ["F warm", "!hot U warm"])
def test_checks_reject_a_deadline_that_is_too_early(formula):
    result = room(formula, WARM | {"hot": Box(22, np.inf)})
    ((deadline, risk),) = result.plan.assessment.goals
    hasty = result.plan.assessment._replace(goals=((deadline - 1, risk),))
    assert not type(result)(result.plan._replace(assessment=hasty), result.relation, False).verify()


def test_checks_reject_a_certain_patrol_with_no_margin():
    regions = WARM | {"cool": Box(18, 18.6)}
    result = room("G F warm & G F cool", regions, process_noise=1, sensor_noise=1)
    nominal = result.controller.nominal
    inside = [region.contains(nominal.states.points()) for region in regions.values()]
    loose = {
        name: CellSet(cells, cells) for name, cells in zip(nominal.regions, inside, strict=True)
    }
    for broken in (
        synthesize(nominal.abstraction, nominal.formula, loose),
        synthesize(nominal.abstraction, "G F sure0", nominal.regions),
    ):
        vars(result)["controller"] = refine(broken, result.relation)
        assert broken.verify() and "enough margin" in result.verify().detail
