"""Save and load controllers and designs. The format is described in docs/limits-and-formats.md."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from relations import QuadraticRelation
from transys import (
    Box,
    CertificationError,
    FiniteSystem,
    Grid,
    GridAbstraction,
    HybridState,
    LTISystem,
    Polytope,
    SwitchedSystem,
    Unrealizable,
)
from transys.continuous import ContinuousSystem
from transys.geometry.sets import parts_of
from transys.support.validation import frozen, instance, integer, vector

from .designs import Design
from .files import archive
from .files.archive import Location
from .files.records import record, restore
from .games.enforcement import Enforcer
from .games.state_feedback import StateFeedback
from .games.strategy import Strategy
from .guarantees.grid.assessment import Assessment
from .guarantees.grid.cell_risks import Risks
from .guarantees.request import Request
from .logic.formula import Formula
from .logic.labelling import CellSet, label_cells, label_states
from .refinement.output_feedback import ControllerState, OutputFeedback, refine
from .search.grid.planner import Plan


def save(item: StateFeedback | OutputFeedback | Design | Enforcer, path: Location) -> None:
    """Write a controller or a design to one .npz file, at exactly ``path``.

    The file appears whole or not at all. It holds the plant, the gains, the certificate and the
    point that the run has reached. A nonlinear system's code is not stored.
    """
    tree: dict[str, Any] = {}
    if isinstance(item, Design):
        tree["design"], item = _design_record(item), item.controller
    if isinstance(item, OutputFeedback):
        relation, ((nominal, memory), estimate) = item.relation, item.state
        fields = "plant", "Q", "K", "L", "estimate", "epsilon"
        tree["relation"] = {field: record(getattr(relation, field)) for field in fields}
        tree["run"] = {"nominal": nominal, "memory": memory, "estimate": estimate}
        item = item.nominal
    if isinstance(item, StateFeedback):
        tree["controller"] = _controller_record(item)
    elif isinstance(item, Enforcer):
        fields_ = "system", "specification", "epsilon", "winning", "shadow"
        tree["enforcer"] = {field: record(getattr(item, field)) for field in fields_}
    else:
        raise ValueError(f"item must be a controller or a design, got {type(item).__name__}")
    archive.write(path, tree)


def load(path: Location, *, system: ContinuousSystem | None = None) -> Any:
    """What ``save`` wrote: a controller that gives the same inputs, or a design.

    Raises ``ValueError`` for a file that is cut, altered, foreign or newer. The checksum finds
    accidents, not forgery: ``verify()`` on the result re-checks every claim, with no solver. To
    verify a nonlinear system's controller, pass that ``system`` again.
    """
    tree = archive.read(path)
    try:
        loaded = _build(tree)
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        CertificationError,
        Unrealizable,
    ) as error:
        raise archive.altered(path, error) from error
    if system is not None:
        if not isinstance(loaded, StateFeedback) or tree["controller"]["system"] is not None:
            raise ValueError(f"system is for nonlinear systems' controllers; {path} holds its own")
        return _controller(tree["controller"], system)
    return loaded


def _build(tree: dict[str, Any]) -> Any:
    if "enforcer" in tree:
        return Enforcer(**{name: restore(value) for name, value in tree["enforcer"].items()})
    nominal = _controller(tree["controller"], restore(tree["controller"]["system"]))
    if "relation" not in tree:
        return nominal
    relation = QuadraticRelation(
        **{name: restore(value) for name, value in tree["relation"].items()}
    )
    loaded = _design(tree["design"], nominal, relation) if "design" in tree else None
    controller = refine(nominal, relation) if loaded is None else loaded.controller
    run, n = tree["run"], relation.plant.state_dimension
    position = HybridState(
        vector("nominal", run["nominal"], n), _memory(run["memory"], nominal.strategy)
    )
    controller.state = ControllerState(position, vector("estimate", run["estimate"], n))
    return loaded or controller


def _controller_record(controller: StateFeedback) -> dict[str, Any]:
    model, finite = controller.source, isinstance(controller.states, FiniteSystem)
    system = model.system if isinstance(model, GridAbstraction) else model
    return {
        "formula": controller.formula,
        "regions": [[name, record(_storable(controller, name))] for name in controller.regions],
        "system": record(system)
        if isinstance(system, LTISystem | SwitchedSystem | FiniteSystem)
        else None,
        "states": None if finite else record(controller.states),
        "inputs": None if finite else record(controller.inputs),
        "disturbance": controller.bounds[0],
        "measurement_error": controller.bounds[1],
        "strategy": controller.strategy._asdict(),
        "memory": controller.memory,
    }


def _storable(controller: StateFeedback, name: str) -> Any:
    """A region as it is, or, if it is the user's code, as the cells or outputs that it holds."""
    region, model, regions = controller.regions[name], controller.source, controller.regions
    if isinstance(region, CellSet) or all(
        type(part) in (Box, Polytope) for part in parts_of(region)
    ):
        return region
    inside, outside = Formula("in", name=name), Formula("out", name=name)
    if isinstance(model, FiniteSystem):
        holds = label_states(model, inside, regions)
        return {z for z, chosen in zip(model.outputs.values(), holds, strict=True) if chosen}
    model = instance("abstraction", model, GridAbstraction)
    return CellSet(label_cells(model, inside, regions), ~label_cells(model, outside, regions))


def _controller(saved: dict[str, Any], system: Any) -> StateFeedback:
    states, inputs, model = restore(saved["states"]), restore(saved["inputs"]), system
    bounds = saved["disturbance"], saved["measurement_error"]
    if isinstance(system, FiniteSystem):
        states, inputs = system, system.edges.labels
    elif system is not None:
        model = GridAbstraction(
            system, states, inputs, disturbance=bounds[0], measurement_error=bounds[1]
        )
    cells = len(
        states.states if isinstance(states, FiniteSystem) else instance("states", states, Grid)
    )
    strategy = Strategy(**{name: frozen(table) for name, table in saved["strategy"].items()})
    strategy.require_consistent(cells, len(inputs))
    regions = {name: restore(region) for name, region in saved["regions"]}
    controller = StateFeedback(saved["formula"], regions, strategy, states, inputs, model, bounds)
    controller.memory = _memory(saved["memory"], strategy)
    return controller


def _memory(value: Any, strategy: Strategy) -> int:
    states = len(strategy.successor)
    if integer("memory", value, states - len(strategy.actions)) >= states:
        raise ValueError("memory is not a state of the automaton")
    return value


def _design_record(design: Design) -> dict[str, Any]:
    request, found = design.request, design.plan.assessment
    return {
        "formula": request.formula,
        "regions": [[name, record(request.regions[name])] for name in request.names],
        "inputs": record(request.inputs),
        "confidence": request.confidence,
        "distribution_free": request.distribution_free,
        "noise": record(request.noise),
        "weighted": design.weighted,
        "assessment": found._asdict() | {"end": None if math.isinf(found.end) else found.end},
    }


def _design(saved: dict[str, Any], nominal: StateFeedback, relation: Any) -> Design:
    noises: list[Any] = [None, None]
    if (noise := restore(saved["noise"])) is not None:
        sides = np.split(np.array([noise.lower, noise.upper]), [relation.plant.F.shape[1]], axis=1)
        noises = [Box(*part) for part in sides]
    request = Request(
        relation.plant,
        saved["formula"],
        {name: restore(region) for name, region in saved["regions"]},
        instance("states", nominal.states, Grid),
        restore(saved["inputs"]),
        None,
        relation.estimate,
        saved["confidence"],
        saved["distribution_free"],
        *noises,
    )
    stated = {name: restore(value) for name, value in saved["assessment"].items()}
    stated["end"] = math.inf if stated["end"] is None else stated["end"]
    found = Assessment(**stated)
    plan = Plan(Risks(request, relation.K, relation.L), nominal, found)
    return Design(plan, relation, saved["weighted"])
