"""Test a design's promises by simulation. That can refute them, and never proves them."""

from __future__ import annotations

import functools
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from controllers.logic.formula import TRUE, Formula, joined
from controllers.logic.labelling import evaluate
from controllers.refinement.output_feedback import OutputFeedback
from controllers.refinement.simulation import Noise, batches, closed_loop_steps, gaussian_noise
from controllers.search.grid.planner import Plan
from transys import Box
from transys.support.progress import progress_bar
from transys.support.tasks import results
from transys.support.validation import Array, Mask, integer
from transys.support.values import Summarised

from .guarantee import shown
from .request import Request

LEVEL = 0.999
MAX_STEPS, MAX_WORK = 1_000_000, 10**10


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
    0.999. ``deviation`` is the RMS of ||z - z_bar|| over the runs, at each step.
    """

    runs: int
    observations: tuple[Observation, ...]
    deviation: Array

    def __bool__(self) -> bool:
        return all(row.high >= row.guaranteed for row in self.observations)

    def __repr__(self) -> str:
        head = "no promise is contradicted" if self else "A PROMISE IS BROKEN"
        lines = [f"Sampled, {self.runs:,} runs of {self.deviation.size:,} steps: {head}"]
        lines += [
            f"  - {row.promise}: {row.frequency:.4f} ({LEVEL:.1%} interval {row.low:.4f} to "
            f"{row.high:.4f}), guaranteed {shown(row.guaranteed)}"
            for row in self.observations
        ]
        return "\n".join(lines)


def corner_noise(box: Box, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Noise at the corners of a box."""
    return np.where(rng.random(shape) < 0.5, box.lower, box.upper)


def _meets(request: Request, atom: Formula, z: Array) -> Mask:
    def literal(part: Formula) -> Mask:
        return request.regions[part.name].contains(z) == (part.operator == "in")

    return np.broadcast_to(evaluate(atom, literal), len(z))


def _count(
    controller: OutputFeedback, request: Request, steps: int, noise: Noise, runs: int, seed: Any
) -> Array:
    """By step: the sum of squared deviations, then the runs that keep each promise."""
    flow = closed_loop_steps(controller, request.plant.initial, noise, runs, seed)
    atoms = request.always or TRUE, joined("&", request.lasting)
    met = np.zeros((len(request.untils), runs), bool)
    alive, counts, limits = ~met, np.zeros((4 + len(met), steps)), request.inputs
    for step, (x, _, _, u, nominal) in zip(range(steps), flow, strict=False):
        z = x @ request.plant.H.T
        for number, until in enumerate(request.untils):
            met[number] |= alive[number] & _meets(request, until.goal, z)
            alive[number] &= _meets(request, until.hold, z)
        in_range = np.broadcast_to(((limits.lower <= u) & (u <= limits.upper)).all(axis=-1), runs)
        kept = [in_range, *(_meets(request, atom, z) for atom in atoms), *met]
        counts[:, step] = np.sum((z - request.plant.H @ nominal) ** 2), *np.sum(kept, axis=1)
    return counts


def validate(
    controller: OutputFeedback,
    plan: Plan,
    promised: tuple[float, float],
    runs: int,
    steps: int,
    seed: int,
    noise: Noise | None,
    executor: Executor | None,
    progress: bool | None,
) -> Validation:
    """See ``Design.validate``. ``promised`` holds the probabilities for z and for the input."""
    from scipy.stats import beta

    request, found = plan.risks.request, plan.assessment
    runs, steps = integer("runs", runs, 1), integer("steps", steps, plan.settling_time + 1)
    if steps > MAX_STEPS or runs * steps > MAX_WORK:
        raise ValueError(
            f"{runs:,} runs of {steps:,} steps are past the limits of {MAX_STEPS:,} steps, and "
            f"{MAX_WORK:,} in all"
        )
    if noise is None:
        noise = functools.partial(corner_noise, request.noise) if request.noise else gaussian_noise
    tasks = batches(runs, seed)
    counts = np.zeros((4 + len(request.untils), steps))
    work = functools.partial(_count, controller, request, steps, noise)
    with progress_bar("validation", "runs", runs, progress) as bar:
        for (size, _), part in zip(tasks, results(work, tasks, executor), strict=True):
            counts += part
            bar.update(size)

    squares, in_range, always, settled, *goals = counts
    rows = []
    if request.always is not None:
        rows.append((f"'{request.always}' at its worst step", promised[0], always))
    if request.finally_always is not None:
        promise = f"'{request.finally_always}' at its worst step from {found.settled}"
        rows.append((promise, promised[0], settled[found.settled :]))
    for until, (deadline, _), kept in zip(request.untils, found.goals, goals, strict=True):
        rows.append((f"'{until.goal}' by step {deadline}", promised[0], kept[[deadline]]))
    rows.append(("the input in range at its worst step", promised[1], in_range))
    tail = (1 - LEVEL) / 2 / sum(len(kept) for *_, kept in rows)
    observations = []
    for promise, guaranteed, kept in rows:
        least = int(kept.min())
        low = beta.ppf(tail, least, runs - least + 1) if least else 0.0
        high = beta.isf(tail, least + 1, runs - least) if least < runs else 1.0
        observations.append(Observation(promise, guaranteed, least / runs, float(low), float(high)))
    return Validation(runs, tuple(observations), np.sqrt(squares / runs))
