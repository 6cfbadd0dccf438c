"""The paper's controller: a state-feedback one, refined to need only the sensors.

Its interface and its observer are ::

    u = u_bar + K (x_bar - x_hat),        x_hat' = A x_hat + B u + offset + L (y - C x_hat)

The noiseless model x_bar runs inside it, under the nominal controller, and never hears of y. So it
meets the formula if its strategy is right and its start wins. It has the plant's A, B, H and
offset, so the errors x_hat - x_bar and x - x_hat follow a linear system that u_bar does not enter.
The relation's certificate bounds what that adds to z. ``verify()`` checks each of these things, and
then counts round-off. It is the model, not the plant, that is proved to meet the formula.
"""

from __future__ import annotations

from controllers.files.c_source import CSource, filled
from controllers.files.portable import Sections, reads
from controllers.files.records import record, restore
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
from transys import Box, CertificationError, GridAbstraction, LTISystem
from transys.support.validation import Array, instance

from .base import checked_limits
from .model_follower import ControllerState, ModelFollower, linear_plant_code, nominal_sizes
from .nominal_model import differing_matrices

_KNOWN_INTERFACES = FeedforwardInterface, SensorBasedInterface


class OutputFeedback(ModelFollower):
    """The nominal closed loop, the observer and the interface, as one controller.

    ``closed_loop`` is the paper's M_C: the feedback composition of the controlled hybrid model
    ``model`` with the plant and its observer. Without an observer the estimate is x_bar.

    With ``limits`` each input is clipped to that box, and the observer is told the clipped input.
    A run is then one of ``closed_loop`` until that first happens.
    """

    def __init__(
        self, nominal: StateFeedback, relation: QuadraticRelation, limits: Box | None = None
    ) -> None:
        _require_one_plant(nominal, relation)
        self.limits = checked_limits(limits, relation.plant.input_dimension)
        self.nominal, self.relation, self.plant = nominal, relation, relation.plant
        self.model = nominal.controlled(relation.estimate)
        self.closed_loop = FeedbackComposition(self.model, relation.concrete, relation.interface)
        self.start = self.state = ControllerState(self.model.initial[0], relation.estimate)

    def next_nominal(self, x: Array, planned: Array) -> Array:
        return self.model.system.step(x, planned)

    def verify(self) -> Verdict:
        """Check the nominal strategy, its start, the certificate and the round-off."""
        return self._as_it_runs(self._in_real_numbers()).from_a_reset(self.under_way)

    def _in_real_numbers(self) -> Verdict:
        try:
            _require_one_plant(self.nominal, self.relation)
        except ValueError as error:
            return Verdict.failure("dynamics", str(error), None)
        self.nominal.controlled(self.relation.estimate)
        bound = self.relation.verify()
        return Verdict.of_all(
            [self.nominal.verify(), bound],
            f"the nominal model meets {self.nominal.formula!r}, and {bound.detail}",
        )

    def _as_it_runs(self, verdict: Verdict) -> Verdict:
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
        return {
            "relation": {field: record(getattr(self.relation, field)) for field in fields},
            "run": self._reached() | {"limits": record(self.limits)},
        } | self.nominal.sections()

    def c_source(self, name: str) -> CSource:
        self._require_data("exported")
        return self.c_file(
            name, linear_plant_code(self.plant) + filled(__package__, "grid.c", name)
        )

    def __repr__(self) -> str:
        kind = "feedforward" if self.relation.K is None else "observer-based"
        return (
            f"<OutputFeedback: {kind}, within epsilon {self.relation.epsilon:.6g} of a nominal "
            f"model that meets {self.nominal.formula!r}>"
        )


def _require_one_plant(nominal: StateFeedback, relation: QuadraticRelation) -> None:
    instance("nominal", nominal, StateFeedback)
    instance("relation", relation, QuadraticRelation)
    abstraction = nominal.abstraction
    if not isinstance(abstraction, GridAbstraction) or not isinstance(
        abstraction.system, LTISystem
    ):
        raise ValueError("nominal must be synthesised on a GridAbstraction of an LTISystem")
    if differing := differing_matrices(abstraction.system, relation.plant):
        raise ValueError(f"nominal and relation are for different plants: {differing[0]} differs")


def output_feedback(
    nominal: StateFeedback, relation: QuadraticRelation, limits: Box | None = None
) -> OutputFeedback:
    """The controller, if its parts fit and the certificate holds; see ``refine``."""
    _require_one_plant(nominal, relation)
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
    controller._resume(sections["run"])
    return controller
