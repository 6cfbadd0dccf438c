"""Break a good strategy on purpose, in each way that matters."""

import numpy as np
import pytest

from controllers import synthesize
from controllers.automata.specification import Specification
from controllers.synthesis.strategy import Strategy
from controllers.synthesis.strategy_check import check_strategy
from transys import FiniteSystem

EDGES = [(0, "stay", 0), (0, "go", 1), (0, "risk", 1), (0, "risk", 2), (1, "go", 0), (1, "stay", 1)]
SYSTEM = FiniteSystem([*EDGES, (2, "stay", 2)], [0], {0: "idle", 1: "work", 2: "crash"})


@pytest.mark.parametrize(
    ("formula", "table", "state", "value", "condition"),
    [
        ("G F work", "actions", 0, "stay", "progress"),
        ("F work", "actions", 0, "stay", "progress"),
        ("F G work", "actions", 1, "go", "progress"),
        ("F G work", "steps", 0, 0, "progress"),
        ("G !crash", "actions", 0, "risk", "closure"),
        ("G !crash", "actions", 1, "risk", "closure"),
        ("G !crash", "actions", 2, "stay", "closure"),
        ("F work", "steps", 2, 0, "closure"),
    ],
)
def test_a_broken_strategy_is_rejected(formula, table, state, value, condition):
    controller = synthesize(SYSTEM, formula)
    assert controller.verify().proved
    broken = getattr(controller.strategy, table).copy()
    broken[0, state] = SYSTEM.edges.labels.index(value) if table == "actions" else value
    controller.strategy = controller.strategy._replace(**{table: broken})
    verdict = controller.verify()
    assert not verdict and verdict.condition == condition and verdict.counterexample == (state, 0)


def test_a_count_of_0_cannot_rise_again_in_an_unsigned_table():
    """In bytes, one less than 0 is 255."""
    blinking = FiniteSystem([(0, "go", 1), (1, "go", 0)], [0], {0: "on", 1: "off"})
    specification = Specification(blinking, "F G on", None)
    successor, priority, _ = specification.automaton
    actions, steps = np.array([[0, 0]], np.uint8), np.array([[0, 1]], np.uint8)
    strategy = Strategy(specification.cells, successor, priority, actions, steps)
    assert check_strategy(specification, strategy).condition == "progress"


def test_pairs_of_a_state_and_an_action_may_outnumber_32_bits():
    states = range(2**16)
    system = FiniteSystem([(x, x, x) for x in states], [0], dict.fromkeys(states, "idle"))
    assert synthesize(system, "G idle").verify().proved


def test_false_labels_are_rejected():
    controller = synthesize(SYSTEM, "G !crash")
    controller.strategy = controller.strategy._replace(letters=np.ones(3, np.uint8))
    assert controller.verify().condition == "labels"
