"""Propose matrices Q for the paper's LMIs. Nothing here is trusted: ``lmi_check`` decides."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np

from transys.support.locks import process_lock
from transys.support.validation import Array

from .error_system import ErrorSystem, lyapunov, natural_scale

MAX_SIZE = 64
_MARGINS = 10.0 ** np.arange(-12, 1)


def proposals(error: ErrorSystem, starts: Array) -> Iterator[Array]:
    """Matrices Q with more and more margin, the one with the least epsilon first."""
    A, G, C, _ = error.matrices
    return solutions(A, G @ G.T, C, np.array([error.initial_moment(point) for point in starts]))


def solutions(
    A: Array, noise: Array, C: Array, moments: Array, *, solver: bool = True
) -> Iterator[Array]:
    """The same, for Q >= A Q A' + noise and Q >= each of ``moments``.

    Without the ``solver``, Q is the least that meets the first, raised until it meets the rest.
    """
    scale = natural_scale(A, np.diag(noise + moments.mean(axis=0)))
    if not np.isfinite(scale).all():
        return
    if not scale.any():
        yield np.zeros_like(A)
        return
    # Coordinates that nothing excites keep rows of zeros, which is exact unless their coupling
    # only rounded to zero. In that case they are given a little room.
    choices = [scale] if scale.all() else [scale, None]
    for choice in choices:
        if choice is None:
            choice = natural_scale(A, np.where(scale > 0, scale, 1e-9 * scale.max()) ** 2)
        live = np.flatnonzero(choice)
        unit, block = choice[live], np.ix_(live, live)
        units, dynamics = np.outer(unit, unit), A[block] * unit / unit[:, None]
        forcing, starts = noise[block] / units, moments[:, live][..., live] / units
        if solver:
            best = _least_precision(dynamics, forcing, C[:, live] * unit, starts)
        else:
            best = _repaired(lyapunov(dynamics, forcing), dynamics, forcing, starts)
        # Adding this P gains I in the invariance LMI, and at least I in the initial one.
        cushion = lyapunov(dynamics, np.eye(live.size))
        for margin in _MARGINS:
            Q = np.zeros_like(A)
            Q[block] = (best + margin * cushion) * units
            yield Q


def _least_precision(A: Array, noise: Array, C: Array, moments: Array) -> Array:
    """Minimise trace(C Q C') over Q >= each moment and Q >= A Q A' + noise."""
    if (Q := _solve(A, noise, C, moments)) is not None:
        return _repaired(Q, A, noise, moments)
    warnings.warn(
        "the LMI solver failed, so Q comes from a Lyapunov equation: epsilon holds, but may not be "
        "the least",
        stacklevel=4,
    )
    return lyapunov(A, noise + moments.sum(axis=0))


def _repaired(Q: Array, A: Array, noise: Array, moments: Array) -> Array:
    """Q, with what it lacks of each inequality added in a way that keeps it invariant."""
    worst = moments[np.argsort(np.linalg.eigvalsh(Q - moments)[:, 0])[: len(A) ** 2]]
    return Q + lyapunov(A, _shortage(Q - A @ Q @ A.T - noise) + sum(map(_shortage, Q - worst)))


def _shortage(slack: Array) -> Array:
    """The least matrix to add to make ``slack`` positive semidefinite."""
    values, directions = np.linalg.eigh(slack)
    return directions * np.maximum(-values, 0) @ directions.T


def _solve(A: Array, noise: Array, C: Array, moments: Array) -> Array | None:
    import picos

    size = len(A)
    Q = picos.SymmetricVariable("Q", size)
    problem = picos.Problem()
    if len(moments) == 1:
        problem.add_constraint(Q >> picos.Constant(moments[0]))
    else:
        # The moments of a box's corners are d d', with d = J c for a basis J of few columns. Q
        # covers them if J' Q^-1 J <= Y and each c' Y c <= 1: one LMI, however many corners.
        strengths, directions = np.linalg.eigh(moments.mean(axis=0))
        spanned = strengths > 1e-14 * strengths[-1]
        J = directions[:, spanned] * np.sqrt(strengths[spanned])
        back = np.linalg.pinv(J)
        corners = (back @ moments @ back.T).reshape(len(moments), -1)
        Y, basis = picos.SymmetricVariable("Y", J.shape[1]), picos.Constant(J)
        problem.add_constraint(picos.block([[Q, basis], [basis.T, Y]]) >> 0)
        problem.add_constraint(picos.Constant(corners) * Y.vec <= 1)
    dynamics = picos.Constant(A)
    problem.add_constraint(Q - dynamics * Q * dynamics.T >> picos.Constant((noise + noise.T) / 2))
    # The small multiple of I keeps Q bounded in directions that the output never sees.
    weight = C.T @ C / (np.sum(C**2) or 1) + 1e-9 * np.eye(size)
    problem.set_objective("min", (picos.Constant(weight) | Q))
    # Past a dozen rows the solver seldom reaches the tightest tolerance, and fails slowly.
    attempts = [("chol", 10.0**-digits) for digits in range(7 if size > 12 else 9, 4, -1)]
    for method, tolerance in [*attempts, ("qr", 1e-6), ("qr", 1e-4)]:
        options = {"cvxopt_kktsolver": method, "max_iterations": 60, "*_tol": tolerance}
        try:
            with own_solver_options():
                problem.solve(solver="cvxopt", **options)
        except (picos.SolutionFailure, ArithmeticError, ValueError):
            continue
        found = np.array(Q.np, dtype=float).reshape(size, size)
        return (found + found.T) / 2
    return None


@contextlib.contextmanager
def own_solver_options() -> Iterator[None]:
    """picos writes into cvxopt's options, which belong to the whole process."""
    from cvxopt import solvers

    with process_lock("cvxopt"):
        theirs = dict(solvers.options)
        try:
            yield
        finally:
            solvers.options.clear()
            solvers.options.update(theirs)
