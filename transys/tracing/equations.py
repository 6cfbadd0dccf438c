"""A graph as text."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

from .graph import OF_A_MATRIX, Graph

_ATOM, _POWER, _SIGN, _PRODUCT, _SUM, _COMPARISON = range(6)  # how loosely each binds
_INFIX = {
    "power": ("**", _POWER),
    "multiply": ("*", _PRODUCT),
    "divide": ("/", _PRODUCT),
    "floor_divide": ("//", _PRODUCT),
    "remainder": ("%", _PRODUCT),
    "add": ("+", _SUM),
    "subtract": ("-", _SUM),
    "greater": (">", _COMPARISON),
    "greater_equal": (">=", _COMPARISON),
    "less": ("<", _COMPARISON),
    "less_equal": ("<=", _COMPARISON),
    "equal": ("==", _COMPARISON),
    "not_equal": ("!=", _COMPARISON),
}
_SHORT, _LONG = 12, 70  # characters: a part gets a name if it is used twice and not short, or long


def equations(graph: Graph, arguments: Sequence[str], results: Sequence[str]) -> str:
    """A line for each of the ``results``, after lines that name the shared and the long parts.

    Functions have NumPy's names, a comparison is 1 or 0, and ``[a, b][input]`` is a under the first
    input and b under the second.
    """
    uses = Counter([*graph.outputs, *(k for node in graph.nodes for k in node.operands)])
    lines: list[str] = []
    texts: list[tuple[str, int]] = []
    for number, (operation, operands, value) in enumerate(graph.nodes):
        if operation == "constant":
            text = _number(float.fromhex(value))
            part = text, _SIGN if text.startswith("-") else _ATOM
        elif operation == "argument":
            part = f"{arguments[value[0]]}[{value[1]}]", _ATOM
        elif operation == "table":
            part = f"[{', '.join(map(_number, value))}][input]", _ATOM
        elif operation == "entry":
            part = f"{texts[operands[0]][0]}[{value[0]}, {value[1]}]", _ATOM
        else:
            part = _applied(operation, [texts[k] for k in operands])
        is_shared = uses[number] > 1 and len(part[0]) > _SHORT
        is_long = len(part[0]) > _LONG and number not in graph.outputs
        if operation != "constant" and (is_shared or is_long):
            lines.append(f"t{len(lines) + 1} = {part[0]}")
            part = f"t{len(lines)}", _ATOM
        texts.append(part)
    lines += [f"{name} = {texts[k][0]}" for name, k in zip(results, graph.outputs, strict=True)]
    return "\n".join(lines)


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _applied(operation: str, operands: list[tuple[str, int]]) -> tuple[str, int]:
    def within(operand: tuple[str, int], level: int) -> str:
        return operand[0] if operand[1] <= level else f"({operand[0]})"

    if operation == "negative":
        return "-" + within(operands[0], _POWER), _SIGN
    if operation in OF_A_MATRIX:
        size, entries = math.isqrt(len(operands)), [text for text, _ in operands]
        rows = (", ".join(entries[k : k + size]) for k in range(0, len(entries), size))
        return f"{operation}([[{'], ['.join(rows)}]])", _ATOM
    if operation not in _INFIX:
        name = "abs" if operation == "absolute" else operation
        return f"{name}({', '.join(text for text, _ in operands)})", _ATOM
    sign, level = _INFIX[operation]
    left = within(operands[0], level if level in (_PRODUCT, _SUM) else level - 1)
    return f"{left} {sign} {within(operands[1], level - 1)}", level
