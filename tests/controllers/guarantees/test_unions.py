"""Pieces that touch are one region. Points are the oracle."""

import itertools

import numpy as np
import pytest

from controllers.guarantees.faces import Faces
from controllers.guarantees.tracking.corridor import Corridor
from controllers.logic.parser import parse
from transys import Box, Polytope, Union
from transys.support.deadline import checking

POINTS = np.array(list(itertools.product(np.arange(-1, 6.5, 0.5), repeat=2)))


def covered(faces, pieces):
    along = POINTS @ faces.directions.T
    within = [[face.sign * along[:, face.row] <= face.bound for face in own] for own in pieces]
    return np.array([np.all([np.ones(len(POINTS), bool), *own], axis=0) for own in within])


def test_the_largest_pieces_cover_the_same_points_and_hold_each_given_piece(rng):
    for _ in range(60):
        corners = np.sort(rng.integers(0, 6, (rng.integers(2, 6), 2, 2)), axis=1).astype(float)
        corners[0, 1, 0] = rng.choice([corners[0, 1, 0], np.inf])
        slanted = Polytope([[1, 1], [-1, 0], [0, -1]], rng.integers([6, -2, -2], [9, 1, 1]))
        region = Union(slanted, *(Box(*own) for own in corners))
        faces = Faces({"a": region}, 2)
        given, found = covered(faces, faces.parts["a"]), covered(faces, faces.within("a"))
        assert np.array_equal(found.any(axis=0), region.contains(POINTS))
        assert (given[:, None] <= found).all(axis=2).any(axis=1).all()


def implies(regions, text, lower, upper):
    faces = Faces(regions, len(lower))
    corridor = Corridor(np.array([lower], float), np.array([upper], float), 0)
    return corridor.implies(parse(text, regions), faces)[0]


@pytest.mark.parametrize("gap", [0, 1])
def test_a_gap_of_one_double_keeps_pieces_apart(gap):
    left, right = Box(0, 1), Box(np.nextafter(1, 1 + gap), 2)
    assert implies({"a": left | right}, "a", [0.5], [1.5]) == (not gap)
    assert implies({"a": left, "b": right}, "G (a | X a | b)", [0.5], [1.5]) == (not gap)
    assert not implies({"a": left, "b": right}, "a | X b", [0.5], [1.5])
    assert not implies({"a": left, "b": right}, "a & b", [0.5], [1.5])


def test_a_corner_is_not_filled_in():
    bend = {"a": Box([0, 0], [2, 1]) | Box([0, 1], [1, 2])}
    assert implies(bend, "a", [0, 0], [1, 2]) and not implies(bend, "a", [0, 0], [1.1, 1.1])
    diagonal = {"a": Box([0, 0], [1, 1]) | Box([1, 1], [2, 2])}
    assert not implies(diagonal, "a", [0.9, 0.9], [1.1, 1.1])


def test_a_box_that_is_cut_into_many_pieces_is_one_piece_again(rng):
    for axes in 1, 2, 3:
        pieces = [(np.zeros(axes), np.ones(axes))]
        while len(pieces) < 30:
            lower, upper = pieces.pop(rng.integers(len(pieces)))
            along, at = np.arange(axes) == rng.integers(axes), rng.uniform(lower, upper)
            pieces += [(lower, np.where(along, at, upper)), (np.where(along, at, lower), upper)]
        cut = Faces({"a": Union(*(Box(*pieces[k]) for k in rng.permutation(30)))}, axes)
        (whole,) = cut.within("a")
        assert sorted(face.bound for face in whole) == [0] * axes + [1] * axes


def test_pieces_that_overlap_are_bridged_but_do_not_multiply(rng):
    step = {"a": Box([0, 0], [2, 2]) | Box([1, 1], [3, 3])}
    assert implies(step, "a", [0, 1], [3, 2]) and not implies(step, "a", [0, 1], [3, 2.1])
    centres = np.linspace(0, 2, 20)[:, None] + 0.1 * rng.standard_normal((20, 3))
    sides = 0.3 + 0.3 * rng.random((20, 2, 3))
    lane = Union(*(Box(x - less, x + more) for x, (less, more) in zip(centres, sides, strict=True)))
    assert len(Faces({"a": lane}, 3).within("a")) <= 50


def test_joining_pieces_can_be_given_up():
    def late():
        raise TimeoutError

    with checking(late), pytest.raises(TimeoutError):
        Faces({"a": Box(0, 0.123) | Box(0.123, 1)}, 1).within("a")
