"""Check a strategy by walking its closed loop. This shares no fixed point with the solver.

A *vertex* is a cell and a state q of the formula's automaton. The strategy *claims* those at which
it has a move or a step count. One at which the automaton accepts is *done*; the others are in play.

**Claim.** Every run of the closed loop from a claimed vertex with q = 0 meets the formula, if:

- ``labels``: the strategy's letters and automaton are those that the formula gives afresh.
- ``closure``: at each vertex in play the formula is not yet broken, the move is enabled, and all
  its successors are claimed. So a run comes to a vertex that is done, or stays in play for ever.
- ``progress``: a vertex with a count leads only to vertices with a smaller one, or from 0 to 0; and
  in play a count of 0 has the priority 0. So a run that comes to a count is accepted, and is at its
  goal within that many steps. Any other run ends up going round cycles of the vertices with no
  count. None of those has an odd greatest priority, so that run is accepted too.

This takes the arena's successors as given: that a grid's cover the system's is for the abstraction
to show. It does not check that the counts are the least, nor any move once the formula is met.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from controllers.automata.parity import ACCEPT, REJECT, Automaton
from controllers.automata.specification import Specification
from relations import Verdict
from transys import GridAbstraction
from transys.abstraction.arena import Arena, ranges
from transys.support.validation import Indices

from .strategy import Strategy

MAX_EDGES = 100_000_000
_CHUNK = 500_000  # edges


class _Fault(NamedTuple):
    """A condition fails at these vertices, which are numbered ``q * cells + cell``."""

    condition: str
    problem: str
    vertices: Indices


def check_strategy(specification: Specification, strategy: Strategy) -> Verdict:
    """Decide the three conditions. A counterexample is a vertex (cell, q)."""
    automaton, arena = _automaton_for(specification, strategy), specification.arena
    if name := _differing_table(specification, automaton, strategy):
        return Verdict.failure("labels", f"the table of {name} is not the formula's", name)
    loop = _ClosedLoop(arena, automaton, strategy)
    if fault := loop.fault_of_a_vertex() or loop.fault_of_the_edges():
        state, cell = divmod(int(fault.vertices[0]), arena.size)
        detail = f"in cell {cell}, q = {state}, {fault.problem}"
        return Verdict.failure(fault.condition, detail, (cell, state))
    system = specification.system
    return Verdict.proof(
        f"every run from a winning {'cell' if isinstance(system, GridAbstraction) else 'state'} "
        f"meets {specification.text!r}",
        *(system.assumptions if isinstance(system, GridAbstraction) else ()),
    )


def _automaton_for(specification: Specification, strategy: Strategy) -> Automaton:
    """A stored strategy may be for Spot's automaton of a formula that needs no Spot."""
    automaton = specification.automaton
    if specification.terms is None and _differing_table(specification, automaton, strategy):
        with contextlib.suppress(ValueError):
            return specification.spot_automaton()
    return automaton


def _differing_table(
    specification: Specification, automaton: Automaton, strategy: Strategy
) -> str | None:
    tables = {
        "letters": specification.cells,
        "successor": automaton.successor,
        "priority": automaton.priority,
    }
    for name, table in tables.items():
        if not np.array_equal(table, getattr(strategy, name)):
            return name
    return None


class _ClosedLoop:
    """The tables by vertex. ``playing`` lists the vertices in play; a count of -1 is none."""

    def __init__(self, arena: Arena, automaton: Automaton, strategy: Strategy) -> None:
        self.arena, self.settles = arena, automaton.settles
        self.following = automaton.successor[:, strategy.letters].ravel()
        self.priority = automaton.priority[:, strategy.letters].ravel()
        self.actions = strategy.actions[: len(automaton.successor)].ravel()
        self.steps = strategy.steps.ravel()
        self.claimed = (self.actions >= 0) | (self.steps >= 0)
        self.playing = np.flatnonzero(self.claimed & (self.following != ACCEPT)).astype(np.int32)

    def fault_of_a_vertex(self) -> _Fault | None:
        playing = self.playing
        if (bad := playing[self.following[playing] == REJECT]).size:
            return _Fault("closure", "the formula is already broken", bad)
        if (bad := playing[self.actions[playing] < 0]).size:
            return _Fault("closure", "there is no move", bad)
        resting = playing[self.steps[playing] == 0]
        if (bad := resting[(self.priority[resting] != 0) | (not self.settles)]).size:
            return _Fault("progress", "the step count is 0 away from the goal", bad)
        return None

    def fault_of_the_edges(self) -> _Fault | None:
        arena, playing, steps, sizes = self.arena, self.playing, self.steps, self._fan_out()
        if (bad := playing[sizes == 0]).size:
            return _Fault("closure", "the action is not enabled", bad)
        uncounted = _UncountedEdges(steps.size, playing, np.where(steps[playing] < 0, sizes, 0))
        length = max(_CHUNK // int(sizes.max(initial=1)), 1)
        for start in range(0, playing.size, length):
            part = playing[start : start + length]
            sources = np.repeat(part.astype(np.int64), sizes[start : start + length])
            targets = arena.successors(*self._moves(part))
            targets += self.following[sources].astype(np.int64) * arena.size
            if (bad := sources[~self.claimed[targets]]).size:
                return _Fault("closure", "the action may leave the winning set", bad)
            before, after = steps[sources], steps[targets]
            counted, falls = before >= 0, (after == 0) | ((after > 0) & (after < before))
            if (bad := sources[counted & ~falls]).size:
                return _Fault("progress", "the step count does not fall", bad)
            uncounted.add(sources[~counted], targets[~counted])
        if (bad := uncounted.odd_cycle(self.priority)).size:
            return _Fault("progress", "the closed loop can cycle without meeting the formula", bad)
        return None

    def _fan_out(self) -> Indices:
        """The number of successors of each vertex in play."""
        batches = np.array_split(self.playing, self.playing.size // _CHUNK + 1)
        return np.concatenate(
            [self.arena.fan_out(*self._moves(part)).astype(np.int32) for part in batches]
        )

    def _moves(self, vertices: Indices) -> tuple[Indices, Indices]:
        """The cells and the actions. An arena may number the pairs, which takes 64 bits."""
        return vertices.astype(np.int64) % self.arena.size, self.actions[vertices]


class _UncountedEdges:
    """The edges from the vertices with no step count, in four bytes each.

    They arrive in the order of their sources, and ``sizes`` says how many each of ``playing`` has.
    """

    def __init__(self, vertices: int, playing: Indices, sizes: Indices) -> None:
        if (edges := int(sizes.sum(dtype=np.int64))) > MAX_EDGES:
            raise ValueError(
                f"the closed loop has {edges:,} edges, past the limit of {MAX_EDGES:,}"
            )
        self.first = np.zeros(vertices + 1, np.int32)  # where each vertex's edges begin
        self.first[playing + 1] = sizes
        np.cumsum(self.first, out=self.first)
        self.targets, self.filled = np.empty(edges, np.int32), 0
        self.leads_to_itself = np.zeros(vertices, bool)

    def add(self, sources: Indices, targets: Indices) -> None:
        self.targets[self.filled : self.filled + targets.size] = targets
        self.filled += targets.size
        self.leads_to_itself[sources[sources == targets]] = True

    def odd_cycle(self, priority: Indices) -> Indices:
        """Vertices of odd priority that lie on a cycle with nothing greater. The priorities are
        taken from the top, and each is cut off once it is seen to. That uses the edges up."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        has_edges = self.first[1:] > self.first[:-1]
        for level in np.unique(priority[has_edges])[::-1]:
            at_level = has_edges & (priority == level)
            if level % 2:
                weights = np.broadcast_to(1.0, self.targets.shape)  # which take no memory
                graph = csr_array((weights, self.targets, self.first), (priority.size,) * 2)
                _, part = connected_components(graph, connection="strong")
                on_a_cycle = (np.bincount(part) > 1)[part] | self.leads_to_itself
                if (cycling := np.flatnonzero(at_level & on_a_cycle)).size:
                    return cycling
            self._cut_off(np.flatnonzero(at_level))
        return np.zeros(0, int)

    def _cut_off(self, vertices: Indices) -> None:
        """Turn each edge of these vertices back on its source, so that no cycle passes through."""
        sizes = self.first[vertices + 1] - self.first[vertices]
        length = max(_CHUNK // int(sizes.max()), 1)
        for start in range(0, vertices.size, length):
            part, counts = vertices[start : start + length], sizes[start : start + length]
            self.targets[ranges(self.first[part], counts)] = np.repeat(part, counts)
