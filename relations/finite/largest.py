"""The largest relations between two finite systems, and what follows from them.

Start from all pairs whose outputs are within epsilon, and strike out a pair when one of its moves
has no answer among those that are left. By induction, a pair that is struck is in no relation that
meets the output and transition conditions. So if a start is left with no partner, the systems are
not related at all. That the pairs which are left do form a relation is for ``verify()`` to decide.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from relations.counterexample import Counterexample
from relations.verdict import Verdict
from transys import FiniteSystem
from transys.abstraction.arena import ranges
from transys.support.validation import Indices, Mask, flag, instance, number

from .numbering import distances, edge_labels, has_default_metric, moves
from .quotient import bisimilarity_classes
from .simulations import AlternatingSimulation, FiniteBisimulation, FiniteSimulation

if TYPE_CHECKING:
    from .simulation_kernels import Moves

MAX_PAIRS = 50_000_000
MAX_COUNTERS = 500_000_000

Kind = TypeVar("Kind", bound=FiniteSimulation)


def largest_simulation(
    a: FiniteSystem, b: FiniteSystem, epsilon: float = 0, *, match_actions: bool = False
) -> FiniteSimulation:
    """Every pair (x, y) such that b can follow a from there with outputs within ``epsilon``.

    The result always meets the output and transition conditions, so its ``verify()`` is true
    exactly when b simulates a. The time is that of states x transitions.

    >>> a = FiniteSystem([(0, "go", 0)], [0], {0: 1.0})
    >>> b = FiniteSystem([(0, "up", 1), (1, "down", 0)], [0], {0: 1.0, 1: 1.5})
    >>> bool(largest_simulation(a, b).verify()), sorted(largest_simulation(a, b, 0.5).pairs)
    (False, [(0, 0), (0, 1)])
    """
    return _largest(FiniteSimulation, a, b, epsilon, match_actions)


def largest_alternating_simulation(
    a: FiniteSystem, b: FiniteSystem, epsilon: float = 0, *, match_actions: bool = False
) -> AlternatingSimulation:
    """As ``largest_simulation``, for the relation that carries a's controllers over to b."""
    return _largest(AlternatingSimulation, a, b, epsilon, match_actions)


def largest_bisimulation(
    a: FiniteSystem, b: FiniteSystem, epsilon: float = 0, *, match_actions: bool = False
) -> FiniteBisimulation:
    """As ``largest_simulation``, both ways. With ``epsilon=0`` the time is near linear."""
    instance("a", a, FiniteSystem), instance("b", b, FiniteSystem)
    if number("epsilon", epsilon) > 0 or not has_default_metric(b):
        return _largest(FiniteBisimulation, a, b, epsilon, match_actions)
    first, second = np.split(bisimilarity_classes([a, b], match_actions), [len(a.states)])
    order = np.argsort(second, kind="stable")
    starts = np.searchsorted(second[order], first)
    sizes = np.searchsorted(second[order], first, side="right") - starts
    _require_room(int(sizes.sum()), MAX_PAIRS, "related pairs")
    pairs = np.repeat(np.arange(first.size), sizes), order[ranges(starts, sizes)]
    explain = partial(_with_play, FiniteBisimulation, a, b, 0.0, match_actions)
    return FiniteBisimulation._numbered(a, b, pairs, 0.0, match_actions, explain)


def simulation_equivalent(
    a: FiniteSystem, b: FiniteSystem, epsilon: float = 0, *, match_actions: bool = False
) -> Verdict:
    """Whether each system simulates the other. That is weaker than being bisimilar."""
    for pair, failure in (((a, b), "b does not simulate a"), ((b, a), "a does not simulate b")):
        verdict = largest_simulation(*pair, epsilon, match_actions=match_actions).verify()
        if not verdict:
            return replace(verdict, detail=f"{failure}: {verdict.detail}")
    return Verdict.proof("each system simulates the other")


def satisfies(
    system: FiniteSystem, specification: FiniteSystem, epsilon: float = 0, *, exactly: bool = False
) -> Verdict:
    """The paper's two meanings: ``specification`` simulates ``system``, so that it allows every
    behaviour; or, ``exactly``, the two are bisimilar, so that every allowed one can happen."""
    instance("system", system, FiniteSystem), instance("specification", specification, FiniteSystem)
    largest = largest_bisimulation if flag("exactly", exactly) else largest_simulation
    return largest(system, specification, epsilon).verify()


def least_epsilon(
    a: FiniteSystem,
    b: FiniteSystem,
    relation: Callable[..., FiniteSimulation | Verdict] = largest_simulation,
    *,
    match_actions: bool = False,
) -> float:
    """The least precision at which the systems are related, or infinity if there is none.

    ``relation`` is one of the ``largest_...`` functions, or ``simulation_equivalent``.
    """

    def related(epsilon: float) -> bool:
        found = relation(a, b, epsilon, match_actions=match_actions)
        return bool(found if isinstance(found, Verdict) else found.verify())

    gaps = all_distances(a, b)
    candidates = np.union1d(gaps[np.isfinite(gaps)], [0.0])
    place = bisect.bisect_left(range(candidates.size), True, key=lambda i: related(candidates[i]))
    return float(candidates[place]) if place < candidates.size else math.inf


def _require_room(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(
            f"this needs {count:,} {what}, past the limit of {limit:,}; take the quotient of each "
            "system first"
        )


def all_distances(a: FiniteSystem, b: FiniteSystem) -> Any:
    """The output distance of every pair of states."""
    rows, columns = (len(instance(n, s, FiniteSystem).states) for n, s in (("a", a), ("b", b)))
    _require_room(rows * columns, MAX_PAIRS, "pairs of states")
    return distances(a, b, np.arange(rows)[:, None], np.arange(columns))


def _label_sets(side: Moves, labels: int) -> Any:
    from scipy.sparse import csr_array

    shape = side.first_choice.size - 1, labels
    return csr_array((np.ones(side.owner.size, np.int32), (side.owner, side.label)), shape)


def strike_out(
    first: Moves, second: Moves, related: Mask, *, alternating: bool, two_way: bool
) -> Indices:
    """Shrink ``related`` until it meets the transition condition. Returns the pairs left out, as
    flat positions, each after those that it fell by."""
    from .simulation_kernels import refine_alternating, refine_simulation

    (rows, columns), choices = related.shape, (first.owner.size, second.owner.size)
    counters = rows * choices[1] + two_way * columns * choices[0]
    if alternating:
        counters = 2 * columns * choices[0] + choices[0] * choices[1] // 4
    _require_room(counters, MAX_COUNTERS, "counters")

    labels = max(first.label.max(initial=0), second.label.max(initial=0)) + 1
    offers = _label_sets(first, labels), _label_sets(second, labels)
    asked, offered = (side.sign() for side in offers)
    shared = (asked @ offered.T).toarray()
    related &= shared == asked.sum(axis=1)[:, None]
    if two_way:
        related &= shared == offered.sum(axis=1)
    queue, count = np.empty(related.size, np.int32), int(np.count_nonzero(~related))
    queue[:count] = np.flatnonzero(~related)

    def degrees(side: Moves, copies: int) -> Indices:
        return np.tile(np.diff(side.first_target).astype(np.int32), (copies, 1))

    if alternating:
        answers = np.ascontiguousarray(offers[1][:, first.label].toarray(), np.int32)
        tables = degrees(first, columns), answers
        return queue[: refine_alternating(first, second, related, queue, count, *tables)]
    tables = degrees(second, rows), degrees(first, columns * two_way)
    return queue[: refine_simulation(first, second, related, queue, count, *tables)]


def _solve(
    kind: type[FiniteSimulation], a: FiniteSystem, b: FiniteSystem, epsilon: float, matched: bool
) -> tuple[Mask, Indices]:
    related = all_distances(a, b) <= number("epsilon", epsilon)
    first, second = (
        moves(system, labels, system.edges.action if kind.alternating else labels)
        for system, labels in zip((a, b), edge_labels((a, b), matched), strict=True)
    )
    struck = strike_out(first, second, related, alternating=kind.alternating, two_way=kind.two_way)
    return related, struck


def _largest(
    kind: type[Kind], a: FiniteSystem, b: FiniteSystem, epsilon: float, matched: bool
) -> Kind:
    related, _ = _solve(kind, a, b, epsilon, matched)
    explain = partial(_with_play, kind, a, b, epsilon, matched)
    return kind._numbered(a, b, np.nonzero(related), epsilon, matched, explain)


def _with_play(
    kind: type[FiniteSimulation],
    a: FiniteSystem,
    b: FiniteSystem,
    epsilon: float,
    matched: bool,
    found: Counterexample,
) -> Counterexample:
    """Add a play from an unrelated start to a pair that is too far apart, or has no answer."""
    if found.backward:
        a, b = b, a
    if not b.initial or len(a.states) * len(b.states) > MAX_PAIRS // 50:
        return found
    related, struck = _solve(kind, a, b, epsilon, matched)
    ranks = np.full(related.shape, related.size)
    ranks.flat[struck] = np.arange(struck.size)

    def rank(pair: Any) -> int:
        return -1 if pair is None else int(ranks[a.index(pair[0]), b.index(pair[1])])

    def outcomes(leader: FiniteSystem, follower: FiniteSystem, x: Any, y: Any, turn: int) -> Any:
        """For each challenge, where the best answer to it leads; ``None`` if there is none."""
        for action in leader.actions(x):
            replies = [u for u in follower.actions(y) if u == action or not matched]
            xs, options = leader.successors(x, action), [follower.successors(y, u) for u in replies]
            if kind.alternating:
                ends = [[max(((p, q) for p in xs), key=rank) for q in ys] for ys in options]
                yield max((min(pairs, key=rank) for pairs in ends), key=rank, default=None)
            else:
                for p in xs:
                    yield max(
                        ((p, q)[::turn] for ys in options for q in ys), key=rank, default=None
                    )

    path, pair = [], max(((found.abstract_state, y) for y in b.initial), key=rank)
    while pair is not None:
        path.append(pair)
        x, y = pair
        if not b.distance(a.output(x), b.output(y)) <= epsilon:
            break
        challenges = [*outcomes(a, b, x, y, 1), *(outcomes(b, a, y, x, -1) if kind.two_way else ())]
        pair = min(challenges, key=rank)
    return replace(found, path=tuple(path))
