"""Take the states that never decay, and need not, out of an uncertain plant's loop.

They are those of ``relations.tracking.still_states``, where its zeros hold for all parameters.

An *unread* state reaches no view, so any other equation for it leaves the views as they are. It is
given one with no memory: its row of A is zero. The same goes for the observer's model.

A *constant* state obeys x' = x(0) as well as x' = x. So its row of A is zero too, and its start is
an input at every step: the centre in the offset, and the rest as a source that lasts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relations.linear.error_system import start_parts
from relations.tracking.still_states import still_states
from transys import FilteredPlant, LTISystem
from transys.geometry.distributions import Start
from transys.support.validation import Array, Mask
from transys.uncertain.family import Family

from .closed_loop import Plants


class Still(NamedTuple):
    """Which of the plant's states are ``constant``, and which ``unread``."""

    constant: Mask
    unread: Mask

    @classmethod
    def of(cls, family: Family) -> Still:
        """An entry that may vary stands as 2, which is neither 0 nor 1. Sampled noise can reach
        a state through the continuous-time A."""
        M = family.exact_entries(2.0)
        F = np.c_[M.F, M.continuous_A] if family.is_sampled else M.F
        return cls(*still_states(LTISystem(M.A, M.B, C=M.C, H=M.H, F=F, offset=M.offset)))

    def taken_out(self, plants: Plants, initial: Start) -> Plants:
        """The plants with the other equations, but for the source that lasts."""
        if not (still := self.constant | self.unread).any():
            return plants
        held = np.where(self.constant, start_parts(initial)[0], 0)[:, None]
        return plants._replace(A=plants.A * (1.0 - still[:, None]), offset=plants.offset + held)


def without_unread(filtered: FilteredPlant, K: Array) -> FilteredPlant:
    """The observer, with the other equation for the states of its model that nothing reads."""
    model = filtered.plant
    if not (unread := still_states(model, K)[1]).any():
        return filtered
    model = model.replace(A=model.A * ~unread[:, None])
    return FilteredPlant(model, filtered.M, filtered.L, filtered.estimate)
