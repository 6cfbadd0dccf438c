"""What a formula means: its truth along a word that ends in a loop.

A word is a Boolean array for each literal, whose last axis is the steps ``0..length-1``. After the
last step it goes on at step ``loop``. Other axes hold other words. A formula in negation normal
form only gains from more literals holding, so where a literal is true only if it surely holds, a
true formula surely holds.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from relations.tracking.nominal_run import position
from transys.support.validation import Indices, Mask

from .formula import Formula

Literals = Callable[[Formula], Mask]


def truth(formula: Formula, literals: Literals, length: int, loop: int) -> Mask:
    """At which steps of the word the formula holds.

    >>> from .parser import parse
    >>> truth(parse("F a", ["a"]), lambda _: np.array([False, True, False]), 3, 2).tolist()
    [True, True, False]
    """
    if formula.name:
        return literals(formula)
    if not formula.operands:
        return np.full(length, formula.operator == "true")
    parts = np.broadcast_arrays(*(truth(part, literals, length, loop) for part in formula.operands))
    first, last, anything = parts[0], parts[-1], np.ones_like(parts[0])
    match formula.operator, formula.span:
        case "&", _:
            return np.all(parts, axis=0)
        case "|", _:
            return np.any(parts, axis=0)
        case "F" | "X", (start, end):
            return _sometime(first, start, end, loop)
        case "G", (start, end):
            return ~_sometime(~first, start, end, loop)
        case "F", None:
            return _until(anything, first, loop)
        case "G", None:
            return ~_until(anything, ~first, loop)
        case "U", _:
            return _until(first, last, loop)
        case "M", _:
            return _until(last, first & last, loop)
        case "R", _:
            return ~_until(~first, ~last, loop)
        case "W", _:
            return ~_until(~last, ~first & ~last, loop)
    raise ValueError(f"the formula has the unknown operator {formula.operator!r}")


def met_by(formula: Formula, literals: Literals, length: int) -> Mask:
    """Whether a finite word meets the formula whatever follows, which is if it does so when no
    literal ever holds again."""

    def then_nothing(literal: Formula) -> Mask:
        known = literals(literal)
        return np.concatenate([known, np.zeros((*known.shape[:-1], 1), bool)], axis=-1)

    return truth(formula, then_nothing, length + 1, length)[..., 0]


def _sometime(holds: Mask, start: int, end: int, loop: int) -> Mask:
    """Whether ``holds`` is true at some step from ``start`` to ``end`` steps ahead."""
    length = holds.shape[-1]
    ahead = holds[..., position(np.arange(start, length + end), length, loop)]
    steps_to_next = _next_true(ahead)[..., :length] - np.arange(length)
    return steps_to_next <= end - start


def _until(hold: Mask, goal: Mask, loop: int) -> Mask:
    """Whether the next goal comes no later than the next lapse of ``hold``. If there is a next
    goal, it is within one more turn of the loop."""
    length = hold.shape[-1]
    two_turns = position(np.arange(2 * length - loop), length, loop)
    next_goal, next_lapse = _next_true(goal[..., two_turns]), _next_true(~hold[..., two_turns])
    return ((next_goal < two_turns.size) & (next_goal <= next_lapse))[..., :length]


def _next_true(holds: Mask) -> Indices:
    """For each step, the first from it on at which ``holds`` is true; the length if none is."""
    length = holds.shape[-1]
    steps = np.where(holds, np.arange(length, dtype=np.int32), np.int32(length))
    return np.minimum.accumulate(steps[..., ::-1], axis=-1)[..., ::-1]
