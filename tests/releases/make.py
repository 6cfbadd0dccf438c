"""Have the release that is imported save a file of each kind, and note how each run goes on."""

import json
import sys
from pathlib import Path

import numpy as np
from releases.systems import SYSTEMS

import controllers
import transys
from controllers import design, enforce, refine, simulate, synthesize
from relations import certify
from transys import Box, FiniteSystem, Grid, GridAbstraction, LTISystem, Polytope, SwitchedSystem

STEPS, SAVED_AFTER = 14, 2
ROOM = LTISystem(0.9, 0.1, F=0.03, E=0.05)
BANDS = {"warm": Box(20.3, 21.2), "hot": Box(22, np.inf)}
GRIDS = {"states": Grid(15, 25, 0.05), "inputs": Grid(10, 30, 0.5)}
DOOR = FiniteSystem(
    [("shut", "push", ("ajar", 1)), (("ajar", 1), "pull", "shut"), ("shut", "wait", "shut")],
    ["shut"],
    {"shut": "in", ("ajar", 1): "out"},
)


def state_feedback():
    """Each with a start."""
    yield "finite", synthesize(DOOR, "G F out", {"out": {"out"}}), "shut"
    turns = FiniteSystem([(0, "on", 1), (1, "on", 0)], [0], {0: "in", 1: "out"})
    yield "enforcer", enforce(DOOR, turns), "shut"
    line = GridAbstraction(LTISystem(0.5, 1), Grid(0, 9, 0.2), [0.5, 2, 4], disturbance=0.1)
    ends = {"low": Polytope([[1]], [2.05]), "high": Box(6, 9)}
    yield "linear", synthesize(line, "G F low & G F high", ends), [5.0]
    boiler = GridAbstraction(SwitchedSystem([(-1, 0), (-1, 10)], 0.1), Grid(0, 10, 0.05))
    yield "switched", synthesize(boiler, "F G level", {"level": Box(4, 6)}), [1.0]
    yard = Grid([0, 0, -1.2], [3, 1.6, 1.2], 0.2), Grid([-0.9, -0.9], [0.9, 0.9], 0.3)
    bay = {"bay": Box([2, 0.3, -np.inf], [3, 1.3, np.inf])}
    car = GridAbstraction(SYSTEMS["vehicle"](), *yard)
    yield "vehicle", synthesize(car, "F bay", bay), [0.4, 0.8, 0]
    tank = GridAbstraction(SYSTEMS["tank"](), Grid(1, 9, 0.1), Grid(0, 3, 0.5), disturbance=0.01)
    yield "tank", synthesize(tank, "F G full", {"full": Box(6, 7)}), [2.0]


def output_feedback():
    nominal = synthesize(GridAbstraction(ROOM, **GRIDS), "F G warm", BANDS)
    yield "refined", refine(nominal, certify(ROOM, K=4, L=0.4, initial=16))
    task = ROOM, "F G warm & G !hot", BANDS
    yield "grid-design", design(*task, **GRIDS, initial=transys.Gaussian(16, 0.01))
    bounds = {"process_noise": 1, "sensor_noise": 1}
    yield "grid-design-bounded", design(*task, **GRIDS, initial=Box(15.9, 16.1), **bounds)
    if not hasattr(controllers, "RunTracker"):  # the first release has no other kinds
        return
    free = {"inputs": Box(10, 30), "initial": Box(15, 17)}
    yield "tracking-design", (result := design(ROOM, "F[0:20] G[0:5] warm", BANDS, **free))
    yield "tracker", result.controller
    yield "tracking-design-lasting", design(*task, **free)
    sampled = transys.from_continuous(-0.1, 0.1, 1.0, F=0.03, E=0.05)
    yield "tracking-design-bounded", design(sampled, *task[1:], **free, **bounds)
    drift, goal = LTISystem(0.9, 1, F=0.3, E=0.1), {"goal": Box(1, 3)}
    game = {"states": Grid(-3, 5, 0.1), "inputs": Box(-0.6, 0.6), "initial": 0, "confidence": 0.8}
    yield "game-design", (result := design(drift, "F[0:15] goal", goal, **game))
    yield "game", result.controller
    cart, speeds = LTISystem([[1, 0.1], [0, 0.8]], [0, 0.2], H=[1, 0]), Grid(-1, 1, 0.5)
    relation = controllers.relate(cart, LTISystem(1, 0.1), inputs=speeds, limits=Box(-5, 5))
    nominal = synthesize(GridAbstraction(relation.model, Grid(0, 4, 0.05), speeds), "F goal", goal)
    yield "hierarchy", refine(nominal, relation, start=[0.2])
    tube = {"states": Grid(1, 9, 0.05), "inputs": Grid(0, 4, 0.25), "initial": 2, "sensors": 1}
    full = {"full": transys.Inequality(lambda z: (z[0] - 6.5) ** 2 - 0.5, 1)}
    noise = {"process_noise": 0.01, "sensor_noise": 0.01}
    yield "tube-design", (result := design(SYSTEMS["tank"](), "F G full", full, **tube, **noise))
    yield "tube", result.controller


def measurements():
    """Each item, with the measurements of one run."""
    for name, item, x in state_feedback():
        model = item.system if name == "enforcer" else item.abstraction
        plant, run = getattr(model, "system", model), []
        while len(run) < STEPS and not getattr(item, "finished", False):
            run.append(x)
            x = plant.step(x, item.step(x))
        yield name, item, run[:-1]
    for name, item in output_feedback():
        yield name, item, simulate(getattr(item, "controller", item), STEPS).y[0]


def main(folder):
    folder.mkdir(exist_ok=True)
    runs = []
    for name, item, run in measurements():
        controller = getattr(item, "controller", item)
        controller.reset()
        for y in run[:SAVED_AFTER]:
            controller.step(y)
        item.save(folder / f"{name}.npz")
        rest = [[y, controller.step(y)] for y in run[SAVED_AFTER:]]
        status = item.verify().status if hasattr(item, "verify") else None
        record = {"kind": type(item).__name__, "status": status, "steps": rest}
        runs.append(f'"{name}": {json.dumps(record, default=np.ndarray.tolist)}')
    (folder / "runs.json").write_text("{\n" + ",\n".join(runs) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
