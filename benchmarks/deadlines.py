"""Time response with a deadline, and measure what verify() of a large patrol needs.

python benchmarks/deadlines.py
"""

from timing import median_time, peak_megabytes

from controllers import synthesize
from transys import Box, Grid, GridAbstraction, LTISystem


def main():
    line = GridAbstraction(LTISystem(1, 1), Grid(0, 100, 0.1), Grid(-2, 2, 0.5))
    regions = {"ask": Box(0, 10), "serve": Box(90, 100)}
    print(f"G (ask -> F[0:k] serve) on {line}")
    for steps in 100, 200, 500, 1000:
        formula = f"G (ask -> F[0:{steps}] serve)"
        seconds, _ = median_time(lambda formula=formula: synthesize(line, formula, regions))
        print(f"  k = {steps:,}: {seconds:.3f} s")

    robot = LTISystem([[1, 0], [0, 1]], [[1, 0], [0, 1]])
    states, inputs = Grid([0, 0], [9.99, 9.99], 0.01), Grid([-0.2, -0.2], [0.2, 0.2], 0.1)
    floor = GridAbstraction(robot, states, inputs, disturbance=0.01)
    regions = {"dock": Box([1, 1], [2, 2]), "gate": Box([8, 8], [9, 9])}
    controller = synthesize(floor, "G F dock & G F gate", regions)
    print(f"G F dock & G F gate on {floor}: {peak_megabytes():.0f} MB after synthesis")
    seconds, verdict = median_time(controller.verify, repeats=1, warm_up=False)
    print(f"  verify(): {verdict.status} in {seconds:.1f} s, {peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main()
