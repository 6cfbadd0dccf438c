"""Comparisons and times, against their definitions in fractions, and against regions and steps."""

import itertools
import math
import operator
from fractions import Fraction

import numpy as np
import pytest

from controllers import design, load, relate, synthesize
from controllers.logic.parser import parse
from controllers.logic.reading import read
from controllers.logic.semantics import truth
from controllers.logic.signals import Signals
from transys import (
    Box,
    FiniteSystem,
    Grid,
    GridAbstraction,
    LTISystem,
    Polytope,
    SampledODE,
    Uncertain,
    Unrealizable,
    from_continuous,
)

COLUMN = Signals(2, ("top", "side"), ("reflux",), 0.1)
RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
RELATIONS |= {"==": operator.eq, "!=": operator.ne}


def strong(text, names="ab", signals=COLUMN):
    return read(text, names, signals).strong


def holds(rounded, word, loop):
    """A reading's truth at step 0, with its regions' faces evaluated in fractions."""

    def literal(part):
        normals, offsets = rounded.regions[part.name].faces()
        exact = np.vectorize(Fraction)
        inside = (exact(word) @ exact(normals).T <= exact(offsets)).all(axis=1)
        return inside == (part.operator == "in")

    return bool(truth(rounded.formula, literal, len(word), loop)[0])


def random_comparison(rng):
    """Its text, and its truth at an exact point."""
    a, b, c = (str(rng.choice(["0.1", "0.3", "0.7", "1", "0.5"])) for _ in range(3))
    p, q, r = map(Fraction, (a, b, c))
    left, value = [
        ("top", lambda z: z[0]),
        (f"{a}*top - side*{b}", lambda z: p * z[0] - q * z[1]),
        (f"abs(side - {a})", lambda z: abs(z[1] - p)),
        (f"-(top + side)/{a} + 2", lambda z: 2 - (z[0] + z[1]) / p),
        (f"abs(top) - abs(abs(side) - {b})", lambda z: abs(z[0]) - abs(abs(z[1]) - q)),
    ][rng.integers(5)]
    sign = rng.choice(list(RELATIONS))
    if rng.random() < 0.3:
        return f"0.1 < {left} <= {c}", lambda z: Fraction("0.1") < value(z) <= r
    return f"{left} {sign} {c}", lambda z: RELATIONS[sign](value(z), r)


def random_formula(rng, depth):
    """Its text, and its truth at step k of a run z(k), by the samples that lie in each window."""
    if depth == 0:
        text, test = random_comparison(rng)
        return text, lambda z, k: test(z(k))
    (a, f), (b, g) = random_formula(rng, depth - 1), random_formula(rng, depth - 1)
    low = int(rng.choice([0, 50, 100, 130, 300]))
    high = low + int(rng.choice([100, 170, 200]))
    bound, ahead = f"[{low}ms:{high / 1000}s]", [j for j in range(6) if low <= 100 * j <= high]

    def until(f, g, z, k):
        return any(g(z, k + j) and all(f(z, k + i) for i in range(j)) for j in ahead)

    def no(f):
        return lambda z, k: not f(z, k)

    return [
        (f"!({a})", no(f)),
        (f"({a}) & ({b})", lambda z, k: f(z, k) and g(z, k)),
        (f"({a}) -> ({b})", lambda z, k: not f(z, k) or g(z, k)),
        (f"({a}) <-> ({b})", lambda z, k: f(z, k) == g(z, k)),
        (f"G{bound} ({a})", lambda z, k: all(f(z, k + j) for j in ahead)),
        (f"F{bound} ({a})", lambda z, k: any(f(z, k + j) for j in ahead)),
        (f"({a}) U{bound} ({b})", lambda z, k: until(f, g, z, k)),
        (f"({a}) R{bound} ({b})", lambda z, k: not until(no(f), no(g), z, k)),
    ][rng.integers(8)]


@pytest.mark.seeds(6)
def test_what_was_written_lies_between_the_two_readings(rng):
    """On runs whose outputs sit on the doubles at and beside the constants."""
    near = [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 1.0]
    values = [math.nextafter(x, to) for x in near for to in (-1, x, 2)]
    seen = set()
    for depth in (0, 0, 0, 1, 1, 2, 2, 3):
        text, meaning = random_formula(rng, depth)
        reading = read(text, [], COLUMN)
        for _ in range(8):
            word = rng.choice(values, (7, 2))
            written = meaning(lambda k, word=word: [*map(Fraction, word[min(k, 6)])], 0)
            found = holds(reading.strong, word, 6), written, holds(reading.weak, word, 6)
            assert sorted(found) == list(found), (text, word)
            seen.add(found)
    assert {(True,) * 3, (False,) * 3} <= seen


@pytest.mark.parametrize(
    ("sign", "constant"), [*itertools.product(RELATIONS, ["0.1", "0.3", "0.5"])]
)
def test_a_constant_loses_only_the_doubles_next_to_it(sign, constant):
    for negation in ("", "!"):
        reading, nearest = read(f"{negation}(top {sign} {constant})", [], COLUMN), float(constant)
        for top in (nearest + k * math.ulp(nearest) for k in range(-2, 3)):
            written = RELATIONS[sign](Fraction(top), Fraction(constant)) != bool(negation)
            firm, loose = (holds(r, np.array([[top, 0]]), 0) for r in reading[:2])
            assert firm <= written <= loose
            assert firm == loose or constant != "0.5"
            assert firm == written or abs(top - nearest) <= math.ulp(nearest)


@pytest.mark.parametrize(
    ("timed", "steps"),
    [
        ("G[0.3s:0.7s] a & F[0.3s:0.7s] b", "G[3:7] a & F[3:7] b"),
        ("G[250ms:0.95 s] a & F[250ms:0.95s] b", "G[2:10] a & F[3:9] b"),
        ("!G[0.25s:0.95s] a", "F[3:9] !a"),
        ("F[0.25s:0.95s] a -> F[0.25s:0.95s] b", "F[2:10] a -> F[3:9] b"),
        ("!(G[0.25s:0.95s] a -> b)", "G[2:10] a & !b"),
        ("a <-> G[0:0.15s] b", "(a -> G[0:2] b) & (G[0:1] b -> a)"),
        ("a U[0.15s:0.45s] b | a R[0.15s:0.45s] b", "a U[2:4] b | a R[1:5] b"),
        ("G[0.21s:0.29s] a & !F[0.21s:0.29s] b", "G[2:3] a & G[2:3] !b"),
        ("X[0.3s] a & X[0.25s] a & !X[0.25s] b", "X[3] a & G[2:3] a & G[2:3] !b"),
        ("G[0.01h:1min] a", "G[360:600] a"),
        ("G[0.25s:inf] a & F[0.25s:] b", "G[2:inf] a & F[3:inf] b"),
        ("F<=0.5s a & F<0.5 s b & G>1s a & F[0:1s) b", "F<=5 a & F<5 b & G>10 a & F[0:10) b"),
        ("G[0.25s:0.3s) a & G[0.25s:0.4s) b", "X[2] a & G[2:3] b"),
        (f"G[{2 / 0.05}:inf] a & F[{0.3 / 0.1}:4e1] b", "G[40:inf] a & F[3:40] b"),
        (f"G[0:{0.1 + 0.2}s] a & F<=3.0 b & F[1..2] a", "G[0:3] a & F<=3 b & F[1:2] a"),
    ],
)
def test_times_round_towards_the_promise(timed, steps):
    assert strong(timed).formula == parse(steps, "ab")


@pytest.mark.parametrize("rate", [3, 7, 30, 49, 60, 1000])
def test_a_second_is_a_whole_number_of_steps_at_any_rate(rate):
    found = strong("F[1s:1s] a & G[1s:2s] b", signals=Signals(sampling_time=1 / rate))
    assert found.formula == parse(f"X[{rate}] a & G[{rate}:{2 * rate}] b", "ab")


@pytest.mark.parametrize(
    ("text", "region"),
    [
        ("0.75 <= top <= 0.875", Box([0.75, -np.inf], [0.875, np.inf])),
        ("abs(top - 1) ≤ .25 & 4 >= 2*side", Box([0.75, -np.inf], [1.25, 2])),
        ("top/3 >= -1 & side == 2", Box([-3, 2], [np.inf, 2])),
        ("0.1*top + 0.3*side <= 1", Polytope([[1, 3]], [10])),
        ('"top" <= side', Polytope([[1, -1]], [0])),
        (f"{2**0.5}*top + {1 / 7}*side <= 1", Polytope([[2**0.5, 1 / 7]], [1])),
    ],
)
def test_comparisons_that_hold_together_make_one_region(text, region):
    for typed, operator_ in ((text, "in"), (f"!({text})", "out")):
        found = strong(typed)
        assert found.formula.operator == operator_
        assert list(found.regions.values()) == [region]


@pytest.mark.parametrize(
    "text",
    [
        "top<->s",
        "top->s",
        "<>top",
        "top<=>s",
        "F<=5 s",
        "F<=5s",
        "F<5 h",
        "Flow",
        "top V s",
        "1 U s",
    ],
)
def test_no_name_of_an_output_changes_a_formula_over_regions(text):
    names = ["top", "s", "h", "low"]
    signals = Signals(6, ("top", "s", "Flow", "F", "V", "U"), None, 0.1)
    assert strong(text, names, signals).formula == parse(text, names)


def test_any_name_can_be_compared():
    signals = Signals(6, ("Flow", "F", "V", "y[0]", "tank level", "s"), None, 0.1)
    text = 'Flow<-1->"F">=2 U V<=3 & F<=5 s<=1 & G y[0] <= "tank level" & low'
    assert str(strong(text, ["low"], signals).formula) == (
        '(Flow >= -1) | ((("F" >= 2) U (V <= 3)) & F[0:5] (s <= 1) '
        '& G (y[0] - "tank level" <= 0) & low)'
    )
    for ambiguous in ("G (F <= 5)", "F - V <= 1", "G (V + F <= 5)"):
        with pytest.raises(ValueError, match='for the output of that name, write "F"'):
            strong(ambiguous, [], signals)


@pytest.mark.parametrize(
    ("text", "at", "problem"),
    [
        ("G (top + sid <= 1)", "sid", "unknown output 'sid'; the outputs are: top, side"),
        ("G z0 <= 1", "z0", "unknown output 'z0'"),
        ("G reflux <= 1", "reflux", ".*that is an input"),
        ("G top", "top", ".*that is an output, so compare it"),
        ("G top*side <= 1", "*", "the comparison is not linear"),
        ("G 1/top <= 1", "/", "the comparison is not linear"),
        ("G top^2 <= 1", "^", "the comparison is not linear"),
        ("G top**2 <= 1", "**", "the comparison is not linear"),
        ("G sin(top) <= 1", "sin", "the comparison is not linear"),
        ("G top/(1 - 1) <= 1", "/", "the comparison divides by 0"),
        ("G 2 top <= 1", "top", r"expected a comparison or one of \+ - \*"),
        ("G top <= 0,5", ",", "expected a comparison"),
        ("G top <= & a", " &", "expected an output or a number"),
        ("G 1 <= 2", "1", "this compares no output"),
        ("G top <= 1e400", "top", "a number is past the range"),
        ("a & F[0.21s:0.29s] b", "F", "this window holds no sample"),
        ("a & !G[0.21s:0.29s] b", "G", "this window holds no sample"),
        ("a U[10ms:20ms] b", "U", "this window holds no sample"),
        ("G[0.29s:0.21s] a", "G", ".*with i <= j"),
        ("G[0:1h] a", "G", "this is past the limit of 4000 steps"),
        ("G[0:2sec] a", "[", ".*in ms, s, min or h"),
    ],
)
def test_an_error_points_at_its_cause(text, at, problem):
    with pytest.raises(ValueError, match=f"position {text.index(at)}: {problem}"):
        strong(text)


def test_a_unit_needs_a_sampling_time():
    with pytest.raises(ValueError, match="position 1: the unit 's' needs a sampling time"):
        design(LTISystem(0.5, 1), "F[0:2s] z0 >= 1", inputs=Box(-1, 1), initial=0)


@pytest.mark.parametrize("period", [lambda a: 0.2 + a / 10, lambda a: 0.2 + a * (a * a - 1) / 10])
def test_an_uncertain_sampling_time_is_none(period):
    """The second is the same at the centre and at both ends."""
    plant = Uncertain(lambda a: from_continuous(-1, 1, period(a), F=0.01, E=0.01), a=(-1, 1))
    with pytest.raises(ValueError, match="needs a sampling time"):
        design(plant, "F[0:2s] z0 >= 0.1", inputs=Box(-1, 1), initial=0)


def test_steps_beside_a_time_get_a_warning():
    line = GridAbstraction(LTISystem(0.5, 1, sampling_time=30), Grid(0, 4, 1), [0, 1])
    with pytest.warns(UserWarning, match="one end of the window has no unit"):
        synthesize(line, "G[1:3min] z0 <= 4.5")
    with pytest.warns(UserWarning, match="one end of the window has no unit"):
        design(line.system, "G[1:3min] z0 <= 4.5", inputs=Box(0, 1), initial=0)


def test_synthesis_wins_the_cells_that_regions_and_steps_win(rng, tmp_path):
    robot = LTISystem(np.eye(2), np.eye(2) / 2, outputs=["x", "y"], sampling_time=0.1)
    floor = GridAbstraction(robot, Grid([0, 0], [3, 3], 0.2), Grid([-1, -1], [1, 1], 0.4))
    x, y, wall = (round(0.1 * k, 1) for k in rng.integers([15, 15, 3], [24, 24, 8]))
    first, last = rng.integers([1, 8], [4, 12])
    regions = {
        "goal": Box([round(x - 0.4, 1), y], [round(x + 0.4, 1), np.inf]),
        "wall": Box([wall, 0.5], [1, 0.9]),
        "low": Polytope([[1, 2]], [8.3]),
    }
    plain = synthesize(
        floor, f"F[{first + 1}:{last}] goal & G[0:{last + 1}] (low & !wall)", regions
    )
    written = synthesize(
        floor,
        f"F[{100 * first + 50}ms:{100 * last + 50}ms] (abs(x - {x}) <= 0.4 & y >= {y}) & "
        f"G[0:{last / 10 + 0.05}s] "
        f"(x + 2*y <= 8.3 & !({wall} <= x <= 1 & 0.5 <= y <= 0.9))",
    )
    assert np.array_equal(written.winning, plain.winning) and not plain.winning.all()
    written.save(tmp_path / "file")
    assert (loaded := load(tmp_path / "file")).verify().proved
    assert loaded.regions == written.regions


def test_a_cell_on_the_edge_does_not_meet_a_strict_comparison():
    line = GridAbstraction(LTISystem(0, 1), Grid(0, 4, 1), [0])  # cells of k - 0.5 to k + 0.5
    assert synthesize(line, "G z[0] <= 2.5").domain_size == 3
    assert synthesize(line, "G z[0] < 2.5").domain_size == 2


def test_a_finite_systems_outputs_are_compared_as_they_print(tmp_path):
    outputs = {0: (0.1, 0.2), 1: (0.3, 0), 2: (0.3, 1e-30)}
    system = FiniteSystem([(k, "stay", k) for k in outputs], [0], outputs)
    for text, winning in [
        ("z0 + z1 == 0.3", [0, 1]),
        ("z0 + z1 > 0.3", [2]),
        ("z0 >= 0.3", [1, 2]),
    ]:
        synthesize(system, f"G {text}").save(tmp_path / "file")
        loaded = load(tmp_path / "file")
        assert [k for k in outputs if loaded.wins(k)] == winning and loaded.verify().proved


def test_an_odes_period_is_its_sampling_time():
    class Drift(SampledODE):
        state_dimension, input_dimension, sampling_time = 1, 1, 0.5

        def dynamics(self, x, u):
            return [u[0]]

    assert strong("F[0:2s] z0 >= 1", [], Signals.of(Drift())).formula.span == (0, 4)


ROOM = LTISystem(0.9, 0.1, F=0.02, E=0.05, outputs="air", inputs="valve", sampling_time=30)
BAND = {"warm": Box(20.5, 21.5), "cool": Box(-np.inf, 22)}
GRIDS = {"states": Grid(14, 24, 0.05), "inputs": Grid(10, 30, 0.5)}


@pytest.mark.parametrize(
    ("written", "plain", "options"),
    [
        (
            "G[610s:0.5h] abs(air - 21) <= 0.5 & G[0:20min] air <= 22",
            "G[20:60] warm & G[0:40] cool",
            {},
        ),
        ("G[10min:inf] 20.5 <= air <= 21.5 & G cool", "G[20:inf] warm & G cool", {}),
        ("F[0:7.2min] 20.5 <= air <= 21.5", "F[0:14] warm", {"states": Grid(14, 24, 0.1)}),
        ("F G (air >= 20.5 & air <= 21.5)", "F G warm", GRIDS),
    ],
    ids=["whole", "lasting", "game", "grid"],
)
def test_a_design_is_the_one_for_regions_and_steps(written, plain, options, tmp_path):
    options = {"inputs": Box(10, 30), "initial": 16} | options
    ours, theirs = (design(ROOM, text, BAND, **options) for text in (written, plain))
    ours.save(tmp_path / "file")
    loaded = load(tmp_path / "file")
    assert loaded.verify().proved and str(loaded) == str(ours) and loaded.validate(200)
    assert ours.guarantee.probability == theirs.guarantee.probability
    for y in np.linspace(16, 21, 10):
        assert loaded.controller.step([y]) == pytest.approx(theirs.controller.step([y]))


def test_reports_and_refusals_use_the_plants_terms():
    report = str(design(ROOM, "G[10min:20min] air >= 20", inputs=Box(10, 30), initial=16))
    for words in ["step 40 (1200 s)", "z = (air)", "input 0 (valve)", "'G[20:40] (air >= 20)'"]:
        assert words in report
    assert "step 40 (t = 1200)" in str(
        design(ROOM, "X[40] air >= 20", inputs=Box(10, 30), initial=16)
    )
    with pytest.raises(Unrealizable, match=r"impossible.*step 2 \(60 s\).*the face air >= 20"):
        design(ROOM, "X[1min] air >= 20", inputs=Box(10, 30), initial=16)


@pytest.mark.parametrize("rate", [None, 1.5])
@pytest.mark.parametrize("text", ["G[0.5s:2s] z0 >= 1", "G[0:2] z0 >= 0.3"])
def test_what_only_rounding_rules_out_is_not_called_impossible(text, rate):
    """The first is met at each sample in its window. The second starts on its face."""
    with pytest.raises(Unrealizable, match="not solved") as refusal:
        design(LTISystem(0, 1, sampling_time=1), text, inputs=Box(-2, 2), initial=0.3, rate=rate)
    assert not refusal.value.impossible
    assert ("lies on the face z[0] >= 0.3" in str(refusal.value)) == ("0.3" in text)


def test_a_reduced_model_keeps_the_plants_terms():
    plant = LTISystem(np.diag([0.9, 0.2]), [1, 1], H=[1, 1], outputs="level", sampling_time=2)
    model = relate(plant, 1, inputs=Box(-1, 1)).model
    assert strong("F[0:4s] level >= 1", [], Signals.of(model)).formula.span == (0, 2)
