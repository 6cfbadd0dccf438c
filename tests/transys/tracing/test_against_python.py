"""The equations against the Python: on given inputs, across branches, in verify(), and as text."""

import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline, interp1d
from scipy.special import erf

from controllers import synthesize
from relations import FeedbackRefinement
from transys import Box, DiscreteMap, Grid, GridAbstraction, Inequality, SampledODE
from transys.tracing.comparison import Domain, require_same
from transys.tracing.functions import trace
from transys.tracing.recorder import Untraceable

INPUTS = Grid([-1, -1], [1, 1], 0.1).points()
FLOW, GEARS = CubicSpline([0, 0.5, 1], [0, 0.3, 1]), {-1: 0.5, 0: 0.0, 1: 2.0}


def system(dynamics, states=1, inputs=1, base=DiscreteMap):
    sizes = {"state_dimension": states, "input_dimension": inputs, "sampling_time": 0.1}
    return type("Mine", (base,), sizes | {"dynamics": staticmethod(dynamics)})()


@pytest.mark.parametrize(
    "function",
    [
        lambda x, u: x + (0 if math.hypot(*u) > 0.5 else u),
        lambda x, u: x + np.where(np.linalg.norm(u) <= 0.5, u, 0),
        lambda x, u: x + (u @ u >= 0.25) + np.floor(10 * u.mean()) + round(3 * u[0], 1),
        lambda x, u: x * GEARS[round(u[0])] + [0.1, 0.2][int(abs(u[1]))],
        lambda x, u: x ** int(3 * abs(u[0])) if x[0] > u[1] else x + math.gamma(2 + u[0]),
        lambda x, u: x + FLOW(np.sqrt(u[0])) + [1, 2][int(u[1])],
    ],
)
def test_python_decides_every_branch_of_every_input(function):
    graph, x = trace(function, [2, 2], INPUTS), np.array([0.35, -0.7])
    with np.errstate(invalid="ignore"):
        expected = [function(x, u) for u in INPUTS]
    found = graph([x, INPUTS.T], np.arange(len(INPUTS)))
    assert np.allclose(np.transpose(found), expected, 1e-12, 1e-12, equal_nan=True)


def test_an_input_on_the_edge_of_a_branch_gets_pythons_successors():
    drone = system(lambda x, u: x / 2 + (0 if math.hypot(*u) > 0.5 else u), 2, 2)
    grid = Grid([-1, -1], [1, 1], 0.05)
    cells, start = GridAbstraction(drone, grid, INPUTS), grid.index([0, 0])
    for action, u in enumerate(INPUTS):
        successors = cells.successors(start, action)
        assert grid.index(drone.step([0, 0], u)) in successors and len(successors) <= 4


def test_an_input_for_which_the_function_is_undefined_is_not_enabled():
    valve = system(lambda x, u: x / 2 + [FLOW(np.sqrt(u[0]))][int(u[0]) * 0])
    assert GridAbstraction(valve, Grid(-2, 2, 0.1), [-1, 0, 1]).actions(20) == [1, 2]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    "within",
    [
        lambda x: abs(x[0] - 0.3137) < 1e-6,
        lambda x: 0.7 < x[0] < 0.70001 and -0.2 < x[1] < -0.1999,
        lambda x: (x[0] - 0.4) ** 2 + (x[1] + 0.6) ** 2 < 1e-8,
        lambda x: (abs(x[0] + x[1] - 0.5) < 1e-5) & (abs(x[0] - 0.77) < 1e-3),
        lambda x: x[1] == 0,
    ],
)
def test_a_difference_in_a_thin_branch_is_found(within, unit):
    def function(jump):
        return lambda x: x + (jump * unit if within(x / unit) else 0)

    graph, domain = trace(function(1), [2]), Domain([2], np.full(2, -unit), np.full(2, unit))
    require_same(function(1), graph, domain)
    with pytest.raises(Untraceable, match="other values than on numbers"):
        require_same(function(1.001), graph, domain)


def test_every_input_and_thousands_of_points_are_compared():
    inputs, seen = np.arange(3000.0)[:, None], []
    graph, domain = (
        trace(lambda x, u: x + u, [1, 1]),
        Domain([1, 1], -np.ones(1), np.ones(1), inputs),
    )
    require_same(lambda x, u: seen.append(u[0]) or x + u, graph, domain)
    assert set(seen) == set(inputs.ravel())
    for wrong in lambda x, u: x + u + (u == 2717), lambda x, u: x + u + 0 * np.log(abs(u - 5)):
        with pytest.raises(Untraceable, match="other values"):
            require_same(wrong, graph, domain)
    with pytest.raises(Untraceable, match="other values"):
        require_same(lambda x, u: x + u, trace(lambda x, u: x + u + 0 * np.sqrt(x), [1, 1]), domain)


def test_code_that_tells_a_symbol_from_a_number_is_caught_by_the_comparison():
    def two_faced(x, u=None):
        return x[0] / 2 + (abs(x[0] - 0.5) < 1e-4 and 1 + hasattr(x[0].__add__, "__objclass__"))

    with pytest.raises(ValueError, match="other values"):
        GridAbstraction(system(two_faced), Grid(-1, 1, 0.1), [0])
    with pytest.raises(ValueError, match="other values"):
        Inequality(two_faced, 1)


@pytest.mark.parametrize("base", [DiscreteMap, SampledODE])
def test_verify_moves_real_points(base, monkeypatch):
    cells = GridAbstraction(
        system(lambda x, u: u - x / 2, base=base), Grid(-2, 2, 0.05), [-0.5, 0, 0.5]
    )
    controller = synthesize(cells, "G ok", {"ok": Box(-1.5, 1.5)})
    for verdict in FeedbackRefinement(cells).verify(), controller.verify():
        assert verdict.proved and "the plant is the traced equations" in str(verdict)
    monkeypatch.setattr(base, "disturbed", lambda self, x, u, w: x + 1)
    for verdict in FeedbackRefinement(cells).verify(), controller.verify():
        assert verdict.condition == "transition"


@pytest.mark.parametrize("base", [DiscreteMap, SampledODE])
@pytest.mark.seeds(4)
def test_tables_and_the_error_function_are_enclosed(base, rng):
    bump = interp1d([-0.3, 0, 0.3], [0, -0.2, 0], "quadratic")
    plant = system(lambda x, u: erf(x) / 2 + u + (bump(x[0]) if abs(x[0]) < 0.3 else 0), base=base)
    cells = GridAbstraction(plant, grid := Grid(-1, 1, 0.02), [0.1])
    for x in rng.uniform(-0.25, 0.25), rng.uniform(0.4, 0.8):
        successors = cells.successors(grid.index([x]), 0)
        assert grid.index(plant.step([x], [0.1])) in successors and len(successors) <= 5


def test_a_guard_hides_no_symmetry():
    def rover(x, u):
        assert u[0] < 1
        return x[0] + math.sqrt(x[1]), x[1] + (u[0] if u[0] > 0 else 0)

    cells = GridAbstraction(system(rover, 2), Grid([0, 0], [4, 1], 0.1), [0, 0.1, 1])
    assert cells.source.method.shared_axes == (0,)


def test_the_equations_read_as_the_function_computes(rng):
    def f(x, u):
        bump = -((x[0] - (x[1] - u[0])) ** 2) / (2 * (1 + x[1] ** 2))
        return bump * np.sin(bump) - -x[0], (-2) ** 2 * max(x[0], 0.5) if bump < -0.1 else (
            x[1] ** 2
        ) ** 1.5

    text, x, u = system(f, 2, base=SampledODE).equations(), *np.split(rng.normal(size=3), [2])
    names = vars(np) | {"x": x, "u": u, "dx": np.zeros(2)}
    exec(text.replace("]/dt", "]"), names)
    assert np.allclose(names["dx"], f(x, u), 1e-14) and "t1 = " in text


def test_equations_that_need_the_inputs_say_so():
    geared = system(lambda x, u: x * GEARS[u[0]])
    assert geared.equations([-1, 1]) == "x'[0] = x[0] * [0.5, 2][input]"
    with pytest.raises(ValueError, match="pass inputs"):
        geared.equations()
