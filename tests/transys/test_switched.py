import flint
import numpy as np
import pytest

from relations import FeedbackRefinement
from transys import Grid, GridAbstraction, SwitchedSystem
from transys.support.exponential import exponential

TURN = np.array([[0.6, -0.8], [0.8, 0.6]])
HARD = {
    "fast turn": [[0, -1e9], [1e9, 0]],
    "non-normal": TURN @ [[-1, 1e6], [0, -1]] @ TURN.T,
    "stiff": [[-1e12, 1], [1, -1]],
    "units": [[-1, 1e100], [-1e-100, -1]],
    "growing": [[600, 1], [0, -600]],
    "still": [[0, 0], [0, 0]],
    "random": np.random.default_rng(0).normal(size=(5, 5)),
}


@pytest.mark.parametrize("name", HARD)
def test_each_entry_of_an_exponential_is_the_nearest_float(name):
    M = np.array(HARD[name], float)
    with flint.ctx.workprec(4000):
        balls = (flint.arb_mat(M.tolist()) * 0.7).exp()
        expected = [float(entry.mid()) for entry in balls.entries()]
    assert exponential(M, 0.7).ravel().tolist() == expected


def test_a_sampled_mode_has_its_exact_exponential():
    """It is nilpotent, so its exponential is I + A."""
    A = np.array([[1, -1], [1, -1]]) * 2.0**8
    system = SwitchedSystem([(A, [0, 0])], sampling_time=1)
    assert np.array_equal(system.affine_maps(np.zeros((1, 1)), np.zeros(2))[0][0], np.eye(2) + A)
    cells = GridAbstraction(system, Grid([-1, -1], [1, 1], 0.5), [0])
    assert FeedbackRefinement(cells).verify().proved


@pytest.mark.parametrize("rate", [800, 1e9, 1e300])
def test_overflow_is_named(rate):
    with pytest.raises(ValueError, match="overflow within the sampling_time"):
        SwitchedSystem([(rate, 0)], sampling_time=1)
