"""Random games and formulas, against Spot's own game solver and model checker."""

import subprocess
import sys

import numpy as np
import pytest

import oracles
from controllers import refine, simulate, synthesize
from controllers.logic.parser import parse
from controllers.logic.terms import terms_of
from relations import certify
from transys import Box, FiniteSystem, Grid, GridAbstraction, LTISystem, Unrealizable

spot = pytest.importorskip("spot")
buddy = pytest.importorskip("buddy")

NAMES = "abc"
LABELS = [frozenset(n for k, n in enumerate(NAMES) if bits >> k & 1) for bits in range(8)]
REGIONS = {name: {label for label in LABELS if name in label} for name in NAMES}


def boolean(rng):
    a, b = (rng.choice(["", "!"]) + rng.choice(list(NAMES)) for _ in range(2))
    return rng.choice([a, f"({a} | {b})", f"({a} -> {b})", f"({a} & {b})"], p=[0.4, 0.3, 0.2, 0.1])


def fragment(rng):
    shapes = ["G {}", "F {}", "{} U {}", "F G {}", "G F {}", "G F {}", "{}", "G (F {} & {})"]
    shapes += ["X[2] G {}", "F[1:3] {}", "G[1:2] {}", "X ({} U {})", "G[0:2] F {}"]
    chosen = rng.choice(shapes, rng.integers(1, 4))
    return " & ".join(f"({shape.format(boolean(rng), boolean(rng))})" for shape in chosen)


def any_formula(rng, depth=3):
    if depth == 0:
        return boolean(rng)
    shapes = ["G {}", "F {}", "X {}", "!{}", "G F {} -> G F {}", "F G {} | G F {}", "{} <-> {}"]
    shapes += [f"{{}} {operator} {{}}" for operator in "URWM&|"]
    parts = any_formula(rng, depth - 1), any_formula(rng, int(rng.integers(min(depth, 2))))
    return f"({rng.choice(shapes).format(*parts)})"


def valuation(automaton, label):
    result = buddy.bddtrue
    for name in NAMES:
        variable = buddy.bdd_ithvar(automaton.register_ap(name))
        result &= variable if name in label else buddy.bdd_not(variable)
    return result


def spot_winners(system, formula):
    automaton = spot.translate(formula, "parity max odd", "colored", "deterministic", "complete")
    game = spot.make_twa_graph(automaton.get_dict())
    game.copy_acceptance_of(automaton)
    pairs = [(q, x) for q in range(automaton.num_states()) for x in system.states]
    number = {pair: game.new_state() for pair in pairs}
    owners = [True] * len(pairs)
    for q, x in pairs:
        letter = valuation(automaton, system.output(x))
        (edge,) = (e for e in automaton.out(q) if buddy.bdd_implies(letter, e.cond))
        for action in system.actions(x):
            chance = game.new_state()
            owners.append(False)
            game.new_edge(number[q, x], chance, buddy.bddtrue, edge.acc)
            for y in system.successors(x, action):
                game.new_edge(chance, number[edge.dst, y], buddy.bddtrue, edge.acc)
    spot.set_state_players(game, owners)
    spot.solve_parity_game(game, True)
    won = spot.get_state_winners(game)
    return {x for x in system.states if won[number[automaton.get_init_state_number(), x]]}


def some_run_breaks(loop, formula):
    """Model-check the closed loop. Where it stops, anything at all may follow."""
    violations = spot.translate(f"!({formula})")
    runs = spot.make_twa_graph(violations.get_dict())
    start, chaos = runs.new_state(), runs.new_state()
    runs.new_edge(chaos, chaos, buddy.bddtrue)
    number = {state: runs.new_state() for state in loop.states}
    for state in loop.states:
        letter = valuation(runs, loop.output(state))
        for target in [number[following] for following in loop.graph[state]] or [chaos]:
            for source in [number[state], *([start] if state in loop.initial else [])]:
                runs.new_edge(source, target, letter)
    return runs.intersects(violations)


@pytest.mark.parametrize("generate", [fragment, any_formula])
@pytest.mark.seeds(6)
def test_winning_sets_and_strategies(rng, generate):
    solved = 0
    for _ in range(30):
        system = oracles.random_system(rng, int(rng.integers(3, 12)), LABELS, 3, blocking=False)
        formula = generate(rng)
        assert generate is any_formula or terms_of(parse(formula, NAMES)) is not None
        winners = spot_winners(system, formula)
        if not winners:
            with pytest.raises(Unrealizable):
                synthesize(system, formula, REGIONS)
            continue
        controller, solved = synthesize(system, formula, REGIONS), solved + 1
        assert {x for x in system.states if controller.wins(x)} == winners, formula
        assert controller.verify().proved, formula
        assert not some_run_breaks(controller.closed_loop(), formula), formula
    assert solved >= 8


def test_the_model_checker_does_notice_a_lack_of_progress():
    idle = FiniteSystem([(0, 0, 0), (0, 0, 1), (1, 0, 0)], [0], {0: LABELS[0], 1: LABELS[1]})
    assert some_run_breaks(idle, "G F a") and not some_run_breaks(idle, "G F !a")


LINE = GridAbstraction(LTISystem(0.5, 1, F=0.01), Grid(0, 10, 0.25), Grid(0, 5, 0.25))
ZONES = {"low": Box(1, 2.6), "high": Box(7.4, 9)}


def test_a_straddling_cell_counts_against_the_controller_on_both_sides():
    formula = "(low -> X high) & (!low -> X low)"
    controller = synthesize(LINE, formula, {"low": Box(3, 4.6), "high": Box(5.4, 7)})
    assert controller.wins(4) and controller.wins(2)
    assert not controller.wins(3.1) and not controller.wins(2.9)


def test_a_region_that_covers_the_grid_still_keeps_the_state_on_it():
    runaway = GridAbstraction(LTISystem(1, 1), Grid(0, 10, 1), [2])
    with pytest.raises(Unrealizable):
        synthesize(runaway, "G (all | X all)", {"all": Box(-1, 11)})


def test_any_formula_can_be_refined():
    nominal = synthesize(LINE, "G F low & G (low -> X X high)", ZONES)
    controller = refine(nominal, certify(LINE.system, K=0.5, L=0.5, initial=5))
    z = simulate(controller, 100).nominal_z
    low, high = (zone.contains(z) for zone in ZONES.values())
    assert controller.verify().proved and low[50:].any() and high[2:][low[:-2]].all()
    assert len({q for _, q in controller.model.explore(limit=10**4).states}) > 1


def test_spot_loads_when_warnings_are_errors():
    program = (
        "import controllers, transys, warnings; warnings.simplefilter('error');"
        "controllers.synthesize(transys.FiniteSystem([(0, 0, 0)], [0], {0: 'a'}), 'G (a -> X a)')"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_without_spot_the_fragment_works_and_the_rest_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "spot", None)
    controller = synthesize(LINE, "G F low & G F high", ZONES)
    assert controller.steps_to_goal(5) == np.inf
    with pytest.raises(ValueError, match="'ltl' extra"):
        synthesize(LINE, "G (low -> F high)", ZONES)
