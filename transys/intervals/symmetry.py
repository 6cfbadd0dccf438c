"""Read off a graph how the dynamics answer to a shift of one state.

Shift that state by a fixed amount, and find for each part of f, from the leaves up, the constant by
which it changes. A part whose operands do not change does not change either. Sums and constant
multiples change as their terms do. A sine or a cosine does not change under whole turns, and a
floor changes by a whole shift. Of anything else nothing is known, and the answer is no.

But for the last two, these rules are linear in the amount, so a shift of 1 stands for any. A period
counts as whole turns if it is so to within its last places, since no float is a multiple of pi.
"""

from __future__ import annotations

import math
from fractions import Fraction

from .expressions import Expression, folded
from .steps import Field

_WHOLE = 2.0**-50  # how nearly a period must be a whole number of turns: pi is rounded


def is_invariant(field: Field, axis: int, *, is_map: bool) -> bool:
    """Whether shifting the state along an axis, by any amount, just shifts its future."""
    expected = [int(is_map and k == axis) for k in range(len(field.x))]
    return _shifts(field, axis, Fraction(1), turning=False) == expected


def is_periodic(field: Field, axis: int, period: float, *, is_map: bool) -> bool:
    """Whether a shift by ``period`` changes the successor by nothing but whole periods."""
    for k, shift in enumerate(_shifts(field, axis, Fraction(period), turning=True)):
        allowed = _whole(shift, period) is not None if is_map and k == axis else shift == 0
        if not allowed:
            return False
    return True


def _whole(shift: Fraction | None, period: float) -> int | None:
    if shift is None:
        return None
    turns = float(shift) / period
    return round(turns) if abs(turns - round(turns)) <= _WHOLE * abs(turns) else None


def _shifts(field: Field, axis: int, amount: Fraction, *, turning: bool) -> list[Fraction | None]:
    """By how much each entry of f changes, if that is the same everywhere."""

    def rule(part: Expression, shifts: list[Fraction | None]) -> Fraction | None:
        if not shifts:
            return amount if part is field.x[axis] else Fraction(0)
        if all(shift == 0 for shift in shifts):
            return Fraction(0)
        if part.operation == "select" and shifts[0] == 0:  # the same side is chosen after the shift
            sides = zip(shifts[1:], part.operands[1:], strict=True)
            defined = {shift for shift, side in sides if not _is_nowhere_defined(side)}
            return defined.pop() if len(defined) == 1 else None
        first, last = shifts[0], shifts[-1]
        if first is None or last is None:
            return None
        if part.operation in ("add", "sub", "neg"):
            return {"add": first + last, "sub": first - last, "neg": -first}[part.operation]
        if part.operation == "mul":
            factors = [(_factor(part.operands[1]), first), (_factor(part.operands[0]), last)]
            return next((factor * shift for factor, shift in factors if factor is not None), None)
        if turning and part.operation in ("sin", "cos") and _whole(first, 2 * math.pi) is not None:
            return Fraction(0)
        if turning and part.operation == "floor" and (turns := _whole(first, 1)) is not None:
            return Fraction(turns)
        return None

    return folded(field.f, rule)


def _is_nowhere_defined(part: Expression) -> bool:
    return part.operation == "constant" and math.isnan(part.value[0])


def _factor(part: Expression) -> Fraction | None:
    """The value of an exact constant, or of one's inverse."""
    if part.operation == "inv":
        return 1 / inner if (inner := _factor(part.operands[0])) else None
    exact = part.operation == "constant" and math.isfinite(part.value[0]) and not part.value[1]
    return Fraction(part.value[0]) if exact else None
