"""Refine a state-feedback controller to one that needs only the sensors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from controllers.files.savable import Savable
from controllers.games.state_feedback import StateFeedback
from relations import FeedbackComposition, QuadraticRelation, Verdict
from transys import CertificationError, GridAbstraction, HybridState, LTISystem
from transys.support.validation import Array, instance, vector
from transys.support.values import Summarised


class ControllerState(NamedTuple):
    """The nominal model's state (x_bar, q), and the estimate x_hat."""

    nominal: HybridState
    estimate: Array


class OutputFeedback(Savable, Summarised):
    """The nominal closed loop, the observer and the interface, as one controller.

    ``closed_loop`` is the paper's M_C: the feedback composition of the controlled hybrid model
    ``model`` with the plant and its observer. Without an observer the estimate is x_bar.
    """

    def __init__(self, nominal: StateFeedback, relation: QuadraticRelation) -> None:
        self.nominal, self.relation = nominal, relation
        self.model = nominal.controlled(relation.estimate)
        self.closed_loop = FeedbackComposition(self.model, relation.concrete, relation.interface)
        self.start = self.state = ControllerState(self.model.initial[0], relation.estimate)

    @property
    def estimate(self) -> Array:
        """x_hat at the present step."""
        return self.state.estimate.copy()

    @property
    def nominal_state(self) -> Array:
        """x_bar at the present step."""
        return self.state.nominal.x.copy()

    def reset(self) -> None:
        """Go back to step 0."""
        self.state = self.start

    def advance(self, state: ControllerState, y: Array) -> tuple[Any, ControllerState]:
        """The input and the next state. Changes nothing, and takes one run in each row of ``y``."""
        planned, memory = self.nominal.move(*state.nominal)
        u = self.relation.interface(planned, state.nominal, state.estimate)
        nominal = HybridState(self.model.system.step(state.nominal.x, planned), memory)
        observer = self.relation.observer
        estimate = nominal.x if observer is None else observer.next_estimate(state.estimate, u, y)
        return u, ControllerState(nominal, estimate)

    def step(self, y: ArrayLike) -> Array:
        """Take y(t), return u(t), and advance. After an error the controller is as it was."""
        measured = vector("the measurement y", y, len(self.relation.plant.C))
        with np.errstate(over="ignore", invalid="ignore"):
            u, state = self.advance(self.state, measured)
        if not (np.isfinite(u).all() and np.isfinite(state.estimate).all()):
            raise ValueError("the measurement y is so large that the estimate overflows")
        self.state = state
        return u

    def verify(self) -> Verdict:
        """Check the nominal strategy, its start and the certificate."""
        self.nominal.controlled(self.relation.estimate)
        bound = self.relation.verify()
        return Verdict.of_all(
            [self.nominal.verify(), bound],
            f"the nominal model meets {self.nominal.formula!r}, and {bound.detail}",
        )

    def __repr__(self) -> str:
        kind = "feedforward" if self.relation.K is None else "observer-based"
        return (
            f"<OutputFeedback: {kind}, within epsilon {self.relation.epsilon:.6g} of a nominal "
            f"model that meets {self.nominal.formula!r}>"
        )


def refine(nominal: StateFeedback, relation: QuadraticRelation) -> OutputFeedback:
    """A controller for the real plant, which keeps it within ``relation.epsilon`` of the nominal
    model under ``nominal``. It is that model, not the plant, that meets the formula.

    Raises ``CertificationError`` if the relation fails its check, and ``Unrealizable`` if the
    relation's ``estimate``, where the nominal model starts, is outside the winning set.
    """
    instance("nominal", nominal, StateFeedback)
    instance("relation", relation, QuadraticRelation)
    abstraction = nominal.abstraction
    if not isinstance(abstraction, GridAbstraction) or not isinstance(
        abstraction.system, LTISystem
    ):
        raise ValueError("nominal must be synthesised on a GridAbstraction of an LTISystem")
    for name in ("A", "B", "H", "offset"):
        if not np.array_equal(getattr(abstraction.system, name), getattr(relation.plant, name)):
            raise ValueError(f"nominal and relation are for different plants: {name} differs")
    if not (verdict := relation.verify()):
        raise CertificationError(f"relation {verdict}; get one from certify")
    return OutputFeedback(nominal, relation)
