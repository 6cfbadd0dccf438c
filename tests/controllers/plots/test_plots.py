import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import controllers
from case_studies import vehicle
from controllers import simulate, synthesize
from relations import FiniteSimulation, largest_bisimulation
from transys import Box, FiniteSystem, Grid, GridAbstraction, LTISystem

NASTY = r"<b>$\oops{$</b>"


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO())


@pytest.mark.parametrize("axes", [(0, 1), (2, 0)])
def test_the_winning_set_shows_the_steps_of_its_slice(ax, axes):
    controller, at = vehicle.solve(), np.array([0.6, 0.6, 1.0])
    assert controllers.plot_winning_set(controller, ax, axes=axes, at=at) is ax
    mesh = ax.collections[1]
    corners, shown = mesh.get_coordinates(), mesh.get_array()
    for row, column in np.random.default_rng(0).integers(shown.shape, size=(50, 2)):
        at[list(axes)] = corners[row, column] + 0.1
        expected = controller.steps_to_goal(at) if controller.wins(at) else None
        assert shown[row].tolist()[column] == expected


def test_one_dimension(ax):
    line = GridAbstraction(LTISystem(0.9, 1), Grid(0, 10, 0.1), Grid(0, 1, 0.1))
    controller = synthesize(line, "F G _warm", {"_warm": Box(5, 6)})
    controllers.plot_winning_set(controller, ax)
    assert ax.lines[0].get_ydata()[0] == controller.steps_to_goal(0)
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == ["winning", "warm"]


def test_the_tube_has_the_bounds_radius(building, ax):
    runs, bound = simulate(building, 12, runs=3), building.relation.deviation_bound
    assert (
        controllers.plot_trajectories(runs, ax, regions=building.nominal.regions, bound=bound) is ax
    )
    radii = [patch.radius for patch in ax.patches if hasattr(patch, "radius")]
    assert sorted(radii) == sorted(bound(np.arange(12)))
    assert np.array_equal(ax.lines[-1].get_xydata(), runs.nominal_z)


def test_the_bound_against_monte_carlo(building, ax):
    bound = building.relation.deviation_bound
    controllers.plot_bound(bound, simulate(building, 30, runs=4000), ax, epsilon=2.1)
    assert np.allclose(ax.lines[0].get_ydata(), ax.lines[1].get_ydata(), rtol=0.05)


def test_users_names_stay_text(ax):
    system = FiniteSystem([(NASTY, NASTY, 1), (1, None, 1)], [NASTY], {NASTY: NASTY, 1: 2})
    relation = FiniteSimulation(system, system, [(NASTY, NASTY)])
    controllers.plot_system(system, ax)
    controllers.plot_relation(relation, ax)
    controllers.plot_relation(largest_bisimulation(system, system.relabelled(str)), ax)
    assert f"{NASTY}\n{NASTY}" in [text.get_text() for text in ax.texts]
    shown = relation.verify()._repr_html_()
    assert "&lt;b&gt;" in shown and "<b>" not in shown
    assert "2 states" in system._repr_html_()


@pytest.mark.parametrize("shape", ["ring", "star", "apart"])
def test_thirty_states_do_not_overlap(shape):
    pairs = {"ring": [(k, (k + 1) % 30) for k in range(30)], "star": [(0, k) for k in range(30)]}
    edges = [(a, "_go" if b % 2 else NASTY, b) for a, b in pairs.get(shape, [])]
    ax = controllers.plot_system(FiniteSystem(edges, [0], dict.fromkeys(range(30), "idle")))
    plt.close(ax.figure)
    ax.figure.draw_without_rendering()
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts if text.get_text()]
    assert len(boxes) == 30 and all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert min(text.get_size() for text in ax.texts if text.get_text()) >= 8


def test_only_a_region_to_avoid_is_red(ax):
    line = GridAbstraction(LTISystem(0.9, 1), Grid(0, 10, 0.1), Grid(0, 1, 0.1))
    regions = {"cold": Box(0, 1), "mild": Box(2, 8), "warm": Box(5, 6)}
    controllers.plot_winning_set(synthesize(line, "G !cold & F mild & F G warm", regions), ax)
    red = [p.get_label() for p in ax.patches if p.get_facecolor()[:3] == to_rgb("tab:red")]
    assert red == ["cold"]
    controllers.plot_trajectories([[0.0], [9.0]], other := Figure().subplots(), regions=regions)
    assert to_rgb("tab:red") not in [patch.get_facecolor()[:3] for patch in other.patches]


def test_refusals(building, ax):
    with pytest.raises(ValueError, match="axes must be"):
        controllers.plot_winning_set(building.nominal, ax, axes=(0, 3))
    with pytest.raises(ValueError, match="at must be"):
        controllers.plot_winning_set(building.nominal, ax, at=[0, 0, 0])
    with pytest.raises(ValueError, match="past the limit"):
        controllers.plot_system(FiniteSystem([], [0], dict.fromkeys(range(201), 0)), ax)
