"""Write a traced graph in the few operations of ball arithmetic.

Each rule is an identity of real functions. Its result may be undefined at more points than the
function is, which only loses a bound; it must never be defined where the function is not. So 0
times what may be undefined is kept as a product, and a constant that no float equals is a ball.
A truth value is 1 or 0, and a choice whose condition is open over a ball gives both of its sides.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from transys.tracing.graph import OF_A_MATRIX, Graph

from .expressions import ONE, UNSIGNED, ZERO, Expression, constant, folded, ordered

_PI, _LN2, _LN10 = (
    constant(value, value * 2.0**-52) for value in (math.pi, math.log(2), math.log(10))
)
_PARTIAL = ("inv", "log", "sqrt", "pow", "asin", "exp", "inverse")  # may be undefined, or overflow
_MAX_WHOLE_POWER = 1024


def lowered(graph: Graph, arguments: Sequence[Sequence[Expression]]) -> list[Expression]:
    """The graph's outputs, with these expressions as the entries of its arguments."""
    values: list[Expression] = []
    for operation, operands, value in graph.nodes:
        if operation == "constant":
            values.append(constant(float.fromhex(value)))
        elif operation == "argument":
            values.append(arguments[value[0]][value[1]])
        elif operation == "table":
            values.append(Expression("table", value=value))
        elif operation in (*OF_A_MATRIX, "entry"):  # which only Taylor models evaluate
            values.append(Expression(operation, *(values[k] for k in operands), value=value))
        else:
            values.append(_RULES[operation](*(values[operand] for operand in operands)))
    return [values[output] for output in graph.outputs]


def _is_undefined(part: Expression) -> bool:
    if part.operation in ("constant", "table"):
        return not all(map(math.isfinite, part.value))
    return part.operation.removesuffix(UNSIGNED) in _PARTIAL


def _times(a: Expression, b: Expression) -> Expression:
    """Zero times what may be undefined is undefined."""
    if ZERO in (a, b) and any(map(_is_undefined, ordered([a, b]))):
        return Expression("mul", a, b)
    return a("square") if a is b and a is not ZERO else a * b


def _over(a: Expression, b: Expression) -> Expression:
    return a if b is ONE else _times(a, b("inv"))


def _never_negative(part: Expression, operands: list[bool]) -> bool:
    if part.operation == "constant":
        return bool(part.value[0] >= part.value[1])
    if part.operation in ("add", "mul", "inv"):
        return all(operands)
    if part.operation == "max":
        return any(operands)
    return part.operation.removesuffix(UNSIGNED) in ("square", "abs", "sqrt", "pow", "exp")


def _named_for(base: Expression, operation: str) -> str:
    """A root or a power is defined down to 0, if its base is seen never to be negative."""
    return operation + UNSIGNED if folded([base], _never_negative)[0] else operation


def _root(a: Expression) -> Expression:
    return a(_named_for(a, "sqrt"))


def _power(a: Expression, b: Expression) -> Expression:
    if b.operation != "constant" or not math.isfinite(exponent := b.value[0]):
        return _times(b, a("log"))("exp")
    if exponent % 1 or abs(exponent) > _MAX_WHOLE_POWER:
        return _root(a) if exponent == 0.5 else a(_named_for(a, "pow"), exponent)
    if exponent < 0:
        return _power(a, -b)("inv")
    if exponent < 2:
        return a if exponent else ONE
    even = _power(a, constant(exponent // 2))("square")
    return even * a if exponent % 2 else even


def _maximum(a: Expression, b: Expression) -> Expression:
    lowest = constant(-math.inf)
    return a if b is lowest else b if a is lowest else a("max", b)


def _greater(a: Expression, b: Expression) -> Expression:
    return a("greater", b)


def _not(a: Expression) -> Expression:
    return _truth(a)("select", 0, 1)


def _truth(a: Expression) -> Expression:
    """The point 1 or 0 where it is known whether a is not 0."""
    is_truth = a.operation == "greater" or (
        a.operation == "select" and set(a.operands[1:]) == {ZERO, ONE}
    )
    return a if is_truth else a("abs")("greater", 0)


def _where(condition: Expression, a: Expression, b: Expression) -> Expression:
    """A choice of the greater or the lesser of the two sides of its own condition never jumps."""
    negated = condition.operation == "select" and condition.operands[1:] == (ZERO, ONE)
    test, choices = (condition.operands[0], (b, a)) if negated else (condition, (a, b))
    if test.operation == "greater" and test.operands == choices:
        return _maximum(b, a)
    if test.operation == "greater" and test.operands == choices[::-1]:
        return -_maximum(-b, -a)
    return _truth(condition)("select", a, b)


def _unequal(a: Expression, b: Expression) -> Expression:
    return _greater(a, b)("max", _greater(b, a))("greater", 0)


def _sign(a: Expression) -> Expression:
    return _greater(a, ZERO) - _greater(ZERO, a)


def _trunc(a: Expression) -> Expression:
    return _greater(a, ZERO)("select", a("floor"), -(-a)("floor"))


def _arctan2(y: Expression, x: Expression) -> Expression:
    """From the quotient that is far from its pole."""
    steep = _greater(y, ZERO)("select", _PI * 0.5, -_PI * 0.5) - _over(x, y)("atan")
    behind = _over(y, x)("atan") + _greater(y, ZERO)(
        "select", _PI, _greater(ZERO, y)("select", -_PI, _PI("about"))
    )
    level = _greater(x, ZERO)("select", _over(y, x)("atan"), behind)
    return _greater(x("abs"), y("abs"))("select", level, steep)


_RULES: dict[str, Callable[..., Expression]] = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": _times,
    "divide": _over,
    "negative": lambda a: -a,
    "square": lambda a: a("square"),
    "reciprocal": lambda a: a("inv"),
    "sqrt": _root,
    "cbrt": lambda a: _sign(a) * (a("abs")("log") / 3)("exp"),
    "hypot": lambda a, b: _root(a("square") + b("square")),
    "maximum": _maximum,
    "minimum": lambda a, b: -_maximum(-a, -b),
    "sign": _sign,
    # The sign of a zero is not known, so both are allowed.
    "copysign": lambda a, b: (
        _greater(b, ZERO)("select", 1, _greater(ZERO, b)("select", -1, constant(0, 1))) * a("abs")
    ),
    "heaviside": lambda a, b: _greater(a, ZERO)("select", 1, _greater(ZERO, a)("select", 0, b)),
    "floor": lambda a: a("floor"),
    "ceil": lambda a: -(-a)("floor"),
    "rint": lambda a: (a + 0.5)("floor"),  # the sum is never a point, so a tie gives both
    "trunc": _trunc,
    "floor_divide": lambda a, b: _over(a, b)("floor"),
    "remainder": lambda a, b: a - _times(b, _over(a, b)("floor")),
    "fmod": lambda a, b: a - _times(b, _trunc(_over(a, b))),
    "exp": lambda a: a("exp"),
    "exp2": lambda a: (a * _LN2)("exp"),
    "expm1": lambda a: a("exp") - 1,
    "log": lambda a: a("log"),
    "log2": lambda a: a("log") / _LN2,
    "log10": lambda a: a("log") / _LN10,
    "log1p": lambda a: (a + 1)("log"),
    "sin": lambda a: a("sin"),
    "cos": lambda a: a("cos"),
    "tan": lambda a: a("sin") / a("cos"),
    "arcsin": lambda a: a("asin"),
    "arccos": lambda a: _PI * 0.5 - a("asin"),
    "arctan": lambda a: a("atan"),
    "arctan2": _arctan2,
    "sinh": lambda a: (a("exp") - (-a)("exp")) * 0.5,
    "cosh": lambda a: (a("exp") + (-a)("exp")) * 0.5,
    "tanh": lambda a: a("tanh"),
    "erf": lambda a: a("erf"),
    "arcsinh": lambda a: (a + _root(a("square") + 1))("log"),
    "arctanh": lambda a: ((1 + a)("log") - (1 - a)("log")) * 0.5,
    "greater": _greater,
    "less": lambda a, b: _greater(b, a),
    "greater_equal": lambda a, b: _not(_greater(b, a)),
    "less_equal": lambda a, b: _not(_greater(a, b)),
    "not_equal": _unequal,
    "equal": lambda a, b: _not(_unequal(a, b)),
    "logical_not": _not,
    "logical_or": lambda a, b: _truth(a)("max", _truth(b))("greater", 0),
    "logical_and": lambda a, b: _not(_not(a)("max", _not(b))),
    "where": _where,
}
_RULES |= dict.fromkeys(["positive", "conjugate"], lambda a: a)
_RULES |= dict.fromkeys(["power", "float_power"], _power)
_RULES |= dict.fromkeys(["absolute", "fabs"], lambda a: a("abs"))
_RULES |= dict.fromkeys(["deg2rad", "radians"], lambda a: a * (_PI / 180))
_RULES |= dict.fromkeys(["rad2deg", "degrees"], lambda a: a * (constant(180) / _PI))
