"""The relations between an LTI system and a finite one."""

import numpy as np
import pytest

from case_studies import smart_building
from oracles import random_abstraction, random_plant
from relations import (
    BrunovskyBisimulation,
    FeedbackRefinement,
    RoundingBisimulation,
    SimulationRelation,
    flat_outputs,
    quotient,
    rounding_step,
)
from relations.testing import find_violation
from transys import CertificationError, FiniteSystem, Grid, LTISystem


@pytest.mark.seeds(6)
def test_feedback_refinement_is_proved_and_survives_runs(rng):
    relation = FeedbackRefinement(random_abstraction(rng, disturbance=0.01, measurement_error=0.01))
    assert relation.verify().proved
    assert find_violation(relation, examples=10).status == "sampled"


@pytest.mark.parametrize(
    ("table", "factor"),
    [("radii", 0.5), ("radii", 1 - 1e-7), ("shifts", 1.001), ("matrices", 1.001)],
)
def test_a_broken_abstraction_is_rejected(table, factor):
    abstraction = random_abstraction(np.random.default_rng(1))
    getattr(abstraction.arena.forward, table)[:] *= factor
    relation = FeedbackRefinement(abstraction)
    verdict = relation.verify()
    assert verdict.condition == "transition"
    if factor == 0.5:
        assert verdict.counterexample.replay(relation)


def test_rounding_keeps_its_precision_both_ways(rng):
    plant = random_plant(rng, radius=0.8)
    n, m = plant.B.shape
    step = rounding_step(plant, 0.7)
    grid = Grid([0] * n, [2 * step] * n, step)
    relation = RoundingBisimulation(plant, grid, rng.normal(size=(3, m)))
    assert relation.verify().proved and relation.inverse().verify().proved
    assert 0.699 < relation.epsilon <= 0.7
    assert find_violation(relation, examples=8, steps=20).status == "sampled"


def test_rounding_does_not_certify_the_building():
    study = smart_building
    relation = RoundingBisimulation(study.PLANT, study.STATES, Grid([10, 10], [30, 30], 5))
    slowest = max(np.linalg.eigvalsh(study.PLANT.A[:2, :2]))
    assert relation.epsilon == pytest.approx(np.hypot(0.025, 0.025) / (1 - slowest), rel=1e-4)
    assert relation.verify().proved and rounding_step(study.PLANT, 0.25, flat=[2]) < 0.025


def test_the_rounded_system_is_finite_and_false_certificates_fail():
    parts = LTISystem(0.5, 1), Grid(0, 1, 0.25), [0, 1]
    good = RoundingBisimulation(*parts)
    assert {state[0] for state in good.abstract.explore().states} == set(range(9))
    shrunk = RoundingBisimulation(*parts, certificate=(good.Q * 0.999, good.rate))
    assert shrunk.verify().condition == "transition"
    assert RoundingBisimulation(*parts, epsilon=0.249).verify().condition == "output"
    with pytest.raises(CertificationError, match="not stable"):
        RoundingBisimulation(LTISystem(1, 1), *parts[1:])
    with pytest.raises(ValueError, match="axis 1"):
        RoundingBisimulation(LTISystem(np.eye(2) / 2, [1, 0]), Grid([0, 1], [1, 1], 1), [0])


@pytest.mark.usefixtures("short_samples")
def test_relations_of_different_kinds_compose():
    relation = BrunovskyBisimulation(LTISystem([[0, 1], [0, 0]], [0, 1]), [[0], []])
    _, merging = quotient(relation.abstract)
    both = merging.inverse().compose(relation)
    assert both.verify().proved and SimulationRelation.verify(both).status == "sampled"
    rounding = RoundingBisimulation(LTISystem(0.5, 1), Grid(0, 1, 0.25), [0, 1])
    there_and_back = rounding.compose(rounding.inverse())
    assert there_and_back.epsilon == 2 * rounding.epsilon and ((1,), (2,)) in there_and_back


def test_precisions_in_different_metrics_do_not_add():
    class InCentimetres(FiniteSystem):
        def distance(self, first, second):
            return abs(first - second) / 100

    class Always(SimulationRelation):
        def contains(self, abstract_state, concrete_state):
            return True

    def still(kind, output):
        return kind([(0, "stay", 0)], [0], {0: output})

    middle = still(InCentimetres, 50)
    first = Always(still(FiniteSystem, 0), middle, 0.5)
    assert first.compose(Always(middle, still(InCentimetres, 50))).verify().proved
    mixed = first.compose(Always(middle, still(FiniteSystem, 50)))
    assert mixed.verify().condition == "output" and mixed.verify().counterexample.replay(mixed)


def test_brunovsky_bisimulations_follow_the_plant(rng):
    n = int(rng.integers(2, 5))
    plant = LTISystem(rng.normal(size=(n, n)), rng.normal(size=(n, 2)), offset=rng.normal(size=n))
    relation = BrunovskyBisimulation(plant.replace(H=flat_outputs(plant)), [[-1, 1], [0.5]])
    finite, x = relation.abstract, rng.normal(size=n)
    assert relation.verify().proved
    for _ in range(20):
        state = relation.quantise(x)
        z = relation.plant.H @ x
        assert finite.output(state) == (np.digitize(z[0], [-1, 1]), np.digitize(z[1], [0.5]))
        assert relation.quantise(plant.step(x, rng.normal(size=2))) in finite.graph[state]
        action = (int(rng.integers(3)), int(rng.integers(2)))
        x = plant.step(x, relation.interface(action, state, x))
        assert relation.quantise(x) == finite.step(state, action)


def test_brunovsky_cuts_on_later_coordinates_refine_the_register():
    plant = LTISystem([[0, 1], [3, -2]], [0, 2], H=[[0, 2], [1, 0]], offset=[1, 0])
    relation = BrunovskyBisimulation(plant, [[4], [0]])
    assert len(relation.abstract.states) == 9 and relation.verify().proved
    assert SimulationRelation.verify(relation).status == "sampled"
    finite = relation.abstract
    vars(relation)["abstract"] = FiniteSystem(
        finite.transitions[1:], finite.initial, finite.outputs
    )
    assert relation.verify().counterexample == finite.transitions[0]


@pytest.mark.parametrize(
    ("plant", "cuts", "message"),
    [
        (smart_building.PLANT, [[0], [0]], "not controllable: the inputs reach 2 of 3"),
        (LTISystem(1, [1, 2]), [[0]], "linearly dependent"),
        (LTISystem([[1, 1], [0, 1]], [0, 1], H=[0, 1]), [[0]], r"not a flat output.*\[\[1, 0\]\]"),
        (LTISystem([[1, 1], [0, 1]], [0, 1]), [[0], [0]], "not a positive multiple"),
        (LTISystem(1, 1), [[0], [1]], "cuts must hold"),
        (LTISystem(1, 1), [range(2000)], "past the limit"),
    ],
)
def test_brunovsky_refuses_where_its_assumptions_fail(plant, cuts, message):
    with pytest.raises(ValueError, match=message):
        BrunovskyBisimulation(plant, cuts)
