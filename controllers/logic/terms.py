"""The built-in fragment of LTL: conjunctions of G, F, U, F G and G F terms."""

from __future__ import annotations

from typing import NamedTuple

from .formula import TRUE, Formula, joined


class Window(NamedTuple):
    """``atom`` holds at the steps ``first..last``, or from ``first`` on."""

    atom: Formula
    first: int
    last: int | None

    def covers(self, time: int) -> bool:
        """Whether the window speaks of this step."""
        return self.first <= time and (self.last is None or time <= self.last)


class Until(NamedTuple):
    """``hold U goal``, read at step ``first`` and met by step ``last``. F has ``hold = true``."""

    hold: Formula
    goal: Formula
    first: int
    last: int | None


class Terms(NamedTuple):
    """Each window, ``F G finally_always``, each until, and ``G F`` of each of ``recurring``."""

    windows: tuple[Window, ...]
    finally_always: Formula | None
    untils: tuple[Until, ...]
    recurring: tuple[Formula, ...]

    @property
    def timed(self) -> tuple[Window | Until, ...]:
        """The terms that have a first and a last step."""
        return *self.windows, *self.untils

    def atoms(self) -> list[Formula]:
        """The Boolean formulas in the terms."""
        found = [window.atom for window in self.windows] + [self.finally_always]
        found += [atom for until in self.untils for atom in (until.hold, until.goal)]
        return [atom for atom in (*found, *self.recurring) if atom is not None]


def conjuncts(formula: Formula) -> tuple[Formula, ...]:
    """The operands of a conjunction, or else the formula alone."""
    return formula.operands if formula.operator == "&" else (formula,)


def terms_of(formula: Formula) -> Terms | None:
    """The terms of a formula, if it is in the fragment."""
    windows: dict[tuple[int, int | None], list[Formula]] = {}
    settled: list[Formula] = []
    untils: list[Until] = []
    recurring: list[Formula] = []

    def add(part: Formula, first: int, last: int | None) -> bool:
        """Demand ``part`` at each of the steps ``first..last``."""
        operator, operands, (start, end) = part.operator, part.operands, part.span or (0, None)
        if part.boolean:
            windows.setdefault((first, last), []).append(part)
        elif operator == "&":
            return all(add(operand, first, last) for operand in operands)
        elif operator in "GX":
            return add(
                operands[0], first + start, None if last is None or end is None else last + end
            )
        elif operator == "U" and first == last and all(operand.boolean for operand in operands):
            untils.append(Until(operands[0], operands[1], first, None))
        elif operator != "F":
            return False
        elif end is not None:
            untils.append(Until(TRUE, operands[0], first + start, first + end))
            return first == last and operands[0].boolean
        elif operands[0].boolean and last is None:
            recurring.append(operands[0])
        elif operands[0].boolean and last is not None:
            untils.append(Until(TRUE, operands[0], last, None))
        else:
            inner = operands[0]
            settled.append(inner.operands[0])
            return inner.operator == "G" and inner.span is None and inner.operands[0].boolean
        return True

    if not add(formula, 0, 0):
        return None
    return Terms(
        tuple(Window(joined("&", atoms), *steps) for steps, atoms in windows.items()),
        joined("&", settled) if settled else None,
        tuple(dict.fromkeys(untils)),
        tuple(dict.fromkeys(recurring)),
    )
