"""The paper's choice of gains: LQ for the interface, Kalman for the observer."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from transys import LTISystem
from transys.support.quiet import quiet
from transys.support.validation import Array, instance, matrix, per_axis, real_array

_STABLE = 1 - 1e-9


def lq_gain(plant: LTISystem, input_weight: ArrayLike | None = None) -> Array:
    """The K for which u = -K x minimises the sum of ||H x||^2 + ||D_H u||^2 ::

        K = (B'SB + R)^-1 B'SA,      S = A'SA - A'SB K + H'H,      R = D_H' D_H

    ``input_weight`` is D_H: a matrix, its diagonal, or one number. Without it K tends to be
    deadbeat. A - BK is always stable: where no one stabilising gain is optimal, the weights are
    nudged until one is, with a warning. Raises ``ValueError`` if (A, B) is not stabilisable.

    >>> lq_gain(LTISystem(2, 1))
    array([[2.]])
    """
    inputs = instance("plant", plant, LTISystem).input_dimension
    weight = real_array("input_weight", 0 if input_weight is None else input_weight)
    if weight.ndim < 2:
        D = np.diag(per_axis("input_weight", weight, inputs))
    else:
        D = matrix("input_weight", weight, None, inputs)
    _require_reachable(plant.A, plant.B, "stabilisable: no input moves", "an actuator to B")
    return _optimal_gain(plant.A, plant.B, plant.H.T @ plant.H, D.T @ D, "K", "input_weight or H")


def kalman_gain(plant: LTISystem) -> Array:
    """The steady Kalman *predictor* gain L, for x_hat' = A x_hat + B u + L (y - C x_hat) ::

        L = APC' (CPC' + EE')^-1,      P = APA' - L CPA' + FF'

    It is A times the filter gain, which corrects the present estimate. A - LC is always stable,
    as in ``lq_gain``. Raises ``ValueError`` if (A, C) is not detectable.

    >>> kalman_gain(LTISystem(0.5, 1, F=1))
    array([[0.5]])
    """
    A, C = instance("plant", plant, LTISystem).A, plant.C
    _require_reachable(A.T, C.T, "detectable: no sensor sees", "a sensor to C")
    return _optimal_gain(A.T, C.T, plant.F @ plant.F.T, plant.E @ plant.E.T, "L", "F or E").T.copy()


def is_stabilisable(plant: LTISystem) -> bool:
    """Whether some K makes A - BK stable."""
    return not stuck_modes(instance("plant", plant, LTISystem).A, plant.B)


def is_detectable(plant: LTISystem) -> bool:
    """Whether some L makes A - LC stable."""
    return not stuck_modes(instance("plant", plant, LTISystem).A.T, plant.C.T)


def _balanced(A: Array, B: Array) -> tuple[Array, Array, Array, Array]:
    """(A, B) in units where the inputs move each state by about 1, and those units."""
    reach, pushed = np.zeros(len(A)), abs(B)
    coupling = abs(A) / max(abs(np.linalg.eigvals(abs(A))).max(), 1)
    for _ in range(len(A)):
        reach = np.where(reach > 0, reach, pushed.max(axis=1))
        pushed = coupling @ pushed
    states = np.exp2(np.round(np.log2(np.where(reach > 0, reach, 1))))
    size = abs(B / states[:, None]).max(axis=0)
    inputs = np.exp2(-np.round(np.log2(np.where(size > 0, size, 1))))
    return A * states / states[:, None], B * inputs / states[:, None], states, inputs


def stuck_modes(A: Array, B: Array) -> list[complex]:
    """The eigenvalues on or outside the unit circle that no input moves."""
    stuck = _stuck_in(A, B)
    # A mode may only look stuck in the given units.
    if stuck and not _stuck_in(*_balanced(A, B)[:2]) and _stabilises(A, B, _nudged_gain(A, B)):
        return []
    return stuck


def _stuck_in(A: Array, B: Array) -> list[complex]:
    """Peel off what the inputs reach, one orthogonal block at a time; what is left is stuck."""
    size = np.linalg.norm(B, axis=0)
    B, negligible = B / np.where(size > 0, size, 1), 1e-11
    scale = max(float(np.linalg.norm(A)), 1e-300)
    while len(A):
        basis, strengths, _ = np.linalg.svd(B)
        rank = np.count_nonzero(strengths > negligible)
        if rank == 0:
            return [complex(value) for value in np.linalg.eigvals(A) if abs(value) >= _STABLE]
        A = basis.T @ A @ basis
        A, B = A[rank:, rank:], A[rank:, :rank] / scale
    return []


def _require_reachable(A: Array, B: Array, problem: str, remedy: str) -> None:
    if modes := stuck_modes(A, B):
        listed = ", ".join(f"{mode if mode.imag else mode.real:.6g}" for mode in modes)
        raise ValueError(f"plant is not {problem} the eigenvalue {listed} of A; add {remedy}")


def _stabilises(A: Array, B: Array, K: Array | None) -> bool:
    return K is not None and bool(abs(np.linalg.eigvals(A - B @ K)).max() < _STABLE)


def _riccati_gain(A: Array, B: Array, Q: Array, R: Array) -> Array | None:
    """The optimal gain, if the Riccati equation has a solution that determines one."""
    from scipy.linalg import solve_discrete_are

    unit = max(abs(Q).max(), abs(R).max()) or 1.0
    Q, R = (Q + Q.T) / (2 * unit), (R + R.T) / (2 * unit)
    with quiet(), np.errstate(all="ignore"):
        try:
            S = solve_discrete_are(A, B, Q, R)
            curvature = B.T @ S @ B + R
            size = np.sqrt(abs(np.diag(curvature)))
            if not size.all() or np.linalg.eigvalsh(curvature / np.outer(size, size))[0] < 1e-11:
                return None
            K = np.linalg.solve(curvature, B.T @ S @ A)
        except ValueError:  # LinAlgError is one
            return None
        closed = A - B @ K
        residual = closed.T @ S @ closed + K.T @ R @ K + Q - S
        return K if abs(residual).max() <= 1e-6 * abs(S).max() + 1e-14 * abs(Q).max() else None


def _nudged_gain(
    A: Array, B: Array, Q: Array | None = None, R: Array | None = None
) -> Array | None:
    """A stabilising gain for weights with a little of the identity added."""
    for states, inputs in ((np.ones(len(A)), np.ones(B.shape[1])), _balanced(A, B)[2:]):
        a, b = A * states / states[:, None], B * inputs / states[:, None]
        q = np.zeros_like(A) if Q is None else Q * np.outer(states, states)
        r = np.zeros((inputs.size,) * 2) if R is None else R * np.outer(inputs, inputs)
        power = np.sum(b**2) or 1.0
        unit = max(abs(q).max(), abs(r).max() / power) or 1.0
        for nudge in (1e-8, 1e-6, 1e-4, 1e-2, 1.0):
            more = nudge * unit
            K = _riccati_gain(a, b, q + more * np.eye(len(q)), r + more * power * np.eye(len(r)))
            if K is not None and _stabilises(a, b, K):
                return K * inputs[:, None] / states
    return None


def _optimal_gain(A: Array, B: Array, Q: Array, R: Array, name: str, weights: str) -> Array:
    K = _riccati_gain(A, B, Q, R)
    if K is not None and _stabilises(A, B, K):
        return K
    K = _nudged_gain(A, B, Q, R)
    if K is None:
        raise ValueError(
            f"no stabilising {name} was found: plant is too close to one that has none, or is "
            "badly scaled"
        )
    warnings.warn(
        f"no one stabilising {name} is optimal for this plant, so this one is for slightly larger "
        f"weights; to choose for yourself, enlarge {weights}",
        stacklevel=3,
    )
    return K


def quietly(gain: Callable[..., Array], *arguments: Any) -> Array:
    """``lq_gain`` or ``kalman_gain``, for a search that is content with any stabilising gain."""
    with quiet("no one stabilising"):
        return gain(*arguments)
