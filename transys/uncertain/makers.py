"""Trace a function that makes a plant from numbers.

The makers of plants are traced as they stand, like the user's own code. Only the few functions
below them that check or sample a matrix are replaced, by models that take symbols. A matrix's
exponential or inverse becomes one node of the graph.
"""

from __future__ import annotations

import functools
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from transys import lti
from transys.interop import models, survey
from transys.support import validation
from transys.tracing.arrays import (
    SymbolArray,
    as_array,
    entries,
    has_symbols,
    on_numbers,
    read_only,
)
from transys.tracing.graph import Node
from transys.tracing.libraries import call
from transys.tracing.recorder import RUN, may_be_caught, refuse
from transys.tracing.symbols import Symbol, node_of

from .rational import Rational, coefficients, product, total


def _of_a_matrix(operation: str, matrix: Any) -> Any:
    given = entries(matrix, float)
    if given.ndim != 2 or len(given) != given.shape[1]:
        refuse(f"{operation} needs a square matrix, got shape {given.shape}")
    run, found = RUN.get(), np.empty(given.shape, object)
    whole = run.record(Node(operation, tuple(map(node_of, given.flat))))
    for place in np.ndindex(given.shape):
        found[place] = Symbol(run.record(Node("entry", (whole,), place)))
    return SymbolArray(found, float)


def _frozen(array: Any) -> Any:
    return SymbolArray(read_only(array._data), array.dtype)


def _real_array(name: str, value: Any, *, infinite: bool = False) -> Any:
    """Whether the entries are finite is found out for the whole ranges, from the graph."""
    if not (has_symbols(value) or type(value) is SymbolArray):
        return on_numbers(validation.real_array, name, value, infinite=infinite)
    return _frozen(as_array(value).astype(float))


def _exact_flow(A: Any, duration: Any) -> Any:
    n, pencil = len(A), as_array(np.eye(2 * len(A), k=len(A)))
    pencil[:n, :n] = A
    both = _of_a_matrix("expm", pencil * duration)
    return both[:n, :n], both[:n, n:]


def _sampled_noise(A: Any, F: Any, period: Any) -> Any:
    """Its factor is no smooth function, so it is left undefined: ``sampled_from`` describes it.
    Each entry is a node of its own, so that nothing made from them can pass for them."""
    run, found = RUN.get(), np.empty((len(A), len(A)), object)
    for place in np.ndindex(found.shape):
        operands = run.nodes.constant(math.nan), run.nodes.constant(len(run.nodes.nodes) + 0.5)
        found[place] = Symbol(run.record(Node("add", operands)))
    return SymbolArray(found, float)


def _same_entries(first: Any, second: Any) -> bool:
    """As expressions. Entries that are equal only at some parameters count as different."""
    nodes = [[*map(node_of, entries(side, float).flat)] for side in (first, second)]
    return as_array(first).shape == as_array(second).shape and nodes[0] == nodes[1]


def _state_space(A: Any, B: Any, C: Any, D: Any, dt: Any = 0, **names: Any) -> Any:
    A, B, C = (as_array(M).astype(float) for M in (A, B, C))
    n = math.isqrt(A.size)
    B, C = B.reshape(n, -1), C.reshape(-1, n)
    D = as_array(np.zeros((len(C), B.shape[1]))) + D
    return types.SimpleNamespace(A=A.reshape(n, n), B=B, C=C, D=D, dt=dt)


_state_space.standing_for = lambda model: _state_space(  # type: ignore[attr-defined]
    model.A, model.B, model.C, model.D, model.dt
)


def _factored(zeros: Any, poles: Any, gain: Any, dt: Any = 0, **names: Any) -> Rational:
    above, below = (
        functools.reduce(product, ([1.0, -root] for root in coefficients(roots)), [first])
        for roots, first in ((zeros, gain), (poles, 1.0))
    )
    return Rational(above, below, dt)


def _by_its_parts(*parts: Any) -> Any:
    forms: dict[int, Callable[..., Any]] = {2: Rational, 3: _factored, 4: _state_space}
    return forms[len(parts)](*parts)


def _held(model: Any, dt: Any, method: str = "zoh") -> Any:
    if method != "zoh":
        refuse("only a zero-order hold can be traced")
    flow, integral = _exact_flow(model.A, dt)
    return _state_space(flow, integral @ model.B, model.C, model.D, dt)


def _cont2discrete(system: Any, dt: Any, method: str = "zoh") -> Any:
    if len(system) != 4:
        refuse("cont2discrete can be traced for (A, B, C, D) only")
    return tuple(vars(_held(_state_space(*system), dt, method)).values())


def _with_symbols(function: Any, model: Callable[..., Any]) -> Callable[..., Any]:
    def replacement(*arguments: Any, **options: Any) -> Any:
        if has_symbols([*arguments, *options.values()]):
            return model(*arguments, **options)
        return on_numbers(function, *arguments, **options)

    return replacement


def _inverting(function: Any) -> Callable[..., Any]:
    """``inv`` or ``solve``. Their usual models serve where a singular matrix may be caught."""

    def replacement(a: Any, *b: Any) -> Any:
        if not has_symbols(a) or may_be_caught():
            return call(function, a, *b)
        return _of_a_matrix("inverse", a) @ b[0] if b else _of_a_matrix("inverse", a)

    return replacement


def replacements() -> list[tuple[Any, Callable[..., Any]]]:
    """Pairs of a function and what stands for it."""
    from scipy import linalg

    symbolic: list[tuple[Any, Callable[..., Any]]] = [
        (models.sampled_noise, _sampled_noise),
        (np.polymul, lambda a, b: as_array(product(a, b))),
        (np.polyadd, lambda a, b: as_array(total(a, b))),
        (linalg.expm, lambda A: _of_a_matrix("expm", A)),
    ]
    pairs = [(function, _with_symbols(function, model)) for function, model in symbolic]
    pairs += [(validation.real_array, _real_array), (validation.frozen, _frozen)]
    pairs += [(models.sampled_flow, _exact_flow), (lti.same_entries, _same_entries)]
    pairs += [(survey.surveyed, lambda topic, numbers: survey.known(topic))]
    pairs += [(f, f) for f in (survey.assumes, survey.is_surveyed)]
    pairs += [
        (f, _inverting(f)) for f in (np.linalg.inv, np.linalg.solve, linalg.inv, linalg.solve)
    ]
    if control := sys.modules.get("control"):
        pairs += [(control.ss, _state_space), (control.StateSpace, _state_space)]
        pairs += [
            (control.c2d, _held),
            (control.zpk, _with_symbols(control.zpk, _factored)),
            (control.tf, Rational),
            (control.TransferFunction, Rational),
        ]
    if signal := sys.modules.get("scipy.signal"):
        pairs += [(signal.StateSpace, _state_space), (signal.cont2discrete, _cont2discrete)]
        forms = (signal.ZerosPolesGain, _factored), (signal.lti, _by_its_parts)
        pairs += [
            (signal.TransferFunction, Rational),
            *((f, _with_symbols(f, m)) for f, m in forms),
        ]
    return pairs
