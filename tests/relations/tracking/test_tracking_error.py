"""The bounds, against the plant and its filter stepped in exact fractions."""

import functools
import itertools

import numpy as np
import pytest
from flint import fmpq, fmpq_mat

from controllers import kalman_gain, lq_gain
from oracles import random_plant
from relations import TrackingRelation
from relations.linear import moments
from relations.testing import find_violation
from relations.tracking import tracking_error
from relations.tracking.nominal_run import NominalRun, position
from relations.tracking.tracking_error import TrackingError
from transys import Box, CertificationError, FilteredPlant, Gaussian, LTISystem


def random_tracker(rng, start):
    """Gains that vary for three steps, and a run that is far from obeying the dynamics."""
    plant = random_plant(rng, 2)
    plant = plant.replace(initial=start)
    L, (n, m) = kalman_gain(plant), plant.B.shape
    varying = [*(L + 0.2 * rng.normal(size=(3, *L.shape))), L]
    filtered = FilteredPlant(plant, 0.3 * rng.normal(size=(4, *L.shape)), varying, [0.3, -0.2])
    run = NominalRun(plant, rng.normal(size=(5, n)), rng.normal(size=(5, m)), rng.integers(2, 5))
    return run, filtered, lq_gain(plant, 1)


def rational(matrix):
    return fmpq_mat([[fmpq(*v.as_integer_ratio()) for v in row] for row in matrix.tolist()])


_KNOWN = {}


def shared_loadings(run, filtered, K, steps):
    """They do not depend on the start or the kind of noise, so several tests have the same."""
    plant = filtered.plant
    numbers = [getattr(plant, name) for name in (*"ABCHFE", "offset")]
    numbers += [filtered.M, filtered.L, filtered.estimate, K, run.x, run.u]
    if (key := (steps, run.loop, *(array.tobytes() for array in numbers))) not in _KNOWN:
        _KNOWN[key] = list(exact_loadings(run, filtered, K, steps))
    return _KNOWN[key]


def exact_loadings(run, filtered, K, steps):
    """(z - z_bar, u - u_bar) by step, as rows over (1, x(0), each step's noise), in fractions."""
    plant = filtered.plant
    A, B, C, H, F, E, K = map(rational, (plant.A, plant.B, plant.C, plant.H, plant.F, plant.E, K))
    k, p = F.ncols(), E.ncols()
    basis = np.eye(3 + steps * (k + p))

    def constant(vector):
        return rational(vector[:, None]) * one

    one = rational(basis[:1])
    x, estimate = rational(basis[1:3]), constant(filtered.estimate)
    for step, w in enumerate(np.split(basis[3:], steps)):
        (M, L), node = map(rational, filtered.gains(step)), run.node(step)
        innovation = C * (x - estimate) + E * rational(w[k:])
        correction = K * (constant(run.x[node]) - estimate - M * innovation)
        rows = (H * (x - constant(run.x[node]))).tolist() + correction.tolist()
        yield np.array([[int(v.p) / int(v.q) if v else 0.0 for v in row] for row in rows])
        pushed = B * (constant(run.u[node]) + correction) + constant(plant.offset)
        x, estimate = A * x + pushed + F * rational(w[:k]), A * estimate + pushed + L * innovation


@pytest.mark.parametrize("steps", [None, 14])
@pytest.mark.parametrize("kind", ["gaussian", "box", "bounded"])
def test_the_bounds_hold_and_are_tight(rng, kind, steps):
    hold_against_fractions(rng, kind, steps, random_tracker, 1e-3)


def still_tracker(rng, start, A, C):
    """The second state is a constant load, or an angle that nothing reads."""
    constant = A[1][0] == 0
    plant = LTISystem(A, [1, 0], C=C, H=[1, 0], F=[0.3, 0 if constant else 0.2], E=0.2)
    plant, L = plant.replace(initial=start), np.array([[0.7], [0.2]])
    varying = [L + 0.1 * rng.normal(size=(2, 1)), L]
    filtered = FilteredPlant(plant, 0.3 * rng.normal(size=(2, 2, 1)), varying, [0.3, -0.2])
    run = NominalRun(plant, rng.normal(size=(5, 2)), rng.normal(size=(5, 1)), 3)
    return run, filtered, np.array([[0.4, 0.7 * constant]])


@pytest.mark.parametrize("A", [[[0.8, 1], [0, 1]], [[0.8, 0], [1, 1]], [[0.8, 0], [1, -1]]])
@pytest.mark.parametrize("kind", ["gaussian", "box", "bounded"])
@pytest.mark.seeds(6)
def test_the_bounds_hold_with_a_state_that_does_not_decay(rng, kind, A):
    tracker = functools.partial(still_tracker, A=A, C=[1, 0])
    hold_against_fractions(rng, kind, None, tracker, 1e-3, 30)


@pytest.mark.parametrize(
    ("A", "changes", "K", "culprit"),
    [
        ([[0.8, 1], [0, 1]], {"F": [0.3, 1e-300]}, [0.4, 1], "BK"),  # the load drifts
        ([[0.8, 1], [0, 1]], {"offset": [0, 1e-300]}, [0.4, 1], "BK"),
        ([[0.8, 1], [0, -1]], {}, [0.4, 1], "BK"),
        ([[0.8, 0], [0, 1]], {"H": [1, 1]}, [0.4, 0], "LC"),  # no sensor sees it
        ([[0.8, 0], [1, 1]], {"H": [1, 1e-300]}, [0.4, 0], "BK"),  # the angle is read
        ([[0.8, 0], [1, 1]], {"C": [1, 1e-300]}, [0.4, 0], "BK"),
        ([[0.8, 0], [1, 1]], {}, [0.4, -1e-3], "BK"),
        ([[0.8, 0], [1, 1.01]], {}, [0.4, 0], "BK"),  # its estimate would overflow
    ],
)
def test_a_state_that_is_only_nearly_still_must_decay(A, changes, K, culprit):
    plant = LTISystem(A, [1, 0], **{"C": [1, 0], "H": [1, 0], "initial": [0, 0]} | changes)
    filtered = FilteredPlant(plant, np.zeros((1, 2, 1)), [[[0.7], [0.2]]], [0, 0])
    assert TrackingError(filtered, K).instability.startswith(f"A - {culprit} is not stable")


@pytest.mark.parametrize("kind", ["gaussian", "box", "bounded"])
@pytest.mark.parametrize("steps", [None, 14])
def test_the_bounds_of_a_large_error_hold_and_are_tight(rng, kind, steps, monkeypatch):
    monkeypatch.setattr(moments, "_LARGE", 0)
    monkeypatch.setattr(tracking_error, "_SHORT_WORK", 0)
    hold_against_fractions(rng, kind, steps, random_tracker, 1e-3)


@pytest.mark.parametrize(
    "A", [[[0.99, 50], [0, 0.99]], [[0, 0.999], [-0.999, 0]], [[0, 1e9], [0, 0]], [[0, 0], [0, 0]]]
)
def test_a_leaping_ceiling_is_above_the_worst_error(A):
    A, G, none = np.array(A, float), np.eye(2), np.zeros(2)
    step = moments.ErrorStep(A, G, abs(A), G, 1e-15, none)
    start = moments.ErrorStart(none, np.full(2, 1e4), np.zeros((2, 0)), 0 * G, none)
    powers = abs(np.array([*itertools.accumulate([G] + [A] * 8000, np.matmul)])).sum(axis=2)
    worst = (1e4 * powers + powers.cumsum(axis=0) - powers).max(axis=0)
    assert (moments.Moments(step, start, Box([-1, -1], [1, 1]))._leaping_ceiling() >= worst).all()
    for growing in G, 1.01 * G:
        unstable = step._replace(A=growing, size_A=growing)
        assert moments.Moments(unstable, start)._leaping_ceiling() is None


def hold_against_fractions(rng, kind, steps, tracker, slack, length=14):
    centre, radius, covariance = rng.normal(size=2), np.zeros(2), np.zeros((2, 2))
    if kind == "gaussian":
        start = Gaussian(centre, covariance := np.cov(rng.normal(size=(2, 5))))
    else:
        start = Box(centre - (radius := rng.uniform(0, 1, 2)), centre + radius)
    run, filtered, K = tracker(rng, start)
    width = filtered.plant.F.shape[1] + filtered.plant.E.shape[1]
    noise = Box([-0.5] * width, [1.5] * width) if kind == "bounded" else None
    outputs = len(filtered.plant.H)
    found = TrackingError(filtered, K, noise).deviation(run, np.eye(outputs), steps)
    exact = shared_loadings(run, filtered, K, length)

    def std_of(rows):
        variance = ((rows[:, 1:3] @ covariance) * rows[:, 1:3]).sum(axis=1)
        return np.sqrt(variance + (rows[:, 3:] ** 2).sum(axis=1)) * (noise is None)

    for step, rows in enumerate(exact):
        at = step if found.loop is None else position(step, len(found.change), found.loop)
        low, high, most, least = (np.r_[z[at], u[at]] for z, u in zip(*found[:2], strict=True))
        mean, reach = rows[:, 0] + rows[:, 1:3] @ centre, abs(rows[:, 1:3]) @ radius
        if noise is not None:
            mean, reach = mean + 0.5 * rows[:, 3:].sum(axis=1), reach + abs(rows[:, 3:]).sum(axis=1)
        std, size = std_of(rows), slack * (1 + abs(rows).max())
        assert (low <= mean - reach).all() and (mean + reach <= high).all()
        assert (least <= std).all() and (std <= most).all()
        assert (high - low < 2 * reach + size).all() and (most - least < size).all()
        if step < length - 1:
            change = std_of(exact[step + 1] - rows)[:outputs]
            assert (change <= found.change[at]).all()
            assert noise or (found.change[at] < change + size).all()


def test_the_tail_covers_a_mean_path_that_never_closes(monkeypatch):
    monkeypatch.setattr(tracking_error, "MAX_STEPS", 10)
    plant = LTISystem(0.99, 1, initial=0)
    filtered, run = FilteredPlant(plant, [[[0]]], [[[0]]], 0), NominalRun(plant, [[0]], [[1]], 0)
    assert TrackingRelation(run, filtered, 0).deviation_bound(np.inf) >= 100


@pytest.mark.parametrize("start", [Box([-1, 0], [1, 0.5]), Gaussian([0, 1], np.eye(2))])
def test_the_relation_holds_on_runs_and_a_wrong_interface_does_not(start):
    run, filtered, K = random_tracker(np.random.default_rng(1), start)
    relation = TrackingRelation(run, filtered, K)
    assert relation.verify().proved and relation.deviation_bound.peak <= relation.epsilon
    assert relation.abstract.graph.number_of_edges() == run.length
    assert find_violation(relation, steps=8, examples=10)
    vars(relation)["interface"] = TrackingRelation(run, filtered, 0.5 * K).interface
    assert find_violation(relation, steps=8, examples=10).condition == "transition"


@pytest.mark.parametrize(
    "start", [Box([0, -1, 0], [0, 1, 0]), Gaussian([0] * 3, np.diag([0, 1, 0]))]
)
def test_a_load_that_is_cancelled_a_step_late_leaves_no_lasting_error(start):
    """x' = load + last, and last' = -load. So x is the load at step 1, and 0 from then on."""
    plant = LTISystem([[0, 1, 1], [0, 1, 0], [0, 0, 0]], [0, 0, 1], H=[1, 0, 0], initial=start)
    filtered = FilteredPlant(plant, [np.eye(3)], [plant.A], [0, 0, 0])
    run = NominalRun(plant, [[0, 0, 0]], [[0]], 0)
    bound = TrackingRelation(run, filtered, [0, 1, 0]).deviation_bound
    assert bound(1) >= 1 and bound([0, 1, 2, 3, np.inf]) == pytest.approx([0, 1, 0, 0, 0], abs=1e-4)


def test_bounded_noise_does_not_make_a_random_start_certain():
    plant = LTISystem(0.5, 1, F=0.01, E=0.01, initial=Gaussian(0, 1))
    run, filtered = NominalRun(plant, [[0]], [[0]], 0), FilteredPlant(plant, [[[0]]], [[[0]]], 0)
    with pytest.raises(ValueError, match="not a Gaussian"):
        TrackingRelation(run, filtered, 0).bound_under(Box([-1, -1], [1, 1]))
    with pytest.raises(ValueError, match="must have 2 axes"):
        TrackingRelation(run, filtered, 0).bound_under(Box(-1, 1))


def test_an_error_that_grows_is_bounded_only_for_a_while():
    plant = LTISystem(1.1, 1, F=1, initial=0)
    filtered, run = FilteredPlant(plant, [[[0]]], [[[0]]], 0), NominalRun(plant, [[0]], [[0]], 0)
    error = TrackingError(filtered, 0)
    assert error.deviation(run, np.eye(1), 3).outputs.std[2] == pytest.approx(2.21**0.5, 1e-5)
    with pytest.raises(CertificationError, match="A - BK is not stable"):
        error.deviation(run, np.eye(1))
    assert TrackingRelation(run, filtered, 0).verify().condition == "output"
