"""What is left to do of a formula, letter by letter: Bacchus and Kabanza's progression.

What is left is a disjunction of conjunctions of *obligations*, each a temporal part of the formula
with the steps that remain to it. Of two obligations on the same part, one that the other implies is
dropped. So however many requests are open, only the earliest deadline is kept, and a bound of k
steps costs about k states.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

from controllers.logic.formula import Formula

from .parity import Letter

MAX_CLAUSES = 256
_REMEMBERED = 4096  # simplifications; most letters lead to one that was made before


class Obligation(NamedTuple):
    """``operator`` over the steps ``first..last`` from now. ``parts`` numbers its operands.

    If ``safe``, it belongs to a formula that can only be broken, and need never be finished.
    """

    safe: bool
    operator: str
    parts: tuple[int, ...]
    first: int
    last: float

    def implies(self, other: Obligation) -> bool:
        if self[:3] != other[:3]:
            return False
        wide, narrow = (self, other) if self.operator == "G" else (other, self)
        return wide.first <= narrow.first and narrow.last <= wide.last


Clause = frozenset[Obligation]
Rest = frozenset[Clause]
DONE, BROKEN = Rest([Clause()]), Rest()


class Progression:
    """The rules, with a number for each part of the formulas that it has seen."""

    def __init__(self) -> None:
        self._parts: list[Formula] = []
        self._numbers: dict[Formula, int] = {}
        self._letters: dict[int, Letter] = {}
        self._begun = functools.cache(self._begin)
        self._stepped = functools.cache(self._step)

    def start(self, formula: Formula, *, safe: bool) -> Rest:
        """All of a formula, which is read at the next letter."""
        return _single(Obligation(safe, "F", (self._number(formula),), 0, 0))

    def after(self, rest: Rest, letter: Letter) -> Rest:
        """What is left after one more letter."""
        self._letters[id(letter)] = letter
        return either(both(self._stepped(due, id(letter)) for due in clause) for clause in rest)

    def _number(self, formula: Formula) -> int:
        if formula not in self._numbers:
            self._numbers[formula] = len(self._parts)
            self._parts.append(formula)
        return self._numbers[formula]

    def _begin(self, part: int, safe: bool, letter: int) -> Rest:
        """What is left of a part that is read at this letter."""
        formula = self._parts[part]
        if formula.boolean:
            return DONE if self._letters[letter][formula] else BROKEN
        operands = tuple(self._number(operand) for operand in formula.grouped())
        if formula.operator in ("&", "|"):
            join = both if formula.operator == "&" else either
            return join(self._begun(operand, safe, letter) for operand in operands)
        first, last = formula.span or (0, math.inf)
        operator = "G" if formula.operator == "X" else formula.operator
        return self._stepped(Obligation(safe, operator, operands, first, last), letter)

    def _step(self, due: Obligation, letter: int) -> Rest:
        if due.first > 0:
            return _single(due._replace(first=due.first - 1, last=due.last - 1))
        now = [self._begun(part, due.safe, letter) for part in due.parts]
        if due.last == 0:
            return now[0]
        later = _single(due._replace(last=due.last - 1))
        if due.operator == "G":
            return both([now[0], later])
        if due.operator == "F":
            return either([now[0], later])
        if due.operator in ("U", "W"):
            return either([now[1], both([now[0], later])])
        return both([now[1], either([now[0], later])])  # R and M


def _single(due: Obligation) -> Rest:
    return Rest([Clause([due])])


def both(rests: Iterable[Rest]) -> Rest:
    """The conjunction."""
    found = DONE
    for rest in rests:
        if rest != DONE:
            found = (
                rest
                if found == DONE
                else _weakest(Rest(_strongest(a | b) for a in found for b in rest))
            )
    return found


def either(rests: Iterable[Rest]) -> Rest:
    """The disjunction."""
    return _weakest(Rest(clause for rest in rests for clause in rest))


@functools.lru_cache(_REMEMBERED)
def _strongest(clause: Clause) -> Clause:
    """Windows of one G that meet are joined, and obligations that others imply are dropped."""
    kept: list[Obligation] = []
    for due in sorted(clause):
        if (
            kept
            and due.operator == "G"
            and kept[-1][:3] == due[:3]
            and due.first <= kept[-1].last + 1
        ):
            kept[-1] = kept[-1]._replace(last=max(kept[-1].last, due.last))
        else:
            kept.append(due)
    return Clause(
        due for due in kept if not any(other != due and other.implies(due) for other in kept)
    )


@functools.lru_cache(_REMEMBERED)
def _weakest(clauses: Rest) -> Rest:
    """Without the clauses that imply another."""
    if len(clauses) > MAX_CLAUSES:
        raise ValueError(
            f"the formula keeps more than {MAX_CLAUSES} alternatives open at once, which is the "
            "limit; use shorter delays inside its F and U terms"
        )

    def implies(clause: Clause, other: Clause) -> bool:
        return all(any(due.implies(needed) for due in clause) for needed in other)

    return Rest(
        c for c in clauses if not any(other != c and implies(c, other) for other in clauses)
    )
