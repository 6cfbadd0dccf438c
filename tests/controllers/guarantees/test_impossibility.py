"""Nothing that can be done is called impossible, and each reason is true."""

import numpy as np
import pytest

from controllers import design
from controllers.guarantees.impossible.ceilings import impossibility
from controllers.guarantees.request import Request
from controllers.logic.parser import parse
from oracles import lasso_truth, random_formula
from transys import Box, Gaussian, LTISystem, Polytope, Unrealizable

INF = np.inf
LEAKY = LTISystem(0.5, 1, F=1)


def verdict(plant, formula, regions, **problem):
    problem = {"inputs": Box(-1, 1), "initial": [0] * len(plant.A), "confidence": 0.95} | problem
    return impossibility(Request(plant, formula, regions, **problem))


def spellings(low, high):
    """One closed interval, as formulas with their regions."""
    cuts = np.linspace(low, high, 6)
    pieces = {f"p{k}": Box(*cuts[k : k + 2]) for k in range(5)}
    yield "a", {"a": Box(low, high)}
    yield "a", {"a": Box(low, cuts[2]) | Box(cuts[2], cuts[3]) | Box(cuts[3], high)}
    yield f"({' | '.join(pieces)})", pieces
    yield "a", {"a": Polytope([[4], [-0.5]], [4 * high, -0.5 * low])}
    yield "(a & b)", {"a": Box(low, INF), "b": Box(-INF, high)}
    yield "!a", {"a": Box(-INF, np.nextafter(low, -INF)) | Box(np.nextafter(high, INF), INF)}
    yield "(a & (b | !b))", {"a": Box(low, high), "b": Box(cuts[1], cuts[4])}


def random_problem(rng, noise):
    n, unit = rng.integers(1, 3), 10.0 ** rng.choice([0, 0, -7, 7])
    A = [
        np.triu(rng.uniform(-1, 1, (n, n))),
        np.eye(n) * 0.7 + np.eye(n, k=1) * 5,
        np.full((n, n), 1 / n),  # a conserved sum
        np.eye(n) * rng.uniform(0.95, 1.1) + np.eye(n, k=1) / 5,
    ][rng.integers(4)]
    C = np.eye(n)[[[0], [0, 0], list(range(n))][rng.integers(3)]]  # the second has twin sensors
    F = np.eye(n)[:, -1:] * rng.uniform(0.02, 0.3) * (noise != "none")
    E = np.eye(len(C)) * rng.choice([0, 0.05]) * (noise != "none")
    plant = LTISystem(A, np.ones(n) * unit, C=C, H=np.eye(n)[0], F=F * unit, E=E * unit)
    start, limit = rng.normal(size=n) * unit / 2, rng.uniform(0.2, 2)
    starts = [start, Box(start - unit / 20, start + unit / 20)]
    starts += [Gaussian(start, np.eye(n) * unit**2 / 100)] * (noise in ("normal", "any"))
    problem = {"inputs": Box(-limit, limit), "initial": starts[rng.integers(len(starts))]}
    if noise == "bounded":
        problem |= {"process_noise": Box(-1, 1.5), "sensor_noise": 1 if E.any() else None}
    middle, half = rng.normal() * unit / 2, rng.uniform(0.2, 1.2) * unit
    return plant, problem | {"distribution_free": noise == "any"}, (middle - half, middle + half)


TASKS = ["F G @", "G F @", "F @", "G[3:6] @", "F[0:4] @", "X[4] G @", "F[0:5] G[0:2] @", "X[2] @"]
LATER = {"G[3:6] @": "F[3:90] @", "F[0:4] @": "F[0:400] @", "X[4] G @": "F G @", "X[2] @": "F @"}


@pytest.mark.parametrize("noise", ["normal", "any", "bounded", "none"])
def test_what_design_solves_is_not_impossible_however_it_is_written(noise, seed=0, count=8):
    """The verdict depends on no gain and no time limit, so this covers every choice of those."""
    rng, solved = np.random.default_rng(seed), 0
    for _ in range(count):
        (plant, problem, ends), task = random_problem(rng, noise), rng.choice(TASKS)
        gains = {"K": np.zeros(plant.B.T.shape)} if abs(plant.A).sum() < 0.9 else {}
        try:
            asked = plant, task.replace("@", "a"), {"a": Box(*ends)}
            result = design(*asked, **problem, **gains, confidence=0.6, time_limit=1)
        except Unrealizable:
            continue
        solved += 1
        proved = min(result.guarantee.probability, result.guarantee.input_probability)
        for atom, regions in spellings(*ends):
            for formula in {task, LATER.get(task, task)}:
                asked = plant, formula.replace("@", atom), regions
                assert verdict(*asked, **problem, confidence=proved) is None, asked
    assert solved or seed


@pytest.mark.parametrize("noise", [None, 1e-9])
def test_no_formula_that_an_endless_run_meets_is_impossible(noise, seed=0):
    """Inputs at their limits, in a cycle of two, on a plant that has settled by step 16."""
    rng, met, refuted = np.random.default_rng(seed), 0, 0
    for _ in range(80):
        plant = LTISystem(rng.uniform(-0.2, 0.2), 1, F=1 if noise else None)
        inputs = np.r_[rng.choice([-1, 1], 3), np.tile(rng.choice([-1, 1], 2), 7)]
        z = plant.run(start := rng.normal(size=1) * 2, inputs[:, None])
        regions = {name: Box(*np.sort(rng.normal(size=2) * 2)) for name in "ab"}
        words = {name: region.contains(z) for name, region in regions.items()}
        formula = random_formula(rng, rng.integers(1, 4))
        said = verdict(plant, formula, regions, initial=start, process_noise=noise)
        holds = lasso_truth(parse(formula, regions), words, 16, 0)
        assert not (holds and said), formula
        met, refuted = met + holds, refuted + bool(said)
    assert min(met, refuted) > 10


@pytest.mark.parametrize(("atom", "regions"), list(spellings(0, 2)))
def test_bounded_noise_must_outgrow_the_whole_of_a_region(atom, regions):
    problem = {"inputs": Box(-5, 5), "initial": 1}
    for formula in f"G[1:5] {atom}", f"F G {atom}", f"G F {atom}":
        assert verdict(LEAKY, formula, regions, **problem, process_noise=0.99) is None
    if "!" not in atom and not isinstance(regions.get("a"), Polytope):
        assert "does not fit" in verdict(LEAKY, f"X {atom}", regions, **problem, process_noise=1.01)


def test_noise_cannot_dodge_two_ways_at_once():
    halves = {"a": Box(-1, 0), "b": Box(0, 1)}
    assert verdict(LEAKY, "X a | X b", halves, process_noise=0.9) is None
    assert verdict(LEAKY, "X a & X b", halves, process_noise=0.9)


@pytest.mark.parametrize("formula", ["G F a", "F a", "!a U a", "F G[0:3] a", "G (!a | F a)"])
@pytest.mark.parametrize("region", [Box(-0.1, 0.1), Box(500, 501)])
def test_gaussian_noise_reaches_any_region_in_the_end(formula, region):
    assert verdict(LEAKY, formula, {"a": region}, initial=1) is None


@pytest.mark.parametrize("formula", ["G F a", "F a", "!a U a", "a M !b", "F G a", "F[0:4000] a"])
def test_without_noise_a_region_past_the_steady_reach_is_never_met(formula):
    plant, wall = LTISystem(0.5, 1), Box(7, 8)
    assert "no inputs in range" in verdict(plant, formula, {"a": Box(2.01, 3), "b": wall})
    assert verdict(plant, formula, {"a": Box(1.99, 3), "b": wall}) is None


@pytest.mark.parametrize("pole", [0.9, 0.997, 0.9999, 1 - 1e-9])
def test_a_wide_start_fades_however_slowly(pole):
    plant, start = LTISystem(pole, 1 - pole, F=(1 - pole) / 3), Gaussian([0], [[100]])
    assert verdict(plant, "F G a", {"a": Box(-1, 1)}, initial=start) is None
    assert "at step" in verdict(plant, "G a", {"a": Box(-1, 1)}, initial=start)


def test_a_response_that_comes_late_is_waited_for():
    """The first state is all but dead long before the weak, slow second has added up."""
    plant = LTISystem([[0.1, 1e-25], [0, 0.9999]], [1e-3, 1e22], H=[1, 0])
    assert verdict(plant, "F G a", {"a": Box(5, 6)}) is None


def test_a_variance_past_the_largest_float_proves_nothing():
    assert verdict(LTISystem(1.03, 1e6, F=1), "X[4000] G a", {"a": Box(0, INF)}) is None
    assert verdict(LTISystem(1.2, 1e6, F=1), "X[4000] G a", {"a": Box(0, INF)}) is None


def test_faces_are_closed_and_their_complements_open():
    still, regions = LTISystem(1, 1), {"a": Box(-1, 0), "b": Box(0, 1), "c": Box(5e-324, 1)}
    assert verdict(still, "G (a & b)", regions) is None
    assert verdict(still, "X (!a & !c & b)", regions) is None  # between two floats
    assert "no z is within both" in verdict(still, "F (a & !a)", regions)


def test_a_reason_says_what_is_so():
    wall = {"wall": Box(-1, 1), "all": Box(-INF, INF), "right": Box(0, INF)}
    assert verdict(LEAKY, "G[0:3] !wall", wall).startswith("at step 0, no inputs in range bring z")
    assert verdict(LEAKY, "X !all", wall) == "'!all' holds nowhere"
    assert "z spreads too far" in verdict(LEAKY, "X right", wall)  # its mean can get there
    assert "bring the mean of z" in verdict(LEAKY, "X right", wall, initial=-3)
    assert "from the start [-3]" in verdict(LEAKY, "X right", wall, initial=Box(-9, 3))
    assert "the other ways" in verdict(LEAKY, "F[0:1] right", wall, initial=-3)
    assert verdict(LEAKY, "X right", wall, confidence=0.8414).endswith("passes 0.84135")


@pytest.mark.parametrize("edge", [3e12, 1e300])
def test_a_far_face_is_named_with_its_bound(edge):
    assert f"z[0] >= {edge:g} of 'a'" in verdict(LEAKY, "X a", {"a": Box(edge, INF)})
    assert "z[0] <= 0 of 'a'" in verdict(LEAKY, "!a", {"a": Box(0, INF)}, initial=edge)


def test_more_time_is_not_advised_for_what_is_impossible():
    with pytest.raises(Unrealizable, match="is impossible") as refusal:
        design(LEAKY, "X a", {"a": Box(9, 10)}, inputs=Box(-1, 1), initial=0, time_limit=1e-9)
    assert "More time" not in str(refusal.value)
