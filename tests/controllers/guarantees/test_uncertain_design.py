"""Designs for uncertain plants, against each plant's exact risks and against simulation."""

import copy
import functools
import itertools
import re

import numpy as np
import pytest
from scipy.special import ndtr

import published_ranges
from case_studies import cruise_control, two_masses
from controllers import design, load, simulate
from controllers.files import archive
from oracles import affine_loop
from relations.testing import find_violation
from relations.uncertain import uncertain_error
from relations.uncertain.impulse_response import ImpulseResponse
from transys import Box, Gaussian, Grid, LTISystem, Uncertain, Unrealizable, from_continuous

INF = np.inf
REGIONS = {"warm": Box(20.5, 21.5), "cold": Box(18, 19), "hot": Box(23, INF)}


def room(a, b, sun):
    return LTISystem(a, b, offset=sun, F=0.02, E=0.05)


RANGES = {"a": (0.88, 0.92), "b": (0.09, 0.11), "sun": (-0.1, 0.1)}
ROOM = Uncertain(room, **RANGES)


def heated(plant=ROOM, formula="G[15:30] warm & G[0:30] !hot", **more):
    problem = {"regions": REGIONS, "inputs": Box(-20, 80), "initial": 16, "confidence": 0.99}
    return design(plant, formula, **problem | more, progress=False)


@functools.cache
def solved(name):
    return heated() if name == "room" else design(**published_ranges.PROBLEMS[name]())


def plants_of(plant, count=3):
    grid = itertools.product(*(np.linspace(*ends, count) for ends in plant.ranges.values()))
    return [plant.at(**dict(zip(plant.ranges, values, strict=True))) for values in grid]


def exact_risks(result, plant, steps):
    """By step, that of leaving the corridors, and that of an input out of range."""
    z, z_noise, u, u_noise = affine_loop(result, result.request.plant.initial.centre, steps, plant)
    directions, limits = result.plan.faces.directions.T, result.request.limits

    def outside(mean, noise, lower, upper):
        std = np.linalg.norm(noise, axis=0) + 1e-300
        return (ndtr((lower - mean) / std) + ndtr((mean - upper) / std)).sum(axis=1)

    corridors = (corridor.at(np.arange(steps)) for corridor in result.plan.witness)
    leaving = sum(outside(z @ directions, z_noise @ directions, *ends) for ends in corridors)
    return leaving, outside(u, u_noise, limits.lower, limits.upper)


@pytest.mark.parametrize(("name", "study"), [("cruise", cruise_control), ("springs", two_masses)])
def test_the_case_studies_hold_on_every_plant(name, study):
    result, problem = solved(name), study.problem()
    assert result.guarantee.probability >= 0.999 and result.verify().proved
    assert result.controller.verify().proved and result.margins.disk.min() >= 0.5
    for plant in plants_of(problem["plant"], 2 if name == "cruise" else 4):
        leaving, inputs = exact_risks(result, plant, 201)
        assert leaving.sum() + inputs[:-1].sum() <= result.plan.risk
    assert result.validate(400) and "at any constant" in result.verify().assumptions[0]


def test_an_exact_design_fails_on_the_same_plants():
    problem = cruise_control.problem()
    exact = design(**problem | {"plant": problem["plant"].at()})
    assert exact.validate(200) and not exact.validate(200, plant=problem["plant"])


def test_a_lasting_promise_covers_each_plants_exact_risk():
    result = heated(formula="F G warm & G !hot")
    assert result.verify().proved and not result.guarantee.whole
    for plant in plants_of(ROOM, 2):
        leaving, inputs = exact_risks(result, plant, 80)
        assert leaving.max() <= result.plan.risk and inputs.max() <= result.plan.input_risk


def scaled(state, action):
    def function(a, b):
        return LTISystem(a, b * state / action, F=0.02 * state, E=0.05 * state)

    return {
        "plant": Uncertain(function, a=(0.88, 0.92), b=(0.09, 0.11)),
        "regions": {
            name: Box(box.lower * state, box.upper * state) for name, box in REGIONS.items()
        },
        "inputs": Box(-20 * action, 80 * action),
        "initial": 16 * state,
    }


def variant(function, **ranges):
    return {"plant": Uncertain(function, **{"b": (0.09, 0.11)} | ranges)}


REQUESTS = {
    "a cycle": lambda: {"formula": "G F warm & G F cold & G !hot"},
    "a sequence": lambda: {"formula": "!hot U (cold & F warm)"},
    "a box of starts": lambda: {"initial": Box(14, 18)},
    "a Gaussian start": lambda: {"initial": Gaussian(16, 0.5), "estimate": 15},
    "bounded noise": lambda: {
        "process_noise": Box(-1, 2),
        "sensor_noise": 1,
        "formula": "F G warm",
    },
    "any distribution": lambda: {"distribution_free": True, "confidence": 0.5},
    "no noise": lambda: variant(lambda b: LTISystem(0.9, b)),
    "twin sensors": lambda: variant(
        lambda b: LTISystem(0.9, b, C=[[1], [1.8]], F=0.02, E=[[0.05], [0.09]])
    ),
    "a conserved sum": lambda: (
        variant(
            lambda b: LTISystem(
                [[0.9, 0.1], [0.1, 0.9]], [b, -b], H=[1, 0], F=[0.01, -0.01], E=0.05 * np.eye(2)
            )
        )
        | {"initial": [16, 22]}
    ),
    "a constant and an unread state": lambda: (
        variant(
            lambda b: from_continuous(
                [[-0.1, b, 0], [0, 0, 0], [1, 0, 0]],
                [b, 0, 0],
                1,
                C=[1, 0, 0],
                H=[1, 0, 0],
                F=[0.02, 0, 0],
                E=0.05,
            )
        )
        | {"initial": Box([16, -1, 0], [16, 3, 0]), "formula": "F G warm"}
    ),
    "a wrong sensor": lambda: variant(
        lambda b, c: LTISystem(0.9, b, C=c, H=2 - c, E=0.05), c=(0.995, 1.005)
    ),
    "a point": lambda: variant(lambda b: room(0.9, b, 0), b=(0.1, 0.1)),
    "huge units": lambda: scaled(1e9, 1e-6),
    "tiny units": lambda: scaled(1e-9, 1e7),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_every_kind_of_request_is_proved_and_kept(name):
    result = heated(**REQUESTS[name]())
    assert result.verify().proved and result.validate(1000)
    assert result.guarantee.certain == (name in ("bounded noise", "no noise"))


def test_a_disturbance_in_continuous_time():
    result = design(**cruise_control.problem(), process_noise=1, sensor_noise=0.5)
    assert result.guarantee.certain and result.verify().proved and result.validate(200)
    assert "at every instant" in result.verify().assumptions[1]


def test_a_loop_that_is_too_slow_to_follow_for_ever_still_has_a_report(monkeypatch):
    relation = solved("room").relation
    length = relation.run.length
    needed = uncertain_error.numbers_in_a_box(
        relation._problem(None, relation.initial), relation.partition, length
    )
    monkeypatch.setattr(uncertain_error, "MAX_NUMBERS", needed)
    bound = relation.bound_under(None)
    assert bound(length - 1) < 1 and bound(length + 1) == INF
    assert "too slow" in relation._why_unbounded()


def test_a_start_on_a_face_is_not_taken_for_granted_where_h_varies():
    plant = Uncertain(lambda h: LTISystem(0.9, 0.1, H=h), h=(0.99, 1.01))
    with pytest.raises(Unrealizable):
        heated(plant, "G[0:3] low", regions={"low": Box(-INF, 16)})


@pytest.mark.parametrize("gains", [{"K": 3}, {"L": 0.5}, {"K": 3, "L": 0.5}])
def test_the_users_gains_are_kept(gains):
    result = heated(**gains)
    assert result.verify().proved
    assert {name: getattr(result.relation, name).item() for name in gains} == gains


def test_integral_action_removes_a_load_and_does_not_wind_up():
    def recovery(open_for):
        """After a window was open, which no heater can make up for; a draught remains."""
        controller, x = copy.copy(solved("room").controller), [16.0]
        for step in range(open_for + 60):
            x.append(0.9 * x[-1] + 0.1 * controller.step(x[-1])[0] - (8 if step < open_for else 1))
        assert controller.estimate.shape == (1,)
        return x[open_for:]

    assert recovery(2000) == pytest.approx(recovery(150), abs=1e-3)
    assert recovery(150)[-1] == pytest.approx(solved("room").relation.run.x[-1, 0], abs=0.02)


def test_the_relation_holds_on_random_runs_and_only_within_the_ranges():
    relation = solved("room").relation
    assert find_violation(relation, steps=4, examples=10)
    assert (0, ([0.9, 0.1, 0], [16])) in relation
    assert (0, ([0.8, 0.1, 0], [16])) not in relation and (0, ([0.9, 0.1, 0], [17])) not in relation


def test_simulations_run_on_plants_from_the_ranges():
    result = solved("room")
    runs = simulate(result.controller, 5, runs=40, noise=lambda rng, shape: np.zeros(shape))
    assert len(np.unique(runs.z[:, -1])) == 40 and runs.x.shape[2] == runs.nominal_x.shape[1] == 1
    assert result.validate(50, plant=ROOM.at(a=0.881, sun=0.03)).promised
    assert not result.validate(50, plant=ROOM.at(a=0.87)).promised


def altered(result, path, change):
    sections = copy.deepcopy(result.sections())
    change(sections["uncertain"])
    archive.write(path, sections)
    return load(path)


def test_a_file_verifies_with_none_of_the_users_code(tmp_path):
    result = solved("cruise")
    result.save(tmp_path / "car.npz")
    loaded = load(tmp_path / "car.npz")
    assert loaded.verify() == result.verify() and repr(loaded) == repr(result)
    ours, theirs = (simulate(item.controller, 30, runs=3) for item in (result, loaded))
    assert (ours.u == theirs.u).all()
    result.controller.save(tmp_path / "controller.npz")
    assert load(tmp_path / "controller.npz").verify().proved


def test_a_widened_range_or_a_missing_box_fails(tmp_path):
    def widened(saved, with_boxes):
        for side in saved["family"]["ranges"], *[saved["partition"]] * with_boxes:
            side["upper"] = np.where(side["upper"] == 2000, 2600, side["upper"])

    def missing(saved):
        saved["partition"] |= {end: saved["partition"][end][1:] for end in ("lower", "upper")}

    def cut_short(saved):
        saved["partition"]["steps"] = 3

    for change, reason in (
        (functools.partial(widened, with_boxes=False), "do not cover"),
        (functools.partial(widened, with_boxes=True), "less than is stated|not bounded"),
        (missing, "do not cover"),
        (cut_short, "less than is stated|not bounded"),
    ):
        verdict = altered(solved("cruise"), tmp_path / "car.npz", change).verify()
        assert verdict.status == "failed" and re.search(reason, verdict.detail)


def test_a_file_with_malformed_equations_is_refused(tmp_path):
    def flat(saved):
        saved["family"]["shapes"] = [[1], *saved["family"]["shapes"][1:]]

    def whole(saved):
        operations = [node[0] for node in saved["family"]["nodes"]]
        saved["family"]["nodes"][-1] = ["negative", [operations.index("expm")], None]

    for change, reason in (flat, "shapes of a plant's"), (whole, "a whole matrix"):
        with pytest.raises(ValueError, match=reason):
            altered(solved("cruise"), tmp_path / "car.npz", change)


def test_a_file_with_a_constant_that_overflows_is_refused(tmp_path):
    def huge(saved):
        next(node for node in saved["family"]["nodes"] if node[0] == "constant")[2] = "0x1p9999"

    with pytest.raises(ValueError, match="altered or damaged"):
        altered(solved("room"), tmp_path / "room.npz", huge)


def test_a_design_that_dropped_the_remainder_fails(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(ImpulseResponse, "on_views", lambda self, pushes: 0.0)
        result = design(**cruise_control.problem())
        assert result.verify().proved
    assert result.verify().status == "failed"


def test_a_refusal_names_the_plant_and_ranges_that_would_do():
    with pytest.raises(Unrealizable, match=r"plant with a=0\.\d+, b=0\.01.*of b") as refusal:
        heated(Uncertain(room, **RANGES | {"b": (0.01, 0.19)}))
    assert refusal.value.impossible
    ends = re.findall(r"(\w+) from (\S+) to ([-\d.]*\d)", str(refusal.value))
    smaller = {name: (float(low), float(high)) for name, low, high in ends}
    assert smaller["b"][0] < 0.08 and heated(Uncertain(room, **smaller)).verify().proved


def test_a_refusal_blames_an_output_that_no_sensor_reads():
    def two_rooms(heater):
        return LTISystem(0.9 * np.eye(2), [0.1, heater], C=[1, 0], H=[0, 1], F=[0.01, 0], E=0.02)

    with pytest.raises(Unrealizable, match="no sensor reads that output") as refusal:
        heated(Uncertain(two_rooms, heater=(0.09, 0.11)), initial=[16, 16])
    assert not refusal.value.impossible


def test_requests_that_cannot_be_served():
    with pytest.raises(ValueError, match="takes no grid"):
        heated(states=Grid(15, 25, 0.1))
    with pytest.raises(ValueError, match="F is zero at the centre"):
        heated(Uncertain(lambda f: LTISystem(0.9, 0.1, F=f), f=(-1, 1)))
