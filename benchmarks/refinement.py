"""Time the design of nonlinear plants, and relations between small models and large plants.

    python benchmarks/refinement.py

Each bound is shown beside the worst that a simulation under corner noise reaches.
"""

import numpy as np
from timing import median_time

import published
from case_studies import pendulum, robot
from controllers import design, relate, simulate
from transys import Box


def swing_up(continuous):
    problem = pendulum.problem(continuous=continuous)
    seconds, result = median_time(lambda: design(**problem, progress=False))
    runs, relation = simulate(result.controller, 200, runs=2000), result.relation
    worst = abs(runs.z - runs.nominal_z).max(axis=(0, 1))
    print(
        f"pendulum, {'ODE' if continuous else 'map'}: {seconds:.1f} s, {result.verify().status}, "
        f"tube {relation.tube.round(4)}, reached {worst.round(4)}, input margin "
        f"{relation.input_margin.round(2)}, up by step {result.guarantee.settling_time}"
    )


def patrol():
    seconds, controller = median_time(robot.solve)
    worst = simulate(controller, 1000, runs=2000).deviation.max()
    print(
        f"robot: {seconds:.2f} s, {controller.verify().status}, epsilon "
        f"{controller.relation.epsilon:.3f}, reached {worst:.3f}"
    )


def rod(slices):
    plant = published.rod(slices)["plant"]
    plant = plant.replace(H=plant.H[1:], F=np.zeros(slices))
    seconds, relation = median_time(lambda: relate(plant, 2, inputs=Box(0, 0.5)))
    print(f"rod of {slices} slices, to order 2: {seconds:.1f} s, epsilon {relation.epsilon:.3f}")


if __name__ == "__main__":
    swing_up(continuous=False)
    swing_up(continuous=True)
    patrol()
    for size in (20, 50, 100):
        rod(size)
