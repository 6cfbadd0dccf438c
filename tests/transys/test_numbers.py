"""Numbers, truth values and attributes as people pass them."""

import networkx as nx
import numpy as np
import pytest

from controllers import lq_gain
from relations import largest_simulation, quotient, satisfies
from transys import Box, FiniteSystem, Grid, LTISystem, from_continuous

pytestmark = pytest.mark.filterwarnings("error")


def test_a_flat_weight_is_a_diagonal():
    plant = LTISystem([[0.9, 0.1], [0, 0.8]], np.eye(2))
    assert np.array_equal(lq_gain(plant, [1, 3]), lq_gain(plant, np.diag([1, 3])))


def test_a_flat_e_for_several_sensors_stays_a_column_with_a_warning():
    with pytest.warns(UserWarning, match="one noise drives all the sensors"):
        assert LTISystem(np.eye(2), [1, 1], E=[1, 2]).E.tolist() == [[1], [2]]
    assert LTISystem(np.eye(2), [1, 1], E=[[1], [2]]).replace(F=[1, 1]).E.shape == (2, 1)


def test_single_precision_loses_no_point_of_a_grid_and_no_sampling_time():
    single = np.float32
    assert Grid(single(0), single(1), single(0.1)) == Grid(0, 1, 0.1)
    assert len(Grid(0, 1, single(1 / 3))) == 4 and len(Grid(0, 1, single(0.3))) == 4
    assert len(Grid(-single(np.pi), single(np.pi), single(np.pi / 32), periodic=[0])) == 64
    assert from_continuous(-1, 1, single(0.1)) == from_continuous(-1, 1, 0.1)
    with pytest.warns(UserWarning, match="less than double precision"):
        Box(single(0.1), single(0.5))
    assert Box(single(0.25), single(0.5)) == Box(0.25, 0.5)


LAMP = FiniteSystem([(0, "press", 0)], [0], {0: "on"})


@pytest.mark.parametrize(
    "call",
    [
        lambda: largest_simulation(LAMP, LAMP, match_actions="no"),
        lambda: satisfies(LAMP, LAMP, exactly="False"),
        lambda: quotient(LAMP, match_actions="False"),
    ],
)
def test_text_is_no_truth_value(call):
    with pytest.raises(ValueError, match="must be True or False"):
        call()


def test_a_graphs_attributes_that_match_nothing_are_named():
    graph = nx.DiGraph([(0, 1, {"label": "go"})])
    nx.set_node_attributes(graph, "on", "output")
    with pytest.warns(UserWarning, match=r"lack of the attribute 'action'.*label"):
        FiniteSystem.from_graph(graph)
    with pytest.raises(ValueError, match=r"'lable', but no edge.*label"):
        FiniteSystem.from_graph(graph, action="lable")
    assert FiniteSystem.from_graph(graph, action="label").actions(0) == ["go"]
    nx.set_node_attributes(graph, False, "initial")
    with pytest.warns(UserWarning, match="no node"):
        FiniteSystem.from_graph(graph, action="label")
    nx.set_node_attributes(graph, {0: "False", 1: "True"}, "initial")
    graph.add_edge(1, 0)
    with pytest.warns(UserWarning, match="1 edge .* lack of the attribute 'label'"):
        assert FiniteSystem.from_graph(graph, action="label").initial == (1,)
    nx.set_node_attributes(graph, "perhaps", "initial")
    with pytest.raises(ValueError, match="'initial' of node 0 must be True or False"):
        FiniteSystem.from_graph(graph, action="label")
