"""Automata for formulas with step bounds, built directly.

A *safe* formula has no unbounded F, U or M: if it fails, what is left of it becomes false. A
*co-safe* one has no unbounded G, R or W: if it holds, what is left becomes true. Each conjunct of
a formula is watched as one of three kinds, or else handed to Spot.

- *Weak*: a Boolean combination of safe and co-safe formulas. It holds if, from some step on, one
  alternative has only safe obligations left.
- *Recurring*: G of a co-safe formula. Obligations are taken in batches, and it holds if one batch
  after another is finished (Miyano and Hayashi's breakpoints).
- *Persisting*: F of a safe formula. Dually, it holds if some batch is never broken.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from controllers.logic.formula import Formula, joined
from controllers.logic.tasks import is_always

from .obligations import BROKEN, DONE, Progression, Rest, both, either
from .parity import ACCEPT, REJECT, Letter, Machine
from .translation import spot_machine

_SAFE_OPERATORS, _CO_SAFE_OPERATORS = "GRW", "FUM"
_TOP_PRIORITY = 63  # odd, and above any that Spot gives


def direct_machine(formula: Formula, letters: Sequence[Letter]) -> Machine:
    """The machine of any formula. Spot gets only the conjuncts that need it."""
    terms = _conjuncts(formula)
    weak = [term for term in terms if _is_weak(term)]
    others = [term for term in terms if term not in weak]
    recurring = [
        term.operands[0]
        for term in others
        if is_always(term) and _only(_CO_SAFE_OPERATORS, term.operands[0])
    ]
    persisting = [
        term.operands[0]
        for term in others
        if _is_eventually(term) and _only(_SAFE_OPERATORS, term.operands[0])
    ]
    if len(recurring) + len(persisting) == len(others):
        return _Watch(weak, recurring, persisting).machine()
    if not weak:
        return spot_machine(formula, letters)
    return _product(_Watch(weak, [], []).machine(), spot_machine(joined("&", others), letters))


def _conjuncts(formula: Formula) -> list[Formula]:
    """With G taken into a conjunction. Boolean parts stay whole, as the letters have them."""
    if formula.operator == "&" and not formula.boolean:
        return [term for part in formula.grouped() for term in _conjuncts(part)]
    if is_always(formula):
        return [formula._replace(operands=(part,)) for part in _conjuncts(formula.operands[0])]
    return [formula]


def _is_eventually(formula: Formula) -> bool:
    return formula.operator == "F" and formula.span is None


def _only(operators: str, formula: Formula) -> bool:
    """Whether the formula has no unbounded operator but these."""
    unbounded = formula.operator.isupper() and formula.span is None
    if unbounded and formula.operator not in operators:
        return False
    return all(_only(operators, part) for part in formula.operands)


def _is_weak(formula: Formula) -> bool:
    if _only(_SAFE_OPERATORS, formula) or _only(_CO_SAFE_OPERATORS, formula):
        return True
    return formula.operator in ("&", "|") and all(map(_is_weak, formula.operands))


class _Watch:
    """A state is what is left of the weak terms; the present and the next batch of each recurring
    and each persisting term; and the recurring terms that have not finished a batch in this round.
    """

    def __init__(
        self, weak: list[Formula], recurring: list[Formula], persisting: list[Formula]
    ) -> None:
        self._rules = rules = Progression()
        self._weak = both(self._weak_start(term) for term in weak)
        self._recurring = [rules.start(part, safe=False) for part in recurring]
        self._persisting = [rules.start(part, safe=True) for part in persisting]
        # G F p and F G p need one batch only: a later start of F p, or of G p, adds nothing.
        self._lone_recurring = [_is_eventually(part) for part in recurring]
        self._lone_persisting = [is_always(part) for part in persisting]
        self._round = frozenset(range(len(recurring)))

    def _weak_start(self, formula: Formula) -> Rest:
        if _only(_CO_SAFE_OPERATORS, formula):
            return self._rules.start(formula, safe=False)
        if _only(_SAFE_OPERATORS, formula):
            return self._rules.start(formula, safe=True)
        join = both if formula.operator == "&" else either
        return join(self._weak_start(part) for part in formula.grouped())

    def machine(self) -> Machine:
        recurring = tuple((start, DONE) for start in self._recurring)
        persisting = tuple((start, BROKEN) for start in self._persisting)
        return Machine((self._weak, recurring, persisting, self._round), self._move)

    def _move(self, state: Any, letter: Letter) -> tuple[Any, int]:
        weak, recurring, persisting, waiting = state
        after = self._rules.after
        weak = after(weak, letter)
        if weak == BROKEN:
            return REJECT, 1
        lapse = not any(all(due.safe for due in clause) for clause in weak)

        batches = []
        for number, (present, following) in enumerate(recurring):
            start = self._recurring[number]
            present, following = after(present, letter), after(following, letter)
            if BROKEN in (present, following):
                return REJECT, 1
            if present == DONE:
                batches.append((both([following, start]), DONE))
                waiting = waiting - {number}
            else:
                batches.append(
                    (present, DONE if self._lone_recurring[number] else both([following, start]))
                )

        tries = []
        for number, (present, following) in enumerate(persisting):
            start = self._persisting[number]
            present, following = after(present, letter), after(following, letter)
            if DONE in (present, following):
                tries.append((DONE, BROKEN))
            elif present == BROKEN:
                tries.append((either([following, start]), BROKEN))
                lapse = True
            else:
                tries.append(
                    (
                        present,
                        BROKEN if self._lone_persisting[number] else either([following, start]),
                    )
                )

        if weak == DONE and not recurring and all(present == DONE for present, _ in tries):
            return ACCEPT, 0
        following_state = weak, tuple(batches), tuple(tries), waiting or self._round
        if not recurring:
            return following_state, 1 if lapse else 0
        return following_state, 3 if lapse else 1 if waiting else 2


def _product(weak: Machine, other: Machine) -> Machine:
    """The conjunction. The weak machine's priority settles, so its lapses may outrank all."""

    def move(state: Any, letter: Letter) -> tuple[Any, int]:
        (first, lapse), (second, priority) = (
            (ACCEPT, 0) if part == ACCEPT else machine.move(part, letter)
            for part, machine in zip(state, (weak, other), strict=True)
        )
        if REJECT in (first, second):
            return REJECT, 1
        return ACCEPT if first == second == ACCEPT else (
            first,
            second,
        ), _TOP_PRIORITY if lapse else priority

    return Machine((weak.start, other.start), move)
