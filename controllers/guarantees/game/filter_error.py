"""How far the estimate that the controller computes is from the exact Kalman estimate m.

The controller has the gain M as floats, and its round-off is the disturbances of ``round_off``.
While it plays, its estimate is on the grid, which bounds every signal but the Gaussian ones. The
gap between the two estimates obeys ::

    d' = (I - M C) A d + r,        |r| <= |I - M C| (estimate + state) + |M| reading + corrected

That is a sum of t + 1 vectors, whose outer products are stepped as in ``enclosure``.
"""

from __future__ import annotations

import numpy as np

from relations.linear.moments import SAFE
from relations.linear.round_off import SIGMAS, Signals, last_places, noise_sizes, one_step
from transys import EstimateAbstraction
from transys.support.validation import Array


def filter_error(abstraction: EstimateAbstraction) -> Array:
    """For each step and each axis of the grid, a bound on the gap up to then, in cells. It takes
    the gap to be under one cell, and is infinite from where that fails."""
    system, grid = abstraction.system, abstraction.grid
    plant, n, unit = system.plant, grid.dimension, last_places(system.plant)
    unshear = np.max([abs(step.unshear) for step in system.steps], axis=0)
    size, cell = np.maximum(unshear @ grid.magnitude, abs(system.estimate)), unshear @ grid.step
    u, no_gain = abs(abstraction.inputs).max(axis=0), np.zeros(plant.C.T.shape)
    predicted = np.maximum(size, abs(plant.A) @ size + abs(plant.B) @ u + abs(plant.offset))

    # A column for each step of the filter.
    errors = [
        SIGMAS * np.sqrt(abs(np.diag(step.before))) + abs(step.drift + step.bias).sum(axis=1)
        for step in system.steps
    ]
    miss = np.maximum.accumulate(np.array(errors) + cell + abs(plant.A) @ cell).T
    one = np.ones((1, len(system.steps)))
    fixed = (part[:, None] * one for part in (predicted, u, noise_sizes(plant, None, SIGMAS)))
    nominal, planned, noise = fixed
    signals = Signals(nominal, planned, 0 * miss, miss, noise, one)
    M = np.max([abs(step.M) for step in system.steps], axis=0)
    added = one_step(plant, np.zeros(plant.B.T.shape), M, no_gain, signals)

    S, gaps = np.zeros((n, n)), np.empty((system.horizon + 1, n))
    with np.errstate(over="ignore", invalid="ignore"):
        for time in range(system.horizon + 1):
            if time < len(system.steps):
                step = system.steps[time]
                kept, size_kept = np.eye(n) - step.M @ plant.C, np.eye(n) + M @ abs(plant.C)
                r = abs(kept) @ (added.estimate + added.state)[:, time]
                r += M @ added.reading[:, time] + added.corrected[:, time]
                r += unit * size_kept @ abs(plant.A) @ cell  # for the round-off of ``kept`` itself
                moved, pushed = kept @ plant.A, n * np.diag(r**2)
                into = abs(step.shear) / grid.step[:, None]
                # The plant's own disturbance moves m, and the shear is rounded too.
                at_once = added.state[:, time] + unit * size
            S = moved @ S @ moved.T + pushed
            gaps[time] = into @ (np.sqrt((time + 1) * abs(S.diagonal())) * SAFE + at_once)
    return np.maximum.accumulate(np.where(gaps < 1, gaps, np.inf))
