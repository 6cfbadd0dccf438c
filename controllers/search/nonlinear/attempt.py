"""One attempt at a run of a given length.

It is planned with guessed margins, and gains are chosen for the room that it leaves. It is then
planned again with the margins that those gains need, for as long as that helps.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from controllers.guarantees.faces import Face, Faces
from controllers.guarantees.tracking.nonlinear_request import NonlinearRequest
from controllers.guarantees.tracking.tracking_plan import TrackingPlan, assess
from controllers.guarantees.tracking.witness import Witness
from controllers.search.clock import Clock
from relations.nonlinear.closed_loop import BlowUp
from relations.nonlinear.nonlinear_error import NonlinearError
from relations.nonlinear.nonlinear_relation import NonlinearRelation
from relations.tracking.nominal_run import NominalRun, position
from transys import CertificationError
from transys.observers.linearised import LinearisedPlant, Tables
from transys.support.validation import Array

from .course import Choice, Course
from .descent import descended
from .estimate import Linearisation, Sigmas
from .reweighting import Gains, Reweighting
from .shooting import FIRST_PENALTY, WARM_PENALTY, Shooting, Shot

NO_RUN = 1e6
"""The badness of a length with no run, to which the planner's cost is added."""
NEAR_MISS = 400.0
"""The planner's cost, below which there is nearly a run."""

_ROUNDS, _SURE_ROUNDS = 12, 3
_SLACK, _FIRST_INPUT_MARGIN = 1.3, 0.3  # a margin over its tube; a share of half the range
_WORTH_A_PROOF, _NO_ROOM = 1.15, 1e3  # shares of the room
_WORTH_A_DESCENT = 1.8
_LONG_RUN = 50  # more steps, without which a descent would find gains that only last until the end
_MORE_CAUTION = 1.2  # with remainders, after each tube that blows up against the estimate
_TUBES_RISK = 0.3  # the share of the allowed risk that the remainders take


class Trial(NamedTuple):
    """A run with gains. ``badness`` is the largest share of its room that the tube takes, or is
    estimated to, and ``limit`` says where. There is a ``plan`` if the tube was proved, and a
    ``face`` if one is to blame. It is limited ``at_rest`` if the run has got there by then."""

    badness: float
    limit: str
    relation: NonlinearRelation | None = None
    witness: Witness | None = None
    plan: TrackingPlan | None = None
    face: Face | None = None
    at_rest: bool = False

    @property
    def risk(self) -> float:
        """That of the plan's worst promise."""
        return 1.0 if self.plan is None else min(max(self.plan.risk, self.plan.input_risk), 1.0)


def planned(
    request: NonlinearRequest, relation: NonlinearRelation, witness: Witness, clock: Clock
) -> TrackingPlan:
    """What the trusted code makes of a proposal. The tube is worked out first, and kept, so that
    the clock can end that."""
    directions = Faces(request.regions, len(request.plant.H)).directions
    relation.error.tube(directions, relation.steps, clock.require_time)
    return TrackingPlan(request, relation, witness, assess(request, relation, witness))


class Attempt:
    """From a guess ``x`` at the states. Remainders count ``caution`` times their estimate."""

    def __init__(
        self, request: NonlinearRequest, course: Course, x: Array, caution: float, clock: Clock
    ) -> None:
        self.request, self.course, self.caution, self.clock = request, course, caution, clock
        self.model = model = course.model
        self.shooting, self.sigmas = Shooting(course, model.units(x), clock), self._sigmas()
        # A little disorder takes the guess off any point where the inputs have no effect.
        self._guess = np.c_[x, np.tile(model.limits.centre, (len(x), 1))]
        moving = np.r_[model.plant.H.any(axis=0), np.ones(model.m)] * self.shooting.units
        self._guess[1:] += (
            0.01 * moving * np.random.default_rng(0).normal(size=self._guess[1:].shape)
        )
        widths = abs(model.columns[:, : model.n]) @ model.start.radius
        self._margins: Array = np.where((course.nodes < course.length)[:, None], widths, 0.0)
        self._margins[:, len(model.directions) :] = _FIRST_INPUT_MARGIN * model.limits.radius

    def _sigmas(self) -> Sigmas:
        from scipy.special import ndtri

        if self.request.certain:
            return Sigmas(0.0, 0.0)
        allowed, steps = max(self.request.allowed_risk(), 1e-16), len(self.course.nodes)
        watched = steps * (9 * self.model.n + self.model.m)  # about, for four substeps
        return Sigmas(-ndtri(allowed / steps), -ndtri(_TUBES_RISK * allowed / 2 / watched))

    def first_shot(self, usual_cost: float) -> Shot:
        """If it misses by more than is usual, the guess may be to blame. If it misses narrowly,
        other faces may suit it."""
        shooting, margins = self.shooting, self._margins
        shot = shooting.solve(self._guess, margins, FIRST_PENALTY)
        if not shot.fits and shot.cost > usual_cost:
            other = shooting.solve(shooting.rolled_out(self._guess, margins), margins, WARM_PENALTY)
            shot = min(shot, other, key=lambda shot: shot.cost)
        while not shot.fits and shot.cost < NEAR_MISS and self.course.unrolling.has_choices:
            again = shooting.solve(shot.z, margins, FIRST_PENALTY)
            if not again.cost < 0.9 * shot.cost:
                break
            shot = again
        return shot

    def trials(self, shot: Shot) -> Iterator[Trial]:
        """One for each round, until at their rate of progress the tube would not come to fit."""
        course, model, margins = self.course, self.model, self._margins
        weights, improved, least = None, None, np.inf
        for number in range(_ROUNDS):
            z, choice, caution = shot.z, course.choose(shot.z, margins), self.caution
            rooms = self._rooms(z, choice)
            if not shot.closed or (number == 0 and rooms.min() < 0):
                yield self._no_run(shot, rooms, choice)
                return
            self.clock.stage("choosing gains")
            floor = 1e-3 * np.r_[model.spans, 10 * model.limits.radius] + 1e-300
            room = np.maximum(rooms.min(axis=0), floor)
            about = functools.partial(
                Linearisation, self.shooting, z, room, self.sigmas, self.caution
            )
            gains = Reweighting(first := about()).best(weights)
            if gains is None:
                yield Trial(NO_RUN, _why_no_gains(first))
                return
            if number + 1 >= _SURE_ROUNDS and gains.share < _WORTH_A_DESCENT:
                self.clock.stage("improving the gains")
                gains = improved = descended(about(_LONG_RUN), gains, improved)
            trial, sizes = self._judged(z, gains)
            yield trial
            projected = trial.badness * min(trial.badness / least, 1) ** (_ROUNDS - number)
            warier = self.caution > caution and number < 2 * _SURE_ROUNDS
            if number + 1 >= _SURE_ROUNDS and projected >= min(trial.badness, 1) and not warier:
                return
            weights, margins, least = gains.weights, _SLACK * sizes, min(least, trial.badness)
            shot = self.shooting.solve(z, margins, WARM_PENALTY)

    def _rooms(self, z: Array, choice: Choice) -> Array:
        """By side, slot and column; infinite where nothing is asked, or nothing can be done."""
        course, limits = self.course, self.model.limits
        values, faces = z[course.nodes] @ self.model.columns.T, len(self.model.directions)
        ends = np.where(limits.radius > 0, [limits.upper, -limits.lower], np.inf)
        rooms = np.concatenate([choice.bounds, ends[:, None].repeat(len(values), 1)], axis=2)
        rooms -= [values, -values]
        rooms[:, 0, :faces] = np.inf
        if not course.lasting:
            rooms[:, choice.witness.deadline :, faces:] = np.inf
        return rooms

    def _judged(self, z: Array, gains: Gains) -> tuple[Trial, Array]:
        """Have the trusted code assess a promising run. Returns the sizes of its tube too."""
        choice, needs, plan = self.course.choose(z, gains.sizes), np.array([gains.sizes] * 2), None
        relation, rooms = self._relation(z, gains, choice.witness), self._rooms(z, choice)
        if (estimate := _shares(needs, rooms).max()) < _WORTH_A_PROOF:
            self.clock.stage("proving the tube")
            try:
                plan = planned(self.request, relation, choice.witness, self.clock)
            except CertificationError as error:
                self.caution *= _MORE_CAUTION if isinstance(error, BlowUp) else 1
                return Trial(2 + estimate, str(error), relation, choice.witness), gains.sizes
            needs = self._needs(relation, needs)
            if relation.steps is None:
                plan = self._settled(relation, z, needs.max(axis=0)) or plan
        shares = _shares(needs, rooms)
        worst = np.unravel_index(shares.argmax(), shares.shape)
        limit = (
            f"the tube runs out of room at {self._in_words(choice, worst)}, where it needs "
            f"{'about ' * (plan is None)}{needs[worst]:.3g} and has {max(rooms[worst], 0):.3g}"
        )
        at_rest = self.course.lasting and self.course.period == 1 and worst[1] > self.course.length
        blame = self._face(choice, worst), bool(at_rest)
        return Trial(shares.max(), limit, relation, choice.witness, plan, *blame), needs.max(axis=0)

    def _settled(self, relation: NonlinearRelation, z: Array, sizes: Array) -> TrackingPlan | None:
        """The same tube, with F G terms that hold from as early a step as it allows."""
        course = self.course
        for step in np.linspace(course.length, course.loop, 5).astype(int):
            other = planned(
                self.request, relation, course.choose(z, sizes, int(step)).witness, self.clock
            )
            if max(other.risk, other.input_risk) <= self.request.allowed_risk():
                return other
        return None

    def _relation(self, z: Array, gains: Gains, witness: Witness) -> NonlinearRelation:
        """A task's run ends where the task is decided. From there its last input is held."""
        course, plant, n = self.course, self.request.plant, self.model.n
        z, K, tables, loop = z[course.nodes], gains.K, gains.tables, course.loop
        if not course.lasting:
            loop = witness.deadline
            z, K, *own = (part[: loop + 1].copy() for part in (z, K, *tables))
            tables = Tables(*own)
            K[-1] = tables.A[-1] = tables.B[-1] = tables.L[-1] = 0
            tables.offset[-1] = z[-1, :n]
        z = np.c_[z[:, :n], np.clip(z[:, n:], self.model.limits.lower, self.model.limits.upper)]
        run = NominalRun(plant, z[:, :n], z[:, n:], loop)
        observed = LinearisedPlant(plant, tables, loop, self.request.estimate)
        error = NonlinearError(
            run, observed, K, self.model.proof_substeps(z), self.sigmas.remainders
        )
        return NonlinearRelation(error, None if course.lasting and self.request.certain else len(z))

    def _needs(self, relation: NonlinearRelation, estimate: Array) -> Array:
        """By side, slot and column, the room that the proved tube takes."""
        tube, needs = relation.error.tube(self.model.faces.directions, relation.steps), 0 * estimate
        centre, radius, std, _ = np.concatenate([tube.outputs, tube.inputs], axis=2)
        slots = position(np.arange(len(centre)), len(self.course.nodes), self.course.loop)
        for side, sign in zip(needs, (1, -1), strict=True):
            np.maximum.at(side, slots, sign * centre + radius + self.sigmas.faces * std)
        needs[:, len(centre) :] = estimate[:, len(centre) :]
        return needs

    def _face(self, choice: Choice, where: tuple[np.intp, ...]) -> Face | None:
        """That of a side, a slot and a column, unless the column is an input."""
        side, _, column = map(int, where)
        if column >= len(self.model.directions):
            return None
        return Face(column, -1 if side else 1, float(choice.bounds[where]))

    def _in_words(self, choice: Choice, where: tuple[np.intp, ...]) -> str:
        (side, slot, column), limits = map(int, where), self.model.limits
        when = f"at step {slot}"
        if self.course.lasting and slot >= self.course.loop:
            when = "in the long run"
        if (face := self._face(choice, where)) is not None:
            return f"{self.model.faces.describe(face)} {when}"
        axis = column - len(self.model.directions)
        name, limit = ("lower", limits.lower) if side else ("upper", limits.upper)
        return f"the {name} limit {limit[axis]:g} of input {axis} {when}"

    def _no_run(self, shot: Shot, rooms: Array, choice: Choice) -> Trial:
        rooms = rooms / (np.r_[self.model.spans, self.model.limits.radius] + 1e-300)
        fault, face = "does not obey the dynamics", None
        if rooms.min() < 0:
            worst = np.unravel_index(rooms.argmin(), rooms.shape)
            fault, face = f"breaks {self._in_words(choice, worst)}", self._face(choice, worst)
        limit = f"no nominal run was found; the nearest, of {self.course.length:,} steps, {fault}"
        return Trial(NO_RUN + shot.cost, limit, face=face)


def _why_no_gains(about: Linearisation) -> str:
    if (unknown := ~np.isfinite(about.bias).all(axis=1)).any():
        return f"the sensors jump, branch or are undefined on the run, at step {unknown.argmax()}"
    return "no gains were found that keep the error finite"


def _shares(needs: Array, rooms: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(rooms > 0, np.fmin(needs / rooms, _NO_ROOM), _NO_ROOM)
