import numpy as np
import pytest

from controllers.logic.parser import parse
from controllers.logic.semantics import met_by, truth
from controllers.logic.tasks import is_finite, lasting_way
from oracles import finite_truth, lasso_truth, random_formula


def test_truth_on_a_lasso_is_the_definitions(rng):
    for _ in range(60):
        formula, length = parse(random_formula(rng, 3), "ab"), int(rng.integers(1, 6))
        loop, words = int(rng.integers(length)), {name: rng.random(length) < 0.5 for name in "ab"}
        found = truth(formula, lambda p, w=words: w[p.name] == (p.operator == "in"), length, loop)
        assert found.tolist() == [lasso_truth(formula, words, loop, t) for t in range(length)]


def test_a_finite_word_meets_only_what_every_continuation_meets(rng):
    for _ in range(40):
        formula = parse(random_formula(rng, 3), "ab")
        words = {name: rng.random((20, 5)) < 0.6 for name in "ab"}
        met = met_by(formula, lambda p, w=words: w[p.name] == (p.operator == "in"), 5)
        assert np.array_equal(met, finite_truth(formula, words))
        for run in np.flatnonzero(met):
            longer = {name: np.append(w[run], rng.random(3) < 0.5) for name, w in words.items()}
            assert lasso_truth(formula, longer, 5, 0) and is_finite(formula)


@pytest.mark.parametrize(
    ("text", "finite"),
    [
        ("a W b", True),
        ("F a | G b", True),
        ("G[0:3] F a", True),
        ("a U G b", False),
        ("G F a", False),
    ],
)
def test_which_formulas_a_finite_run_can_meet(text, finite):
    assert is_finite(parse(text, "ab")) == finite


def test_the_lasting_way_to_meet_a_formula_meets_it(rng):
    met = 0
    for _ in range(150):
        formula = parse(random_formula(rng, 3), "ab")
        if (way := lasting_way(formula)) in (None, formula):
            continue
        assert not is_finite(way)
        for _ in range(6):
            words, loop = {name: rng.random(3) < rng.random() for name in "ab"}, rng.integers(3)
            if lasso_truth(way, words, loop, 0):
                assert lasso_truth(formula, words, loop, 0)
                met += 1
    assert met
