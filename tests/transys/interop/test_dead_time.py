"""Transfer functions and delays, against closed forms and fine simulations."""

import control
import dead_time
import numpy as np
import pytest
from scipy import signal
from scipy.io import savemat

from controllers import design, load, simulate
from transys import (
    Box,
    Gaussian,
    Grid,
    Uncertain,
    from_continuous,
    from_mat,
    from_statespace,
    from_transfer_function,
)


def outputs(plant, u):
    x, found = np.zeros(plant.state_dimension), []
    for row in u:
        found.append(plant.C @ x)
        x = plant.next_state(x, row)
    return np.array(found)


def finely(above, below, delay, u, period, parts=20):
    """One channel, by SciPy. The delay is a whole number of the fine steps."""
    held = np.r_[np.zeros(round(delay / period * parts)), u.repeat(parts)][: len(u) * parts]
    time = np.arange(held.size) * period / parts
    return signal.lsim((above, below), held, time, interp=False)[1][::parts]


def matrix_finely(above, below, delay, u, period):
    found = np.zeros((len(u), len(above)))
    for i, j in np.ndindex(len(above), u.shape[1]):
        if np.any(above[i][j]):
            found[:, i] += finely(above[i][j], below[i][j], delay[i][j], u[:, j], period)
    return found


def assert_near(found, wanted, share=1e-8):
    assert (abs(found - wanted) <= share * abs(wanted).max(axis=0)).all()


@pytest.mark.parametrize("seed", range(30))
def test_a_matrix_of_transfer_functions_agrees_with_a_fine_simulation(seed):
    rng = np.random.default_rng(seed)
    (p, m), period = rng.integers(1, 4, 2), rng.choice([0.1, 0.5, 2])
    pool = [[1, 0], [1, 0, 0], [3, 1], [1, 0.2, 4], [1, 3, 3, 1], [1, -0.1], [2, 1, 0]]
    below = [[pool[k] for k in row] for row in rng.integers(len(pool), size=(p, m))]
    delay = rng.choice([0, 1, 7, 20, 33, 40, 59], (p, m)) * period / 20
    above = [
        [
            rng.normal(size=rng.integers(1, len(d) + (late > 0)))
            for d, late in zip(*row, strict=True)
        ]
        for row in zip(below, delay, strict=True)
    ]
    model = (above, below) if seed % 2 else control.tf(above, below)
    plant, u = from_transfer_function(model, period, delay=delay), rng.normal(size=(25, m))
    assert_near(outputs(plant, u), matrix_finely(above, below, delay, u, period))


@pytest.mark.parametrize("seed", range(20))
def test_stiff_and_badly_scaled_models_agree_with_their_partial_fractions(seed):
    rng = np.random.default_rng(seed)
    period, gain, order = 10.0 ** rng.integers(-7, 6), 10.0 ** rng.integers(-15, 15), 2 + seed % 9
    poles = -np.geomspace(0.02, 10.0 ** rng.integers(2, 8), order) / period
    zeros = poles[: rng.integers(order)] * rng.choice([-3, 2])
    gain *= np.prod(poles) / np.prod(zeros)
    delay, u = rng.uniform(0, 3) * period, rng.normal(size=(40, 1))
    model = signal.ZerosPolesGain(zeros, poles, gain)
    since = ((np.arange(40)[:, None] - np.arange(40)) * period - delay).clip(0)
    steps = sum(
        gain
        * np.prod(pole - zeros)
        / np.prod(pole - poles[poles != pole])
        / pole
        * np.expm1(pole * since)
        for pole in poles
    )
    wanted = steps @ np.diff(u, axis=0, prepend=0)
    assert_near(outputs(from_transfer_function(model, period, delay=delay), u), wanted, 1e-7)


@pytest.mark.parametrize("unit", [1, 1e-12, 1e9])
def test_poles_that_do_not_decay_are_not_doubled(unit):
    above, below = (
        [[[1], [2 * unit]], [[3], [6 * unit]]],
        [[[1, 0], [1, 1, 0]], [[2, 1, 0], [1, 0]]],
    )
    delay, u = [[0.5, 0.5], [0.5, 0.5]], np.random.default_rng(0).normal(size=(30, 2)) / [1, unit]
    plant = from_transfer_function((above, below), 0.5, delay=delay)
    assert np.isclose(np.linalg.eigvals(plant.A), 1).sum() == 1
    assert_near(outputs(plant, u), matrix_finely(above, below, delay, u, 0.5))
    late = from_transfer_function(([[unit], [1]], [1, -1]), 0.5, delay=[[0.2], [1.3]])
    assert (abs(np.linalg.eigvals(late.A)) > 1).sum() == 1


def test_slow_poles_that_differ_are_not_taken_for_copies():
    """Twin modes in one channel, and a near twin in the other, each of some 100,000 steps."""
    slow = np.polymul([1, 0, 1e-9], [1, 0, 1e-9])
    below = [[slow], [np.polymul(slow, [1, 0, 4e-9])], [np.polymul([1, 0, 2e-9], [1, 0.01])]]
    plant, u = from_transfer_function(([1], below), 1), np.ones((4000, 1))
    alone = [outputs(from_transfer_function(([1], own), 1), u) for (own,) in below]
    assert_near(outputs(plant, u), np.hstack(alone), 1e-7)


def test_regions_on_the_output_include_its_feedthrough():
    model, u = control.ss(-1, 1, 2, 0.5, outputs="flow"), np.ones((4, 1))
    plant = from_statespace(model, 1, H=model.C, delay=1)
    assert np.array_equal(plant.H, plant.C) and plant.outputs == ("flow",)
    assert outputs(plant, u)[:2, 0].tolist() == [0, 0.5]
    with pytest.warns(UserWarning, match=r"plant.replace\(H=np.eye\(1\)\) for the state"):
        either = from_statespace(control.ss(-1, 1, 1, 0.5), 1, H=1, delay=1)
    assert (either.H.tolist(), either.replace(H=np.eye(1)).H.tolist()) == ([[1, 0.5]], [[1, 0]])


def test_every_maker_takes_a_delay(tmp_path):
    A, B, C = [[0, 1], [-2, -3]], [[0, 1], [1, 0]], [[1, 0]]
    u, delay = np.random.default_rng(0).normal(size=(20, 2)), [0.3, 0.15]
    wanted = matrix_finely([[[1], [1, 3]]], [[[1, 3, 2]] * 2], [delay], u, 0.1)
    savemat(tmp_path / "m.mat", {"A": A, "B": B, "C": C, "Ts": 0.0})
    for plant in (
        from_continuous(A, B, 0.1, C=C, delay=delay),
        from_statespace(control.ss(A, B, C, 0), 0.1, delay=delay),
        from_mat(tmp_path / "m.mat", 0.1, delay=delay),
        from_transfer_function(signal.StateSpace(A, B, C, [[0, 0]]), 0.1, delay=delay),
    ):
        assert plant.state_dimension == 2 + 3 + 2
        assert_near(outputs(plant, u), wanted)


def test_a_model_in_discrete_time_takes_whole_steps():
    sampled, u = control.c2d(control.tf(1, [1, 3, 3, 1]), 0.05), np.ones((60, 1))
    wanted = finely([1], [1, 3, 3, 1], 0.15, u[:, 0], 0.05)[:, None]
    assert_near(outputs(from_transfer_function(sampled, delay=0.15), u), wanted)
    assert_near(outputs(from_statespace(control.ss(sampled), delay=0.15, H=[1, 0, 0]), u), wanted)
    pure = from_transfer_function(control.tf(2, 1), 1, delay=1.5)
    assert outputs(pure, np.arange(1.0, 5)[:, None]).ravel().tolist() == [0, 0, 2, 4]


def test_input_noise_is_held_and_delayed_as_the_input_is():
    plant = from_transfer_function(([[1], [2]], [1, 1]), 1, delay=1.5, input_noise=0.1, E=0.3)
    assert np.array_equal(plant.F, 0.1 * plant.B)
    assert np.array_equal(plant.E, 0.3 * np.eye(2))


@pytest.mark.parametrize(
    ("model", "more", "message"),
    [
        (([1, 0, 0], [1, 1]), {}, "improper"),
        (([1, 0], [1, 1]), {}, "feedthrough"),
        (([1], [0, 0]), {}, "denominator .* is zero"),
        (([0], [1, 1]), {}, "is zero"),
        (([1], [1, np.nan]), {}, "NaN"),
        (([1], [1, 1], 3), {}, "pair"),
        ("1/s", {}, "got str"),
        (([[[1], [1]], [[1]]], [1, 1]), {}, "table"),
        (([[2, 3]], [[[5, 1], [7, 1]]]), {"delay": 1}, "a gain is a list of one"),
        (([1], [1, 1]), {"delay": -1}, "at least 0"),
        (([1], [1, 1]), {"delay": [1, 2]}, "one for each of the 1 inputs"),
        (([1], [1, 1]), {"delay": 1e12}, "past the limit"),
        (([1], [1, 1]), {"input_noise": -1}, "negative"),
        (([1], [1, 1]), {"sampling_time": None}, "needs a sampling_time"),
        (control.tf(1, [1, 1], 1), {"delay": 0.5}, "whole number"),
    ],
)
def test_bad_models_are_refused(model, more, message):
    with pytest.raises(ValueError, match=message):
        from_transfer_function(model, **{"sampling_time": 1} | more)


def room(delay):
    return from_continuous(-0.2, 0.2, 1, F=0.01, E=0.01, delay=delay)


@pytest.mark.parametrize(
    "more",
    [
        {"initial": Gaussian(0.1, 1e-4), "estimate": 0.1, "K": 0.3, "L": 0.4},
        {"initial": Box(0, 0.1), "process_noise": 1, "sensor_noise": 1},
    ],
)
def test_no_argument_mentions_the_stored_inputs(more, tmp_path):
    result = design(room(2.5), "F G warm", {"warm": Box(0.8, 1.2)}, inputs=Box(-2, 2), **more)
    result.save(tmp_path / "room.npz")
    loaded = load(tmp_path / "room.npz")
    assert loaded.verify().proved
    assert simulate(loaded.controller, 3, initial=0.5).z[0, 0] == 0.5
    assert result.validate(200, plant=room(0.7)).observations[0].frequency > 0.9
    assert room(2.5).replace(H=2, initial=1).H.tolist() == [[2, 0, 0, 0]]
    with pytest.raises(ValueError, match="model's 1 state, but is for 2"):
        room(2.5).replace(initial=[1, 2])
    with pytest.raises(ValueError, match="an axis for each past input"):
        design(room(1), "F z0 >= 1", states=Grid(0, 2, 0.1), inputs=Box(-2, 2), initial=0)


def lag(gain, dead):
    return from_transfer_function(([gain], [4, 1]), 0.5, delay=dead, input_noise=0.01)


def two_lags(gain, dead):
    """At the centre the lags are equal, and one channel is zero."""
    model = control.tf([[[1], [gain + 2], [gain]]], [[[4, 1], [4 + gain, 1], [1, 1]]])
    return from_transfer_function(model, 0.5, delay=[dead, 0.5, 0.5])


def in_states(gain, dead):
    return from_continuous(-1, 2 + gain, 0.5, F=0.1, delay=dead**2)


@pytest.mark.parametrize(
    ("maker", "dead"),
    [
        (lag, (0, 1)),
        (lag, (0.3, 0.8)),
        (lag, (0.5, 1)),
        (lag, (1, 1)),
        (two_lags, (0.5, 1.5)),
        (in_states, (0, 1)),
    ],
)
def test_an_uncertain_delay_has_one_set_of_states(maker, dead):
    uncertain, rng = Uncertain(maker, gain=(-1, 1), dead=dead), np.random.default_rng(0)
    family, u = uncertain._family(), rng.normal(size=(12, uncertain.input_dimension))
    for point in zip(rng.uniform(-1, 1, 5), np.linspace(*dead, 5), strict=True):
        wanted = outputs(maker(*point), u)
        for plant in *family.plants(point), uncertain.at(gain=point[0], dead=point[1]):
            assert plant.state_dimension == uncertain.state_dimension
            assert_near(outputs(plant, u), wanted)
    assert_near(outputs(uncertain.at(gain=1, dead=2), u), outputs(maker(1, 2), u))


S, MOTOR = control.tf("s"), control.tf(2, [3, 1], outputs="speed")
MOTOR_STATES = control.ss(MOTOR)


@pytest.mark.parametrize(
    "model",
    [
        lambda a: (1 - a * S) / (a * S + 1) ** 2 - MOTOR * a + 1 / control.tf("s"),
        lambda a: MOTOR,
        lambda a: MOTOR_STATES,
        lambda a: signal.lti([], [-a, -1], a),
        lambda a: ([a], np.polyadd(np.polymul([a, 1], [1, 1]), [a])),
    ],
)
def test_models_of_other_tools_are_traced(model):
    def maker(a):
        return from_transfer_function(model(a), 1, delay=a)

    u = np.random.default_rng(0).normal(size=(12, 1))
    (traced,) = Uncertain(maker, a=(0.5, 1.5))._family().plants([0.7])
    assert_near(outputs(traced, u), outputs(maker(0.7), u))


def test_a_delay_that_the_survey_misses_is_refused():
    def spiked(a):
        return lag(1, 0.2 + max(1 - 1e5 * abs(a - 0.3141), 0))

    with pytest.raises(ValueError, match=r"a delay is not shown .* a=0\.314"):
        Uncertain(spiked, a=(0, 1))
    with pytest.raises(ValueError, match="written alike"):
        Uncertain(lambda a: two_lags(max(1 - 1e5 * abs(a - 0.3141), 0), 1), a=(0, 1))
    with pytest.raises(ValueError, match="at least 0"):
        Uncertain(lag, gain=(1, 2), dead=(-0.1, 1))
    with pytest.raises(ValueError, match="jump"):
        Uncertain(lambda d: from_transfer_function(([1, 2], [1, 1]), 1, delay=d), d=(0.5, 1.5))


def test_the_column_keeps_its_promise_in_continuous_time():
    result = dead_time.column()
    met, u = dead_time.column_runs(result.controller, 200)
    assert result.guarantee.probability >= 0.999 and met.all()
    assert abs(np.diff(u, axis=0, prepend=0)).max() <= 0.05


def test_a_delay_across_whole_steps_is_proved_from_boxes_that_end_on_them():
    def heater(dead):
        return from_transfer_function(([2], [4, 1]), 1, delay=dead, E=0.002)

    plant = Uncertain(heater, dead=(0.3, 2.15))
    result = design(plant, "G[25:30] abs(z0 - 1) <= 0.03", inputs=Box(-2, 2), confidence=0.999)
    assert all(np.isclose(result.relation.partition.upper, k, 0, 1e-12).any() for k in (1, 2))
    for dead in 0.3, 1, 1.45, 2.15:
        numbers = np.reshape([2, 4, dead], (3, 1, 1))
        z, _ = dead_time.continuous_runs(result.controller, *numbers, (0, 0.002), 31, 20)
        assert abs(z[25:] - 1).max() <= 0.03
