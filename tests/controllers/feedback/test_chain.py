import copy

import networkx as nx
import pytest

from controllers import Chain, refine, synthesize
from oracles import behaviours
from relations import SimulationRelation, certify
from transys import Box, FiniteSystem, Grid, GridAbstraction, LTISystem

COMFORT = frozenset({"comfort"})


@pytest.fixture(scope="module")
def chain(building):
    return Chain(building)


def test_the_buildings_chain_is_proved(chain):
    assert chain.verify().proved and chain.epsilon == pytest.approx(2.11821, abs=1e-5)
    assert isinstance(chain.graph, nx.MultiDiGraph)
    words = behaviours(chain.specification, 9)
    assert len(words) == 2**7 and all(word[7:] == (COMFORT, COMFORT) for word in words)


def test_the_links_survive_independent_runs(chain):
    from relations.testing import find_violation

    for link in chain.links:
        assert isinstance(link, SimulationRelation) and find_violation(link, examples=3, steps=12)


def test_a_deadline_that_is_too_tight_breaks_the_last_link(building):
    edges = [(t, None, min(t + 1, 6)) for t in range(7)]
    hasty = FiniteSystem(edges, [0], {t: COMFORT if t == 6 else frozenset() for t in range(7)})
    assert "link 3" in Chain(building, hasty).verify().detail


def test_a_missing_edge_breaks_the_middle_link(chain):
    link, loop = copy.copy(chain.links[1]), chain.closed_loop
    link.concrete = FiniteSystem(loop.transitions[:-1], loop.initial, loop.outputs)
    assert link.verify().condition == "transition"


def test_a_false_certificate_breaks_the_first_link(building):
    forged = refine(building.nominal, building.relation)
    forged.relation = type(building.relation)(
        building.relation.plant, building.relation.Q / 2, K=forged.relation.K, L=forged.relation.L
    )
    vars(forged.relation)["estimate"] = building.relation.estimate
    assert "link 1" in Chain(forged).verify().detail


def test_a_controller_that_gets_stuck_breaks_the_middle_link(building):
    nominal = copy.copy(building.nominal)
    actions = nominal.strategy.actions.copy()
    actions[0, nominal.states.index([16, 16, 0])] = -1
    nominal.strategy = nominal.strategy._replace(actions=actions)
    verdict = Chain(refine(nominal, building.relation)).verify()
    assert not verdict and "link 2" in verdict.detail


def test_a_controller_may_stop_once_its_formula_is_met():
    cart = LTISystem(1, 1)
    abstraction = GridAbstraction(cart, Grid(0, 5, 0.1), [0.52])
    nominal = synthesize(abstraction, "F end", {"end": Box(3, 5)})
    chain = Chain(refine(nominal, certify(cart, K=0.5, L=0.5, initial=0)))
    assert not all(chain.closed_loop.actions(state) for state in chain.closed_loop.states)
    assert chain.verify().proved and "RMS" not in chain.verify().detail


def test_under_noise_the_verdict_speaks_of_the_rms(chain):
    assert "(RMS)" in chain.verify().detail
