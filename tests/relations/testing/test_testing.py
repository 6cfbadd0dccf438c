import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controllers import is_detectable, is_stabilisable, kalman_gain, lq_gain
from oracles import random_abstraction
from relations import FeedforwardInterface, SimulationRelation, Verdict, certify
from relations.testing import check_system, find_violation, finite_systems, plants
from transys import Box, FiniteSystem, LTISystem, StochasticEmbedding, TransitionSystem


class Tank(TransitionSystem):
    def initial_states(self):
        return Box(0, 1)

    def actions(self, state):
        return Box(0, 1)

    def successors(self, state, action):
        return [0.5 * state + action]

    def output(self, state):
        return state


class Near(SimulationRelation):
    def contains(self, abstract_state, concrete_state):
        return abs(abstract_state - concrete_state)[0] <= 0.1


def tank(**methods):
    return type("Changed", (Tank,), methods)()


@pytest.mark.parametrize(
    ("methods", "condition"),
    [
        ({"successors": lambda _, x, u: [x + random.SystemRandom().random()]}, "purity"),
        ({"successors": lambda _, x, u: [x.__iadd__(1)]}, "purity"),
        ({"successors": lambda _, x, u: x + u}, "types"),
        ({"successors": lambda _, x, u: iter([x])}, "types"),
        ({"successors": lambda _, x, u: [x + u] if x < 1.5 else []}, "non-blocking"),
        ({"actions": lambda _, x: []}, "non-blocking"),
        ({"output": lambda _, x: [0, 1][int(x[0] * 2)]}, "errors"),
        ({"output": lambda _, x: np.nan}, "metric"),
        ({"distance": lambda _, a, b: (a - b)[0]}, "metric"),
        ({"distance": lambda _, a, b: (a - b)[0] ** 2}, "metric"),
    ],
)
def test_the_contract_catches_each_breach(methods, condition):
    assert check_system(tank(**methods), steps=3).condition == condition


def test_the_built_in_systems_keep_the_contract(building):
    plant = building.relation.plant
    abstraction = random_abstraction(np.random.default_rng(0))
    systems = Tank(), plant, StochasticEmbedding(plant), building.model, building.closed_loop
    for system in (*systems, abstraction, building.nominal.closed_loop([[16, 16, 0]])):
        verdict = check_system(system, blocking=system is abstraction, examples=5, steps=3)
        assert verdict.status == "sampled" and "proved" not in str(verdict), verdict


def test_violations_are_shrunk_and_replay():
    good = Near(Tank(), Tank(), 0.1, FeedforwardInterface())
    assert good.verify().status == find_violation(good, examples=30).status == "sampled"
    bad = Near(Tank(), Tank(), 0.1, lambda u, a, b: 0.7 * u)
    assert not bad.verify()
    found = find_violation(bad).counterexample
    assert (found.condition, len(found.path), found.abstract_state[0]) == ("transition", 1, 0)
    assert found.replay(bad) and not found.replay(good)


def test_an_interface_may_not_leave_the_enabled_actions():
    assert not find_violation(Near(Tank(), Tank(), 0.1, lambda u, a, b: u + 0.01))


def test_pairs_that_no_run_reaches_are_tested_on_request():
    system = tank(successors=lambda _, x, u: [x * x], initial_states=lambda _: [np.zeros(1)])
    relation = Near(system, system, 0.1, FeedforwardInterface())
    assert find_violation(relation, examples=20)
    pairs = st.floats(0, 5).map(lambda x: (np.array([x]), np.array([x + 0.05])))
    assert find_violation(relation, pairs=pairs).condition == "transition"
    with pytest.raises(ValueError, match="tested nothing"):
        find_violation(relation, pairs=st.just((np.zeros(1), np.ones(1))), examples=5)


def test_a_missing_witness_is_not_called_a_violation():
    far = tank(initial_states=lambda _: Box(5, 6))
    with pytest.raises(ValueError, match=r"Near\.partners"):
        Near(Tank(), far, 0.1, FeedforwardInterface()).verify()


def test_the_kit_never_says_proved():
    relation = certify(LTISystem(0.5, 1, F=1), K=0.5, L=0.5, initial=Box(-1, 1))
    assert relation.verify().proved and find_violation(relation, examples=10).status == "sampled"


@given(plants())
def test_drawn_plants_can_be_certified(plant):
    assert is_stabilisable(plant) and is_detectable(plant)
    start = np.ones(len(plant.A))
    K, L = lq_gain(plant.replace(H=None), 1), kalman_gain(plant.replace(F=np.diag(start)))
    assert certify(plant, K=K, L=L, initial=start, estimate=0 * start).verify().proved


@given(finite_systems(deterministic=True))
def test_drawn_systems_are_as_asked(system):
    assert system.deterministic and all(system.actions(state) for state in system.states)


def test_initial_states_given_as_a_range_are_all_tried():
    class Mirrored(SimulationRelation):
        def contains(self, abstract_state, concrete_state):
            return abstract_state + concrete_state == 2

    still = tank(
        initial_states=lambda _: range(3), actions=lambda _, x: [0], successors=lambda _, x, u: [x]
    )
    assert Mirrored(still, still, 2).verify().status == "sampled"


class Timer(TransitionSystem):
    """Shows 1 from the step ``alarm``, under four inputs that it ignores, and stops at ``end``."""

    def __init__(self, alarm, end):
        self.alarm, self.end = alarm, end

    def initial_states(self):
        return [0]

    def actions(self, time):
        return Box([-1] * 4, [1] * 4) if time < self.end else []

    def successors(self, time, action):
        return [time + 1]

    def output(self, time):
        return float(time >= self.alarm)


class InStep(SimulationRelation):
    def contains(self, a, b):
        return a == b


@pytest.mark.parametrize("late", [15, 19])
def test_by_default_what_verify_refutes_does_not_pass(late):
    relation = InStep(Timer(late, 999), Timer(999, 999), 0.5, FeedforwardInterface())
    assert not relation.verify() and not find_violation(relation, examples=3)
    assert find_violation(relation, steps=10, examples=3)


def test_by_default_a_relations_own_verdict_counts():
    class Refuted(Near):
        def verify(self):
            return Verdict.failure("output", "by an argument of its own", None)

    class Hunted(Near):
        def verify(self):
            return find_violation(self, examples=3)

    assert Hunted(Tank(), Tank(), 0.1, FeedforwardInterface()).verify()
    relation = Refuted(Tank(), Tank(), 0.1, FeedforwardInterface())
    assert "of its own" in find_violation(relation, examples=3).detail


def test_a_contains_that_returns_nothing_is_named():
    class Forgetful(Near):
        def contains(self, a, b):
            pass

    with pytest.raises(ValueError, match=r"Forgetful\.contains returned None"):
        Forgetful(Tank(), Tank(), 0.1, FeedforwardInterface()).verify()
    lamp = FiniteSystem([(0, "stay", 0)], [0], {0: 0})
    for verdict in (Forgetful(lamp, lamp).verify(), find_violation(Forgetful(lamp, lamp))):
        assert "contains returned None" in verdict.detail


def test_long_runs_take_place_and_short_ones_are_not_called_long():
    late = InStep(Timer(900, 999), Timer(999, 999), 0.5, FeedforwardInterface())
    assert len(find_violation(late, steps=950, examples=3).counterexample.path) == 901
    brief = InStep(Timer(9, 3), Timer(9, 3), 0.5, FeedforwardInterface())
    for verdict in (
        brief.verify(),
        find_violation(brief),
        check_system(brief.abstract, blocking=True),
    ):
        assert verdict.detail.endswith("runs of 3 steps")
