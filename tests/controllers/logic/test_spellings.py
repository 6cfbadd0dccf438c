import numpy as np
import pytest

from controllers import synthesize
from controllers.logic.parser import parse
from oracles import lasso_truth
from transys import Box, FiniteSystem, Grid, GridAbstraction, LTISystem


@pytest.mark.parametrize(
    ("typed", "meaning"),
    [
        ("G(a => F b)", "G (a -> F b)"),
        ("a /\\ b \\/ not a", "(a & b) | !a"),
        ("a and b or NOT a implies b", "((a & b) | !a) -> b"),
        ("□(a → ◇¬b) ∧ ○a", "G (a -> F !b) & X a"),
        ("a <=> b", "a <-> b"),
        ("a xor b", "!(a <-> b)"),
        ("a V b", "a R b"),
        ("TRUE U False", "true U false"),
        ("F[0,5] b & G[2..4] a", "F[0:5] b & G[2:4] a"),
        ("F<=5 b | G≤3 a | F<2 a | F=3 a", "F[0:5] b | G[0:3] a | F[0:1] a | X[3] a"),
        ("F_[1,2] G_{[0, 3]} a", "F[1:2] G[0:3] a"),
        ("always[0,2] eventually [1:3) a", "G[0:2] F[1:2] a"),
        ("[][0:2] <>a", "G[0:2] F a"),
        ("F>=3 a & G[2:inf) b & F[1:] b", "X[3] F a & X[2] G b & X F b"),
        ('GFa & F "b"', "G F a & F b"),
        ("a -> b'", "a -> X b"),
        ("a until next b", "a U X b"),
    ],
)
def test_other_tools_spellings(typed, meaning):
    assert parse(typed, "ab") == parse(meaning, "ab")


def test_a_regions_name_is_never_a_spelling():
    names = ["and", "V", "next", "Fa", "a", "True", "xor"]
    formula = parse("and & V & next & Fa & True & xor", names)
    assert [part.name for part in formula.operands] == ["and", "V", "next", "Fa", "True", "xor"]


def test_a_bounded_until_has_its_meaning(rng):
    first = int(rng.integers(3))
    last = first + int(rng.integers(3))
    until, release = (
        parse(f"{text}[{first}:{last}] {goal}", "ab")
        for text, goal in [("a U", "b"), ("!a R", "!b")]
    )
    for _ in range(50):
        words = {"a": rng.random(6) < 0.8, "b": rng.random(6) < 0.4}
        expected = any(words["b"][t] and words["a"][:t].all() for t in range(first, last + 1))
        assert lasso_truth(until, words, 5, 0) == expected != lasso_truth(release, words, 5, 0)


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("G (a ^ b)", "operator '\\^'.*write &"),
        ("G (a S b)", "operator 'S'.*past"),
        ("G (x > 3)", "unknown output 'x'.*named regions"),
        ("P>=0.9 [F a]", "operator 'P'.*confidence"),
        ("AG a", "CTL"),
        ("F[0.5:2] a", "position 1: .*whole steps; for a time, add ms"),
        ("F(0,5) a", r"F\[i:j\]"),
        ("F[5] a", r"F\[i:j\]"),
        ("a W[0:2] b", "operator W takes no step bound"),
        ("G (a $ b)", "operator, found '\\$'"),
    ],
)
def test_what_is_not_read_is_named(typed, message):
    with pytest.raises(ValueError, match=message):
        parse(typed, "ab")


def machine(outputs):
    return FiniteSystem([(0, "go", 1), (1, "go", 0), (0, "wait", 0)], [0], outputs)


def test_a_member_may_be_a_name_within_an_output():
    system = machine({0: {"idle"}, 1: {"busy", "broken"}})
    assert synthesize(system, "G !bad", {"bad": {"broken"}}).run(0, 3) == [0, 0, 0, 0]


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ({"brokn", "broken"}, "has 'brokn', which matches no output"),
        (lambda z: None, "is empty"),
        ([], "is empty"),
    ],
)
def test_a_region_that_matches_nothing_is_named(region, message):
    with pytest.warns(UserWarning, match=rf"regions\['bad'\] {message}"):
        synthesize(machine({0: "idle", 1: "broken"}), "G !bad", {"bad": region})


def test_a_region_off_the_grid_is_named():
    line = GridAbstraction(LTISystem(0.5, 1), Grid(0, 4, 1), [0, 1])
    with pytest.warns(UserWarning, match=r"regions\['hot'\] is empty"):
        synthesize(line, "G !hot", {"hot": Box(40, np.inf)})


@pytest.mark.parametrize(
    ("outputs", "text"), [({0: 0, 1: 1}, "G F 1"), ({0: "false", 1: "true"}, "F true")]
)
def test_a_constant_that_is_also_an_output_is_refused(outputs, text):
    with pytest.raises(ValueError, match="means true, but the system also has that output"):
        synthesize(machine(outputs), text)
    assert synthesize(machine({0: "a", 1: "b"}), text).wins(0)
