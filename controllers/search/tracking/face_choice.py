"""Choose the faces on which a run relies, by branch and bound.

A run pays for its inputs' effort, and for the square of each margin that it cuts into. The search
starts with the demands that no choice avoids, and finds the cheapest run. Then it takes the choice
that this run meets worst, and tries each of its options. So an obstacle that is in nobody's way
costs nothing, and each goal is put where it adds least to the tour. Each pass goes from the root
down, and takes the cheapest branch that is left at each depth. A branch's cost only grows as its
rows are taken in, round by round, so most are never worked out in full.

It looks only at the steps where choices are made, and halfway between them; and at the inputs where
their splines have knots. So a finer sampling adds no rows.
"""

from __future__ import annotations

import contextlib
import functools
import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from controllers.guarantees.tracking.witness import Witness
from controllers.search.squares import worst_of
from controllers.search.unrolling import Demand, Gate, Node, Unrolling
from transys.support.deadline import checkpoint
from transys.support.validation import Array, Indices, Mask

from .clearances import WISH, Clearances, Rows

_MOST_MARGIN = 0.7, 1.0  # in scales, of an input and a face: past that, every row would bind
_COMFORT = 0.05  # the share of its scale that is added to each row's margin
_MET = 0.04  # a choice needs no branch if one of its options costs the run no more than this
_SLIGHT = 0.05  # a row is taken in once the run cuts so far into its margin
_BETTER = 0.9  # a later run must cost less than this share of the last
_ROWS_IN_A_ROUND, _ROUNDS = 30, 30
_OVERHEAD = 50  # a round with so many rows takes twice the time of one with none
_MISS_WORK, _FEW_OPTIONS = 1000, 4  # for a nearest miss; and the least tried of any choice
_WIDEST = 100.0  # scales, for an input with no limit


@dataclass(eq=False)
class _Branch:
    """The cheapest run ``x`` so far under some ``rows``, of which it cuts into the ``binding`` by
    ``cuts`` margins. ``choices`` are the gates that are still to be decided."""

    rows: Indices
    choices: Indices
    binding: Indices
    cuts: Array
    x: Array
    cost: float = 0.0
    rounds_left: int = _ROUNDS

    def __lt__(self, other: _Branch) -> bool:
        return self.cost < other.cost


class FaceChoice:
    """The search for one unrolled formula and one pair of gains. ``spent`` counts its work."""

    def __init__(self, clearances: Clearances, unrolling: Unrolling, deadline: int) -> None:
        self.clearances, self.unrolling, self._deadline = clearances, unrolling, deadline
        self._number = {node: k for k, node in enumerate(unrolling.nodes)}
        self._demands = [node for node in unrolling.nodes if isinstance(node, Demand)]
        self._rows, self.spent = self._rows_of_demands(), 0.0
        self._implied, self._options = (
            functools.cache(self._implied_by),
            functools.cache(self._ways),
        )
        self._children = functools.cache(self._branched)

    def witness(self, parameters: Array) -> Witness:
        """The faces with the least risk for a run, and of those the furthest from it."""
        clearances, rows = self.clearances, self._rows
        room = clearances.room(rows, clearances.response.values(parameters))
        depth, tie_break = room / clearances.scale[rows.column], clearances.request.allowed_risk()
        nearness = (1e-3 * tie_break or 1e-9) * np.exp(-4 * np.clip(depth, 0, 100))
        costs = clearances.risk(room, rows.std) + nearness + np.maximum(-depth, 0)
        costs = np.bincount(rows.promise, costs, len(self._number)).tolist()
        return self.unrolling.witness(self.unrolling.cheapest(lambda d: costs[self._number[d]]))

    def runs(self, work: float) -> Iterator[Array]:
        """The parameters of ever cheaper runs that meet every choice. A pass begins only while
        less than so much ``work`` is spent."""
        pools, bound = [[self._root]], np.inf
        work += self.spent
        while any(pools) and self.spent < work:
            for depth, pool in enumerate(pools):
                if (branch := self._cheapest(pool, bound)) is None:
                    continue
                if (choice := self._worst_choice(branch)) is None:
                    bound = _BETTER * branch.cost
                    yield self._effort.parameters(branch.x)
                    break
                if depth + 1 == len(pools):
                    pools.append([])
                pools[depth + 1] += self._children(branch, choice)

    def nearest_miss(self) -> tuple[Array, float]:
        """A run that may pass through obstacles, and by how many scales it oversteps the rest."""
        pool = [self._root]
        while branch := self._cheapest(pool, None):
            if (choice := self._worst_choice(branch)) is None or self._is_side[choice]:
                break
            pool = self._affordable(self._children(branch, choice), branch.choices.size)
        assert branch is not None
        beyond = (self._cuts(branch.x, branch.rows) - 1) * self._unit[branch.rows]
        return self._effort.parameters(branch.x), float(np.linalg.norm(np.maximum(beyond, 0)))

    def _affordable(self, options: list[_Branch], choices: int) -> list[_Branch]:
        """Evenly spaced options. Where time is short the inputs saturate, and each takes much work,
        which the first one shows."""
        before = self.spent
        while options[0].rounds_left:
            self._take_in_rows(options[0])
        count = max(_MISS_WORK / choices / max(self.spent - before, 1), _FEW_OPTIONS)
        return options[:: math.ceil(len(options) / count)]

    def _cheapest(self, pool: list[_Branch], bound: float | None) -> _Branch | None:
        """Take it from the pool. With a ``bound``, drop those that cost more, or are lost."""
        heapq.heapify(pool)
        while pool:
            branch = heapq.heappop(pool)
            if bound is not None and (branch.cost >= bound or self._is_lost(branch)):
                continue
            if not branch.rounds_left:
                return branch
            self._take_in_rows(branch)
            heapq.heappush(pool, branch)
        return None

    def _rows_of_demands(self) -> Rows:
        """Each has its demand's number in the place of a promise."""
        samples_at, parts = functools.cache(self.clearances.response.samples_at), []
        for sign in 1, -1:
            demands = [demand for demand in self._demands if demand.face.sign == sign]
            samples = [samples_at(demand.slots) for demand in demands]
            facts = np.reshape(
                [(d.face.row, d.face.bound, self._number[d]) for d in demands], (-1, 3)
            )
            column, bound, number = facts.repeat([len(own) for own in samples], axis=0).T
            sample = np.concatenate([np.zeros(0, int), *samples])
            parts.append(
                self.clearances.rows(sample, column.astype(int), sign, bound, number.astype(int))
            )
        return Rows.joined(parts)

    @functools.cached_property
    def _root(self) -> _Branch:
        """Sets up the rows that are looked at, as ``normals @ x >= needs``, in units of their
        margins. The effort of a run is the square of its x."""
        clearances, response, count = self.clearances, self.clearances.response, len(self._number)
        ends = [slot for demand in self._demands for slot in (demand.slots[0], demand.slots[-1])]
        marks = np.unique([*ends, *self.unrolling.marks])
        looked_at = response.few_samples_at(np.r_[marks, (marks[1:] + marks[:-1]) // 2])
        for_inputs = looked_at | response.few_samples_at(response.knots)
        inputs = clearances.of_inputs(self._deadline)
        inputs = inputs.where((inputs.promise != WISH) & for_inputs[inputs.sample])
        inputs = inputs._replace(promise=np.full(inputs.sample.size, count))
        demands = self._rows.where(looked_at[self._rows.sample])
        rows = clearances.steerable(Rows.joined([demands, inputs]))
        rows = rows.where(np.argsort(rows.promise, kind="stable"))
        self._owner, self._first = rows.promise, np.searchsorted(rows.promise, range(count + 2))

        scale, self._effort = clearances.scale[rows.column], clearances.effort(self._deadline)
        margin, most = clearances.margin(rows), np.where(rows.promise == count, *_MOST_MARGIN)
        waived = np.maximum(margin - most * scale, 0)
        self._unit = (margin - waived) / scale + _COMFORT
        places, self._place = np.unique(
            np.ravel_multi_index((rows.sample, rows.column), response.base.shape),
            return_inverse=True,
        )
        at = np.unravel_index(places, response.base.shape)
        self._normals, values = self._effort.rows_in_x(response.base[at], response.slope[at])
        room = rows.free_room + rows.sign * values[self._place] - clearances.sigmas * rows.std
        self._factor = -rows.sign / scale / self._unit
        self._needs = (_COMFORT - (room + waived) / scale) / self._unit

        none, x = np.zeros(0, int), np.zeros(response.parameters)
        limits = np.arange(*self._first[-2:]), none
        return _Branch(*_together([limits, self._implied(self.unrolling.root)]), none, x[:0], x)

    def _implied_by(self, node: Node) -> tuple[Indices, Indices]:
        """The rows and the choices that hold whenever this does."""
        number = self._number[node]
        if isinstance(node, Demand):
            return np.arange(*self._first[number : number + 2]), np.zeros(0, int)
        if node.choice:
            return np.zeros(0, int), np.array([number])
        return _together([self._implied(part) for part in node.parts])

    def _ways(self, gate: Gate) -> list[tuple[Indices, Indices]]:
        """The options of a choice. To put off the goal of an until is none: each step is one."""
        ways, held, left = [], _together([]), gate.parts
        while left:
            part, left = left[0], left[1:]
            within = part.parts if isinstance(part, Gate) and not part.choice else (part,)
            if (
                not left
                and isinstance(later := within[-1], Gate)
                and later in self.unrolling.put_off
            ):
                held, left = _together([held, *map(self._implied, within[:-1])]), later.parts
            else:
                ways.append(_together([held, self._implied(part)]))
        return ways[::-1]

    def _branched(self, branch: _Branch, choice: int) -> list[_Branch]:
        left, start = branch.choices[branch.choices != choice], replace(branch, rounds_left=_ROUNDS)
        return [
            replace(start, rows=np.append(branch.rows, rows), choices=np.append(left, more))
            for rows, more in self._options(self.unrolling.nodes[choice])
        ]

    def _cuts(self, x: Array, rows: Indices | slice) -> Array:
        return self._needs[rows] - self._factor[rows] * (self._normals @ x)[self._place[rows]]

    def _take_in_rows(self, branch: _Branch) -> None:
        """One round. The cuts are the multipliers, found by non-negative least squares."""
        from scipy.linalg.lapack import dpotrf, dtrtrs
        from scipy.optimize import nnls

        checkpoint()
        found, is_new = self._cuts(branch.x, branch.rows), np.ones(self._needs.size, bool)
        is_new[branch.binding] = False
        rounds, branch.rounds_left = branch.rounds_left, 0
        if not (broken := (found > _SLIGHT) & is_new[branch.rows]).any():
            return
        new = worst_of(branch.rows[broken], -found[broken], _ROWS_IN_A_ROUND)
        tried = np.concatenate([branch.binding, new])
        self.spent += 1 + (tried.size / _OVERHEAD) ** 2.5
        normals = self._normals[self._place[tried]] * self._factor[tried, None]
        gram = normals @ normals.T
        gram.flat[:: tried.size + 1] += 1 + 1e-13 * gram.diagonal()
        factor, failed = dpotrf(gram)
        with contextlib.suppress(RuntimeError, ValueError):
            cuts = nnls(factor, dtrtrs(factor, self._needs[tried], trans=1)[0])[0]
            if not failed:
                branch.binding, branch.cuts, branch.x = (
                    tried[cuts > 0],
                    cuts[cuts > 0],
                    cuts @ normals,
                )
                branch.cost, branch.rounds_left = branch.x @ branch.x + cuts @ cuts, rounds - 1

    def _is_lost(self, branch: _Branch) -> bool:
        """Whether every run oversteps some face, even with no margins: by weak duality."""
        effort = branch.x @ branch.x
        return bool(branch.cuts @ (branch.cuts - 1) + effort > np.sqrt(effort * self._most_effort))

    @functools.cached_property
    def _most_effort(self) -> float:
        limits, outputs = self.clearances.request.limits, len(self.clearances.faces.directions)
        widths = (limits.upper - limits.lower) / self.clearances.scale[outputs:]
        return float(np.sum(np.minimum(widths, _WIDEST) ** 2))

    def _worst_choice(self, branch: _Branch) -> int | None:
        """The one that costs the run most. Where to go comes before which side to pass on."""
        cuts = np.maximum(self._cuts(branch.x, slice(None)), 0)
        costs = np.bincount(self._owner, cuts**2, len(self._number) + 1).astype(float)
        for join, gates, parts, starts in self._layers:
            costs[gates] = join.reduceat(costs[parts], starts)
        unmet = branch.choices[costs[branch.choices] > _MET]
        if not self._is_side[unmet].all():
            unmet = unmet[~self._is_side[unmet]]
        return int(unmet[costs[unmet].argmax()]) if unmet.size else None

    @functools.cached_property
    def _is_side(self) -> Mask:
        return np.array([node in self.unrolling.sides for node in self.unrolling.nodes])

    @functools.cached_property
    def _layers(self) -> list[tuple[np.ufunc, Indices, Indices, Indices]]:
        """The gates, in groups of one kind whose parts all come before."""
        height: dict[Node, int] = {}
        groups: dict[tuple[int, bool], list[Gate]] = {}
        for node in self.unrolling.nodes:
            if isinstance(node, Gate) and node.parts:
                height[node] = 1 + max(height.get(part, 0) for part in node.parts)
                groups.setdefault((height[node], node.choice), []).append(node)
        return [
            (
                np.minimum if choice else np.add,
                np.array([self._number[gate] for gate in gates]),
                np.array([self._number[part] for gate in gates for part in gate.parts]),
                np.cumsum([0, *(len(gate.parts) for gate in gates[:-1])]),
            )
            for (_, choice), gates in sorted(groups.items())
        ]


def _together(parts: list[tuple[Indices, Indices]]) -> tuple[Indices, Indices]:
    if len(parts) == 1:
        return parts[0]
    rows, choices = (
        np.concatenate([np.zeros(0, int), *(part[k] for part in parts)]) for k in (0, 1)
    )
    return np.unique(rows), np.unique(choices)
