"""The terms of an "impossible" against exact arithmetic, and its ceiling against simulations."""

import numpy as np
import pytest
from scipy.stats import binom, norm

from controllers.guarantees.impossible.ceilings import lowest_ceiling
from controllers.guarantees.impossible.noise_floor import floor
from controllers.guarantees.impossible.reach import powers, reach
from controllers.guarantees.request import Request
from controllers.logic.tasks import look_ahead
from oracles import finite_truth, fractions, random_formula
from transys import Box, Gaussian, LTISystem, Polytope
from transys.support.balls import Balls

KINDS = ["plain", "non-normal", "rotation", "conserved", "unstable", "twins", "exact", "units"]


def awkward_plant(rng, kind):
    A, (B, C, H) = rng.normal(size=(2, 2)), rng.normal(size=(3, 2))
    A *= (1.3 if kind == "unstable" else rng.uniform(0.3, 0.95)) / abs(np.linalg.eigvals(A)).max()
    F, E, C = 0.2 * rng.normal(size=(2, 2)), np.array([[0.1]]), C[None]
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    if kind == "non-normal":
        A = turn @ [[0.8, 10 ** rng.uniform(1, 6)], [0, 0.8]] @ turn.T
    elif kind in ("rotation", "conserved"):
        A = 0.99 * turn if kind == "rotation" else np.array([[0.75, 0.25], [0.25, 0.75]])
    elif kind == "twins":  # one reading in two units, or two whose shared noise cancels
        C, E = np.vstack([C, 1.8 * C]), np.array([[0.1], [rng.choice([0.18, 0.1])]])
    elif kind == "exact":
        E = 0 * E
    elif kind == "units":
        unit = np.array([1e-9, 1e11])
        A, B, F = A * unit[:, None] / unit, B * unit, F * unit[:, None]
        C, H = C / unit, H / unit
    return LTISystem(A, B, C=C, H=H, F=F, E=E, offset=0.1 * B * rng.normal())


@pytest.mark.parametrize("kind", KINDS)
def test_reach_holds_the_exact_moments_at_every_step(kind, seed=0):
    rng = np.random.default_rng(seed)
    plant, limits = awkward_plant(rng, kind), Box(*np.sort(rng.normal(size=2)))
    start = Gaussian(plant.F[:, 0] * 9, np.diag(plant.F[:, 1] ** 2 * 100))
    request = Request(plant, "a", {"a": Box(0, 1)}, inputs=limits, initial=start, confidence=0.9)
    with np.errstate(all="ignore"):
        found = reach(request, powers(Balls.of(plant.H), plant.A, 32))
    A, B, F, row, covariance = map(
        fractions, (plant.A, plant.B, plant.F, plant.H, start.covariance)
    )
    mean, offset, ends = fractions([start.mean, plant.offset, [*limits.lower, *limits.upper]])
    row, pushed, noise = row[0], np.zeros(2, object), 0
    for step in range(60):
        lowest, highest, least, most = (float(table[min(step, 32), 0]) for table in found)
        low, high = row @ mean + pushed
        variance = noise + row @ covariance @ row
        assert not (lowest > low or highest < high or least**2 > variance or most**2 < variance)
        if step < 32 and kind != "non-normal":
            exact = [float(low), float(high), float(variance) ** 0.5, float(variance) ** 0.5]
            assert [lowest, highest, least, most] == pytest.approx(exact, rel=1e-6)
        pushed = pushed + np.sort(row @ B[:, 0] * ends) + row @ offset
        noise, row = noise + (row @ F) @ (row @ F), row @ A


def test_the_later_rows_add_up_to_no_more_than_their_bound(seed=0):
    rng, bounded = np.random.default_rng(seed), 0
    for _ in range(100):
        A, row = rng.normal(size=(3, 3)), rng.normal(size=(1, 3))
        A *= rng.uniform(0.5, 0.95) / abs(np.linalg.eigvals(A)).max()
        later = powers(Balls.of(row), A, 16).later
        row, total = row @ np.linalg.matrix_power(A, 16), 0
        for _ in range(200):
            row, total = row @ A, total + abs(row)
        assert not (total > later).any()
        bounded += np.isfinite(later).all()
    assert bounded > 50


@pytest.mark.parametrize("kind", KINDS)
def test_the_floor_is_below_the_exact_kalman_predictor(kind, seed=0):
    plant = awkward_plant(np.random.default_rng(seed), kind)
    with np.errstate(all="ignore"):
        found = floor(plant, Balls.of(plant.H), 8)[:, 0]
    A, C, F, E, H = map(fractions, (plant.A, plant.C, plant.F, plant.E, plant.H))
    P = 0 * A
    for step in range(9):
        variance = (H @ P @ H.T)[0, 0]
        assert float(found[step]) ** 2 <= variance
        if step in (1, 4, 8) and kind not in ("twins", "exact", "non-normal"):
            assert found[step] == pytest.approx(float(variance) ** 0.5, rel=1e-4)
        joint = np.block([[C @ P @ C.T + E @ E.T, C @ P], [P @ C.T, P]])
        for _ in C:  # condition on one sensor after another
            told = np.outer(joint[0], joint[0]) / joint[0, 0] if joint[0, 0] else 0
            joint = (joint - told)[1:, 1:]
        P = A @ joint @ A.T + F @ F.T


def ceiling(plant, formula, regions, **problem):
    return lowest_ceiling(Request(plant, formula, regions, **problem, confidence=0.9)).probability[
        0
    ]


def test_the_ceiling_of_one_step_is_the_closed_form():
    plant, problem = LTISystem(0.5, 1, F=2), {"inputs": Box(-1, 1), "initial": 4}
    for region, exact in (
        (Box(5, np.inf), norm.sf(1)),
        (Box(2.5, np.inf), norm.cdf(0.25)),
        (Box(1, 2), 2 * norm.cdf(0.25) - 1),
        (Box(1, 1.5) | Box(1.5, 2), 2 * norm.cdf(0.25) - 1),
    ):
        assert exact <= ceiling(plant, "X a", {"a": region}, **problem) < exact + 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_no_simulated_controller_beats_the_ceiling(kind, seed=0):
    rng, runs, bitten = np.random.default_rng(seed), 400, 0
    for _ in range(12):
        plant, cuts = awkward_plant(rng, kind), np.sort(rng.normal(size=(2, 3))) / 2
        regions = {"a": Box(*cuts[0, :2]) | Box(*cuts[0, 1:]), "b": Polytope([[-3]], [cuts[1, 0]])}
        formula = random_formula(rng, 2, ["&", "|", "X", "F[]", "G[]"])
        start = Gaussian(plant.F[:, 0], np.diag(plant.F[:, 1] ** 2) * rng.integers(2))
        request = Request(
            plant, formula, regions, inputs=Box(-0.3, 0.3), initial=start, confidence=0.9
        )
        most = lowest_ceiling(request).probability[0]
        bitten += most < 0.9
        for gain, bias in rng.normal(size=(8, 2)) * [3, 0.3]:
            x, z = start.mean + rng.normal(size=(runs, 2)) @ start.factor().T, []
            for _ in range(look_ahead(request.parsed) + 1):
                z.append(x @ plant.H.T)
                y = x @ plant.C.T + rng.normal(size=(runs, 1)) @ plant.E.T
                u = np.clip(bias + gain * y[:, :1], -0.3, 0.3)
                x = plant.under_noise(x, u, rng.normal(size=(runs, 2)))
            words = {name: part.contains(np.stack(z, axis=1)) for name, part in regions.items()}
            met = np.sum(finite_truth(request.parsed, words))
            assert binom.sf(met - 1, runs, most) > 1e-9, formula
    assert bitten or seed
