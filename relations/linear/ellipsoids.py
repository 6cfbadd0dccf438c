"""Exact tests on a matrix Q that bounds an error: e e' <= Q, or for a random one E e e' <= Q.

One lemma serves every certificate under bounded pushes. Let e' = A e + sum of d_i g_i, with each
|d_i| <= 1, and take positive ``weights`` t_0, t_1, ... whose inverses add up to at most 1. By the
inequality of Cauchy and Schwarz ::

    e' e'' <= t_0 A (e e') A' + sum of t_i g_i g_i'

So Q is kept if it is at least the right side, with Q in the place of e e'.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from flint import fmpq_mat

from relations.verdict import Verdict
from transys import RandomVector
from transys.support.validation import Array

from .exact import exact, positive_semidefinite, rational, root_above, rounded, trace


def check_weights(weights: Array) -> Verdict:
    """Whether the lemma holds for these weights."""
    demand = "positive, with inverses that add up to at most 1"
    if (weights > 0).all() and sum(1 / weight for weight in rational(weights)) <= 1:
        return Verdict.proof(f"the weights are {demand}")
    return Verdict.failure("transition", f"the weights must be {demand}", {"weights": weights})


def imprecise(needed: float, epsilon: float) -> Verdict:
    """The failure of a Q that gives less precision than is claimed."""
    detail = f"Q gives the precision {needed!r}, which is more than epsilon = {epsilon!r}"
    return Verdict.failure("output", detail, {"epsilon": needed})


def pushed(pushes: Any, weights: Array) -> fmpq_mat:
    """The sum of t_i g_i g_i', for fractions g_i in the columns of ``pushes``."""
    return exact(pushes * rational(weights[1:])) * exact(pushes.T)


def moved(Q: fmpq_mat, A: fmpq_mat, weights: Array) -> fmpq_mat:
    """t_0 A Q A'."""
    return A * Q * A.transpose() * rational(weights[0])


def half_widths(Q: fmpq_mat, rows: Any) -> Array:
    """For each row c, a float that is at least sqrt(c Q c'), and so at least |c e|."""
    shape = exact(rows) * Q * exact(rows.T)
    return np.array([root_above(shape[k, k]) for k in range(len(rows))])


def longest_axis(shape: fmpq_mat) -> float:
    """The least of a few floats r for which ``shape`` <= r^2 I."""
    ceiling = root_above(trace(shape))
    if not 0 < ceiling < np.inf:
        return ceiling
    relative = rounded(shape / rational(ceiling) ** 2)
    guess = ceiling * np.sqrt(max(np.linalg.eigvalsh(relative)[-1], 0))
    for bound in guess * (1 + np.array([1e-14, 1e-11, 1e-8])):
        if bound < ceiling and is_within_ball(shape, rational(bound)):
            return float(bound)
    return ceiling


def is_within_ball(shape: fmpq_mat, radius: Any) -> bool:
    """Whether ``shape`` <= radius^2 I, for a fraction ``radius``."""
    identity = exact(np.eye(shape.nrows()))
    return radius >= 0 and positive_semidefinite(identity * radius**2 - shape)


def holds_error(Q: Array, error: RandomVector, size: Array | float) -> bool:
    """Whether E e e' <= Q, up to the round-off of states of that ``size``. This is for membership
    of a relation, and is no part of a proof."""
    unit = np.sqrt(abs(np.diag(Q))) + 1e-5 * size + np.finfo(float).tiny ** 0.25
    slack = (Q - error.second_moment) / np.outer(unit, unit)
    return bool(np.linalg.eigvalsh(slack)[0] >= -1e-9)
