"""Whether a relation can carry a controller from its abstract system to its concrete one.

A simulation says that the concrete system *can* follow. A controller needs that it *must*, since it
does not choose among the successors of its input. The two are the same where an input has one
successor. Elsewhere the relation has to hold as an alternating simulation, with its interface.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from transys import FiniteSystem, TransitionSystem
from transys.system import member

from .algebra import Composition
from .base import SimulationRelation
from .verdict import Verdict


def links_of(relation: SimulationRelation) -> list[SimulationRelation]:
    """The parts of a composition, from the abstract end; or the relation alone."""
    if isinstance(relation, Composition):
        return [*links_of(relation.first), *links_of(relation.second)]
    return [relation]


def check_for_control(relation: SimulationRelation) -> Verdict:
    """The relation's own verdict, weakened by what is needed beyond it."""
    own = relation.verify()
    unsettled = (link for link in links_of(relation) if own and not _must_follow(link))
    return Verdict.of_all([own, *map(_check_as_alternating, unsettled)], own.detail)


def _must_follow(link: SimulationRelation) -> bool:
    """Whether the link's own conditions already speak of every concrete successor."""
    if link.alternating:
        return True
    if isinstance(link.concrete, FiniteSystem):  # whose interface may be derived from the pairs
        return _has_one_successor(link.abstract) and _has_one_successor(link.concrete)
    return _has_one_successor(link.concrete)


def _has_one_successor(system: TransitionSystem) -> bool:
    if isinstance(system, FiniteSystem):
        return len({edge[:2] for edge in system.transitions}) == len(system.transitions)
    return getattr(system.successors, "single_valued", False)


def _check_as_alternating(link: SimulationRelation) -> Verdict:
    verdict = _Alternating(link).verify()
    if verdict:
        return verdict
    remark = ", whichever successor its input has; a controller cannot choose among them"
    return replace(verdict, detail=verdict.detail + remark)


class _Alternating(SimulationRelation):
    """The same pairs and interface, with the concrete system's successor left to an opponent."""

    alternating = True

    def __init__(self, link: SimulationRelation) -> None:
        super().__init__(link.abstract, link.concrete, link.epsilon, link.interface)
        self.link = link

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        return self.link.contains(abstract_state, concrete_state)

    def distance(self, abstract_state: Any, concrete_state: Any) -> float:
        return self.link.distance(abstract_state, concrete_state)

    def partners(self, abstract_state: Any) -> Any:
        return self.link.partners(abstract_state)

    def replies(self, action: Any, abstract_state: Any, concrete_state: Any) -> list[Any]:
        assert self.interface is not None
        try:
            reply = self.interface(action, abstract_state, concrete_state)
        except ValueError:  # the interface says that it has no answer
            return []
        return [reply] if member(self.concrete.actions(concrete_state), reply) else []
