"""Push one mass so that another, on a spring of unknown stiffness, moves by 1 and settles.

This is Wie and Bernstein's benchmark for robust control, with its range of stiffness, its sensor on
the far mass, its limit on the force and its 15 s. The step, the noise and the regions are ours.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from case_studies import present
from controllers import design
from transys import Box, LTISystem, Uncertain, from_continuous


def masses(stiffness: float) -> LTISystem:
    """The state is the two positions, and then the two speeds."""
    spring = stiffness * np.array([[-1, 1], [1, -1]])
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [spring, np.zeros((2, 2))]])
    _, far, push, shake = np.eye(4)
    return from_continuous(A, push, 0.2, C=far, H=far, F=0.0005 * shake, E=0.001)


def problem() -> dict[str, Any]:
    """The arguments of ``design``."""
    return {
        "plant": Uncertain(masses, stiffness=(0.5, 2)),
        "formula": "G[75:200] there & G[0:200] !over",
        "regions": {"there": Box(0.9, 1.1), "over": Box(1.2, np.inf)},
        "inputs": Box(-1, 1),
        "initial": np.zeros(4),
        "confidence": 0.999,
    }


if __name__ == "__main__":
    present(design(**problem()))
