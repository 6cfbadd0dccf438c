"""Relations between finite systems, given as sets of pairs.

``verify()`` tests the three conditions on every listed pair, whoever found the pairs. One test
serves both kinds of transition condition. A *choice* is a set of successors, and each abstract
choice needs a concrete one all of whose members are related to some member of its own. In an
alternating simulation the choices are the actions. In a plain one, each edge is a choice by itself.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from relations.algebra import require_composable
from relations.base import SimulationRelation
from relations.counterexample import Counterexample, follow
from relations.interfaces import Interface
from relations.verdict import Verdict
from transys import FiniteSystem
from transys.support.validation import Indices, instance
from transys.support.values import Immutable, counted

from .numbering import distances, edge_labels, moves

Pair = tuple[Hashable, Hashable]
Explain = Callable[[Counterexample], Counterexample]


class FiniteSimulation(Immutable, SimulationRelation):
    """The claim that ``pairs`` is a simulation of ``abstract`` by ``concrete``, to ``epsilon``.

    As in the paper, an answer may use any action, unless ``match_actions``. ``verify()`` decides
    the claim, and ``interface`` is derived from the pairs.

    >>> once = FiniteSystem([(0, "go", 1)], [0], {0: "a", 1: "b"})
    >>> FiniteSimulation(once, once, [(0, 0)]).verify()
    failed the transition condition: 0 and 0 are related, but 0 cannot answer 'go'
    """

    abstract: FiniteSystem
    concrete: FiniteSystem
    interface: Interface

    def __init__(
        self,
        abstract: FiniteSystem,
        concrete: FiniteSystem,
        pairs: Iterable[Pair],
        epsilon: float = 0.0,
        *,
        match_actions: bool = False,
    ) -> None:
        instance("abstract", abstract, FiniteSystem)
        instance("concrete", concrete, FiniteSystem)
        try:
            listed = list({(a, b) for a, b in pairs})
        except (TypeError, ValueError) as error:
            raise ValueError(f"pairs must be a collection of pairs of states: {error}") from None
        left = abstract.numbers("pairs", (a for a, _ in listed))
        right = concrete.numbers("pairs", (b for _, b in listed))
        self._set_up(abstract, concrete, (left, right), epsilon, match_actions, None)

    @classmethod
    def _numbered(
        cls,
        abstract: FiniteSystem,
        concrete: FiniteSystem,
        pairs: tuple[Indices, ...],
        epsilon: float,
        match_actions: bool,
        explain: Explain | None = None,
    ) -> Self:
        """From the positions of the states; ``explain`` adds a play to an unrelated start."""
        relation = cls.__new__(cls)
        relation._set_up(abstract, concrete, pairs, epsilon, match_actions, explain)
        return relation

    def _set_up(
        self,
        abstract: FiniteSystem,
        concrete: FiniteSystem,
        pairs: tuple[Indices, ...],
        epsilon: float,
        match_actions: bool,
        explain: Explain | None,
    ) -> None:
        from scipy.sparse import csr_array

        super().__init__(abstract, concrete, epsilon, _DerivedInterface(self))
        self.match_actions, self._explain = bool(match_actions), explain
        shape = len(abstract.states), len(concrete.states)
        self._matrix = csr_array((np.ones(pairs[0].size, bool), pairs), shape)
        self._matrix.sort_indices()

    @cached_property
    def pairs(self) -> frozenset[Pair]:
        """The related pairs (abstract state, concrete state)."""
        left, right = (side.tolist() for side in self._matrix.nonzero())
        a, b = self.abstract.states, self.concrete.states
        return frozenset((a[x], b[y]) for x, y in zip(left, right, strict=True))

    def _row(self, abstract_state: Any) -> Indices:
        x, matrix = self.abstract.index(abstract_state), self._matrix
        return matrix.indices[slice(0) if x is None else slice(*matrix.indptr[x : x + 2])]

    def partners(self, abstract_state: Any) -> list[Hashable]:
        """The concrete states that are related to this one."""
        return [self.concrete.states[y] for y in self._row(abstract_state)]

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        y = self.concrete.index(concrete_state)
        return y is not None and y in self._row(abstract_state)

    def replies(self, action: Any, abstract_state: Any, concrete_state: Any) -> list[Any]:
        enabled = self.concrete.actions(concrete_state)
        return [reply for reply in enabled if reply == action or not self.match_actions]

    def inverse(self) -> Self:
        pairs = self._matrix.nonzero()[::-1]
        return self._numbered(self.concrete, self.abstract, pairs, self.epsilon, self.match_actions)

    def compose(self, other: SimulationRelation) -> SimulationRelation:
        if not isinstance(other, FiniteSimulation):
            return super().compose(other)
        require_composable(self, other)
        middle = other.abstract.numbers("other", self.concrete.states)
        pairs = (self._matrix @ other._matrix[middle]).nonzero()
        # Distances are rounded, so the triangle inequality can be off in the last place.
        gaps, total = distances(self.abstract, other.concrete, *pairs), self.epsilon + other.epsilon
        epsilon = gaps[gaps <= total * (1 + 1e-14)].max(initial=total)
        kind = type(self) if self.two_way <= other.two_way else type(other)
        matched = self.match_actions and other.match_actions
        return kind._numbered(self.abstract, other.concrete, pairs, epsilon, matched)

    def verify(self) -> Verdict:
        """Decide the conditions, on every pair."""
        found = self._violation()
        if found is None and self.two_way and (found := self.inverse()._violation()):
            found = replace(found, backward=True)
        if found is None:
            return Verdict.proof(f"the conditions hold on {counted(self._matrix.nnz, 'pair')}")
        return (self._explain(found) if self._explain else found).verdict()

    def _violation(self) -> Counterexample | None:
        from .simulation_kernels import first_unanswered

        a, b, matrix = self.abstract, self.concrete, self._matrix
        matched = matrix[:, b.numbers("initial", b.initial)].sum(axis=1)
        for state, x in zip(a.initial, a.numbers("initial", a.initial), strict=True):
            if not matched[x]:
                return Counterexample("initial", state)
        left, right = matrix.nonzero()
        if (far := np.flatnonzero(~(distances(a, b, left, right) <= self.epsilon))).size:
            return Counterexample("output", a.states[left[far[0]]], b.states[right[far[0]]])
        sides = [
            moves(s, labels, s.edges.action if self.alternating else np.arange(labels.size))
            for s, labels in zip((a, b), edge_labels((a, b), self.match_actions), strict=True)
        ]
        rows, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        x, y = first_unanswered(sides[0], sides[1], rows, columns)
        if x < 0:
            return None
        outcomes = (follow(self, a.states[x], b.states[y], u) for u in a.actions(a.states[x]))
        return next(found for found in outcomes if isinstance(found, Counterexample))

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {counted(self._matrix.nnz, 'pair')} of "
            f"{len(self.abstract.states):,} x {len(self.concrete.states):,} states, "
            f"epsilon {self.epsilon:.6g}>"
        )


class FiniteBisimulation(FiniteSimulation):
    """The claim that ``pairs`` and its inverse are both simulations."""

    two_way = True


class AlternatingSimulation(FiniteSimulation):
    """The claim that each abstract action has a concrete one, each of whose successors is related
    to one of its own (Tabuada, 2009). It is what carries a controller from ``abstract`` to
    ``concrete`` when nondeterminism is the opponent's."""

    alternating = True


class _DerivedInterface(Interface):
    """Answers with an action all of whose successors stay related, where there is one."""

    def __init__(self, relation: FiniteSimulation) -> None:
        self.relation = relation

    def __call__(self, action: Any, abstract_state: Any, concrete_state: Any) -> Any:
        relation = self.relation
        leaders = relation.abstract.successors(abstract_state, action)
        if not leaders or not relation.contains(abstract_state, concrete_state):
            raise ValueError(
                f"the interface needs related states and an enabled action, got {action!r} in "
                f"{abstract_state!r} and {concrete_state!r}"
            )
        possible = []
        for reply in relation.replies(action, abstract_state, concrete_state):
            followers = relation.concrete.successors(concrete_state, reply)
            table = np.array([[(x, y) in relation for y in followers] for x in leaders])
            safe, matches = table.any(axis=0).all(), table.any(axis=1).all()
            if safe and (matches or relation.alternating):
                return reply
            if matches and not relation.alternating:
                possible.append(reply)
        if not possible:
            raise ValueError(
                f"no one action of {concrete_state!r} answers every outcome of {action!r} in "
                f"{abstract_state!r}; for nondeterministic systems use an alternating simulation"
            )
        return possible[0]
