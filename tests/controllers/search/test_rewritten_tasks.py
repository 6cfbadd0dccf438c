"""A task that is solved stays solved when it is made easier, or only written in another way."""

import campaign
import numpy as np
import pytest

from controllers import design, load
from transys import Box, Gaussian, LTISystem, Union


def widened(box, rng):
    """Each side by nothing, a little, a lot, a huge number or infinity."""
    more = rng.choice([0, 0.3, 10, 1e8, np.inf], (2, box.dimension)) * (box.radius + 1e-9)
    return Box(box.lower - more[0], box.upper + more[1])


def wider_regions(problem, rng):
    return {"regions": {name: widened(box, rng) for name, box in problem["regions"].items()}}


def wider_inputs(problem, rng):
    return {"inputs": widened(problem["inputs"], rng)}


def cut(box, rng, times=2):
    if not times:
        return [box]
    along = np.arange(box.dimension) == rng.integers(box.dimension)
    at = box.centre + rng.uniform(-0.5, 0.5) * box.radius
    halves = (
        Box(box.lower, np.where(along, at, box.upper)),
        Box(np.where(along, at, box.lower), box.upper),
    )
    return [piece for half in halves for piece in cut(half, rng, times - 1)]


def in_pieces(problem, rng):
    return {"regions": {name: Union(*cut(box, rng)) for name, box in problem["regions"].items()}}


def another_disjunct(problem, rng):
    """A region of any size, which may lie within the goal, across it or far from it."""
    goal = problem["regions"]["goal"]
    centre = goal.centre + goal.radius * rng.normal(size=goal.dimension) * rng.choice([0.3, 2, 20])
    radius = goal.radius * rng.choice([0.01, 0.5, 3])
    formula = problem["formula"]
    ways = formula.replace("goal", "(goal | other)"), f"({formula}) | F[0:9] other"
    return {
        "formula": ways[rng.integers(2)],
        "regions": problem["regions"] | {"other": Box(centre - radius, centre + radius)},
    }


def other_units(problem, rng):
    plant, start = problem["plant"], problem["initial"]
    x, u, y, z = (
        10 ** rng.uniform(-5, 5, len(each)) for each in (plant.A, plant.B.T, plant.C, plant.H)
    )

    def scaled(box, unit):
        return Box(box.lower * unit, box.upper * unit)

    return {
        "plant": LTISystem(
            x[:, None] * plant.A / x,
            x[:, None] * plant.B / u,
            C=y[:, None] * plant.C / x,
            H=z[:, None] * plant.H / x,
            F=x[:, None] * plant.F,
            E=y[:, None] * plant.E,
        ),
        "regions": {name: scaled(box, z) for name, box in problem["regions"].items()},
        "inputs": scaled(problem["inputs"], u),
        "initial": scaled(start, x)
        if isinstance(start, Box)
        else Gaussian(start.mean * x, start.covariance * np.outer(x, x)),
    }


REWRITINGS = wider_regions, wider_inputs, in_pieces, another_disjunct, other_units


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 9, 27, 48])
def test_a_task_that_lqg_meets_is_solved_however_it_is_written(seed):
    problem, rng = campaign.request(seed), np.random.default_rng(seed)
    for changes in {}, *(rewriting(problem, rng) for rewriting in REWRITINGS):
        promise = design(**problem | changes).guarantee
        assert min(promise.probability, promise.input_probability) >= problem["confidence"]


@pytest.mark.parametrize("formula", ["F G warm | F far", "ok W far", "G ok & (F far | G F warm)"])
def test_the_lasting_alternative_is_taken_where_the_finite_one_fails(formula, tmp_path):
    regions = {"warm": Box(20.5, 21), "far": Box(40, 41), "ok": Box(15, 23)}
    room = LTISystem(0.9, 0.1, F=0.02, E=0.05)
    result = design(room, formula, regions, inputs=Box(10, 30), initial=16)
    result.save(tmp_path / "room.npz")
    loaded = load(tmp_path / "room.npz")
    assert not result.guarantee.whole and result.validate(200)
    assert loaded.verify().proved and str(loaded) == str(result)


def test_a_saved_design_keeps_its_lasting_way_though_its_corridor_implies_the_other(tmp_path):
    """At each step the input is likely to be in range, but not at all 60 together."""
    plant, regions = LTISystem(1, 1, F=0.1, E=0.001), {"a": Box(-1, 1), "b": Box(-2, 2)}
    result = design(plant, "G[0:60] a & (a W b)", regions, inputs=Box(-0.23, 0.23), initial=0, K=1)
    result.save(tmp_path / "both.npz")
    loaded = load(tmp_path / "both.npz")
    assert not loaded.guarantee.whole and str(loaded) == str(result)
    assert loaded.verify().proved and loaded.validate(100, steps=61)
