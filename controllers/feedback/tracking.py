"""The controller that makes a plant track one nominal run.

With the innovation r = y - C x_hat, its interface and its observer are ::

    u = u_bar + K (x_bar - x_hat - M r),        x_hat' = A x_hat + B u + offset + L r

``advance`` calls the relation's own interface and observer, so the loop that runs is the one whose
error the relation bounds; ``tracking.c`` repeats it. Clipping leaves alone an input that is within
its range and its rate. So the bound holds until an input is first clipped, and the verdict says so.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from controllers.files.c_source import CSource, constants, filled, limits_code
from controllers.files.portable import Sections, reads
from controllers.files.records import record, restore
from relations import NonlinearRelation, TrackingRelation, Verdict
from relations.linear.round_off import until_saturation
from relations.nonlinear.nonlinear_error import NonlinearError
from relations.tracking.nominal_run import NominalRun
from relations.uncertain.partition import Partition
from relations.uncertain.uncertain_relation import UncertainRelation
from transys import Box, FilteredPlant, LTISystem
from transys.observers.filtered import FilterState
from transys.observers.linearised import LinearisedPlant, Tables
from transys.observers.traced_plant import TracedPlant
from transys.support.validation import Array, as_typed, frozen, instance, integer, vector
from transys.support.values import Value, listing
from transys.uncertain.family import Family

from .base import SensorFeedback, checked_limits, saturated

_UNCERTAIN: dict[str, Any] = {"family": Family, "plant": LTISystem, "partition": Partition}


class TrackerState(NamedTuple):
    """The step, and the estimate x_hat that was made before its measurement. Under a rate, the
    ``last`` input too."""

    step: int
    estimate: Array
    last: Array | None = None


class RateLimit(Value):
    """The ``most`` that each input changes in a step. A tracker's relation is then for a larger
    plant, which holds those changes, and ``plant`` and ``family`` are the real ones."""

    _fields = ("most", "plant", "family")

    def __init__(self, most: ArrayLike, plant: LTISystem, family: Family | None) -> None:
        self.plant = instance("plant", plant, LTISystem)
        self.family = None if family is None else instance("family", family, Family)
        self.most = checked_rate(most, plant.input_dimension)

    @functools.cached_property
    def _plants(self) -> list[LTISystem]:
        return [] if self.family is None else self.family.samples_like(self.plant)

    def kept(self, u: Array, last: Array) -> Array:
        """u, unless it is too far from the last input. The step that is then taken is a few last
        places short, so that no rounding carries it past the rate."""
        most = np.minimum(self.most, np.finfo(float).max)
        stride = np.maximum(most - 2.0**-51 * abs(last) - 2.0**-51 * most, 0)
        return np.where(abs(u - last) > self.most, last + np.copysign(stride, u - last), u)


def checked_rate(rate: ArrayLike, inputs: int) -> Array:
    """One for each input."""
    most = vector("rate", as_typed(rate), infinite=True)
    if most.size not in (1, inputs) or not (most > 0).all():
        raise ValueError(
            f"rate must be above 0: one number, or one for each of the {inputs} inputs; got "
            f"{listing(most)}"
        )
    return frozen(np.resize(most, inputs))


class RunTracker(SensorFeedback):
    """The nominal run, the filter and the interface of ``relation``, as one controller.

    With ``limits`` each input is clipped to that box, and then to any ``rate``, from the input in
    range that is nearest to 0. The filter is told the clipped input.
    For a nonlinear plant the filter's model and the gain K vary along the run. Either way a step
    is a few products of tables and vectors.
    """

    def __init__(
        self, relation: TrackingRelation, limits: Box | None, rate: RateLimit | None = None
    ) -> None:
        self.relation, self.plant, self.limits = relation, (rate or relation).plant, limits
        self._rate, last = rate, None
        if rate is not None:
            last = saturated(np.zeros(rate.most.size), instance("limits", limits, Box))
        self.start = self.state = TrackerState(0, relation.concrete.estimate, last)
        if isinstance(relation, NonlinearRelation):
            self.noise = relation.plant.noise

    @property
    def estimate(self) -> Array:
        """x_hat at the present step, before its measurement; without loads or parameters."""
        return self._own(super().estimate)

    def _own(self, x: Array) -> Array:
        return x[: self.plant.state_dimension if self._rate else len(self.relation.estimate)]

    def nominal_at(self, state: TrackerState) -> Array:
        return self.relation.run.x[self.relation.run.node(state.step), : self.plant.state_dimension]

    def _expected(self, state: TrackerState) -> Array:
        return self.relation.concrete._expected(state.step, state.estimate)

    def advance(self, state: TrackerState, y: Array) -> tuple[Array, TrackerState]:
        relation, seen = self.relation, FilterState(state.step, state.estimate, y)
        node = int(relation.run.node(state.step))
        u = saturated(relation.interface(relation.run.u[node], node, seen), self.limits)
        if self._rate and self.limits and state.last is not None:
            u = self._rate.kept(u, state.last)
        estimate = relation.concrete.next_estimate(seen, u)
        return u, TrackerState(state.step + 1, estimate, u.copy() if self._rate else None)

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
        observer = _observer(filtered)[0]
        saved |= {"M": observer.M, "L": observer.L, "estimate": filtered.estimate}
        sections = {
            "tracker": saved,
            "run": {"step": self.state.step, "estimate": self.state.estimate},
        }
        if self._rate:
            sections["rate"] = {
                name: record(getattr(self._rate, name)) for name in RateLimit._fields
            }
            sections["run"]["last"] = self.state.last
        if isinstance(relation, NonlinearRelation):
            proof = {"substeps": relation.error.substeps, "sigmas": relation.error.sigmas}
            saved |= observer._asdict() | proof | {"steps": relation.steps}
        if isinstance(relation, UncertainRelation):
            sections["uncertain"] = {name: record(getattr(relation, name)) for name in _UNCERTAIN}
        return sections

    def c_source(self, name: str) -> CSource:
        relation, plant, run = self.relation, self.relation.concrete.plant, self.relation.run
        observer, gain_loop = _observer(relation.concrete)
        tables = constants(
            RUN_X=run.x,
            RUN_U=run.u,
            MODEL_A=observer.A,
            MODEL_B=observer.B,
            MODEL_OFFSET=observer.offset,
            MODEL_C=observer.C,
            MODEL_BIAS=observer.bias,
            GAIN_K=relation.interface.K,
            GAIN_M=observer.M,
            GAIN_L=observer.L,
            START=relation.concrete.estimate,
        )
        tables += limits_code(self.limits, plant.input_dimension)
        if self._rate and self.start.last is not None:
            most = np.minimum(self._rate.most, np.finfo(float).max)
            tables += constants(RATE=most, FIRST=self.start.last)
        tables += filled("controllers.files", "plus_row.c", name)
        sizes = {"nodes": run.length, "loop": run.loop, "gains": len(observer.M)}
        sizes["has_rate"] = int(self._rate is not None)
        model = "node" if len(observer.A) > 1 else "0"
        step = filled(__package__, "tracking.c", name, gain_loop=gain_loop, model=model, **sizes)
        return CSource(
            kind="An output-feedback controller",
            formula="one nominal run",
            measures="y",
            plant=self.plant,
            states=plant.state_dimension,
            measurements=len(plant.E),
            inputs=plant.input_dimension,
            fields=[
                "long node; /* of the nominal run */",
                "long gain; /* the row of the filter's gains */",
                f"double estimate[{name.upper()}_STATES];",
                *[f"double last[{name.upper()}_INPUTS]; /* input */"] * sizes["has_rate"],
            ],
            code=tables + step,
        )

    def __repr__(self) -> str:
        run = self.relation.run
        end = "comes to rest" if run.period == 1 else f"ends in a cycle of {run.period:,} steps"
        return f"<RunTracker of a run that {end}, for {self.plant!r}>"


def _observer(filtered: FilteredPlant | LinearisedPlant) -> tuple[Tables, int]:
    """Its tables, and the row at which M and L go on after their last. The others have a row for
    each node, or one for all."""
    if isinstance(filtered, LinearisedPlant):
        return filtered.tables, filtered.loop
    plant = filtered.plant
    A, B, offset, C = (table[None] for table in (plant.A, plant.B, plant.offset, plant.C))
    bias = np.zeros((1, len(plant.C)))
    return Tables(A, B, offset, C, bias, filtered.M, filtered.L), filtered.steady_from


def _saved_relation(sections: Sections) -> TrackingRelation:
    saved = sections["tracker"]
    plant, estimate, K = restore(saved["plant"]), saved["estimate"], saved["K"]
    run = NominalRun(plant, saved["x"], saved["u"], saved["loop"])
    if isinstance(plant, TracedPlant):
        tables = Tables(*(saved[name] for name in Tables._fields))
        observed = LinearisedPlant(plant, tables, run.loop, estimate)
        error = NonlinearError(run, observed, K, saved["substeps"], saved["sigmas"])
        return NonlinearRelation(error, saved["steps"])
    filtered = FilteredPlant(plant, saved["M"], saved["L"], estimate)
    if "uncertain" not in sections:
        return TrackingRelation(run, filtered, K)
    family, centre, partition = (
        instance(name, restore(sections["uncertain"][name]), kind)
        for name, kind in _UNCERTAIN.items()
    )
    return UncertainRelation(family, centre, run, filtered, K, partition)


@reads("tracker", "run")
@reads("tracker", "run", "uncertain")
@reads("tracker", "run", "rate")
@reads("tracker", "run", "uncertain", "rate")
def read_run_tracker(sections: Sections) -> RunTracker:
    """The controller in a file, at the step at which it was saved."""
    relation, reached = _saved_relation(sections), sections["run"]
    plant = relation.concrete.plant
    limits = checked_limits(restore(sections["tracker"]["limits"]), plant.input_dimension)
    rate = last = None
    if "rate" in sections:
        rate = RateLimit(*(restore(sections["rate"][name]) for name in RateLimit._fields))
        last = vector("last", reached["last"], plant.input_dimension)
    tracker = RunTracker(relation, limits, rate)
    tracker.plants = (rate or relation)._plants
    estimate = vector("estimate", reached["estimate"], plant.state_dimension)
    tracker.state = TrackerState(integer("step", reached["step"]), estimate, last)
    return tracker
