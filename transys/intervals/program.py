"""Expressions as instructions for ``ball_kernel``.

One kernel runs every program, so no system has to be compiled.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from transys.support.validation import Array, Indices

from .accuracy import require_accurate_library
from .expressions import UNSIGNED, Expression, dependent, ordered

_LEAVES = ("constant", "variable", "table")


class Program:
    """Evaluates ``outputs`` in lanes. Each lane has its own balls for the variables ``varying``,
    and names one of several *rows* for the rest. What depends on the row alone is worked out once,
    by ``prepare``."""

    def __init__(self, outputs: Sequence[Expression], varying: Sequence[Expression]) -> None:
        parts, varies = ordered(outputs), dependent(outputs, varying)
        require_accurate_library(frozenset(part.operation.removesuffix(UNSIGNED) for part in parts))
        needed = [operand for part in parts if part in varies for operand in part.operands]
        shared = [part for part in dict.fromkeys([*needed, *outputs]) if part not in varies]
        self._leaves = [part for part in ordered(shared) if part.operation in _LEAVES]
        self._once = _Code(shared, self._leaves, [])
        self._each = _Code(outputs, varying, shared)

    def prepare(self, rows: int, value_of: Callable[[str, int], Array | float]) -> Array:
        """What the lanes share. ``value_of(kind, index)`` is a variable's point, for each row."""
        leaves = np.zeros((len(self._leaves), 2, rows))
        for ball, leaf in zip(leaves, self._leaves, strict=True):
            if leaf.operation == "constant":
                ball[0], ball[1] = leaf.value
            else:
                ball[0] = leaf.value if leaf.operation == "table" else value_of(*leaf.value)
        return self._once.run(leaves, np.zeros((0, 2, 1)), np.zeros(rows, np.int64))

    def run(self, varying: Array, prepared: Array, rows: Indices) -> Array:
        """By output, the middles and the radii. ``varying`` is likewise, by variable."""
        return self._each.run(varying, prepared, rows)

    def __len__(self) -> int:
        return len(self._each.code)


class _Code:
    """Registers are used again once their last reader is done, so that they stay in the cache."""

    def __init__(
        self,
        outputs: Sequence[Expression],
        loaded: Sequence[Expression],
        gathered: Sequence[Expression],
    ) -> None:
        from . import ball_kernel

        sources = {part: (ball_kernel.GATHER, k) for k, part in enumerate(gathered)}
        sources |= {part: (ball_kernel.LOAD, k) for k, part in enumerate(loaded)}
        parts = ordered(outputs, given=sources)
        last_use = {part: line for line, part in enumerate(parts)}
        for line, part in enumerate(parts):
            if part not in sources:
                last_use.update(dict.fromkeys(part.operands, line))
        stored: dict[Expression, list[int]] = {}
        for number, output in enumerate(outputs):
            stored.setdefault(output, []).append(number)

        lines, free = [], list[int]()
        register: dict[Expression, int] = {}
        self.registers, self.outputs = 1, len(outputs)
        for line, part in enumerate(parts):
            if not free:
                free.append(self.registers)
                self.registers += 1
            register[part], operands = free.pop(), () if part in sources else part.operands
            if part in sources:
                lines.append([sources[part][0], register[part], sources[part][1], 0, 0])
            else:
                read = [register[operand] for operand in operands] + [0, 0]
                lines.append(
                    [getattr(ball_kernel, part.operation.upper()), register[part], *read[:3]]
                )
            lines += [[ball_kernel.STORE, 0, register[part], k, 0] for k in stored.get(part, ())]
            free += [
                register[done]
                for done in dict.fromkeys([*operands, part])
                if last_use[done] == line
            ]
        self.code = np.array(lines, np.int64).reshape(-1, 5)

    def run(self, varying: Array, fixed: Array, rows: Indices) -> Array:
        from .ball_kernel import run

        rows, out = np.require(rows, np.int64, ["C", "W"]), np.empty((self.outputs, 2, len(rows)))
        run(
            self.code,
            self.registers,
            np.require(varying, float, ["C", "W"]),
            fixed,
            rows,
            0,
            len(rows),
            out,
        )
        return out
