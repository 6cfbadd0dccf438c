"""Time the comparison of each nonlinear case study's equations with its Python.

python benchmarks/tracing.py
"""

from functools import partial

import numpy as np
from timing import median_time

from case_studies import aircraft, pendulum, van_der_pol, vehicle
from transys import Grid
from transys.nonlinear import domain_of
from transys.tracing.comparison import require_same


def problems():
    """Each system, with the range of its states, and its inputs."""
    steering = Grid([-0.9, -0.9], [0.9, 0.9], 0.3)
    yield vehicle.Vehicle(), Grid([0, 0, -3.4], [10, 10, 3.4], 0.2), steering
    envelope = aircraft.ENVELOPE
    sky = Grid(envelope.lower, envelope.upper, 2 * envelope.radius / aircraft.CELLS)
    yield aircraft.Airframe(), sky, aircraft.INPUTS
    yield van_der_pol.VanDerPol(), Grid([-4, -4], [4, 4], 1 / 128), None
    swing = pendulum.problem()
    yield swing["plant"], swing["states"], swing["inputs"]


def main():
    for system, states, inputs in problems():
        points = np.zeros((1, 0)) if inputs is None else inputs.point(np.arange(len(inputs)))
        graph = system.traced("dynamics", states, points)
        domain = domain_of("dynamics", states, points, only_these=True)
        seconds, _ = median_time(partial(require_same, system.dynamics, graph, domain))
        print(f"{type(system).__name__}: {1000 * seconds:.0f} ms")


if __name__ == "__main__":
    main()
