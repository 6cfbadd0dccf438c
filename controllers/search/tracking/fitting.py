"""The linear program that fits a run to given rows.

Each row asks for its generous margin and some *comfort* beyond, as a share of its column's scale.
Where that cannot be had, the margins for noise *shrink*, and at last the faces are *overstepped*.
The inputs' limits never are.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from controllers.search.clock import Clock
from transys.support.validation import Array, Indices

from .clearances import TASK, WISH, Clearances, Rows
from .highs import Program

MAX_COMFORT = 0.5
_SHRINK_COST, _OVERSTEP_COST, _WISH_COST = 10.0, 100.0, 1.0  # against 1 for comfort
_TOLERANCE = 1e-7
_ROUNDS, _ROWS_IN_A_ROUND, _LOSS = 10, 200, 0.1
# Up to these sizes, the dynamics go in step by step. That is sparser than the response, and
# lets HiGHS carry bounds from one step to the next.
_STEPWISE_STATES, _STEPWISE_STEPS = 16, 200


class Fit(NamedTuple):
    """How well a run fits. ``score`` is its comfort; or from 0 to -1 while the margins shrink; and
    below that where faces are overstepped. ``blame`` weighs how much each of ``rows`` limits it."""

    parameters: Array
    score: float
    rows: Rows
    blame: Array


class Fitting:
    """A program over the parameters, and the columns' values in units of their scales.

    The values lie from ``lowest`` to ``highest``. The score is at least ``least_score``.
    """

    def __init__(
        self, clearances: Clearances, rows: Rows, lowest: Array, highest: Array, least_score: float
    ) -> None:
        self.clearances, self.rows, response = clearances, rows, clearances.response
        self.program = program = Program()
        self.parameters = program.variables(response.parameters, -np.inf, np.inf)
        self.comfort = program.variables(1, max(least_score, 0), MAX_COMFORT, -1)
        self.shrink = program.variables(1, 0, np.clip(-least_score, 0, 1), _SHRINK_COST)
        self.overstep = program.variables(1, 0, max(-1 - least_score, 0), _OVERSTEP_COST)
        self.unwished = program.variables(1, 0, np.inf, _WISH_COST)

        # Values are measured from the start, since a tolerance is lost on a large offset.
        columns = len(clearances.scale)
        used, of_row = np.unique(rows.sample * columns + rows.column, return_inverse=True)
        sample, column = np.divmod(used, columns)
        origin, scale = response.base[0, column], clearances.scale[column]
        low, high = ((side[sample, column] - origin) / scale for side in (lowest, highest))
        values = program.variables(used.size, low, high)
        tied = np.zeros(used.size, bool)
        small = len(response.scales.states) <= _STEPWISE_STATES
        slots, orbit = response.prefix + response.period, response.own - response.period
        if small and slots <= _STEPWISE_STEPS and np.isfinite(low).any():
            on_the_orbit = (max(orbit, slots) <= sample) & (sample < response.own)
            for among, first in (sample < slots, 0), (on_the_orbit, orbit):
                if among.any():
                    self._tie_to_dynamics(
                        values[among], sample[among] - first, column[among], first > 0
                    )
                    tied |= among
        self._tie_to_response(values[~tied], sample[~tied], column[~tied])

        scale, self.values = scale[of_row], values[of_row]
        self.margin = clearances.sigmas * rows.std / scale
        self.limit = (rows.free_room - rows.sign * origin[of_row]) / scale - self.margin
        self.furthest = np.where(rows.sign > 0, high[of_row], -low[of_row])

    def _tie_to_response(self, values: Indices, sample: Indices, column: Indices) -> None:
        response, scale = self.clearances.response, self.clearances.scale[column]
        base = (response.base[sample, column] - response.base[0, column]) / scale
        ties = self.program.rows(values.size, base, base)
        self.program.add(ties, values, 1)
        self.program.add(
            ties[:, None], self.parameters, -response.slope[sample, column] / scale[:, None]
        )

    def _tie_to_dynamics(
        self, values: Indices, sample: Indices, column: Indices, orbit: bool
    ) -> None:
        """With variables for x_bar and u_bar, less their values at step 0 for parameters of 0.

        The samples count from the start, or else along the ``orbit``, which closes on itself.
        """
        program, response, plant = (
            self.program,
            self.clearances.response,
            self.clearances.request.plant,
        )
        (n, m), outputs = plant.B.shape, len(response.scales.rows)
        v = response.v[response.prefix :] if orbit else response.v[: sample.max() + 1]
        steps, moving = len(v), np.arange(len(v) if orbit else len(v) - 1)
        unit, reach = response.scales.states, self.clearances.scale[outputs:]
        free = np.where(np.arange(steps * n) < (0 if orbit else n), 0, np.inf)
        x = program.variables(steps * n, -free, free).reshape(steps, 1, n)
        u = program.variables(steps * m, -np.inf, np.inf).reshape(steps, 1, m)

        start = self.clearances.request.estimate
        first_move = (plant.next_state(start, response.base[0, outputs:]) - start) / unit
        first_move = np.tile(first_move, moving.size)
        moves = program.rows(first_move.size, first_move, first_move).reshape(moving.size, n, 1)
        program.add(moves[..., 0], x[(moving + 1) % steps, 0], 1)
        program.add(moves, x[moving], -plant.A * unit / unit[:, None])
        program.add(moves, u[moving], -plant.B * reach / unit[:, None])

        laws = program.rows(steps * m, 0, 0).reshape(steps, m, 1)
        program.add(laws[..., 0], u[:, 0], 1)
        program.add(laws, x, response.K * unit / reach[:, None])
        program.add(laws, self.parameters, -v[..., 1:] / reach[:, None])

        ties, is_input = program.rows(values.size, 0, 0), column >= outputs
        program.add(ties, values, 1)
        program.add(ties[is_input], u[sample[is_input], 0, column[is_input] - outputs], -1)
        seen = response.scales.rows * unit / self.clearances.scale[:outputs, None]
        program.add(ties[~is_input, None], x[sample[~is_input], 0], -seen[column[~is_input]])

    def impose(self, switches: Indices) -> Indices:
        """Add the rows. Each holds if its switch, a variable, is 1; or always, if that is -1."""
        program, rows, switched = self.program, self.rows, switches >= 0
        leeway = np.where(switched, np.maximum(self.furthest + MAX_COMFORT - self.limit, 0), 0)
        numbers = program.rows(switches.size, -np.inf, self.limit + leeway)
        wished, is_face = rows.promise == WISH, rows.column < len(self.clearances.faces.directions)
        program.add(numbers, self.values, rows.sign)
        program.add(numbers[~wished], self.comfort, 1)
        program.add(numbers, self.shrink, -self.margin)
        program.add(numbers[is_face], self.overstep, -1)
        program.add(numbers[wished], self.unwished, -1)
        program.add(numbers[switched], switches[switched], leeway[switched])
        return numbers

    def score(self, values: Array) -> float:
        """That of a solution."""
        if (overstep := values[self.overstep].item()) > _TOLERANCE:
            return -1 - overstep
        if (shrink := values[self.shrink].item()) > _TOLERANCE:
            return -shrink
        return values[self.comfort].item()


def cost_of(score: float) -> float:
    """The program's objective at a score from -1 up, if no wish is broken."""
    return -score if score >= 0 else -score * _SHRINK_COST


def fit(clearances: Clearances, rows: Rows, clock: Clock) -> Fit | None:
    """The most comfortable run for fixed rows.

    The program starts with the rows at the coarse samples, and gains those that its run breaks.
    """
    response, rows = clearances.response, clearances.steerable(rows)
    unbounded = np.full(response.base.shape, np.inf)
    chosen, scale = response.coarse[rows.sample], clearances.scale[rows.column]
    is_face = rows.column < len(clearances.faces.directions)
    for _ in range(_ROUNDS):
        fitting = Fitting(clearances, rows.where(chosen), -unbounded, unbounded, -np.inf)
        numbers = fitting.impose(np.full(fitting.rows.sample.size, -1))
        if (found := fitting.program.solve(clock)) is None:
            return None
        blame = np.where(fitting.rows.promise == WISH, 0, abs(found.duals[numbers]))
        parameters, score = found.values[fitting.parameters], fitting.score(found.values)
        # The room that the other rows need for a score that is not much worse.
        kept = score - _LOSS * (abs(score) + _LOSS) if score > -1 else score - _LOSS
        needed = clearances.sigmas * rows.std / scale * np.clip(1 + kept, 0, 1) + max(kept, 0)
        needed += np.where(is_face, min(kept + 1, 0), 0)
        lack = needed - clearances.room(rows, response.values(parameters)) / scale
        broken = np.flatnonzero((lack > _TOLERANCE) & ~chosen & (rows.promise != WISH))
        if not broken.size:
            break
        # Of several plants' rows for one face and step, the most broken is enough.
        broken = broken[np.argsort(-lack[broken], kind="stable")]
        places = np.c_[
            response.steps[rows.sample], rows.column, rows.sign * (1 + (rows.promise == TASK))
        ]
        broken = np.sort(broken[np.unique(places[broken], axis=0, return_index=True)[1]])
        chosen[broken[:: math.ceil(broken.size / _ROWS_IN_A_ROUND)]] = True
        chosen[broken[lack[broken].argmax()]] = True
    return Fit(parameters, score, fitting.rows, blame)
