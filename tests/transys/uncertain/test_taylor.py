"""Each model is held against the function itself, at corners and inner points of its box."""

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.special import erf

from transys.intervals.expressions import variable
from transys.intervals.lowering import lowered
from transys.tracing.functions import trace
from transys.uncertain.evaluation import models_of
from transys.uncertain.matrix_functions import (
    covering_factor,
    disturbance_columns,
    exponential,
    gramian,
    inverse,
)
from transys.uncertain.taylor import TaylorModel, geometric_sum, monomials


def points(rng, count):
    return rng.uniform(-1.5, 1.5, (12, count)).clip(-1, 1)


def at(model, d):
    return np.tensordot(model.basis.at(d), model.terms[0], 1)


def assert_holds(model, d, value, tight=np.inf):
    assert (abs(at(model, d) - value) <= model.rest[0] + 1e-14 * abs(value).max()).all()
    low, high = model.ends
    assert (low[0] - 1e-13 <= value).all() and (value <= high[0] + 1e-13).all()
    assert model.rest.max() <= tight * abs(value).max()


def random_model(rng, basis, shape, width):
    terms = rng.standard_normal((1, basis.count, *shape)) * width ** basis.degrees[:, None, None]
    return TaylorModel(basis, terms, np.zeros((1, *shape)))


@pytest.mark.parametrize("columns", [2, 40])
def test_a_product_holds_the_product_of_any_members(rng, columns):
    basis = monomials(int(rng.integers(1, 4)), int(rng.integers(4)))
    a, b = (random_model(rng, basis, shape, 0.5).widened(0.01) for shape in ((3, 3), (3, columns)))
    for d in points(rng, basis.variables):
        first, second = (at(m, d) + rng.choice([-0.01, 0.01], m.shape) for m in (a, b))
        assert_holds(a @ b, d, first @ second)
        assert_holds(b.T @ a, d, second.T @ first)
        assert_holds((b * b - b).truncated(monomials(basis.variables, 0)), d, second**2 - second)


def test_matrix_functions_in_any_units(rng):
    basis, n = monomials(2, 4), int(rng.integers(1, 5))
    unit = 10.0 ** rng.integers(-4, 5, n)
    A = random_model(rng, basis, (n, n), 0.02) * (unit[:, None] / unit)
    F, M = random_model(rng, basis, (n, 1), 0.02) * unit[:, None], A + 6 * np.eye(n)
    flow, W, undone = exponential(A), gramian(A, F), inverse(M)
    G = covering_factor(W)
    for d in points(rng, 2)[:4]:
        a, f = at(A, d) / unit[:, None] * unit, at(F, d) / unit[:, None]
        true = quad_vec(lambda s, a=a, f=f: expm(a * s) @ f @ f.T @ expm(a * s).T, 0, 1)[0]
        back = unit / unit[:, None]
        assert_holds(flow * back, d, expm(a), 1e-4)
        assert_holds(undone * back, d, np.linalg.inv(a + 6 * np.eye(n)), 1e-4)
        assert_holds(W * (1 / np.outer(unit, unit)), d, true, 1e-3)
        covering = at(G, d) @ at(G, d).T / np.outer(unit, unit)
        assert np.linalg.eigvalsh(covering - true)[0] >= -1e-13
        assert np.trace(covering) <= 1.05 * np.trace(true)


def test_a_singular_covariance_is_covered_closely():
    W = np.diag([4e-20, 0, 9e20])
    G = covering_factor(TaylorModel.constant(monomials(1, 2), W)).centre[0]
    assert np.diag(G @ G.T) == pytest.approx(np.diag(W), rel=1e-9, abs=1e-40)


def test_a_matrix_that_is_singular_somewhere_has_no_inverse():
    M = TaylorModel(
        monomials(1, 3), np.array([0.5, 1, 0, 0]).reshape(1, 4, 1, 1), np.zeros((1, 1, 1))
    )
    assert np.isinf(inverse(M).rest).all()


def test_the_worst_disturbance_is_covered(rng):
    basis, radius = monomials(1, 3), np.array([1.0, 0.3])
    A, F = random_model(rng, basis, (3, 3), 0.03) * 2.0, random_model(rng, basis, (3, 2), 0.03)
    _, means, ripple = disturbance_columns(A, F, radius)
    d, v, s = points(rng, 1)[0], rng.standard_normal(3), (np.arange(400) + 0.5) / 400
    worst = (abs(v @ expm(at(A, d) * s[:, None, None]) @ at(F, d)) @ radius).mean()
    covered = sum((abs(v @ at(m, d)) + abs(v) @ m.rest[0]).sum() for m in (means, ripple))
    assert worst <= covered <= 2 * worst


FUNCTIONS = [
    lambda p: np.sin(3 * p[0]) * np.exp(p[1]) / (2 + np.cos(p[0] * p[1])),
    lambda p: np.sqrt(p[0] + 2) * np.log(p[1] + 3) + (p[0] + 2) ** -1.3,
    lambda p: np.tanh(p[0]) + np.arctan(4 * p[1]) + erf(p[0]) + np.arcsin(p[1] / 2),
    lambda p: abs(p[0]) + max(p[0], p[1]) * np.clip(p[1], 0, 0.2),
    lambda p: (p[0] if p[1] > 0.1 else 2 - p[0]) + np.floor(3 * p[0]),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_traced_functions(rng, function):
    centre, radius = rng.uniform(-0.5, 0.5, 2), 10 ** rng.uniform(-2, -0.4, 2)
    (root,) = lowered(trace(function, [2]), [[variable("parameter", k) for k in range(2)]])
    basis = monomials(2, int(rng.integers(5)))
    model = models_of([root], basis, (centre - radius)[None], (centre + radius)[None])[root]
    assert np.isfinite(model.rest).all()
    for d in points(rng, 2):
        assert_holds(model, d, np.array([[function(centre + radius * d)]]))


def test_geometric_sums():
    X, first = np.array([[0.5, 1e6], [0, 0.9]]), np.ones((2, 1))
    exact = np.linalg.solve(np.eye(2) - X, first)
    assert (exact <= geometric_sum(X, first)).all()
    assert geometric_sum(X, first) == pytest.approx(exact, rel=1e-4)
    assert np.isinf(geometric_sum(np.array([[0, 1], [1, 0.0]]), first)).all()
