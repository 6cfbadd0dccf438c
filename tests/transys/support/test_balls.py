import numpy as np
import pytest

from oracles import fractions
from transys.support.balls import Balls


@pytest.mark.parametrize("decades", [0, 8, 150, 320])
def test_a_chain_of_products_holds_the_exact_one(decades):
    rng = np.random.default_rng(decades)
    for _ in range(20):
        factors = rng.normal(size=(4, 3, 3)) * 10 ** rng.uniform(-decades, decades / 5, (4, 3, 3))
        found, exact = Balls.of(factors[0]), fractions(factors[0])
        for factor in factors[1:]:
            found, exact = found @ Balls.of(factor), exact @ fractions(factor)
        assert (fractions(found.low) <= exact).all() and (exact <= fractions(found.high)).all()
        assert (fractions(found.least) <= abs(exact)).all()
        assert (abs(exact) <= fractions(found.most)).all()


def test_a_zero_is_exact_only_if_it_has_no_terms():
    product = Balls.of([[1e-200, 0], [1, 1]]) @ Balls.of([[1e-200, 0], [-1e-200, 1]])
    assert (product.most > 0).tolist() == [[True, False], [True, True]]


def test_overflow_bounds_nothing():
    with np.errstate(all="ignore"):
        assert np.isnan((Balls.of([[1e160]]) @ Balls.of([[1e150]])).low).all()
