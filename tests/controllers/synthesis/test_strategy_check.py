"""Break a good strategy on purpose, in each way that matters."""

import numpy as np
import pytest

from controllers import synthesize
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


def test_false_labels_are_rejected():
    controller = synthesize(SYSTEM, "G !crash")
    controller.strategy = controller.strategy._replace(letters=np.ones(3, np.uint8))
    assert controller.verify().condition == "labels"
