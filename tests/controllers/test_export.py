import copy
import ctypes
import math
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import published_ranges
from case_studies import patrol
from case_studies.nonlinear import quadrotor
from controllers import design, export_c, refine, relate, simulate, synthesize
from controllers.files.graphs import graph_code
from relations import certify
from transys import (
    Box,
    FiniteSystem,
    Grid,
    GridAbstraction,
    LTISystem,
    OutOfDomain,
    from_transfer_function,
)
from transys.tracing.graph import OPERATIONS, Graph, Node

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
FLAGS = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-Werror", "-O2"]


class Compiled:
    def __init__(self, item, folder, inputs, libraries=()):
        _, source = export_c(item, folder / "unit")
        link = ["-shared", "-fPIC", "-nostdlib", "-Wl,--no-undefined"]
        subprocess.run(
            ["gcc", *FLAGS, *link, source, *libraries, "-o", folder / "unit.so"], check=True
        )
        self.library, self.state = ctypes.CDLL(folder / "unit.so"), (ctypes.c_double * 64)()
        self.u = (ctypes.c_double * inputs)()
        self.library.unit_reset(self.state)

    def code(self, y):
        measurement = None if y is None else (ctypes.c_double * len(y))(*y)
        return self.library.unit_step(self.state, measurement, self.u)

    def step(self, y):
        assert self.code(y) == 0
        return list(self.u)


def assert_same_with_losses(item, unit, ys):
    """Every third measurement is lost."""
    controller = copy.copy(getattr(item, "controller", item))
    controller.reset(), unit.library.unit_reset(unit.state)
    for step, y in enumerate(ys[:12]):
        y = None if step % 3 == 1 else y
        assert abs(unit.step(y) - controller.step(y)).max() < 1e-9


def test_output_feedback_gives_pythons_inputs(building, tmp_path_factory):
    unstable = LTISystem([[1.2, 0.1], [0, 0.7]], [1, 0.3], F=0.01 * np.eye(2), offset=[0.1, 0])
    grid = GridAbstraction(unstable, Grid([-1, -1], [1, 1], 0.05), Grid(-1, 1, 0.1))
    chaotic = refine(
        synthesize(grid, "G F up & G F !up", {"up": Box([0, -1], [1, 1])}),
        certify(unstable, K=[0.7, 0], L=0.3 * np.eye(2), initial=[0, 0]),
    )
    blind = refine(building.nominal, certify(building.relation.plant, initial=[16, 16, 0]))
    for item in (building, patrol.guaranteed(), chaotic, blind):
        runs = simulate(getattr(item, "controller", item), 3000 if item is chaotic else 500)
        unit = Compiled(item, tmp_path_factory.mktemp("c"), runs.u.shape[2])
        assert abs([unit.step(y) for y in runs.y[0]] - runs.u[0]).max() < 1e-9
        before = list(unit.state), list(unit.u)
        assert unit.code([math.nan, 0]) == unit.code([0, -math.inf]) == 1
        assert (list(unit.state), list(unit.u)) == before
        assert_same_with_losses(item, unit, runs.y[0])


@pytest.mark.parametrize("name", ["cart_pole", "doors"])
def test_a_tracked_run_gives_pythons_inputs(name, designed, tmp_path):
    result = designed(name)
    # So much noise that the door puzzle's inputs saturate.
    runs = simulate(result.controller, 3000, noise=lambda rng, shape: 8 * rng.normal(size=shape))
    unit = Compiled(result, tmp_path, runs.u.shape[2])
    assert abs([unit.step(y) for y in runs.y[0]] - runs.u[0]).max() < 1e-9
    assert not result.guarantee.whole or (runs.u == 0.5).any()
    before = list(unit.state), list(unit.u)
    assert unit.code([math.nan, 0]) == 1 and (list(unit.state), list(unit.u)) == before


@pytest.mark.parametrize("name", ["motor", "rooms", "column"])
def test_a_design_for_an_uncertain_plant_gives_pythons_inputs(name, tmp_path):
    result = design(**published_ranges.PROBLEMS[name](), time_limit=600)
    runs = simulate(result.controller, 500)
    unit = Compiled(result, tmp_path, runs.u.shape[2])
    assert abs([unit.step(y) for y in runs.y[0]] - runs.u[0]).max() < 1e-9


@pytest.mark.parametrize("name", ["car_park", "integrator"])
def test_a_game_on_the_estimate_gives_pythons_inputs(name, designed, tmp_path):
    result = designed(name)
    runs = simulate(result.controller, 100, runs=30)
    unit = Compiled(result, tmp_path, runs.u.shape[2])
    for ys, us in zip(runs.y, runs.u, strict=True):
        unit.library.unit_reset(unit.state)
        assert abs([unit.step(y) for y in ys] - us).max() < 1e-9
    assert unit.code([math.nan, 0]) == 1
    assert_same_with_losses(result, unit, runs.y[0])


def test_varying_gains_and_a_cycle_give_pythons_inputs(tmp_path):
    regions = {"warm": Box(20.5, 21), "cool": Box(18, 18.6)}
    room = LTISystem(0.9, 0.1, F=0.02, E=0.05)
    result = design(room, "G F warm & G F cool", regions, inputs=Box(10, 30), initial=Box(15, 17))
    runs, unit = simulate(result.controller, 500), Compiled(result, tmp_path, 1)
    assert result.relation.concrete.steady_from > 0 and result.relation.run.period > 1
    assert abs([unit.step(y) for y in runs.y[0]] - runs.u[0]).max() < 1e-9


def test_the_patrol_gives_pythons_inputs_and_reports_leaving_its_domain(tmp_path):
    controller = patrol.solve()
    unit, modes = Compiled(controller, tmp_path, 2), set()
    for x in controller.run(patrol.START, 2000):
        assert unit.step(x) == controller.step(x).tolist()
        modes.add(controller.memory)
    before = list(unit.state), list(unit.u)
    assert len(modes) == 3 and unit.code([5, 3]) == unit.code([1e300, 0]) == unit.code([-1, 0]) == 2
    assert unit.code(None) == 1
    assert (list(unit.state), list(unit.u)) == before


def test_edges_seams_and_met_goals_agree_everywhere(tmp_path):
    grid = Grid([0, -1], [6, 1], [0.2, 0.1], periodic=[0])
    wheel = GridAbstraction(LTISystem([[1, 0.5], [0, 0.8]], [0, 1]), grid, [-0.2, 0.05, 0.3])
    controller = synthesize(
        wheel, "!ä U mark", {"mark": Box([1, -1], [2, 1]), "ä": Box([4, 0], [5, 2])}
    )
    unit, rng, seen = Compiled(controller, tmp_path, 1), np.random.default_rng(0), set()
    for step, x in enumerate(rng.integers([-200, -24], [200, 25], (4000, 2)) * [0.1, 0.05]):
        if step % 4 == 0:
            controller.reset(), unit.library.unit_reset(unit.state)
        try:
            assert controller.step(x).tolist() == unit.step(x)
            seen.add(controller.finished)
        except OutOfDomain:
            assert unit.code(x) == 2
            seen.add("outside")
    assert seen == {True, False, "outside"}


def test_the_manuals_c_example_builds_and_runs(building, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "deployment.md").read_text("utf-8")
    include, body = page.split("```c\n")[1].split("```")[0].split("\n", 1)
    (tmp_path / "main.c").write_text(
        f"{include}\nint main(void) {{{body} return !(u[0] > 10); }}\n"
    )
    _, source = export_c(building, tmp_path / "building")
    subprocess.run(["gcc", *FLAGS, "main.c", source], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"]).returncode == 0


def test_refusals(building, tmp_path):
    with pytest.raises(ValueError, match="a name that C allows"):
        export_c(building, tmp_path / "my-unit")
    with pytest.raises(ValueError, match="over a grid"):
        export_c(synthesize(FiniteSystem([(0, 0, 0)], [0], {0: "a"}), "G a"), tmp_path / "unit")
    assert not list(tmp_path.iterdir())


def test_a_hierarchical_controller_gives_pythons_inputs(patrolling_robot, tmp_path_factory):
    cart = LTISystem(
        [[1, 0.1], [0, 0.8]], [[0, 0.01], [0.2, 0]], H=[1, 0], F=[0, 0.01], offset=[0, 0.1]
    )
    point = LTISystem(1.01, 0.1, offset=0.001)
    line = GridAbstraction(point, Grid(-2, 2, 0.02), Grid(-1, 1, 0.25))
    nominal = synthesize(line, "G F a & G F !a", {"a": Box(0, 2)})
    measured = refine(nominal, relate(cart, point, inputs=Box(-1, 1)), [1])
    for controller in patrolling_robot, measured:
        runs = simulate(controller, 1000)
        unit = Compiled(controller, tmp_path_factory.mktemp("c"), 2)
        assert abs([unit.step(y) for y in runs.y[0]] - runs.u[0]).max() < 1e-9
        assert unit.code([math.nan, 0]) == 1
        assert_same_with_losses(controller, unit, runs.y[0])


def test_the_pendulum_gives_pythons_inputs(swing_up, tmp_path):
    """Upright it is unstable, so a last place that differed would show within a hundred steps."""
    runs = simulate(swing_up.controller, swing_up.guarantee.settling_time + 200)
    unit = Compiled(swing_up, tmp_path, 1, ["-lm"])
    assert abs([unit.step(y) for y in runs.y[0]] - runs.u[0]).max() < 1e-9
    before = list(unit.state), list(unit.u)
    assert unit.code([math.inf]) == 1 and (list(unit.state), list(unit.u)) == before
    assert_same_with_losses(swing_up, unit, runs.y[0])
    assert "-lm" in (tmp_path / "unit.h").read_text()


def test_every_traced_operation_is_numpys_in_c(tmp_path):
    nodes = [Node("argument", value=(0, k)) for k in range(3)]
    nodes += [Node(name, (0, 1)[: getattr(np, name).nin]) for name in sorted(OPERATIONS)]
    nodes += [Node("where", (0, 1, 2)), Node("erf", (0,))]
    nodes += [
        Node("constant", value=value.hex()) for value in (-0.1, math.inf, -math.inf, math.nan)
    ]
    graph = Graph(tuple(nodes), tuple(range(len(nodes))))
    code = "#include <math.h>\n#define product(a, b) ((a) * (b))\n" + graph_code(graph, "f")
    (tmp_path / "f.c").write_text(code.replace("static ", ""))
    subprocess.run(
        ["gcc", *FLAGS, "-shared", "-fPIC", "f.c", "-lm", "-o", "f.so"], cwd=tmp_path, check=True
    )
    result, values = (ctypes.c_double * len(nodes))(), [-2.5, -0.75, 0.0, 0.3, 1.7, 2.5]
    for a, b in ((a, b) for a in values for b in values):
        ctypes.CDLL(tmp_path / "f.so").f((ctypes.c_double * 3)(a, b, 7), None, result)
        assert np.allclose(result, graph([np.array([a, b, 7])]), 1e-13, 0, equal_nan=True), (a, b)


def test_a_game_gives_pythons_inputs_when_its_gain_changes_after_the_task(tmp_path):
    problem = {"inputs": Box(-6, 6), "initial": 0, "confidence": 0.8, "states": Grid(-3, 3, 0.05)}
    result = design(LTISystem(1.2, 1, F=0.2, E=2), "G[0:3] a", {"a": Box(-1, 1)}, **problem)
    runs, unit = simulate(result.controller, 200), Compiled(result, tmp_path, 1)
    assert abs([unit.step(y) for y in runs.y[0]] - runs.u[0]).max() < 1e-9


@pytest.mark.parametrize("kind", ["state feedback", "tracker"])
def test_c_that_would_lose_precision_does_not_compile(kind, tmp_path):
    room, warm = LTISystem(0.9, 0.1, F=0.02, E=0.05), {"warm": Box(20, 21)}
    if kind == "tracker":
        item = design(room, "F warm", warm, inputs=Box(10, 30), initial=16)
    else:
        item = synthesize(GridAbstraction(room, Grid(15, 25, 0.1), Grid(10, 30, 1)), "F warm", warm)
    _, source = export_c(item, tmp_path / "unit")

    def complaint(*flags):
        command = ["gcc", "-fsyntax-only", *flags, source]
        done = subprocess.run(command, capture_output=True, text=True)
        return done.stderr if done.returncode else ""

    assert "single_precision_constant" in complaint("-fsingle-precision-constant")
    assert "64_bit_doubles" in complaint("-Ddouble=float")
    assert "64-bit doubles" in complaint("-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24")
    assert "IEEE arithmetic" in complaint("-ffast-math") and complaint("-Ofast")
    assert "not finite" in complaint("-ffinite-math-only")
    assert not complaint("-O3", "-ffp-contract=fast") and not complaint("-Ofast", "-fno-fast-math")
    assert not complaint("-fsingle-precision-constant", "-fno-single-precision-constant")


@pytest.mark.parametrize("grid", [{}, {"states": Grid(15, 25, 0.02), "inputs": Grid(10, 30, 0.25)}])
def test_a_lasting_design_saturates_as_in_python(grid, tmp_path):
    problem = {"inputs": Box(10, 30), "initial": 20.5, "K": 2} | grid
    result = design(LTISystem(0.9, 0.1, F=0.02, E=0.05), "G a", {"a": Box(20, 21)}, **problem)
    runs = simulate(result.controller, 300, noise=lambda rng, shape: 300 * rng.normal(size=shape))
    unit = Compiled(result, tmp_path, 1)
    assert abs([unit.step(y) for y in runs.y[0]] - runs.u[0]).max() < 1e-9
    assert (runs.u.min(), runs.u.max()) == (10, 30)


def test_a_nonlinear_plants_tracker_gives_pythons_inputs(tmp_path):
    result = design(**quadrotor.problem(), progress=False)
    runs = simulate(result.controller, result.relation.run.length + 30, progress=False)
    unit = Compiled(result, tmp_path, 4)
    assert abs([unit.step(y) for y in runs.y[0]] - runs.u[0]).max() < 1e-9
    assert_same_with_losses(result, unit, runs.y[0])
    assert (
        result.guarantee.certain and result.request.regions["pad"].contains(runs.z[0, -30:]).all()
    )


def test_a_rate_is_kept_in_c_and_the_header_says_what_is_promised(tmp_path):
    names = {"outputs": "heat", "inputs": ["*/ #error ??/", "/* \\\n\0 caf\xe9 *\\\n/"]}
    plant = from_transfer_function(([[[2], [1]]], [5, 1]), 0.5, delay=0.7, E=0.01, **names)
    limits = Box([0.1, -0.1], [2, 0.1])
    result = design(plant, "G[20s:30s] abs(heat - 1) <= 0.1", inputs=limits, rate=[0.1, np.inf])
    runs = simulate(result.controller, 400, noise=lambda rng, shape: 1e4 * rng.normal(size=shape))
    unit = Compiled(result, tmp_path, 2)
    u = np.array([unit.step(y) for y in runs.y[0]])
    assert abs(u - runs.u[0]).max() < 1e-9
    assert 0.099 < abs(np.diff(u[:, 0], prepend=0.1)).max() <= 0.1
    assert_same_with_losses(result, unit, runs.y[0])

    header = (tmp_path / "unit.h").read_text()
    comment = " ".join(header[: header.index("*/")].replace("\n *", "").split())
    assert "#define UNIT_SAMPLING_TIME 0.5\n" in header and comment.endswith("no global state.")
    assert "call unit_step every 0.5 s" in comment
    assert "measurement[0] is heat" in comment and "input[1] is" in comment
    assert result.guarantee.promises[0] in comment
    tables = (tmp_path / "unit.c").read_text().split("static const double")[1:]
    size = sum(8 * table[: table.index("};")].count("0x") for table in tables)
    assert f"tables take {size:,} bytes" in comment
