"""Abstract simulation relations and interfaces."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from transys import TransitionSystem
from transys.validation import instance, number
from transys.values import Summarised

from .verdict import Verdict


class Interface(ABC):
    """Turns an action of the abstract system into one of the concrete system."""

    @abstractmethod
    def __call__(self, action: Any, abstract_state: Any, concrete_state: Any) -> Any:
        """The paper's F(u_a, x_a, x_b)."""


class SimulationRelation(Summarised, ABC):
    """A claim that ``concrete`` can follow ``abstract`` with outputs at most ``epsilon`` apart.

    It makes the three conditions that verdicts name:

    - ``initial``: every initial abstract state is related to an initial concrete state;
    - ``output``: related states have outputs within ``epsilon``;
    - ``transition``: from related states, every abstract transition has a concrete one that ends
      in related states. With an ``interface``, that is a transition under the action it gives.
    """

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

    @abstractmethod
    def verify(self) -> Verdict:
        """Check the three conditions."""

    def __contains__(self, pair: tuple[Any, Any]) -> bool:
        return self.contains(*pair)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} with epsilon {self.epsilon:.6g} "
            f"from {self.abstract!r} to {self.concrete!r}>"
        )
