"""The controller that makes a plant track one nominal run."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from controllers.files.c_source import CSource, constants, filled, limits_code, plant_code
from controllers.files.portable import Sections, reads
from controllers.files.records import record, restore
from relations import TrackingRelation, Verdict
from relations.linear.round_off import until_saturation
from relations.tracking.nominal_run import NominalRun
from relations.uncertain.partition import Partition
from relations.uncertain.uncertain_relation import UncertainRelation
from transys import Box, FilteredPlant, LTISystem
from transys.observers.filtered import FilterState
from transys.support.validation import Array, instance, integer, vector
from transys.uncertain.family import Family

from .base import SensorFeedback, checked_limits, saturated

_UNCERTAIN: dict[str, Any] = {"family": Family, "plant": LTISystem, "partition": Partition}


class TrackerState(NamedTuple):
    """The step, and the estimate x_hat that was made before its measurement."""

    step: int
    estimate: Array


class RunTracker(SensorFeedback):
    """The nominal run, the filter and the interface of ``relation``, as one controller.

    With ``limits`` each input is clipped to that box, and the filter is told the clipped input.
    """

    def __init__(self, relation: TrackingRelation, limits: Box | None) -> None:
        self.relation, self.plant, self.limits = relation, relation.plant, limits
        self.start = self.state = TrackerState(0, relation.concrete.estimate)

    @property
    def estimate(self) -> Array:
        """x_hat at the present step, before its measurement; without the estimates of loads."""
        return super().estimate[: self.plant.state_dimension]

    def nominal_at(self, state: TrackerState) -> Array:
        return self.relation.run.x[self.relation.run.node(state.step), : self.plant.state_dimension]

    def advance(self, state: TrackerState, y: Array) -> tuple[Array, TrackerState]:
        relation, seen = self.relation, FilterState(state.step, state.estimate, y)
        node = int(relation.run.node(state.step))
        u = saturated(relation.interface(relation.run.u[node], node, seen), self.limits)
        return u, TrackerState(state.step + 1, relation.concrete.next_estimate(seen, u))

    def verify(self) -> Verdict:
        """Check how closely the run is tracked. What that means for a formula is the design's."""
        verdict, run = self.relation.verify(), self.relation.run
        if verdict and self.limits is not None:
            verdict = until_saturation(verdict)
            if (beyond := np.flatnonzero(~self.limits.contains(run.u))).size:
                detail = f"{verdict.detail}, as the nominal input itself does at step {beyond[0]}"
                verdict = replace(verdict, detail=detail)
        return verdict.from_a_reset(self.under_way)

    def sections(self) -> Sections:
        relation, run, filtered = self.relation, self.relation.run, self.relation.concrete
        saved = {"plant": record(filtered.plant), "limits": record(self.limits)}
        saved |= {"x": run.x, "u": run.u, "loop": run.loop, "K": relation.interface.K}
        saved |= {"M": filtered.M, "L": filtered.L, "estimate": filtered.estimate}
        sections = {"tracker": saved, "run": self.state._asdict()}
        if isinstance(relation, UncertainRelation):
            sections["uncertain"] = {name: record(getattr(relation, name)) for name in _UNCERTAIN}
        return sections

    def c_source(self, name: str) -> CSource:
        relation, plant, run = self.relation, self.relation.concrete.plant, self.relation.run
        tables = constants(
            RUN_X=run.x,
            RUN_U=run.u,
            GAIN_K=relation.interface.K,
            GAIN_M=relation.concrete.M,
            GAIN_L=relation.concrete.L,
            START=relation.concrete.estimate,
        )
        tables += limits_code(self.limits, plant.input_dimension)
        sizes = {"nodes": run.length, "loop": run.loop, "steady": relation.concrete.steady_from}
        return CSource(
            kind="An output-feedback controller",
            formula="one nominal run",
            measures="y",
            states=plant.state_dimension,
            measurements=len(plant.C),
            inputs=plant.input_dimension,
            fields=[
                "long node; /* of the nominal run */",
                "long gain; /* the step, until the filter's gains are steady */",
                f"double estimate[{name.upper()}_STATES];",
            ],
            code=plant_code(plant) + tables + filled(__package__, "tracking.c", name, **sizes),
        )

    def __repr__(self) -> str:
        run = self.relation.run
        end = "comes to rest" if run.period == 1 else f"ends in a cycle of {run.period:,} steps"
        return f"<RunTracker of a run that {end}, for {self.plant!r}>"


@reads("tracker", "run")
@reads("tracker", "run", "uncertain")
def read_run_tracker(sections: Sections) -> RunTracker:
    """The controller in a file, at the step at which it was saved."""
    saved, reached = sections["tracker"], sections["run"]
    plant = restore(saved["plant"])
    filtered = FilteredPlant(plant, saved["M"], saved["L"], saved["estimate"])
    run = NominalRun(plant, saved["x"], saved["u"], saved["loop"])
    limits = checked_limits(restore(saved["limits"]), plant.input_dimension)
    if "uncertain" in sections:
        family, centre, partition = (
            instance(name, restore(sections["uncertain"][name]), kind)
            for name, kind in _UNCERTAIN.items()
        )
        relation: Any = UncertainRelation(family, centre, run, filtered, saved["K"], partition)
    else:
        relation = TrackingRelation(run, filtered, saved["K"])
    tracker = RunTracker(relation, limits)
    tracker.plants = relation._plants
    estimate = vector("estimate", reached["estimate"], plant.state_dimension)
    tracker.state = TrackerState(integer("step", reached["step"]), estimate)
    return tracker
