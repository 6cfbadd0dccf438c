"""The paper's controller: a state-feedback one, refined to need only the sensors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from controllers.files.c_source import CSource, constants, filled, limits_code, plant_code
from controllers.files.portable import Sections, reads
from controllers.files.records import record, restore
from controllers.synthesis.policy_source import MEMORY_FIELD
from controllers.synthesis.state_feedback import StateFeedback, read_state_feedback
from relations import (
    FeedbackComposition,
    FeedforwardInterface,
    QuadraticRelation,
    SensorBasedInterface,
    Verdict,
)
from relations.linear.round_off import (
    added_to_certificate,
    counted_in,
    noise_sizes,
    until_saturation,
)
from transys import Box, CertificationError, GridAbstraction, HybridState, LTISystem
from transys.geometry.grid import MAX_TURNS
from transys.support.validation import Array, instance, vector

from .base import SensorFeedback, checked_limits, saturated

_KNOWN_INTERFACES = FeedforwardInterface, SensorBasedInterface


class ControllerState(NamedTuple):
    """The nominal model's state (x_bar, q), and the estimate x_hat."""

    nominal: HybridState
    estimate: Array


class OutputFeedback(SensorFeedback):
    """The nominal closed loop, the observer and the interface, as one controller.

    ``closed_loop`` is the paper's M_C: the feedback composition of the controlled hybrid model
    ``model`` with the plant and its observer. Without an observer the estimate is x_bar.

    With ``limits`` each input is clipped to that box, and the observer is told the clipped input.
    A run is then one of ``closed_loop`` until that first happens.
    """

    def __init__(
        self, nominal: StateFeedback, relation: QuadraticRelation, limits: Box | None = None
    ) -> None:
        self.limits = checked_limits(limits, relation.plant.input_dimension)
        self.nominal, self.relation, self.plant = nominal, relation, relation.plant
        self.model = nominal.controlled(relation.estimate)
        self.closed_loop = FeedbackComposition(self.model, relation.concrete, relation.interface)
        self.start = self.state = ControllerState(self.model.initial[0], relation.estimate)

    def nominal_at(self, state: ControllerState) -> Array:
        return state.nominal.x

    def advance(self, state: ControllerState, y: Array) -> tuple[Any, ControllerState]:
        planned, memory = self.nominal.move(*state.nominal)
        u = saturated(self.relation.interface(planned, state.nominal, state.estimate), self.limits)
        nominal = HybridState(self.model.system.step(state.nominal.x, planned), memory)
        observer = self.relation.observer
        estimate = nominal.x if observer is None else observer.next_estimate(state.estimate, u, y)
        return u, ControllerState(nominal, estimate)

    def verify(self) -> Verdict:
        """Check the nominal strategy, its start, the certificate and the round-off."""
        return self._as_it_runs(self._in_real_numbers()).from_a_reset(self.under_way)

    def _in_real_numbers(self) -> Verdict:
        self.nominal.controlled(self.relation.estimate)
        bound = self.relation.verify()
        return Verdict.of_all(
            [self.nominal.verify(), bound],
            f"the nominal model meets {self.nominal.formula!r}, and {bound.detail}",
        )

    def _as_it_runs(self, verdict: Verdict) -> Verdict:
        """A verdict about ``closed_loop``, for this controller's floats and limits."""
        relation, plant = self.relation, self.plant
        if type(relation.interface) in _KNOWN_INTERFACES:  # any other is assumed to be exact
            nominal, planned, cell = nominal_sizes(self.nominal, plant)
            sizes = nominal, planned, noise_sizes(plant, None)
            added = added_to_certificate(plant, relation.K, relation.L, relation.Q, sizes)
            verdict = counted_in(verdict, added, relation.epsilon + cell)
        return verdict if self.limits is None else until_saturation(verdict)

    def _require_data(self, verb: str) -> None:
        kind = type(self.relation.interface)
        if kind not in _KNOWN_INTERFACES:
            raise ValueError(
                f"this controller cannot be {verb}: it runs the Python code of {kind.__name__}"
            )

    def sections(self) -> Sections:
        self._require_data("saved")
        fields = "plant", "Q", "K", "L", "estimate", "epsilon"
        (nominal, memory), estimate = self.state
        run = {"nominal": nominal, "memory": memory, "estimate": estimate}
        return {
            "relation": {field: record(getattr(self.relation, field)) for field in fields},
            "run": run | {"limits": record(self.limits)},
        } | self.nominal.sections()

    def c_source(self, name: str) -> CSource:
        self._require_data("exported")
        relation, plant = self.relation, self.plant
        K = np.zeros(plant.B.T.shape) if relation.K is None else relation.K
        L = np.zeros(plant.C.T.shape) if relation.L is None else relation.L
        code = self.nominal.c_policy() + plant_code(plant)
        code += constants(GAIN_K=K, GAIN_L=L, START=relation.estimate)
        code += limits_code(self.limits, plant.input_dimension)
        size = f"[{name.upper()}_STATES];"
        return CSource(
            kind="An output-feedback controller",
            formula=self.nominal.formula,
            measures="y",
            plant=self.plant,
            states=plant.state_dimension,
            measurements=len(plant.C),
            inputs=plant.input_dimension,
            fields=[MEMORY_FIELD, f"double nominal{size}", f"double estimate{size}"],
            code=code + filled(__package__, "grid.c", name),
        )

    def __repr__(self) -> str:
        kind = "feedforward" if self.relation.K is None else "observer-based"
        return (
            f"<OutputFeedback: {kind}, within epsilon {self.relation.epsilon:.6g} of a nominal "
            f"model that meets {self.nominal.formula!r}>"
        )


def nominal_sizes(nominal: StateFeedback, model: LTISystem) -> tuple[Array, Array, float]:
    """Bounds on the state and the input of a nominal model, and the size of a cell's outputs."""
    abstraction = instance("abstraction", nominal.abstraction, GridAbstraction)
    grid, planned = abstraction.states, abs(abstraction.input_points).max(axis=0)
    # Along a periodic axis the state itself is not wrapped, and has a cell for many turns.
    turns = np.where(np.isin(range(grid.dimension), grid.periodic), 2 * MAX_TURNS + 1, 1)
    cell = np.where(grid.width > 0, grid.width, grid.step)
    return turns * grid.magnitude, planned, float(np.linalg.norm(abs(model.H) @ cell))


def differing_matrices(first: LTISystem, second: LTISystem) -> list[str]:
    """Those in which two noiseless models differ."""
    names = "A", "B", "H", "offset"
    return [
        name for name in names if not np.array_equal(getattr(first, name), getattr(second, name))
    ]


def saved_state(
    run: dict[str, Any], nominal: StateFeedback, start: ControllerState
) -> ControllerState:
    """The point that a saved run has reached, if it has the sizes of ``start``."""
    x = vector("nominal", run["nominal"], np.size(start.nominal.x))
    position = HybridState(x, nominal.strategy.checked_memory(run["memory"]))
    return ControllerState(position, vector("estimate", run["estimate"], np.size(start.estimate)))


def output_feedback(
    nominal: StateFeedback, relation: QuadraticRelation, limits: Box | None = None
) -> OutputFeedback:
    """The controller, if its parts fit and the certificate holds; see ``refine``."""
    instance("nominal", nominal, StateFeedback)
    instance("relation", relation, QuadraticRelation)
    abstraction = nominal.abstraction
    if not isinstance(abstraction, GridAbstraction) or not isinstance(
        abstraction.system, LTISystem
    ):
        raise ValueError("nominal must be synthesised on a GridAbstraction of an LTISystem")
    if differing := differing_matrices(abstraction.system, relation.plant):
        raise ValueError(f"nominal and relation are for different plants: {differing[0]} differs")
    if not (verdict := relation.verify()):
        raise CertificationError(f"relation {verdict}; get one from certify")
    return OutputFeedback(nominal, relation, limits)


@reads("controller", "relation", "run")
def read_output_feedback(sections: Sections) -> OutputFeedback:
    """The controller in a file, at the step at which it was saved."""
    nominal = read_state_feedback(sections)
    arguments = {name: restore(value) for name, value in sections["relation"].items()}
    limits = restore(sections["run"].get("limits"))
    controller = output_feedback(nominal, QuadraticRelation(**arguments), limits)
    controller.state = saved_state(sections["run"], nominal, controller.start)
    return controller
