"""Systems that have ``dynamics`` and no bound."""

import math
from math import sin as sine

import numpy as np
import pytest
from scipy.special import gamma

from controllers import synthesize
from relations import check_growth_bound
from transys import Box, DiscreteMap, Grid, GridAbstraction, SampledODE, Unrealizable
from transys.abstraction import grid_abstraction
from transys.abstraction.on_demand_arena import OnDemandArena

GRID, INPUTS = Grid([-1, -1], [1, 1], 0.1), Grid(-1, 1, 0.5)
MATRIX = np.array([[0.5, 0.2], [-0.1, 0.6]])


def system(dynamics, base=DiscreteMap, **attributes):
    attributes = {"state_dimension": 2, "input_dimension": 1, "sampling_time": 0.2} | attributes
    return type("Mine", (base,), {"dynamics": dynamics} | attributes)()


def helper(angle):
    return math.cos(angle) / 2


def filled(self, x, u):
    result = np.zeros(2)
    result[0] = x[1] / 2
    result[1:] += 0.2 * u
    return result


def branching(self, x, u):
    if u[0] > 0 and x[0] < 0.33:
        return x / 2
    return -x / 3


@pytest.mark.parametrize(
    "dynamics",
    [
        lambda self, x, u: MATRIX @ x + 0.1 * u,
        lambda self, x, u: [sine(x[0]) * self.gain, helper(x[1])],
        lambda self, x, u: np.array([max(x[0], u[0]) / 2, min(abs(x[1]), 0.4)]),
        lambda self, x, u: np.clip(2 * x, -0.5, 0.5) + np.where(x > 0, 0.1, -0.1),
        lambda self, x, u: (x[0] * 2**-1, x[1] ** 3 * 10**-1),
        lambda self, x, u: x / (1 + np.linalg.norm(x)),
        lambda self, x, u: x / 2 if isinstance(2, int) and isinstance(x[0], float) else x + 9,
        filled,
        branching,
    ],
)
@pytest.mark.parametrize("base", [DiscreteMap, SampledODE])
def test_what_people_write_is_enclosed(dynamics, base):
    plant, rng = system(dynamics, base, gain=0.5), np.random.default_rng(0)
    abstraction = GridAbstraction(plant, GRID, INPUTS)
    cells, actions = rng.integers(len(GRID), size=200), rng.integers(len(INPUTS), size=200)
    enabled = abstraction.arena.fan_out(cells, actions) > 0
    assert enabled.sum() >= 40
    for cell, action in zip(cells[enabled], actions[enabled], strict=True):
        after = plant.step(GRID.point(cell) + rng.uniform(-0.05, 0.05, 2), INPUTS.point(action))
        listed = GRID.point(abstraction.arena.successors(np.array([cell]), np.array([action])))
        assert abs(listed - after).max(axis=1).min() <= 0.05


def test_what_cannot_be_traced_names_the_line_and_the_way_round():
    with pytest.raises(ValueError, match=r"(?s)gamma\(x\).*jacobian_bound"):
        GridAbstraction(system(lambda self, x, u: gamma(x)), GRID, INPUTS)


def test_a_changed_system_is_never_proved():
    plant = system(lambda self, x, u: self.gain * x, gain=0.5)
    regions = {"home": Box([-0.3, -0.3], [0.3, 0.3])}
    abstraction = GridAbstraction(plant, GRID, INPUTS)
    controller = synthesize(abstraction, "F G home", regions)
    assert controller.verify().status == "proved"
    plant.gain = 2.0
    assert not controller.verify()
    with pytest.raises(ValueError, match="changed"):
        synthesize(abstraction, "F G home", regions)


def test_invariant_axes_are_found_and_false_ones_refused():
    def dynamics(self, x, u):
        return np.sin(x[1]), u[0]

    shared, plain = (
        GridAbstraction(system(dynamics, SampledODE), GRID, INPUTS, symmetry=symmetry).arena
        for symmetry in (True, False)
    )
    assert len(shared.forward.table) == 21
    pairs = np.divmod(np.arange(len(GRID) * len(INPUTS)), len(INPUTS))
    assert np.array_equal(shared.successors(*pairs), plain.successors(*pairs))
    with pytest.raises(ValueError, match="invariant_axes lists axis 1"):
        GridAbstraction(system(dynamics, SampledODE, invariant_axes=[1]), GRID, INPUTS)


@pytest.mark.parametrize("periodic", [(), (0,)])
@pytest.mark.parametrize("formula", ["F G up", "G !up", "G F up"])
def test_successors_on_demand_win_what_a_table_wins(formula, periodic, monkeypatch):
    plant = system(lambda self, x, u: (x[1], 2 * np.sin(x[0]) - x[1] + 3 * u[0]), SampledODE)
    states = Grid([-math.pi, -3], [math.pi, 3], [math.pi / 60, 0.05], periodic=periodic)
    regions = {"up": Box([-0.5, -0.8], [0.5, 0.8])}

    def solved():
        abstraction = GridAbstraction(plant, states, Grid(-1, 1, 0.1), disturbance=0.01)
        return synthesize(abstraction, formula, regions)

    tabled = solved()
    monkeypatch.setattr(grid_abstraction, "_LARGE_TABLE", 0)
    on_demand = solved()
    assert isinstance(on_demand.abstraction.arena, OnDemandArena)
    assert on_demand.domain_size == tabled.domain_size > 1000
    assert on_demand.verify().status == "proved"
    assert check_growth_bound(on_demand.abstraction, samples=30)


@pytest.mark.parametrize(
    ("dynamics", "cause"),
    [
        (lambda self, x, u: x + 5, "have an input whose successors stay on the grid"),
        (lambda self, x, u: 0.99 * x + 0.001 * u, "shorter than a cell"),
    ],
)
def test_a_lost_game_names_its_cause(dynamics, cause):
    abstraction = GridAbstraction(system(dynamics), GRID, INPUTS)
    with pytest.raises(Unrealizable, match=cause):
        synthesize(abstraction, "F home", {"home": Box([-0.3, -0.3], [0.3, 0.3])}, start=[0.9, 0.9])
