"""Look for a violation of any relation's conditions: at one pair, along runs, or everywhere.

The conditions are those of ``SimulationRelation``, and each is tested as it is defined, through the
systems' own methods. Between finite systems every pair and every action is tried, which is a proof.
Otherwise runs are drawn, which can only refute.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from transys import FiniteSystem
from transys.support.values import counted
from transys.system import elements, is_finite, member

from .base import SimulationRelation
from .sampling import Chooser, RandomChooser, draw, is_empty
from .verdict import Verdict

_RUNS, STEPS, _MAX_PAIRS = 100, 20, 10_000_000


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
        if self.backward:
            detail = f"in the inverse, {detail}"
        return Verdict.failure(self.condition, detail, self)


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


class Tally:
    """The runs that took place, for the words of a sampled verdict."""

    def __init__(self) -> None:
        self.runs = self.longest = 0

    def count(self, steps: int) -> None:
        """One more run, of that many steps."""
        self.runs, self.longest = self.runs + 1, max(self.longest, steps)

    def __str__(self) -> str:
        return f"up to {counted(self.runs, 'run')} of {counted(self.longest, 'step')}"


def walk(
    relation: SimulationRelation,
    chooser: Chooser,
    steps: int,
    tally: Tally,
    pair: tuple[Any, Any] | None = None,
) -> Counterexample | None:
    """Look for a violation along one run, from an initial pair or from the related ``pair``."""
    if pair is None:
        leaders, followers = relation.abstract.initial_states(), relation.concrete.initial_states()
        if is_empty(leaders):
            return None
        a = draw(leaders, chooser)
        guesses = [] if is_finite(followers) else [draw(followers, chooser)]
        if not (starts := starts_for(relation, a, *guesses)):
            if is_finite(followers):
                return Counterexample("initial", a)
            if hint := _forgot_to_return(relation, a, [*relation.partners(a), *guesses]):
                raise ValueError(f"found no initial concrete state related to {a!r}{hint}")
            raise ValueError(
                f"found no initial concrete state related to {a!r}, and there are too many to try; "
                f"if there is one, write {type(relation).__name__}.partners to name it"
            )
        pair = a, draw(starts, chooser)
    path = [pair]
    while True:
        a, b = path[-1]
        if not relation.distance(a, b) <= relation.epsilon * (1 + 1e-12):
            return Counterexample("output", a, b, path=tuple(path))
        actions = relation.abstract.actions(a)
        if len(path) > steps or is_empty(actions):
            break
        found = follow(relation, a, b, draw(actions, chooser))
        if isinstance(found, Counterexample):
            return replace(found, path=tuple(path))
        if not found:
            break
        path.append(draw(found, chooser))
    tally.count(len(path) - 1)
    return None


def _forgot_to_return(relation: SimulationRelation, a: Any, options: Iterable[Any]) -> str:
    """The end of a message, if ``contains`` has no answer for any of these initial states."""
    space = relation.concrete.initial_states()
    answers = [relation.contains(a, b) for b in options if member(space, b)]
    if not answers or any(answer is not None for answer in answers):
        return ""
    return f": {type(relation).__name__}.contains returned None; it must return True or False"


def explained(relation: SimulationRelation, found: Counterexample) -> Verdict:
    """The false verdict, which says if the cause is a ``contains`` that returns nothing."""
    verdict, starts = found.verdict(), relation.concrete.initial_states()
    if found.condition != "initial" or found.backward or not is_finite(starts):
        return verdict
    hint = _forgot_to_return(relation, found.abstract_state, elements("initial", starts)[:10])
    return replace(verdict, detail=verdict.detail + hint)


def too_many_pairs(relation: SimulationRelation) -> bool:
    """Whether both systems are finite, and too large for ``check`` to try every case."""
    ends = relation.abstract, relation.concrete
    sizes = [len(system.states) if isinstance(system, FiniteSystem) else 0 for system in ends]
    return sizes[0] * sizes[1] > _MAX_PAIRS


def directions(relation: SimulationRelation) -> list[tuple[SimulationRelation, bool]]:
    """The relation and, for a bisimulation, its inverse; each with whether it is that inverse."""
    return [(relation, False), *([(relation.inverse(), True)] if relation.two_way else [])]


def check(relation: SimulationRelation) -> Verdict:
    """Every case if both systems are finite, and otherwise seeded runs."""
    finite = all(isinstance(s, FiniteSystem) for s in (relation.abstract, relation.concrete))
    chooser, tally = RandomChooser(0), Tally()
    for claim, backward in directions(relation):
        runs = (
            [_every_case(claim)]
            if finite
            else (walk(claim, chooser, STEPS, tally) for _ in range(_RUNS))
        )
        if found := next(filter(None, runs), None):
            return explained(relation, replace(found, backward=backward))
    if finite:
        return Verdict.proof("the conditions hold for every pair of states")
    return Verdict.sampled(f"no violation in {tally}")


def _every_case(relation: Any) -> Counterexample | None:
    leaders, followers = relation.abstract.states, relation.concrete.states
    if too_many_pairs(relation):
        count = len(leaders) * len(followers)
        raise ValueError(
            f"there are {count:,} pairs of states to try, past the limit of {_MAX_PAIRS:,}; list "
            "the related ones in a FiniteSimulation"
        )
    for a in relation.abstract.initial:
        if not starts_for(relation, a):
            return Counterexample("initial", a)
    for a, b in ((a, b) for a in leaders for b in followers if relation.contains(a, b)):
        if not relation.distance(a, b) <= relation.epsilon:
            return Counterexample("output", a, b)
        for action in relation.abstract.actions(a):
            if isinstance(found := follow(relation, a, b, action), Counterexample):
                return found
    return None
