"""The parts of the search for an uncertain plant, which only propose."""

import numpy as np
import pytest
from scipy.optimize import linprog

from controllers import design
from controllers.search.uncertain.roomiest import roomiest
from transys import Box, LTISystem, Uncertain, Unrealizable


@pytest.mark.seeds(4)
def test_the_roomiest_point_is_that_of_a_linear_program(rng):
    slope = rng.normal(size=(3000, 6))
    room = rng.uniform(0, 3, len(slope)) - slope @ rng.normal(size=6) - rng.random()
    rows = np.c_[-slope, np.ones(len(slope))]
    best = -linprog(-np.eye(7)[-1], rows, room, bounds=(None, None)).fun
    found = roomiest(room, slope, 10, 10 * rng.normal(size=6))
    assert found.least == (room + slope @ found.x).min() == pytest.approx(best, abs=0.03)
    assert found.blame @ (room + slope @ found.x) == pytest.approx(best, abs=0.03)


def test_sensors_are_not_blamed_for_a_goal_out_of_reach():
    room = Uncertain(lambda b: LTISystem(0.9, b, F=0.02, E=0.05), b=(0.09, 0.11))
    with pytest.raises(Unrealizable, match="Wider regions or inputs") as refusal:
        design(room, "F[0:9] far", {"far": Box(40, 41)}, inputs=Box(10, 30), initial=16)
    assert "sensors" not in str(refusal.value)
