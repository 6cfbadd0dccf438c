"""Taylor models of a matrix's inverse and exponential, and of the noise that sampling gathers."""

from __future__ import annotations

import math

import numpy as np

from transys.support.balls import TINY, share
from transys.support.validation import Array

from .taylor import TaylorModel, geometric_sum

_SERIES_TERMS, _MAX_HALVINGS = 14, 60
_FAINT = 1e-4  # of a covariance's largest eigenvalue: a direction below it is not expanded
_STRETCHES = 8


def _finite(array: Array) -> Array:
    return np.nan_to_num(array, posinf=0, neginf=0)


def inverse(M: TaylorModel) -> TaylorModel:
    """For any R, and X = I - R M, the inverse is (I + X + X X + ...) R if that converges. R is
    about the inverse at the centre, so X is small."""
    centre, identity = _finite(M.centre), np.eye(M.shape[0])
    regular = np.asarray(np.linalg.slogdet(centre)[0] != 0)
    R = M.like(np.linalg.inv(np.where(regular[:, None, None], centre, identity)))
    X, total = -(R @ M) + identity, R
    size, beyond = X.size, X.size @ R.size
    for _ in range(M.basis.degree):
        total, beyond = R + X @ total, size @ beyond
    sums = geometric_sum(size, np.ones_like(size[..., :1]))
    converges = np.isfinite(sums).all(axis=(1, 2), keepdims=True)
    tail = geometric_sum(size, beyond * (1 + (M.basis.degree + 1) * share(len(identity))) + TINY)
    return total.widened(np.where(converges, tail, np.inf))


def _halvings(A: TaylorModel) -> Array:
    """By box, how often to halve A so that the spectral radius of its size is below a half."""
    radius = abs(np.linalg.eigvals(_finite(A.size))).max(axis=1)
    return np.clip(np.frexp(radius)[1] + 1, 0, _MAX_HALVINGS)


def _series(X: TaylorModel) -> TaylorModel:
    """exp(X), for a small X. With k terms, the others are at most the sum of |X|^j / k! from k."""
    identity, size = np.eye(X.shape[0]), X.size
    total, beyond = X.like(identity), size
    for k in range(_SERIES_TERMS - 1, 0, -1):
        one_kth = TaylorModel.constant(X.basis, 1 / k, share(0) / k)
        total, beyond = (X @ total) * one_kth + identity, size @ beyond
    return total.widened(geometric_sum(size, 2 * beyond / math.factorial(_SERIES_TERMS) + TINY))


def exponential(A: TaylorModel) -> TaylorModel:
    """By scaling and squaring."""
    halvings = _halvings(A)
    flow = _series(A * np.ldexp(1.0, -halvings)[:, None, None])
    for done in range(halvings.max()):
        flow = (flow @ flow).where(done < halvings, flow)
    return flow


def gramian(A: TaylorModel, F: TaylorModel) -> TaylorModel:
    """The integral of exp(As) F F' exp(A's) from 0 to 1. Van Loan's formula gives it for a short
    time, which is then doubled."""
    n, halvings = A.shape[0], _halvings(A)
    pencil = TaylorModel.blocks([[A, F @ F.T], [A.like(np.zeros((n, n))), -A.T]])
    both = _series(pencil * np.ldexp(1.0, -halvings)[:, None, None])
    flow = both.part(slice(n), slice(n))
    total = both.part(slice(n), slice(n, None)) @ flow.T
    for done in range(halvings.max()):
        total = (total + flow @ total @ flow.T).where(done < halvings, total)
        flow = (flow @ flow).where(done < halvings, flow)
    return total


def covering_factor(W: TaylorModel) -> TaylorModel:
    """A polynomial G with W <= G G' at every d, in the order of semidefinite matrices.

    A factor of W itself need not be smooth. So any polynomial F is proposed, and the miss
    W - F F' is enclosed. If its entries are within R, then for any weights s > 0 it is at most the
    diagonal matrix of s_i sum_j R_ij / s_j, by Gershgorin's theorem. G is F beside that one's root.
    """
    weights = np.sqrt(np.diagonal(W.size, axis1=1, axis2=2) + TINY)[..., None]
    F = _proposed_factor(W, np.nan_to_num(weights, nan=1, posinf=1))
    miss = (W - F @ F.T).size
    diagonal = weights * (np.maximum(miss, miss.swapaxes(1, 2)) @ (1 / weights))
    return TaylorModel.blocks([[F, _root_of_diagonal(W, diagonal[..., 0])]])


def _root_of_diagonal(like: TaylorModel, squares: Array) -> TaylorModel:
    roots = np.sqrt(squares) * (1 + share(squares.shape[1]))
    return like.like(roots[..., None] * np.eye(squares.shape[1]))


def _proposed_factor(W: TaylorModel, unit: Array) -> TaylorModel:
    """Cholesky's, along the centre's principal axes. Each round puts one more degree right."""
    n = W.shape[0]
    variances, axes = np.linalg.eigh(_finite(W.centre) / unit / unit.swapaxes(1, 2))
    variances, axes = variances[:, ::-1], axes[..., ::-1]
    kept = variances > _FAINT * variances[:, :1].clip(_FAINT)
    roots = np.sqrt(np.where(kept, variances, np.inf))[:, None]
    into, back = (axes / unit).swapaxes(1, 2)[:, None], (axes * unit)[:, None]
    F = W.like(back[:, 0] * np.where(kept[:, None], roots, 0))
    for _ in range(W.basis.degree):
        miss = into @ _finite((W - F @ F.T).terms) @ into.swapaxes(2, 3)
        F = F._replace(terms=F.terms + back @ (miss * (np.tri(n) - np.eye(n) / 2) / roots[:, None]))
    return F


def disturbance_columns(
    A: TaylorModel, F: TaylorModel, radius: Array
) -> tuple[TaylorModel, TaylorModel, TaylorModel]:
    """What a disturbance d(s) in dx/ds = A x + F d adds from s = 0 to 1, if it stays within
    ``radius`` of a centre c. That is ``whole`` c, plus the other two times vectors within 1.

    Let g(s) = exp(As) F diag(radius). On a stretch of length h, d - c adds the integral of g times
    its own mean, and a ripple. In state i, for k disturbances, the ripple is at most
    sqrt(k h) times the L2 norm of g_i less its mean, by Cauchy and Schwarz. That norm is at most
    that of g_i; and at most h / pi times that of its derivative, by Wirtinger's inequality.
    """
    (n, k), h = F.shape, 1 / _STRETCHES
    both = exponential(TaylorModel.blocks([[A, F], [A.like(np.zeros((k, n + k)))]]) * h)
    flow, held = both.part(slice(n), slice(n)), both.part(slice(n), slice(n, None))
    g = F * radius[None]
    squares = [gramian(A * h, g) * h, gramian(A * h, A @ g) * (h**3 / 9.8)]
    stretches, ripple = [], np.zeros(n)
    for _ in range(_STRETCHES):
        stretches.append(held)
        least = np.minimum(*(np.diagonal(V.size, axis1=1, axis2=2) for V in squares))
        ripple = ripple + np.sqrt(k * h * least) * (1 + 1e-12)
        held, squares = flow @ held, [flow @ V @ flow.T for V in squares]
    whole = sum(stretches[1:], stretches[0])
    means = TaylorModel.blocks([[part * radius[None] for part in stretches]])
    return whole, means, _root_of_diagonal(A, ripple**2)
