"""Check a strategy by walking its closed loop. This shares no fixed point with the solver."""

from __future__ import annotations

import contextlib

import numpy as np

from controllers.automata.parity import ACCEPT, REJECT, Automaton
from controllers.automata.specification import Specification
from relations import Verdict
from transys import GridAbstraction
from transys.abstraction.arena import ranges
from transys.support.validation import Indices

from .strategy import Strategy

MAX_EDGES = 100_000_000
_CHUNK = 500_000  # edges


def check_strategy(specification: Specification, strategy: Strategy) -> Verdict:
    """Decide whether every run of the closed loop from a winning cell meets the formula.

    The conditions are ``labels`` (the tables are the formula's), ``closure`` (each move is enabled,
    and leads only to vertices that have a move or are done) and ``progress`` (step counts fall,
    and no cycle's greatest priority is odd). A counterexample is a vertex (cell, q).
    """
    automaton, arena = specification.automaton, specification.arena
    if (
        name := _differing_table(specification, automaton, strategy)
    ) and specification.terms is None:
        # A stored strategy may be for Spot's automaton of a formula that needs no Spot.
        with contextlib.suppress(ValueError):
            automaton = specification.spot_automaton()
        name = _differing_table(specification, automaton, strategy)
    if name:
        return Verdict.failure("labels", f"the table of {name} is not the formula's", name)

    states = len(automaton.successor)
    following = automaton.successor[:, strategy.letters].ravel()
    priority = automaton.priority[:, strategy.letters].ravel()
    actions, steps = strategy.actions[:states].ravel(), strategy.steps.ravel()
    claimed = (actions >= 0) | (steps >= 0)
    playing = np.flatnonzero(claimed & (following != ACCEPT)).astype(np.int32)

    def failure(condition: str, problem: str, vertices: Indices) -> Verdict:
        state, cell = divmod(int(vertices[0]), arena.size)
        return Verdict.failure(condition, f"in cell {cell}, q = {state}, {problem}", (cell, state))

    if (bad := playing[following[playing] == REJECT]).size:
        return failure("closure", "the formula is already broken", bad)
    if (bad := playing[actions[playing] < 0]).size:
        return failure("closure", "there is no move", bad)
    resting = playing[steps[playing] == 0]
    if (bad := resting[(priority[resting] != 0) | (not automaton.settles)]).size:
        return failure("progress", "the step count is 0 away from the goal", bad)
    batches = np.array_split(playing, playing.size // _CHUNK + 1)
    sizes = np.concatenate(
        [arena.fan_out(v % arena.size, actions[v]).astype(np.int32) for v in batches]
    )
    if (bad := playing[sizes == 0]).size:
        return failure("closure", "the action is not enabled", bad)
    loop = _UncountedEdges(priority.size, playing, np.where(steps[playing] < 0, sizes, 0))

    length = max(_CHUNK // int(sizes.max(initial=1)), 1)
    for start in range(0, playing.size, length):
        part = playing[start : start + length].astype(np.int64)
        sources = np.repeat(part, sizes[start : start + length])
        targets = arena.successors(part % arena.size, actions[part])
        targets += following[sources].astype(np.int64) * arena.size
        if (bad := sources[~claimed[targets]]).size:
            return failure("closure", "the action may leave the winning set", bad)
        before, after = steps[sources], steps[targets]
        late = (before >= 0) & ((after < 0) | (after > np.maximum(before - 1, 0)))
        if (bad := sources[late]).size:
            return failure("progress", "the step count does not fall", bad)
        loop.add(sources[before < 0], targets[before < 0])
    if (bad := loop.odd_cycle(priority)).size:
        return failure("progress", "the closed loop can cycle without meeting the formula", bad)

    system = specification.system
    return Verdict.proof(
        f"every run from a winning {'cell' if isinstance(system, GridAbstraction) else 'state'} "
        f"meets {specification.text!r}",
        *(system.assumptions if isinstance(system, GridAbstraction) else ()),
    )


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
        """Vertices of odd priority that lie on a cycle with nothing greater. Uses the edges up."""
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
