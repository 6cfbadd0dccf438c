"""The basin of attraction of Van der Pol's oscillator in reverse time, which has no input.

The problem is that of ROCS (Li and Liu).
"""

from __future__ import annotations

from typing import Any

from controllers import StateFeedback, synthesize
from relations import FeedbackRefinement
from transys import Grid, GridAbstraction, Inequality, SampledODE


class VanDerPol(SampledODE):
    """Its origin attracts all that lies within an unstable cycle."""

    state_dimension, input_dimension, sampling_time = 2, 0, 0.05

    def dynamics(self, x: Any, u: Any) -> Any:
        return -x[1], x[0] + x[1] * (x[0] ** 2 - 1)


REGIONS = {"core": Inequality(lambda z: 1.5 * z[0] ** 2 - z[0] * z[1] + z[1] ** 2 - 1.43, 2)}


def solve(step: float = 1 / 128) -> StateFeedback:
    """The cells from which the state reaches the core, and stays there."""
    return synthesize(
        GridAbstraction(VanDerPol(), Grid([-4, -4], [4, 4], step)), "F G core", REGIONS
    )


def main() -> None:
    """Solve and check."""
    basin: Any = solve()
    print(basin, basin.verify(), FeedbackRefinement(basin.abstraction).verify(), sep="\n")
    print(f"The basin's area is at least {basin.domain_size * basin.states.step.prod():.2f}.")


if __name__ == "__main__":
    main()
