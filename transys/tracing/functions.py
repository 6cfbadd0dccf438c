"""Trace a function: for all arguments, or for those whose last is one of a finite set of inputs.

For a finite set, an input may lie just on the edge of a branch, as (0.3, 0.4) does for
``hypot(*u) > 0.5``. Then round-off decides, and it must be Python's. So such an input is traced
again with its own numbers. So is every input, if the function needs them as plain numbers.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from transys.support.validation import Array, Indices

from .copying import Replacements
from .graph import TRUTHS, Graph, Node
from .paths import Paths
from .recorder import Tape, Untraceable

MAX_SINGLE_INPUTS = 100_000
_JUMPS = TRUTHS | {"sign", "copysign", "heaviside", "arctan2", "floor", "ceil", "rint", "trunc"}
_JUMPS |= {"floor_divide", "remainder", "fmod"}
_NO_JUMP = 1e-6  # of a node's size: round-off below this did not cross a jump
_CHUNK = 2**22  # values held at once


def trace(
    function: Callable[..., Any],
    sizes: Sequence[int],
    inputs: Array | None = None,
    *,
    numbers_only: bool = False,
    replacements: Replacements = (),
) -> Graph:
    """The graph of a function of flat arrays of these sizes, or ``Untraceable``.

    If the last argument is always a row of ``inputs``, the function may use it as Python uses any
    number: as an index, say. Where the function fails an assertion, or raises ``ValueError`` or an
    ``ArithmeticError``, the graph is undefined.

    >>> import math
    >>> graph = trace(lambda x: math.sin(x[0]) if x[1] > 0 else 2 ** -1, [2])
    >>> graph([np.array([[0.0, 0.0], [1.0, -1.0]])])
    [array([0. , 0.5])]
    """
    if control := sys.modules.get("control.exception"):
        control.slycot_check()  # its first call sets a global, which is no memory of the user's
    paths, single = Paths(function, replacements, numbers_only=numbers_only), np.arange(0)
    try:
        general = paths.graph(sizes)
        if inputs is not None and general is not None:
            single = _on_an_edge(general, sizes, inputs)
    except Untraceable as error:
        if inputs is None or not inputs.size:
            raise
        if len(inputs) > MAX_SINGLE_INPUTS:
            raise Untraceable(f"{error}; and there are too many inputs to try each") from None
        paths, general, single = Paths(function, replacements), None, np.arange(len(inputs))
    if len(single) > MAX_SINGLE_INPUTS:
        raise Untraceable(f"over {MAX_SINGLE_INPUTS:,} inputs lie on the edge of a branch")
    if inputs is not None and len(single):
        graphs = {int(row): paths.graph(sizes[:-1], inputs[row]) for row in single}
        general = _joined(general, graphs, len(inputs))
    if general is None:
        raise Untraceable(paths.why_undefined)
    return general


def _on_an_edge(graph: Graph, sizes: Sequence[int], inputs: Array) -> Indices:
    """The rows for which round-off could decide a jump that depends on the input alone."""
    of_state: list[bool] = []
    for operation, operands, value in graph.nodes:
        is_state = operation == "argument" and value[0] < len(sizes) - 1
        of_state.append(is_state or any(of_state[k] for k in operands))
    jumps = [k for k, node in enumerate(graph.nodes) if node[0] in _JUMPS and not of_state[k]]
    part, doubtful = Graph(graph.nodes, tuple(jumps)).pruned(), np.zeros(len(inputs), bool)
    length = _CHUNK // max(len(part.nodes), 1)
    for first in range(0, len(inputs) if jumps else 0, length):
        values = part.values([*[None] * (len(sizes) - 1), inputs[first : first + length].T])
        errors = part.round_off(values)
        for k in part.outputs:
            size = np.nan_to_num(np.abs(values[k]), posinf=0).max()
            doubtful[first : first + length] |= ~np.less_equal(errors[k], _NO_JUMP * size)
    return np.flatnonzero(doubtful)


def _joined(general: Graph | None, single: dict[int, Graph | None], rows: int) -> Graph | None:
    """One graph that is ``single[row]`` for those rows, and ``general`` for the others.

    Graphs that differ only in their constants become one, with tables in the place of those.
    """
    alike: dict[Graph, dict[int, list[float]]] = {}
    for row, graph in single.items():
        if graph is not None:
            shape, constants = _without_constants(graph)
            alike.setdefault(shape, {})[row] = constants
    if general is None and not alike:
        return None
    if len({len(graph.outputs) for graph in [*alike, *filter(None, [general])]}) > 1:
        raise Untraceable("its branches return different numbers of values")
    nodes = Tape()

    def table(by_row: dict[int, float], otherwise: float) -> int:
        values = [by_row.get(row, otherwise) for row in range(rows)]
        if len({value.hex() for value in values}) == 1:
            return nodes.constant(otherwise)
        return nodes.add(Node("table", value=tuple(v if v == v else math.nan for v in values)))

    def chosen(among: Any, these: list[int], others: list[int]) -> list[int]:
        if len(among) == rows:
            return these
        test = table(dict.fromkeys(among, 1.0), 0.0)
        return [nodes.add(Node("where", (test, *pair))) for pair in zip(these, others, strict=True)]

    nowhere = [nodes.constant(math.nan)] * len((general or next(iter(alike))).outputs)
    outputs = nowhere if general is None else _copied(general, nodes, [])
    if general is not None and None in single.values():
        outputs = chosen([row for row in single if single[row] is None], nowhere, outputs)
    for shape, by_row in alike.items():
        columns = zip(*by_row.values(), strict=True)
        tables = [table(dict(zip(by_row, column, strict=True)), column[0]) for column in columns]
        outputs = chosen(by_row, _copied(shape, nodes, tables), outputs)
    return nodes.graph(outputs)


def _without_constants(graph: Graph) -> tuple[Graph, list[float]]:
    """With a numbered ``slot`` for each use of a constant, and their values. An exponent stays,
    since a whole power is defined where another is not."""
    nodes, constants, numbers = Tape(), list[float](), dict[int, int]()

    def use(old: int, *, is_exponent: bool = False) -> int:
        if (node := graph.nodes[old]).operation != "constant":
            return numbers[old]
        if is_exponent:
            return nodes.add(node)
        constants.append(float.fromhex(node.value))
        return nodes.add(Node("slot", value=len(constants) - 1))

    for old, (operation, operands, value) in enumerate(graph.nodes):
        if operation != "constant":
            is_power = operation.endswith("power")
            used = (use(k, is_exponent=is_power and i == 1) for i, k in enumerate(operands))
            numbers[old] = nodes.add(Node(operation, tuple(used), value))
    outputs = tuple(map(use, graph.outputs))
    return Graph(tuple(nodes.nodes), outputs), constants


def _copied(graph: Graph, nodes: Tape, slots: list[int]) -> list[int]:
    """The outputs of a graph, as nodes of another."""
    numbers: list[int] = []
    for operation, operands, value in graph.nodes:
        node = Node(operation, tuple(numbers[k] for k in operands), value)
        numbers.append(slots[value] if operation == "slot" else nodes.add(node))
    return [numbers[output] for output in graph.outputs]
