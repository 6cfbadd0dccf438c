"""Seeded closed-loop simulation, vectorised over runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from transys import Box
from transys.distributions import Start, as_start
from transys.validation import Array, instance, integer, real_array
from transys.values import counted

from .refinement import OutputFeedback

MAX_NUMBERS = 250_000_000

Noise = Callable[[np.random.Generator, tuple[int, ...]], ArrayLike]
"""Draws an array of the given shape: one row (w1, w2) for each run."""


@dataclass(frozen=True, repr=False)
class Trajectories:
    """Arrays indexed by run, step and coordinate. The nominal ones have no run axis."""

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


def draw_starts(start: Start, runs: int, rng: np.random.Generator) -> Array:
    """Initial states: uniform in a box, or Gaussian."""
    if not isinstance(start, Box):
        return start.mean + rng.standard_normal((runs, start.dimension)) @ start.factor().T
    if not start.bounded:
        raise ValueError("initial must be a point, a bounded Box or a Gaussian")
    return rng.uniform(start.lower, start.upper, (runs, start.dimension))


def closed_loop_steps(
    controller: OutputFeedback, x: Array, rng: np.random.Generator, noise: Noise
) -> Iterator[tuple[Array, Array, Array, Array, Array]]:
    """(x, x_hat, y, u, x_bar) at each step, from the starts ``x``."""
    plant, state = controller.relation.plant, controller.start
    process = plant.F.shape[1]
    shape = len(x), process + plant.E.shape[1]
    while True:
        w = real_array("what noise returns", noise(rng, shape))
        if w.shape != shape:
            raise ValueError(f"noise must return an array of shape {shape}, got {w.shape}")
        y = x @ plant.C.T + w[:, process:] @ plant.E.T
        u, following = controller.advance(state, y)
        yield x, state.estimate, y, u, state.nominal.x
        x, state = plant.next_state(x, u) + w[:, :process] @ plant.F.T, following


def simulate(
    controller: OutputFeedback,
    steps: int,
    *,
    runs: int = 1,
    seed: Any = 0,
    initial: ArrayLike | Start | None = None,
    noise: Noise = gaussian_noise,
) -> Trajectories:
    """Run the noisy plant under ``controller`` for the steps ``0..steps-1``.

    x(0) is drawn from ``initial``, by default the start that was certified. The same ``seed``
    gives the same noise for every controller of a plant. ``controller`` itself is not advanced.
    """
    relation = instance("controller", controller, OutputFeedback).relation
    plant, (n, m) = relation.plant, relation.plant.B.shape
    steps, runs = integer("steps", steps, 1), integer("runs", runs, 1)
    widths = n, n, len(plant.C), m
    if (size := runs * steps * (sum(widths) + len(plant.H))) > MAX_NUMBERS:
        raise ValueError(
            f"{runs:,} runs of {steps:,} steps would store {size:,} numbers, past the limit of "
            f"{MAX_NUMBERS:,}; simulate in batches with different seeds"
        )
    rng = np.random.default_rng(seed)
    start = relation.initial if initial is None else as_start("initial", initial, n)
    records = [np.empty((steps, runs, width)) for width in widths] + [np.empty((steps, 1, n))]
    flow = closed_loop_steps(controller, draw_starts(start, runs, rng), rng, noise)
    for step, values in zip(range(steps), flow, strict=False):
        for record, value in zip(records, values, strict=True):
            record[step] = value
    x, estimate, y, u, (nominal,) = (record.swapaxes(0, 1) for record in records)
    return Trajectories(x, estimate, y, u, x @ plant.H.T, nominal, nominal @ plant.H.T)
