"""Split a formula into what a finite run can meet, and what lasts."""

from __future__ import annotations

from typing import NamedTuple

from .formula import TRUE, Formula, always, joined
from .terms import conjuncts


class Split(NamedTuple):
    """The formula is ``task``, which a finite run can meet, and each of the ``lasting`` terms."""

    task: Formula
    lasting: tuple[Formula, ...]


def split(formula: Formula) -> Split:
    """Sort the formula's conjuncts.

    >>> from .parser import parse
    >>> task, lasting = split(parse("F a & G (b & F c)", "abc"))
    >>> str(task), [str(term) for term in lasting]
    ('F a', ['G b', 'G F c'])
    """
    terms: list[Formula] = []
    for term in conjuncts(formula):
        if is_always(term) and not term.operands[0].boolean:
            terms += [always(part) for part in conjuncts(term.operands[0])]
        else:
            terms.append(term)
    task = joined("&", [term for term in terms if is_finite(term)])
    return Split(task, tuple(term for term in terms if not is_finite(term)))


def united(formula: Formula) -> Formula:
    """The same, with the regions that a disjunction offers to be in as one literal. That has them
    as its operands, and stands for their union."""
    operands = tuple(map(united, formula.operands))
    inside = tuple(own for p in operands if p.operator == "in" for own in p.operands or [p])
    if formula.operator != "|" or len(inside) < 2:
        return formula._replace(operands=operands)
    union = Formula("in", inside, " | ".join(part.name for part in inside))
    return joined("|", [union, *(part for part in operands if part.operator != "in")])


def is_always(formula: Formula) -> bool:
    """Whether the formula is a G with no last step."""
    return formula.operator == "G" and formula.span is None


def is_finite(formula: Formula) -> bool:
    """Whether the formula can be met with no G, W or R that goes on for ever."""
    if is_always(formula):
        return formula.operands[0] == TRUE
    if formula.operator == "|":
        return any(is_finite(part) for part in formula.operands)
    if formula.operator in ("U", "W"):
        return is_finite(formula.operands[1])
    return all(is_finite(part) for part in formula.operands)


def lasting_way(formula: Formula) -> Formula | None:
    """A stronger formula, which keeps only the alternatives that go on for ever; if there are any.

    It drops parts of a disjunction, and p W q or q R p becomes G p. In negation normal form a
    stronger part makes a stronger whole, so whatever meets the result meets the formula.

    >>> from .parser import parse
    >>> str(lasting_way(parse("F c & (F G a | F b) & (a W b)", "abc")))
    'F c & F G a & G a'
    """
    operator, operands = formula.operator, formula.operands
    if not is_finite(formula):
        return formula
    if operator in ("W", "R"):
        held = operands[operator == "R"]
        return None if held == TRUE else always(held)
    ways = [lasting_way(part) for part in operands]
    if operator == "U":
        ways[0] = None
    if not any(ways):
        return None
    if operator == "|":
        return joined("|", [way for way in ways if way])
    parts = [way or part for way, part in zip(ways, operands, strict=True)]
    return joined("&", parts) if operator == "&" else formula._replace(operands=tuple(parts))


def settles_in(term: Formula) -> Formula | None:
    """The Boolean p, if the term says only that p holds from some step on: G p, F G p,
    F[i:j] G p or X[k] G p."""
    while term.operator in ("F", "X"):
        term = term.operands[0]
    return term.operands[0] if is_always(term) and term.operands[0].boolean else None


def recurs_in(term: Formula) -> Formula | None:
    """The Boolean p, if the term is G F p."""
    if not is_always(term) or term.operands[0].operator != "F" or term.operands[0].span:
        return None
    inner = term.operands[0].operands[0]
    return inner if inner.boolean else None


def look_ahead(formula: Formula) -> int:
    """How many steps the formula's bounds span together. Unbounded operators add none."""
    own = formula.span[1] if formula.span else 0
    return own + max((look_ahead(part) for part in formula.operands), default=0)


def waits(formula: Formula) -> bool:
    """Whether the formula has a goal with no deadline."""
    unbounded = formula.span is None and formula.operator in ("F", "U", "W", "R", "M")
    return unbounded or any(waits(part) for part in formula.operands)
