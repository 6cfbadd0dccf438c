"""What the controllers that run a gridded model beside a sensed plant have in common."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

from controllers.files.c_source import CSource, limits_code
from controllers.files.portable import Sections
from controllers.synthesis.policy_source import MEMORY_FIELD
from controllers.synthesis.state_feedback import StateFeedback, read_state_feedback
from relations import SimulationRelation, Verdict
from transys import CertificationError, HybridState
from transys.support.validation import Array

from .base import SensorFeedback, saturated
from .grid import ControllerState
from .refined_loop import RefinedLoop


class ModelFollower(SensorFeedback):
    """The nominal closed loop, with the interface and the observer of ``relation``.

    A subclass writes ``next_nominal``, and ``sections`` and ``c_source`` with the help of these.
    """

    def __init__(self, loop: RefinedLoop, plant: Any, noise: Any, estimate: Array) -> None:
        if not isinstance(loop.model.nominal, StateFeedback) or loop.model.abstraction is None:
            raise ValueError("nominal must be synthesised on a GridAbstraction of the model")
        self.closed_loop, self.model, self.nominal = loop, loop.model, loop.model.nominal
        self.relation: Any = loop.relation
        self.plant, self.noise = plant, noise
        self.start = self.state = ControllerState(loop.model.start, estimate)

    @abstractmethod
    def next_nominal(self, x: Array, planned: Array) -> Array:
        """One step of the model, rounded as the exported C rounds it."""

    def applied(self, u: Array) -> Array:
        """What the plant gets, when the interface gives ``u``."""
        return saturated(u, self.limits)

    def _as_it_runs(self, verdict: Verdict) -> Verdict:
        """A verdict about ``closed_loop``, for this controller's floats and limits."""
        return verdict

    def nominal_at(self, state: ControllerState) -> Array:
        return state.nominal.x

    def nominal_move(self, state: HybridState) -> tuple[Array, HybridState]:
        """The nominal model's input, and its next state."""
        planned, memory = self.nominal.move(*state)
        return planned, HybridState(self.next_nominal(state.x, planned), memory)

    def advance(self, state: ControllerState, y: Array) -> tuple[Any, ControllerState]:
        (planned, nominal), observer = self.nominal_move(state.nominal), self.relation.observer
        known = y if observer is None else state.estimate
        u = self.applied(self.relation.interface(planned, state.nominal, known))
        if observer is None:
            return u, ControllerState(nominal, self.plant.next_state(y, u))
        return u, ControllerState(nominal, observer.next_estimate(state.estimate, u, y))

    def verify(self) -> Verdict:
        """Check the nominal strategy, that it keeps to the relation's bounds, the relation, and
        the round-off."""
        try:
            loop = RefinedLoop(self.nominal, self.relation, self.start.nominal.x)
        except ValueError as error:
            return Verdict.failure("initial", str(error), self.start.nominal.x)
        return self._as_it_runs(loop.verify()).from_a_reset(self.under_way)

    def shared_sections(self) -> Sections:
        """The nominal controller, its start, and the point that the run has reached."""
        (nominal, memory), estimate = self.state
        run = {"start": self.start.nominal.x, "nominal": nominal, "memory": memory}
        return {"run": run | {"estimate": estimate}} | self.nominal.sections()

    def c_file(self, name: str, code: str) -> CSource:
        """The source, given what follows the nominal policy."""
        return CSource(
            kind="An output-feedback controller",
            formula=self.nominal.formula,
            measures="y",
            plant=self.plant,
            states=self.plant.state_dimension,
            measurements=len(self.plant.C),
            inputs=self.plant.input_dimension,
            fields=[
                MEMORY_FIELD,
                f"double nominal[{self.start.nominal.x.size}];",
                f"double estimate[{name.upper()}_STATES];",
            ],
            code=self.nominal.c_policy()
            + limits_code(self.limits, self.plant.input_dimension)
            + code,
        )


def saved_loop(sections: Sections, relation: SimulationRelation) -> RefinedLoop:
    """The loop in a file, if its relation holds. One that fails only by round-off still runs, and
    its ``verify()`` says so."""
    if not (verdict := relation.verify()) and verdict.condition != "round-off":
        raise CertificationError(f"relation {verdict}")
    return RefinedLoop(read_state_feedback(sections), relation, sections["run"]["start"])
