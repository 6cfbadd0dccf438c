"""The bounds, against the plant and its filter stepped in exact fractions."""

import numpy as np
import pytest
from flint import fmpq, fmpq_mat

from controllers import kalman_gain, lq_gain
from oracles import random_plant
from relations import TrackingRelation
from relations.testing import find_violation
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
        yield np.array([[int(v.p) / int(v.q) for v in row] for row in rows])
        pushed = B * (constant(run.u[node]) + correction) + constant(plant.offset)
        x, estimate = A * x + pushed + F * rational(w[:k]), A * estimate + pushed + L * innovation


@pytest.mark.parametrize("steps", [None, 14])
@pytest.mark.parametrize("kind", ["gaussian", "box", "bounded"])
def test_the_bounds_hold_and_are_tight(rng, kind, steps):
    centre, radius, covariance = rng.normal(size=2), np.zeros(2), np.zeros((2, 2))
    if kind == "gaussian":
        start = Gaussian(centre, covariance := np.cov(rng.normal(size=(2, 5))))
    else:
        start = Box(centre - (radius := rng.uniform(0, 1, 2)), centre + radius)
    run, filtered, K = random_tracker(rng, start)
    width = filtered.plant.F.shape[1] + filtered.plant.E.shape[1]
    noise = Box([-0.5] * width, [1.5] * width) if kind == "bounded" else None
    outputs = len(filtered.plant.H)
    found = TrackingError(filtered, K, noise).deviation(run, np.eye(outputs), steps)
    exact = list(exact_loadings(run, filtered, K, 14))

    def std_of(rows):
        variance = ((rows[:, 1:3] @ covariance) * rows[:, 1:3]).sum(axis=1)
        return np.sqrt(variance + (rows[:, 3:] ** 2).sum(axis=1)) * (noise is None)

    for step, rows in enumerate(exact):
        at = step if found.loop is None else position(step, len(found.change), found.loop)
        low, high, most, least = (np.r_[z[at], u[at]] for z, u in zip(*found[:2], strict=True))
        mean, reach = rows[:, 0] + rows[:, 1:3] @ centre, abs(rows[:, 1:3]) @ radius
        if noise is not None:
            mean, reach = mean + 0.5 * rows[:, 3:].sum(axis=1), reach + abs(rows[:, 3:]).sum(axis=1)
        std, size = std_of(rows), 1e-3 * (1 + abs(rows).max())
        assert (low <= mean - reach).all() and (mean + reach <= high).all()
        assert (least <= std).all() and (std <= most).all()
        assert (high - low < 2 * reach + size).all() and (most - least < size).all()
        if step < 13:
            change = std_of(exact[step + 1] - rows)[:outputs]
            assert (change <= found.change[at]).all()
            assert noise or (found.change[at] < change + size).all()


def test_the_tail_covers_a_mean_path_that_never_closes(monkeypatch):
    from relations.tracking import tracking_error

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


def test_an_error_that_grows_is_bounded_only_for_a_while():
    plant = LTISystem(1.1, 1, F=1, initial=0)
    filtered, run = FilteredPlant(plant, [[[0]]], [[[0]]], 0), NominalRun(plant, [[0]], [[0]], 0)
    error = TrackingError(filtered, 0)
    assert error.deviation(run, np.eye(1), 3).outputs.std[2] == pytest.approx(2.21**0.5, 1e-5)
    with pytest.raises(CertificationError, match="A - BK is not stable"):
        error.deviation(run, np.eye(1))
    assert TrackingRelation(run, filtered, 0).verify().condition == "output"
