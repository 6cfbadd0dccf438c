import pickle

import networkx as nx
import numpy as np
import pytest

from oracles import random_system
from transys import ControlledSystem, FiniteSystem, LTISystem


def test_a_repeated_edge_is_still_deterministic():
    system = FiniteSystem([(0, "a", 1), (0, "a", 1)], [0], {0: "x", 1: "y"})
    assert system.deterministic and system.successors(0, "a") == [1]
    assert system.graph.number_of_edges() == 1
    forked = FiniteSystem([(0, "a", 1), (0, "a", 0)], [0], {0: "x", 1: "y"})
    assert not forked.deterministic
    with pytest.raises(ValueError, match="2 successors"):
        forked.step(0, "a")


def test_graphs_and_pickles_round_trip(rng):
    system = random_system(rng)
    assert FiniteSystem.from_graph(system.graph) == system == pickle.loads(pickle.dumps(system))
    with pytest.raises(nx.NetworkXError, match="Frozen"):
        system.graph.add_node("new")


def test_plain_graphs_and_odd_values():
    graph = nx.path_graph([(0, 0), frozenset([1])])
    nx.set_node_attributes(graph, np.array([[1.0], [2.0]]), "place")
    system = FiniteSystem.from_graph(graph, output="place")
    assert system.initial == system.states and system.output((0, 0)) == (1, 2)
    assert system.run((0, 0), [None, None])[-1] == (0, 0)
    both = FiniteSystem([(0, None, 0), (0, 0, 0)], [0], {0: "x"})
    assert both.actions(0) == [None, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([(0, "a", 1)], [0], {0: "x"}), "transitions names 1"),
        (([], [2], {0: "x"}), "initial names 2"),
        (([], 0, {0: "x"}), "initial must be a collection"),
        (([(0, 0)], [0], {0: "x"}), "triples"),
        (([], [0], {0: [np.nan]}), r"outputs\[0\]"),
        (([], [0], {0: [{}]}), "hashable label"),
        (([], [0], ["x"]), "outputs must be a mapping"),
    ],
)
def test_bad_systems(arguments, message):
    with pytest.raises(ValueError, match=message):
        FiniteSystem(*arguments)


def test_a_controlled_system_allows_its_policys_action_alone():
    loop = ControlledSystem(
        LTISystem(1, 1), lambda x, q: ([1], q + 1) if q < 3 else None, [([0], 0)]
    )
    assert loop.successors(loop.initial[0], [2]) == []
    assert loop.explore().states == tuple(((float(t),), t) for t in range(4))
    with pytest.raises(ValueError, match="limit=2"):
        loop.explore(limit=2)
    with pytest.raises(ValueError, match="initial must be finite"):
        LTISystem(1, 1).explore()
