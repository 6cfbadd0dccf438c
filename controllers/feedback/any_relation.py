"""The controller that any relation with an interface gives.

It is the loop of ``refined_loop``, where the argument stands, with the real plant in the last
place. It keeps the successors that each other system may have, and picks related ones once it sees
the plant's state. An observer cannot see that, so the system above the plant must then have one
successor, and begin where the last link says that it holds.
"""

from __future__ import annotations

import copy
from typing import Any, NamedTuple, NoReturn

import numpy as np

from controllers.files.c_source import CSource
from controllers.files.portable import Portable, Sections
from relations import QuadraticRelation, SimulationRelation, Verdict
from transys import Box, HybridState, Observer, OutOfDomain
from transys.support.validation import Array, integer, vector
from transys.system import member

from .refined_loop import RefinedLoop, is_the_users


class FollowerState(NamedTuple):
    """The nominal controller's ``memory``, the states that each system but the plant may be in
    (``None`` at step 0), and the observer's ``estimate``."""

    memory: Any
    options: tuple[list[Any], ...] | None
    estimate: Any


class RelationFeedback(Portable):
    """Runs the nominal model, and any systems in the middle of a composition, beside the plant.

    ``step`` takes the plant's state, or y if the last link has an observer. Of the successors that
    the other systems have, it goes on with ones that are related to what the plant did.
    """

    def __init__(self, loop: RefinedLoop) -> None:
        self.closed_loop, self.relation, self.model = loop, loop.relation, loop.model
        self.nominal, self.observer = loop.model.nominal, _observer_of(loop.links[-1])
        starts = loop.relation.concrete.initial_states()
        self._state_size = starts.dimension if isinstance(starts, Box) else None
        self.start = FollowerState(loop.model.start.q, None, None)
        if self.observer is not None:
            first = self._unobserved_start()
            estimate = self.observer.first_estimate(first[-1])
            self.start = FollowerState(loop.model.start.q, tuple([x] for x in first), estimate)
        self.state = self.start

    def _unobserved_start(self) -> tuple[Any, ...]:
        """The plant cannot be seen to be related, so the last link's own start must be kept."""
        loop, last = self.closed_loop, self.closed_loop.links[-1]
        options, allowed = loop.first_options([]), last.abstract.initial_states()
        if len(options) > 1 and isinstance(allowed, Box) and allowed.bounded:
            options[-1].append(allowed.centre)
        for states in loop.linked(options):
            if member(allowed, states[-1]):
                return states
        raise ValueError(
            f"{type(last).__name__} has an observer, and so holds only from {allowed!r}, to which "
            "start does not lead"
        )

    @property
    def nominal_state(self) -> Any:
        """The nominal model's present state; ``None`` if the plant's next state is to decide it."""
        options = [self.model.start.x] if self.state.options is None else self.state.options[0]
        return copy.copy(options[0]) if len(options) == 1 else None

    @property
    def estimate(self) -> Any:
        """The observer's estimate, before the present measurement."""
        return copy.copy(self.state.estimate)

    def reset(self) -> None:
        """Go back to step 0."""
        self.state = self.start

    def step(self, measurement: Any) -> Any:
        """Take the measurement, return the input, and advance. Raises ``OutOfDomain`` for a state
        that is not related to the nominal model's; the controller is then as it was. For an
        observer, ``None`` is a lost measurement, which no guarantee covers."""
        u, self.state = self.advance(self.state, measurement)
        return u

    def advance(self, state: FollowerState, measurement: Any) -> tuple[Any, FollowerState]:
        """The input and the next state of the controller. Changes nothing."""
        loop, observer = self.closed_loop, self.observer
        if observer is None:
            states = self._related_to(state, self._checked_state(measurement))
        else:
            assert state.options is not None
            if measurement is None:
                measurement = observer.expected(state.estimate)
            y = vector("the measurement y", measurement, observer.sensors)
            states = *self._only_way(state.options), observer.reading(state.estimate, y)
        action, memory = self.model.move(HybridState(states[0], state.memory))
        actions = loop.actions_down(action, states)
        u = actions[-1]
        if observer is None and not member(self.relation.concrete.actions(states[-1]), u):
            raise OutOfDomain(f"the interface gives {u!r}, which {states[-1]!r} does not enable")
        estimate = None if observer is None else observer.next_estimate(state.estimate, u, y)
        return u, FollowerState(memory, loop.outcomes(states, actions), estimate)

    def _checked_state(self, x: Any) -> Any:
        return x if self._state_size is None else vector("the state", x, self._state_size)

    def _related_to(self, state: FollowerState, x: Any) -> tuple[Any, ...]:
        loop = self.closed_loop
        options = loop.first_options([x]) if state.options is None else state.options
        for states in loop.linked([*options, [x]]):
            return states
        advice = (
            "start the plant nearer to it, or pass another start to refine"
            if state.options is None
            else "the plant is not behaving as the relation says"
        )
        raise OutOfDomain(
            f"the state {x!r} is not related to the nominal model's, "
            f"{' or '.join(map(repr, options[0][:3]))}; {advice}"
        )

    def _only_way(self, options: tuple[list[Any], ...]) -> tuple[Any, ...]:
        if len(options[-1]) > 1:
            raise OutOfDomain(
                "the system that the plant follows has several successors, and an observer cannot "
                "tell which of them the plant is related to"
            )
        for states in self.closed_loop.linked(options):
            return states
        raise OutOfDomain("the systems above the plant are no longer related to each other")

    def run(self, start: Any, steps: int) -> list[Any]:
        """The states of a deterministic plant over ``steps`` steps, or until the formula is met
        and no move is left. The controller itself is not advanced."""
        if self.observer is not None:
            raise ValueError("run needs a plant whose state is measured; call step with each y")
        states, state = [self._checked_state(start)], self.start
        for _ in range(integer("steps", steps)):
            if self.model.is_done((self._related_to(state, states[-1])[0], state.memory)):
                break
            u, state = self.advance(state, states[-1])
            states.append(self.relation.concrete.step(states[-1], u))
        return states

    def verify(self) -> Verdict:
        """Check the strategy, its grid and each link. The verdict is as strong as the weakest."""
        return self.closed_loop.verify().from_a_reset(self.state is not self.start)

    def sections(self) -> Sections:
        self._refuse("saved")

    def c_source(self, name: str) -> CSource:
        self._refuse("exported")

    def _refuse(self, verb: str) -> NoReturn:
        parts = [part for link in self.closed_loop.links for part in (link, link.interface)]
        theirs = [part for part in parts if is_the_users(part)]
        names = ", ".join(dict.fromkeys(type(part).__name__ for part in theirs or parts[::2]))
        raise ValueError(
            f"this controller cannot be {verb}: it runs the Python code of {names}. Save its "
            "nominal controller, and call refine again after load"
        )

    def __repr__(self) -> str:
        names = " and ".join(type(link).__name__ for link in self.closed_loop.links)
        return (
            f"<RelationFeedback through {names}, within epsilon {self.relation.epsilon:.6g} of "
            f"the model under {self.nominal!r}>"
        )


def _observer_of(link: SimulationRelation) -> Observer | None:
    if isinstance(link, QuadraticRelation) and link.observer is None:
        return _Blind(len(link.plant.C))
    return link.observer if isinstance(link.observer, Observer) else None


class _Blind(Observer):
    """For the feedforward interface, which reads nothing."""

    def __init__(self, sensors: int) -> None:
        self.sensors = sensors

    def expected(self, estimate: Any) -> Array:
        return np.zeros(self.sensors or 0)

    def first_estimate(self, nominal_start: Any) -> None:
        return None

    def next_estimate(self, estimate: Any, u: Any, y: Array) -> None:
        return None
