"""The conditions of a simulation relation at one pair of states, and their violations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from transys.system import elements, is_finite, member

from .base import SimulationRelation
from .verdict import Verdict


@dataclass(frozen=True)
class Counterexample:
    """Where a relation fails.

    For ``initial``, ``abstract_state`` has no related initial state. For ``output``, the two states
    are related but too far apart. For ``transition``, they are related but the abstract ``action``
    has no answer; ``successor`` is the state that cannot be matched. If ``backward``, all of this
    is about the inverse relation.

    ``path`` lists pairs of states. In a sampled check they lead to the violation. For a largest
    relation they are a play from the unrelated initial state, in which the follower holds out as
    long as it can.
    """

    condition: str
    abstract_state: Any
    concrete_state: Any = None
    action: Any = None
    successor: Any = None
    backward: bool = False
    path: tuple[tuple[Any, Any], ...] = ()

    def replay(self, relation: SimulationRelation) -> bool:
        """Whether ``relation`` still fails here, judged by its systems' own methods."""
        relation = relation.inverse() if self.backward else relation
        a, b = self.abstract_state, self.concrete_state
        if self.condition == "initial":
            return member(relation.abstract.initial_states(), a) and not starts_for(relation, a)
        if not relation.contains(a, b):
            return False
        if self.condition == "output":
            return not relation.distance(a, b) <= relation.epsilon
        enabled = member(relation.abstract.actions(a), self.action)
        return enabled and isinstance(follow(relation, a, b, self.action), Counterexample)

    def verdict(self) -> Verdict:
        """The false verdict that carries this counterexample."""
        a, b = repr(self.abstract_state), repr(self.concrete_state)
        detail = {
            "initial": f"the initial state {a} is related to no initial state",
            "output": f"{a} and {b} are related, but their outputs are more than epsilon apart",
            "transition": f"{a} and {b} are related, but {b} cannot answer {self.action!r}",
        }[self.condition]
        return Verdict.failure(self.condition, "in the inverse, " * self.backward + detail, self)


def starts_for(relation: SimulationRelation, abstract_state: Any, *guesses: Any) -> list[Any]:
    """Initial concrete states that are related to this one: all of them, if there are few."""
    space = relation.concrete.initial_states()
    if not is_finite(space) or isinstance(space, range):  # a grid's range can be very long
        options = [b for b in (*relation.partners(abstract_state), *guesses) if member(space, b)]
        found = [b for b in options if relation.contains(abstract_state, b)]
        if found or not is_finite(space):
            return found
    return [b for b in elements("initial", space) if relation.contains(abstract_state, b)]


def follow(
    relation: SimulationRelation, a: Any, b: Any, action: Any
) -> list[tuple[Any, Any]] | Counterexample:
    """The related pairs that can come after (a, b) under ``action``, or why it has no answer."""
    leaders = list(relation.abstract.successors(a, action))
    options = [list(relation.concrete.successors(b, u)) for u in relation.replies(action, a, b)]
    pairs: list[tuple[Any, Any]] = []
    stray = None
    if not relation.alternating:
        for leader in leaders:
            found = [(leader, y) for ys in options for y in ys if relation.contains(leader, y)]
            if not found:
                return Counterexample("transition", a, b, action, leader)
            pairs += found
        return pairs
    for followers in filter(None, options):
        matches = [[(x, y) for x in leaders if relation.contains(x, y)] for y in followers]
        if all(matches):
            return [pair for found in matches for pair in found]
        stray = followers[[len(found) for found in matches].index(0)]
    return Counterexample("transition", a, b, action, stray)
