"""A traced function as a record, and as C."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from transys.support.validation import integer
from transys.tracing.graph import OF_A_MATRIX, Graph, Node

_SAME_NAME = "sqrt cbrt fabs floor ceil rint trunc exp exp2 expm1 log log2 log10 log1p sin cos tan"
_C = {name: name + "({0})" for name in [*_SAME_NAME.split(), "sinh", "cosh", "tanh", "erf"]}
_C |= {f"arc{name}": f"a{name}({{0}})" for name in ("sin", "cos", "tan", "sinh", "tanh")}
_C |= {name: name + "({0}, {1})" for name in ("copysign", "fmod", "hypot")}
_C |= dict.fromkeys(["positive", "conjugate"], "{0}")
_C |= dict.fromkeys(["power", "float_power"], "pow({0}, {1})")
_C |= dict.fromkeys(["deg2rad", "radians"], f"product({{0}}, {(math.pi / 180).hex()})")
_C |= dict.fromkeys(["rad2deg", "degrees"], f"product({{0}}, {(180 / math.pi).hex()})")
_C |= {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "product({0}, {1})",
    "divide": "{0} / {1}",
    "negative": "-{0}",
    "square": "product({0}, {0})",
    "reciprocal": "1 / {0}",
    "absolute": "fabs({0})",
    "maximum": "{0} > {1} || isnan({0}) ? {0} : {1}",
    "minimum": "{0} < {1} || isnan({0}) ? {0} : {1}",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "heaviside": "{0} > 0 ? 1 : {0} < 0 ? 0 : {0} == 0 ? {1} : {0}",
    "remainder": "{0} - product({1}, floor({0} / {1}))",
    "floor_divide": "floor({0} / {1})",
    "arctan2": "atan2({0}, {1})",
    "greater": "{0} > {1}",
    "greater_equal": "{0} >= {1}",
    "less": "{0} < {1}",
    "less_equal": "{0} <= {1}",
    "equal": "{0} == {1}",
    "not_equal": "{0} != {1}",
    "logical_and": "{0} != 0 && {1} != 0",
    "logical_or": "{0} != 0 || {1} != 0",
    "logical_not": "{0} == 0",
    "where": "{0} != 0 ? {1} : {2}",
}
_ARITIES = {"where": 3, "erf": 1}  # of the operations that are no ufuncs of NumPy


def graph_record(graph: Graph) -> dict[str, Any]:
    """The nodes as lists of an operation, its operands and its value; and the outputs."""
    return {"nodes": [list(node) for node in graph.nodes], "outputs": list(graph.outputs)}


def restored_graph(nodes: Any, outputs: Any, sizes: Sequence[int], matrices: bool = False) -> Graph:
    """The inverse, for a function of arrays of these sizes. Only arithmetic is let through, so that
    a file cannot name any other function of NumPy; and if asked for, functions of ``matrices``."""
    checked: list[Node] = []
    for operation, operands, value in nodes:
        if operation == "constant":
            count, value = 0, float.fromhex(value).hex()
        elif operation == "argument":
            count, value = 0, (_below(len(sizes), value[0]), _below(sizes[value[0]], value[1]))
        elif matrices and operation in OF_A_MATRIX:
            count, value = max(math.isqrt(len(operands)), 1) ** 2, None
        elif matrices and operation == "entry":
            whole = checked[_below(len(checked), operands[0])]
            size = math.isqrt(len(whole.operands)) if whole.operation in OF_A_MATRIX else 0
            count, value = 1, (_below(size, value[0]), _below(size, value[1]))
        elif operation in _C:
            count, value = _ARITIES.get(operation) or getattr(np, operation).nin, None
        else:
            raise ValueError(f"a traced function has the unknown operation {operation!r}")
        if len(operands) != count:
            raise ValueError(f"a traced {operation} has {len(operands)} operands")
        checked.append(Node(operation, tuple(_below(len(checked), k) for k in operands), value))
    return Graph(tuple(checked), tuple(_below(len(checked), k) for k in outputs))


def _below(end: int, index: Any) -> int:
    if integer("an index in a traced function", index) >= end:
        raise ValueError("a traced function reads what is not there")
    return int(index)


def graph_code(graph: Graph, name: str) -> str:
    """The C function ``name(x, u, result)``, with a line for each node. It needs math.h."""
    lines = ["(void)x, (void)u;"]
    for number, (operation, operands, value) in enumerate(graph.nodes):
        if operation == "constant":
            text = {"inf": "HUGE_VAL", "-inf": "-HUGE_VAL", "nan": "NAN"}.get(value, value)
        elif operation == "argument":
            text = f"{'xu'[value[0]]}[{value[1]}]"
        else:
            text = _C[operation].format(*(f"t{operand}" for operand in operands))
        lines.append(f"const double t{number} = {text};")
    lines += [f"result[{axis}] = t{output};" for axis, output in enumerate(graph.outputs)]
    body = "".join(f"    {line}\n" for line in lines)
    return f"static void {name}(const double *x, const double *u, double *result)\n{{\n{body}}}\n\n"
