"""A model of lower order, by balanced truncation (Moore, 1981) of the modes that decay."""

from __future__ import annotations

import numpy as np

from relations.linear.error_system import lyapunov
from transys import Box, LTISystem
from transys.support.validation import Array

from .lifting import Lifting

_DECAYS = 1 - 1e-5  # an integrator that is repeated comes out of round-off about this far from 1
_NEGLIGIBLE = 1e-10  # of the greatest Hankel singular value


def reduced(plant: LTISystem, order: int, inputs: Box) -> LTISystem:
    """A model with the plant's inputs and outputs z. If it has as many states as there are outputs,
    or more, its first states are the outputs, so that regions are easy to grid."""
    if order > plant.state_dimension:
        raise ValueError(f"the order must be at most the plant's, {plant.state_dimension}")
    left, right, lasting = _lasting_first(plant.A)
    if order < lasting:
        raise ValueError(
            f"the order must be at least {lasting}, the number of the plant's modes that do not "
            "decay. For a lower one, pass your own model, such as an integrator for each output"
        )
    keep, rest = slice(lasting), slice(lasting, None)
    rows, columns = left[keep], right[:, keep]
    if order > lasting:
        A = left[rest] @ plant.A @ right[:, rest]
        B = left[rest] @ plant.B * np.where(inputs.radius > 0, inputs.radius, 1)
        down, up = _balanced(A, B, plant.H @ right[:, rest], order - lasting, lasting)
        rows, columns = (
            np.vstack([rows, down @ left[rest]]),
            np.hstack([columns, right[:, rest] @ up]),
        )
    H = plant.H @ columns
    model = LTISystem(rows @ plant.A @ columns, rows @ plant.B, H=H, offset=rows @ plant.offset)
    # With more outputs than inputs the plant cannot copy that model's, so take those that it can.
    lifting = Lifting(plant, model)
    return _outputs_first(model if lifting.exact else model.replace(H=plant.H @ lifting.P))


def _outputs_first(model: LTISystem) -> LTISystem:
    H, order = model.H, model.state_dimension
    if np.linalg.matrix_rank(H) < len(H):
        return model
    unseen = np.linalg.svd(H)[2][len(H) :] * np.linalg.norm(H, 2)
    change = np.vstack([H, unseen])
    A = change @ model.A @ np.linalg.inv(change)
    return LTISystem(A, change @ model.B, H=np.eye(len(H), order), offset=change @ model.offset)


def _lasting_first(A: Array) -> tuple[Array, Array, int]:
    """T^-1 and T, for which T^-1 A T has two blocks; and the size of the lasting one."""
    from scipy.linalg import schur, solve_sylvester

    form, basis, count = schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) >= _DECAYS)
    shear = np.eye(len(A))
    if 0 < count < len(A):
        first, second = slice(count), slice(count, None)
        shear[first, second] = solve_sylvester(
            form[first, first], -form[second, second], -form[first, second]
        )
    return np.linalg.solve(shear, basis.T), basis @ shear, count


def _balanced(A: Array, B: Array, H: Array, order: int, lasting: int) -> tuple[Array, Array]:
    """The projection on the states that are both easiest to move and to see, and its way back."""
    moved, seen = _root(lyapunov(A, B @ B.T)), _root(lyapunov(A.T, H.T @ H))
    left, strengths, right = np.linalg.svd(seen.T @ moved)
    useful = np.count_nonzero(strengths > _NEGLIGIBLE * strengths[0])
    if order > useful:
        raise ValueError(
            f"the order must be at most {lasting + useful}: the plant's other states take no part "
            "in how its inputs move z"
        )
    scale = strengths[:order] ** -0.5
    return (seen @ left[:, :order] * scale).T, moved @ right[:order].T * scale


def _root(gramian: Array) -> Array:
    values, directions = np.linalg.eigh(gramian)
    return directions * np.sqrt(np.maximum(values, 0))
