"""Time design() on lags with dead time, and hold each promise against the continuous plant.

    python benchmarks/dead_time.py

The simulation shares nothing with the design but the controller. It steps each lag in twentieths of
a sample, under the input that was sent one dead time before.
"""

import itertools
import time

import numpy as np
from timing import rounded_down

from controllers import design
from transys import Box, Uncertain, from_transfer_function

PARTS = 20
GAINS, LAGS = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
DELAYS = np.array([[1, 2], [2, 1]])
RANGES = {"gain": (1.6, 2.4), "lag": (8, 12), "dead": (1.5, 3.5)}


def column():
    """Wood and Berry's, in minutes, with the dead times and limits of
    sergioacg/Model-Predictive-Control-Tuning. The noise and the requirement are ours."""
    model = GAINS[..., None], np.dstack([LAGS, np.ones((2, 2))])
    names = {"outputs": ["top", "bottom"], "inputs": ["reflux", "steam"]}
    plant = from_transfer_function(model, 1, delay=DELAYS, input_noise=0.001, E=0.005, **names)
    formula = "G[80:200] (0.75 <= top <= 0.85 & abs(bottom - 0.5) <= 0.05)"
    return design(plant, formula, inputs=Box([-0.5] * 2, [0.5] * 2), rate=0.05, confidence=0.999)


def column_runs(controller, runs):
    """Which runs meet the requirement, and their inputs."""
    z, u = continuous_runs(controller, GAINS, LAGS, DELAYS, (0.001, 0.005), 201, runs)
    return (abs(z[80:] - [0.8, 0.5]) <= 0.05).all(axis=(0, 2)), u


def heater():
    """The README's."""

    def plant(gain, lag, dead):
        noise = {"input_noise": 0.002, "E": 0.002}
        return from_transfer_function(([gain], [lag, 1]), 1, delay=dead, outputs="heat", **noise)

    formula = "G[1min:3min] (abs(heat - 1) <= 0.02) & G[0:3min] (heat <= 1.1)"
    return design(
        Uncertain(plant, **RANGES), formula, inputs=Box(-2, 2), rate=0.5, confidence=0.999
    )


def heater_runs(controller, runs):
    """On the worst of 45 plants: three gains, three lags and five dead times, ends included."""
    levels = map(np.linspace, *zip(*RANGES.values(), strict=True), (3, 3, 5))
    found = []
    for numbers in itertools.product(*levels):
        z, u = continuous_runs(
            controller, *np.reshape(numbers, (3, 1, 1)), (0.002, 0.002), 181, runs
        )
        found.append((((abs(z[60:] - 1) <= 0.02).all(axis=0) & (z <= 1.1).all(axis=0))[:, 0], u))
    return min((met for met, _ in found), key=np.sum), np.hstack([u for _, u in found])


def continuous_runs(controller, gains, lags, delays, noise, steps, runs):
    """z and u by step and run. The three tables are by output and input; a sample takes 1."""
    rng, (outputs, inputs), state = np.random.default_rng(0), gains.shape, controller.start
    x, kept = np.zeros((runs, outputs, inputs)), np.exp(-1 / PARTS / lags)
    z, u = np.zeros((steps, runs, outputs)), np.zeros((steps, runs, inputs))
    sent = np.zeros((steps + 1, inputs, runs))  # the last row stays 0, for all times before 0
    for step in range(steps):
        z[step] = x.sum(axis=2)
        u[step], state = controller.advance(state, rng.normal(z[step], noise[1]))
        sent[step] = rng.normal(u[step], noise[0]).T
        for part in range(PARTS):
            when = np.floor(step + (part + 0.5) / PARTS - delays).astype(int).clip(-1)
            arrived = sent[when, np.arange(inputs)].transpose(2, 0, 1)
            x = kept * x + (1 - kept) * gains * arrived
    return z, u


def main():
    print("| Problem | Promised | Observed | Rate | Largest change | CPU time |")
    print("|---" * 6 + "|")
    for problem, observe, rate in (column, column_runs, 0.05), (heater, heater_runs, 0.5):
        for _ in "cold", "warm":
            before, result = time.process_time(), problem()
            seconds = time.process_time() - before
        met, u = observe(result.controller, 10_000 if problem is column else 2000)
        if not result.verify().proved:
            raise SystemExit(result)
        promised, change = rounded_down(result.guarantee.probability), np.diff(u, 1, 0, 0)
        print(
            f"| {problem.__name__} | {promised} | {met.mean():.4f} | {rate} "
            f"| {abs(change).max():.3f} | {seconds:.1f} s |"
        )


if __name__ == "__main__":
    main()
