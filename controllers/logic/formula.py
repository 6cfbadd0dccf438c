"""LTL formulas over named regions: the syntax tree and its parser."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple, NoReturn

MAX_DEPTH = 50
MAX_STEP = 4000
MAX_SIZE = 10_000

_SPAN = re.compile(r"\[ *([0-9]{1,9}) *(?:: *([0-9]{1,9}) *)?\]")
_TOKEN = re.compile(_SPAN.pattern + r"|\w+|<->|->|<>|\[\]|&&|\|\||\S")
_ALIASES = {"&&": "&", "||": "|", "~": "!", "<>": "F", "[]": "G", "1": "true", "0": "false"}
_RESERVED = re.compile(r"[GFX]+|[URWM]|true|false")
_LEVELS = (("<->",), ("->",), ("|",), ("&",), ("U", "R", "W", "M"))  # loosest first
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
        return self._replace(operands=tuple(part.renamed(name_of) for part in self._parts()))

    def _parts(self) -> list[Formula]:
        """The operands, with the Boolean ones of a conjunction or disjunction taken as one."""
        now = [part for part in self.operands if part.boolean and not self.operator.isupper()]
        later = [part for part in self.operands if part not in now]
        return [joined(self.operator, now), *later] if now else later

    def atoms(self) -> list[Formula]:
        """The parts that ``renamed`` replaces, in its order and with repeats."""
        return [self] if self.boolean else [a for part in self._parts() for a in part.atoms()]

    def __str__(self) -> str:
        if not self.operands:
            return {"in": self.name, "out": "!" + self.name}.get(self.operator, self.operator)
        parts = [f"({part})" if len(part.operands) > 1 else str(part) for part in self.operands]
        if len(parts) == 1:
            bounds = "" if self.span in (None, (1, 1)) else "[{}:{}]".format(*self.span or ())
            if self.operator == "X" and self.span and bounds:
                bounds = f"[{self.span[0]}]"
            return f"{self.operator}{bounds} {parts[0]}"
        return f" {self.operator} ".join(parts)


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


def parse(text: str, names: Collection[str]) -> Formula:
    """Read a formula whose propositions are among ``names``.

    >>> print(parse("!(F a -> G(b | c))", ["a", "b", "c"]))
    F a & F (!b & !c)
    """
    if not isinstance(text, str):
        raise ValueError(f"formula must be text such as 'F G goal', got {type(text).__name__}")
    parser = _Parser(text, names)
    formula = parser.binary(0, 0)
    if parser.token:
        parser.fail("expected an operator")
    return formula


def check_name(name: object) -> None:
    """Refuse a name that no formula could refer to."""
    if not isinstance(name, str) or not name.isidentifier() or _RESERVED.fullmatch(name):
        raise ValueError(
            f"regions has the name {name!r}; use an identifier that is not an operator "
            "(U, R, W, M, true, false, or a run of G, F and X)"
        )


class _Parser:
    def __init__(self, text: str, names: Collection[str]) -> None:
        self.text, self.names = text, names
        self.tokens = [("", len(text.rstrip()))]
        for match in reversed(list(_TOKEN.finditer(text))):
            word = match[0]
            pieces = word if re.fullmatch("[GFX]+", word) else [_ALIASES.get(word, word)]
            self.tokens += [(p, match.start() + i) for i, p in enumerate(pieces)][::-1]

    @property
    def token(self) -> str:
        return self.tokens[-1][0]

    def take(self) -> str:
        return self.tokens.pop()[0]

    def fail(self, problem: str) -> NoReturn:
        position = self.tokens[-1][1]
        shown = re.sub(r"\s", " ", self.text)
        raise ValueError(
            f"formula, at position {position}: {problem}\n    {shown}\n    {' ' * position}^"
        )

    def binary(self, level: int, depth: int) -> Formula:
        if level == len(_LEVELS):
            return self.unary(depth)
        left = self.binary(level + 1, depth)
        while self.token in _LEVELS[level]:
            operator = self.take()
            if operator in ("&", "|"):
                left = joined(operator, [left, self.binary(level + 1, depth)])
                continue
            right = self.binary(level, depth + 1)
            if operator.isupper():
                return Formula(operator, (left, right))
            implied = joined("|", [left.negated(), right])
            if operator == "->":
                return implied
            if implied.size > MAX_SIZE:
                self.fail(f"each <-> doubles its sides, here to over {MAX_SIZE:,} symbols")
            return joined("&", [implied, joined("|", [right.negated(), left])])
        return left

    def span(self, operator: str) -> tuple[int, int] | None:
        bounds = _SPAN.fullmatch(self.token)
        if operator == "!" or not bounds:
            return (1, 1) if operator == "X" else None
        first, last = int(bounds[1]), int(bounds[2] or bounds[1])
        if (operator == "X") != (bounds[2] is None) or not first <= last <= MAX_STEP:
            self.fail(f"expected X[k], F[i:j] or G[i:j], with i <= j and steps up to {MAX_STEP}")
        self.take()
        return first, last

    def unary(self, depth: int) -> Formula:
        if depth > MAX_DEPTH:
            self.fail(f"nested more than {MAX_DEPTH} deep")
        if self.token in ("!", "G", "F", "X"):
            operator = self.take()
            span = self.span(operator)
            operand = self.unary(depth + 1)
            if span and span[0] == span[1]:
                operator = "X"
            return (
                operand.negated() if operator == "!" else Formula(operator, (operand,), span=span)
            )
        if self.token == "(":
            self.take()
            inner = self.binary(0, depth + 1)
            if self.token != ")":
                self.fail("expected ')'")
            self.take()
            return inner
        if self.token in ("true", "false"):
            return Formula(self.take())
        if not self.token.isidentifier() or _RESERVED.fullmatch(self.token):
            found = repr(self.token) if self.token else "the end"
            self.fail(f"expected a region, '(' or one of ! G F X, found {found}")
        if self.token not in self.names:
            known = ", ".join(sorted(self.names)) or "none"
            self.fail(f"unknown region {self.token!r}; the names in regions are: {known}")
        return Formula("in", name=self.take())
