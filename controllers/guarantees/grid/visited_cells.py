"""Where the nominal model can be at each step: its run through the finite closed loop.

The start is one vertex, and each step's vertices are all successors of the last's. Once a set
recurs, or the work grows too large, one last set is closed under successors. It holds every later
step's vertices, so stopping early can only make a risk greater.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers.automata.parity import ACCEPT
from controllers.synthesis.state_feedback import StateFeedback
from transys import GridAbstraction
from transys.support.validation import Array, Indices, instance

_MAX_STEPS, _MAX_EDGES = 5000, 20_000_000


class Stage(NamedTuple):
    """The vertices (q, cell) of one step, and edges from their positions to later vertices."""

    vertices: Indices
    centres: Array
    inputs: Array
    sources: Indices
    targets: Indices


class VisitedCells:
    """``stages[t]`` holds every vertex that can occur at step t. The last holds those of all later
    steps, and its edges lead to itself. The controller has a move at every step before ``end``."""

    def __init__(self, nominal: StateFeedback, start: Array) -> None:
        self._abstraction = instance("abstraction", nominal.abstraction, GridAbstraction)
        self._strategy = nominal.strategy
        nominal.controlled(start)  # refuses a start that does not win
        vertices = np.array([self._abstraction.states.index(start)], np.int64)
        self.stages: list[Stage] = []
        self.end: float = np.inf
        seen: set[bytes] = set()
        edges = 0
        while vertices.tobytes() not in seen and len(seen) < _MAX_STEPS and edges < _MAX_EDGES:
            seen.add(vertices.tobytes())
            vertices = self._add_stage(vertices)
            edges += self.stages[-1].sources.size
        fresh = vertices
        while fresh.size:
            fresh = np.setdiff1d(self._moves(fresh)[2], vertices)
            vertices = np.union1d(vertices, fresh)
        self._add_stage(vertices)

    def _moves(self, vertices: Indices) -> tuple[Indices, Indices, Indices]:
        """Each vertex's action, and for each edge its source's position and its target."""
        strategy, arena = self._strategy, self._abstraction.arena
        states, cells = np.divmod(vertices, arena.size)
        actions = strategy.actions[states, cells]
        following = np.where(
            states == ACCEPT, ACCEPT, strategy.successor[states, strategy.letters[cells]]
        )
        moving = np.flatnonzero(actions >= 0)
        sources = np.repeat(moving, arena.fan_out(cells[moving], actions[moving]))
        targets = arena.successors(cells[moving], actions[moving])
        return actions, sources, following[sources].astype(np.int64) * arena.size + targets

    def _add_stage(self, vertices: Indices) -> Indices:
        actions, sources, targets = self._moves(vertices)
        if np.unique(sources).size < vertices.size:
            self.end = min(self.end, len(self.stages))
        centres = self._abstraction.states.point(vertices % self._abstraction.arena.size)
        inputs = self._abstraction.input_points[np.unique(actions[actions >= 0])]
        self.stages.append(Stage(vertices, centres, inputs, sources, targets))
        return np.unique(targets)

    def stage(self, time: int) -> Stage:
        """The stage that covers a step."""
        return self.stages[min(time, len(self.stages) - 1)]
