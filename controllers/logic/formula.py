"""LTL formulas over named regions, as syntax trees."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

MAX_STEP = 4000

_DUALS = {"&": "|", "|": "&", "F": "G", "G": "F", "X": "X", "U": "R", "R": "U", "W": "M", "M": "W"}


class Formula(NamedTuple):
    """A formula in negation normal form.

    ``operator`` is ``in`` or ``out`` (of the region ``name``), ``true``, ``false``, ``&``, ``|``,
    or one of the temporal letters. ``span`` holds the first and last step that an X, a bounded F or
    a bounded G speaks of.
    """

    operator: str
    operands: tuple[Formula, ...] = ()
    name: str = ""
    span: tuple[int, int] | None = None

    @property
    def boolean(self) -> bool:
        """Whether the formula speaks of one instant only."""
        return not self.operator.isupper() and all(part.boolean for part in self.operands)

    @property
    def size(self) -> int:
        """The number of symbols."""
        return 1 + sum(part.size for part in self.operands)

    def literals(self) -> Iterator[Formula]:
        """Every ``in`` and ``out`` in the formula."""
        if self.name:
            yield self
        for part in self.operands:
            yield from part.literals()

    def negated(self) -> Formula:
        """The negation, in normal form."""
        flips = _DUALS | {"in": "out", "out": "in", "true": "false", "false": "true"}
        operands = tuple(part.negated() for part in self.operands)
        return self._replace(operator=flips[self.operator], operands=operands)

    def renamed(self, name_of: Callable[[Formula], str]) -> Formula:
        """The formula with each largest Boolean part replaced by the name that it is given."""
        if self.boolean:
            return Formula("in", name=name_of(self))
        return self._replace(operands=tuple(part.renamed(name_of) for part in self.grouped()))

    def grouped(self) -> list[Formula]:
        """The operands, with the Boolean ones of a conjunction or disjunction taken as one."""
        now = [part for part in self.operands if part.boolean and not self.operator.isupper()]
        later = [part for part in self.operands if part not in now]
        return [joined(self.operator, now), *later] if now else later

    def atoms(self) -> list[Formula]:
        """The parts that ``renamed`` replaces, in its order and with repeats."""
        return [self] if self.boolean else [a for part in self.grouped() for a in part.atoms()]

    def __str__(self) -> str:
        if self.operator == "out":
            return "!" + inside(self.name)._enclosed()
        if not self.operands:
            return self.name.rstrip() or self.operator
        parts = [part._enclosed() for part in self.operands]
        if len(parts) == 1:
            bounds = "" if self.span in (None, (1, 1)) else "[{}:{}]".format(*self.span or ())
            if self.operator == "X" and self.span and bounds:
                bounds = f"[{self.span[0]}]"
            return f"{self.operator}{bounds} {parts[0]}"
        return f" {self.operator} ".join(parts)

    def _enclosed(self) -> str:
        """As an operand. The name of a comparison's region is that comparison."""
        compares = self.operator == "in" and " " in self.name
        return f"({self})" if compares or len(self.operands) > 1 else str(self)


TRUE, FALSE = Formula("true"), Formula("false")


def inside(name: str) -> Formula:
    """The formula that holds in a region."""
    return Formula("in", name=name)


def always(part: Formula, span: tuple[int, int] | None = None) -> Formula:
    """G, or G[i:j]."""
    return Formula("X" if span and span[0] == span[1] else "G", (part,), span=span)


def eventually(part: Formula) -> Formula:
    """F."""
    return Formula("F", (part,))


def until(hold: Formula, goal: Formula) -> Formula:
    """U."""
    return Formula("U", (hold, goal))


def delayed(steps: int, part: Formula) -> Formula:
    """X[steps]."""
    return Formula("X", (part,), span=(steps, steps)) if steps else part


def joined(operator: str, parts: Collection[Formula]) -> Formula:
    """The conjunction or disjunction of ``parts``, flat and without repeats."""
    flat = dict.fromkeys(
        item for part in parts for item in (part.operands if part.operator == operator else [part])
    )
    if not flat:
        return TRUE if operator == "&" else FALSE
    return Formula(operator, tuple(flat)) if len(flat) > 1 else next(iter(flat))
