"""Trace a function: call it on symbols, once for each way through its branches."""

from __future__ import annotations

import linecache
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from transys.support.validation import Array, Indices

from .graph import Graph, Node
from .lifting import Globals, lift
from .symbols import TRUTHS, Symbol, as_symbols

MAX_PATHS, MAX_DECISIONS, MAX_NODES = 1024, 200, 20_000


class Untraceable(ValueError):
    """A function does something that cannot be recorded. The message names the line."""


def trace(function: Callable[..., Any], sizes: Sequence[int], inputs: Array | None = None) -> Graph:
    """The graph of a function of flat arrays of these sizes.

    If the last argument is always a row of ``inputs``, the function may use it as Python uses any
    number: as an index, say. A branch that fails an assertion, or raises ``ValueError``, is NaN.

    >>> import math
    >>> graph = trace(lambda x: math.sin(x[0]) if x[1] > 0 else 2 ** -1, [2])
    >>> graph([np.array([[0.0, 0.0], [1.0, -1.0]])])
    [array([0. , 0.5])]
    """
    tracer = _Tracer(function, sizes, inputs)
    outputs = tracer.outputs([])
    return Graph(tuple(tracer.nodes), tuple(outputs or ())).pruned()


class _Tracer:
    _rows: Indices
    _refusal: Untraceable | None

    def __init__(
        self, function: Callable[..., Any], sizes: Sequence[int], inputs: Array | None
    ) -> None:
        self.function, self.sizes, self.inputs = function, sizes, inputs
        self.nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}
        self._of_inputs_alone: list[bool] = []
        self._paths = 0

    def _node(self, node: Node) -> int:
        if node not in self._numbers:
            if len(self.nodes) >= MAX_NODES:
                self.refuse(f"it takes more than {MAX_NODES:,} operations")
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
            is_state = node.operation == "argument" and node.value[0] < len(self.sizes) - 1
            alone = not is_state and all(self._of_inputs_alone[k] for k in node.operands)
            self._of_inputs_alone.append(alone and self.inputs is not None)
        return self._numbers[node]

    def _operand(self, value: Any) -> int:
        if isinstance(value, Symbol):
            return value.node
        return self._node(Node("constant", value=float(value).hex()))

    def apply(self, operation: str, *operands: Any) -> Symbol:
        node = self._node(Node(operation, tuple(map(self._operand, operands))))
        return Symbol(self, node, operation in TRUTHS)

    def refuse(self, reason: str) -> NoReturn:
        self._refusal = Untraceable(reason)  # remembered, in case the user's code catches it
        raise self._refusal

    def _values(self, node: int) -> Array:
        """Of a node that depends on the inputs alone, for each of their rows."""
        assert self.inputs is not None
        arguments = [*[None] * (len(self.sizes) - 1), self.inputs.T]
        (values,) = Graph(tuple(self.nodes), (node,)).pruned()(
            arguments, np.arange(len(self.inputs))
        )
        return np.broadcast_to(values, len(self.inputs))

    def _branch(self, condition: int) -> bool:
        """The choice that this path makes: the given one, and past those, true."""
        if condition not in self._taken:
            if len(self._taken) >= MAX_DECISIONS:
                self.refuse(f"it branches more than {MAX_DECISIONS} times in one call")
            place = len(self._taken)
            self._taken[condition] = self._given[place] if place < len(self._given) else True
        return self._taken[condition]

    def _branch_on_inputs(self, holds: Any) -> bool:
        """Only ways that some input takes are followed."""
        if holds[self._rows].all() or not holds[self._rows].any():
            return bool(holds[self._rows][0])
        choice = self._branch(self._node(Node("table", value=tuple(holds.tolist()))))
        self._rows = self._rows[holds[self._rows] == choice]
        return choice

    def decide(self, symbol: Symbol) -> bool:
        if self._of_inputs_alone[symbol.node]:
            return self._branch_on_inputs(self._values(symbol.node) != 0)
        return self._branch(symbol.node if symbol.truth else (symbol != 0).node)

    def concrete(self, symbol: Symbol, purpose: str) -> float:
        if not self._of_inputs_alone[symbol.node]:
            self.refuse(f"a number that depends on the state is needed as {purpose}")
        values = self._values(symbol.node)
        while (left := np.unique(values[self._rows])).size > 1:
            self._branch_on_inputs(values < left[left.size // 2])
        return float(left[0])

    def outputs(self, given: list[bool]) -> list[int] | None:
        """The output nodes for all paths that begin with these choices; ``None`` if undefined."""
        found, taken = self._one_path(given)
        for place in reversed(range(len(given), len(taken))):
            other = self.outputs([*(choice for _, choice in taken[:place]), False])
            found = self._joined(taken[place][0], found, other)
        return found

    def _joined(
        self, condition: int, first: list[int] | None, second: list[int] | None
    ) -> list[int] | None:
        if first is None and second is None:
            return None
        undefined = [self._operand(np.nan)] * len(first or second or ())
        if len(first or undefined) != len(second or undefined):
            raise Untraceable("its branches return different numbers of values")
        pairs = zip(first or undefined, second or undefined, strict=True)
        return [a if a == b else self._node(Node("where", (condition, a, b))) for a, b in pairs]

    def _one_path(self, given: list[bool]) -> tuple[list[int] | None, list[tuple[int, bool]]]:
        self._paths += 1
        self._given, self._taken, self._refusal = given, dict[int, bool](), None
        self._rows = np.arange(0 if self.inputs is None else len(self.inputs))
        arguments = [
            as_symbols(
                np.array(
                    [Symbol(self, self._node(Node("argument", value=(k, i)))) for i in range(size)],
                    object,
                )
            )
            for k, size in enumerate(self.sizes)
        ]
        try:
            if self._paths > MAX_PATHS:
                self.refuse(f"there are more than {MAX_PATHS:,} ways through its branches")
            with np.errstate(all="ignore"):
                result = lift(self.function)(*arguments)
            if self._refusal is not None:
                raise self._refusal
            values = [
                v
                for part in np.ravel(np.array(result, object))
                for v in np.ravel(np.array(part, object))
            ]
            return [self._operand(value) for value in values], list(self._taken.items())
        except Exception as error:
            guard = type(error) in (AssertionError, ValueError) and self._refusal is None
            if guard and self._taken:
                return None, list(self._taken.items())
            raise Untraceable(_located(self._refusal or error, error)) from error


def _located(cause: Exception, error: Exception) -> str:
    reason = str(cause) if isinstance(cause, Untraceable) else f"{type(cause).__name__}: {cause}"
    frames = [*traceback.walk_tb(cause.__traceback__), *traceback.walk_tb(error.__traceback__)]
    own = [(frame.f_code, line) for frame, line in frames if isinstance(frame.f_globals, Globals)]
    if not own:
        return reason
    code, line = own[-1]
    text = linecache.getline(code.co_filename, line).strip()
    return f"{reason}, in {code.co_name} at line {line} of {code.co_filename}" + (
        f": {text}" if text else ""
    )
