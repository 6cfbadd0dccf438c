"""Round-off, against the same loops in exact arithmetic."""

import dataclasses
import decimal
import functools
from fractions import Fraction

import numpy as np
import pytest

from controllers import Chain, design, load, refine, relate, synthesize
from controllers.feedback.grid import OutputFeedback
from controllers.feedback.tracking import RunTracker
from controllers.files import archive
from controllers.guarantees.design import Design
from controllers.guarantees.game.filter_error import filter_error
from controllers.guarantees.grid.cell_risks import CellRisks
from controllers.guarantees.tracking.tracking_plan import assess
from relations import QuadraticRelation, TrackingRelation, certify
from relations.linear.round_off import DOUBLES, EXACT
from relations.tracking.nominal_run import NominalRun
from relations.tube.float_error import float_error
from relations.tube.tube_error import Setting, TubeError
from transys import (
    Box,
    CertificationError,
    DiscreteMap,
    EstimateAbstraction,
    FilteredPlant,
    Grid,
    GridAbstraction,
    KalmanEstimate,
    LTISystem,
    Unrealizable,
)
from transys.intervals.enclosures import Dynamics
from transys.tracing.graph import Graph, Node

exact = np.frompyfunc(Fraction, 1, 1)


def gaps(controller, steps):
    """|z - z_bar| of a noiseless plant in exact arithmetic, whose readings are rounded once."""
    plant, found = controller.plant, []
    A, B, C, H, offset = map(exact, (plant.A, plant.B, plant.C, plant.H, plant.offset))
    x = exact(plant.initial.centre)
    for _ in range(steps):
        z_bar = exact(controller.nominal_outputs(controller.nominal_state))
        found.append(float(abs(H @ x - z_bar).max()))
        x = A @ x + B @ exact(controller.step((C @ x).astype(float))) + offset
    return np.array(found)


def twin_gain(rng):
    """For y = (3 x, 0.3 x): huge entries that cancel, and leave a gain of 1/2 on x."""
    return np.array([[1 / 6, 0]]) + 10 ** rng.uniform(7, 10) * np.array([[0.1, -1]])


def test_a_tracker_with_gains_that_cancel_keeps_its_bound(rng):
    level = rng.uniform(50, 100)
    plant = LTISystem(0.9, 0.7, C=[[3], [0.3]], initial=level)
    x = level + np.r_[0, rng.normal(size=19)][:, None]
    run = NominalRun(plant, x, (np.roll(x, -1) - 0.9 * x) / 0.7, 0)
    filtered = FilteredPlant(plant, [M := twin_gain(rng)], [M], level)
    relation = TrackingRelation(run, filtered, 0.5)
    assert 1e-9 < gaps(RunTracker(relation, None), 40).max() <= relation.epsilon < 0.5


def patrol(plant, level=0.0):
    cells = GridAbstraction(plant, Grid(level - 2, level + 2, 0.1), Grid(-1, 1, 0.25))
    return synthesize(cells, "G F a & G F !a", {"a": Box(level + 0.5, level + 3)})


def stated_round_off(verdict):
    assert verdict.proved and DOUBLES in verdict.assumptions and EXACT not in verdict.assumptions
    return float(verdict.detail.split("round-off adds at most ")[1].split(";")[0])


def test_the_papers_controller_states_what_round_off_adds(rng):
    level = 10 ** rng.uniform(3, 7)
    plant = LTISystem(0.9, 0.7, C=1.3, offset=0.1 * level, initial=level)
    relation = QuadraticRelation(plant, np.zeros((2, 2)), K=0.4, L=0.3)
    controller = refine(patrol(plant, level), relation)
    added = stated_round_off(controller.verify())
    assert relation.epsilon == 0 < gaps(controller, 60).max() <= added < 1e-11 * level
    assert stated_round_off(Chain(controller).verify()) == added


@pytest.mark.parametrize("C", [np.eye(2), [1, 0]])
def test_a_hierarchical_controller_states_it_too_and_is_refused_far_from_the_origin(C):
    cart, point = LTISystem([[1, 0.1], [0, 0.8]], [0, 0.2], C=C, H=[1, 0]), LTISystem(1, 0.5)
    relation = relate(cart, point, inputs=Box(-1, 1), states=Box(-1e11, 1e11))
    assert 0 < stated_round_off(refine(patrol(point), relation, 0).verify()) < 1e-9
    with pytest.raises(CertificationError, match="last digits"):
        refine(patrol(point, 2e10), relation, 2e10)


def test_a_certificate_for_gains_that_cancel_is_refused_and_its_file_fails(tmp_path):
    plant = LTISystem(0.9, 1, C=[[3], [0.3]], F=0.01, initial=0)
    L = np.array([[0.1, 0]]) + 1e13 * np.array([[0.1, -1]])
    relation, nominal = certify(plant, K=0.4, L=L), patrol(plant)
    with pytest.raises(CertificationError, match="last digits"):
        refine(nominal, relation)
    OutputFeedback(nominal, relation).save(tmp_path / "cancels.npz")
    assert load(tmp_path / "cancels.npz").verify().condition == "round-off"


def test_an_unstable_plant_that_only_exact_arithmetic_would_hold_is_refused():
    plant = LTISystem(1.2, 1, initial=0)
    with pytest.raises(CertificationError, match="grow without bound"):
        refine(patrol(plant), QuadraticRelation(plant, 0))


def far_task(north, width=0.1, **more):
    goal = {"goal": Box(north + 1 - width, north + 1 + width)}
    plant = LTISystem(1, 0.1, F=0.01, E=0.02)
    return design(plant, "G[20:30] goal", goal, inputs=Box(-5, 5), initial=north, **more)


def test_a_design_too_far_from_the_origin_is_refused_for_that():
    with pytest.raises(Unrealizable, match=r"round-off.*origin"):
        far_task(3e12, K=5)


def test_a_file_that_leaves_out_round_off_stands_only_if_that_is_slight(tmp_path):
    def reloaded(north):
        plan = far_task(north, 0.05, confidence=0.8, K=5).plan
        risks = assess(plan.request, plan.relation, plan.witness, exact=True)
        assert risks.task * (1 + 1e-5) < plan.risk
        Design(dataclasses.replace(plan, risks=risks), plan.relation).save(tmp_path / "old.npz")
        return load(tmp_path / "old.npz").verify()

    assert reloaded(1e7).proved and reloaded(4e9).condition == "round-off"


def test_the_games_estimate_is_within_its_doubt_of_the_exact_one(rng):
    """The second sensor is nearly the first, so the gain is huge."""
    tilt = 10 ** rng.uniform(-8, -5)
    plant = LTISystem(0.9, 1, C=[[3], [0.3 + tilt]], E=[[2], [0.2]], F=0.35, initial=0)
    system = KalmanEstimate(plant, 0, 10, every_digit=True)
    doubt = filter_error(EstimateAbstraction(system, Grid(-5, 5, 0.01), [[0.0]]))[:, 0] * 0.01
    # Together the two give x exactly, so that is the exact estimate.
    x, estimate, gap = Fraction(0), np.zeros(1), []
    for step in range(11):
        y = (exact(plant.C[:, 0]) * x + exact(plant.E[:, 0]) * Fraction(rng.normal())).astype(float)
        m = estimate + system.at(step).M @ (y - plant.C @ estimate)
        gap.append(float(abs(Fraction(m[0]) - x)))
        x, estimate = Fraction(0.9) * x + Fraction(0.35) * Fraction(rng.normal()), 0.9 * m
    assert max(gap) > 1e-13 and (gap <= doubt).all()


GAME = {"inputs": Box(-1, 1), "initial": 0, "states": Grid(-1.5, 1.5, 0.02), "confidence": 0.2}


def test_a_saved_game_whose_filter_reads_last_digits_keeps_it_and_fails(tmp_path):
    plant = LTISystem(1, 1, C=[[3], [0.3]], E=[[2], [0.2]], F=0.35)
    result = design(plant, "G[0:10] ok", {"ok": Box(-1, 1)}, **GAME)
    sections = result.sections()
    del sections["policy"]["every_digit"]
    archive.write(tmp_path / "game.npz", sections)
    loaded = load(tmp_path / "game.npz")
    assert abs(loaded.controller.filter.at(3).M).max() > 1e14
    assert result.verify().proved and loaded.verify().condition == "round-off"


def test_a_game_is_refused_where_round_off_grows_unseen():
    """With no process noise the Kalman gain is 0, so nothing corrects the estimate."""
    with pytest.raises(Unrealizable, match="round-off"):
        design(LTISystem(2, 1, E=0.1), "G[0:70] ok", {"ok": Box(-1, 1)}, **GAME)


def test_a_maps_round_off_is_bounded_where_its_terms_cancel(rng):
    big = 10 ** rng.uniform(0, 12)
    nodes = [Node("argument", value=(0, 0)), Node("argument", value=(1, 0))]
    nodes += [
        Node("constant", value=float(big).hex()),
        Node("add", (0, 2)),
        Node("subtract", (3, 2)),
    ]
    nodes += [Node("exp", (4,)), Node("multiply", (5, 1))]
    graph = Graph(tuple(nodes), (6,))
    (bound,), _ = float_error(Dynamics(graph, 1, 1, None), Box([-1, -1], [1, 1]), [8, 8])
    with decimal.localcontext(prec=50):
        seen = max(
            abs(
                decimal.Decimal(float(graph([[x], [u]])[0]))
                - decimal.Decimal(x).exp() * decimal.Decimal(u)
            )
            for x, u in rng.uniform(-1, 1, (200, 2))
        )
    assert seen <= bound <= 1000 * seen


class Cancels(DiscreteMap):
    state_dimension = input_dimension = 1

    def dynamics(self, x, u):
        return [0.9 * ((x[0] + 1e14) - 1e14) + u[0]]


def test_dynamics_that_lose_their_digits_get_no_tube():
    problem = {"states": Grid(-2, 2, 0.02), "inputs": Box(-1, 1), "initial": 0, "sensors": 1}
    with pytest.raises(Unrealizable, match="round-off"):
        design(Cancels(), "F G a", {"a": Box(0.5, 1.5)}, **problem)


def assert_runs_but_fails(result, path, y):
    loaded = load(path)
    assert loaded.controller.step(y) == result.controller.step(y)
    assert loaded.verify().condition == "round-off" and loaded.guarantee.assumptions
    assert "deviation from" in repr(loaded) or "stays within" in repr(loaded)


def test_a_saved_tube_with_no_room_for_round_off_still_runs(tmp_path, monkeypatch):
    class Far(DiscreteMap):
        state_dimension = input_dimension = 1

        def dynamics(self, x, u):
            return [1e9 + (0.9 * (x[0] - 1e9) + u[0])]

    problem = {"states": Grid(1e9 - 1, 1e9 + 3, 1 / 32), "inputs": Box(-1, 1), "initial": 1e9}
    problem |= {"sensors": 1, "process_noise": 0.02, "sensor_noise": 0.01}
    with monkeypatch.context() as uncounted:
        uncounted.setattr(TubeError, "round_off", np.zeros(2))
        uncounted.setattr(Setting, "step_round_off", np.zeros(1))
        result = design(Far(), "F G a", {"a": Box(1e9 + 0.4, 1e9 + 1.6)}, **problem)
        result.save(tmp_path / "tube.npz")
    assert_runs_but_fails(result, tmp_path / "tube.npz", 1e9)


def test_a_saved_grid_design_whose_round_off_has_no_bound_still_runs(tmp_path, monkeypatch):
    plant = LTISystem(0.9, 1, C=[[1], [1]], F=0.05, E=[[0.02], [0.02]], initial=0)
    problem = {"states": Grid(-1, 3, 1 / 16), "inputs": Grid(-1, 1, 0.05)}
    with monkeypatch.context() as uncounted:
        uncounted.setattr(
            CellRisks, "__init__", functools.partialmethod(CellRisks.__init__, exact=True)
        )
        result = design(plant, "F G a", {"a": Box(0.4, 1.6)}, **problem, L=[[1e13 + 0.5, -1e13]])
    result.save(tmp_path / "grid.npz")
    monkeypatch.setattr("relations.linear.moments.MAX_STEPS", 2000)  # more would give no bound
    assert_runs_but_fails(result, tmp_path / "grid.npz", [0, 0])


@pytest.mark.parametrize("width", [0, 1e-14])
def test_a_grid_designs_deviation_counts_round_off(width):
    plant = LTISystem(0.9, 1, C=[[3], [0.3]], initial=Box(-width, width))
    L = np.array([[0.1, 0]]) + 1e8 * np.array([[0.1, -1]])
    problem = {"states": Grid(-1, 3, 0.05), "inputs": Grid(-1, 1, 0.05)}
    result = design(plant, "F G a", {"a": Box(0.4, 1.6)}, **problem, L=L)
    controller, x, seen = result.controller, exact(np.zeros(1)), []
    for _ in range(30):
        seen.append(float(abs(x - exact(controller.nominal_state))[0]))
        x = exact(plant.A) @ x + exact(controller.step((exact(plant.C) @ x).astype(float)))
    bound = result.guarantee.deviation_bound(np.arange(30))
    assert max(seen) > 1e-10 and (seen <= bound).all() and bound.max() < 1e-4


def test_a_certain_design_gains_no_room_for_round_off_by_stating_a_risk():
    """The gain is changed along what two sensors share, which cancels only in exact arithmetic."""
    plant, goal = LTISystem(0.9, 1, C=[[3], [0.3]]), {"goal": Box(0.9, 1.1)}
    plan = design(
        plant, "G[3:8] goal", goal, inputs=Box(-2, 2), initial=0, K=0.4, L=[[0.1, 0]]
    ).plan
    run, seen = plan.relation.run, plan.relation.concrete
    seen = FilteredPlant(seen.plant, seen.M, seen.L + 1e17 * np.array([[0.1, -1]]), seen.estimate)
    relation = TrackingRelation(run, seen, plan.relation.K)
    risks = assess(plan.request, relation, plan.witness)
    altered = Design(dataclasses.replace(plan, relation=relation, risks=risks), relation)
    assert gaps(altered.controller, 9)[3:].max() > 0.2
    assert altered.verify().condition == "round-off"
