"""``Design.margins``, against the controller's own steps."""

import numpy as np
import pytest

import published
from controllers import design, load, save
from transys import Box, Grid, LTISystem

ROOM = LTISystem(0.9, 0.1, F=0.05, E=0.05)
WARM = {"warm": Box(20.5, 21)}


def room(formula="F G warm", plant=ROOM, **options):
    return design(plant, formula, WARM, **{"inputs": Box(10, 30), "initial": 16} | options)


def growth(result, factor):
    """The spectral radius of the loop, from what the controller does late in its run."""
    controller, plant = result.controller, result.request.plant
    controller.limits, state, n = None, controller.start, len(plant.A)
    for _ in range(300):
        state = controller.advance(state, np.zeros(len(plant.C)))[1]

    def step(both):
        u, after = controller.advance(state._replace(estimate=both[n:]), plant.C @ both[:n])
        return np.r_[plant.A @ both[:n] + factor * plant.B @ u, after.estimate]

    loop = [step(unit) - step(0 * unit) for unit in np.eye(2 * n)]
    return abs(np.linalg.eigvals(loop)).max()


@pytest.mark.parametrize("method", ["tracking", "grid"])
def test_the_controller_itself_is_stable_up_to_its_gain_margins(method):
    if method == "grid":
        result = room(states=Grid(15, 25, 0.02), inputs=Grid(10, 30, 0.1), K=3, L=0.5)
    else:
        result = design(**published.PROBLEMS["cart_pole"]())
    [(least, most)] = result.margins.gain
    assert growth(result, 0.999 * most) < 1 < growth(result, 1.001 * most)
    if method == "tracking":
        assert growth(result, 1.001 * least) < 1 < growth(result, 0.999 * least)


def test_the_report_warns_of_a_small_disk_margin_only():
    gentle, harsh = room(K=3), room(plant=ROOM.replace(F=0.005, E=0.005), K=16, L=0.9)
    assert harsh.margins.disk[0] < 0.5 < gentle.margins.disk[0]
    assert f"disk {gentle.margins.disk[0]:.3g}" in repr(gentle) and "WARNING" not in repr(gentle)
    assert "WARNING: the disk margin of input 0 is under 0.5" in repr(harsh)


def test_the_report_warns_of_a_loop_that_only_a_finite_task_can_bear():
    drifting = LTISystem(1.01, 0.1, F=0.001, E=0.001)
    result = room("F[0:5] warm", drifting, K=0)
    assert result.margins.disk[0] == 0 and "the steady loop is unstable" in repr(result)


def test_a_game_has_none(designed):
    result = designed("car_park")
    assert result.margins is None and "Stability margins" not in repr(result)


def test_a_loaded_design_has_the_same(tmp_path):
    save(result := room(), tmp_path / "room.npz")
    for name, found in vars(load(tmp_path / "room.npz").margins).items():
        np.testing.assert_array_equal(found, getattr(result.margins, name))
