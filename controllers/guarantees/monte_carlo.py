"""Test a design's promises by simulation. That can refute them, and never proves them.

The runs are independent, so the number that keep a promise at one step is binomial, and Clopper and
Pearson's interval holds its probability. The chance of a miss, 1 - ``LEVEL``, is shared evenly
among both ends of the intervals of all promises and steps. So the interval at a promise's worst
step may be picked afterwards, and a true guarantee is called broken with no more than that chance.
Over several plants or starts, it is their mean probability that is tested.
"""

from __future__ import annotations

import copy
import functools
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from controllers.feedback.base import SensorFeedback
from controllers.feedback.simulation import Noise, Runs, Seed, batches, default_noise
from controllers.logic.semantics import met_by
from transys import LTISystem
from transys.ensemble import Ensemble
from transys.geometry.distributions import Start
from transys.interop.stand_ins import Plants, listed, stand_ins
from transys.support.progress import progress_bar
from transys.support.tasks import results
from transys.support.validation import Array, Mask, integer
from transys.support.values import Summarised, counted

from .plan import Plan, RunPromise, StepPromise, shown

LEVEL = 0.999
MAX_STEPS, MAX_WORK = 1_000_000, 10**10
_OVERFLOWING = 1e150  # squares of so much, summed over the runs, are still finite


class Observation(NamedTuple):
    """The frequency with which a promise was kept, at its worst step, and its interval."""

    promise: str
    guaranteed: float
    frequency: float
    low: float
    high: float


@dataclass(frozen=True, repr=False)
class Validation(Summarised):
    """True unless some interval lies wholly below what is guaranteed.

    The intervals are Clopper-Pearson's, widened to hold at all steps together with probability
    0.999. ``deviation`` is the RMS of ||z - z_bar|| over the runs, at each step. The runs are
    dealt over so many ``plants``. Unless ``promised``, the guarantee was not made for them all, so
    a shortfall is no fault in its proof.
    """

    runs: int
    observations: tuple[Observation, ...]
    deviation: Array
    plants: int = 1
    promised: bool = True

    def __bool__(self) -> bool:
        return all(row.high >= row.guaranteed for row in self.observations)

    def __repr__(self) -> str:
        head = "no promise is contradicted" if self else "A PROMISE IS BROKEN"
        where, stated = f" on {counted(self.plants, 'plant')}" * (self.plants > 1), "guaranteed"
        if not self.promised:
            where = f"{where or ' on another plant'}, for which the promises were not made"
            head = "none is contradicted" if self else "THEY DO NOT CARRY OVER"
            stated = "designed for"
        lines = [f"Sampled, {self.runs:,} runs of {self.deviation.size:,} steps{where}: {head}"]
        lines += [
            f"  - {row.promise}: {row.frequency:.4f} ({LEVEL:.1%} interval {row.low:.4f} to "
            f"{row.high:.4f}), {stated} {shown(row.guaranteed)}"
            for row in self.observations
        ]
        return "\n".join(lines)


class _Tally(NamedTuple):
    """Sums over runs, by step: of the squared deviation, of the inputs that are in range, and for
    each promise of the runs that keep it."""

    squares: Array
    in_range: Array
    kept: Array

    @classmethod
    def empty(cls, promises: int, steps: int) -> _Tally:
        return cls(np.zeros(steps), np.zeros(steps), np.zeros((promises, steps)))

    def plus(self, other: _Tally) -> _Tally:
        return _Tally(*map(np.add, self, other))


def _steps_of(promise: StepPromise | RunPromise, steps: int) -> range:
    """Those at which a promise is counted."""
    if isinstance(promise, RunPromise):
        return range(promise.deadline, promise.deadline + 1)
    return range(promise.first, steps, promise.period)


def _count(
    controller: SensorFeedback,
    plan: Plan,
    steps: int,
    noise: Noise,
    excused: bool,
    plants: Ensemble,
    runs: int,
    seed: Seed,
) -> _Tally:
    """One batch of runs. If ``excused``, a run in which an input has saturated keeps the promises
    from then on. A run that has overflowed keeps none."""
    request, promises = plan.request.asked, plan.testable_promises()
    squares, in_range, kept = tally = _Tally.empty(len(promises), steps)
    remembered = 1 + max((p.deadline for p in promises if isinstance(p, RunPromise)), default=-1)
    inside = {name: np.zeros((runs, remembered), bool) for name in request.regions}

    flow = Runs(controller, noise, plants, runs, seed)
    ended, sound = np.zeros((2, runs, remembered), bool)  # by step: ``saturated`` and ``finite``
    saturated, rate = np.zeros(runs, bool), plan.request.rate
    for step in range(steps):
        z, finite = _finite(flow.z)
        nominal = controller.nominal_outputs(controller.nominal_at(flow.state))
        squares[step] = np.sum((z - nominal) ** 2) if finite.all() else np.inf
        for row, promise in zip(kept, promises, strict=True):
            if isinstance(promise, StepPromise) and step in _steps_of(promise, steps):
                row[step] = np.sum(promise.kept(step, z) & finite | saturated)
        if step < remembered:
            ended[:, step], sound[:, step] = saturated, finite
            for name, region in request.regions.items():
                inside[name][:, step] = region.contains(z)
        if step < plan.horizon:
            state, (y, u) = flow.state, flow.advance()
            if plan._saturates and not plan.whole:
                u = _asked_for(controller, state, y, u)
            u, finite = _finite(u)
            fits = request.limits.contains(u) & finite
            if rate is not None:
                fits &= (abs(u - state.last) <= rate.most).all(axis=-1)
            fits |= saturated
            in_range[step] = fits.sum()
            if excused:
                saturated |= ~fits

    for row, promise in zip(kept, promises, strict=True):
        if isinstance(promise, RunPromise):
            last = promise.deadline
            row[last] = np.sum(_met(promise, inside) & sound[:, last] | ended[:, last])
    return tally


def _finite(rows: Array) -> tuple[Array, Mask]:
    """The rows, with zeros for those that have overflowed or are about to; and which have not."""
    small = abs(rows) < _OVERFLOWING
    if small.all():
        return rows, np.ones(rows.shape[:-1], bool)
    return np.where(small, rows, 0), np.all(small, axis=-1)


def _asked_for(controller: SensorFeedback, state: Any, y: Array, u: Array) -> Array:
    """The inputs before they were clipped. One may be planned to sit exactly on its limit."""
    limits, has_rate = controller.limits, getattr(state, "last", None) is not None
    if limits is None or (not has_rate and ((limits.lower < u) & (u < limits.upper)).all()):
        return u
    unclipped = copy.copy(controller)
    unclipped.limits = None
    with np.errstate(over="ignore", invalid="ignore"):
        return unclipped.advance(state, y)[0]


def _met(promise: RunPromise, inside: dict[str, Mask]) -> Mask:
    steps = promise.deadline + 1
    return met_by(
        promise.formula,
        lambda literal: inside[literal.name][:, :steps] == (literal.operator == "in"),
        steps,
    )


def validate(
    controller: SensorFeedback,
    plan: Plan,
    *,
    runs: int,
    steps: int,
    seed: int,
    noise: Noise | None,
    executor: Executor | None,
    progress: bool | None,
    plant: Plants | None = None,
) -> Validation:
    """See ``Design.validate``."""
    least = int(min(plan.settling_time, plan.horizon)) + 1
    runs, steps = integer("runs", runs, 1), integer("steps", steps, least)
    if steps > plan.horizon + 1:
        raise ValueError(
            f"steps must be at most {plan.horizon + 1}: the controller may have no move at step "
            f"{plan.horizon}"
        )
    if steps > MAX_STEPS or runs * steps > MAX_WORK:
        raise ValueError(
            f"{runs:,} runs of {steps:,} steps are past the limits of {MAX_STEPS:,} steps, and "
            f"{MAX_WORK:,} in all"
        )
    model, usual = controller.plant, plan.plants()
    chosen = (usual or [model]) if plant is None else listed(plant, runs)
    plants, box = stand_ins(chosen, model, plan.request.noise, usual=usual)
    promised = plant is None or all(map(plan.covers, map(_started, plants.plants, plants.starts)))
    # A wrong plant may saturate at once, and would then seem to keep every promise.
    excused = plan._until_saturation and promised
    noise = default_noise(box) if noise is None else noise
    promises, tasks = plan.testable_promises(), batches(plants, runs, seed)
    tally = _Tally.empty(len(promises), steps)
    work = functools.partial(_count, controller, plan, steps, noise, excused)
    with progress_bar("validation", "runs", runs, progress) as bar:
        for (_, size, _), part in zip(tasks, results(work, tasks, executor), strict=True):
            tally = tally.plus(part)
            bar.update(size)

    observations = _observations(plan, promises, tally, runs, excused)
    deviation = np.sqrt(tally.squares / runs)
    return Validation(runs, observations, deviation, min(len(chosen), runs), promised)


def _observations(
    plan: Plan, promises: list[StepPromise | RunPromise], tally: _Tally, runs: int, excused: bool
) -> tuple[Observation, ...]:
    """Each promise at its worst step, and last that about the inputs."""
    steps, guaranteed = tally.squares.size, plan.probability(plan.risk)
    rows = [
        (promise.text, guaranteed, kept[_steps_of(promise, steps)])
        for promise, kept in zip(promises, tally.kept, strict=True)
    ]
    guaranteed = 1.0 if plan.whole else plan.probability(plan.input_risk)
    within = "in range" if plan.request.rate is None else "in range and within its rate"
    in_range = tally.in_range[: int(min(steps, plan.horizon))]
    rows.append((f"the input {within} at its worst step", guaranteed, in_range))
    unless = ", unless saturated before" if excused else ""
    intervals = sum(counts.size for _, _, counts in rows)
    return tuple(
        _observed(text + unless, guaranteed, int(counts.min()), runs, (1 - LEVEL) / 2 / intervals)
        for text, guaranteed, counts in rows
        if counts.size
    )


def _started(plant: Any, start: Start) -> Any:
    return plant.replace(initial=start) if type(plant) is LTISystem else plant


def _observed(promise: str, guaranteed: float, kept: int, runs: int, tail: float) -> Observation:
    """Clopper and Pearson's interval, which misses on each side with probability ``tail``."""
    from scipy.special import betainccinv, betaincinv

    low = betaincinv(kept, runs - kept + 1, tail) if kept else 0.0
    high = betainccinv(kept + 1, runs - kept, tail) if kept < runs else 1.0
    return Observation(promise, guaranteed, kept / runs, float(low), float(high))
