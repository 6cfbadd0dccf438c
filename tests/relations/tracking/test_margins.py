"""Stability margins, against python-control and against loops that are really scaled or delayed."""

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are

from relations.tracking.margins import disk_margins, stability_margins
from transys import LTISystem, from_continuous

ONE = np.eye(1)


def lqg(plant, price=1.0, noise=1.0):
    A, B, C, eye = plant.A, plant.B, plant.C, np.eye(len(plant.A))
    R, V = price * np.eye(B.shape[1]), noise * np.eye(len(C))
    S, P = solve_discrete_are(A, B, eye, R), solve_discrete_are(A.T, C.T, eye, V)
    M = P @ C.T @ np.linalg.inv(C @ P @ C.T + V)
    return np.linalg.solve(B.T @ S @ B + R, B.T @ S @ A), M, A @ M


def random_loop(seed):
    rng = np.random.default_rng(seed)
    n, m, p = rng.integers(1, 6), rng.integers(1, 3), rng.integers(1, 3)
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.6, 1.3) / abs(np.linalg.eigvals(A)).max()
    plant = LTISystem(A, rng.normal(size=(n, m)), C=rng.normal(size=(p, n)))
    K, M, L = lqg(plant, *10 ** rng.uniform(-2, 1, 2))
    return plant, plant, K, M * (seed % 3 > 0), L


def opened(plant, model, K, M, L, i):
    """A, b and c of the loop that is cut at input i: it takes the actuator's u_i, and gives u_i."""
    n, others = len(plant.A), np.diag(np.arange(len(K)) != i)
    u = np.hstack([-K @ M @ plant.C, K @ M @ model.C - K])
    A = block_diag(plant.A, model.A - L @ model.C) + np.vstack([plant.B @ others, model.B]) @ u
    A[n:, :n] += L @ plant.C
    return A, np.r_[plant.B[:, i], np.zeros(len(model.A))][:, None], u[[i]]


def stable(cut, factor=1.0, delay=0):
    A, b, c = cut
    if delay:
        A = block_diag(A, np.eye(delay, k=-1))
        A[-delay, : c.size], A[: b.size, -1] = c, factor * b[:, 0]
    else:
        A = A + factor * b @ c
    return abs(np.linalg.eigvals(A)).max() < 1


def assert_margins_are_the_limits(*loop):
    found = stability_margins(*loop)
    np.testing.assert_array_equal(found.disk, disk_margins(*loop))
    for i, ((least, most), phase, delay) in enumerate(
        zip(found.gain, found.phase, found.delay, strict=True)
    ):
        cut = opened(*loop, i)
        inside = np.geomspace(max(least, 1e-3) * 1.0001, min(most, 1e3) / 1.0001, 20)
        assert all(stable(cut, factor) for factor in inside)
        assert least == 0 or not stable(cut, least / 1.0001)
        assert most == np.inf or not stable(cut, most * 1.0001)
        turns = np.exp(1j * np.radians(np.linspace(0, min(phase, 180) / 1.0001, 20)))
        assert all(stable(cut, turn) for turn in turns)
        assert phase > 179 or not stable(cut, np.exp(1j * np.radians(phase * 1.0001)))
        assert all(stable(cut, delay=steps) for steps in range(20) if steps < delay - 1e-6)
    return found


@pytest.mark.parametrize("seed", range(40))
def test_the_loop_is_stable_up_to_each_margin_and_no_further(seed):
    assert_margins_are_the_limits(*random_loop(seed))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(8))
def test_margins_agree_with_python_control(seed):
    control = pytest.importorskip("control")
    loop = random_loop(seed)
    found, omega = stability_margins(*loop), np.linspace(1e-6, np.pi - 1e-6, 2000)
    for i in range(len(found.disk)):
        A, b, c = opened(*loop, i)
        transfer = control.ss(A, b, -c, 0, 1)
        assert found.disk[i] == pytest.approx(control.disk_margins(transfer, omega)[0], rel=1e-3)
        gains, phases, _, _, crossovers, _ = control.stability_margins(
            control.frd(transfer, omega), returnall=True
        )
        assert found.phase[i] == pytest.approx(abs(phases).min(initial=np.inf), rel=1e-3)
        delays = np.radians(phases % 360) / crossovers
        if abs(transfer(-1)) < 1:
            assert found.delay[i] == pytest.approx(delays.min(initial=np.inf), rel=1e-3)
        gains = np.r_[gains, -1 / transfer(1).real, -1 / transfer(-1).real]
        nearest = gains[gains < 1].max(initial=0), gains[gains > 1].min(initial=np.inf)
        np.testing.assert_allclose(found.gain[i], nearest, rtol=1e-3, atol=1e-6)


def test_the_first_whole_delay_past_the_margin_is_unstable():
    plant = from_continuous([[0, 1], [0, 0]], [0, 1], 0.05, C=[1, 0])
    loop = plant, plant, *lqg(plant)
    found = assert_margins_are_the_limits(*loop)
    assert found.delay[0] > 3 and not stable(opened(*loop, 0), delay=int(found.delay[0]) + 1)


def test_a_gain_above_one_at_the_nyquist_frequency_bears_no_step_of_delay():
    plant = LTISystem(-1.05, 1)
    loop = plant, plant, -0.1 * ONE, ONE, plant.A
    found = assert_margins_are_the_limits(*loop)
    assert found.gain[0, 0] == pytest.approx(0.5) and found.delay[0] <= 1
    assert not stable(opened(*loop, 0), delay=1)


@pytest.mark.parametrize("damping", [1e-3, 1e-5, 0])
def test_a_narrow_resonance_that_the_model_leaves_out_is_found(damping):
    model = LTISystem(0.9, 0.1)
    turn = (1 - damping) * np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])
    plant = LTISystem(block_diag(0.9, turn), [0.1, 0, -1e-4], C=[1, 0, -1])
    gains = 3 * ONE, ONE, model.A
    found = assert_margins_are_the_limits(plant, model, *gains)
    A, b, c = opened(plant, model, *gains, 0)
    z = np.exp(1j * (1 + np.linspace(-5e-3, 5e-3, 20_000)))
    S = 1 / (1 - c @ np.linalg.solve(z[:, None, None] * np.eye(4) - A, b[None]))
    peak = max(abs(S - 0.5).max(), 1 / disk_margins(model, model, *gains)[0])
    assert found.disk[0] == pytest.approx(1 / peak, rel=1e-3)


def test_an_observer_with_a_load_that_the_plant_lacks():
    plant = LTISystem([[0.9, 0.2], [0, 0.8]], [0, 1], C=[1, 0])
    model = LTISystem([[0.9, 0.2, 0], [0, 0.8, 1], [0, 0, 1]], [0, 1, 0], C=[1, 0, 0])
    _, M, L = lqg(model.replace(B=np.eye(3)))
    K = np.c_[lqg(plant)[0], 1]
    found = assert_margins_are_the_limits(plant, model, K, M, L)
    assert 0 < found.disk[0] < 2
    # If the plant has that constant too, it is no mode of the loop.
    np.testing.assert_allclose(disk_margins(model, model, K, M, L), found.disk, rtol=1e-6)


def test_an_input_with_no_feedback_has_every_margin():
    plant = LTISystem(np.diag([1, 0.5]), np.eye(2))
    found = stability_margins(plant, plant, np.diag([1.0, 0]), np.eye(2), plant.A)
    np.testing.assert_allclose(found.gain, [[0, 2], [0, np.inf]])
    np.testing.assert_allclose(found.phase, [60, np.inf], rtol=1e-6)
    np.testing.assert_allclose(found.delay, [1, np.inf], rtol=1e-6)
    np.testing.assert_allclose(found.disk, [2 / 3, 2])


@pytest.mark.parametrize(("pole", "gain"), [(1.5, 0.2), (1.5, 0), (1, 0), (1, 2), (0.5, 3)])
def test_an_unstable_loop_has_no_margin(pole, gain):
    plant = LTISystem(pole, 1)
    found = stability_margins(plant, plant, gain * ONE, ONE, plant.A)
    assert (found.gain == 1).all() and not np.any([found.phase, found.delay, found.disk])


def test_units_do_not_matter():
    plant, _, K, M, L = loop = random_loop(4)
    unit = np.logspace(-7, 7, len(plant.A))[:, None]
    other = LTISystem(unit * plant.A / unit.T, unit * plant.B * 1e5, C=plant.C / unit.T)
    found = stability_margins(other, other, K / unit.T / 1e5, unit * M, unit * L)
    for name, expected in vars(stability_margins(*loop)).items():
        np.testing.assert_allclose(getattr(found, name), expected, rtol=1e-6)


def test_two_hundred_states_that_hide_a_small_loop():
    plant, _, K, M, L = loop = random_loop(4)
    rng, more = np.random.default_rng(0), 200 - len(plant.A)
    turn, rows = np.linalg.qr(rng.normal(size=(200, 200)))[0], ((0, more), (0, 0))
    A = block_diag(plant.A, 0.99 * np.linalg.qr(rng.normal(size=(more, more)))[0])
    B, C, K, M, L = (turn @ np.pad(part, rows) for part in (plant.B, plant.C.T, K.T, M, L))
    large = LTISystem(turn @ A @ turn.T, B, C=C.T)
    found = stability_margins(large, large, K.T, M, L)
    for name, expected in vars(stability_margins(*loop)).items():
        np.testing.assert_allclose(getattr(found, name), expected, rtol=1e-4)
