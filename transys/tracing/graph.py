"""A traced function, as plain data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from transys.support.validation import Array


class Node(NamedTuple):
    """``operation`` is the name of a NumPy ufunc of the earlier nodes ``operands``; or else

    - ``constant``: ``value``, as ``float.hex`` writes it;
    - ``argument``: ``value`` is the argument's number, and the entry's;
    - ``table``: ``value`` has a constant for each row of the inputs;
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
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for operation, operands, value in self.nodes:
                given = [values[operand] for operand in operands]
                if operation == "constant":
                    values.append(float.fromhex(value))
                elif operation == "argument":
                    values.append(arguments[value[0]][value[1]])
                elif operation == "table":
                    values.append(np.array(value, float)[rows])
                else:
                    values.append(np.asarray(getattr(np, operation)(*given), float))
        return [np.asarray(values[output], float) for output in self.outputs]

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
