"""Keep a DC-DC boost converter's current and voltage in a box, by switching between two modes.

Girard, Pola and Tabuada, *Approximately bisimilar symbolic models for incrementally stable switched
systems*, 2010.
"""

from __future__ import annotations

from controllers import StateFeedback, synthesize
from transys import Box, Grid, GridAbstraction, SwitchedSystem

SAFE = Box([1.15, 5.45], [1.55, 5.85])
START = (1.2, 5.6)


class Converter(SwitchedSystem):
    """The states are the inductor's current and five times the capacitor's voltage."""

    def __init__(self) -> None:
        xc, xl, rc, rl, ro, vs = 70, 3, 0.005, 0.05, 1, 1
        share, leak = ro / (ro + rc), -1 / (xc * (ro + rc))
        charging = [[-rl / xl, 0.0], [0.0, leak]]
        feeding = [[-(rl + rc * share) / xl, -share / (5 * xl)], [5 * share / xc, leak]]
        source = [vs / xl, 0.0]
        super().__init__({1: (charging, source), 2: (feeding, source)}, sampling_time=0.5)


def solve(step: float = 0.0005) -> StateFeedback:
    """Abstract and synthesise afresh. The input is the mode, 1 or 2."""
    abstraction = GridAbstraction(Converter(), Grid(SAFE.lower, SAFE.upper, step))
    return synthesize(abstraction, "G safe", {"safe": SAFE})


def main() -> None:
    """Solve, check and run."""
    controller = solve()
    run = controller.run(START, 1000)
    print(controller, controller.verify(), sep="\n")
    print(f"From {START}, {SAFE.contains(run).sum()} of {len(run)} states are in the box.")


if __name__ == "__main__":
    main()
