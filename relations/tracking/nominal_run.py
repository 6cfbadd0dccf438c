"""One run of a nominal model: a prefix, and then a rest point or a cycle."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from transys import FiniteSystem
from transys.support.validation import Array, Indices, integer, matrix
from transys.support.values import Immutable


class NominalRun(Immutable):
    """x_bar and u_bar at the nodes ``0..length-1``. After the last node comes the node ``loop``.

    The numbers need not obey the plant's dynamics. By how much they miss is carried into the
    error, so a run that is far off only has a poor guarantee. ``plant`` is an ``LTISystem``
    or a ``TracedPlant``; ``residuals`` is for the former.
    """

    def __init__(self, plant: Any, x: ArrayLike, u: ArrayLike, loop: int) -> None:
        self.plant = plant
        self.x = matrix("the run's states", x, columns=plant.state_dimension)
        self.u = matrix("the run's inputs", u, len(self.x), plant.input_dimension)
        self.length, self.loop = len(self.x), integer("loop", loop)
        if self.loop >= self.length:
            raise ValueError(f"loop must be a node below {self.length}, got {loop}")
        self.period = self.length - self.loop

    def node(self, step: Any) -> Any:
        """The node of a step, or of each in an array."""
        return position(step, self.length, self.loop)

    def residuals(self, unit: float) -> tuple[Array, Array]:
        """For each node, A x_bar + B u_bar + offset less the next x_bar; and a bound, for all
        nodes, on the round-off of that, if a sum loses at most the share ``unit``."""
        plant, following = self.plant, self.x[self.node(np.arange(self.length) + 1)]
        size = abs(self.x) @ abs(plant.A.T) + abs(self.u) @ abs(plant.B.T) + abs(plant.offset)
        round_off = unit * (size + abs(following)).max(axis=0)
        return plant.next_state(self.x, self.u) - following, round_off

    @cached_property
    def system(self) -> FiniteSystem:
        """The run as a finite system: states are nodes, actions are u_bar, outputs are H x_bar."""
        transitions = [
            (node, tuple(self.u[node].tolist()), int(self.node(node + 1)))
            for node in range(self.length)
        ]
        return FiniteSystem(transitions, [0], dict(enumerate(self.x @ self.plant.H.T)))


def position(steps: Indices | int, length: int, loop: int) -> Indices:
    """Where each step is, in a sequence of that length which goes on at ``loop`` after its end."""
    return np.where(np.less(steps, length), steps, loop + (steps - loop) % (length - loop))
