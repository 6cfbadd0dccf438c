"""Fetch a parcel and deliver it, under noise that outweighs the input. A parcel that is lost on
the way can be fetched again.

The problem is the package delivery of SySCoRe (van Huijgevoort, Schön, Soudjani and Haesaert).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from case_studies import present
from controllers import design
from transys import Box, LTISystem


def problem() -> dict[str, Any]:
    """The arguments of ``design``. The position is measured exactly."""
    return {
        "plant": LTISystem(0.9 * np.eye(2), np.eye(2), F=np.sqrt(0.2) * np.eye(2)),
        "formula": "map U (pick & ((map & !lose) U drop))",
        "regions": {
            "pick": Box([5, -1], [6, 1]),
            "lose": Box([0, -5], [1, 1]),
            "drop": Box([-4, -4], [-2, -3]),
            "map": Box([-6, -6], [6, 6]),
        },
        "inputs": Box([-1, -1], [1, 1]),
        "initial": [-5, -5],
        "confidence": 0.98,
    }


if __name__ == "__main__":
    present(design(**problem()))
