import itertools

import numpy as np
import pytest

from case_studies.vehicle import Vehicle
from transys import DiscreteMap, Grid, GridAbstraction, LTISystem, SwitchedSystem


class Squarer(DiscreteMap):
    state_dimension, input_dimension = 2, 1

    def dynamics(self, x, u):
        return x[0] + u[0] * x[1] ** 2, x[1] / 2


class BoundedSquarer(Squarer):
    invariant_axes = (0,)

    def jacobian_bound(self, u):
        return [[1, 2.4 * abs(u[0])], [0, 0.5]]


SYSTEMS = [
    LTISystem([[1, -1], [0, 0.5]], [0, 1]),
    SwitchedSystem([([[0, 1], [0, -1]], [0, 1]), ([[0, -2], [0, -3]], [1, 1])], 0.1),
    Squarer(),
    BoundedSquarer(),
]


@pytest.mark.parametrize("system", SYSTEMS, ids=lambda system: type(system).__name__)
def test_images_hold_the_successors_and_little_more(system):
    centres, inputs = np.random.default_rng(0).random((3, 2)), np.array([[1.0], [0.0]])
    radius, push = np.array([0.1, 0.05]), np.array([0.01, 0.02])
    middles, radii = system.images(centres, inputs, radius, push)
    assert middles.shape == radii.shape == (3, 2, 2)
    signs = list(itertools.product(np.array(list(itertools.product([-1, 1], repeat=2))), repeat=2))
    for c, a in np.ndindex(3, 2):
        ends = [system.disturbed(centres[c] + s * radius, inputs[a], t * push) for s, t in signs]
        reach = abs(ends - middles[c, a]).max(axis=0)
        assert (reach <= radii[c, a] + 1e-15).all() and (radii[c, a] <= 2.2 * reach).all()
    assert system.shared_axes(Grid([0, 0], [1, 1], 0.1), inputs) == (0,)


def test_shared_axes_refuses_a_period_that_the_dynamics_lack():
    with pytest.raises(ValueError, match="periodic along axis 1"):
        SYSTEMS[0].shared_axes(Grid([0, 0], [1, 1], 0.1, periodic=[1]), np.ones((1, 1)))


def test_the_vehicle_uses_its_bound_only_where_that_is_asked_for():
    grids = Grid([0, 0, -1], [1, 1, 1], 0.2), [[0.6, 0.0]]
    assert not GridAbstraction(Vehicle(), *grids).rests_on_a_bound
    assert GridAbstraction(Vehicle().with_bound(), *grids).rests_on_a_bound
    own = type("Own", (Vehicle,), {"growth_bound": lambda self, radius, x, u: 2 * radius})
    assert GridAbstraction(own(), *grids).rests_on_a_bound
    ahead = np.zeros((1, 3)), np.array([[1.0, 0]]), np.full(3, 0.1), np.zeros(3)
    np.testing.assert_allclose(Vehicle().images(*ahead), [[[[0.3, 0, 0]]], [[[0.13, 0.13, 0.1]]]])
