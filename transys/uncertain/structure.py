"""Which entries of a traced plant are one exact number, at all parameters where they are defined.

Zero times anything is zero, and adding zero changes nothing. Entry (i, j) of exp(M) is a sum over
the paths from j to i along the nonzero entries of M; with no such path it is the identity's. So the
zeros of a continuous-time model are found again in its samples.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from transys.support.validation import Array
from transys.tracing.graph import Graph


def exact_outputs(graph: Graph) -> Array:
    """Each output's value, or NaN if none is shown."""
    values: list[Any] = []
    for operation, operands, value in graph.nodes:
        values.append(_exact(operation, [values[k] for k in operands], value))
    return np.array([values[k] for k in graph.outputs], float)


def _exact(operation: str, operands: list[Any], value: Any) -> Any:
    if operation == "constant":
        return float.fromhex(value)
    if operation == "expm":
        return _exponential(np.reshape(operands, (math.isqrt(len(operands)), -1)))
    if operation == "entry" and np.ndim(operands[0]):
        return operands[0][value]
    if operation in ("add", "subtract") and 0 in operands:
        return operands[0] + (operands[1] if operation == "add" else -operands[1])
    is_zero = operation in ("divide", "negative") and operands[0] == 0
    return 0.0 if is_zero or (operation == "multiply" and 0 in operands) else math.nan


def _exponential(M: Array) -> Array:
    has_path = M != 0
    for via in range(len(M)):
        has_path = has_path | np.outer(has_path[:, via], has_path[via])
    return np.where(has_path, np.nan, np.eye(len(M)))
