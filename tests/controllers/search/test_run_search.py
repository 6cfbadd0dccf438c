import _thread
import itertools
import subprocess
import sys
from unittest.mock import Mock

import campaign
import numpy as np
import pytest
from scipy.stats import binom

import published
from controllers import design, kalman_gain, lq_gain, simulate
from controllers.search.tracking.run_search import RunSearch
from oracles import clipped_runs, finite_truth, words_of
from transys import Box, CertificationError, Gaussian, Grid, LTISystem, Unrealizable

ROOM = LTISystem(0.9, 0.1, F=0.05, E=0.05)
REGIONS = {"warm": Box(20.5, 21), "cool": Box(18, 18.6), "far": Box(40, 41), "ok": Box(15, 23)}


def room(formula="F G warm", plant=ROOM, **options):
    return design(plant, formula, REGIONS, **{"inputs": Box(10, 30), "initial": 16} | options)


def quiet(rng, shape):
    return np.zeros(shape)


@pytest.mark.parametrize("name", published.PROBLEMS)
def test_published_plants_reach_their_confidence(name, designed):
    problem = published.rod(40) if name == "rod" else published.PROBLEMS[name]()
    result, runs = design(**problem) if name == "rod" else designed(name), 1000
    promise = result.guarantee
    assert min(promise.probability, promise.input_probability) >= problem["confidence"]
    assert result.verify().proved and result.validate(runs)
    if promise.whole and promise.settling_time <= 70:
        z, _ = clipped_runs(result, runs, promise.settling_time + 1, np.random.default_rng(0))
        met = finite_truth(result.request.parsed, words_of(result, z))
        assert met.sum() >= binom.ppf(1e-6, runs, promise.probability)


def test_units_do_not_matter():
    problem = published.PROBLEMS["cart_pole"]()
    plant, S = problem["plant"], np.diag([1e4, 1e-3, 1e5, 1e-4])
    back = np.linalg.inv(S)
    other = LTISystem(
        S @ plant.A @ back,
        S @ plant.B / 1e5,
        C=plant.C @ back,
        H=plant.H @ back,
        F=S @ plant.F,
        E=plant.E,
    )
    ours, theirs = design(**problem), design(**problem | {"plant": other, "inputs": Box(-1e6, 1e6)})
    assert ours.guarantee.settling_time == theirs.guarantee.settling_time
    u, scaled = (simulate(result.controller, 40, noise=quiet).u for result in (ours, theirs))
    assert np.allclose(u, scaled / 1e5, atol=0.3)


@pytest.mark.parametrize("name", ["motor", "cart_pole", "either_or"])
def test_inputs_are_constant_at_rest_and_chatter_no_more_than_lqgs(name, monkeypatch, designed):
    result = designed(name)
    plant, time = result.request.plant, 3 * result.guarantee.settling_time + 60
    assert (
        np.ptp(simulate(result.controller, time + 50, noise=quiet).u[0, time:], axis=0).max() < 1e-6
    )
    # Bryson's rule: each input and output over its range.
    regions, limits = result.request.regions, result.request.limits
    width = np.min([region.radius for region in regions.values()], axis=0)
    K = lq_gain(plant.replace(H=plant.H / width[:, None]), np.diag(1 / limits.radius))
    monkeypatch.setattr(RunSearch, "_robust_gains", lambda self, weights: None)
    lqg = design(**published.PROBLEMS[name]() | {"K": K, "confidence": 0.5})
    ours, theirs = (
        np.diff(simulate(each.controller, time + 200, runs=20).u[:, time:], axis=1).std()
        for each in (result, lqg)
    )
    assert ours <= theirs


def test_an_unstable_plant_is_held_after_its_task():
    problem = published.PROBLEMS["cart_pole"]() | {"formula": "F[0:20] there"}
    result = design(**problem)
    z = simulate(result.controller, 1000, runs=20).z
    assert result.guarantee.whole and problem["regions"]["there"].contains(z[:, 100:]).mean() > 0.99


def test_the_input_uses_the_present_measurement():
    controller = room(plant=ROOM.replace(E=None)).controller
    first = controller.step([16.0])
    controller.reset()
    assert controller.step([16.1]) - first == pytest.approx(-0.1 * controller.relation.K.item())


def test_a_users_gains_are_kept():
    relation = room(K=5, L=0.45).relation
    assert (relation.K.item(), relation.L.item(), relation.M.item()) == (
        5,
        0.45,
        pytest.approx(0.5),
    )
    assert np.array_equal(
        room(L=kalman_gain(ROOM), initial=Box(15, 17)).relation.concrete.L, [kalman_gain(ROOM)]
    )
    blind = room(plant=ROOM.replace(F=0.02), K=0, L=0)
    assert not blind.relation.M.any() and "u(t + 1)" in str(blind)
    with pytest.raises(CertificationError, match="A - BK is not stable"):
        room(K=-5)


@pytest.mark.parametrize(
    "options",
    [
        {"inputs": Box(-np.inf, np.inf)},
        {"inputs": Box(0, np.inf)},
        {"inputs": Grid(10, 30, 7)},
        {"plant": LTISystem(0.9, [[0.1, 0.1]], F=0.02, E=0.05), "inputs": Box([0, 5], [30, 5])},
        {"plant": LTISystem(0.9, 0.1), "initial": Box(15, 17)},
        {"formula": "F (warm & F (cool & F warm))"},
        {"formula": "G[20:3000] warm", "plant": ROOM.replace(F=0.02)},
        {"formula": "(ok W warm) & (cool M ok) | G far"},
        {"formula": "true"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:inputs has only 3 points")
def test_odd_requests(options):
    result = room(**options)
    assert result.verify().proved and result.validate(200)


def test_a_finite_task_needs_no_stable_error():
    speed_only = LTISystem([[1, 0.1], [0, 1]], [0, 0.1], C=[0, 1], H=[1, 0], F=[0, 0.001], E=0.001)
    problem = {"regions": {"there": Box(0.9, 1.1)}, "inputs": Box(-1, 1), "initial": [0, 0]}
    result = design(speed_only, "F[0:60] there", **problem)
    assert result.validate(500) and result.guarantee.deviation_bound(np.inf) == np.inf
    with pytest.raises(ValueError, match="not detectable"):
        design(speed_only, "F G there", **problem)


def test_a_long_delay_and_a_fast_sampling_only_lengthen_the_run():
    A, last = np.eye(31, k=-1) + np.diag([0] * 30 + [0.5]), np.eye(31)[-1]
    delayed = LTISystem(A, np.eye(31)[0], C=last, H=last, F=0.002 * last, E=0.01)
    fast = LTISystem([[1, 0.004], [0, 1]], [0, 0.004], C=[1, 0], H=[1, 0], F=[0, 1e-4], E=0.001)
    for plant, least in (delayed, 31), (fast, 450):
        start = np.zeros(plant.state_dimension)
        result = design(plant, "F G a", {"a": Box(0.95, 1.05)}, inputs=Box(-1, 1), initial=start)
        assert least <= result.guarantee.settling_time < 3 * least


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"formula": "F G far"}, "in the long run, no inputs in range .* >= 40 of 'far'"),
        ({"formula": "F[0:2] warm"}, "at step 2, no inputs in range .* >= 20.5 of 'warm'"),
        ({"formula": "G warm"}, "at step 0"),
        ({"formula": "F G (warm & cool)"}, "no z is within both"),
        ({"process_noise": 20, "sensor_noise": 1}, "noise that no sensor foresees"),
    ],
)
def test_an_impossible_task_is_called_so_with_its_cause(options, cause):
    with pytest.raises(Unrealizable, match="is impossible.*" + cause) as refusal:
        room(**options)
    assert refusal.value.impossible and refusal.value.best_confidence is None


def test_the_best_confidence_can_be_had_and_is_near_the_limit():
    noisy = ROOM.replace(F=0.2)
    with pytest.raises(Unrealizable, match=r"no controller passes 0\.78") as refusal:
        room(plant=noisy, confidence=0.99)
    best = refusal.value.best_confidence
    assert 0.75 <= best <= room(plant=noisy, confidence=best).guarantee.probability < 0.783


def test_a_task_that_is_only_not_solved_names_its_limit():
    with pytest.raises(Unrealizable, match=r"not solved.*The limit: .*of input 0") as refusal:
        room(plant=ROOM.replace(F=0.1), inputs=Box(20.4, 21.1), initial=20.75, K=9)
    assert not refusal.value.impossible and "impossible" not in str(refusal.value)


def test_a_search_shows_its_stage_and_keeps_to_its_time(capsys):
    with pytest.raises(Unrealizable, match=r"within time_limit=0\.001 s"):
        design(**published.PROBLEMS["doors"](), time_limit=0.001)
    room(progress=True)
    assert "design" in capsys.readouterr().err


def test_ctrl_c_stops_the_solver(monkeypatch):
    from controllers.search.clock import Clock

    monkeypatch.setattr(Clock, "tick", lambda _: _thread.interrupt_main())
    with pytest.raises(KeyboardInterrupt):
        design(**published.PROBLEMS["doors"]())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": (10, 30)}, "must be a Box"),
        ({"inputs": Box([0, 0], [1, 1])}, "one for each column of B"),
        ({"initial": None}, "initial must be a point"),
        ({"time_limit": 0}, "time_limit"),
        ({"formula": "X[4000] X[4000] warm"}, "past the limit"),
        (
            {
                "plant": LTISystem(0.9 * np.eye(600), np.ones(600), H=np.ones(600)),
                "initial": [0] * 600,
            },
            "past the limit",
        ),
        ({"initial": Gaussian(16, 1), "process_noise": 1, "sensor_noise": 1}, "not a Gaussian"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        room(**options)


def test_no_kernel_is_compiled():
    program = (
        "import sys; sys.modules['numba'] = None; from controllers import design;"
        "from transys import Box, Grid, LTISystem; plant = LTISystem(0.5, 1, F=0.01);"
        "print(design(plant, 'F a', {'a': Box(1, 2)}, inputs=Box(0, 2), initial=0))"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).returncode == 0


def solved(*arguments, **options):
    return design(*arguments, **options).verify().proved


def test_gentler_gains_are_tried_where_a_wide_start_saturates_the_first():
    tank, level = LTISystem(1, 1, F=0.001, E=0.001), {"ok": Box(-0.05, 0.05)}
    assert solved(tank, "F G ok", level, inputs=Box(-0.1, 0.1), initial=Box(-3, 3))


def test_an_exact_sensor_of_a_conserved_sum_gets_a_moderate_filter():
    plant = LTISystem(np.eye(2), [2, -1], C=[1, 2], H=[1, 0], F=[2e-4, -1e-4])
    result = design(plant, "G[0:10] ok", {"ok": Box(1, 3)}, inputs=Box(-0.5, 0.5), initial=[2, 3])
    assert result.guarantee.probability > 0.999 and abs(result.relation.M).max() < 10


def test_a_constant_load_is_estimated_and_cancelled_for_ever():
    plant = LTISystem([[0.9, 0.1], [0, 1]], [0.1, 0], C=[1, 0], H=[1, 0], F=[0.02, 0], E=0.05)
    start, warm = Box([20, -3], [20, 3]), Box(20, 22)
    result = design(plant, "F G warm", {"warm": warm}, inputs=Box(0, 40), initial=start)
    assert result.verify().proved
    for load in -3, 3:
        x = np.array([20.0, load])
        result.controller.reset()
        for _ in range(300):
            x = plant.next_state(x, result.controller.step(x[:1]))
        assert warm.contains(x[:1])


def test_a_shaft_whose_measured_angle_cannot_rest_is_named_as_the_cause():
    A, sensors = [[1, 0.1], [0, 0.9]], {"C": [1, 0], "H": [0, 1], "F": [0, 0.005], "E": 5e-4}
    problem = {"regions": {"cruise": Box(0.9, 1.1)}, "inputs": Box(-3, 3), "initial": [0, 0]}
    motor = LTISystem(A, [0, 0.1], **sensors)
    assert solved(motor, "G[30:100] cruise", **problem)
    with pytest.raises(Unrealizable, match=r"must come to rest.*turning shaft"):
        design(motor, "F G cruise", **problem)


def test_an_input_may_rest_on_its_limit():
    quiet_room = LTISystem(0.5, 0.5, F=0.01, E=0.01)
    assert solved(quiet_room, "F G off", {"off": Box(-0.1, 0.1)}, inputs=Box(0, 1), initial=1)


def test_a_noiseless_refusal_blames_no_error_and_no_sensor():
    regions = {"near": Box(-0.1, 0.1), "far": Box(4.5, 9)}
    with pytest.raises(Unrealizable) as refusal:
        design(LTISystem(1, 1), "G[0:4] near & F[0:8] far", regions, inputs=Box(-1, 1), initial=0)
    assert "error up to" not in str(refusal.value) and "sensors" not in str(refusal.value)


def test_a_refusal_tries_few_more_runs_than_the_success_beside_it(monkeypatch):
    tried, consider = [], RunSearch._consider
    monkeypatch.setattr(RunSearch, "_consider", lambda *of: tried.append(1) or consider(*of))
    problem = published.building()
    design(**problem)
    for_success = len(tried)
    with pytest.raises(Unrealizable):
        design(**problem | {"confidence": 0.99})
    assert len(tried) - for_success <= 3 * for_success


@pytest.mark.parametrize("ticks", [1, 30, 300])
def test_time_is_looked_at_within_each_stage(ticks, monkeypatch):
    """A made-up clock runs out after so many looks, and the search must end at the next."""
    from controllers.search.clock import Clock

    looks = itertools.count()
    monkeypatch.setattr(Clock, "left", property(lambda _: ticks - next(looks)))
    with pytest.raises(Unrealizable, match="within time_limit"):
        design(**published.rod(30))
    assert next(looks) < ticks + 10


def test_a_large_plant_that_is_out_of_time_gets_no_proof_of_impossibility(monkeypatch):
    monkeypatch.delattr("controllers.search.refusal.impossibility")
    with pytest.raises(Unrealizable, match=r"not solved .* within time_limit"):
        design(**published.rod(201), time_limit=1e-9)


def test_the_papers_method_keeps_a_time_limit_only_if_it_is_given_one(monkeypatch):
    """A made-up clock takes a minute for each look."""
    minutes = itertools.count(0, 60)
    monkeypatch.setattr("controllers.search.clock.time", Mock(monotonic=lambda: next(minutes)))
    grids = {"states": Grid(15, 25, 0.02), "inputs": Grid(10, 30, 0.1)}
    assert room(**grids).verify().proved
    with pytest.raises(Unrealizable, match="on this grid within time_limit=200 s"):
        room(**grids, time_limit=200)


def test_a_users_gain_is_given_the_time_for_a_wide_start_to_fade():
    slow, start = LTISystem(0.997, 0.003, F=0.001), Gaussian([0], [[100]])
    assert solved(slow, "F G a", {"a": Box(-1, 1)}, inputs=Box(-1, 1), initial=start, K=0)


def test_a_tour_in_too_much_noise_is_not_lengthened_for_no_gain(monkeypatch):
    lengths, layout = [], RunSearch._layout
    monkeypatch.setattr(
        RunSearch, "_layout", lambda self, n, *more: lengths.append(n) or layout(self, n, *more)
    )
    cart = LTISystem([[1, 0.5], [0, 1]], [0.125, 0.5], H=[1, 0], F=[0, 0.1], E=0.15 * np.eye(2))
    ends = {"left": Box(-2.2, -1.8), "right": Box(1.8, 2.2)}
    with pytest.raises(Unrealizable, match="The best confidence found is"):
        design(cart, "G F left & G F right", ends, inputs=Box(-2, 2), initial=[0, 0])
    assert max(lengths) < 100


@pytest.mark.parametrize("seed", [123, 217])
def test_a_longer_run_gives_calmer_gains_the_time_to_settle(seed):
    assert solved(**campaign.request(seed, spare=0.02))


@pytest.mark.parametrize("formula", ["F far", "G F far & G F cool"])
def test_a_goal_out_of_reach_is_not_sought_at_every_length(formula, monkeypatch):
    lengths, layout = [], RunSearch._layout
    monkeypatch.setattr(
        RunSearch, "_layout", lambda self, n, *more: lengths.append(n) or layout(self, n, *more)
    )
    with pytest.raises(Unrealizable, match=r"The limit: the face .* of 'far'"):
        room(formula)
    assert max(lengths) < 100


def test_a_tour_is_found_although_the_first_lengths_show_no_progress():
    cart = LTISystem([[1, 0.1], [0, 1]], [0.005, 0.1], H=[1, 0], F=[0, 1e-4])
    ends = {"left": Box(-2.2, -1.8), "right": Box(1.8, 2.2)}
    assert solved(cart, "G F left & G F right", ends, inputs=Box(-0.5, 0.5), initial=[0, 0])
