"""Weights and matrices Q for a ``HierarchicalRelation``."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from relations.hierarchy.model_error import ModelError
from relations.linear import lmi_search
from relations.linear.error_system import lyapunov
from relations.linear.exact import exact, rational, rounded
from transys.support.validation import Array

MAX_SOLVER_SIZE = 40  # beyond this picos takes many seconds, and Lyapunov equations stand in
_LEAST_SHARE = 1e-6


class Estimate(NamedTuple):
    """About what a certificate will give: epsilon, and the size of each input's feedback."""

    precision: float
    feedback: Array
    weights: Array


def estimate(error: ModelError, pushes: Array | None = None) -> Estimate:
    """With the weights that give the least trace of C Q C'.

    For a given t_0, that trace is linear in the other weights, with the cost c_i for push i. Their
    best inverses are then in the ratios of the roots of the c_i. So only t_0 is searched for.
    """
    from scipy.optimize import minimize_scalar

    A, G, C, D = error.matrices()
    pushes = error.pushes() if pushes is None else pushes
    white = G @ G.T if error.white else np.zeros_like(A)
    start, gap = error.initial_moment(), 1 - abs(np.linalg.eigvals(A)).max() ** 2

    def weights_and_cost(log_odds: float) -> tuple[Array, float]:
        left = gap / (1 + np.exp(-log_odds))  # the share of the pushes, and 1 - 1 / t_0
        felt = lyapunov(A.T / np.sqrt(1 - left), C.T @ C)
        costs = np.maximum(np.sum(pushes * (felt @ pushes), axis=0), 0)
        roots = np.sqrt(costs) + _LEAST_SHARE * (np.sqrt(costs.max()) or 1)
        weights = np.r_[1 / (1 - left), roots.sum() / roots / left] * (1 + 1e-14)
        return weights, max(costs @ weights[1:] + np.sum(felt * white), np.sum(felt * start))

    best = minimize_scalar(
        lambda log_odds: weights_and_cost(log_odds)[1], bounds=(-10, 6), options={"xatol": 0.1}
    )
    weights = weights_and_cost(best.x)[0]
    Q = next(_solutions(error, pushes, weights, solver=False), np.full_like(A, np.inf))
    squared_axes = np.linalg.eigvalsh(C @ Q @ C.T).clip(0)
    length = np.sqrt(squared_axes.sum() if error.stochastic else squared_axes[-1])
    precision = float(length + np.linalg.norm(error.output_mismatch()))
    return Estimate(precision, np.sqrt(abs(np.diag(D @ Q @ D.T))), weights)


def certificates(error: ModelError) -> Iterator[tuple[Array, Array]]:
    """Pairs of Q and weights, with more and more margin."""
    pushes = rounded(exact(error.pushes(rational)))  # some are all round-off in floating point
    weights = estimate(error, pushes).weights
    for Q in _solutions(error, pushes, weights, solver=error.size <= MAX_SOLVER_SIZE):
        if np.isfinite(Q).all():
            yield Q, weights


def _solutions(
    error: ModelError, pushes: Array, weights: Array, *, solver: bool
) -> Iterator[Array]:
    A, G, C, _ = error.matrices()
    forcing = pushes * weights[1:] @ pushes.T
    if error.white:
        forcing = forcing + G @ G.T
    moments = error.initial_moment()[None]
    return lmi_search.solutions(A * np.sqrt(weights[0]), forcing, C, moments, solver=solver)
