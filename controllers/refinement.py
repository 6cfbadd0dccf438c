"""Carry a nominal controller to a plant, through a relation."""

from __future__ import annotations

from typing import Any

import numpy as np

from relations import QuadraticRelation, SimulationRelation
from transys import CertificationError
from transys.support.validation import instance, vector
from transys.support.values import listing

from .feedback.any_relation import RelationFeedback
from .feedback.grid import output_feedback
from .feedback.model_follower import FOLLOWERS
from .feedback.nominal_model import Nominal
from .feedback.refined_loop import RefinedLoop
from .synthesis.state_feedback import StateFeedback


def refine(nominal: Nominal, relation: SimulationRelation, start: Any = None) -> Any:
    """A controller for the relation's concrete system, which keeps it within ``relation.epsilon``
    of the abstract one under ``nominal``. It is that model, not the plant, that meets the formula.

    ``relation`` needs an interface, and may be a composition. The nominal model begins at
    ``start``, or at its one initial state. The result's ``step`` takes the concrete state, or y if
    the relation has an observer. Its ``verify()`` is as strong as the weakest link.

    Raises ``CertificationError`` if the relation fails its check or round-off would spoil it, and
    ``Unrealizable`` if the start is outside the winning set.

    >>> from controllers import synthesize
    >>> from relations import largest_alternating_simulation
    >>> from transys import FiniteSystem
    >>> model = FiniteSystem([(0, "go", 1), (1, "go", 0)], [0], {0: "off", 1: "on"})
    >>> lamp = FiniteSystem([("a", "up", "b"), ("b", "down", "a")], "a", {"a": "off", "b": "on"})
    >>> relation = largest_alternating_simulation(model, lamp)
    >>> controller = refine(synthesize(model, "G F on"), relation)
    >>> controller.step("a"), controller.step("b"), controller.verify().status
    ('up', 'down', 'proved')
    """
    instance("relation", relation, SimulationRelation)
    if isinstance(relation, QuadraticRelation):
        estimate = relation.estimate
        if start is not None and not np.array_equal(vector("start", start), estimate):
            raise ValueError(
                f"start must be the relation's estimate, {listing(estimate)}: its certificate is "
                "for that start. Pass estimate= to certify for another"
            )
        return _fit_to_run(output_feedback(instance("nominal", nominal, StateFeedback), relation))
    loop = RefinedLoop(nominal, relation, start)
    if not (verdict := loop.check_relation()):
        raise CertificationError(f"{type(relation).__name__} {verdict}")
    if type(relation) in FOLLOWERS:
        return _fit_to_run(FOLLOWERS[type(relation)](loop))
    return RelationFeedback(loop)


def _fit_to_run(controller: Any) -> Any:
    """The controller, unless its round-off spoils what its relation proves."""
    if not (verdict := controller._as_it_runs(controller.relation.verify())):
        raise CertificationError(f"the controller {verdict}")
    return controller
