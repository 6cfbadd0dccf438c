import numpy as np
import pytest

from oracles import pre, random_abstraction, successor_sets
from transys import DiscreteMap, Grid, GridAbstraction, LTISystem


def test_successors_are_the_cells_that_the_corners_span(rng):
    abstraction = random_abstraction(rng)
    moves = successor_sets(abstraction)
    for cell in rng.integers(len(moves), size=30):
        found = {u: set(abstraction.successors(cell, u)) for u in abstraction.actions(cell)}
        assert found == moves[cell]


def test_the_arena_agrees_with_brute_force_on_ragged_targets(rng):
    abstraction = random_abstraction(rng)
    moves, arena = successor_sets(abstraction), abstraction.arena
    for density in (0, 0.5, 0.9, 1):
        target = rng.random(arena.size) < density
        chosen = arena.choose(np.arange(arena.size), target)
        assert set(np.flatnonzero(chosen >= 0)) == pre(moves, set(np.flatnonzero(target)))
        assert all(target[list(moves[x][u])].all() for x, u in enumerate(chosen) if u >= 0)
    for cell in rng.integers(arena.size, size=20):
        sources = {x for x, options in enumerate(moves) if any(cell in s for s in options.values())}
        near = arena.upstream(np.array([cell]))
        assert near is None or sources <= set(near)


def test_disturbed_and_mismeasured_points_land_in_successors(rng):
    abstraction = random_abstraction(rng, disturbance=0.03, measurement_error=0.02)
    grid, checked = abstraction.states, 0
    for cell in rng.integers(len(grid), size=100):
        for action in abstraction.actions(cell)[:2]:
            corner, before, push, after = rng.choice([-1, 1], (4, grid.dimension))
            x = grid.point(cell) + corner * grid.step / 2 + 0.02 * before
            following = abstraction.system.step(x, abstraction.input_points[action])
            seen = grid.index(following + 0.03 * push + 0.02 * after)
            assert seen in abstraction.successors(cell, action)
            checked += 1
    assert checked


def test_successors_that_end_on_an_edge_are_rounded_outward():
    shift = GridAbstraction(LTISystem(1, 1), Grid(0, 1, 0.1), [0.1])
    assert shift.successors(4, 0) == [4, 5, 6]
    assert shift.actions(9) == []


def test_an_axis_with_no_width_allows_only_inputs_that_keep_it():
    grid = Grid([0, 5], [4, 5], 1)
    plant = LTISystem(np.diag([0.5, 0.9]), [0, 1], offset=[1, 0])
    assert GridAbstraction(plant, grid, [0.4, 0.5, 0.5 + 1e-12]).actions(2) == [1]
    coupled = plant.replace(A=[[0.5, 0], [1e-20, 0.9]])
    assert GridAbstraction(coupled, grid, [0.5]).drifting_axes() == [1]
    assert GridAbstraction(plant, grid, [0.5], disturbance=1e-30).actions(2) == []
    assert GridAbstraction(LTISystem(0.5, 1), Grid(2, 2, 1), [0, 1]).successors(0, 1) == [0]


def test_resting_on_an_unstable_axis_with_no_width_is_an_assumption():
    def assumed(pole):
        plant = LTISystem(np.diag([0.5, pole]), [1, 0], offset=[0, 1 - pole])
        return GridAbstraction(plant, Grid([0, 1], [4, 1], 1), [0]).assumptions[1:]

    assert assumed(2) == ("the state rests exactly on axis 1, which has no width",)
    assert assumed(1) == assumed(0.5) == ()


class Amplifier(DiscreteMap):
    state_dimension, input_dimension = 2, 1

    def dynamics(self, x, u):
        return 0.5 * x[0] + u[0] + 1e11 * (x[1] - 1), x[1]


def test_a_state_beside_an_axis_with_no_width_lands_in_its_cells_successors():
    grid, x = Grid([-8, 1], [8, 1], 0.5), [0, 1 + 1e-11]
    successors = GridAbstraction(Amplifier(), grid, [0]).successors(grid.index(x), 0)
    assert grid.index(Amplifier().step(x, [0])) in successors


def test_the_axes_that_a_bound_takes_on_trust_are_among_the_assumptions():
    class Bounded(DiscreteMap):
        state_dimension, input_dimension, invariant_axes = 2, 1, (1,)

        def dynamics(self, x, u):
            return 0.5 * x[0], x[1] + u[0]

        def jacobian_bound(self, u):
            return np.eye(2)

    grid = Grid([0, 0], [4, 4], 1, periodic=[0, 1])
    assert GridAbstraction(Bounded(), grid, [0]).assumptions[-2:] == (
        "the dynamics and the bound are alike along invariant_axes",
        "the dynamics are periodic along axis 0",
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": Grid([0, 0], [1, 1], 1)}, "states has 2 axes"),
        ({"states": [0, 1]}, "states must be of type Grid"),
        ({"inputs": Grid([0, 0], [1, 1], 1)}, "inputs has 2 axes"),
        ({"inputs": Grid(0, 1, 1e-7)}, "10,000,001 points"),
        ({"inputs": [np.nan]}, "inputs contains NaN"),
        ({"disturbance": -1}, "disturbance"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        GridAbstraction(LTISystem(1, 1), **{"states": Grid(0, 1, 1), "inputs": [0]} | change)
