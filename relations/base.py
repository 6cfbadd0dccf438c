"""The abstract simulation relation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from transys import FiniteSystem, Observer, TransitionSystem
from transys.support.validation import instance, number
from transys.support.values import Summarised
from transys.system import elements, member

from .interfaces import Interface
from .verdict import Verdict


class SimulationRelation(Summarised, ABC):
    """A claim that ``concrete`` can follow ``abstract`` with outputs at most ``epsilon`` apart.

    It makes the three conditions that verdicts name:

    - ``initial``: every initial abstract state is related to an initial concrete state;
    - ``output``: related states have outputs within ``epsilon``;
    - ``transition``: from related states, every abstract transition has a concrete one that ends
      in related states. With an ``interface``, that is a transition under the action it gives.

    A subclass writes ``contains``. Setting ``alternating`` makes nondeterminism the concrete
    system's: every concrete successor must then be related to some abstract one. Setting
    ``two_way`` claims a bisimulation: the inverse must meet the conditions too. With an
    ``observer``, the controller that ``refine`` makes takes measurements, not concrete states.
    """

    alternating = False
    two_way = False
    observer: Observer | None = None

    def __init__(
        self,
        abstract: TransitionSystem,
        concrete: TransitionSystem,
        epsilon: float = 0.0,
        interface: Interface | None = None,
    ) -> None:
        self.abstract = instance("abstract", abstract, TransitionSystem)
        self.concrete = instance("concrete", concrete, TransitionSystem)
        self.epsilon = number("epsilon", epsilon)
        self.interface = interface

    @abstractmethod
    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        """Whether the two states are related."""

    def verify(self) -> Verdict:
        """Check the conditions: on every case if both systems are finite, else on seeded runs."""
        from .counterexample import check

        return check(self)

    def distance(self, abstract_state: Any, concrete_state: Any) -> float:
        """The distance between the states' outputs, in the concrete system's metric."""
        outputs = self.abstract.output(abstract_state), self.concrete.output(concrete_state)
        return self.concrete.distance(*outputs)

    def partners(self, abstract_state: Any) -> Iterable[Any]:
        """Concrete states that may be related to this one, where they cannot all be listed.

        Checks look here for the witness of the initial condition, and compositions for the state
        in the middle. By default a state is offered as its own partner.
        """
        return self.concrete.states if isinstance(self.concrete, FiniteSystem) else [abstract_state]

    def replies(self, action: Any, abstract_state: Any, concrete_state: Any) -> list[Any]:
        """The enabled concrete actions that may answer ``action``."""
        enabled = self.concrete.actions(concrete_state)
        if self.interface is None:
            return elements("without an interface, the concrete actions", enabled)
        reply = self.interface(action, abstract_state, concrete_state)
        return [reply] if member(enabled, reply) else []

    def inverse(self) -> SimulationRelation:
        """The same pairs the other way round. This is a new claim, for ``verify()`` to decide."""
        from .algebra import Inverse

        return Inverse(self)

    def compose(self, other: SimulationRelation) -> SimulationRelation:
        """This relation followed by ``other``, whose precisions add."""
        from .algebra import Composition

        return Composition(self, other)

    def __contains__(self, pair: tuple[Any, Any]) -> bool:
        return self.contains(*pair)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} with epsilon {self.epsilon:.6g} "
            f"from {self.abstract!r} to {self.concrete!r}>"
        )
