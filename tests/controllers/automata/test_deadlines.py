"""The automata that are built directly, against the definition of LTL and against Spot's."""

import itertools
import os
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from controllers import load, synthesize
from controllers.automata import parity, spot_process
from controllers.automata.parity import ACCEPT, REJECT
from controllers.automata.specification import Specification
from oracles import lasso_truth, random_formula
from transys import FiniteSystem, Unrealizable

LABELS = [frozenset(names) for names in ("", "a", "b", "ab")]
ALPHABET = FiniteSystem([], [], dict(enumerate(LABELS)))
REGIONS = {name: {label for label in LABELS if name in label} for name in "ab"}
BOUNDED = ["&", "|", "X", "F[]", "G[]", "F[]", "G[]"]
SHAPES = [
    "G ({})",
    "F ({})",
    "G F ({})",
    "F G ({})",
    "({}) U ({})",
    "G (({}) -> F ({}))",
    "G ({}) | F ({})",
    "({}) W ({})",
    "F (({}) & G ({}))",
]


def bounded_formula(rng):
    terms = []
    for shape in rng.choice(SHAPES, rng.integers(1, 3)):
        terms.append(shape.format(*(random_formula(rng, 1, BOUNDED) for _ in range(2))))
    return " & ".join(f"({term})" for term in terms) + " & (a | b | X true)"


def accepts(automaton, cells, word, loop):
    state, seen, priorities, place = 0, {}, [], 0
    while (state, place) not in seen:
        seen[state, place], letter = len(priorities), cells[word[place]]
        priorities.append(automaton.priority[state, letter])
        if (state := automaton.successor[state, letter]) in (ACCEPT, REJECT):
            return state == ACCEPT
        place = place + 1 if place + 1 < len(word) else loop
    return max(priorities[seen[state, place] :]) % 2 == 0


def same_language(first, second):
    """No cycle of the product has greatest priorities of different parity."""
    import networkx as nx

    def move(automaton, state, letter):
        if state < 0:
            return state, 0 if state == ACCEPT else 1
        return int(automaton.successor[state, letter]), int(automaton.priority[state, letter])

    edges, pending = [], [(0, 0)]
    for pair in pending:
        for letter in range(first.successor.shape[1]):
            target, colours = zip(
                move(first, pair[0], letter), move(second, pair[1], letter), strict=True
            )
            edges.append((pair, target, colours))
            pending += [] if target in pending else [target]
    for top in itertools.product(*({edge[2][k] for edge in edges} for k in range(2))):
        if sum(top) % 2:
            kept = [edge for edge in edges if edge[2][0] <= top[0] and edge[2][1] <= top[1]]
            for part in nx.strongly_connected_components(nx.DiGraph([edge[:2] for edge in kept])):
                inner = [colours for a, b, colours in kept if a in part and b in part]
                if inner and tuple(np.max(inner, axis=0)) == top:
                    return False
    return True


def test_without_spot_they_accept_the_words_of_the_formula(rng, monkeypatch):
    monkeypatch.setitem(sys.modules, "spot", None)
    for _ in range(8):
        problem = Specification(ALPHABET, bounded_formula(rng), REGIONS)
        for _ in range(25):
            word = rng.integers(4, size=rng.integers(1, 7))
            loop, words = int(rng.integers(len(word))), {"a": word % 2 == 1, "b": word >= 2}
            expected = lasso_truth(problem.formula, words, loop, 0)
            assert accepts(problem.automaton, problem.cells, word, loop) == expected, problem.text


def test_they_accept_the_same_words_as_spots(rng):
    pytest.importorskip("spot")
    texts = [bounded_formula(rng) for _ in range(6)]
    texts += [f"({random_formula(rng, 3)}) & G (a -> F[0:2] b)" for _ in range(4)]
    for text in texts:
        problem = Specification(ALPHABET, text, REGIONS)
        assert same_language(problem.automaton, problem.spot_automaton()), text
    first, second = (Specification(ALPHABET, f"G (a -> F[0:{k}] b)", REGIONS) for k in (2, 3))
    assert not same_language(first.automaton, second.automaton)


@pytest.mark.parametrize(
    ("text", "most"),
    [
        ("G (a -> F[0:4000] b)", 4002),
        ("G (a -> G[0:300] b)", 302),
        ("G F[0:300] a & G F b", 620),
        ("G (a -> a U[0:300] b)", 302),
        ("X[300] a | G b", 610),
        ("F[0:300] F[0:300] a | G b", 1210),
        ("F G (a -> F[0:300] b)", 302),
        ("F[0:4000] a & F[0:4000] b", 12_005),
    ],
)
def test_a_bound_costs_about_as_many_states(text, most, monkeypatch):
    monkeypatch.setitem(sys.modules, "spot", None)
    assert len(Specification(ALPHABET, text, REGIONS).automaton.successor) <= most


def test_a_deadline_is_met_exactly_when_the_way_is_short_enough():
    ring = FiniteSystem(
        [(k, 0, (k + 1) % 131) for k in range(131)],
        [0],
        {0: "ask"} | dict.fromkeys(range(1, 130), "wait") | {130: "serve"},
    )
    assert synthesize(ring, "G (ask -> F[0:130] serve)").verify().proved
    with pytest.raises(Unrealizable):
        synthesize(ring, "G (ask -> F[0:129] serve)")


def test_a_formula_that_must_remember_too_much_is_refused():
    with pytest.raises(ValueError, match="automaton states"):
        _ = Specification(ALPHABET, "G (a -> X[40] b)", REGIONS).automaton


def test_deadlines_side_by_side_may_take_the_product_of_their_steps(monkeypatch):
    monkeypatch.setattr(parity, "MAX_STATES", 1)
    formula = "G (a -> F[0:12] b) & G (c -> F[0:12] d)"
    moves = [(0, 0, 0), (0, 1, 1), (1, 0, 2), (2, 0, 3), (3, 0, 0), (2, 1, 2)]
    ring = FiniteSystem(moves, [1], dict(enumerate("adcb")))
    controller = synthesize(ring, formula)
    assert len(controller.strategy.successor) >= 12 * 12 and controller.verify().proved
    monkeypatch.setattr(parity, "MAX_TIMES", 100)
    with pytest.raises(ValueError, match="more than 97 automaton states"):
        synthesize(ring, formula)


def test_long_clocks_beside_it_do_not_put_off_the_refusal_of_a_long_memory(monkeypatch):
    monkeypatch.setattr(parity, "MAX_STATES", 1)
    formula = "G (a -> X[40] b) & G (c -> F[0:40] d)"
    ring = FiniteSystem([(k, 0, (k + 1) % 4) for k in range(4)], [0], dict(enumerate("abcd")))
    with pytest.raises(ValueError, match="needs more than 321 automaton states"):
        synthesize(ring, formula)


def test_states_past_the_range_of_short_integers_keep_their_numbers():
    counter = parity.Machine(0, lambda state, _: (min(state + 1, 33_000), 0))
    table = parity.tabulate(counter, [{}], lambda _: 40_000, settles=False).successor
    assert table.ravel().tolist() == [*range(1, 33_001), 33_000]


def test_spot_gets_long_bounds_in_pieces_and_leaves_the_environment_alone():
    pytest.importorskip("spot")
    before = dict(os.environ)
    blink = FiniteSystem([(0, 0, 1), (1, 0, 0)], [0], {0: "a", 1: "b"})
    controller = synthesize(blink, "X[256] a | (G F a -> F G b)")
    assert controller.wins(0) and not controller.wins(1) and dict(os.environ) == before


def test_spot_can_be_interrupted_and_works_afterwards():
    pytest.importorskip("spot")
    threading.Timer(1, lambda: os.kill(os.getpid(), 2)).start()
    with pytest.raises(KeyboardInterrupt):
        Specification(ALPHABET, "G (a -> F[0:40] b)", REGIONS).spot_automaton()
    assert len(Specification(ALPHABET, "G (a -> F b)", REGIONS).automaton.successor) == 2


def test_an_acceptance_that_is_not_max_even_is_refused():
    colourings = {(0,), (1,), ()}
    spot_process.require_max_even(colourings, lambda marks: max(marks, default=-1) % 2 == 0)
    with pytest.raises(ValueError, match="not a max-even"):
        spot_process.require_max_even(colourings, lambda marks: min(marks, default=1) % 2 == 0)


@pytest.mark.parametrize("name", ["uncoloured", "response"])
def test_files_with_spots_automata_load_and_verify(name, tmp_path):
    controller = load(Path(__file__).parents[1] / f"{name}-version-1.npz")
    assert controller.wins([0, 0, 0]) and controller.step([0, 0, 0]).shape == (3,)
    pytest.importorskip("spot")
    assert controller.verify().proved
    synthesize(controller.abstraction, controller.formula, controller.regions).save(
        tmp_path / "new"
    )
    assert load(tmp_path / "new").verify().proved
