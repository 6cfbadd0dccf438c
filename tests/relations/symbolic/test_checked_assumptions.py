"""What the exact bisimulations rest on is checked."""

import numpy as np
import pytest

from relations import BrunovskyBisimulation, RoundingBisimulation
from transys import Grid, LTISystem, OutOfDomain

CART = LTISystem([[1, 1], [0, 1]], [0, 3], H=[1, 0])


def test_an_input_that_rounds_out_of_its_interval_is_refused():
    relation = BrunovskyBisimulation(CART, [[0, 1e-6]])
    assert relation.quantise(CART.step([5, 7], relation.steer([1], [5, 7]))) == ((2, 1),)
    with pytest.raises(OutOfDomain, match="round-off outweighs"):
        relation.steer([1], [1e13, 0])


def test_a_register_that_lacks_a_cut_of_the_output_fails():
    relation = BrunovskyBisimulation(CART, [[0, 1]])
    relation._cuts[0][1] *= 1 + relation._cuts[0][1] / 8
    assert "not cut wherever z is" in relation.verify().detail


@pytest.mark.parametrize("H", [[1, 1e-9], [2, 0]])
def test_an_output_other_than_the_plants_fails(H):
    relation = BrunovskyBisimulation(CART, [[0]])
    vars(relation)["plant"] = CART.replace(H=np.array(H))
    assert relation.verify().condition == "output"


def test_a_plant_that_moves_by_more_than_its_matrices_is_refused():
    class Saturating(LTISystem):
        def successors(self, state, action):
            return super().successors(state, np.clip(action, -1, 1))

    with pytest.raises(ValueError, match="overrides successors"):
        BrunovskyBisimulation(Saturating(0.5, 1), [[0, 9]])
    with pytest.raises(ValueError, match="overrides successors"):
        RoundingBisimulation(Saturating(0.5, 1), Grid(0, 10, 0.1), [0, 5])
