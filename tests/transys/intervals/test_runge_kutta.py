"""The bound on the method's error, and the Jacobians' set, against SciPy and differences."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from controllers.search.tube.jacobian_fit import JacobianFit, Unbounded
from relations.tube.jacobian_set import JacobianSet
from transys import Box
from transys.intervals.cover import cover
from transys.intervals.enclosures import Dynamics
from transys.intervals.runge_kutta import step_error
from transys.observers.sensed import TracedMap
from transys.tracing.functions import trace

REGION, UNIT = Box([-1, -1, -1], [1, 1, 1]), np.array([0.01, 0.01])
SHAPES = [np.sin, np.tanh, np.square, lambda a: a * abs(a), lambda a: np.clip(a, -0.3, 0.4)]


def random_field(rng):
    linear, inner = rng.normal(size=(2, 2, 3))
    first, second = (SHAPES[k] for k in rng.integers(len(SHAPES), size=2))

    def f(x, u):
        both = np.concatenate([x, u])
        return linear @ both + 0.5 * np.array([first(inner[0] @ both), second(inner[1] @ both)])

    return f


def traced(f, duration):
    return Dynamics(trace(f, [2, 1]), 2, 1, duration)


def points(rng, count):
    return rng.uniform(-1.5, 1.5, (count, 3)).clip(-1, 1)


def test_the_bound_holds_the_disturbed_solution(rng):
    f, w = random_field(rng), rng.choice([0, 0.01], 2)
    ode = traced(f, 0.1)
    bounds = ((count, step_error(ode, count, REGION, w, UNIT)) for count in (1, 2, 4, 8))
    substeps, bound = next(pair for pair in bounds if pair[1].max() < 0.05)
    model = TracedMap(ode, substeps)
    for point in points(rng, 15):
        x, u = np.split(point, [2])
        moved = x
        for push in w * rng.choice([-1, 1], (2, 2)):
            slope = lambda t, y: f(y, u) + push  # noqa: B023, E731
            moved = solve_ivp(slope, (0, 0.05), moved, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        assert (abs(moved - model.dynamics(x, u)) <= bound + 1e-11).all()


@pytest.mark.parametrize("substeps", [1, 2, 8])
def test_a_linear_equation_has_a_closed_form(substeps):
    ode, h = traced(lambda x, u: (x[0], -x[1]), 0.25), 0.25 / substeps
    method = [
        sum((s * h) ** k / f for k, f in enumerate([1, 1, 2, 6, 24])) ** substeps for s in (1, -1)
    ]
    true = abs(np.exp([0.25, -0.25]) - method)
    assert np.allclose(TracedMap(ode, substeps).dynamics(np.ones(2), np.zeros(1)), method, 1e-14, 0)
    bound = step_error(ode, substeps, REGION, np.zeros(2), UNIT)
    assert (true <= bound).all() and (bound <= 2.5 * true).all()
    pushed = step_error(ode, substeps, REGION, np.ones(2), UNIT)
    assert np.expm1(0.25) <= pushed[0] <= 1.05 * np.expm1(0.25)


def test_a_pole_has_no_bound():
    ode = traced(lambda x, u: (1 / x[0], x[1]), 0.1)
    assert np.isnan(step_error(ode, 4, REGION, np.zeros(2), UNIT)).any()


def test_a_solution_that_escapes_in_the_last_substep_has_no_bound():
    """From 1, x' = x^2 reaches infinity at time 1."""
    ode = traced(lambda x, u: (x[0] ** 2, 0 * x[1]), 1.01)
    assert np.isnan(step_error(ode, 1, Box([1, 0, 0], [1, 0, 0]), np.zeros(2), UNIT)[0])
    ode = traced(lambda x, u: (np.sin(x[0]), 0 * x[1]), 2.0)  # here only Picard's test fails
    assert np.isnan(step_error(ode, 1, Box([0.1, 0, 0], [0.1, 0, 0]), np.zeros(2), UNIT)[0])


def test_the_pieces_cover_the_box():
    box = Box([0.1, 5], [0.7, 5])
    middles, radii = np.concatenate(list(cover(box, [30_001, 1])), axis=2)[0]
    assert middles[0] - radii[0] <= 0.1 and middles[-1] + radii[-1] >= 0.7
    assert (middles[1:] - radii[1:] < middles[:-1] + radii[:-1]).all()


@pytest.mark.seeds(6)
def test_the_set_explains_every_difference(rng):
    """f(a) - f(b) must be J (a - b) for some J of the set, which a linear program decides."""
    from scipy.optimize import linprog

    f = random_field(rng)
    step = traced(f, None)
    found = JacobianFit(step, REGION, UNIT).best()
    assert found.check(step, REGION).proved
    for a, b in zip(points(rng, 20), points(rng, 20), strict=True):
        left = f(a[:2], a[2:]) - f(b[:2], b[2:]) - found.centre @ (a - b)
        moves = np.c_[(found.directions @ (a - b)).T, np.diag(found.rest @ abs(a - b) + 1e-9)]
        assert linprog(np.zeros(moves.shape[1]), A_eq=moves, b_eq=left, bounds=(-1, 1)).success
    shrunk = JacobianSet(
        found.centre, 0.9 * found.directions, 0.9 * found.rest, found.scale, found.splits
    )
    assert not shrunk.check(step, REGION) and not found.check(step, Box([0, 0, 0], [1e200, 1, 1]))


@pytest.mark.parametrize(
    "f",
    [
        lambda x, u: (x[0] + (0.1 if x[1] > 0.123 else 0), x[1]),
        lambda x, u: (np.floor(u[0]), x[1]),
        lambda x, u: (np.log(x[0] - 2), x[1]),  # whose derivative is finite
        lambda x, u: (np.sqrt(abs(x[0])), x[1]),
    ],
)
def test_a_jump_a_pole_or_a_gap_is_in_no_set(f):
    wide = JacobianSet(
        np.zeros((2, 3)), np.zeros((0, 2, 3)), np.full((2, 3), 1e9), np.ones((2, 3)), [8] * 3
    )
    assert not wide.check(traced(f, None), REGION)
    with pytest.raises(Unbounded, match="no bound near"):
        JacobianFit(traced(f, None), REGION, UNIT)
