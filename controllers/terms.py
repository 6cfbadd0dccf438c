"""The built-in fragment of LTL: conjunctions of G, F, U, F G and G F terms."""

from __future__ import annotations

from typing import NamedTuple

from .formula import FALSE, TRUE, Formula, joined


class Until(NamedTuple):
    """``hold U goal``. F is the case ``hold = true``, and a bare condition ``hold = false``."""

    hold: Formula
    goal: Formula


class Terms(NamedTuple):
    """``G always & F G finally_always & (each until) & G F (each recurring)``, all Boolean."""

    always: Formula | None
    finally_always: Formula | None
    untils: tuple[Until, ...]
    recurring: tuple[Formula, ...]

    def atoms(self) -> list[Formula]:
        """The distinct Boolean formulas in the terms."""
        found = [self.always, self.finally_always, *sum(self.untils, ()), *self.recurring]
        return list(dict.fromkeys(atom for atom in found if atom is not None))


def conjuncts(formula: Formula) -> list[Formula]:
    """The formula as a conjunction, with G distributed over &, and G G and F F shortened."""
    operator, operands = formula.operator, formula.operands
    if formula.boolean:
        return [formula]
    if operator == "&":
        return [term for part in operands for term in conjuncts(part)]
    if operator == "G":
        return [
            part if part.operator == "G" or _shape(part) == "FG" else Formula("G", (part,))
            for part in conjuncts(operands[0])
        ]
    if operator == "F" and operands[0].operator == "F":
        return conjuncts(operands[0])
    return [formula]


def _shape(term: Formula) -> str:
    """The temporal operators on the way to the Boolean parts; "?" if there are other ones."""
    if term.boolean:
        return ""
    if term.operator in ("F", "G"):
        return term.operator + _shape(term.operands[0])
    return "U" if term.operator == "U" and all(p.boolean for p in term.operands) else "?"


def terms_of(formula: Formula) -> Terms | Formula:
    """The terms of a formula of the fragment; otherwise its first conjunct that is outside it."""
    found: dict[str, list[Formula]] = {"G": [], "FG": [], "GF": []}
    untils = []
    for term in dict.fromkeys(conjuncts(formula)):
        shape, inner = _shape(term), term
        if shape == "U":
            untils.append(Until(*term.operands))
            continue
        if shape not in ("", "F", *found):
            return term
        for _ in shape:
            inner = inner.operands[0]
        if shape in found:
            found[shape].append(inner)
        else:
            untils.append(Until(TRUE if shape else FALSE, inner))
    always, finally_always = (
        joined("&", found[key]) if found[key] else None for key in ("G", "FG")
    )
    return Terms(always, finally_always, tuple(untils), tuple(found["GF"]))
