"""The semidefinite programs that propose a tube: first L, then K, and then one Q for both errors.

Each is convex once the *rate*, 1 / t_0, is fixed. All is in units in which the numbers are near 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from transys.support.validation import Array

from .semidefinite import block, diagonal, minimum, trace, unknowns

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
    sensors, n = C.shape
    P, Q, shares, PL = unknowns(n, n, (1, n + sensors), (n, sensors if L is None else 0))
    PL = PL if L is None else P @ L
    pushes = block([[P * noise[0], PL * noise[1]]])
    conditions = [
        *_invariance(P, [P @ A - PL @ C for A in vertices], pushes, shares, rate),
        block([[Q, np.eye(n)], [np.eye(n), P]]),
        *(1 - start[None] @ P @ start[:, None] for start in starts[starts.any(axis=1)]),
    ]
    if (found := minimum(trace(Q), conditions, P, Q, PL)) is None:
        return None
    cost, P, Q, PL = found
    return Solution(float(cost), rate, Q, np.linalg.solve(P, PL))


def interface(
    vertices: Sequence[Array], pushes: Array, weight: float, K: Array | None, rate: float
) -> Solution | None:
    """Make small the Q that holds e' = (A - B K) e + pushes, plus ``weight`` times K Q K'. It is
    linear in Q and K Q. Each vertex is [A, B]."""
    n, m = len(pushes), vertices[0].shape[1] - len(pushes)
    Q, U, shares, KQ = unknowns(n, m, (1, pushes.shape[1]), (m if K is None else 0, n))
    KQ = KQ if K is None else K @ Q
    moves = [J[:, :n] @ Q - J[:, n:] @ KQ for J in vertices]
    conditions = [*_invariance(Q, moves, pushes, shares, rate), block([[U, KQ], [_T(KQ), Q]])]
    if (found := minimum((trace(Q) + weight * trace(U)) / (1 + weight), conditions, Q, KQ)) is None:
        return None
    cost, Q, KQ = found
    return Solution(float(cost), rate, Q, np.linalg.solve(Q, KQ.T).T)


def _invariance(
    X: Array, moves: Sequence[Array], pushes: Array, shares: Array, rate: float
) -> Iterator[Array]:
    """The lemma of ``ellipsoids``, by Schur's complement, with the inverses of the weights."""
    yield 1 - rate - shares.sum(axis=2, keepdims=True)
    zero = np.zeros(pushes.shape[-2:])
    for move in moves:
        yield block(
            [[rate * X, zero, _T(move)], [zero.T, diagonal(shares), _T(pushes)], [move, pushes, X]]
        )


def _T(matrix: Array) -> Array:
    return matrix.swapaxes(-1, -2)


def joint(
    vertices: Sequence[Array], pushes: Array, starts: Array, rows: Array, rate: float
) -> Solution | None:
    """The Q and the weights of a ``TubeRelation`` with the least trace of ``rows`` Q ``rows``'."""
    (size, count), margin = pushes.shape, _MARGIN * np.eye(len(pushes))
    lengths = np.maximum(np.linalg.norm(pushes, axis=0), _MARGIN)
    # For each push, its weight times its squared length, and the inverse of its weight.
    Q, loads, shares = unknowns(size, (1, count), (1, count))
    room = Q - margin - (pushes / lengths * loads) @ (pushes / lengths).T
    conditions = [
        *(
            block([[loads[..., [k]], length], [length, shares[..., [k]]]])
            for k, length in enumerate(lengths.reshape(-1, 1, 1))
        ),
        (1 - rate) * (1 - _MARGIN) - shares.sum(axis=2, keepdims=True),
        *(room - A @ Q @ A.T / rate for A in vertices),
        *(Q - np.outer(start, start) - margin for start in starts[starts.any(axis=1)]),
    ]
    objective = trace((rows.T @ rows / np.sum(rows**2) + margin) @ Q)
    if (found := minimum(objective, conditions, Q, loads)) is None:
        return None
    cost, Q, loads = found
    inverses = np.maximum(lengths**2 / abs(loads[0]), 1e-300)
    weights = np.r_[1 / rate, inverses.sum() / inverses / (1 - rate)] * (1 + 1e-14)
    return Solution(float(cost), rate, (Q + Q.T) / 2, weights)
