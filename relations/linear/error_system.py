"""How the plant's deviation from its nominal model evolves."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from transys import Box, CertificationError, Gaussian, LTISystem
from transys.continuous import require_own_step
from transys.geometry.distributions import Start, as_start
from transys.support.validation import Array, instance, matrix, vector
from transys.support.values import Immutable

from .moments import ErrorStart, ErrorStep, Moments, Slip, require_room


class ErrorMatrices(NamedTuple):
    """e' = A e + G w, with z - z_bar = C e and u - u_bar = D e."""

    A: Any
    G: Any
    C: Any
    D: Any


class ErrorSystem(Immutable):
    """The error e of a plant under an interface, which no nominal controller influences.

    With gains, e = (x_hat - x_bar, x - x_hat) and w = (w1, w2) ::

        A = [[A - BK, LC], [0, A - LC]]     G = [[0, LE], [F, -LE]]     C = [H, H]     D = [-K, 0]

    Without them, e = x - x_bar and w = w1. Both x_hat and x_bar start at ``estimate``, which
    defaults to the centre of ``initial``.
    """

    def __init__(
        self,
        plant: LTISystem,
        K: ArrayLike | None,
        L: ArrayLike | None,
        initial: ArrayLike | Start | None,
        estimate: ArrayLike | None,
    ) -> None:
        n, m = instance("plant", plant, LTISystem).B.shape
        require_own_step(plant)
        if (K is None) != (L is None):
            raise ValueError("give both K and L, or neither for the feedforward interface")
        K, L, initial, estimate = map(
            plant._with_past, ("K", "L", "initial", "estimate"), (K, L, initial, estimate)
        )
        self.K = None if K is None else matrix("K", K, m, n)
        self.L = None if L is None else matrix("L", L, n, len(plant.C))
        self.initial = start = plant.initial if initial is None else as_start("initial", initial, n)
        if isinstance(start, Box) and not start.bounded:
            raise ValueError("initial must be a point, a bounded Box or a Gaussian")
        self.plant = plant.replace(initial=start)
        centre = start.centre if isinstance(start, Box) else start.mean
        self.estimate = vector("estimate", centre if estimate is None else estimate, n)
        self.size = n if K is None else 2 * n

    @property
    def stochastic(self) -> bool:
        """Whether the error is random, so that bounds speak of its root mean square."""
        random_start = isinstance(self.initial, Gaussian) and self.initial.covariance.any()
        return bool(
            random_start or self.plant.F.any() or (self.L is not None and self.plant.E.any())
        )

    def matrices_over(self, convert: Callable[[Array], Any]) -> ErrorMatrices:
        """The matrices, computed in whatever kind of array ``convert`` makes of the user's."""
        plant = self.plant
        A, B, C, H, F, E = map(convert, (plant.A, plant.B, plant.C, plant.H, plant.F, plant.E))
        if self.K is None or self.L is None:
            return ErrorMatrices(A, F, H, convert(np.zeros(plant.B.T.shape)))
        K, L = convert(self.K), convert(self.L)
        correction, sensor = L @ C, L @ E

        def zero(like: Any) -> Any:
            return convert(np.zeros(like.shape))

        return ErrorMatrices(
            A=np.block([[A - B @ K, correction], [zero(A), A - correction]]),
            G=np.block([[zero(F), sensor], [F, -sensor]]),
            C=np.hstack([H, H]),
            D=np.hstack([-K, zero(K)]),
        )

    @cached_property
    def matrices(self) -> ErrorMatrices:
        """The matrices in floating point."""
        return self.matrices_over(np.asarray)

    def magnitudes(self) -> tuple[Array, Array]:
        """For each entry of A and of G, the sum of the sizes of the terms that made it."""
        plant = self.plant
        if self.K is None or self.L is None:
            return abs(plant.A), abs(plant.F)
        A, F, L = abs(plant.A), abs(plant.F), abs(self.L)
        correction, sensor = L @ abs(plant.C), L @ abs(plant.E)
        return (
            np.block(
                [[A + abs(plant.B) @ abs(self.K), correction], [np.zeros_like(A), A + correction]]
            ),
            np.block([[np.zeros_like(F), sensor], [F, sensor]]),
        )

    @property
    def injection(self) -> Array:
        """The matrix J with e(0) = J (x(0) - estimate)."""
        n = self.plant.state_dimension
        return np.eye(self.size, n, n - self.size)

    def initial_moment(self, point: Array, convert: Callable[[Array], Any] = np.asarray) -> Any:
        """E e(0) e(0)' when x(0) is ``point``, or is Gaussian with that mean."""
        error = convert(point) - convert(self.estimate)
        moment = np.outer(error, error)
        if isinstance(self.initial, Gaussian):
            moment = moment + convert(self.initial.covariance)
        padded = convert(np.zeros((self.size, self.size)))
        padded[-error.size :, -error.size :] = moment
        return padded

    def moments(self, noise: Box | None = None, push: Slip | None = None) -> Moments:
        """The bounds on e at every step. ``noise`` is a box that (w1, w2) never leaves, and
        ``push`` what a running controller's round-off adds to each step."""
        require_room(self.size)
        self.require_stable()
        A, G, _, _ = self.matrices
        nothing, inject = np.zeros(self.size), self.injection
        step = ErrorStep(A, G, *self.magnitudes(), rounding_unit(self.plant, self.size), nothing)
        if push is not None:
            step = step._replace(defect=push.fixed, slip=push.share)
        centre, radius, covariance = start_parts(self.initial)
        start = ErrorStart(
            centre=inject @ (centre - self.estimate),
            radius=inject @ radius,
            generators=np.zeros((self.size, 0)),
            covariance=inject @ covariance @ inject.T,
            doubt=nothing,
        )
        if noise is not None:
            width = G.shape[1]  # w2 does not reach a feedforward error
            noise = Box(noise.lower[:width], noise.upper[:width])
        return Moments(step, start, noise)

    def require_stable(self) -> None:
        """Raise ``CertificationError`` unless the error decays."""
        A, n = self.matrices.A, self.plant.state_dimension
        blocks = [("A", A, "pass gains K and L")]
        if self.K is not None:
            blocks = [
                ("A - BK", A[:n, :n], "try K=lq_gain(plant)"),
                ("A - LC", A[n:, n:], "try L=kalman_gain(plant)"),
            ]
        for name, block, advice in blocks:
            radius = abs(np.linalg.eigvals(block)).max()
            if not radius < 1:
                raise CertificationError(
                    f"{name} is not stable (spectral radius {radius:.6g}), so the deviation does "
                    f"not decay; {advice}"
                )

    @cached_property
    def steady_covariance(self) -> Array:
        """The limit of E e e', in floating point."""
        self.require_stable()
        A, G = self.matrices.A, self.matrices.G
        return lyapunov(A, G @ G.T)

    @property
    def steady_deviation(self) -> float:
        """The limit of the root mean square of z - z_bar: the paper's epsilon_infinity."""
        C = self.matrices.C
        return math.sqrt(max(np.trace(C @ self.steady_covariance @ C.T), 0))


def rounding_unit(plant: LTISystem, size: int) -> float:
    """Twice the share of its terms' sizes that forming an error's matrices, and one product with
    them, can lose: each of those sums has at most this many terms, and each term loses 2^-53."""
    return 2.0**-52 * (size + sum(plant.B.shape) + sum(plant.E.shape) + 8)


def start_parts(start: Start) -> tuple[Array, Array, Array]:
    """The centre, the radius and the covariance of x(0). The radius is rounded outward."""
    n = start.dimension
    if isinstance(start, Gaussian):
        return start.mean, np.zeros(n), start.covariance
    round_off = 2.0**-51 * (abs(start.centre) + start.radius)
    return start.centre, np.where(start.radius > 0, start.radius + round_off, 0), np.zeros((n, n))


def natural_scale(A: Array, forcing: Array) -> Array:
    """Powers of two near the size that each coordinate reaches; 0 for those that stay at 0.

    ``forcing`` holds a variance for each coordinate. The sum is taken by doubling, which commutes
    with a change of units.
    """
    total, power = np.diag(forcing), A
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        for _ in range(64):
            total, power = total + power @ total @ power.T, power @ power
            if not power.any():
                break
        return np.exp2(np.round(np.log2(abs(np.diag(total))) / 2))


def lyapunov(A: Array, forcing: Array) -> Array:
    """The solution of X = A X A' + forcing for a stable A, however the coordinates are scaled."""
    from scipy.linalg import solve_discrete_lyapunov

    scale = natural_scale(A, np.diag(forcing))
    live = np.flatnonzero(scale)
    block, scale = np.ix_(live, live), np.where(np.isfinite(scale), scale, 1)[live]
    units, solution = np.outer(scale, scale), np.zeros_like(A)
    if live.size:
        scaled = A[block] * scale / scale[:, None]
        solution[block] = solve_discrete_lyapunov(scaled, forcing[block] / units) * units
    return (solution + solution.T) / 2
