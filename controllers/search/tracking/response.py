"""A family of nominal runs, affine in a few parameters. The states are no variables of a program.

The nominal input is u_bar = v - K x_bar, for a stabilising K, so that an unstable plant magnifies
nothing. v is piecewise linear over a prefix, and periodic from then on. So the run tends to a rest
point or a cycle by itself, whatever modes no input moves. A constant state stays at its estimate,
and an unread one need not rest.
"""

from __future__ import annotations

import copy

import numpy as np

from controllers.guarantees.request import Request
from relations.tracking.nominal_run import NominalRun
from relations.tracking.still_states import still_states
from transys.support.deadline import checkpoint
from transys.support.validation import Array, Indices, Mask

from .scales import Scales

_PARAMETERS, _LEAST_KNOTS = 160, 30  # in the prefix: in all, and for each input
_TAIL_STEPS = 200  # after the prefix, that are looked at one by one while the run still moves
_LAST_STEP = 2**18
_STORED_STEPS, _STORED_NUMBERS = 2000, 200_000  # of a run's approach to its loop
_ARRIVED = 1e-9


def graded(length: int, count: int) -> Indices:
    """About ``count`` of the steps before ``length``: all through, and closer at the start."""
    if length <= count:
        return np.arange(length)
    early, even = (
        np.geomspace(1, length, count // 3) - 1,
        np.linspace(0, length - 1, 2 * count // 3),
    )
    return np.unique(np.round(np.concatenate([early, even])).astype(int))


class Response:
    """At sample i, the columns are ``base[i] + slope[i] @ parameters``.

    The samples are each step of the prefix, some turns of the loop, and last the turn that the run
    tends to. ``steps`` holds their steps, ``slots`` their places in the prefix and one turn, and
    ``coarse`` marks those that the linear programs look at.
    """

    def __init__(
        self, request: Request, scales: Scales, K: Array, prefix: int, period: int
    ) -> None:
        self.request, self.scales, self.K = request, scales, K
        self.prefix, self.period, plant = prefix, period, request.plant
        constant, self._unread = still_states(plant, K)
        moving = ~(constant | self._unread)
        self._A, self._B = plant.A * moving[:, None], plant.B * moving[:, None]
        self._offset = np.where(constant, request.estimate, plant.offset * moving)
        self._closed = self._A - self._B @ K
        self.settles = abs(np.linalg.eigvals(self._closed)).max() < 1 - 1e-9
        self.v = self._splines()
        self.parameters = self.v.shape[2] - 1

        # Each state is a matrix: its value at parameters of 0, and then its slope.
        x = np.zeros((plant.state_dimension, 1 + self.parameters))
        x[:, 0] = request.estimate
        values, x = self._follow(x, range(prefix))
        self._orbit = self._orbit_start() if self.settles else x
        turns, coarse_turns = [0], [True]
        if self.settles:
            turns, tail = self._tail(x)
            values += tail
            chosen = {0, 1, 2, 4, 8, 16, 32, 64, turns[-1]} if period == 1 else {0, turns[-1]}
            coarse_turns = [turn in chosen for turn in turns]
        else:
            values += self._follow(x, range(prefix, prefix + period))[0]

        stacked, phases = np.array(values), np.arange(period)
        self.base, self.slope = stacked[..., 0], stacked[..., 1:]
        later = prefix + period * np.array(turns)[:, None] + phases
        self.steps = np.concatenate([np.arange(prefix), later.ravel()])
        self.slots = np.concatenate([np.arange(prefix), np.tile(prefix + phases, len(turns))])
        early = np.isin(np.arange(prefix), graded(prefix, _PARAMETERS))
        self.coarse = np.concatenate([early, np.repeat(coarse_turns, period)])
        self.own = self.steps.size  # the samples so far; a subclass may add other plants'
        self.moves = abs(self.slope).max(axis=2, initial=0) > 1e-9 * scales.columns

    def _splines(self) -> Array:
        """v at each slot, as a matrix like the states."""
        scales, limits = self.scales, self.request.limits
        movable = np.flatnonzero(scales.movable)
        count = max(_PARAMETERS // max(movable.size, 1), _LEAST_KNOTS)
        early = graded(self.prefix, count)
        late = np.linspace(0, self.period, min(self.period, count), endpoint=False)
        self._knots = early, late
        basis = np.zeros((self.prefix + self.period, early.size + late.size))
        for knot, hat in enumerate(np.eye(early.size)):
            basis[: self.prefix, knot] = np.interp(np.arange(self.prefix), early, hat)
        for knot, hat in enumerate(np.eye(late.size), early.size):
            basis[self.prefix :, knot] = np.interp(
                range(self.period), late, hat, period=self.period
            )
        v = np.zeros((len(basis), limits.dimension, 1 + movable.size * basis.shape[1]))
        v[..., 0] = np.clip(0, limits.lower, limits.upper) + self.K @ self.request.estimate
        for place, axis in enumerate(movable):
            v[:, axis, 1 + place :: movable.size] = basis * scales.inputs[axis]
        return v

    def _follow(self, x: Array, slots: range) -> tuple[list[Array], Array]:
        """The columns at these slots, from the state ``x`` at the first; and the state after."""
        values = []
        for slot in slots:
            checkpoint()
            u = self.v[slot] - self.K @ x
            values.append(np.vstack([self.scales.rows @ x, u]))
            x = self._A @ x + self._B @ u
            x[:, 0] += self._offset
        return values, x

    def _orbit_start(self) -> Array:
        """The state at the start of a turn, which that turn leads back to."""
        n, turn = len(self._closed), range(self.prefix, self.prefix + self.period)
        self._turn = np.linalg.matrix_power(self._closed, self.period)
        _, forced = self._follow(np.zeros((n, 1 + self.parameters)), turn)
        return np.linalg.solve(np.eye(n) - self._turn, forced)

    def _tail(self, x: Array) -> tuple[list[int], list[Array]]:
        """The turns that are sampled, and their columns. The last is the orbit itself."""
        slots, unit = range(self.prefix, self.prefix + self.period), self.scales.states[:, None]
        orbit, gap = self._follow(self._orbit, slots)[0], x - self._orbit
        turns, values = [], []
        turn, stride, leap, size = 0, 1, self._turn, abs(gap / unit).max()
        while turn * self.period < _LAST_STEP:
            left = abs(gap / unit).max()
            turns.append(turn)
            values += self._follow(self._orbit + gap, slots)[0] if left > 1e-12 * size else orbit
            closely = turn * self.period < _TAIL_STEPS and left > 1e-2 * size
            if not closely and (turn >= 4 * stride or self.period > 1):
                stride, leap = 2 * stride, leap @ leap
            turn, gap = turn + stride, leap @ gap if left > 1e-12 * size else 0 * gap
        return [*turns, turn], values + orbit

    @property
    def knots(self) -> Array:
        """The slots at which the inputs can turn."""
        early, late = self._knots
        return np.r_[early, self.prefix + late.round()]

    def few_samples_at(self, slots: Array) -> Mask:
        """The samples at these slots, in the prefix and the ``coarse`` turns."""
        return np.isin(self.slots, slots) & (self.coarse | (self.steps < self.prefix))

    def values(self, parameters: Array) -> Array:
        """The columns of one run, by sample."""
        return self.base + self.slope @ parameters

    def smooth_changes(self, count: int) -> Array:
        """Columns of parameters, which change each input about ``count`` knots of the prefix, ever
        further apart, and about as many of the loop."""
        from scipy.linalg import block_diag

        early, late = self._knots
        few = np.unique(np.geomspace(2, self.prefix + 1, count).round() - 2)
        few = np.unique(early[np.searchsorted(early, few)])
        turn = late[:: -(-late.size // count)]
        hats = block_diag(
            np.transpose([np.interp(early, few, hat) for hat in np.eye(few.size)]),
            np.transpose(
                [np.interp(late, turn, hat, period=self.period) for hat in np.eye(turn.size)]
            ),
        )
        return np.asarray(np.kron(hats, np.eye(int(self.scales.movable.sum()))), float)

    def along(self, origin: Array, changes: Array) -> Response:
        """The runs whose parameters are ``origin + changes @ p``, with p as their parameters."""
        other, both = (
            copy.copy(self),
            np.block([[np.eye(1, 1 + len(changes.T))], [origin[:, None], changes]]),
        )
        other.parameters, other.v, other._orbit = len(changes.T), self.v @ both, self._orbit @ both
        other.base, other.slope = self.values(origin), self.slope @ changes
        return other

    def samples_at(self, slots: tuple[int, ...]) -> Indices:
        """The samples at these slots, which are in rising order."""
        if slots[-1] < self.prefix:
            return np.array(slots)
        return np.flatnonzero(np.isin(self.slots, slots))

    def run(self, parameters: Array) -> NominalRun:
        """The run with these parameters. It steps onto its orbit once it is there to within
        round-off, or has gone on for too long to store."""
        plant, weights = self.request.plant, np.append(1, parameters)
        v, orbit, unit = self.v @ weights, self._orbit @ weights, self.scales.states
        states, inputs = [self.request.estimate], []

        def extend(slots: range) -> None:
            for slot in slots:
                inputs.append(v[slot] - self.K @ states[-1])
                states.append(plant.next_state(states[-1], inputs[-1]))

        turn = range(self.prefix, self.prefix + self.period)
        extend(range(self.prefix))
        room = self.prefix + min(_STORED_STEPS, _STORED_NUMBERS // plant.state_dimension)
        near = _ARRIVED * abs(np.array(states) / unit).max()
        unit = np.where(self._unread, np.inf, unit)
        while self.settles and len(inputs) < room and abs((states[-1] - orbit) / unit).max() > near:
            extend(turn)
        loop, states[-1] = len(inputs), np.where(self._unread, states[-1], orbit)
        extend(turn)
        return NominalRun(plant, states[:-1], inputs, loop)
