"""A robot of six states, with position sensors only, patrols under a controller for two.

Along each axis a motor with a lag pushes a mass against drag, and the wind blows. The small model
is a point whose input is its velocity.
"""

from __future__ import annotations

import numpy as np

from controllers import Chain, HierarchicalFeedback, refine, relate, simulate, synthesize
from relations import HierarchicalRelation
from transys import Box, Grid, GridAbstraction, LTISystem, from_continuous

SAMPLING_TIME, DRAG, MOTOR_LAG = 0.2, 0.5, 0.15  # s, 1/s, s
SPEEDS, COMMANDS = Box([-0.5, -0.5], [0.5, 0.5]), Box([-8, -8], [8, 8])  # m/s, m/s^2
FLOOR, START = Grid([0, 0], [10, 10], 0.05), (1.0, 1.0)
FORMULA = "G F dock & G F store & G !wall"
REGIONS = {
    "dock": Box([0, 0], [2, 2]),
    "store": Box([7.5, 0.5], [9.5, 2.5]),
    "wall": Box([4.5, -1], [5.5, 6]),
}
POINT = LTISystem(np.eye(2), SAMPLING_TIME * np.eye(2))


def robot() -> LTISystem:
    """The state is position, speed and thrust, along x and then along y. Each noise is within 1."""
    both = np.eye(2)
    A = np.kron(both, np.array([[0, 1, 0], [0, -DRAG, 1], [0, 0, -1 / MOTOR_LAG]]))
    B, wind = np.kron(both, [[0], [0], [1 / MOTOR_LAG]]), np.kron(both, [[0], [0.005], [0]])
    position = np.kron(both, [1, 0, 0])
    plant = from_continuous(A, B, SAMPLING_TIME, C=position, H=position, E=0.005 * both)
    return plant.replace(F=wind)


def relation() -> HierarchicalRelation:
    """How closely the robot follows the point, with its commands in range."""
    return relate(robot(), POINT, inputs=SPEEDS, limits=COMMANDS, process_noise=1, sensor_noise=1)


def solve() -> HierarchicalFeedback:
    """The point keeps epsilon inside the posts and clear of the wall, so the robot patrols."""
    following = relation()

    def grown(box: Box, by: float) -> Box:
        return Box(box.lower - by, box.upper + by)

    margins = {"dock": -following.epsilon, "store": -following.epsilon, "wall": following.epsilon}
    regions = {name: grown(REGIONS[name], margin) for name, margin in margins.items()}
    floor = GridAbstraction(POINT, FLOOR, Grid(SPEEDS.lower, SPEEDS.upper, 0.125))
    return refine(synthesize(floor, FORMULA, regions), following, START)


def main() -> None:
    """Solve, check and run."""
    controller = solve()
    runs = simulate(controller, 1000, runs=200)
    print(controller, Chain(controller).verify(), sep="\n")
    print(f"the plant's inputs are in {controller.relation.input_range}")
    print(f"greatest deviation in {runs}: {runs.deviation.max():.3f}")
    for name, region in REGIONS.items():
        print(f"{name}: {region.contains(runs.z[0]).sum()} of 1,000 steps")


if __name__ == "__main__":
    main()
