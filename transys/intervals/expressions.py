"""Expressions over balls, with their derivatives. Equal expressions are one object."""

from __future__ import annotations

import functools
import math
import weakref
from collections.abc import Callable, Container, Iterable, Mapping
from fractions import Fraction
from typing import Any

from transys.support.locks import process_lock

_known: weakref.WeakValueDictionary[Any, Expression] = weakref.WeakValueDictionary()


class Expression:
    """An operation of ``ball_kernel``, in lower case, on ``operands``. Or a leaf: a ``constant``
    ball (middle, radius), a ``table`` with a number for each input, or a ``variable``.

    Arithmetic drops terms with the factor ``ZERO``, so that must not stand beside what may be
    undefined. It never treats two uses of one ball as the same number.
    """

    __slots__ = ("__weakref__", "operands", "operation", "value")
    operation: str
    operands: tuple[Expression, ...]
    value: Any

    def __new__(
        cls, operation: str, *operands: Expression | float, value: Any = None
    ) -> Expression:
        parts = tuple(map(expression, operands))
        with process_lock("expressions"):
            if (found := _known.get(key := (operation, parts, value))) is None:
                found = _known[key] = object.__new__(cls)
                found.operation, found.operands, found.value = key
        return found

    def __add__(self, other: Expression | float) -> Expression:
        other = expression(other)
        return other if self is ZERO else self if other is ZERO else Expression("add", self, other)

    def __sub__(self, other: Expression | float) -> Expression:
        other = expression(other)
        return -other if self is ZERO else self if other is ZERO else Expression("sub", self, other)

    def __mul__(self, other: Expression | float) -> Expression:
        other = expression(other)
        if ZERO in (self, other):
            return ZERO
        return other if self is ONE else self if other is ONE else Expression("mul", self, other)

    def __neg__(self) -> Expression:
        if self.operation == "constant":
            return constant(-self.value[0], self.value[1])
        return self.operands[0] if self.operation == "neg" else Expression("neg", self)

    def __truediv__(self, other: Expression | float) -> Expression:
        return self * Expression("inv", other)

    def __rsub__(self, other: float) -> Expression:
        return expression(other) - self

    __radd__, __rmul__ = __add__, __mul__

    def __call__(self, operation: str, *others: Expression | float) -> Expression:
        """``a("sin")`` is the sine of a."""
        if self is ZERO and operation in ("size", "about", "radius", "middle"):
            return ZERO
        return Expression(operation, self, *others)


def constant(middle: float, radius: float = 0.0) -> Expression:
    """A ball."""
    return Expression("constant", value=(float(middle) + 0.0, float(radius)))


def expression(value: Expression | float) -> Expression:
    """A float stands for exactly itself."""
    return value if isinstance(value, Expression) else constant(value)


def variable(kind: str, index: int) -> Expression:
    """An entry of some vector."""
    return Expression("variable", value=(kind, index))


ZERO, ONE = constant(0), constant(1)
UNSIGNED = "_unsigned"  # ends the name of a root or a power of what is known not to be negative
_ERF_SLOPE = constant(2 / math.sqrt(math.pi), 2.0**-50)


def ordered(roots: Iterable[Expression], given: Container[Expression] = ()) -> list[Expression]:
    """All parts of the expressions, each after its operands; but none within those ``given``."""
    done: dict[Expression, None] = {}
    stack = list(roots)[::-1]
    while stack:
        for part in () if stack[-1] in given else stack[-1].operands:
            if part not in done:
                stack.append(part)
                break
        else:
            done[stack.pop()] = None
    return list(done)


def dependent(roots: Iterable[Expression], variables: Iterable[Expression]) -> set[Expression]:
    """These variables, and the parts of the expressions that any of them enters."""
    found = set(variables)
    for part in ordered(roots):
        if not found.isdisjoint(part.operands):
            found.add(part)
    return found


def folded(roots: list[Expression], rule: Callable[[Expression, list[Any]], Any]) -> list[Any]:
    """``rule(part, results for its operands)``, from the leaves up to each root."""
    results: dict[Expression, Any] = {}
    for part in ordered(roots):
        results[part] = rule(part, [results[operand] for operand in part.operands])
    return [results[root] for root in roots]


def substituted(
    roots: list[Expression], values: Mapping[Expression, Expression]
) -> list[Expression]:
    """The expressions with others in the place of some variables."""

    def rule(part: Expression, operands: list[Expression]) -> Expression:
        return Expression(part.operation, *operands) if operands else values.get(part, part)

    return folded(roots, rule)


def derivatives(
    roots: list[Expression], rates: Mapping[Expression, Expression]
) -> list[Expression]:
    """The rates of change, when the variables change at the given rates and the others not at all.

    Over a ball in which an expression may jump, its derivative is NaN. Where it only has a kink,
    the derivative holds the slopes on both sides, and the next derivative is NaN.
    """

    def rule(part: Expression, d: list[Expression]) -> Expression:
        if not d:
            return rates.get(part, ZERO)
        return ZERO if all(rate is ZERO for rate in d) else _derivative(part, d)

    return folded(roots, rule)


def _derivative(part: Expression, d: list[Expression]) -> Expression:
    a, b = part.operands[0], part.operands[min(1, len(d) - 1)]
    rules: dict[str, Callable[[], Expression]] = {
        "add": lambda: d[0] + d[1],
        "sub": lambda: d[0] - d[1],
        "mul": lambda: d[0] * b + a * d[1],
        "neg": lambda: -d[0],
        "inv": lambda: -(part("square") * d[0]),
        "square": lambda: 2 * a * d[0],
        "sin": lambda: a("cos") * d[0],
        "cos": lambda: -(a("sin") * d[0]),
        "exp": lambda: part * d[0],
        "log": lambda: d[0] / a,
        "sqrt": lambda: 0.5 * d[0] / part,
        "pow": lambda: b * d[0] * _one_power_less(part),
        "atan": lambda: d[0] / (1 + a("square")),
        "tanh": lambda: (1 - part("square")) * d[0],
        "erf": lambda: _ERF_SLOPE * (-a("square"))("exp") * d[0],
        "asin": lambda: d[0] / (1 - a("square"))("sqrt"),
        "abs": lambda: a("greater", 0)("select", 1, -1) * d[0],
        "max": lambda: a("greater", b)("select", d[0], d[1]),
        "floor": lambda: part("switch", 0, 0),
        "greater": lambda: part("switch", 0, 0),
        "select": lambda: a("select" if d[0] is ZERO else "switch", d[1], d[2]),
        "switch": lambda: a("switch", d[1], d[2]),
    }
    return rules[part.operation.removesuffix(UNSIGNED)]()


def _one_power_less(power: Expression) -> Expression:
    base, exponent = power.operands
    given = exponent.value[0]
    if Fraction(given) - 1 == given - 1:
        return base(power.operation, given - 1)
    return power / base


def total(terms: Iterable[Expression]) -> Expression:
    """The sum."""
    return functools.reduce(Expression.__add__, terms, ZERO)
