import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import controllers
from case_studies import door_puzzle, smart_building
from controllers import design, load, simulate, synthesize
from transys import Box, DiscreteMap, Grid, LTISystem, TransitionSystem, Uncertain

NASTY = r"<b>$\oops{$</b>"
ROOM = LTISystem(0.9, 0.1, F=0.02, E=0.05, outputs="air", inputs="valve", sampling_time=30)
FORMULA = "G[10min:20min] abs(air - 21) <= 0.5 & G[0:20min] air <= 22"


def drawn(result, **options):
    figure = result.plot(**options)
    plt.close(figure)
    figure.savefig(io.BytesIO(), dpi=20)
    return figure.axes


def edges(ax):
    """Each horizontal edge, as its first time, its last, and its height."""
    lines = [line for part in ax.collections for line in getattr(part, "get_segments", list)()]
    return sorted((line[0, 0], line[1, 0], round(line[0, 1], 9)) for line in lines)


@pytest.fixture(scope="module")
def room():
    return design(ROOM, FORMULA, inputs=Box(10, 30), initial=16)


def test_the_figure_has_the_runs_the_requirement_and_the_limits(room, tmp_path):
    room.save(tmp_path / "file")
    air, valve = drawn(load(tmp_path / "file"), runs=3, steps=45, seed=4)
    runs = simulate(room.controller, 46, runs=3, seed=4)
    assert (air.get_ylabel(), valve.get_ylabel(), valve.get_xlabel()) == (
        "air",
        "valve",
        "time (s)",
    )
    assert np.array_equal(air.lines[2].get_xydata(), np.c_[30 * np.arange(46), runs.z[2]])
    assert np.array_equal(valve.lines[2].get_ydata()[:-1], runs.u[2, :45, 0])
    assert edges(air) == [(0, 1200, 22), (600, 1200, 20.5), (600, 1200, 21.5)]
    assert [line.get_ydata()[0] for line in valve.lines[3:]] == [10, 30]


def test_a_sum_that_is_compared_has_a_panel_and_a_goal_is_dashed():
    tanks = LTISystem(np.eye(2) / 2, np.eye(2), outputs=["a", "b"])
    inputs = Box([-1, -1], [1, 1])
    result = design(tanks, "F[2:6] a >= 1 & G[0:9] a + b <= 0.5", inputs=inputs, initial=[0, 0])
    a, _, both, *_ = axes = drawn(result)
    assert [ax.get_ylabel() for ax in axes] == ["a", "b", "a + b", "u[0]", "u[1]"]
    assert (edges(a), edges(both)) == ([(2, 6, 1)], [(0, 9, 0.5)])
    assert a.collections[1].get_linestyle()[0][1] and not both.collections[1].get_linestyle()[0][1]


def test_an_input_with_a_rate_has_a_panel_for_its_change():
    plant = LTISystem(0.5, [[1, 1]], initial=0, inputs=["free", "slow"])
    result = design(plant, "G[4:6] z0 >= 5", inputs=Box([0, 1], [1, 3]), rate=[np.inf, 0.5])
    _, _, slow, change = axes = drawn(result, runs=1)
    assert [ax.get_ylabel() for ax in axes] == ["z[0]", "free", "slow", "Δslow a step"]
    run, *limits = (line.get_ydata() for line in change.lines)
    assert 1 + np.cumsum(run[:-1]) == pytest.approx(slow.lines[0].get_ydata()[:-1])
    assert [limit[0] for limit in limits] == [-0.5, 0.5]


def test_an_uncertain_design_is_drawn_over_its_plants():
    plant = Uncertain(lambda gain: LTISystem(0.5, gain), gain=(0.9, 1.1))
    result = design(plant, "G[8:12] abs(z0 - 1) <= 0.3", inputs=Box(-2, 2), initial=0)
    first = [line.get_ydata()[1] for line in drawn(result)[0].lines]
    assert max(first) / min(first) == pytest.approx(1.1 / 0.9)


class Tank(DiscreteMap):
    state_dimension = input_dimension = 1

    def dynamics(self, x, u):
        return [x[0] - 0.2 * np.sin(x[0]) + 0.2 * u[0]]


TANK = {"inputs": Box(-2, 2), "initial": 0, "process_noise": 0.001, "sensor_noise": 0.001}


@pytest.mark.parametrize(
    ("make", "panels"),
    [
        (smart_building.guaranteed, 4),
        (lambda: design(**door_puzzle.problem()), 7),
        (
            lambda: design(
                ROOM, "F[0:9] air >= 20", inputs=Box(10, 30), initial=16, states=Grid(14, 24, 0.1)
            ),
            2,
        ),
        (lambda: design(Tank(), "F[0:9] z0 >= 1", **TANK), 2),
        (lambda: design(Tank(), "F z0 >= 1", states=Grid(-1, 2, 0.02), **TANK), 2),
    ],
    ids=["grid", "obstacles", "game", "nonlinear", "tube"],
)
def test_every_kind_of_design_is_drawn(make, panels):
    axes = drawn(make(), runs=2)
    assert len(axes) == panels and all(len(ax.lines) >= 2 for ax in axes) and edges(axes[0])


def test_a_loop_that_overflows_is_drawn_as_far_as_it_goes(room):
    assert np.isnan(drawn(room, plant=LTISystem(1e20, 1))[0].lines[0].get_ydata()[-1])


def test_names_stay_text_in_the_figure_and_in_a_notebook():
    plant = ROOM.replace(outputs=NASTY, inputs=NASTY)
    result = design(plant, f'F[0:9] "{NASTY}" >= 20', inputs=Box(10, 30), initial=16)
    assert [ax.get_ylabel() for ax in drawn(result)] == [NASTY, NASTY]
    shown = result._repr_html_()
    assert "&lt;b&gt;" in shown and "<b>" not in shown
    assert "Guaranteed" in shown and '<img src="data:image/png;base64,iVBOR' in shown
    ax = controllers.plot_trajectories(simulate(result.controller, 5), Figure().subplots())
    ax.figure.savefig(io.BytesIO(), dpi=20)
    assert ax.get_ylabel() == NASTY
    assert ax.child_axes[0].get_xlim() == pytest.approx(30 * np.array(ax.get_xlim()))


def test_a_design_in_the_wrong_place_is_told_what_to_pass(room):
    with pytest.raises(ValueError, match=r"pass result\.controller"):
        simulate(room, 10)
    for name in ("trajectories", "winning_set", "system", "relation", "probability"):
        with pytest.raises(ValueError, match=r"plot\(\)"):
            getattr(controllers, f"plot_{name}")(room)
    with pytest.raises(ValueError, match="deviation_bound"):
        controllers.plot_bound(room, room)
    with pytest.raises(ValueError, match="pass fewer runs"):
        room.plot(10**6)


def test_a_system_in_the_wrong_place_is_told_what_to_call():
    class Counter(TransitionSystem):
        initial_states = actions = lambda *_: [0]
        successors, output = lambda *_: [0], lambda *_: "idle"

    for call in (lambda s: synthesize(s, "G idle"), controllers.plot_system):
        with pytest.raises(ValueError, match=r"system\.explore\(\)"):
            call(Counter())
    assert synthesize(Counter().explore(), "G idle").wins(0)
    with pytest.raises(ValueError, match=r"GridAbstraction\(system, states, inputs\)"):
        synthesize(ROOM, "G air <= 1")
