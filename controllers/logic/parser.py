"""Read the text of a formula, as the strong and the weak reading that ``reading`` describes."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Collection
from typing import NamedTuple, NoReturn

from .comparisons import Comparison, HalfSpace
from .formula import MAX_STEP, Formula, always, delayed, inside, joined, until
from .signals import Signals
from .spellings import COMPARISON, RESERVED, advice, is_prefix, tokens
from .times import Steps

MAX_DEPTH = 50
MAX_SIZE = 10_000
NO_STEP = "@"  # with a position, the name of an F or U over no step, which never holds

_LEVELS = (("<->",), ("->",), ("xor",), ("|",), ("&",), ("U", "R", "W", "M"))  # loosest first


def parse(text: str, names: Collection[str]) -> Formula:
    """Read a formula in steps, whose propositions are among ``names``.

    >>> print(parse("!(F a -> G(b | c))", ["a", "b", "c"]))
    F a & F (!b & !c)
    """
    return Parser(text, names, Signals()).whole().strong


def check_name(name: object) -> None:
    """Refuse a name that no formula could refer to."""
    if not isinstance(name, str) or not name.isidentifier() or RESERVED.fullmatch(name):
        raise ValueError(
            f"regions has the name {name!r}; use an identifier that is not an operator "
            "(U, R, W, M, true, false, or a run of G, F and X)"
        )


class Pair(NamedTuple):
    """``strong`` implies what was written, which implies ``weak``."""

    strong: Formula
    weak: Formula

    def negated(self) -> Pair:
        """Negation exchanges the two."""
        return Pair(self.weak.negated(), self.strong.negated())


class Window(NamedTuple):
    """The steps of the bound that stands at ``position``."""

    inner: Steps
    outer: Steps
    position: int


def _monotone(operator: Callable[..., Formula], *operands: Pair) -> Pair:
    return Pair(*(operator(*parts) for parts in zip(*operands, strict=True)))


def _joined(operator: str, *operands: Pair) -> Pair:
    return _monotone(lambda *parts: joined(operator, parts), *operands)


def _unbounded(operator: str, *operands: Pair) -> Pair:
    return _monotone(lambda *parts: Formula(operator, parts), *operands)


def _at_some_step(operator: Callable[..., Formula], window: Window, *operands: Pair) -> Pair:
    """F or U: strong over the inner steps, and weak over the outer ones."""
    strong, weak = zip(*operands, strict=True)
    never = inside(f"{NO_STEP}{window.position}")
    return Pair(
        never if window.inner.empty else operator(window.inner, *strong),
        operator(window.outer, *weak),
    )


class Parser:
    """``half_spaces`` has the name that each stands under, and ``positions`` where that is."""

    def __init__(self, text: str, names: Collection[str], signals: Signals) -> None:
        if not isinstance(text, str):
            raise ValueError(f"formula must be text such as 'F G goal', got {type(text).__name__}")
        self.text, self.names, self.signals = text, list(names), signals
        self.tokens = tokens(text, self.names, signals.outputs or ())[::-1]
        self.timed = any(token.bound and token.bound.timed for token in self.tokens)
        self.half_spaces: dict[HalfSpace, str] = {}
        self.positions: dict[str, int] = {}
        self.doubts: list[str] = []
        self._taken = self.tokens[-1]

    def whole(self) -> Pair:
        """The whole text."""
        pair = self.binary(0, 0)
        if self.token:
            self.unexpected("expected an operator")
        for literal in pair.strong.literals():
            if literal.name.startswith(NO_STEP):
                problem = f"this window holds no sample: they are {self.signals.sampling_time:g} s"
                self.fail(f"{problem} apart, so widen it", int(literal.name[1:]))
        return pair

    @property
    def token(self) -> str:
        return self.tokens[-1].text

    def at(self, operators: Collection[str]) -> bool:
        """Whether one of these comes next. A region may have the name of one that is a word."""
        return self.token in operators and not (self.token == "xor" and "xor" in self.names)

    def take(self) -> str:
        self._taken = self.tokens.pop()
        return self._taken.text

    def fail(self, problem: str, position: int | None = None) -> NoReturn:
        position = self.tokens[-1].position if position is None else position
        for name in filter(is_prefix, self.signals.outputs or ()):
            if re.search(rf'(?<![\w"]){re.escape(name)}(?![\w"])', self.text):
                problem += f'; {name} is an operator; for the output of that name, write "{name}"'
        shown = re.sub(r"\s", " ", self.text)
        raise ValueError(
            f"formula, at position {position}: {problem}\n    {shown}\n    {' ' * position}^"
        )

    def unexpected(self, expectation: str) -> NoReturn:
        token = self.tokens[-1]
        found = repr(token.typed) if token.typed else "the end"
        self.fail(advice(token) or f"{expectation}, found {found}")

    def binary(self, level: int, depth: int) -> Pair:
        if level == len(_LEVELS):
            return self.unary(depth)
        left = self.binary(level + 1, depth)
        while self.at(_LEVELS[level]):
            window, operator = self.window(), self.take()
            if operator in ("&", "|"):
                left = _joined(operator, left, self.binary(level + 1, depth))
                continue
            right = self.binary(level, depth + 1)
            if operator == "->":
                return _joined("|", left.negated(), right)
            if operator.isupper() and window is None:
                return _unbounded(operator, left, right)
            if any(a.size + b.size >= MAX_SIZE for a, b in zip(left, right, strict=True)):
                self.fail(f"each {operator} doubles its sides, here to over {MAX_SIZE:,} symbols")
            if window is not None:
                if operator == "U":
                    return _at_some_step(_until, window, left, right)
                return _at_some_step(_until, window, left.negated(), right.negated()).negated()
            forth, back = _joined("|", left.negated(), right), _joined("|", right.negated(), left)
            same = _joined("&", forth, back)
            return same if operator == "<->" else same.negated()
        return left

    def window(self) -> Window | None:
        """The steps of the operator that comes next, checked."""
        operator, _, position, bound = self.tokens[-1]
        if bound is None:
            return Window(Steps(1, 1), Steps(1, 1), position) if operator == "X" else None
        if operator in ("W", "M"):
            self.fail(f"the operator {operator} takes no step bound; X, F, G, U and R do")
        try:
            inner, outer = bound.rounded(self.signals.sampling_time)
        except ValueError as error:
            self.fail(str(error), position + 1)
        last = outer.first if outer.last is None else outer.last
        if bound.timed and last > MAX_STEP:
            self.fail(f"this is past the limit of {MAX_STEP} steps; sample less often")
        if (operator == "X") != bound.lone or not outer.first <= last <= MAX_STEP:
            self.fail(f"expected X[k], F[i:j] or G[i:j], with i <= j and steps up to {MAX_STEP}")
        if bound.mixed:
            self.doubts.append(
                f"formula, at position {position}: one end of the window has no unit, so it counts "
                "steps; if it is a time, give it its own unit"
            )
        return Window(inner, outer, position)

    def unary(self, depth: int) -> Pair:
        if depth > MAX_DEPTH:
            self.fail(f"nested more than {MAX_DEPTH} deep")
        if self.at(("!", "G", "F", "X")):
            window, operator = self.window(), self.take()
            return _prefixed(operator, window, self.unary(depth + 1))
        found = self.primary(depth)
        while self.token == "'":  # TuLiP's prime
            if (depth := depth + 1) > MAX_DEPTH:
                self.fail(f"nested more than {MAX_DEPTH} deep")
            self.take()
            found = _monotone(functools.partial(delayed, 1), found)
        return found

    def primary(self, depth: int) -> Pair:
        if self.token != "(":
            atom = self.comparison() if self.token == COMPARISON else self.proposition()
            return Pair(atom, atom)
        if self.tokens[-2].typed.isdigit() and self.tokens[-3].typed in (",", ":"):
            self.fail("a step bound goes in square brackets, as in F[i:j]")
        self.take()
        inner = self.binary(0, depth + 1)
        if self.token != ")":
            self.unexpected("expected ')' or an operator")
        self.take()
        return inner

    def comparison(self) -> Formula:
        token = self.tokens[-1]
        before = self._taken.typed  # F - a <= 1 has two meanings, if F is an output
        is_both = is_prefix(before) and self.signals.entry(before) is not None
        if is_both and token.typed[0] in "+-\N{MINUS SIGN}":
            problem = f"this has two meanings: for the operator, write {before} (...)"
            self.fail(problem, self._taken.position)
        self.take()

        def literal(space: HalfSpace) -> Formula:
            name = self.half_spaces.setdefault(space, f"#{len(self.half_spaces)}")
            self.positions.setdefault(name, token.position)
            return inside(name)

        return Comparison(token, self.signals, self.fail).read(literal)

    def proposition(self) -> Formula:
        if self.token in ("true", "false"):
            return Formula(self.take())
        if not self.token.isidentifier() or RESERVED.fullmatch(self.token):
            self.unexpected("expected a region, a comparison, '(' or one of the operators ! G F X")
        if self.token not in self.names:
            known = ", ".join(sorted(self.names)) or "none"
            problem = f"unknown region {self.token!r}; the names in regions are: {known}"
            hint = advice(self.tokens[-1]) or advice(self.tokens[-2])
            if self.signals.entry(self.token) is not None:
                hint = f"that is an output, so compare it, as in {self.token} <= 1"
            self.fail(f"{problem}; {hint}" if hint else problem)
        return inside(self.take())


def _prefixed(operator: str, window: Window | None, operand: Pair) -> Pair:
    if operator == "!":
        return operand.negated()
    if window is None:
        return _unbounded(operator, operand)
    if operator == "F":
        return _at_some_step(_eventually, window, operand)
    if operator == "G":
        return _at_some_step(_eventually, window, operand.negated()).negated()
    # X is its own dual. Between two samples it asks for both, and follows from either.
    both = _eventually(window.outer, operand.strong.negated()).negated()
    return Pair(both, _eventually(window.outer, operand.weak))


def _eventually(steps: Steps, goal: Formula) -> Formula:
    first, last = steps
    if last is None:
        return delayed(first, Formula("F", (goal,)))
    return Formula("X" if first == last else "F", (goal,), span=(first, last))


def _until(steps: Steps, hold: Formula, goal: Formula) -> Formula:
    """``goal`` at one of the steps, and ``hold`` at every step before it."""
    rest = until(hold, goal)
    if steps.last is not None:
        rest = joined("&", [rest, _eventually(Steps(0, steps.last - steps.first), goal)])
    if not steps.first:
        return rest
    return joined("&", [always(hold, (0, steps.first - 1)), delayed(steps.first, rest)])
