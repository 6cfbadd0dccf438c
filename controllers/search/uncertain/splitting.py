"""Halve the ranges until every box keeps the promises, or a plant is found that does not."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from controllers.guarantees.request import Request
from controllers.guarantees.tracking.risks import Risks, Tracking
from controllers.guarantees.tracking.tracking_plan import Assessment
from controllers.guarantees.tracking.witness import Witness
from controllers.search.clock import Clock
from controllers.search.tracking.clearances import generous_sigmas
from relations.uncertain.partition import MAX_BOXES, MAX_STEPS, Partition
from relations.uncertain.uncertain_error import MAX_NUMBERS, Problem, enclosed, numbers_in_a_box
from transys.support.validation import Array

from .kinks import smooth_boxes

_MEAN_TERMS, _RESPONSE_TERMS, _HIGHEST = 210, 90, (5, 4)
_FADED = 1e-4  # the share of the slowest mode that is left where the impulse response is cut off
_UNBOUNDED = 1e6  # the lack of a box whose loop is not proved stable
_CORNERS, _SCATTERED, _LEVELS = 128, 64, 9
_FINEST = 2.0**-20  # of a range


class Judged(NamedTuple):
    """A box, or a point. ``lack`` is by how much its bands pass the corridors, generously."""

    lower: Array
    upper: Array
    risks: Risks | None
    lack: float

    @property
    def risk(self) -> float:
        """That of its worst promise."""
        risks = self.risks
        return np.inf if risks is None else max(risks.task, risks.step.max(), risks.inputs.max())


def _worst_first(plant: Judged) -> tuple[float, float]:
    return -min(plant.risk, 1) * (plant.lack > 0), -plant.lack


class Proved(NamedTuple):
    """A partition, and the greatest risks over its boxes."""

    partition: Partition
    risks: Risks


class Splitting:
    """For one controller and its corridors. ``growth`` is the spectral radius of the slowest loop
    that is known, and ``scale`` that of each column."""

    def __init__(
        self,
        request: Request,
        problem: Problem,
        witness: Witness,
        growth: float,
        scale: Array,
        clock: Clock,
    ) -> None:
        self.request, self.problem, self.scale, self.clock = request, problem, scale, clock
        self.assessment = Assessment(request, problem.run, problem.K, witness)
        self.ranges, self._sigmas = problem.family.ranges, generous_sigmas(request)
        steps = math.log(_FADED) / math.log(np.clip(growth, 0.1, 1 - 1e-9)) + 2 * len(problem.K.T)
        steps = steps if growth < 1 else self.assessment.steps or steps
        self._whole = self._affordable(int(min(steps, MAX_STEPS)))
        self._gains = np.where(self.ranges.radius > 0, np.inf, -np.inf)

    def _affordable(self, steps: int) -> Partition:
        """One box, with the highest degrees that have few terms, and fit in memory."""
        count = self.ranges.dimension
        mean, response = (
            max(
                d
                for d in range(least, highest + 1)
                if d == least or math.comb(count + d, d) <= terms
            )
            for least, highest, terms in zip(
                (3, 3), _HIGHEST, (_MEAN_TERMS, _RESPONSE_TERMS), strict=True
            )
        )
        while True:
            found = Partition([self.ranges.lower], [self.ranges.upper], mean, response, steps)
            numbers = numbers_in_a_box(self.problem, found, self.assessment.steps)
            if response == 1 or numbers <= MAX_NUMBERS // (1 if response == 2 else 4):
                return found
            mean, response = max(mean - 1, 3), response - 1

    def of_plants(self, points: Array) -> list[Judged]:
        """Single plants, the worst first. They need no polynomial."""
        points = np.unique(points.clip(self.ranges.lower, self.ranges.upper), axis=0)
        partition = Partition(points, points, 0, 0, self._whole.steps)
        return sorted(self._judged(partition), key=_worst_first)

    def worst_plants(self) -> list[Judged]:
        """Of corners, and of points on edges and faces and within; and then of the lines along each
        axis through the worst so far. The worst plant need not be a corner."""
        ranges, rng, count = self.ranges, np.random.default_rng(0), self.ranges.dimension
        shares = rng.uniform(-1, 2, (_SCATTERED, count)).clip(0, 1)
        points = np.vstack(
            [self.problem.family.corners(rng, _CORNERS), ranges.lower + shares * 2 * ranges.radius]
        )
        found = self.of_plants(points)
        levels = np.linspace(ranges.lower, ranges.upper, _LEVELS)
        lines = [
            np.where(axis, levels, plant.lower) for plant in found[:2] for axis in np.eye(count)
        ]
        return sorted(found + self.of_plants(np.vstack(lines)), key=_worst_first)

    def _judged(self, partition: Partition) -> list[Judged]:
        assessment, found = self.assessment, []
        boxes = enclosed(self.problem, partition, assessment.faces.directions, assessment.steps)
        for box, lower, upper in zip(boxes, partition.lower, partition.upper, strict=True):
            self.clock.require_time()
            if box.deviation is None:
                found.append(
                    Judged(lower, upper, None, _UNBOUNDED * (1 + np.log1p(box.small_gain)))
                )
            else:
                tracking = assessment.tracking(box.deviation)
                lack = min(self._lack(tracking), _UNBOUNDED)
                found.append(Judged(lower, upper, assessment.risks(tracking), lack))
        return found

    def _lack(self, tracking: Tracking) -> float:
        limits, outputs = self.request.limits, len(self.assessment.faces.directions)
        lacks, inputs = [], slice(None if self.assessment.steps is None else -1)
        demands = [
            (tracking.outputs, *c.at(tracking.steps), self.scale[:outputs], slice(1, None))
            for c in self.assessment.witness
        ]
        most = np.full(outputs, np.inf)
        for face in self.assessment.faces.rates.values():
            most[face.row] = face.bound
        for band, lower, upper, scale, steps in [
            (tracking.outputs, -most, most, self.scale[:outputs], slice(1, None)),
            *demands,
            (tracking.inputs, limits.lower, limits.upper, self.scale[outputs:], inputs),
        ]:
            beyond = np.maximum(band.high - upper, lower - band.low) + self._sigmas * band.std
            lacks.append((beyond / scale)[steps].max(initial=-1))
        return float(max(lacks))

    def _partition(self, boxes: list[Judged]) -> Partition:
        lower, upper = [box.lower for box in boxes], [box.upper for box in boxes]
        return self._whole.of_boxes(np.array(lower), np.array(upper))

    def _halves(self, boxes: list[Judged], axis: int) -> list[Judged]:
        return self._judged(self._partition(boxes).halved(axis))

    def _best_halves(self, box: Judged) -> tuple[int, list[Judged]]:
        """Along the axis that helps most. Halving an axis only makes the others' gains smaller, so
        one is tried again only if its last gain was the greatest."""
        tried: dict[int, list[Judged]] = {}
        while (axis := int(self._gains.argmax())) not in tried:
            tried[axis] = self._halves([box], axis)
            self._gains[axis] = box.lack - max(half.lack for half in tried[axis])
        if not self._gains[axis] > 1e-3 * abs(box.lack):  # no single cut helps yet
            axis = int(self._partition([box]).widest(self.ranges)[0])
            self._gains[self._gains > -np.inf] = np.inf
        return axis, tried.get(axis) or self._halves([box], axis)

    def outcome(self, allowed: float) -> Proved | list[Judged]:
        """The proof; or else the worst plants of a box that splitting will not prove."""
        boxes = self._judged(self._whole.of_boxes(*smooth_boxes(self.problem.family)))
        done, rng = list[Judged](), np.random.default_rng(0)
        while failing := sorted((b for b in boxes if not b.risk <= allowed), key=lambda b: -b.lack):
            done += [box for box in boxes if box.risk <= allowed]
            self.clock.stage(f"proving {len(done) + 2 * len(failing):,} boxes of parameters")
            worst, *others = failing
            corners = self.problem.family.corners(rng, 16) > self.ranges.centre
            points = np.vstack(
                [np.where(corners, worst.upper, worst.lower), (worst.lower + worst.upper) / 2]
            )
            plants = self.of_plants(points) if len(done) + len(failing) > 1 else []
            is_small = (worst.upper - worst.lower <= _FINEST * self.ranges.radius).all()
            if plants and (
                plants[0].risk > 0.9 * allowed
                or is_small
                or len(done) + 2 * len(failing) > MAX_BOXES
            ):
                return plants
            axis, boxes = self._best_halves(worst)
            boxes += self._halves(others, axis) if others else []
        done += boxes
        risks = functools.reduce(Risks.or_worse, filter(None, (box.risks for box in done)))
        return Proved(self._partition(done), risks)
