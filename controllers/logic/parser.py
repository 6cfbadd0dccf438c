"""Read the text of a formula."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NoReturn

from .formula import MAX_STEP, Formula, always, delayed, inside, joined, until
from .spellings import RESERVED, Bound, advice, tokens

MAX_DEPTH = 50
MAX_SIZE = 10_000

_LEVELS = (("<->",), ("->",), ("xor",), ("|",), ("&",), ("U", "R", "W", "M"))  # loosest first


def parse(text: str, names: Collection[str]) -> Formula:
    """Read a formula whose propositions are among ``names``.

    >>> print(parse("!(F a -> G(b | c))", ["a", "b", "c"]))
    F a & F (!b & !c)
    """
    if not isinstance(text, str):
        raise ValueError(f"formula must be text such as 'F G goal', got {type(text).__name__}")
    parser = _Parser(text, list(names))
    formula = parser.binary(0, 0)
    if parser.token:
        parser.unexpected("expected an operator")
    return formula


def check_name(name: object) -> None:
    """Refuse a name that no formula could refer to."""
    if not isinstance(name, str) or not name.isidentifier() or RESERVED.fullmatch(name):
        raise ValueError(
            f"regions has the name {name!r}; use an identifier that is not an operator "
            "(U, R, W, M, true, false, or a run of G, F and X)"
        )


class _Parser:
    def __init__(self, text: str, names: Collection[str]) -> None:
        self.text, self.names = text, names
        self.tokens = tokens(text, names)[::-1]

    @property
    def token(self) -> str:
        return self.tokens[-1].text

    def at(self, operators: Collection[str]) -> bool:
        """Whether one of these comes next. A region may have the name of one that is a word."""
        return self.token in operators and not (self.token == "xor" and "xor" in self.names)

    def take(self) -> str:
        return self.tokens.pop().text

    def fail(self, problem: str) -> NoReturn:
        position = self.tokens[-1].position
        shown = re.sub(r"\s", " ", self.text)
        raise ValueError(
            f"formula, at position {position}: {problem}\n    {shown}\n    {' ' * position}^"
        )

    def unexpected(self, expectation: str) -> NoReturn:
        token = self.tokens[-1]
        found = repr(token.typed) if token.typed else "the end"
        self.fail(advice(token) or f"{expectation}, found {found}")

    def binary(self, level: int, depth: int) -> Formula:
        if level == len(_LEVELS):
            return self.unary(depth)
        left = self.binary(level + 1, depth)
        while self.at(_LEVELS[level]):
            bound, operator = self.bound(), self.take()
            if operator in ("&", "|"):
                left = joined(operator, [left, self.binary(level + 1, depth)])
                continue
            right = self.binary(level, depth + 1)
            if operator == "->":
                return joined("|", [left.negated(), right])
            if operator.isupper() and bound is None:
                return Formula(operator, (left, right))
            if left.size + right.size >= MAX_SIZE:
                self.fail(f"each {operator} doubles its sides, here to over {MAX_SIZE:,} symbols")
            if bound is not None:
                if operator == "U":
                    return _until_within(left, right, bound)
                return _until_within(left.negated(), right.negated(), bound).negated()
            forth, back = joined("|", [left.negated(), right]), joined("|", [right.negated(), left])
            same = joined("&", [forth, back])
            return same if operator == "<->" else same.negated()
        return left

    def bound(self) -> Bound | None:
        """The step bound of the operator that comes next, checked."""
        operator, bound = self.token, self.tokens[-1].bound
        if bound is None:
            return Bound(1, 1, lone=True) if operator == "X" else None
        if operator in ("W", "M"):
            self.fail(f"the operator {operator} takes no step bound; X, F, G, U and R do")
        last = bound.first if bound.last is None else bound.last
        if (operator == "X") != bound.lone or not bound.first <= last <= MAX_STEP:
            self.fail(f"expected X[k], F[i:j] or G[i:j], with i <= j and steps up to {MAX_STEP}")
        return bound

    def unary(self, depth: int) -> Formula:
        if depth > MAX_DEPTH:
            self.fail(f"nested more than {MAX_DEPTH} deep")
        if self.at(("!", "G", "F", "X")):
            bound, operator = self.bound(), self.take()
            operand = self.unary(depth + 1)
            return operand.negated() if operator == "!" else _within(operator, operand, bound)
        found = self.primary(depth)
        while self.token == "'":  # TuLiP's prime
            if (depth := depth + 1) > MAX_DEPTH:
                self.fail(f"nested more than {MAX_DEPTH} deep")
            self.take()
            found = delayed(1, found)
        return found

    def primary(self, depth: int) -> Formula:
        if self.token == "(":
            if self.tokens[-2].typed[:1].isdigit() and self.tokens[-3].typed in (",", ":"):
                self.fail("a step bound goes in square brackets, as in F[i:j]")
            self.take()
            inner = self.binary(0, depth + 1)
            if self.token != ")":
                self.unexpected("expected ')' or an operator")
            self.take()
            return inner
        if self.token in ("true", "false"):
            return Formula(self.take())
        if not self.token.isidentifier() or RESERVED.fullmatch(self.token):
            self.unexpected("expected a region, '(' or one of the operators ! G F X")
        if self.token not in self.names:
            known = ", ".join(sorted(self.names)) or "none"
            problem = f"unknown region {self.token!r}; the names in regions are: {known}"
            hint = advice(self.tokens[-1]) or advice(self.tokens[-2])
            self.fail(f"{problem}; {hint}" if hint else problem)
        return inside(self.take())


def _within(operator: str, operand: Formula, bound: Bound | None) -> Formula:
    if bound is None:
        return Formula(operator, (operand,))
    if bound.last is None:
        return delayed(bound.first, Formula(operator, (operand,)))
    span = bound.first, bound.last
    return Formula("X" if bound.first == bound.last else operator, (operand,), span=span)


def _until_within(hold: Formula, goal: Formula, bound: Bound) -> Formula:
    """``goal`` at some step of the bound, and ``hold`` at every step before it."""
    rest = until(hold, goal)
    if bound.last is not None:
        rest = joined("&", [rest, _within("F", goal, Bound(0, bound.last - bound.first))])
    if not bound.first:
        return rest
    return joined("&", [always(hold, (0, bound.first - 1)), delayed(bound.first, rest)])
