"""The lengths of a run, and the faces that it relies on."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from controllers.guarantees.faces import Face
from controllers.guarantees.tracking.witness import Witness
from controllers.logic.tasks import Split
from controllers.search.unrolling import Demand, Unrolling
from relations.tracking.nominal_run import position
from transys.support.validation import Array, Indices

from .model import Model

LEAST_MARGIN = 0.1  # of a face's comfort
_MARKS = 128  # steps at which choices are made
_BROKEN = 10.0  # the weight, in a choice, of breaking a face, against that of its margin
_NEVER = 1e30
_LOOK_AHEAD = 0.5  # the weight, in a choice, of the step after a demand to stay out


class Course:
    """A run is planned for ``length`` steps, and for a lasting formula a turn of ``period`` more.

    That turn is then repeated for a while, in which the observer's gain and the tube settle. So
    there are more *slots* than planned nodes; ``nodes`` has the node of each. A task alone has
    no turn, and ends at its last node. The run is to rely on none of the faces ``shunned``.
    """

    def __init__(
        self,
        model: Model,
        formula: Split,
        length: int,
        period: int,
        needed: int,
        shunned: frozenset[Face] = frozenset(),
    ) -> None:
        self.shunned = shunned
        self.model, self.formula, self.length, self.period = model, formula, length, period
        self.lasting, self.planned = bool(formula.lasting), length + period
        turns = math.ceil(max(length / 2, needed + 1 - length, 24) / period) if self.lasting else 0
        self.loop = length + turns * period
        self.nodes = position(np.arange(self.loop + period), self.planned, length)
        self._deadline = max(length, needed) if self.lasting else length
        self._settled = length + turns // 2 * period
        self._own = {face for parts in model.faces.parts.values() for p in parts for face in p}
        self._marks = np.arange(0, self.planned, math.ceil(self.planned / _MARKS))
        self.unrolling = self.unrolled(self._marks)

    def unrolled(self, marks: Indices, settled: int | None = None) -> Unrolling:
        """The formula, with choices at these nodes, and F G terms that hold from ``settled``."""
        marked = np.isin(self.nodes, marks) & ((self.nodes != self.length) | (self.period > 1))
        return Unrolling(
            self.formula,
            self.model.faces,
            prefix=self.loop + (not self.lasting),
            period=self.period,
            deadline=self._deadline,
            settled=settled or self._settled,
            marks=[self.length, *np.flatnonzero(marked).tolist()],
        )

    def beyond(self, demand: Demand) -> int | None:
        """For a demand to stay out of a region, the slot after it. A run that is behind the same
        face there too cuts no corner, and jumps no wall."""
        after = demand.slots[-1] + 1
        if demand.face in self._own or (after == len(self.nodes) and not self.lasting):
            return None
        return after if after < len(self.nodes) else self.loop

    def choose(self, z: Array, margins: Array, settled: int | None = None) -> Choice:
        """The faces that suit a run with (x, u) by node in ``z``, given its margins by slot."""
        unrolling = self.unrolling if settled is None else self.unrolled(self._marks, settled)
        values = z[self.nodes, : self.model.n] @ self.model.directions.T
        lacks: dict[Face, list[float]] = {}

        def cost(demand: Demand) -> float:
            if (face := demand.face) in self.shunned:
                return _NEVER
            if face not in lacks:
                kept = np.maximum(margins[:, face.row], LEAST_MARGIN * self.model.comfort[face])
                room = (face.bound - face.sign * values[:, face.row]) / kept
                lack = _BROKEN * np.minimum(room, 0) ** 2 + np.minimum(room - 1, 0) ** 2
                lack[0] = 0 if self.model.holds_at_the_start(face) else _NEVER
                lacks[face] = (lack + 1e-6 / np.maximum(room, 1)).tolist()
            own, after = lacks[face], self.beyond(demand)
            return sum(own[s] for s in demand.slots) + (
                0 if after is None else _LOOK_AHEAD * own[after]
            )

        demands = unrolling.cheapest(cost)
        bounds, wishes, comfort = np.full((3, 2, *values.shape), np.inf)
        for demand in demands:
            face, slots, after = demand.face, list(demand.slots), self.beyond(demand)
            side = int(face.sign < 0)
            tighter = [slot for slot in slots if face.bound < bounds[side, slot, face.row]]
            bounds[side, tighter, face.row] = face.bound
            comfort[side, tighter, face.row] = self.model.comfort[face]
            if after is not None:
                wishes[side, after, face.row] = min(wishes[side, after, face.row], face.bound)
        return Choice(unrolling.witness(demands), bounds, wishes, comfort)

    def steady(self, by_slot: Array) -> Array:
        """With the mean in the place of each node's rows in the turn that is repeated."""
        if not self.lasting:
            return by_slot
        turns = by_slot[self.length :].reshape(-1, self.period, by_slot.shape[1])
        return np.r_[by_slot[: self.length], np.tile(turns.mean(axis=0), (len(turns), 1))]

    def folded(self, by_slot: Array, combine: np.ufunc) -> Array:
        """By node, from an array whose last axis but one is the slots."""
        by_node = by_slot[..., : self.planned, :].copy()
        combine.at(np.moveaxis(by_node, -2, 0), self.nodes, np.moveaxis(by_slot, -2, 0))
        return by_node


class Choice(NamedTuple):
    """The ``witness`` as arrays by side, slot and direction: the upper bound on a direction's
    value, and then that on its negative. ``wishes`` are bounds that no promise needs, and
    ``comfort`` is the room that is worth having."""

    witness: Witness
    bounds: Array
    wishes: Array
    comfort: Array
