"""Control a finite system so that a specification, itself a finite system, simulates it.

A pair of their states wins if the outputs are within epsilon, and the system has an action each of
whose successors wins beside some successor of the specification's state. ``enforce`` starts from
all pairs that are near enough, and strikes out those with no such action until none is left.

The pairs that any controller's closed loop visits are never struck out. So if a start has lost its
pairs with all the specification's starts, there is no controller. ``verify()`` takes nothing from
that search on trust: it builds the closed loop, and decides the simulation afresh.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from controllers.files.portable import Portable, Sections, reads
from controllers.files.records import record, restore
from relations import Verdict, satisfies
from relations.finite.largest import all_distances, strike_out
from relations.finite.numbering import moves
from transys import FiniteSystem, OutOfDomain, Unrealizable
from transys.support.validation import Mask, instance, number


class Enforcer(Portable):
    """Keeps a state of the specification beside the system's, and moves so that one always fits."""

    def __init__(
        self,
        system: FiniteSystem,
        specification: FiniteSystem,
        epsilon: float,
        winning: Mask,
        shadow: Any = None,
    ) -> None:
        self.system, self.specification, self.epsilon = system, specification, epsilon
        self.winning = winning  # by the specification's state, and the system's
        self.shadow = shadow  # the specification's state, which is None before the first step

    @property
    def domain_size(self) -> int:
        """The number of states from which a run can start."""
        return sum(map(self.wins, self.system.states))

    def _fitting(self, previous: Any, x: Any) -> Hashable | None:
        """A state of the specification that can come next, and wins beside ``x``."""
        specification, column = self.specification, self.system.index(x)
        options = specification.initial if previous is None else specification.graph[previous]
        if column is None:
            return None
        return next((s for s in options if self.winning[specification.index(s), column]), None)

    def _safe_actions(self, shadow: Any, x: Any) -> Iterator[Any]:
        for action in self.system.actions(x):
            if all(self._fitting(shadow, y) is not None for y in self.system.successors(x, action)):
                yield action

    def wins(self, x: Any) -> bool:
        """Whether a run that starts at ``x`` can be kept within the specification."""
        return self._fitting(None, x) is not None

    def reset(self, x: Any = None) -> None:
        """Begin a new run. Raises ``OutOfDomain`` if its start ``x`` does not win."""
        if x is not None and not self.wins(x):
            raise OutOfDomain(f"the start {x!r} is outside the winning set")
        self.shadow = None

    def move(self, x: Any, previous: Any) -> tuple[Any, Any]:
        """The action and the specification's state, given its ``previous``. Changes nothing."""
        if (shadow := self._fitting(previous, x)) is None:
            raise OutOfDomain(f"the state {x!r} has left the winning set")
        for action in self._safe_actions(shadow, x):
            return action, shadow
        raise OutOfDomain(f"no action of {x!r} stays in the winning set")

    def step(self, x: Any) -> Any:
        """The action for the state ``x``. After an error the controller is as it was."""
        action, self.shadow = self.move(x, self.shadow)
        return action

    def closed_loop(self) -> FiniteSystem:
        """The paper's C x Sigma, with states (system's state, specification's state)."""
        return self._closed_loop(self.system.initial)

    def _closed_loop(self, starts: Iterable[Any]) -> FiniteSystem:
        initial = [(x, self._fitting(None, x)) for x in starts]
        pending, transitions = list(initial), []
        outputs = {state: self.system.output(state[0]) for state in initial}
        for x, shadow in pending:
            moves = itertools.islice(self._safe_actions(shadow, x), 1)
            for action, y in ((u, y) for u in moves for y in self.system.successors(x, u)):
                following = y, self._fitting(shadow, y)
                transitions.append(((x, shadow), action, following))
                if following not in outputs:
                    outputs[following] = self.system.output(y)
                    pending.append(following)
        return FiniteSystem(transitions, initial, outputs)

    def verify(self) -> Verdict:
        """Decide afresh whether the closed loop from every winning start never blocks, and the
        specification simulates it."""
        if losing := [x for x in self.system.initial if not self.wins(x)]:
            return Verdict.failure("initial", f"the start {losing[0]!r} does not win", losing[0])
        loop = self._closed_loop(filter(self.wins, self.system.states))
        if stuck := [state for state in loop.states if not loop.actions(state)]:
            return Verdict.failure("closure", f"there is no move in {stuck[0]!r}", stuck[0])
        return satisfies(loop, self.specification, self.epsilon).from_a_reset(
            self.shadow is not None
        )

    def sections(self) -> Sections:
        fields = "system", "specification", "epsilon", "winning", "shadow"
        return {"enforcer": {field: record(getattr(self, field)) for field in fields}}

    def __repr__(self) -> str:
        return f"<Enforcer of {self.specification!r} on {self.system!r}>"


@reads("enforcer")
def _read_enforcer(sections: Sections) -> Enforcer:
    found = Enforcer(**{name: restore(value) for name, value in sections["enforcer"].items()})
    if found.winning.shape != (len(found.specification.states), len(found.system.states)):
        raise ValueError("the table of winning pairs does not fit the systems")
    return found


def enforce(system: FiniteSystem, specification: FiniteSystem, epsilon: float = 0) -> Enforcer:
    """A controller that never blocks, and whose closed loop ``specification`` simulates.

    Nondeterminism in ``system``, and the choice of its initial state, are the opponent's. Raises
    ``Unrealizable`` if there is no such controller. This is the simulation game of Tabuada, 2009.

    >>> lamp = FiniteSystem([(s, t, t) for s in "01" for t in "01"], "0", {"0": "off", "1": "on"})
    >>> blink = FiniteSystem([(0, None, 1), (1, None, 0)], [0], {0: "off", 1: "on"})
    >>> controller = enforce(lamp, blink)
    >>> controller.step("0"), controller.step("1")
    ('1', '0')
    """
    instance("system", system, FiniteSystem), instance("specification", specification, FiniteSystem)
    if not system.initial:
        raise ValueError("system has no initial state")
    # The specification gets one choice in each state, so any of its successors may do.
    none, some = np.zeros_like(specification.edges.action), np.zeros_like(system.edges.action)
    leader, follower = moves(specification, none, none), moves(system, some, system.edges.action)
    winning = number("epsilon", epsilon) >= all_distances(system, specification).T
    winning = np.ascontiguousarray(winning & (np.diff(leader.first_choice) > 0)[:, None])
    strike_out(leader, follower, winning, alternating=True, two_way=False)
    controller = Enforcer(system, specification, float(epsilon), winning)
    for x in system.initial:
        if not controller.wins(x):
            raise Unrealizable(
                f"the start {x!r} is outside the winning set: from it the opponent can force an "
                "output that specification does not allow after its own moves so far, or a state "
                "with no input"
            )
    return controller
