"""Hypothesis strategies for systems and relations."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from relations.finite.simulations import FiniteBisimulation, FiniteSimulation
from transys import FiniteSystem, LTISystem
from transys.support.validation import Array, integer, number

_OUTPUTS = st.integers(0, 2)


@st.composite
def finite_systems(
    draw: st.DrawFn,
    *,
    max_states: int = 6,
    actions: Sequence[Hashable] = ("a", "b"),
    outputs: st.SearchStrategy[Any] = _OUTPUTS,
    deterministic: bool = False,
    blocking: bool = False,
) -> FiniteSystem:
    """Systems on the states 0, 1, ... Every state has a transition, unless ``blocking``."""
    count = draw(st.integers(1, integer("max_states", max_states, 1)))
    states = st.integers(0, count - 1)
    moves = st.lists(
        st.tuples(st.sampled_from(actions), states),
        min_size=0 if blocking else 1,
        max_size=3,
        unique_by=lambda move: move[0] if deterministic else move,
    )
    transitions = [(source, *move) for source in range(count) for move in draw(moves)]
    initial = draw(st.lists(states, min_size=1, max_size=1 if deterministic else 2))
    return FiniteSystem(transitions, initial, {state: draw(outputs) for state in range(count)})


@st.composite
def plants(draw: st.DrawFn, *, max_states: int = 4, noisy: bool = True) -> LTISystem:
    """Stabilisable and detectable plants, which may be unstable and need not be minimal.

    Entries are multiples of 1/4, and no mode is so nearly hidden that round-off could decide.
    """
    n = draw(st.integers(1, integer("max_states", max_states, 1)))
    m, p, q = (draw(st.integers(1, min(n, 3))) for _ in range(3))

    def matrix(rows: int, columns: int) -> Array:
        return (
            draw(arrays(int, (rows, columns), elements=st.integers(-5, 5), fill=st.nothing())) / 4
        )

    A, B, C = matrix(n, n), matrix(n, m), matrix(p, n)
    while not (_margin(A, B) > 0.1 and _margin(A.T, C.T) > 0.1):
        A = A / 2
    noise: dict[str, Any] = {"F": matrix(n, n) / 4, "E": np.eye(p) / 4} if noisy else {}
    return LTISystem(A, B, C=C, H=matrix(q, n), **noise)


def _margin(A: Array, B: Array) -> float:
    """How far the slow and unstable modes are from failing the Hautus test."""
    pencils = (np.c_[A - s * np.eye(len(A)), B] for s in np.linalg.eigvals(A) if abs(s) > 0.95)
    return min((np.linalg.svd(pencil, compute_uv=False)[-1] for pencil in pencils), default=1.0)


@st.composite
def related_pairs(
    draw: st.DrawFn, *, max_states: int = 5, epsilon: float = 0, bisimilar: bool = False
) -> FiniteSimulation:
    """Two finite systems and a relation that holds by construction, with matching actions.

    The concrete system has copies of each abstract state, with outputs moved by up to ``epsilon``
    and, unless ``bisimilar``, more transitions.
    """
    a, epsilon = draw(finite_systems(max_states=max_states)), number("epsilon", epsilon)
    copies = {x: [(x, copy) for copy in range(draw(st.integers(1, 2)))] for x in a.states}
    transitions = [
        (source, action, target)
        for x, action, following in a.transitions
        for source in copies[x]
        for target in draw(st.lists(st.sampled_from(copies[following]), min_size=1, max_size=2))
    ]
    outputs = {}
    for x, states in copies.items():
        for state in states:
            moved = a.output(x) + epsilon * draw(st.sampled_from([0, 0.5, -0.5, 1, -1]))
            outputs[state] = moved if abs(moved - a.output(x)) <= epsilon else a.output(x)
    if not bisimilar:
        anywhere = st.sampled_from(list(outputs))
        transitions += draw(st.lists(st.tuples(anywhere, st.just("a"), anywhere), max_size=3))
    b = FiniteSystem(transitions, [copies[x][0] for x in a.initial], outputs)
    kind = FiniteBisimulation if bisimilar else FiniteSimulation
    return kind(a, b, [(state[0], state) for state in outputs], epsilon, match_actions=True)
