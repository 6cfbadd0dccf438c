"""Seeded closed-loop simulation, vectorised over runs."""

from __future__ import annotations

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from transys import Box
from transys.geometry.distributions import Start, as_start
from transys.support.progress import progress_bar
from transys.support.tasks import results
from transys.support.validation import Array, integer, real_array
from transys.support.values import counted

from .base import SensorFeedback

MAX_NUMBERS = 250_000_000
_BATCH = 2000

Noise = Callable[[np.random.Generator, tuple[int, ...]], ArrayLike]
"""Draws an array of the given shape: one row (w1, w2) for each run."""

Seed = np.random.SeedSequence


@dataclass(frozen=True, repr=False)
class Trajectories:
    """Arrays indexed by run, step and coordinate. The nominal ones have no run axis;
    but for a controller with no nominal run, they are each run's prediction, and do."""

    x: Array
    estimate: Array
    y: Array
    u: Array
    z: Array
    nominal_x: Array
    nominal_z: Array

    @property
    def deviation(self) -> Array:
        """||z - z_bar||, by run and step."""
        return np.linalg.norm(self.z - self.nominal_z, axis=-1)

    def __repr__(self) -> str:
        runs, steps, _ = self.x.shape
        return f"<Trajectories: {counted(runs, 'run')} of {counted(steps, 'step')}>"


def gaussian_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Standard normal noise."""
    return rng.standard_normal(shape)


def corner_noise(box: Box, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Noise at the corners of a box."""
    return np.where(rng.random(shape) < 0.5, box.lower, box.upper)


def default_noise(box: Box | None) -> Noise:
    """At the corners of the box, or Gaussian if there is none."""
    return gaussian_noise if box is None else functools.partial(corner_noise, box)


def draw_starts(start: Start, runs: int, rng: np.random.Generator) -> Array:
    """Initial states: uniform in a box, or Gaussian."""
    if not isinstance(start, Box):
        return start.mean + rng.standard_normal((runs, start.dimension)) @ start.factor().T
    if not start.bounded:
        raise ValueError("initial must be a point, a bounded Box or a Gaussian")
    return rng.uniform(start.lower, start.upper, (runs, start.dimension))


def batches(runs: int, seed: int) -> list[tuple[int, Seed]]:
    """Runs in batches with seeds of their own, so that who works on which does not matter."""
    sizes = [min(_BATCH, runs - start) for start in range(0, runs, _BATCH)]
    seeds = np.random.SeedSequence(integer("seed", seed)).spawn(len(sizes))
    return list(zip(sizes, seeds, strict=True))


class Runs:
    """Runs of the plant under a controller, one in each row, all at the same step."""

    def __init__(
        self, controller: SensorFeedback, start: Start, noise: Noise, runs: int, seed: Seed
    ) -> None:
        self.controller, self.noise, self.rng = controller, noise, np.random.default_rng(seed)
        self.x, self.state = draw_starts(start, runs, self.rng), controller.start

    def advance(self) -> tuple[Array, Array]:
        """Go to the next step. Returns y and u of the step that was left."""
        plant = self.controller.plant
        process = plant.F.shape[1]
        shape = len(self.x), process + plant.E.shape[1]
        w = real_array("what noise returns", self.noise(self.rng, shape))
        if w.shape != shape:
            raise ValueError(f"noise must return an array of shape {shape}, got {w.shape}")
        y = self.x @ plant.C.T + w[:, process:] @ plant.E.T
        u, self.state = self.controller.advance(self.state, y)
        self.x = plant.under_noise(self.x, u, w[:, :process])
        return y, u


def simulate(
    controller: SensorFeedback,
    steps: int,
    *,
    runs: int = 1,
    seed: int = 0,
    initial: ArrayLike | Start | None = None,
    noise: Noise | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Trajectories:
    """Run the noisy plant under ``controller`` for the steps ``0..steps-1``.

    x(0) is drawn from ``initial``, by default the start that was certified. The same ``seed``
    gives the same noise for every controller of a plant, with or without an ``executor``.
    ``controller`` itself is not advanced. ``noise`` defaults to Gaussian; but to the corners of its
    box for a nonlinear plant, and for a hierarchical controller under bounded noise.
    """
    if not isinstance(controller, SensorFeedback):
        raise ValueError(
            "controller must be an OutputFeedback, a hierarchical one or the controller of a "
            f"design, got {type(controller).__name__}"
        )
    plant = controller.plant
    n, m = plant.state_dimension, plant.input_dimension
    steps, runs = integer("steps", steps, 1), integer("runs", runs, 1)
    widths = n, n, len(plant.C), m
    if (size := runs * steps * (sum(widths) + len(plant.H))) > MAX_NUMBERS:
        raise ValueError(
            f"{runs:,} runs of {steps:,} steps would store {size:,} numbers, past the limit of "
            f"{MAX_NUMBERS:,}; simulate in batches with different seeds"
        )
    start = plant.initial if initial is None else as_start("initial", initial, n)
    noise = default_noise(controller.noise) if noise is None else noise
    work = functools.partial(_record, controller, start, noise, steps)
    records, done = [np.empty((runs, steps, width)) for width in widths], 0
    with progress_bar("simulation", "runs", runs, progress) as bar:
        for *parts, nominal in results(work, batches(runs, seed), executor):  # noqa: B007
            for record, part in zip(records, parts, strict=True):
                record[done : done + len(part)] = part
            done += len(parts[0])
            bar.update(len(parts[0]))
    x, estimate, y, u = records
    nominal_x = nominal[0] if controller.has_nominal_run else estimate
    return Trajectories(
        x, estimate, y, u, x @ plant.H.T, nominal_x, controller.nominal_outputs(nominal_x)
    )


def _record(
    controller: SensorFeedback, start: Start, noise: Noise, steps: int, runs: int, seed: Seed
) -> list[Array]:
    plant = controller.plant
    n, m = plant.state_dimension, plant.input_dimension
    records = [np.empty((steps, runs, width)) for width in (n, n, len(plant.C), m)]
    records.append(np.empty((steps, 1, controller.nominal_at(controller.start).shape[-1])))
    flow = Runs(controller, start, noise, runs, seed)
    for step in range(steps):
        x, estimate, nominal = flow.x, flow.state.estimate, controller.nominal_at(flow.state)
        (y, u), nominal = flow.advance(), np.atleast_2d(nominal)[0]
        for record, value in zip(records, (x, estimate, y, u, nominal), strict=True):
            record[step] = value
    return [record.swapaxes(0, 1) for record in records]
