"""Noise that drives a nonlinear design's plant far from its run. It uses none of the proof.

Each source of error is nudged in turn, which shows the sign of its effect on each state at each
step. Then, for each of those, one run takes the corners that push it up, and one those that push it
down.
"""

import numpy as np

_WATCHED_STEPS = 40


def states(controller, shares):
    """z by step, run and axis. A row of ``shares`` has numbers from -1 to 1: for the start, and
    then for each step's w and v."""
    plant, state, found = controller.plant, controller.start, []
    n, box, moving = plant.state_dimension, plant.noise, len(plant.H)
    x = plant.initial.centre + plant.initial.radius * shares[:, :n]
    noises = box.centre + box.radius * shares[:, n:].reshape(len(shares), -1, box.dimension)
    for noise in noises.swapaxes(0, 1):
        u, state = controller.advance(state, plant.measured(x, noise[:, moving:]))
        found.append(x[:, :moving])
        x = plant.under_noise(x, u, noise[:, :moving])
    return np.array(found)


def worst_errors(result):
    """The greatest |z - z_bar| that is found at up to 40 steps of the run, and those steps."""
    run, plant = result.relation.run, result.controller.plant
    count = plant.state_dimension + run.length * plant.noise.dimension
    steps = np.unique(np.linspace(1, run.length - 1, _WATCHED_STEPS).astype(int))
    nudged = states(result.controller, 0.01 * np.eye(count + 1, count))[steps]
    signs = np.sign(nudged[:, :-1] - nudged[:, -1:]).swapaxes(1, 2).reshape(-1, count)
    errors = states(result.controller, np.r_[signs, -signs]) - (run.x @ plant.H.T)[:, None]
    return abs(errors[steps]).max(axis=1), steps
