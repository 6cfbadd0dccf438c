"""A traced function, as plain data."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from transys.support.validation import Array

OPERATIONS = frozenset(
    """add subtract multiply divide negative positive power float_power square reciprocal sqrt cbrt
    absolute fabs maximum minimum sign copysign floor ceil rint trunc remainder floor_divide fmod
    exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan arctan2 hypot sinh cosh
    tanh arcsinh arctanh deg2rad rad2deg radians degrees heaviside conjugate greater greater_equal
    less less_equal equal not_equal logical_and logical_or logical_not""".split()  # noqa: SIM905
)
COMPARISONS = frozenset({"greater", "greater_equal", "less", "less_equal", "equal", "not_equal"})
TRUTHS = COMPARISONS | {"logical_and", "logical_or", "logical_not"}
# Given exact operands, these are exact.
_EXACT = TRUTHS | {"negative", "positive", "absolute", "fabs", "maximum", "minimum", "where"}
_EXACT |= {"sign", "copysign", "heaviside", "floor", "ceil", "rint", "trunc", "floor_divide"}
OF_A_MATRIX = ("expm", "inverse")
# On floats of NumPy's these are the ufuncs, and on single ones many times as quick.
_ARITHMETIC = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
}
_MATRIX_ROUND_OFF = 1e-9  # of its largest entry
_ROUND_OFF = 2.0**-44  # of one operation; generous, since a library may order a sum otherwise


class Node(NamedTuple):
    """``operation`` is the name of a NumPy ufunc of the earlier nodes ``operands``; or else

    - ``constant``: ``value``, as ``float.hex`` writes it;
    - ``argument``: ``value`` is the argument's number, and the entry's;
    - ``table``: ``value`` has a constant for each row of the inputs;
    - ``erf``: the error function;
    - ``expm``, ``inverse``: of the square matrix whose entries, row by row, are the operands;
    - ``entry``: of such a matrix, in the row and the column ``value``;
    - ``where``: the second operand if the first is not 0, and otherwise the third.
    """

    operation: str
    operands: tuple[int, ...] = ()
    value: Any = None


class Graph(NamedTuple):
    """The function's ``outputs`` are these of its ``nodes``. Equal graphs are equal functions."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]

    def __call__(self, arguments: Sequence[Any], rows: Any = None) -> list[Array]:
        """The outputs in floating point. ``arguments[k][i]`` is an array for entry i of argument k,
        and ``rows`` has the inputs' row numbers. All broadcast against each other."""
        values = self.values(arguments, rows)
        return [np.asarray(values[output], float) for output in self.outputs]

    def values(self, arguments: Sequence[Any], rows: Any = None) -> list[Any]:
        """Those of every node. For a matrix, that is the size of its largest entry."""
        values: list[Any] = []
        matrices: dict[int, Array] = {}
        with np.errstate(all="ignore"):
            for operation, operands, value in self.nodes:
                if operation in _ARITHMETIC:
                    values.append(_ARITHMETIC[operation](values[operands[0]], values[operands[1]]))
                elif operation == "constant":
                    values.append(np.float64(float.fromhex(value)))
                elif operation == "argument":
                    values.append(np.asarray(arguments[value[0]][value[1]], float)[()])
                elif operation == "table":
                    values.append(np.array(value, float)[rows])
                elif operation in OF_A_MATRIX:
                    matrix = _of_a_matrix(operation, [values[k] for k in operands])
                    matrices[len(values)] = matrix
                    values.append(abs(matrix).max(axis=(-2, -1)))
                elif operation == "entry":
                    values.append(matrices[operands[0]][..., value[0], value[1]])
                else:
                    values.append(_evaluated(operation, [values[k] for k in operands])[()])
        return values

    def round_off(self, values: list[Any]) -> list[Any]:
        """For every node, an estimate of how far another evaluation of it may be from ``values``.

        Each operand is moved by its own estimate in turn. So the estimate is the whole of a jump
        that round-off could trigger, and NaN at the edge of an operation's domain.
        """
        errors: list[Any] = []
        with np.errstate(all="ignore"):
            for (operation, operands, _), value in zip(self.nodes, values, strict=True):
                given, doubts = [values[k] for k in operands], [errors[k] for k in operands]
                errors.append(_round_off(operation, given, doubts, value) if operands else 0.0)
        return errors

    def pruned(self) -> Graph:
        """Without the nodes that no output needs."""
        needed = set(self.outputs)
        for number in reversed(range(len(self.nodes))):
            if number in needed:
                needed.update(self.nodes[number].operands)
        new = {old: number for number, old in enumerate(sorted(needed))}
        nodes = (self.nodes[old] for old in new)
        return Graph(
            tuple(node._replace(operands=tuple(new[k] for k in node.operands)) for node in nodes),
            tuple(new[output] for output in self.outputs),
        )


def _evaluated(operation: str, operands: list[Any]) -> Array:
    if operation == "erf":
        from scipy.special import erf

        return np.asarray(erf(*operands), float)
    return np.asarray(getattr(np, operation)(*operands), float)


def _of_a_matrix(operation: str, entries: list[Any]) -> Array:
    """At each point; NaN where it is undefined."""
    from scipy.linalg import expm

    size, stacked = math.isqrt(len(entries)), np.stack(np.broadcast_arrays(*entries), axis=-1)
    given = stacked.reshape(*stacked.shape[:-1], size, size)
    defined = np.isfinite(stacked).all(axis=-1)
    if operation == "inverse":
        defined &= np.linalg.slogdet(np.nan_to_num(given))[0] != 0
    defined = defined[..., None, None]
    function = expm if operation == "expm" else np.linalg.inv
    return np.where(defined, function(np.where(defined, given, np.eye(size))), np.nan)


def _round_off(operation: str, operands: list[Any], doubts: list[Any], value: Array) -> Any:
    if operation in OF_A_MATRIX:
        return value * (_MATRIX_ROUND_OFF + sum(doubts) * (value if operation == "inverse" else 1))
    if operation == "entry":
        return doubts[0]
    if operation in COMPARISONS:
        doubt = doubts[0] + doubts[1]
        return 1.0 * ((doubt != 0) & ~(np.abs(operands[0] - operands[1]) > doubt))
    if operation == "where":
        either = np.abs(operands[1] - operands[2]) + doubts[1] + doubts[2]
        return np.where(doubts[0] != 0, either, np.where(operands[0] != 0, *doubts[1:]))
    is_sum = operation in ("add", "subtract")
    size = np.abs(operands[0]) + np.abs(operands[1]) if is_sum else np.abs(value)
    error = 0.0 if operation in _EXACT else _ROUND_OFF * size
    for k, doubt in enumerate(doubts):
        if np.any(doubt):
            below, above = (
                _evaluated(operation, [*operands[:k], operands[k] + side, *operands[k + 1 :]])
                for side in (-doubt, doubt)
            )
            error = error + np.maximum(abs(below - value), abs(above - value))
    return error
