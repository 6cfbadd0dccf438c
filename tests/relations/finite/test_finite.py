import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oracles
from relations import (
    AlternatingSimulation,
    FeedbackComposition,
    FiniteBisimulation,
    FiniteSimulation,
    SimulationRelation,
    largest_alternating_simulation,
    largest_bisimulation,
    largest_simulation,
    least_epsilon,
    quotient,
    satisfies,
    simulation_equivalent,
)
from relations.testing import finite_systems, related_pairs
from transys import FiniteSystem

KINDS = [
    (FiniteSimulation, largest_simulation),
    (FiniteBisimulation, largest_bisimulation),
    (AlternatingSimulation, largest_alternating_simulation),
]
each_kind = pytest.mark.parametrize(("kind", "largest"), KINDS)


def numeric(rng, states=None):
    return oracles.random_system(rng, states, labels=(0, 0, 0, 1, 3))


@each_kind
def test_largest_relations_equal_brute_force(rng, kind, largest):
    for epsilon, matched, _ in itertools.product((0, 1, 3), (False, True), range(4)):
        a, b = numeric(rng), numeric(rng)
        relation = largest(a, b, epsilon, match_actions=matched)
        assert relation.pairs == oracles.largest(a, b, epsilon, matched, kind)
        verdict = relation.verify()
        assert verdict.proved == oracles.holds(a, b, relation.pairs, epsilon, matched, kind)
        if not verdict:
            found = verdict.counterexample
            assert verdict.condition == "initial" and found.replay(relation)
            first, second = (b, a) if found.backward else (a, b)
            assert found.path[0][0] == found.abstract_state and found.path[0][1] in second.initial
            for (x, y), (p, q) in itertools.pairwise(found.path):
                assert first.graph.has_edge(x, p) and second.graph.has_edge(y, q)
            everything = set(itertools.product(first.states, second.states))
            assert found.path[-1] not in oracles.good_pairs(
                first, second, everything, epsilon, matched, kind
            )


@each_kind
def test_given_relations_are_decided_as_the_definition_does(rng, kind, largest):
    for matched in [False, True] * 10:
        a = numeric(rng, 3)
        good = largest(a, a, 1, match_actions=matched)
        pairs = good.pairs ^ {tuple(rng.integers(3, size=2).tolist())}
        relation = kind(a, a, pairs, 1, match_actions=matched)
        for verdict in (relation.verify(), SimulationRelation.verify(relation)):
            assert bool(verdict) == oracles.holds(a, a, pairs, 1, matched, kind)
            if not verdict:
                assert verdict.counterexample.replay(relation)
                assert not verdict.counterexample.replay(good)


@pytest.mark.parametrize("matched", [False, True])
def test_quotients_equal_brute_force(rng, matched):
    for size in (1, 3, 6, 6, 12, 25):
        system = oracles.random_system(rng, size, labels=(0, 0, 0, 0, 1), blocking=size < 12)
        small, relation = quotient(system, match_actions=matched)
        merged = relation.compose(relation.inverse()).pairs
        assert merged == oracles.largest(system, system, 0, matched, FiniteBisimulation)
        assert relation.verify().proved and quotient(small, match_actions=matched)[0] == small


def test_quotients_of_larger_systems_equal_naive_refinement(rng):
    count = 600
    edges = [(s, 0, int(t)) for s in range(count) for t in rng.integers(s // 2, s + 1, s % 3 + 1)]
    system = FiniteSystem(edges, [0], {s: s % 97 == 5 for s in range(count)})
    colours, seen = dict(system.outputs), 0
    while (distinct := len(set(colours.values()))) > seen:
        keys = {s: (colours[s], frozenset(colours[t] for t in system.graph[s])) for s in colours}
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys.values()))}
        colours, seen = {s: numbers[key] for s, key in keys.items()}, distinct
    assert quotient(system)[1].pairs == set(colours.items())


@each_kind
@given(a=finite_systems(blocking=True), b=finite_systems(), c=finite_systems())
def test_reflexivity_composition_and_monotonicity(kind, largest, a, b, c):
    assert kind(a, a, [(x, x) for x in a.states]).verify().proved
    assert largest(a, b).pairs <= largest(a, b, 1).pairs <= largest(a, b, 2).pairs
    first, second = largest(a, b, 1), largest(b, c, 1)
    both = first.compose(second)
    assert both.epsilon == 2 and both.pairs <= largest(a, c, 2).pairs
    assert both.pairs == {(x, z) for x, y in first.pairs for w, z in second.pairs if w == y}
    assert both.verify() or not (first.verify() and second.verify())
    assert first.inverse().inverse().pairs == first.pairs


@given(st.one_of(related_pairs(), related_pairs(epsilon=0.3), related_pairs(bisimilar=True)))
def test_related_systems_include_each_others_behaviours(relation):
    assert relation.verify().proved
    ours, theirs = (oracles.behaviours(s, 4) for s in (relation.abstract, relation.concrete))
    for word in ours:
        assert abs(np.array(list(theirs)) - word).max(axis=1).min() <= relation.epsilon
    assert ours == theirs or not relation.two_way


@each_kind
def test_the_least_epsilon_is_the_first_that_works(rng, kind, largest):
    a, b = numeric(rng), numeric(rng)
    working = [
        e
        for e in (0, 1, 2, 3)
        if oracles.holds(a, b, oracles.largest(a, b, e, False, kind), e, False, kind)
    ]
    assert least_epsilon(a, b, largest) == min(working, default=math.inf)


def still(output):
    return FiniteSystem([("s", None, "s")], ["s"], {"s": output})


def test_outputs_are_labels_numbers_or_vectors():
    assert least_epsilon(still([0, 3]), still(np.array([4.0, 0]))) == 5
    assert least_epsilon(still("a"), still("b")) == least_epsilon(still("a"), still(1)) == math.inf
    assert least_epsilon(still(1e-200), still(0)) == 1e-200
    assert largest_bisimulation(still([1]), still(1.0)).verify()
    assert not largest_simulation(still(2**60), still(2**60 + 1)).verify()
    steps = [least_epsilon(still(p), still(q)) for p, q in ((0.1, 0.2), (0.2, 0.9))]
    first = largest_simulation(still(0.1), still(0.2), steps[0])
    assert first.compose(largest_simulation(still(0.2), still(0.9), steps[1])).verify()


def test_a_subclass_brings_its_own_metric():
    class Clock(FiniteSystem):
        def distance(self, first, second):
            return min((first - second) % 12, (second - first) % 12)

    noon, one = (Clock([(0, 0, 0)], [0], {0: hour}) for hour in (12, 1))
    assert least_epsilon(noon, one, largest_bisimulation) == 1


def test_simulation_equivalence_is_weaker_than_bisimilarity():
    outputs = {0: "start", 1: "paid", 2: "tea", 3: "paid"}
    fair = FiniteSystem([(0, 0, 1), (1, 0, 2), (2, 0, 2)], [0], outputs)
    flaky = FiniteSystem([*fair.transitions, (0, 0, 3)], [0], outputs)
    assert simulation_equivalent(fair, flaky).proved and satisfies(fair, flaky).proved
    assert satisfies(fair, flaky, exactly=True).counterexample.path == ((0, 0), (1, 3))
    stuck = FiniteSystem([(0, 0, 1)], [0], outputs)
    assert "a does not simulate b" in str(simulation_equivalent(stuck, fair))


def test_a_derived_interface_keeps_every_concrete_outcome_related(rng):
    for _ in range(10):
        relation = largest_alternating_simulation(numeric(rng), numeric(rng), 1)
        a, b = relation.abstract, relation.concrete
        both = FeedbackComposition(a, b, relation.interface, relation)
        for x, y in relation.pairs:
            for action in a.actions(x):
                outcomes = b.successors(y, relation.interface(action, x, y))
                assert {q for _, q in both.successors((x, y), action)} == set(outcomes) != set()


def test_an_interface_refuses_what_it_cannot_answer():
    outputs = {0: "start", 1: "heads", 2: "tails"}
    coin = FiniteSystem([(0, "toss", 1), (0, "toss", 2)], [0], outputs)
    cheat = FiniteSystem([(0, "h", 1), (0, "t", 2)], [0], outputs)
    assert largest_simulation(cheat, cheat).interface("t", 0, 0) == "t"
    with pytest.raises(ValueError, match="no one action"):
        largest_simulation(coin, cheat).interface("toss", 0, 0)
    with pytest.raises(ValueError, match="related states"):
        largest_simulation(coin, cheat).interface("toss", 0, 1)


def test_bad_arguments():
    one, other = still(0), still(1)
    with pytest.raises(ValueError, match="pairs names 't'"):
        FiniteSimulation(one, one, [("s", "t")])
    with pytest.raises(ValueError, match="epsilon"):
        largest_bisimulation(one, one, -1)
    with pytest.raises(ValueError, match="must start where"):
        largest_simulation(one, one).compose(largest_simulation(other, other))
    with pytest.raises(ValueError, match="alternating"):
        largest_simulation(one, one).compose(largest_alternating_simulation(one, one))
    big = FiniteSystem([], [0], dict.fromkeys(range(10_000), 0))
    for _, largest in KINDS:
        with pytest.raises(ValueError, match=r"100,000,000 .* past the limit"):
            largest(big, big)
