"""One step of the error between a nonlinear plant and the run that it tracks.

The error is d = x - x_bar and e = x_hat - x_bar. A step makes these assignments, in this order ::

    s  = J_h d - C e + (h(x_bar) - C x_bar - bias) + v + push          the innovation
    du = -K (e + M s) + push                                           the interface
    e  = A e + B du + L s + (A x_bar + B u_bar + offset - next x_bar) + push     the observer
    d  = transition (d, du, w) + shift + push                          each substep; see ``flow``

Each is linear but for its *push*, which holds Taylor's remainder and the controller's round-off.
A push is bounded from the sizes of the rows, and then becomes new columns of the zonotope. So the
zonotope holds the error after the step if it did before. Nothing is assumed of the tables. The
inputs are taken as unclipped: the caller shows that they stay in range, so that clipping never
acts.

**Within a substep** the remainder depends on how far d reaches, and that on the remainder. With
J(t) as in ``flow``, d moves from its first value d0 by at most ::

    gain (|J(t) (d0, du) + w| + |remainder|) + jumps

Assume a bound on |d|, bound the remainder there, and work this out. If it comes back strictly below
the assumption, there is no first instant at which the assumption fails.

**Round-off.** A sum of k products in doubles is off by less than half of ``share(k)`` of the sizes
of its terms. The other half covers the rounding of the constant terms here, and of y itself.

**Gaussian noise** is the zonotope's Gaussian part. A size then counts ``sigmas`` standard
deviations of it, and all of this holds unless one of the ``watched`` Gaussians is beyond that.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from relations.linear.error_system import start_parts
from relations.linear.moments import SAFE, UNDERFLOW
from relations.tracking.nominal_run import NominalRun
from transys import Box, CertificationError, Gaussian
from transys.observers.linearised import LinearisedPlant
from transys.support.balls import Balls, share
from transys.support.validation import Array

from .expansion import Held, expansion
from .flow import flow
from .zonotope import FAR, Rows, Zonotope

_TRIES, _HEADROOM = 12, 1.2  # assumptions on a remainder, each this much above the last result
_THAW = 1.04  # a frozen push is this much larger than the one that was seen
_FORGET_EVERY = 16  # steps
_LIFT = 1e-7  # of a variance, so that Cholesky's factor covers it in spite of round-off
_UNBOUNDED = "it grows until the dynamics have no bound on it, or jump, or are undefined"


class BlowUp(CertificationError):
    """No bound on the error was found at ``step``."""

    def __init__(self, step: int, cause: str) -> None:
        super().__init__(f"the tube blows up in step {step}: {cause}")
        self.step = step


class Source(NamedTuple):
    """A start or a noise: within ``radius`` of ``centre``, plus ``factor`` times a Gaussian vector
    whose covariance is at most the identity."""

    centre: Array
    radius: Array
    factor: Array

    @classmethod
    def of(cls, given: Box | Gaussian, size: int) -> Source:
        """With zeros after it, up to ``size`` entries.

        Cholesky's computed F has F F' within (n + 1) 2^-52 of its matrix, as a share of each pair
        of standard deviations (Higham, theorem 10.3). So lifting the diagonal makes F F' cover it.
        """
        centre, radius, covariance = start_parts(given)
        used, more = np.flatnonzero(covariance.any(axis=1)), (0, size - len(centre))
        lifted = (covariance + _LIFT * np.diag(np.diag(covariance)))[np.ix_(used, used)]
        factor = np.zeros((size, len(used)))
        try:
            factor[used] = np.linalg.cholesky(lifted)
        except np.linalg.LinAlgError:
            raise ValueError(f"the covariance of {given!r} is not positive semidefinite") from None
        return cls(np.pad(centre, more), np.pad(radius, more), factor)

    @property
    def bulk(self) -> Array:
        """As for ``Rows``."""
        return abs(self.centre) + self.radius + FAR * abs(self.factor).sum(axis=1)


class Assignment(NamedTuple):
    """The rows ``target`` became ``matrix`` times the rows ``source``, plus a point of ``push``."""

    target: slice
    matrix: Array
    source: slice
    push: Balls


class ClosedLoop:
    """The error at ``step``, as the blocks of rows ``d``, ``du``, ``w``, ``e`` and ``s`` of
    ``error``. ``w`` is the Gaussian noise that is held. Only the first ``nodes`` of the run can be
    left.

    After ``freeze``, each assignment takes one fixed push, and ``thawed`` tells if that was too
    small for it, and had to grow.
    """

    def __init__(
        self,
        run: NominalRun,
        observed: LinearisedPlant,
        K: Array,
        *,
        substeps: int,
        sigmas: float,
        nodes: int,
    ) -> None:
        self.run, self.observed, self.K, self.sigmas = run, observed, K, sigmas
        plant = observed.plant
        n, m, p = plant.state_dimension, plant.input_dimension, len(plant.E)
        self._process, self._sensor = (
            Source.of(plant.process_noise, n),
            Source.of(plant.sensor_noise, p),
        )
        self._f, self._h = expansion(plant.source.graph, n, m), expansion(plant.sensors, n)
        self._is_ode = plant.source.duration is not None
        self._following = run.x[run.node(np.arange(run.length) + 1)]
        ends = run.x[:nodes], run.u[:nodes], self._following[:nodes]
        self._flow = flow(plant.source, *ends, self._process.centre, substeps)
        self._nodes = Balls(run.x, np.zeros(run.x.shape))
        self._readings, self._sensing = self._h.values(self._nodes), self._h.slopes(self._nodes)
        self._unit = share(n + m + p + 4)

        edges = np.cumsum([0, n, m, n * bool(self._process.factor.size), n, p]).tolist()
        self.d, self.du, self.w, self.e, self.s = itertools.starmap(
            slice, itertools.pairwise(edges)
        )
        self.error, self.step, self.node, self.watched = Zonotope(edges[-1]), 0, 0, 0
        self.assignments: dict[tuple[int, str], Assignment] = {}  # by node and name, in order
        self.thawed = self._frozen = False
        self._assumed: Array = np.zeros(n)  # the last remainder, from which the next is guessed
        self._start(Source.of(plant.initial, n))

    def _start(self, start: Source) -> None:
        nothing = np.zeros((len(start.centre), 0))
        for rows, centre, radius in (self.d, *start[:2]), (self.e, self.observed.estimate, 0.0):
            gap = centre - self.run.x[0]
            self.error.assign(rows, nothing, slice(0), gap, radius + np.zeros(len(gap)))
        self.error.widen(self.d, start.factor, gaussian=True)

    def control(self) -> None:
        """The first half of a step: the innovation, and the input."""
        now, x, K = self.observed.at(self.step), self.run.x[self.node], self.K[self.node]
        reading, slopes = self._readings[self.node], self._sensing[self.node]
        d, estimate = self.error[self.d], abs(x) + self.error[self.e].bulk
        reach = self._watch(d)
        remainder = self._h.remainder(self._nodes[self.node], slopes, reach)
        if not np.isfinite(remainder.radius + reading.radius).all():
            raise BlowUp(self.step, "it reaches where the sensors jump or are undefined")
        terms = reading.most + slopes.most @ d.bulk + remainder.most + self._sensor.bulk
        terms += abs(now.C) @ estimate + abs(now.bias)
        known = reading.centre + self._sensor.centre - now.C @ x - now.bias
        doubt = reading.radius + slopes.radius @ reach + remainder.radius + self._unit * terms
        between = np.zeros((len(known), self.e.start - self.d.stop))
        self._assign(
            "innovation",
            Assignment(
                self.s,
                np.hstack([slopes.centre, between, -now.C]),
                slice(0, self.e.stop),
                Balls(known + remainder.centre, doubt),
            ),
            self._sensor.radius,
        )
        if self._sensor.factor.size:
            self.error.widen(self.s, self._sensor.factor, gaussian=True)

        gap = abs(x) + estimate + abs(now.M) @ self.error[self.s].bulk
        round_off = self._unit * (abs(self.run.u[self.node]) + abs(K) @ gap)
        source, push = slice(self.e.start, self.s.stop), Balls(0 * round_off, round_off)
        self._assign("input", Assignment(self.du, -np.hstack([K, K @ now.M]), source, push))

    def advance(self) -> None:
        """The second half: the observer, and the plant."""
        self._observe()
        if (factor := self._process.factor).size:
            zero = np.zeros(len(factor))
            self.error.assign(self.w, factor[:, :0], slice(0), zero, zero)
            self.error.widen(self.w, factor, gaussian=True)
        inputs = self._watch(self.error[self.du])
        for substep in range(self._flow.gain.shape[1]):
            self._move(substep, inputs)
        self.step += 1
        self.node = int(self.run.node(self.step))
        if self.step % _FORGET_EVERY == 0:
            self.error.forget()

    def _observe(self) -> None:
        now, x, u = self.observed.at(self.step), self.run.x[self.node], self.run.u[self.node]
        following, source = self._following[self.node], slice(self.du.start, self.s.stop)
        matrix = np.hstack([now.B, np.zeros((len(x), self.w.stop - self.w.start)), now.A, now.L])
        terms = abs(now.A) @ abs(x) + abs(now.B) @ abs(u) + abs(now.offset) + abs(following)
        terms += abs(matrix) @ self.error[source].bulk
        push = Balls(now.A @ x + now.B @ u + now.offset - following, self._unit * terms)
        self._assign("estimate", Assignment(self.e, matrix, source, push))

    def _move(self, substep: int, inputs: Array) -> None:
        """One substep of the plant. ``inputs`` bounds |du|."""
        at, moving = (self.node, substep), slice(0, self.w.stop)
        transition, gain, q = self._flow.transition[at], self._flow.gain[at], self.du.stop
        first = np.concatenate([self._watch(self.error[self.d]), inputs])
        reach, remainder = self._reach(at, first)
        constant = abs(remainder.centre)  # with the held noise, this is the c of ``flow``
        if self._process.factor.size:
            constant = constant + self.error[self.w].bulk
        shift = self._flow.shift[at] + transition[:, q:] @ remainder.centre
        radius = self._flow.doubt[at] @ np.concatenate([reach, constant]) + self._flow.jumps[at]
        radius += gain @ remainder.radius
        radius += self._unit * (abs(self._flow.shift[at]) + abs(transition[:, q:]) @ constant)
        moved = Assignment(self.d, transition[:, moving], moving, Balls(shift, radius))
        self._assign(f"substep {substep}", moved, gain @ self._process.radius)

    def _reach(self, at: tuple[int, int], first: Array) -> tuple[Array, Balls]:
        """A bound on |(d, du)| throughout a substep, given one at its start; and the remainder."""
        box, slopes, gain = self._flow.box[at], self._flow.slopes[at], self._flow.gain[at]
        held = self._held() if self.observed.plant.parameters else None
        if not self._is_ode:
            remainder = self._f.remainder(box, slopes, first, held)
            if np.isfinite(remainder.radius).all():
                return first, remainder
            raise BlowUp(self.step, _UNBOUNDED)
        rates = np.hstack([slopes.centre, np.eye(len(gain), self.w.stop - self.w.start)])
        speed = self._watch(self.error.seen(rates, slice(0, self.w.stop)))
        speed += slopes.radius @ first + self._process.radius
        for _ in range(_TRIES):
            assumed, reach = _HEADROOM * self._assumed + UNDERFLOW, first.copy()
            reach[self.d] += gain @ (speed + assumed) + self._flow.jumps[at]
            remainder = self._f.remainder(box, slopes, reach := reach * SAFE, held)
            if not np.isfinite(found := remainder.most).all():
                raise BlowUp(self.step, _UNBOUNDED)
            self._assumed = found
            if (found < assumed).all():
                return reach, remainder
        axis = np.argmax(found / assumed)
        raise BlowUp(self.step, f"the nonlinear part of dx[{axis}]/dt feeds on the error")

    def _held(self) -> Held:
        """The parameters and the inputs, which do not move within a step."""
        rows = slice(len(self.observed.plant.H), self.du.stop)
        return Held(rows.start, lambda matrix: self._watch(self.error.seen(matrix, rows)))

    def _watch(self, rows: Rows) -> Array:
        """Their sizes, which from now on the proof relies on."""
        self.watched += int(np.count_nonzero(rows.std))
        return rows.size(self.sigmas)

    def _assign(self, name: str, made: Assignment, noise: Array | float = 0.0) -> None:
        """Carry it out, with bounded ``noise`` beside its push."""
        key, push = (self.node, name), made.push
        if self._frozen:
            fixed = self.assignments[key].push
            needed = (abs(push.centre - fixed.centre) + push.radius) * SAFE
            if not (fits := needed <= fixed.radius).all():
                self.thawed = True
                fixed = Balls(fixed.centre, np.where(fits, fixed.radius, _THAW * needed))
            made = made._replace(push=fixed)
        self.assignments[key], push = made, made.push
        self.error.assign(made.target, made.matrix, made.source, push.centre, push.radius + noise)

    def freeze(self) -> None:
        """Fix each push a little above its last, once a whole turn of the loop has passed."""
        for key, made in self.assignments.items():
            push, slight = made.push, 1e-6 * self.error[made.target].radius
            radius = _THAW * push.radius + (_THAW - 1) * np.minimum(abs(push.centre), push.radius)
            self.assignments[key] = made._replace(push=Balls(push.centre, radius + slight))
        self._frozen = True
