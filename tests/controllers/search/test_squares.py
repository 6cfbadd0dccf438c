import itertools

import numpy as np
import pytest

from controllers.search.squares import Squares


def by_every_active_set(matrix, offset, room, slope):
    """The least cost over the feasible solutions of every set of rows as equations."""
    costs, size = [np.inf], matrix.shape[1]
    for count in range(size + 1):
        for rows in map(list, itertools.combinations(range(room.size), count)):
            both = np.block(
                [[matrix.T @ matrix, slope[rows].T], [slope[rows], np.zeros([count] * 2)]]
            )
            point = np.linalg.solve(both, -np.r_[matrix.T @ offset, room[rows]])[:size]
            if (room + slope @ point >= -1e-9).all():
                costs.append(np.sum((matrix @ point + offset) ** 2))
    return min(costs)


@pytest.mark.parametrize("seed", range(20))
def test_least_squares_under_rows_agrees_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    matrix, offset, slope, room = (rng.normal(size=size) for size in ((5, 3), 5, (7, 3), 7))
    cost, least = Squares.of(matrix, offset), by_every_active_set(matrix, offset, room, slope)
    if (found := cost.solved(room, slope)) is None:
        assert least == np.inf
    else:
        assert cost.at(found.point) == pytest.approx(least)
        gradient = 2 * matrix.T @ (matrix @ found.point + offset)
        assert np.allclose(gradient, found.duals @ slope, atol=1e-6)


def test_thousands_of_rows_are_taken_in_as_needed():
    angles = np.linspace(0, 2 * np.pi, 5000)
    inward = -np.c_[np.cos(angles), np.sin(angles)]
    found = Squares.of(np.eye(2), -np.array([30.0, 40.0])).least(np.ones(5000), inward)
    assert np.allclose(found, [0.6, 0.8], atol=1e-3)
