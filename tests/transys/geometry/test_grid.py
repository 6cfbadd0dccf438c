import tracemalloc
from decimal import Decimal

import numpy as np
import pytest

from transys import Grid


def test_counts_follow_the_users_decimals(rng):
    assert (len(Grid([1], [1.6], 0.1)), len(Grid([1], [1.55], 0.1))) == (7, 6)
    for _ in range(200):
        lower, step = Decimal(int(rng.integers(-9999, 9999))) / 100, Decimal(7) / 1000
        count = int(rng.integers(1, 999))
        upper = lower + count * step
        grid = Grid(float(lower), float(upper), float(step))
        assert len(grid) == count + 1 and grid.points().max() <= float(upper)
        assert len(Grid(float(lower), float(upper) - 1e-9, float(step))) == count
        assert grid.index(float(upper - step / 2)) == count


def test_points_are_in_their_own_cells():
    grid = Grid([-0.9, 5, 0], [0.9, 5, 1], [0.3, 1, 0.25])
    assert grid.shape == (7, 1, 5)
    assert (grid.locate(grid.points()) == np.arange(35)).all()
    assert grid.axis_points(0)[3] == 0
    assert grid.index([1.05, 5, 1.125]) == 34
    assert grid.index([1.0501, 5, 1]) is None
    assert grid.index([0, 5.000001, 0]) is None
    assert grid.index([1e300, 5, 0]) is None


def test_a_periodic_axis_wraps():
    grid = Grid(0, 360, 90, periodic=[0])
    assert [grid.index(angle) for angle in (0, 350, -10, 360, 46, 810, -91)] == [
        0,
        0,
        0,
        0,
        1,
        1,
        3,
    ]
    with pytest.raises(ValueError, match="divides"):
        Grid(0, 360, 100, periodic=[0])


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((0, 1, 0), "step"),
        ((0, 1, -1), "step"),
        ((0, 1, [1, 1]), "step"),
        ((1, 0, 1), "lower"),
        ((0, np.inf, 1), "upper"),
        ((np.nan, 1, 1), "lower"),
        ((1e15, 1e15 + 10, 1), "step"),
        (([0] * 33, [0] * 33, 1), "33 axes"),
        ((0, 1, 1e-320), "limit"),
    ],
)
def test_bad_grids_name_the_argument(arguments, name):
    with pytest.raises(ValueError, match=name):
        Grid(*arguments)


def test_a_huge_grid_is_refused_with_its_size_before_it_allocates():
    tracemalloc.start()
    with pytest.raises(ValueError, match="1,003,003,001 points"):
        Grid([0] * 3, [1] * 3, 0.001)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_no_point_is_minus_zero():
    assert not np.signbit(Grid(-0.0, 1, 0.5).points()).any()
