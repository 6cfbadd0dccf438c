"""Bring a car of unknown load to 10 m/s, on a hill of up to 4 degrees either way.

The model is the cruise control of the Control Tutorials for MATLAB and Simulink. The ranges, the
noise, the regions and the force's limit are ours.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from case_studies import present
from controllers import design
from transys import Box, LTISystem, Uncertain, from_continuous

GRAVITY = 9.8  # m/s^2


def car(mass: float, drag: float, slope: float) -> LTISystem:
    """The speed under a force, ten times a second; in kg, N s/m and radians."""
    downhill = -GRAVITY * np.sin(slope)
    return from_continuous(-drag / mass, 1 / mass, 0.1, offset=downhill, F=0.02, E=0.05)


def problem() -> dict[str, Any]:
    """The arguments of ``design``: within 2% from 8 s to 20 s, and never 10% too fast."""
    return {
        "plant": Uncertain(car, mass=(1000, 2000), drag=(40, 60), slope=(-0.07, 0.07)),
        "formula": "G[80:200] band & G[0:200] !over",
        "regions": {"band": Box(9.8, 10.2), "over": Box(11, np.inf)},
        "inputs": Box(-6000, 6000),
        "initial": [0],
        "confidence": 0.999,
    }


if __name__ == "__main__":
    present(design(**problem()))
