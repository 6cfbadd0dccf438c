"""Seeded closed-loop simulation, vectorised over runs."""

from __future__ import annotations

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from controllers.logic.signals import Signals
from transys import Box
from transys.ensemble import Ensemble
from transys.geometry.distributions import Start
from transys.interop.stand_ins import Plants, listed, stand_ins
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
    _signals: Signals = field(default=Signals(), compare=False)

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


def batches(plants: Ensemble, runs: int, seed: int) -> list[tuple[Ensemble, int, Seed]]:
    """Runs in batches with seeds of their own, so that who works on which does not matter."""
    sizes = {first: min(_BATCH, runs - first) for first in range(0, runs, _BATCH)}
    seeds = np.random.SeedSequence(integer("seed", seed)).spawn(len(sizes))
    return [
        (plants.dealt(first, size), size, own)
        for (first, size), own in zip(sizes.items(), seeds, strict=True)
    ]


class Runs:
    """Runs of ``plants`` under a controller, one in each row, all at the same step.

    The controller sees y alone. A loop that is unstable may overflow, and is then not finite.
    """

    def __init__(
        self, controller: SensorFeedback, noise: Noise, plants: Ensemble, runs: int, seed: Seed
    ) -> None:
        self.controller, self.noise, self.plants = controller, noise, plants
        self.rng = np.random.default_rng(seed)
        self.x, self.state = plants.draw_starts(runs, self.rng), controller.start

    @property
    def z(self) -> Array:
        """The outputs at the present step."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self.plants.outputs(self.x)

    def advance(self) -> tuple[Array, Array]:
        """Go to the next step. Returns y and u of the step that was left."""
        plants, process = self.plants, self.plants.process
        shape = len(self.x), process + plants.sensor
        w = real_array("what noise returns", self.noise(self.rng, shape))
        if w.shape != shape:
            raise ValueError(f"noise must return an array of shape {shape}, got {w.shape}")
        with np.errstate(over="ignore", invalid="ignore"):
            y = plants.measured(self.x, w[:, process:])
            u, self.state = self.controller.advance(self.state, y)
            self.x = plants.under_noise(self.x, u, w[:, :process])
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
    plant: Plants | None = None,
) -> Trajectories:
    """Run the noisy plant under ``controller`` for the steps ``0..steps-1``.

    x(0) is drawn from ``initial``, by default the start that was certified. The same ``seed``
    gives the same noise for every controller of a plant, with or without an ``executor``.
    ``controller`` itself is not advanced. ``noise`` defaults to Gaussian; but to the corners of its
    box for a nonlinear plant, and for a hierarchical controller under bounded noise.

    ``plant`` takes the model's place, while the controller stays as it is. It needs as many inputs,
    sensors and outputs. Its own ``initial`` is used if it has one, as it must with another number
    of states. A nonlinear one takes the model's sensors and noise. Of a sequence, run r has plant
    r modulo their number.
    """
    if isinstance(getattr(controller, "controller", None), SensorFeedback):
        raise ValueError("controller is a design: pass result.controller, or call result.plot()")
    if not isinstance(controller, SensorFeedback):
        instead = "; state feedback has run(start, steps)" * hasattr(controller, "run")
        raise ValueError(
            "controller must be an OutputFeedback, a hierarchical one or the controller of a "
            f"design, got {type(controller).__name__}{instead}"
        )
    model, usual = controller.plant, controller.plants
    steps, runs = integer("steps", steps, 1), integer("runs", runs, 1)
    chosen = (usual or [model]) if plant is None else listed(plant, runs)
    plants, box = stand_ins(chosen, model, controller.noise, initial, usual)
    widths = _widths(controller, plants)
    if (size := runs * steps * sum(widths)) > MAX_NUMBERS:
        raise ValueError(
            f"{runs:,} runs of {steps:,} steps would store {size:,} numbers, past the limit of "
            f"{MAX_NUMBERS:,}; simulate in batches with different seeds"
        )
    noise = default_noise(box) if noise is None else noise
    work = functools.partial(_record, controller, noise, steps)
    records, done = [np.empty((runs, steps, width)) for width in widths], 0
    with progress_bar("simulation", "runs", runs, progress) as bar:
        for *parts, nominal in results(work, batches(plants, runs, seed), executor):  # noqa: B007
            for record, part in zip(records, parts, strict=True):
                record[done : done + len(part)] = part
            done += len(parts[0])
            bar.update(len(parts[0]))
    x, estimate, y, u, z = records
    nominal_x = nominal[0] if controller.has_nominal_run else estimate
    nominal_z = controller.nominal_outputs(nominal_x)
    return Trajectories(x, estimate, y, u, z, nominal_x, nominal_z, Signals.of(model))


def _widths(controller: SensorFeedback, plants: Ensemble) -> list[int]:
    """Of x, the estimate, y, u and z."""
    model, estimate = controller.plant, controller.start.estimate
    return [
        plants.state_dimension,
        estimate.size,
        len(model.E),
        model.input_dimension,
        len(model.H),
    ]


def _record(
    controller: SensorFeedback, noise: Noise, steps: int, plants: Ensemble, runs: int, seed: Seed
) -> list[Array]:
    records = [np.empty((steps, runs, width)) for width in _widths(controller, plants)]
    records.append(np.empty((steps, 1, controller.nominal_at(controller.start).shape[-1])))
    flow = Runs(controller, noise, plants, runs, seed)
    for step in range(steps):
        x, z, estimate = flow.x, flow.z, flow.state.estimate
        nominal = np.atleast_2d(controller.nominal_at(flow.state))[0]
        for record, value in zip(records, (x, estimate, *flow.advance(), z, nominal), strict=True):
            record[step] = value
    return [record.swapaxes(0, 1) for record in records]
