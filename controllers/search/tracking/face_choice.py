"""The mixed-integer program that chooses the faces on which a run relies."""

from __future__ import annotations

from collections import Counter

import numpy as np

from controllers.search.clock import Clock
from transys.support.validation import Array, Indices

from .clearances import WISH, Clearances, Rows
from .fitting import Fitting, cost_of
from .highs import Program
from .unrolling import Demand, Gate, Node, Unrolling

_NEARBY_SAMPLES, _NEARBY_SHARE = 2, 0.5  # how far a run may move in time, and in a column's scale
_FAR = 1e4  # spans of the faces; a value that nothing else bounds stays within this


class FaceChoice:
    """The rows of every demand in an unrolled formula, and of the inputs."""

    def __init__(self, clearances: Clearances, unrolling: Unrolling, deadline: int) -> None:
        self.clearances, self.unrolling, response = clearances, unrolling, clearances.response
        self.demands = [node for node in unrolling.nodes if isinstance(node, Demand)]
        parts = [
            clearances.steerable(clearances.of_face(d.face, self._samples(d))) for d in self.demands
        ]
        inputs = clearances.steerable(clearances.of_inputs(deadline))
        # Wishes slow the search, and matter only where a plant can be lost for good.
        wanted = (inputs.promise != WISH) | response.unstable
        parts.append(inputs.where(response.coarse[inputs.sample] & wanted))
        self.rows, self._sizes = Rows.joined(parts), [part.sample.size for part in parts]
        self.needed = needed_nodes(unrolling)
        self._sure = np.repeat([*(d in self.needed for d in self.demands), True], self._sizes)

    def _samples(self, demand: Demand) -> Indices:
        samples = self.clearances.response.samples_at(demand.slots)
        ends = np.isin(samples, (demand.slots[0], demand.slots[-1]))
        return samples[self.clearances.response.coarse[samples] | ends]

    def solve(
        self,
        clock: Clock,
        *,
        least: float,
        enough: float | None,
        nodes: int,
        near: Array | None = None,
    ) -> Array | None:
        """The parameters of a run that scores at least ``least``, if so many nodes of the search
        find one. It ends early at the score ``enough``; if that is ``None``, at its first run.

        ``near`` holds the parameters of a run to stay close to.
        """
        fitting = Fitting(self.clearances, self.rows, *self._ranges(least, near), least)
        switch = switches(fitting.program, self.unrolling, self.needed)
        fitting.impose(np.repeat([*(switch[demand] for demand in self.demands), -1], self._sizes))
        stop = (
            {"mip_max_improving_sols": 1}
            if enough is None
            else {"objective_target": cost_of(enough)}
        )
        found = fitting.program.solve(
            clock, mip_max_nodes=nodes, mip_rel_gap=0.05, mip_abs_gap=0.01, **stop
        )
        return None if found is None else found.values[fitting.parameters]

    def _ranges(self, least_score: float, near: Array | None) -> tuple[Array, Array]:
        """Bounds on the values, which decide how far a row that is switched off must give way.

        They are the inputs' reach, the faces that always hold, and the span of all faces once more
        on each side. Values that only sure rows look at get none.
        """
        response, outputs = self.clearances.response, len(self.clearances.faces.directions)
        scales, scale = response.scales, self.clearances.scale[:outputs]
        span, (least, most) = scales.highest - scales.lowest + scale, response.reach()
        low = np.tile(scales.lowest - span, (len(least), 1))
        high = np.tile(scales.highest + span, (len(least), 1))
        for sign, side, tighter in (1, high, np.minimum), (-1, low, np.maximum):
            rows = self.rows.where(
                self._sure & (self.rows.sign == sign) & (self.rows.column < outputs)
            )
            if least_score >= -1:  # no face is overstepped
                tighter.at(side, (rows.sample, rows.column), sign * rows.free_room)
        if near is not None:
            from scipy.ndimage import maximum_filter1d, minimum_filter1d

            values, width = response.values(near)[:, :outputs], 2 * _NEARBY_SAMPLES + 1
            low = np.maximum(low, minimum_filter1d(values, width, axis=0) - _NEARBY_SHARE * scale)
            high = np.minimum(high, maximum_filter1d(values, width, axis=0) + _NEARBY_SHARE * scale)
        low, high = np.maximum(low, least), np.minimum(high, most)
        apart = low > high  # the reach alone then keeps the program feasible
        low = np.where(apart, np.maximum(least, scales.lowest - _FAR * span), low)
        high = np.where(apart, np.minimum(most, scales.highest + _FAR * span), high)

        lowest, highest = (
            np.full(response.base.shape, -np.inf),
            np.full(response.base.shape, np.inf),
        )
        at = self.rows.sample[~self._sure], self.rows.column[~self._sure]
        lowest[at], highest[at] = low[at], high[at]
        return lowest, highest


def needed_nodes(unrolling: Unrolling) -> set[Node]:
    """The nodes that no choice avoids."""
    needed = {unrolling.root}
    for node in reversed(unrolling.nodes):
        if node in needed and isinstance(node, Gate) and not node.choice:
            needed.update(node.parts)
    return needed


def switches(program: Program, unrolling: Unrolling, needed: set[Node]) -> dict[Node, int]:
    """For each node, a variable that is 1 if the node must hold; -1 for those that always must."""
    gates = [node for node in unrolling.nodes if isinstance(node, Gate)]
    parents = Counter(part for gate in gates for part in gate.parts)
    options = {part for gate in gates if gate.choice for part in gate.parts}
    switch = dict.fromkeys(needed, -1)
    for gate in reversed(gates):
        for part in gate.parts:
            if part in switch:
                continue
            if parents[part] == 1 and not gate.choice:
                switch[part] = switch[gate]
            else:
                switch[part] = int(program.variables(1, 0, 1, whole=part in options)[0])
        own = [switch[part] for part in gate.parts]
        if gate.choice and -1 not in own:
            implications = [own]
        else:
            implications = [] if gate.choice else [[k] for k in own if k not in (-1, switch[gate])]
        for some in implications:  # if the gate holds, one of these does
            row = program.rows(1, 1 if gate in needed else 0, np.inf)
            program.add(row, some, 1)
            if gate not in needed:
                program.add(row, switch[gate], -1)
    return switch
