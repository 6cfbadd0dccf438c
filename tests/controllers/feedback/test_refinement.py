import copy

import numpy as np
import pytest

from controllers import OutputFeedback, refine, simulate
from oracles import true_rms
from relations import QuadraticRelation, certify
from transys import Box, CertificationError, Gaussian, Unrealizable


def test_step_follows_the_papers_equations(building):
    plant, K, L = building.relation.plant, building.relation.K, building.relation.L
    nominal = estimate = np.array([16.0, 16, 0])
    building.reset()
    for y in np.random.default_rng(0).normal(18, 2, (20, 2)):
        planned = building.nominal.step(nominal)
        u = planned + K @ (nominal - estimate)
        assert np.allclose(building.step(y), u)
        estimate = plant.A @ estimate + plant.B @ u + L @ (y - plant.C @ estimate)
        nominal = plant.A @ nominal + plant.B @ planned
    assert np.allclose([building.estimate, building.nominal_state], [estimate, nominal])


@pytest.mark.parametrize("y", [[np.nan, 0], [1, 2, 3], [np.inf, 0], "warm"])
def test_a_bad_measurement_changes_nothing(building, y):
    building.reset()
    building.step([16, -5])
    before = building.state
    with pytest.raises(ValueError, match="measurement y"):
        building.step(y)
    assert building.state is before


def test_the_closed_loop_system_has_the_exact_moments(building):
    loop, relation = building.closed_loop, building.relation
    (state,) = loop.initial_states()
    for rms in true_rms(relation.plant, relation.K, relation.L, [16, 14, -5], 0, [16, 16, 0], 30):
        assert (loop.output(state) - loop.abstract.output(state[0])).rms() == pytest.approx(rms)
        assert state in relation and loop.deviation(state) <= rms * (1 + 1e-9)
        (action,) = loop.actions(state)
        state = loop.step(state, action)


def test_simulation_is_seeded_and_replays_through_step(building):
    runs = simulate(building, 30, runs=3, seed=5)
    assert np.array_equal(runs.x, simulate(building, 30, runs=3, seed=5).x)
    assert not np.array_equal(runs.x, simulate(building, 30, runs=3, seed=6).x)
    building.reset()
    assert np.allclose([building.step(y) for y in runs.y[2]], runs.u[2])


def test_simulation_has_the_exact_moments(building):
    relation, start = building.relation, Gaussian([16, 14, -5], np.diag([1, 4, 0]))
    runs = simulate(building, 40, runs=20_000, initial=start)
    gains = relation.K, relation.L
    expected = true_rms(relation.plant, *gains, start.mean, start.covariance, [16, 16, 0], 40)
    assert np.allclose(np.sqrt((runs.deviation**2).mean(axis=0)), expected, rtol=0.03)


def test_refine_refuses_what_does_not_fit(building):
    nominal, plant = building.nominal, building.relation.plant
    with pytest.raises(Unrealizable, match="outside the winning set"):
        refine(nominal, certify(plant, initial=[16, 14, -5]))
    with pytest.raises(ValueError, match="different plants: B"):
        refine(nominal, certify(plant.replace(B=2 * plant.B), initial=[16, 16, 0]))
    with pytest.raises(CertificationError, match="transition"):
        refine(nominal, QuadraticRelation(plant, np.zeros((3, 3)), initial=[16, 16, 0]))


def test_no_proof_joins_a_strategy_and_a_certificate_of_different_plants(building):
    plant = building.relation.plant
    other = certify(plant.replace(B=2 * plant.B), initial=[16, 16, 0])
    with pytest.raises(ValueError, match="different plants: B"):
        OutputFeedback(building.nominal, other)
    swapped = copy.copy(building)
    swapped.relation = other
    assert swapped.verify().condition == "dynamics"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": 10**6, "runs": 10**6}, "past the limit"),
        ({"steps": 0}, "steps"),
        ({"steps": 2, "initial": Box.everything(3)}, "bounded"),
        ({"steps": 2, "noise": lambda rng, shape: 0}, "noise must return"),
    ],
)
def test_bad_simulations(building, arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate(building, **arguments)
