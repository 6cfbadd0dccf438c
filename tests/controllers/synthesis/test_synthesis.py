import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import oracles
from controllers import synthesize
from transys import Box, FiniteSystem, Grid, GridAbstraction, LTISystem, OutOfDomain, Unrealizable

LINE = GridAbstraction(LTISystem(0.9, 1), Grid(0, 10, 0.1), Grid(0, 0.8, 0.1))


def random_problem(rng):
    abstraction = oracles.random_abstraction(rng)
    n = abstraction.states.dimension
    corner = rng.uniform(0.5, 0.9, n) * rng.choice([-1, 1], n)
    regions = {
        "goal": oracles.random_box(rng, n, 0.15 + 0.15 * n, 0.3 + 0.15 * n),
        "wall": Box(corner - 0.1, corner + 0.1),
    }
    return abstraction, regions


def attempt(*problem):
    try:
        return synthesize(*problem)
    except Unrealizable:
        return None


@pytest.mark.parametrize("seed", range(20))
def test_games_equal_brute_force(seed):
    abstraction, regions = random_problem(np.random.default_rng(seed))
    grid, moves = abstraction.states, oracles.successor_sets(abstraction)
    goal = oracles.cells_inside(grid, regions["goal"])
    free, everywhere = oracles.cells_clear_of(grid, regions["wall"]), set(range(len(grid)))
    expected = {
        "G !wall": oracles.always(moves, free),
        "F goal": oracles.until(moves, everywhere, goal),
        "!wall U goal": oracles.until(moves, free, goal),
        "F goal & G !wall": oracles.until(moves, free, goal & oracles.always(moves, free)),
        "F G goal": oracles.finally_always(moves, everywhere, goal),
        "F G goal & G !wall": oracles.finally_always(moves, free, goal),
    }
    for formula, winners in expected.items():
        controller = attempt(abstraction, formula, regions)
        if controller is None:
            assert not winners, formula
            continue
        assert set(np.flatnonzero(controller.winning)) == set(winners), formula
        assert controller.verify().proved
        if isinstance(winners, dict):
            assert {x: controller.steps_to_goal(grid.point(x)) for x in winners} == winners


def test_concrete_runs_meet_the_formula():
    runs = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        abstraction, regions = random_problem(rng)
        grid, plant = abstraction.states, abstraction.system
        for formula in ("!wall U goal", "F G goal & G !wall"):
            if (controller := attempt(abstraction, formula, regions)) is None:
                continue
            for cell in rng.choice(np.flatnonzero(controller.winning), 6):
                within = rng.uniform(-1, 1, grid.dimension).clip(-0.5, 0.5 - 1e-9)
                trace = [grid.point(cell) + within * grid.step]
                controller.reset(trace[0])
                deadline = controller.steps_to_goal(trace[0])
                while len(trace) < 40 and not ("U" in formula and trace[-1] in regions["goal"]):
                    trace.append(plant.step(trace[-1], controller.step(trace[-1])))
                if "U" in formula:
                    assert len(trace) <= deadline + 1 and trace.pop() in regions["goal"]
                else:
                    assert regions["goal"].contains(trace)[min(deadline, 39) :].all()
                assert not any(x in regions["wall"] for x in trace)
                runs += 1
    assert runs > 150


def test_finally_always_is_the_true_co_buchi_game():
    # The opponent may leave `good` once, whenever it likes: no invariant set can be reached.
    edges = [(0, "go", 0), (0, "go", 1), (1, "go", 2), (2, "go", 2)]
    controller = synthesize(FiniteSystem(edges, [0], {0: "good", 1: "bad", 2: "good"}), "F G good")
    assert [controller.steps_to_goal(state) for state in range(3)] == [math.inf, 1, 0]


def test_nondeterminism_is_the_opponents():
    cells = [(side, level) for side in "LR" for level in ("upper", "lower")]
    edges = [(cell, target[0], target) for cell in cells for target in cells]
    with pytest.raises(Unrealizable):
        synthesize(FiniteSystem(edges, cells, {cell: cell[1] for cell in cells}), "G F upper")


@pytest.mark.parametrize(
    ("formula", "region", "reason"),
    [
        ("F G a", Box(5, 5.09), "holds no whole cell"),
        ("F a", Box(20, 21), "holds no whole cell"),
        ("F G a", Box(9, 10), "nothing in the target 'a' is invariant"),
        ("G a", Box(9, 10), "nothing in the target 'a' is invariant"),
        ("F a", Box(9, 10), "start .* is outside the winning set"),
    ],
)
def test_unrealizable_says_why(formula, region, reason):
    with pytest.raises(Unrealizable, match=reason):
        synthesize(LINE, formula, {"a": region}, start=1)


def test_a_drifting_flat_axis_is_named():
    plant = LTISystem(np.diag([0.5, 0.9]), [1, 0])
    with pytest.raises(Unrealizable, match="axis 1 of states has no width"):
        synthesize(GridAbstraction(plant, Grid([0, 5], [4, 5], 1), [1]), "G true")


@pytest.mark.parametrize("x", [[9.0], [99], [np.nan], [1, 2]])
def test_off_the_map_is_an_error_that_changes_nothing(x):
    regions = {"a": Box(1, 2), "b": Box(4, 5), "hot": Box(8.5, 11)}
    controller = synthesize(LINE, "F a & F b & G !hot", regions)
    controller.step(1.5)
    memory = controller.memory
    for call in (controller.step, controller.reset):
        with pytest.raises(ValueError, match=r"winning set|NaN|entries"):
            call(x)
        assert controller.memory == memory != 0


def test_a_reached_goal_is_held_if_it_can_be():
    controller, x = synthesize(LINE, "F a", {"a": Box(4, 5)}), [0]
    for _ in range(50):
        x = LINE.system.step(x, controller.step(x))
    assert controller.finished and 4 <= x[0] <= 5
    fleeting = synthesize(LINE, "F a", {"a": Box(9.9, 11)})
    with pytest.raises(OutOfDomain, match="is met"):
        fleeting.step(10)


def test_the_closed_loop_is_a_graph():
    import networkx as nx

    loop = synthesize(LINE, "F G a", {"a": Box(4, 5)}).closed_loop([0])
    outside = loop.graph.subgraph(s for s in loop.states if not 4 < loop.output(s)[0] < 5)
    assert len(outside) > 3 and nx.is_directed_acyclic_graph(outside)
    assert all(degree > 0 for _, degree in loop.graph.out_degree)


def test_threads_give_one_result():
    plane = LTISystem(0.9 * np.eye(2), [[1, 0.2], [0.1, 1]])
    abstraction = GridAbstraction(plane, Grid([0, 0], [9, 9], 0.1), Grid([0, 0], [1, 1], 0.1))
    problem = abstraction, "F G a", {"a": Box([4, 4], [5, 5])}
    with ThreadPoolExecutor(3) as pool:
        tables = list(pool.map(lambda _: synthesize(*problem).strategy.actions, range(3)))
    assert (tables[0] == tables).all()


@pytest.mark.parametrize(
    ("formula", "regions", "message"),
    [
        ("F a", {"a": Box([0, 0], [1, 1])}, r"regions\['a'\] has dimension 2"),
        ("F a", {"a": [0, 1]}, r"regions\['a'\] must be a Box"),
        ("F a", {"a": Box(0, 1), "GF": Box(0, 1)}, "regions has the name 'GF'"),
        ("F a", [Box(0, 1)], "regions must map"),
        (None, {}, "formula must be text"),
        (
            " & ".join(f"F r{k}" for k in range(13)),
            {f"r{k}": Box(k / 2, k / 2 + 0.4) for k in range(13)},
            "more than 4,096 automaton states",
        ),
    ],
)
def test_bad_arguments(formula, regions, message):
    with pytest.raises(ValueError, match=message):
        synthesize(LINE, formula, regions)


def test_a_lost_game_speaks_of_its_grid_only():
    """The plant itself can rest in this target, which is narrower than a cell."""
    with pytest.raises(Unrealizable, match="no controller enforces 'F G a' on this grid") as lost:
        synthesize(LINE, "F G a", {"a": Box(5, 5.09)})
    assert not lost.value.impossible
