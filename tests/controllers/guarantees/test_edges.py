"""Promises at the edge of their terms."""

import numpy as np
import pytest

from controllers import design, enforce, load, synthesize
from controllers.files import archive
from controllers.search.grid.grid_search import Games
from oracles import clipped_runs
from transys import Box, FiniteSystem, Gaussian, Grid, GridAbstraction, LTISystem, Unrealizable


def test_a_window_with_inputs_holds_for_actuators_that_clip():
    plant, grid, home = LTISystem(4, 1, F=5e-4, E=5e-4), Grid(-1, 1, 0.002), Box(-0.05, 0.05)
    result = design(
        plant, "F G home", {"home": home}, states=grid, inputs=grid, initial=Gaussian(0, 0.028**2)
    )
    first = result.guarantee.settling_time + 10
    z, _ = clipped_runs(result, 50_000, first + 10, np.random.default_rng(0))
    kept, window = (
        home.contains(z[:, first:]).all(axis=1).mean(),
        result.guarantee.window_probability,
    )
    assert window(0, first + 9, inputs=True) <= window(first, first + 9, inputs=True) <= kept
    assert kept < window(first, first + 9)


def test_a_run_has_an_output_at_its_horizon_but_no_input():
    cart, grids = (
        LTISystem(1, 1, F=0.01, E=0.01),
        {"states": Grid(0, 10, 0.1), "inputs": Grid(1, 2, 0.1)},
    )
    result = design(cart, "F end", {"end": Box(9, 11)}, **grids, initial=0)
    promise, end = result.guarantee, result.guarantee.horizon
    assert promise.settling_time == end and result.validate(200).deviation.size == end + 1
    assert promise.window_probability(0, end) > 0.95
    with pytest.raises(ValueError, match="there may be no input"):
        promise.window_probability(0, end, inputs=True)
    with pytest.raises(ValueError, match=f"steps must be at most {end + 1}"):
        result.validate(10, steps=end + 2)


def test_a_true_start_wins_only_if_all_its_measurements_do():
    grid = GridAbstraction(
        LTISystem(2, 1), Grid(-3, 3, 0.05), Grid(-1, 1, 0.05), measurement_error=0.1
    )
    controller = synthesize(grid, "G safe", {"safe": Box(-2, 2)})
    starts = np.linspace(-1, 1, 101) + 1e-4
    sure = [all(controller.wins(x + error) for error in np.linspace(-0.1, 0.1, 21)) for x in starts]
    assert [controller.wins(x, measured=False) for x in starts] == sure
    assert 0 < sum(sure) < sum(map(controller.wins, starts))


def edited(item, path, change):
    item.save(path)
    change(tree := archive.read(path))
    archive.write(path, tree)
    return load(path)


@pytest.fixture(scope="module")
def feedforward():
    grids = {"states": Grid(0, 3, 0.02), "inputs": Grid(0, 1, 0.02)}
    return design(
        LTISystem(0.5, 1, F=0.01, E=0.01), "F G w", {"w": Box(1.5, 2)}, **grids, initial=0, K=0
    )


def test_an_uncorrected_input_is_held_to_the_files_range(feedforward, tmp_path):
    loaded = edited(
        feedforward, tmp_path / "f", lambda t: t["design"]["inputs"].update(upper=np.array([0.1]))
    )
    assert feedforward.verify() and "out of range" in loaded.verify().detail


def test_stated_times_must_be_in_order(feedforward, tmp_path):
    def shift(tree):
        tree["design"]["assessment"]["times"] = tree["design"]["assessment"]["times"] + 5

    assert not edited(feedforward, tmp_path / "f", shift).verify()


def test_the_point_that_a_stored_run_has_reached_is_said_to_be_unchecked(feedforward, tmp_path):
    loaded = edited(
        feedforward, tmp_path / "f", lambda t: t["run"].update(estimate=np.array([9.0]))
    )
    assert "not checked" in str(loaded.verify())
    loaded.controller.reset()
    assert "not checked" not in str(loaded.verify())


def test_an_enforcers_edited_table_fails_verify(tmp_path):
    system = FiniteSystem([(0, 0, 0), (1, 0, 2), (2, 0, 2)], [0], {0: "a", 1: "a", 2: "b"})
    controller = enforce(system, FiniteSystem([(0, 0, 0)], [0], {0: "a"}))
    for table in [[True, True, False]], [[True] * 3], [[False] * 3]:
        loaded = edited(
            controller,
            tmp_path / "f",
            lambda t, table=table: t["enforcer"].update(winning=np.array(table)),
        )
        assert controller.verify() and not loaded.verify()


def test_refusing_an_until_takes_few_games(monkeypatch):
    played, winner = [], Games.winner
    monkeypatch.setattr(Games, "winner", lambda *arguments: played.append(1) or winner(*arguments))
    plant = LTISystem(
        [[0.9, 0.05], [0.05, 0.9]], 0.1 * np.eye(2), F=0.05 * np.eye(2), E=0.05 * np.eye(2)
    )
    problem = {
        "regions": {"w": Box([20.6] * 2, [20.9] * 2), "s": Box([15.5] * 2, [21.2] * 2)},
        "states": Grid([15, 15], [22, 22], 0.05),
        "inputs": Grid([0, 0], [30, 30], 0.5),
        "initial": Box([16, 16], [16.2, 16.2]),
    }
    with pytest.raises(Unrealizable) as refusal:
        design(plant, "s U w", **problem, confidence=0.9999)
    assert len(played) < 60 and refusal.value.best_confidence > 0.6
    assert design(plant, "s U w", **problem, confidence=refusal.value.best_confidence).verify()
