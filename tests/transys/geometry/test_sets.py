import numpy as np
import pytest
from scipy.optimize import linprog

from transys import Box, Polytope, Union


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_a_polytopes_extent_does_not_depend_on_the_length_of_its_normals(unit):
    extent = Polytope(unit * np.array([[1, 1], [-1, 0], [0, -1]]), [unit, 0, 0]).extent
    assert np.allclose([extent.lower, extent.upper], [[0, 0], [1, 1]])


def test_membership():
    assert [0, 1e300] in Box([0, 0], [1, np.inf])
    assert [-1e-300, 0] not in Box([0, 0], [1, np.inf])
    assert (Box(0, 1) | Box(2, 3)).contains([[0.5], [1.5], [3]]).tolist() == [True, False, True]


def test_polytopes_classify_plane_boxes_as_a_linear_program_does(rng):
    normals, offsets = rng.normal(size=(4, 2)), rng.uniform(0.2, 1, 4)
    polytope = Polytope(normals, offsets)
    for _ in range(15):
        lower = rng.uniform(-2, 2, 2)
        upper = lower + rng.uniform(0, 1, 2)
        meets = linprog([0, 0], normals, offsets, bounds=list(zip(lower, upper, strict=True)))
        assert polytope.touches(lower, upper) == (meets.status == 0)
        corners = [[a, b] for a in (lower[0], upper[0]) for b in (lower[1], upper[1])]
        assert polytope.covers(lower, upper) == (corners @ normals.T <= offsets).all()


def test_a_wedge_that_the_solver_takes_for_bounded_is_not_cut_off():
    wedge = Polytope([[1, -1e-10], [-1, 0], [0, -1]], [1, 0, 0])
    assert [50, 1e12] in wedge and wedge.touches([49, 1e12], [51, 2e12])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Box([1], [0]), "lower"),
        (lambda: Box([0], [1, 2]), "upper"),
        (lambda: Box([np.nan], [1]), "lower"),
        (lambda: Box([np.inf], [np.inf]), "empty"),
        (lambda: Polytope([[0, 0]], [1]), "normals"),
        (lambda: Union(Box(0, 1), Box([0, 0], [1, 1])), "dimension"),
        (lambda: Union([0, 1]), "Region"),
    ],
)
def test_bad_sets(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_subclass_of_a_box_decides_what_is_in_it():
    class Holed(Box):
        def covers(self, lower, upper):
            return super().covers(lower, upper) & ((upper[0] < 0.4) | (lower[0] > 0.6))

    assert [0.5] in Box(0, 1) and [0.5] not in Holed(0, 1) and [0.2] in Holed(0, 1)
