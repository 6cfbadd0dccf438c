"""The semidefinite programs that propose a tube: first L, then K, and then one Q for both errors.

Each is convex once the *rate*, 1 / t_0, is fixed. All is in units in which the numbers are near 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from relations.linear.lmi_search import own_solver_options
from transys.support.validation import Array

RATES = 1 - 0.85 * 0.65 ** np.arange(20)
_MARGIN = 1e-4  # by which the last program's inequalities hold, against the solver's tolerance


class Solution(NamedTuple):
    """``found`` is the gain, or for the joint program the weights."""

    cost: float
    rate: float
    Q: Array
    found: Array


def best_rate(
    solve: Callable[[float], Solution | None], tick: Callable[[], None], near: float
) -> Solution | None:
    """Go through ``RATES`` from ``near`` for as long as the cost falls. If a rate has no solution
    then no smaller one has, so larger ones are tried, in growing strides."""
    known: dict[int, Solution | None] = {}

    def cost(place: int) -> float:
        if not 0 <= place < len(RATES):
            return math.inf
        if place not in known:
            tick()
            known[place] = solve(float(RATES[place]))
        return math.inf if (found := known[place]) is None else found.cost

    place, stride = int(np.argmin(abs(RATES - near))), 1
    while math.isinf(cost(place)):
        if place == len(RATES) - 1:
            return None
        place, stride = min(place + stride, len(RATES) - 1), stride + 1
    for direction in (-1, 1):
        while cost(place + direction) < cost(place):
            place += direction
    return known[place]


def observer(
    vertices: Sequence[Array],
    C: Array,
    noise: tuple[Array, Array],
    starts: Array,
    L: Array | None,
    rate: float,
) -> Solution | None:
    """Make small the Q that holds e' = (A - L C) e + w - L v, from the errors ``starts``. It is
    linear in P = Q^-1 and P L. ``noise`` has the bounds on w and on v."""
    import picos

    problem, (sensors, n) = picos.Problem(), C.shape
    P, Q = picos.SymmetricVariable("P", n), picos.SymmetricVariable("Q", n)
    PL = picos.RealVariable("PL", (n, sensors)) if L is None else P * picos.Constant(L)
    process, sensor = (picos.Constant(np.diag(bound)) for bound in noise)
    pushes = (P * process) & (PL * sensor)
    moves = [P * picos.Constant(A) - PL * picos.Constant(C) for A in vertices]
    _keep_invariant(problem, P, moves, pushes, rate)
    problem.add_constraint(picos.block([[Q, "I"], ["I", P]]) >> 0)
    for start in map(picos.Constant, starts[starts.any(axis=1)]):
        problem.add_constraint(start.T * P * start <= 1)
    if (cost := _minimum(problem, picos.trace(Q))) is None:
        return None
    return Solution(cost, rate, _value(Q), np.linalg.solve(_value(P), _value(PL)))


def interface(
    vertices: Sequence[Array], pushes: Array, weight: float, K: Array | None, rate: float
) -> Solution | None:
    """Make small the Q that holds e' = (A - B K) e + pushes, plus ``weight`` times K Q K'. It is
    linear in Q and K Q. Each vertex is [A, B]."""
    import picos

    problem, (n, width) = picos.Problem(), vertices[0].shape
    Q, U = picos.SymmetricVariable("Q", n), picos.SymmetricVariable("U", width - n)
    KQ = picos.RealVariable("KQ", (width - n, n)) if K is None else picos.Constant(K) * Q
    moves = [picos.Constant(J[:, :n]) * Q - picos.Constant(J[:, n:]) * KQ for J in vertices]
    _keep_invariant(problem, Q, moves, picos.Constant(pushes), rate)
    problem.add_constraint(picos.block([[U, KQ], [KQ.T, Q]]) >> 0)
    if (
        cost := _minimum(problem, (picos.trace(Q) + weight * picos.trace(U)) / (1 + weight))
    ) is None:
        return None
    return Solution(cost, rate, _value(Q), np.linalg.solve(_value(Q), _value(KQ).T).T)


def _keep_invariant(problem: Any, X: Any, moves: list[Any], pushes: Any, rate: float) -> None:
    """The lemma of ``ellipsoids``, by Schur's complement, with the inverses of the weights."""
    import picos

    shares = picos.RealVariable("shares", pushes.shape[1])
    problem.add_constraint(picos.sum(shares) <= 1 - rate)
    for move in moves:
        rows = [[rate * X, 0, move.T], [0, picos.diag(shares), pushes.T], [move, pushes, X]]
        problem.add_constraint(picos.block(rows) >> 0)


def joint(
    vertices: Sequence[Array], pushes: Array, starts: Array, rows: Array, rate: float
) -> Solution | None:
    """The Q and the weights of a ``TubeRelation`` with the least trace of ``rows`` Q ``rows``'."""
    import picos

    problem, (size, count) = picos.Problem(), pushes.shape
    lengths = np.maximum(np.linalg.norm(pushes, axis=0), _MARGIN)
    Q = picos.SymmetricVariable("Q", size)
    # For each push, its weight times its squared length, and the inverse of its weight.
    loads, shares = picos.RealVariable("loads", count), picos.RealVariable("shares", count)
    squares = np.column_stack([np.kron(way, way) for way in (pushes / lengths).T])
    # Flattened, since picos is slow to multiply a variable from both sides.
    room = (Q - _MARGIN * picos.I(size)).vec - picos.Constant(squares) * loads
    for k, length in enumerate(map(picos.Constant, lengths)):
        problem.add_constraint(picos.block([[loads[k], length], [length, shares[k]]]) >> 0)
    problem.add_constraint(picos.sum(shares) <= (1 - rate) * (1 - _MARGIN))
    for A in vertices:
        moved = picos.Constant(np.kron(A, A) / rate) * Q.vec  # A Q A' / rate
        problem.add_constraint((room - moved).reshaped((size, size)) >> 0)
    for start in starts[starts.any(axis=1)]:
        problem.add_constraint(Q >> picos.Constant(np.outer(start, start) + _MARGIN * np.eye(size)))
    objective = rows.T @ rows / np.sum(rows**2) + _MARGIN * np.eye(size)
    if (cost := _minimum(problem, picos.Constant(objective) | Q)) is None:
        return None
    inverses = np.maximum(lengths**2 / abs(_value(loads)[:, 0]), 1e-300)
    weights = np.r_[1 / rate, inverses.sum() / inverses / (1 - rate)] * (1 + 1e-14)
    return Solution(cost, rate, (_value(Q) + _value(Q).T) / 2, weights)


def _minimum(problem: Any, objective: Any) -> float | None:
    import picos

    problem.set_objective("min", objective)
    options = {"max_iterations": 60, "*_tol": 1e-6, "cvxopt_kktsolver": "chol"}
    try:
        with own_solver_options():
            problem.solve(solver="cvxopt", **options)
    except (picos.SolutionFailure, ArithmeticError, ValueError):
        return None
    return float(objective.value)


def _value(expression: Any) -> Array:
    return np.array(expression.np, float).reshape(expression.shape)
