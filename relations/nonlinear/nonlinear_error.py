"""The tube: how far a nonlinear plant strays from a nominal run that it tracks, at every step.

``ClosedLoop`` proves the tube one step at a time. That is all that a finite task needs.

**For ever**, under bounded noise, the run ends in a loop, and so do the controller's tables. Freeze
each push of one turn, as a box, beside that of the noise. While the true pushes stay in those
boxes, the error (d, e) at the start of a turn obeys a linear system with a constant matrix T and a
constant set of pushes. Step it for k turns, from E(0) to E(k), until T^k is small, and let the box
B hold E(0) to E(k). For any later turn t, compare the true error with one that starts at the turn 0
and gets the last k turns' pushes ::

    error(t)  =  [T^k error(0) + those pushes]  +  T^k (error(t - k) - error(0))

The bracket is in E(k). The difference is in 2 B, and is 0 for a parameter, which never moves. So
error(t) is in W = E(k) + T^k 2 B. If W is within B, and a turn from W needs no larger pushes, then
by induction every turn from k on starts in W, and that one turn bounds them all.

**Under Gaussian noise** nothing holds for ever. The tube holds unless one of the Gaussians that its
remainders relied on is beyond ``sigmas`` standard deviations; the union bound gives that risk.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relations.linear.moments import SAFE
from relations.tracking.nominal_run import NominalRun
from relations.tracking.tracking_error import Band, Deviation
from transys import CertificationError
from transys.observers.linearised import LinearisedPlant
from transys.observers.traced_plant import TracedPlant
from transys.support.balls import Balls
from transys.support.validation import Array, Indices, integer, number, real_array
from transys.support.values import Immutable

from .closed_loop import BlowUp, ClosedLoop
from .zonotope import Rows

MAX_STATES, MAX_NODES, MAX_SUBSTEPS = 32, 4000, 64
_MAX_CLOSING_STEPS, _MAX_ENTRIES = 4000, 10**7
_BEYOND_FAR = 1e-300  # at least the risk that any Gaussian source exceeds ``zonotope.FAR``
_CONTRACTED, _ROOMY = 0.004, 1.1  # the most of B that T^k B may be; B over the largest E


class Tube(NamedTuple):
    """By step: ``weights @ (z - z_bar)``, u - u_bar, and z - z_bar. After their last step they go
    on at the step ``loop``; if that is ``None``, they say nothing of later steps. They hold but for
    the event that one of so many ``watched`` Gaussians is large."""

    outputs: Rows
    inputs: Rows
    states: Rows
    loop: int | None
    watched: int


class NonlinearError(Immutable):
    """The error of ``observed`` along ``run``, under the gain ``K[node]``. Each step of an ODE is
    proved in ``substeps`` parts."""

    def __init__(
        self, run: NominalRun, observed: LinearisedPlant, K: Array, substeps: int, sigmas: float
    ) -> None:
        self.run, self.observed, self.plant = run, observed, observed.plant
        self.K, self.sigmas = real_array("K", K), number("sigmas", sigmas)
        self.substeps = integer("substeps", substeps, 1)
        require_few_states(n := self.plant.state_dimension)
        if self.K.shape != (run.length, self.plant.input_dimension, n):
            raise ValueError("K must hold a gain for each node of the run")
        if (observed.length, observed.loop) != (run.length, run.loop):
            raise ValueError("the observer's tables do not repeat with the run")
        if run.length > MAX_NODES:
            raise ValueError(f"a run of {run.length:,} steps is past the limit of {MAX_NODES:,}")
        if self.substeps > (most := most_substeps(self.plant, run.length)):
            raise ValueError(f"{self.substeps:,} substeps are past this run's limit of {most}")
        self.certain = self.plant.noise is not None
        self._tubes: dict[tuple[int | None, bytes], Tube] = {}

    def closed_loop(self, steps: int | None = None) -> ClosedLoop:
        """At step 0, and able to reach that many steps."""
        nodes = self.run.length if steps is None else max(steps - 1, 1)
        settings = {"substeps": self.substeps, "nodes": nodes}
        return ClosedLoop(self.run, self.observed, self.K, sigmas=self.sigmas, **settings)

    def tube(
        self, weights: Array, steps: int | None = None, on_step: Callable[[], None] = lambda: None
    ) -> Tube:
        """At the first ``steps``, or else at every step. Raises ``CertificationError``, or whatever
        ``on_step`` raises to end the work."""
        if (key := (steps, weights.tobytes())) not in self._tubes:
            self._tubes[key] = self._proved(weights, steps, on_step)
        return self._tubes[key]

    def any_tube(self, steps: int | None) -> Tube:
        """The same, with whatever weights were asked for before."""
        known = [tube for (own, _), tube in self._tubes.items() if own == steps]
        return known[0] if known else self.tube(self.plant.H[:0, : len(self.plant.H)], steps)

    def _proved(self, weights: Array, steps: int | None, on_step: Callable[[], None]) -> Tube:
        if steps is None and not self.certain:
            raise CertificationError("under Gaussian noise, no tube holds for ever")
        with np.errstate(all="ignore"):
            walk, loop = _Walk(self.closed_loop(steps), weights @ self.plant.H, on_step), None
            if steps is None:
                walk.go(self.run.length)
                loop = _close(walk)
            else:
                walk.go(steps - 1)
                walk.look()
        outputs, inputs, states = (
            Rows(*np.stack(part, 1)) for part in zip(*walk.seen, strict=True)
        )
        states = Rows(*(part[:, : len(self.plant.H)] for part in states))
        return Tube(outputs, inputs, states, loop, walk.closed.watched)

    def deviation(self, weights: Array, steps: int | None = None) -> Deviation:
        """The tube, in the form that a linear plant's error has."""
        tube = self.tube(weights, steps)
        outputs, inputs = (_band(rows) for rows in (tube.outputs, tube.inputs))
        unknown = np.full(outputs.std.shape, np.inf)
        return Deviation(outputs, inputs, unknown, tube.loop, self.risk(tube))

    def risk(self, tube: Tube) -> float:
        """That the tube fails, which includes that |z - z_bar| exceeds its size at ``sigmas``."""
        from scipy.special import ndtr

        tails = 2 * tube.watched * float(ndtr(-self.sigmas)) * SAFE
        return 0.0 if self.certain else tails + _BEYOND_FAR


def _band(rows: Rows) -> Band:
    radius = (rows.radius + 2.0**-51 * abs(rows.centre)) * SAFE
    return Band(rows.centre - radius, rows.centre + radius, rows.std, np.zeros(rows.std.shape))


def most_substeps(plant: TracedPlant, nodes: int) -> int:
    """For which the flow's matrices fit in memory."""
    n, m = plant.state_dimension, plant.input_dimension
    return min(MAX_SUBSTEPS, max(_MAX_ENTRIES // (nodes * n * (2 * n + m)), 1))


def require_few_states(count: int) -> None:
    """The work grows with the fourth power of their number."""
    if count > MAX_STATES:
        raise ValueError(
            f"a nonlinear plant of {count} states and parameters is past the limit of {MAX_STATES}"
        )


class _Walk:
    """Steps the closed loop, and keeps what is seen of it."""

    def __init__(self, closed: ClosedLoop, weights: Array, on_step: Callable[[], None]) -> None:
        self.on_step = on_step
        self.closed, self.weights, self.seen = closed, weights, list[tuple[Rows, Rows, Rows]]()

    def look(self) -> None:
        closed, error = self.closed, self.closed.error
        closed.control()
        self.seen.append((error.seen(self.weights, closed.d), error[closed.du], error[closed.d]))
        if not all(np.isfinite(rows.bulk).all() for rows in self.seen[-1]):
            raise BlowUp(closed.step, "the error overflows")

    def go(self, steps: int) -> None:
        for _ in range(steps):
            self.on_step()
            self.look()
            self.closed.advance()

    def sizes(self) -> Array:
        return self.closed.error[:].size(0)


def _close(walk: _Walk) -> int:
    """Go on until one turn bounds all later ones. Returns its first step."""
    closed, period = walk.closed, walk.closed.run.period
    parameters = len(closed.observed.plant.parameters)
    moving = np.r_[: closed.d.stop - parameters, closed.e]
    turn, last = _turn(closed), closed.step + _MAX_CLOSING_STEPS
    _require_decay(turn.centre[np.ix_(moving, moving)], period)
    closed.freeze()
    while closed.step < last:
        closed.thawed, B, turns, power = False, walk.sizes(), 0, np.eye(len(turn.centre))
        while not closed.thawed and closed.step < last:
            walk.go(period)
            B, turns, power = np.maximum(B, walk.sizes()), turns + 1, turn.centre @ power
            if (abs(power[:, moving]) @ B[moving] <= _CONTRACTED * B).all():
                break
        if closed.thawed:
            continue
        B = _ROOMY * B
        _add_the_difference(closed, _product([turn] * turns), moving, 2 * B[moving])
        within, first = (walk.sizes() <= B)[moving].all(), closed.step
        walk.go(period)
        if within and not closed.thawed:
            return first
    raise CertificationError(
        f"the tube does not close within {_MAX_CLOSING_STEPS:,} steps at the run's end"
    )


def _require_decay(T: Array, period: int) -> None:
    """This only spares the work of finding out."""
    rate = abs(np.linalg.eigvals(T)).max() ** (1 / period)
    if not rate < math.exp(math.log(_CONTRACTED) / _MAX_CLOSING_STEPS):
        raise CertificationError(
            f"the tube does not close at the run's end, where some mode of the error keeps "
            f"{rate:.6g} of its size in each step: the inputs cannot move it there, or the sensors "
            "do not see it"
        )


def _add_the_difference(closed: ClosedLoop, power: Balls, moving: Indices, radius: Array) -> None:
    """From E(k) to W."""
    columns = power.centre[:, moving] * radius * SAFE
    doubt = (power.radius[:, moving] @ radius + 2.0**-50 * abs(columns).sum(axis=1)) * SAFE
    closed.error.widen(slice(None), np.hstack([columns, np.diag(doubt)]))


def _turn(closed: ClosedLoop) -> Balls:
    """T, the product of the matrices of the assignments in the run's loop. A step writes du, w
    and s before it reads them, so only the columns of d and e count."""
    factors, size = [], closed.s.stop
    for (node, _), made in closed.assignments.items():
        if node >= closed.run.loop:
            factors.append(matrix := np.eye(size))
            matrix[made.target] = 0
            matrix[made.target, made.source] = made.matrix
    return _product([Balls.of(matrix) for matrix in factors])


def _product(factors: list[Balls]) -> Balls:
    """With the first factor on the right. Taken in halves, the radii stay near round-off."""
    if (half := len(factors) // 2) == 0:
        return factors[0]
    return _product(factors[half:]) @ _product(factors[:half])
