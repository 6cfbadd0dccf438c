"""One choice of states for all the plants of an ``Uncertain``.

A maker of plants chooses its states by the numbers that it is given: how many past inputs a delay
needs, and which channels share a denominator. Within an ``Uncertain`` that choice must be the same
for all parameters. So the user's function is first called at a few of them, and from then on each
maker chooses for all the numbers that it was given then.

That only proposes. A maker states what its choice ``assumes`` of its numbers, and ``Uncertain``
proves that over the whole ranges.
"""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

from transys.lti import same_entries

Question = tuple[str, int]  # a topic, and how often it came up before within one call


class _Call(NamedTuple):
    """One call of the user's function."""

    known: dict[Question, list[Any]]
    asked: Counter[str]
    given: dict[Question, Any]
    assumed: list[Any]


_CALL: ContextVar[_Call | None] = ContextVar("call", default=None)


def is_surveyed() -> bool:
    """Whether the plant that is being made is one of an ``Uncertain``."""
    return _CALL.get() is not None


def known(topic: str) -> list[Any]:
    """What the survey found at this place, with the centre's first."""
    if (call := _CALL.get()) is None:
        return []
    call.asked[topic] += 1
    return call.known.get((topic, call.asked[topic]), [])


def surveyed(topic: str, numbers: Any) -> list[Any]:
    """All the values of ``numbers`` that a choice must suit. A trace has only the ``known``."""
    found = known(topic)
    if (call := _CALL.get()) is not None:
        call.given[topic, call.asked[topic]] = numbers
    return [*found, numbers]


def assumes(condition: Any) -> None:
    """Note a condition, which holds for numbers, and in a trace is yet to be proved."""
    if (call := _CALL.get()) is not None:
        call.assumed.append(condition)


def require_same(first: list[Any], second: list[Any]) -> None:
    """Of numbers that were equal throughout the survey. Only a trace can fail this."""
    if not same_entries(first, second):
        raise ValueError(
            "delays or coefficients that seem to be equal for all parameters, or zero, must be "
            "written alike"
        )


class Survey:
    """What the makers in ``function`` are given at these ``points``. The first is the centre."""

    def __init__(self, function: Callable[..., Any], points: Iterable[dict[str, float]]) -> None:
        self._known: dict[Question, list[Any]] = {}
        for values in points:
            with (
                _calling({}) as call,
                contextlib.suppress(AssertionError, ValueError, ArithmeticError),
            ):
                function(**values)  # where it is undefined is told later
            for question, numbers in call.given.items():
                self._known.setdefault(question, []).append(numbers)
            if not self._known:
                break

    def call(self, function: Callable[..., Any], values: dict[str, Any]) -> tuple[Any, list[Any]]:
        """The plant, with the states that suit the whole survey; and what was assumed."""
        with _calling(self._known) as call:
            return function(**values), call.assumed


@contextlib.contextmanager
def _calling(found: dict[Question, list[Any]]) -> Iterator[_Call]:
    token = _CALL.set(call := _Call(found, Counter(), {}, []))
    try:
        yield call
    finally:
        _CALL.reset(token)
