import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from case_studies import dcdc, patrol, vehicle
from controllers import design, enforce, load, refine, save, simulate, synthesize
from controllers.files import archive
from relations import certify
from transys import Box, FiniteSystem, Gaussian, Grid, GridAbstraction, LTISystem, Region

VERSION_1 = Path(__file__).parent / "design-version-1.npz"


@pytest.fixture(scope="module")
def small_design():
    room = LTISystem(0.9, 0.1, F=0.03, E=0.05)
    grids = {"states": Grid(15, 25, 0.05), "inputs": Grid(10, 30, 0.5)}
    regions = {"warm": Box(20.5, 21), "hot": Box(22, np.inf)}
    return design(room, "F G warm & F warm & G !hot", regions, **grids, initial=Gaussian(16, 0.01))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.npz"


def round_trip(item, path):
    item.save(path)
    return load(path)


def test_output_feedback_goes_on_exactly_where_it_was(building, small_design, path):
    blind = refine(building.nominal, certify(building.relation.plant, initial=[16, 16, 0]))
    for controller in (building, blind, small_design.controller):
        ys = simulate(controller, 200).y[0]
        controller.reset()
        first = [controller.step(y) for y in ys[:5]]
        loaded = round_trip(controller, path)
        assert all(np.array_equal(loaded.step(y), controller.step(y)) for y in ys[5:])
        loaded.reset()
        assert np.array_equal([loaded.step(y) for y in ys[:5]], first) and loaded.verify().proved


def test_designs_keep_their_guarantee(small_design, path):
    for result in (small_design, patrol.guaranteed()):
        loaded = round_trip(result, path)
        assert str(loaded) == str(result) and loaded.verify().proved
        assert loaded.validate(50).observations == result.validate(50).observations


class Left(Region):
    dimension = 1

    def covers(self, lower, upper):
        return upper[0] <= 2.05

    def touches(self, lower, upper):
        return lower[0] <= 2.05


def test_state_feedback_of_every_kind(path):
    line = GridAbstraction(LTISystem(0.5, 1), Grid(0, 9, 0.2), [0.5, 2, 4], disturbance=0.1)
    custom = synthesize(line, "G F left & G F !left", {"left": Left()})
    for controller, start in (
        (patrol.solve(), patrol.START),
        (dcdc.solve(0.002), dcdc.START),
        (custom, 5),
    ):
        loaded = round_trip(round_trip(controller, path), path)
        assert np.array_equal(loaded.run(start, 100), controller.run(start, 100))
        assert loaded.verify().proved and repr(loaded) == repr(controller)


def test_a_stored_cell_cannot_be_both_in_a_region_and_out_of_it(path):
    line = GridAbstraction(LTISystem(0.5, 1), Grid(0, 9, 0.2), [0.5, 2, 4])
    synthesize(line, "G F left & G F !left", {"left": Left()}).save(path)
    tree = archive.read(path)
    [(_, cells)] = tree["controller"]["regions"]
    cells["touching"] = np.zeros_like(cells["touching"])
    archive.write(path, tree)
    with pytest.raises(ValueError, match="both inside a region and clear of it"):
        load(path)


def test_a_nonlinear_controller_runs_without_its_system_and_verifies_with_it(path):
    controller = vehicle.solve()
    loaded = round_trip(round_trip(controller, path), path)
    for x in controller.run(vehicle.START, 30):
        assert np.array_equal(loaded.step(x), controller.step(x))
    with pytest.raises(ValueError, match="system="):
        loaded.verify()
    assert load(path, system=vehicle.Vehicle()).verify()
    other = type("Faster", (vehicle.Vehicle,), {"sampling_time": 0.4})()
    assert not load(path, system=other).verify()


def test_finite_controllers(path):
    a, b = ("room", 1), frozenset({2.5, "x"})
    system = FiniteSystem([(a, None, b), (b, ("go",), a)], [a], {a: [0, 1], b: [2, 3]})
    loaded = round_trip(synthesize(system, "G F far", {"far": lambda z: z[0] > 1}), path)
    assert loaded.run(a, 2) == [a, b, a] and loaded.step(b) == ("go",) and loaded.verify().proved
    enforcer = enforce(system, system)
    enforcer.step(a)
    assert round_trip(enforcer, path).step(b) == ("go",)
    before, odd = path.read_bytes(), object()
    with pytest.raises(ValueError, match="cannot save"):
        synthesize(FiniteSystem([(odd, 0, odd)], [odd], {odd: "a"}), "G a").save(path)
    assert path.read_bytes() == before


def test_the_file_of_version_1_still_opens():
    result = load(VERSION_1)
    assert result.verify().proved and result.request.formula == "F G warm & F warm & G !hot"
    result.controller.reset()
    inputs = [result.controller.step([y]).item() for y in (16.1, 17.2, 18.0)]
    assert inputs == pytest.approx([27.0, 26.669009076, 27.7907368446], abs=1e-9)


def test_a_reviewer_needs_no_solver():
    program = (
        "import sys; sys.modules.update(picos=None, cvxopt=None); import controllers;"
        "assert controllers.load(sys.argv[1]).verify().proved"
    )
    assert subprocess.run([sys.executable, "-c", program, VERSION_1]).returncode == 0


@pytest.mark.parametrize("stage", [(np.lib.format, "write_array"), (os, "fsync"), (os, "replace")])
def test_an_interrupted_save_leaves_the_earlier_file_whole(small_design, path, monkeypatch, stage):
    path.write_bytes(VERSION_1.read_bytes())

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(*stage, interrupt)
    with pytest.raises(KeyboardInterrupt):
        small_design.controller.save(path)
    assert path.read_bytes() == VERSION_1.read_bytes() and list(path.parent.iterdir()) == [path]


def test_a_killed_save_leaves_the_earlier_file_whole(path):
    path.write_bytes(VERSION_1.read_bytes())
    program = (
        "import os, sys, numpy, controllers; item = controllers.load(sys.argv[1]).controller;"
        "numpy.lib.format.write_array = lambda *_, **__: os._exit(9); item.save(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", program, path]).returncode == 9
    assert path.read_bytes() == VERSION_1.read_bytes()


def test_every_cut_is_named(path):
    whole = VERSION_1.read_bytes()
    for length in [*range(0, len(whole), 97), *range(-100, 0)]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut short"):
            load(path)


def test_every_flipped_bit_is_named(path):
    whole, rng = VERSION_1.read_bytes(), np.random.default_rng(0)
    for place in [*rng.integers(len(whole), size=200), *range(-100, 10)]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="altered"):
            load(path)


def test_altered_foreign_and_newer_files_say_which(path, monkeypatch, small_design):
    arrays = dict(np.load(VERSION_1, allow_pickle=False))
    np.savez(path, **arrays)
    assert load(path).verify()
    for changed in (
        arrays | {"relation.K": arrays["relation.K"] * 1.01},
        arrays | {"relation.K": np.array([print], object)},
        {name: array for name, array in arrays.items() if name != "digest"},
    ):
        np.savez(path, **changed)
        with pytest.raises(ValueError, match="altered"):
            load(path)
    for write in (
        lambda: np.savez(path, A=np.eye(2)),
        lambda: np.savez(path, header=np.eye(2)),
        lambda: path.write_text("A = 1"),
        lambda: zipfile.ZipFile(path, "w").close(),
    ):
        write()
        with pytest.raises(ValueError, match="foreign"):
            load(path)
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", 2)
        save(small_design, path)
    with pytest.raises(ValueError, match="version 2, which is newer"):
        load(path)
    monkeypatch.setattr(archive, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="past the limit"):
        load(VERSION_1)


@pytest.mark.parametrize(
    ("where", "change", "caught_on_loading"),
    [
        (("relation", "Q"), lambda Q: Q * 0.99, True),
        (("relation", "epsilon"), lambda epsilon: epsilon * 0.99, True),
        (("controller", "strategy", "actions"), lambda actions: actions + 1000, True),
        (("controller", "strategy", "actions"), lambda actions: np.minimum(actions, 0), False),
        (("design", "assessment", "input_risk"), lambda risk: 0 * risk, False),
        (("design", "distribution_free"), lambda _: True, False),
        (("design", "formula"), lambda _: "F G hot & F warm & G !hot", False),
    ],
)
def test_a_forgery_with_a_good_checksum_fails_the_recheck(path, where, change, caught_on_loading):
    tree = place = archive.read(VERSION_1)
    for key in where[:-1]:
        place = place[key]
    place[where[-1]] = change(place[where[-1]])
    archive.write(path, tree)
    if caught_on_loading:
        with pytest.raises(ValueError, match="altered"):
            load(path)
    else:
        assert not load(path).verify()
