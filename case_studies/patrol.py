"""A robot patrols three posts around a wall, for ever, with a noisy position sensor."""

from __future__ import annotations

from controllers import Design, StateFeedback, design, synthesize
from transys import Box, Grid, GridAbstraction, LTISystem, Polytope, Region

# The input is the velocity. For design(), w1 and w2 are bounded by 1 on each axis.
ROBOT = LTISystem(
    A=[[1, 0], [0, 1]],
    B=[[0.5, 0.0], [0.0, 0.5]],
    F=[[0.02, 0.0], [0.0, 0.02]],
    E=[[0.03, 0.0], [0.0, 0.03]],
)
STATES, INPUTS = Grid([0, 0], [10, 10], 0.1), Grid([-1, -1], [1, 1], 0.05)
START = (1.0, 1.0)
FORMULA = "G F dock & G F gate & G F store & G !wall"
REGIONS: dict[str, Region] = {
    "dock": Box([0.5, 0.5], [2, 2]),
    "wall": Box([4.5, -1.0], [5.5, 6.0]) | Box([2, 5], [4.5, 6.0]),
    "gate": Polytope([[-1, 0], [0, -1], [1, 1]], [-1, -7.5, 10.7]),
    "store": Box([7.5, 1.0], [9, 2.5]),
}


def solve(formula: str = FORMULA) -> StateFeedback:
    """A controller that sees the true position, abstracted and synthesised afresh."""
    return synthesize(GridAbstraction(ROBOT, STATES, INPUTS), formula, REGIONS, start=START)


def guaranteed(formula: str = FORMULA) -> Design:
    """A controller that sees only the sensor, under which the real robot surely patrols."""
    return design(
        ROBOT,
        formula,
        REGIONS,
        states=STATES,
        inputs=INPUTS,
        initial=START,
        process_noise=1,
        sensor_noise=1,
    )


def main() -> None:
    """Solve, check and run."""
    controller = solve()
    run = controller.run(START, 500)
    print(controller, controller.verify(), sep="\n")
    for name, region in REGIONS.items():
        print(f"{name}: {region.contains(run).sum()} of {len(run)} steps")
    print(guaranteed())


if __name__ == "__main__":
    main()
