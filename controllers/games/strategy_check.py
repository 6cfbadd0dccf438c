"""Check a strategy by walking its closed loop. This shares no fixed point with the solver."""

from __future__ import annotations

from typing import Any

import numpy as np

from controllers.logic.automaton import ACCEPT, REJECT
from controllers.logic.specification import Specification
from relations import Verdict
from transys import GridAbstraction
from transys.support.validation import Indices

from .strategy import Strategy

MAX_EDGES = 100_000_000
_CHUNK = 4_000_000


def check_strategy(specification: Specification, strategy: Strategy) -> Verdict:
    """Decide whether every run of the closed loop from a winning cell meets the formula.

    The conditions are ``labels`` (the tables are the formula's), ``closure`` (each move is enabled,
    and leads only to vertices that have a move or are done) and ``progress`` (step counts fall,
    and no cycle's greatest priority is odd). A counterexample is a vertex (cell, q).
    """
    automaton, arena = specification.automaton, specification.arena
    expected = specification.cells, automaton.successor, automaton.priority
    for name, table in zip(Strategy._fields, expected, strict=False):
        if not np.array_equal(table, getattr(strategy, name)):
            return Verdict.failure("labels", f"the table of {name} is not the formula's", name)

    states = len(automaton.successor)
    following = automaton.successor[:, strategy.letters].ravel()
    priority = automaton.priority[:, strategy.letters].ravel()
    actions, steps = strategy.actions[:states].ravel(), strategy.steps.ravel()
    claimed = (actions >= 0) | (steps >= 0)
    playing = np.flatnonzero(claimed & (following != ACCEPT))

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
    sizes = arena.fan_out(playing % arena.size, actions[playing])
    if (bad := playing[sizes == 0]).size:
        return failure("closure", "the action is not enabled", bad)
    if (edges := int(sizes[steps[playing] < 0].sum())) > MAX_EDGES:
        raise ValueError(f"the closed loop has {edges:,} edges, past the limit of {MAX_EDGES:,}")

    uncounted = [np.zeros((2, 0), np.int32)]
    length = max(_CHUNK // int(sizes.max(initial=1)), 1)
    for start in range(0, playing.size, length):
        part = playing[start : start + length]
        sources = np.repeat(part, sizes[start : start + length])
        targets = arena.successors(part % arena.size, actions[part])
        targets += following[sources].astype(np.int64) * arena.size
        if (bad := sources[~claimed[targets]]).size:
            return failure("closure", "the action may leave the winning set", bad)
        before, after = steps[sources], steps[targets]
        late = (before >= 0) & ((after < 0) | (after > np.maximum(before - 1, 0)))
        if (bad := sources[late]).size:
            return failure("progress", "the step count does not fall", bad)
        uncounted.append(np.array([sources[before < 0], targets[before < 0]], np.int32))
    if (bad := _odd_cycle(np.hstack(uncounted), priority)).size:
        return failure("progress", "the closed loop can cycle without meeting the formula", bad)

    system = specification.system
    return Verdict.proof(
        f"every run from a winning {'cell' if isinstance(system, GridAbstraction) else 'state'} "
        f"meets {specification.text!r}",
        *(system.assumptions if isinstance(system, GridAbstraction) else ()),
    )


def _odd_cycle(edges: Any, priority: Indices) -> Indices:
    """Vertices of odd priority that lie on a cycle with nothing greater."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    for level in np.unique(priority[edges[0]]):
        if level % 2:
            sources, targets = edges[:, (priority[edges] <= level).all(axis=0)]
            graph = csr_array((np.ones(sources.size), (sources, targets)), (priority.size,) * 2)
            _, part = connected_components(graph, connection="strong")
            cycling = sources[(part[sources] == part[targets]) & (priority[sources] == level)]
            if cycling.size:
                return cycling
    return np.zeros(0, int)
