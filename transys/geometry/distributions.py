"""Gaussian distributions, and random vectors that remember how they are correlated."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from transys.support.validation import Array, frozen, symmetric, vector
from transys.support.values import Immutable, Value, listing

from .sets import Box


class Gaussian(Value):
    """The normal distribution with this mean and covariance. The covariance may be singular.

    >>> Gaussian([0, 1], [[4, 0], [0, 0]]).dimension
    2
    """

    _fields = ("mean", "covariance")

    def __init__(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        self.mean = vector("mean", mean)
        self.covariance = symmetric("covariance", covariance, self.mean.size)
        spectrum = np.linalg.eigvalsh(self.covariance)
        if spectrum[0] < -1e-10 * spectrum[-1]:
            raise ValueError(
                f"covariance must be positive semidefinite, but has eigenvalue {spectrum[0]:g}"
            )

    @property
    def dimension(self) -> int:
        """The length of the mean."""
        return self.mean.size

    def factor(self) -> Array:
        """A matrix S with ``S @ S.T`` equal to the covariance."""
        std = np.sqrt(np.abs(np.diag(self.covariance)))
        unit = np.where(std > 0, std, 1)
        spectrum, directions = np.linalg.eigh(self.covariance / np.outer(unit, unit))
        return std[:, None] * directions * np.sqrt(np.maximum(spectrum, 0))

    def __repr__(self) -> str:
        return f"Gaussian({listing(self.mean)}, {listing(self.covariance)})"


Start = Box | Gaussian
"""What is known of an initial state. A point is a box with no width."""


def as_start(name: str, value: Any, dimension: int) -> Start:
    """Check a point, a ``Box`` or a ``Gaussian``."""
    if not isinstance(value, Box | Gaussian):
        point = vector(name, value, dimension)
        return Box(point, point)
    if value.dimension != dimension:
        raise ValueError(f"{name} must have dimension {dimension}, got {value.dimension}")
    return value


class RandomVector(Immutable):
    """The random vector ``mean + loading @ w``, for one endless sequence w of unit white noise.

    All random vectors draw on the same w, so any two have a joint distribution, which the metric
    E||z1 - z2|| needs. They add, subtract, slice and multiply with matrices on the right as flat
    arrays do, so code written for states also runs on them.

    >>> x = RandomVector([1.0], [[2.0]])
    >>> (x - x).expected_norm(), x.distribution
    (0.0, Gaussian([1], [[4]]))
    """

    __array_ufunc__ = None  # so that array + RandomVector comes here

    def __init__(self, mean: ArrayLike, loading: ArrayLike | None = None) -> None:
        self.mean = vector("mean", mean)
        columns = np.zeros((self.mean.size, 0)) if loading is None else np.array(loading, float)
        if columns.ndim != 2 or len(columns) != self.mean.size or not np.isfinite(columns).all():
            raise ValueError(f"loading must be a finite matrix with {self.mean.size} rows")
        self.loading = frozen(columns)

    @classmethod
    def of(cls, value: Any) -> RandomVector:
        """A point, a ``Gaussian`` or a random vector, as a random vector."""
        if isinstance(value, Gaussian):
            return cls(value.mean, value.factor())
        return value if isinstance(value, RandomVector) else cls(value)

    @property
    def covariance(self) -> Array:
        """E (x - mean)(x - mean)'."""
        return self.loading @ self.loading.T

    @property
    def second_moment(self) -> Array:
        """E x x'."""
        return self.covariance + np.outer(self.mean, self.mean)

    @property
    def distribution(self) -> Gaussian:
        """The distribution, if w is Gaussian."""
        return Gaussian(self.mean, self.covariance)

    def plus_noise(self, gain: Array) -> RandomVector:
        """This vector plus ``gain`` times the next entries of w, on which it does not depend."""
        return RandomVector(self.mean, np.hstack([self.loading, gain]))

    def rms(self) -> float:
        """sqrt(E||x||^2), which bounds E||x|| whatever the distribution of w."""
        return math.sqrt(np.trace(self.second_moment))

    def expected_norm(self) -> float:
        """E||x|| for Gaussian w, by quadrature of the Laplace transform of ||x||^2."""
        from scipy.integrate import quad

        scale = self.rms()
        if scale == 0 or not self.loading.any():
            return scale
        variances, directions = np.linalg.eigh(self.covariance / scale**2)
        variances, squares = np.maximum(variances, 0), (self.mean @ directions / scale) ** 2
        axes = list(zip(variances.tolist(), squares.tolist(), strict=True))

        def integrand(root: float) -> float:
            exponent = 0.0
            for variance, square in axes:
                ratio = 2 * root**2 * variance
                exponent += math.log1p(ratio) / 2 + root**2 * square / (1 + ratio)
            return -math.expm1(-exponent) / root**2

        return scale * float(quad(integrand, 0, np.inf)[0]) / math.sqrt(math.pi)

    def __add__(self, other: Any) -> RandomVector:
        other = RandomVector.of(other)
        if other.mean.size != self.mean.size:
            raise ValueError(f"cannot add vectors of sizes {self.mean.size} and {other.mean.size}")
        loading = np.zeros((self.mean.size, max(self.loading.shape[1], other.loading.shape[1])))
        for part in (self.loading, other.loading):
            loading[:, : part.shape[1]] += part
        return RandomVector(self.mean + other.mean, loading)

    __radd__ = __add__

    def __neg__(self) -> RandomVector:
        return RandomVector(-self.mean, -self.loading)

    def __sub__(self, other: Any) -> RandomVector:
        return self + -RandomVector.of(other)

    def __rsub__(self, other: Any) -> RandomVector:
        return -self + other

    def __matmul__(self, right: Array) -> RandomVector:
        return RandomVector(self.mean @ right, right.T @ self.loading)

    def __getitem__(self, index: Any) -> RandomVector:
        return self @ np.eye(self.mean.size)[index]

    def __repr__(self) -> str:
        return f"RandomVector(mean {listing(self.mean)}, covariance {listing(self.covariance)})"
