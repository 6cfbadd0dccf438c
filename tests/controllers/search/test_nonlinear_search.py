"""The parts of the nonlinear search, which only propose. A fault in one costs designs, silently."""

import numpy as np
import pytest

import published_nonlinear as published
from controllers import design
from controllers.guarantees.tracking.nonlinear_request import Code, NonlinearRequest
from controllers.search.clock import Clock
from controllers.search.nonlinear.attempt import Attempt
from controllers.search.nonlinear.course import Course
from controllers.search.nonlinear.descent import descended
from controllers.search.nonlinear.estimate import Linearisation
from controllers.search.nonlinear.nonlinear_search import NonlinearSearch
from controllers.search.nonlinear.reweighting import Reweighting
from transys import Box, DiscreteMap, SampledODE, Unrealizable
from transys.support.progress import progress_bar


@pytest.fixture(scope="module")
def turning():
    """An attempt at the car's turn, and its first run."""
    given = published.car_turn()
    noises = given["process_noise"], given["sensor_noise"]
    plant = Code(given["plant"], given["sensors"]).plant(given["initial"], *noises)
    task = given["formula"], given["regions"]
    request = NonlinearRequest(plant, *task, inputs=given["inputs"], estimate=None, confidence=1)
    with progress_bar("design", "stages", None, False) as bar:
        search = NonlinearSearch(request, clock := Clock(bar, 600))
        course = Course(search.model, search.formula, 20, 1, 20)
        attempt = Attempt(request, course, search._guess(course), 1.0, clock)
        yield attempt, attempt.first_shot(np.inf)


def test_a_planned_run_obeys_the_dynamics(turning):
    _, shot = turning
    x, u = np.hsplit(shot.z, [4])
    moved = [published.Car().step(*pair) for pair in zip(x[:-1], u[:-1], strict=True)]
    assert shot.fits and moved == pytest.approx(x[1:], abs=1e-4)


def test_descent_improves_on_reweighting_and_the_estimate_is_near_the_proof(turning, monkeypatch):
    monkeypatch.setattr("controllers.search.nonlinear.descent._ENOUGH", 0)
    attempt, shot = turning
    rooms = attempt._rooms(shot.z, attempt.course.choose(shot.z, attempt._margins))
    about = Linearisation(attempt.shooting, shot.z, rooms.min(axis=0), attempt.sigmas, 1.0)
    first = Reweighting(about).best(None)
    better = descended(about, first)
    assert better.share < 0.95 * first.share
    assert attempt._judged(shot.z, better)[0].badness == pytest.approx(better.share, rel=0.05)


@pytest.mark.parametrize("units", [[1e-6, 1e5], [1e7, 1e-4]])
def test_no_unit_matters(units):
    given = published.reactor()

    class Rescaled(SampledODE):
        state_dimension, input_dimension, sampling_time = 2, 1, 1.8e-3

        def dynamics(self, x, u):
            return 1e3 * given["plant"].dynamics(x / units, u / units[0]) * units

    def rescaled(box, factors=units):
        return Box(box.lower * factors, box.upper * factors)

    result = design(
        Rescaled(),
        given["formula"],
        {"goal": rescaled(given["regions"]["goal"])},
        inputs=rescaled(given["inputs"], units[0]),
        initial=rescaled(given["initial"]),
        sensors=given["sensors"],
        process_noise=1e3 * given["process_noise"] * units,
        sensor_noise=given["sensor_noise"] * units[1],
        progress=False,
    )
    tube = design(**given, progress=False).relation.tube
    assert result.relation.tube[-1] / units == pytest.approx(tube[-1], rel=0.05)


class Room(DiscreteMap):
    state_dimension = input_dimension = 1

    def dynamics(self, x, u):
        return [0.9 * x[0] + 0.1 * u[0] + 0.01 * np.sin(x[0])]


def draughty(formula, share=1.0):
    regions = {"warm": Box(20.5, 21), "far": Box(40, 41)}
    noise = {"process_noise": 0.4 * share, "sensor_noise": 0.01 * share}
    return design(Room(), formula, regions, inputs=Box(10, 30), initial=16, **noise)


def test_a_formula_is_refused_where_both_its_alternatives_fail(monkeypatch):
    monkeypatch.setattr(NonlinearSearch, "_detours", lambda self, cycling: self._attempt(16, False))
    with pytest.raises(Unrealizable, match="not solved"):
        draughty("F[0:3] far | F G warm")


def test_too_much_noise_at_rest_is_refused_after_few_runs_and_no_cycle(monkeypatch):
    tried, trials = [], Attempt.trials
    monkeypatch.setattr(Attempt, "trials", lambda *of: tried.append(of[0].course) or trials(*of))
    with pytest.raises(Unrealizable, match="better sensors") as refusal:
        draughty("F G warm")
    assert len(tried) <= 6 and all(course.period == 1 for course in tried)
    share = float(str(refusal.value).split("closes with ")[1].split("%")[0]) / 100
    assert share >= 0.4 and draughty("F G warm", share).verify().proved


def test_sensors_are_not_blamed_where_there_is_no_run():
    with pytest.raises(Unrealizable, match="no nominal run") as refusal:
        draughty("F[0:3] far", 0.1)
    assert "sensors" not in str(refusal.value)
