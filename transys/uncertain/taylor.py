"""Taylor models: matrices that are polynomials in d, give or take a rest, for all |d_i| <= 1.

Each operation gives a model that holds the true result at every d, if its operands do. Terms past
the degree move into the rest at their largest, as does the round-off of the coefficients. A rest
that is NaN or infinite says nothing: the result may not even be defined.

A model is for many boxes of parameters at once, and what it says of one never depends on another.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from transys.support.balls import TINY, share
from transys.support.validation import Array, Mask

_DOUBLINGS, _SLACK = 20, 1e-6
_SMALL = 64  # numbers in a term, up to which Python's loops would cost more than the arithmetic


class Monomials:
    """Those in so many ``variables`` up to a ``degree``, in order of degree. The first is 1."""

    def __init__(self, variables: int, degree: int) -> None:
        self.variables, self.degree = variables, degree
        factors = [
            chosen
            for count in range(degree + 1)
            for chosen in itertools.combinations_with_replacement(range(variables), count)
        ]
        self.exponents = np.array([[own.count(k) for k in range(variables)] for own in factors])
        self.degrees, self.count = np.array([len(own) for own in factors]), len(factors)
        self.never_negative = ~(self.exponents % 2).any(axis=1)
        numbers = {own: number for number, own in enumerate(factors)}
        # Monomial k times each of the first few gives these; a later one would pass the degree.
        self._products = [
            np.array([numbers[tuple(sorted(a + b))] for b in factors if len(a + b) <= degree])
            for a in factors
        ]
        order = np.argsort(products := np.concatenate(self._products), kind="stable")
        lengths = [len(own) for own in self._products]
        self._left = np.repeat(np.arange(self.count), lengths)[order]
        self._right = np.concatenate([np.arange(length) for length in lengths])[order]
        self._firsts = np.flatnonzero(np.diff(products[order], prepend=-1))

    def product(self, left: Array, right: Array, times: Callable[..., Array] = np.matmul) -> Array:
        """The terms of a product of polynomials, up to the degree. Terms are along axis 1."""
        if max(left.size, right.size) <= _SMALL * self.count:  # all pairs at once
            pairs = times(left[:, self._left], right[:, self._right])
            return np.add.reduceat(pairs, self._firsts, axis=1)
        if left[0].size > right[0].size:  # go through the terms of the smaller
            return self.product(right, left, lambda a, b: times(b, a))
        terms = times(left[:, :1], right)
        for k in 1 + np.flatnonzero(left[:, 1:].any(axis=(0, 2, 3))):
            products = self._products[k]
            terms[:, products] += times(left[:, k : k + 1], right[:, : len(products)])
        return terms

    def by_degree(self, terms: Array) -> Array:
        """The sums of the terms of each degree."""
        of_degree = 1.0 * (self.degrees == np.arange(self.degree + 1)[:, None])
        sums = of_degree @ terms.reshape(*terms.shape[:2], math.prod(terms.shape[2:]))
        return sums.reshape(*sums.shape[:2], *terms.shape[2:])

    def swing(self, terms: Array) -> tuple[Array, Array]:
        """How far below and above its first term a polynomial can be. Terms are along axis 1."""
        one_sided = self.never_negative[1:].reshape(-1, *[1] * (terms.ndim - 2))
        later, more = terms[:, 1:], 1 + share(self.count)
        below, above = (np.where(one_sided, np.maximum(s * later, 0), abs(later)) for s in (-1, 1))
        return below.sum(axis=1) * more, above.sum(axis=1) * more

    def at(self, d: Array) -> Array:
        """Their values at a point, or at each row."""
        return np.asarray(np.prod(np.asarray(d)[..., None, :] ** self.exponents, axis=-1))


monomials = functools.cache(Monomials)


class TaylorModel(NamedTuple):
    """``terms`` is by box, monomial, row and column; and ``rest`` by box, row and column. A number
    is a matrix of one entry. A model for one box broadcasts against one for many."""

    basis: Monomials
    terms: Array
    rest: Array

    @classmethod
    def constant(cls, basis: Monomials, value: Any, radius: Any = 0.0) -> TaylorModel:
        """For a number, a matrix, or a matrix for each box."""
        value = np.reshape(value, (1,) * (3 - np.ndim(value)) + np.shape(value))
        terms = np.zeros((len(value), basis.count, *value.shape[1:]))
        terms[:, 0] = value
        return cls(basis, terms, np.zeros(value.shape) + radius)

    @classmethod
    def between(cls, basis: Monomials, low: Array, high: Array) -> TaylorModel:
        """Any matrix with entries between these."""
        return cls.constant(basis, (low + high) / 2, (high - low) / 2 + _lost(abs(low) + abs(high)))

    @classmethod
    def blocks(cls, rows: list[list[TaylorModel]]) -> TaylorModel:
        """As ``np.block``."""
        boxes = max(len(part.rest) for row in rows for part in row)

        def joined(field: int) -> Array:
            def full(array: Any) -> Any:
                return array if len(array) == boxes else array.repeat(boxes, axis=0)

            lines = [_joined([full(part[field]) for part in row], -1) for row in rows]
            return _joined(lines, -2)

        return cls(rows[0][0].basis, joined(1), joined(2))

    @classmethod
    def stacked(cls, *parts: TaylorModel) -> TaylorModel:
        """Each above the next."""
        return cls.blocks([[part] for part in parts])

    def zeros(self, rows: int, columns: int) -> TaylorModel:
        """A matrix of them."""
        return self.constant(self.basis, np.zeros((rows, columns)))

    def like(self, value: Any) -> TaylorModel:
        """A model as it is, and anything else as an exact constant."""
        return value if isinstance(value, TaylorModel) else self.constant(self.basis, value)

    @property
    def shape(self) -> tuple[int, ...]:
        """The rows and the columns."""
        return self.rest.shape[1:]

    @property
    def centre(self) -> Array:
        """The polynomial at d = 0."""
        return self.terms[:, 0]

    @property
    def size(self) -> Array:
        """At least the size of each entry."""
        return (abs(self.terms).sum(axis=1) + self.rest) * (1 + share(self.basis.count))

    @property
    def ends(self) -> tuple[Array, Array]:
        """At most and at least each entry."""
        (below, above), rest = self.basis.swing(self.terms), self.rest + _lost(self.size)
        return self.centre - (below + rest), self.centre + (above + rest)

    @property
    def T(self) -> TaylorModel:
        """The transpose."""
        return self._replace(terms=self.terms.swapaxes(2, 3), rest=self.rest.swapaxes(1, 2))

    @property
    def polynomial(self) -> TaylorModel:
        """The polynomial alone, as a function of its own."""
        return self._replace(rest=np.zeros_like(self.rest))

    def part(self, rows: Any = slice(None), columns: Any = slice(None)) -> TaylorModel:
        """A block."""
        return self._replace(
            terms=self.terms[:, :, rows][..., columns], rest=self.rest[:, rows][..., columns]
        )

    def split(self, rows: int) -> tuple[TaylorModel, TaylorModel]:
        """The first rows, and the others."""
        return self.part(slice(rows)), self.part(slice(rows, None))

    def reshaped(self, rows: int, columns: int) -> TaylorModel:
        """The same entries, row by row."""
        terms = self.terms.reshape(*self.terms.shape[:2], rows, columns)
        return self._replace(terms=terms, rest=self.rest.reshape(len(self.rest), rows, columns))

    def accumulated(self, length: int) -> TaylorModel:
        """Running sums down the rows, which start again after every ``length`` of them."""

        def sums(array: Array) -> Array:
            groups = array.reshape(
                *array.shape[:-2], self.shape[0] // length, length, self.shape[1]
            )
            return groups.cumsum(axis=-2).reshape(array.shape)

        rest = sums(self.rest + share(length) * self.size) * (1 + share(length))
        return self._replace(terms=sums(self.terms), rest=rest)

    def truncated(self, basis: Monomials) -> TaylorModel:
        """To a degree that is no higher."""
        lower = TaylorModel(basis, self.terms[:, : basis.count], self.rest)
        return lower.widened(self._replace(terms=self.terms[:, basis.count :]).polynomial.size)

    def widened(self, radius: Array) -> TaylorModel:
        """With that much more rest."""
        return self._replace(rest=(self.rest + radius) * (1 + share(1)))

    def where(self, chosen: Mask, other: TaylorModel) -> TaylorModel:
        """This model for the ``chosen`` boxes, and the other for the others."""
        chosen = np.reshape(chosen, (-1, 1, 1))
        terms = np.where(chosen[:, None], self.terms, other.terms)
        return self._replace(terms=terms, rest=np.where(chosen, self.rest, other.rest))

    def __neg__(self) -> TaylorModel:
        return self._replace(terms=-self.terms)

    def __add__(self, other: Any) -> TaylorModel:
        other = self.like(other)
        terms = self.terms + other.terms
        rest = (self.rest + other.rest) * (1 + share(1)) + _lost(abs(terms).sum(axis=1))
        return self._replace(terms=terms, rest=rest)

    def __sub__(self, other: Any) -> TaylorModel:
        return self + -self.like(other)

    def __mul__(self, other: Any) -> TaylorModel:
        """Entry by entry."""
        return self._product(self.like(other), np.multiply, 1)

    def __matmul__(self, other: Any) -> TaylorModel:
        return self._product(self.like(other), np.matmul, self.shape[1])

    def _product(self, other: TaylorModel, times: Callable[..., Array], length: int) -> TaylorModel:
        basis = self.basis
        terms = basis.product(self.terms, other.terms, times)
        ours, theirs = (basis.by_degree(abs(side.terms)) for side in (self, other))
        from_degree = np.cumsum(theirs[:, ::-1], axis=1)  # the last degree, the last two, ...
        too_high = times(ours[:, 1:], from_degree[:, :-1]).sum(axis=1)
        ours, theirs, lost = ours.sum(axis=1), from_degree[:, -1], share(length + 2 * basis.count)
        rest = times(ours, other.rest + lost * theirs) + times(self.rest, theirs + other.rest)
        return self._replace(terms=terms, rest=(too_high + rest) * (1 + lost) + TINY)


def _joined(arrays: list[Array], axis: int) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis)


def _lost(size: Array) -> Array:
    return share(0) * size + TINY


def geometric_sum(X: Array, first: Array) -> Array:
    """At least first + X first + X X first + ..., for matrices with no negative entry; infinite
    where that is not shown. Either may be a stack of matrices.

    Any Y >= 0 with first + X Y <= Y is above every partial sum. Doubling proposes one.
    """
    with np.errstate(all="ignore"):
        total, power = np.eye(X.shape[-1]) + X, X
        for _ in range(_DOUBLINGS):
            if not (power > 1e-18 * total).any():
                break
            power = power @ power
            total = total + power @ total
        Y = total @ (first + _SLACK * total @ (first + TINY))
        holds = (first + X @ Y) * (1 + share(X.shape[-1] + 1)) <= Y
    return np.where(holds.all(axis=-2, keepdims=True), Y, np.inf)
