import numpy as np
import pytest

from controllers.logic.labelling import label_cells
from controllers.logic.parser import parse
from oracles import random_box
from transys import Box, Grid, GridAbstraction, LTISystem, Polytope


def cells(text, regions, grid, H=None):
    plant = LTISystem(np.eye(grid.dimension), np.ones(grid.dimension), H=H)
    return label_cells(GridAbstraction(plant, grid, [0]), parse(text, regions), regions)


def test_edges_that_coincide_in_decimals_coincide():
    grid, centres = Grid(0, 10, 0.2), np.arange(51)
    for k in range(1, 49):
        box = Box(round(0.2 * k - 0.1, 1), round(0.2 * k + 0.1, 1))
        assert np.array_equal(cells("a", {"a": box}, grid), centres == k)
        assert np.array_equal(cells("!a", {"a": box}, grid), abs(centres - k) > 1)
        assert not cells("a", {"a": Box(box.lower + 1e-11, box.upper)}, grid).any()


def test_regions_that_only_together_cover_a_cell():
    left, right, grid = Box(0.5, 2.1), Box(2.1, 3.5), Grid(0, 4, 1)
    whole = [False, True, True, True, False]
    assert cells("a | b", {"a": left, "b": right}, grid).tolist() == whole
    assert cells("a", {"a": left | right}, grid).tolist() == whole
    assert not cells("a", {"a": left | Box(2.1001, 3.5)}, grid)[2]


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("a | b", lambda a, b, c: a | b),
        ("(a -> b) & !c", lambda a, b, c: (~a | b) & ~c),
        ("a <-> (b | c)", lambda a, b, c: a == (b | c)),
    ],
)
def test_a_labelled_cell_satisfies_the_formula_at_every_point(rng, text, truth):
    grid, H = Grid([-1, -1], [1, 1], 0.1), np.eye(2) + rng.normal(size=(2, 2)) * 0.3
    regions = {
        "a": random_box(rng, 2, 0.3, 0.6) | random_box(rng, 2, 0.1, 0.6),
        "b": random_box(rng, 2, 0.3, 0.6),
        "c": Polytope(rng.normal(size=(4, 2)), rng.uniform(0.1, 0.3, 4)),
    }
    centres = grid.points()[cells(text, regions, grid, H)]
    z = (centres[:, None] + rng.uniform(-0.07, 0.07, (200, 2)).clip(-0.05, 0.05)) @ H.T
    assert len(centres) and truth(*(region.contains(z) for region in regions.values())).all()
