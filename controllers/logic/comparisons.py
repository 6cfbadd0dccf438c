"""Read a comparison of outputs, as a Boolean formula over half-spaces. Nothing is rounded here.

Numbers are the decimals that were written, held as fractions. A side is a sum of outputs, constants
and absolute values, each times a constant. Each comparison is brought to ``side <= 0``:

- a >= b is b <= a; a > b is the negation of a <= b, and a < b that of b <= a;
- a == b is a <= b and b <= a; a chain is the conjunction of its links;
- c |f| is the greater of c f and -c f if c > 0, so both must keep the side at most 0;
  if c < 0 it is the lesser, so one of them must.

So every half-space is closed, and a strict comparison is the outside of one.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple, NoReturn

from .formula import FALSE, TRUE, Formula, joined
from .signals import Signals
from .spellings import NUMBER, PIECE, RELATIONS, Token, advice

_MAX_DEPTH, _MAX_ABSOLUTES, _MAX_BITS = 20, 6, 8000


class HalfSpace(NamedTuple):
    """``weights @ z <= bound``, exactly. Some weight is not 0."""

    weights: tuple[Fraction, ...]
    bound: Fraction


class Side(NamedTuple):
    """``weights @ z + constant``, plus c |f| for each pair (c, f) of ``absolutes``."""

    weights: tuple[Fraction, ...]
    constant: Fraction
    absolutes: tuple[tuple[Fraction, Side], ...] = ()

    @property
    def fixed(self) -> bool:
        """Whether it is a constant."""
        return not (any(self.weights) or self.absolutes)

    def plus(self, other: Side) -> Side:
        """The sum."""
        weights = tuple(a + b for a, b in zip(self.weights, other.weights, strict=True))
        return Side(weights, self.constant + other.constant, self.absolutes + other.absolutes)

    def times(self, factor: Fraction | int) -> Side:
        """The multiple."""
        absolutes = tuple((factor * c, f) for c, f in self.absolutes if factor)
        return Side(tuple(factor * w for w in self.weights), factor * self.constant, absolutes)

    def at_most_zero(self, literal: Callable[[HalfSpace], Formula]) -> Formula:
        """Where it is at most 0."""
        if self.fixed:
            return TRUE if self.constant <= 0 else FALSE
        if not self.absolutes:
            return literal(HalfSpace(self.weights, -self.constant))
        (c, f), rest = self.absolutes[0], self._replace(absolutes=self.absolutes[1:])
        cases = [rest.plus(f.times(sign * c)).at_most_zero(literal) for sign in (-1, 1)]
        return joined("&" if c > 0 else "|", cases)


class Comparison:
    """The reader of one token. ``fail(problem, position)`` raises the error."""

    def __init__(
        self, token: Token, signals: Signals, fail: Callable[[str, int], NoReturn]
    ) -> None:
        self.token, self.signals, self._fail = token, signals, fail
        found = [(m[0], token.position + m.start()) for m in PIECE.finditer(token.typed)]
        self.pieces = [("", token.position + len(token.typed)), *found[::-1]]
        self.zero = Side((Fraction(0),) * signals.size, Fraction(0))
        self.outputs = self.absolutes = 0  # that have been read

    @property
    def piece(self) -> str:
        return self.pieces[-1][0].replace("\N{MINUS SIGN}", "-")

    def take(self) -> str:
        piece = self.piece
        self.pieces.pop()
        return piece

    def fail(self, problem: str, position: int | None = None) -> NoReturn:
        self._fail(problem, self.pieces[-1][1] if position is None else position)

    def read(self, literal: Callable[[HalfSpace], Formula]) -> Formula:
        """The whole chain. ``literal`` gives the formula that holds in a half-space."""

        def at_most(a: Side, b: Side) -> Formula:
            return a.plus(b.times(-1)).at_most_zero(literal)

        links, left = [], self.sum(0)
        while self.piece in RELATIONS:
            relation, right = RELATIONS[self.take()], self.sum(0)
            pairs = {"<=": [(left, right)], ">=": [(right, left)]}
            both = pairs.get(relation.lstrip("!"), [(right, left), (left, right)])
            holds = joined("&", [at_most(*pair) for pair in both])
            links.append(holds.negated() if relation[0] == "!" else holds)
            left = right
        if self.piece:
            self.unexpected("a comparison or one of + - * /")
        if not self.outputs:
            self.fail(f"this compares no output; {self.signals.listed()}", self.token.position)
        return joined("&", links)

    def unexpected(self, expectation: str) -> NoReturn:
        if self.piece in ("^", "**", "%"):
            self.fail(f"the comparison is not linear: it has the operator {self.piece!r}")
        found = repr(self.piece) if self.piece else "the end of the comparison"
        self.fail(f"expected {expectation}, found {found}")

    def sum(self, depth: int) -> Side:
        total = self.product(depth)
        while self.piece in ("+", "-"):
            total = total.plus(self.product(depth))  # which reads the sign
        return total

    def product(self, depth: int) -> Side:
        left = self.factor(depth)
        while self.piece in ("*", "/"):
            position, divides, right = self.pieces[-1][1], self.take() == "/", self.factor(depth)
            if not (right.fixed or (left.fixed and not divides)):
                what = "divides by an output" if divides else "multiplies outputs"
                self.fail(f"the comparison is not linear: it {what}", position)
            if divides and not right.constant:
                self.fail("the comparison divides by 0", position)
            if not right.fixed:
                left, right = right, left
            left = left.times(1 / right.constant if divides else right.constant)
            numbers = (*left.weights, left.constant, *(c for c, _ in left.absolutes))
            if max(abs(n).bit_length() for x in numbers for n in x.as_integer_ratio()) > _MAX_BITS:
                self.fail("the product has too many digits", position)
        return left

    def factor(self, depth: int) -> Side:
        if depth > _MAX_DEPTH:
            self.fail(f"nested more than {_MAX_DEPTH} deep")
        if self.piece in ("+", "-"):
            sign = -1 if self.take() == "-" else 1
            return self.factor(depth + 1).times(sign)
        if re.fullmatch(NUMBER, self.piece):
            return self.zero._replace(constant=Fraction(self.take()))
        if self.piece == "(":
            self.take()
            inner = self.sum(depth + 1)
            if self.piece != ")":
                self.unexpected("')' or one of + - * /")
            self.take()
            return inner
        if not re.match(r'\w|".', self.piece):
            self.unexpected("an output or a number")
        return self.absolute(depth) if self.pieces[-2][0] == "(" else self.output()

    def absolute(self, depth: int) -> Side:
        if self.piece != "abs":
            self.fail(f"the comparison is not linear: the one function is abs, not {self.piece!r}")
        self.absolutes += 1
        if self.absolutes > _MAX_ABSOLUTES:
            self.fail(f"each abs doubles the faces, so a comparison has at most {_MAX_ABSOLUTES}")
        self.take()
        inner = self.factor(depth + 1)
        if inner.fixed:
            return inner._replace(constant=abs(inner.constant))
        return self.zero._replace(absolutes=((Fraction(1), inner),))

    def output(self) -> Side:
        name, position = self.pieces[-1][0].strip('"'), self.pieces[-1][1]
        if (entry := self.signals.entry(name)) is None:
            hint = advice(Token(name, name, position)) if name == "P" else None
            if name in (self.signals.inputs or ()):
                hint = "that is an input, whose range goes in inputs"
            problem = f"unknown output {name!r}; {self.signals.listed()}"
            self.fail(f"{problem}; {hint}" if hint else problem)
        self.take()
        self.outputs += 1
        weights = tuple(Fraction(k == entry) for k in range(self.signals.size))
        return self.zero._replace(weights=weights)
