"""Test a ``TransitionSystem`` subclass against what the framework expects of it."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from relations.counterexample import Tally
from relations.sampling import draw, is_empty
from relations.verdict import Verdict
from transys import Box, TransitionSystem
from transys.support.validation import flag, instance, integer
from transys.system import Product, coordinates, hashable

from .hunt import HypothesisChooser, search


@dataclass(frozen=True)
class Run:
    """The states and actions that led to a breach of the contract."""

    states: tuple[Any, ...]
    actions: tuple[Any, ...]


class _Breach(Exception):
    """Its arguments are the condition and the detail."""


def check_system(
    system: TransitionSystem,
    *,
    blocking: bool = False,
    steps: int = 10,
    examples: int = 100,
    seed: int = 0,
) -> Verdict:
    """Test a system on random runs. A false verdict carries a shrunk ``Run``.

    The conditions: methods do not raise (``errors``) and return collections or boxes (``types``);
    they repeat their answers and leave their arguments alone (``purity``); there is an initial
    state, every enabled action has a successor and, unless ``blocking``, every state has an action
    (``non-blocking``); numbers in outputs are finite, and ``distance`` is a ``metric``.
    """
    instance("system", system, TransitionSystem)
    steps, blocking = integer("steps", steps, 1), flag("blocking", blocking)
    tally = Tally()

    def attempt(chooser: HypothesisChooser) -> Verdict | None:
        states: list[Any] = []
        actions: list[Any] = []
        try:
            _run(system, chooser, steps, blocking, states, actions)
        except _Breach as breach:
            return Verdict.failure(
                breach.args[0], breach.args[1], Run(tuple(states), tuple(actions))
            )
        tally.count(len(actions))
        return None

    found = search(attempt, examples, seed)
    if found is not None:
        return found
    return Verdict.sampled(f"the contract held in {tally}")


def _call(system: TransitionSystem, method: str, *arguments: Any) -> Any:
    """Call a method twice, on copies, and compare."""

    def breach(condition: str, fault: str) -> _Breach:
        return _Breach(condition, f"{method}({', '.join(map(repr, arguments))}) {fault}")

    results, copies = [], []
    for _ in range(2):
        copies.append(copy.deepcopy(arguments))
        try:
            results.append(getattr(system, method)(*copies[-1]))
        except Exception as error:
            raise breach("errors", f"raised {error!r}") from error
    if method in ("initial_states", "actions", "successors"):
        allowed = Collection if method == "successors" else Collection | Box | Product
        if not isinstance(results[0], allowed) or isinstance(results[0], str):
            raise breach("types", f"must return a collection, got {results[0]!r}")
        if method == "successors" and getattr(results[0], "ndim", 2) < 2:
            raise breach("types", "returned a flat array; wrap one successor in a list")
    if not _same(copies[0], arguments):
        raise breach("purity", "changed its arguments")
    if not _same(*results):
        raise breach("purity", "gave two different answers; list every successor instead")
    return results[0]


def _same(first: Any, second: Any) -> bool:
    first, second = hashable(first), hashable(second)
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if type(first).__eq__ is object.__eq__ and hasattr(first, "__dict__"):
        return first is second or _same([*vars(first).items()], [*vars(second).items()])
    return bool(first == second or (first != first and second != second))


def _run(
    system: TransitionSystem,
    chooser: HypothesisChooser,
    steps: int,
    blocking: bool,
    states: list[Any],
    actions: list[Any],
) -> None:
    options, outputs = _call(system, "initial_states"), []
    if is_empty(options):
        raise _Breach("non-blocking", "there is no initial state")
    while True:
        states.append(draw(options, chooser))
        outputs.append(_call(system, "output", states[-1]))
        if not all(map(math.isfinite, coordinates(outputs[-1]) or ())):
            raise _Breach("metric", f"the output {outputs[-1]!r} is not finite")
        _check_metric(system, outputs[-3:])
        enabled = _call(system, "actions", states[-1])
        if is_empty(enabled) and not blocking:
            raise _Breach("non-blocking", f"the state {states[-1]!r} has no action")
        if is_empty(enabled) or len(actions) == steps:
            return
        actions.append(draw(enabled, chooser))
        if is_empty(options := _call(system, "successors", states[-1], actions[-1])):
            raise _Breach("non-blocking", f"the enabled action {actions[-1]!r} has no successor")


def _check_metric(system: TransitionSystem, outputs: list[Any]) -> None:
    points = range(len(outputs))
    gap = {
        (i, j): _call(system, "distance", outputs[i], outputs[j])
        for i, j in itertools.product(points, points)
    }
    for i, j, k in itertools.product(points, repeat=3):
        laws = {
            "is 0 from an output to itself": gap[i, i] == 0,
            "is not negative": gap[i, j] >= 0,
            "is symmetric": math.isclose(gap[i, j], gap[j, i], rel_tol=1e-6, abs_tol=1e-12),
            "obeys the triangle inequality": gap[i, k]
            <= (gap[i, j] + gap[j, k]) * (1 + 1e-6) + 1e-12,
        }
        for law, holds in laws.items():
            if not holds:
                raise _Breach("metric", f"a distance {law}, but not on the outputs {outputs!r}")
