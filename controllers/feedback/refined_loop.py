"""A concrete system under a nominal controller, through the links of any relation.

The links relate systems S0, S1, ..., Sk: S0 is the nominal model, and Sk the plant. At each step
there is one state of each, and neighbours are related. The nominal action passes down through the
interfaces. Whatever the plant then does, some successors of the others are related again.

That is what ``check_for_control`` asks of each link. So by induction, from a related start, the
plant's output stays within the sum of the links' epsilons of the nominal model's, which meets the
formula. If a link is only sampled, so is the verdict.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from relations import SimulationRelation, Verdict
from relations.control import check_for_control, links_of
from relations.counterexample import Counterexample, starts_for
from relations.sampling import RandomChooser, draw
from transys import (
    FilteredPlant,
    HybridState,
    Observer,
    OutOfDomain,
    StochasticEmbedding,
    SwitchedSystem,
    TransitionSystem,
)
from transys.continuous import ContinuousSystem
from transys.support.values import Immutable, at_most
from transys.system import member

from .nominal_model import Nominal, NominalModel

_TRIAL_RUNS, _TRIAL_STEPS = 5, 200


class LoopState(NamedTuple):
    """The state (x, q) of the nominal model, and the states of S1 to Sk."""

    nominal: HybridState
    followers: tuple[Any, ...]


class RefinedLoop(Immutable, TransitionSystem):
    """The closed loop. Its actions are the nominal model's, and its output is the plant's."""

    def __init__(self, nominal: Nominal, relation: SimulationRelation, start: Any) -> None:
        self.relation, self.links = relation, links_of(relation)
        for link in self.links:
            if link.interface is None:
                raise ValueError(
                    f"{type(link).__name__} has no interface, so it cannot turn the nominal "
                    "controller's actions into inputs; pass interface= when you build it"
                )
        self.model = NominalModel(nominal, relation.abstract, start)

    def actions_down(self, action: Any, states: Sequence[Any]) -> list[Any]:
        """The action of each system, from the nominal one and the state of each."""
        actions = [action]
        for link, leader, follower in zip(self.links, states[:-1], states[1:], strict=True):
            assert link.interface is not None
            actions.append(link.interface(actions[-1], leader, follower))
        return actions

    def outcomes(self, states: Sequence[Any], actions: Sequence[Any]) -> tuple[list[Any], ...]:
        """The successors of each system but the plant."""
        return tuple(
            list(link.abstract.successors(state, action))
            for link, state, action in zip(self.links, states, actions, strict=False)
        )

    def linked(self, options: Sequence[Iterable[Any]]) -> Iterator[tuple[Any, ...]]:
        """Each way to take one of the ``options`` of S0, S1, and so on, with neighbours related."""
        if len(options) == 1:
            yield from ((state,) for state in options[0])
            return
        link = self.links[len(options) - 2]
        for above in self.linked(options[:-1]):
            yield from ((*above, state) for state in options[-1] if link.contains(above[-1], state))

    def first_options(self, concrete: Sequence[Any]) -> list[list[Any]]:
        """For each system but the plant, states in which it may begin. Those in the middle are
        partners of the start, or of the plant's state, if ``concrete`` holds that."""
        options = [[self.model.start.x]]
        for number, link in enumerate(self.links[:-1], 1):
            found = [self.model.point] if number == 1 and self.model.on_cells else []
            found += [b for a in options[-1] for b in link.partners(a)]
            backward = list(concrete)
            for lower in reversed(self.links[number:]):
                backward = [a for b in backward for a in lower.inverse().partners(b)]
            options.append([b for b in found + backward if _related_to_any(link, options[-1], b)])
        return options

    def holds_in(self, state: LoopState) -> bool:
        """Whether all neighbours are related."""
        return any(self.linked([[x] for x in (state.nominal.x, *state.followers)]))

    def initial_states(self) -> list[LoopState]:
        """With the states that the last link names as partners; others may be related too."""
        last = self.links[-1]
        return [
            LoopState(self.model.start, (*above[1:], x))
            for above in self.linked(self.first_options([]))
            for x in starts_for(last, above[-1]) or last.partners(above[-1])
            if _related_to_any(last, above[-1:], x)
        ]

    def actions(self, state: Any) -> list[Any]:
        return self.model.actions(state[0])

    def successors(self, state: Any, action: Any) -> list[LoopState]:
        if not member(self.actions(state), action):
            return []
        return [found for _, found in self._answers(LoopState(*state)) if found is not None]

    def _answers(self, state: LoopState) -> list[tuple[Any, LoopState | None]]:
        """Each successor of the plant, with the loop's next state if there is one."""
        states = state.nominal.x, *state.followers
        action, memory = self.model.move(state.nominal)
        actions = self.actions_down(action, states)
        options, answers = self.outcomes(states, actions), list[tuple[Any, LoopState | None]]()
        for x in self.relation.concrete.successors(states[-1], actions[-1]):
            found = next(self.linked([*options, [x]]), None)
            answers.append(
                (x, LoopState(HybridState(found[0], memory), found[1:]) if found else None)
            )
        return answers

    def output(self, state: Any) -> Any:
        return self.relation.concrete.output(state[1][-1])

    def distance(self, first: Any, second: Any) -> float:
        return self.relation.concrete.distance(first, second)

    def deviation(self, state: Any) -> float:
        """The distance between the outputs of the nominal model and of the plant."""
        return self.relation.distance(state[0][0], state[1][-1])

    def check_relation(self) -> Verdict:
        """Whether the plant follows the nominal model.

        A sample of the relation need not come near this controller's runs, so those are tried too.
        So they are where the gridded system has actions of its own, which its grid ignores.
        """
        verdicts = [check_for_control(self.relation)]
        system = self.model.system
        known = ContinuousSystem.actions, SwitchedSystem.actions
        restricts = isinstance(system, ContinuousSystem) and type(system).actions not in known
        if verdicts[0] and (restricts or not verdicts[0].proved):
            verdicts.append(self._trial())
        verdicts.append(Verdict.proof("", *self._assumptions()))
        return Verdict.of_all(verdicts, verdicts[0].detail)

    def _assumptions(self) -> list[str]:
        """The checks give the interface the concrete state. The observers of this project are part
        of that state, but one of the user's is run by no check."""
        lines, observer = (
            ["the plant starts in a state that is related to the model's"],
            self.links[-1].observer,
        )
        if isinstance(observer, Observer) and is_the_users(observer):
            name = type(observer).__name__
            lines.append(
                f"{name} gives the interface what the concrete state would; no check runs it"
            )
        return lines

    def _trial(self) -> Verdict:
        chooser, starts = RandomChooser(0), self.initial_states()
        for _ in range(_TRIAL_RUNS if starts else 0):
            if (failure := self._failure_from(draw(starts, chooser), chooser)) is not None:
                return failure
        return Verdict.sampled("the closed loop kept to the relation")

    def _failure_from(self, state: LoopState, chooser: RandomChooser) -> Verdict | None:
        for _ in range(_TRIAL_STEPS):
            a, b = state.nominal.x, state.followers[-1]
            if not self.deviation(state) <= self.relation.epsilon * (1 + 1e-12):
                return Counterexample("output", a, b).verdict()
            if self.model.is_done(state.nominal):
                return None
            try:
                answers = self._answers(state)
            except OutOfDomain as error:
                return Verdict.failure("transition", str(error), state)
            strays = [x for x, found in answers if found is None]
            if strays or not answers:
                action = self.model.move(state.nominal)[0]
                return Counterexample("transition", a, b, action, *strays[:1]).verdict()
            state = draw(answers, chooser)[1]
        return None

    def verify(self) -> Verdict:
        """As strong as the weakest of: the strategy, its grid, and each link."""
        nominal, relation = self.model.verify(), self.check_relation()
        within = at_most(self.relation.epsilon) + sense_of(self.relation)
        detail = f"{nominal.detail}, and the plant stays within {within} of it"
        if not relation.proved:
            detail += f" ({relation.detail})"
        return Verdict.of_all([nominal, relation], detail)

    def __repr__(self) -> str:
        return f"<The closed loop of {self.relation.concrete!r} and {self.model!r}>"


def is_the_users(part: object) -> bool:
    """Whether a relation, an interface or an observer is of a class from outside this project."""
    return not type(part).__module__.startswith(("relations.", "transys."))


def sense_of(relation: SimulationRelation) -> str:
    """What to say after epsilon. Between random outputs, the distance is a mean."""
    random = isinstance(relation.concrete, StochasticEmbedding | FilteredPlant)
    return " (in the mean)" if random else ""


def _related_to_any(link: SimulationRelation, leaders: Iterable[Any], guess: Any) -> bool:
    """By default a state is offered as its own partner, which may not even have the right shape."""
    try:
        return any(link.contains(leader, guess) for leader in leaders)
    except (ValueError, TypeError, LookupError):
        return False
