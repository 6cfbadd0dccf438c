"""States for a matrix of transfer functions.

Each denominator gets a companion form, in units that balance it. So time constants that are far
apart, or far from 1, stay in blocks of their own or within one well-scaled block. The channels of
one output share their states if they have the same denominator; or those of one input do, if that
needs fewer.

A pole that several blocks still have in common is harmless if it decays. If not, no controller
could move or see its copies, so they are taken out of the sampled plant. A test of rank proposes
which, and can take slow poles that differ for copies. So the smaller plant is accepted only if it
has the transfer function of the larger. Each channel is compared at the frequency of each such
pole, and ever nearer to the unit circle. A distance d stands for about 1 / d steps of the response.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from transys.lti import same_entries
from transys.support.validation import Array

from .survey import require_same, surveyed

_SLOW = 1 - 1e-4  # a mode that keeps this share in a step is taken not to decay
_UNREACHED = 1e-9, 1e-11, 1e-13  # for the test of rank, the boldest first
_DISTANCES = np.array([1, 1e-1, 1e-2, 1e-3, 1e-4])  # from the unit circle
_SAME_RESPONSE = np.array([1e-7, 1e-7, 1e-7, 1e-7, 1e-6])[:, None, None]  # at each of those

Polynomial = list[Any]  # the highest power first
Matrices = tuple[Array, Array, Array]  # A, B and C


class Channel(NamedTuple):
    """From the input ``column`` to the output ``row``, with the delay that is numbered ``late``."""

    row: int
    column: int
    numerator: Polynomial
    denominator: Polynomial
    late: int


class Block(NamedTuple):
    """States with dynamics A. Each of ``driven`` is a channel with its column of B, each of
    ``read`` a channel with its row of C, and each of ``through`` a channel with its D."""

    A: Array
    driven: list[tuple[Channel, Array]]
    read: list[tuple[Channel, Array]]
    through: list[tuple[Channel, Any]]


class _Shape(NamedTuple):
    """A channel's degrees, and its denominator at each point of the survey."""

    zeros: int
    poles: int
    seen: tuple[tuple[float, ...], ...]


def blocks(channels: list[Channel], is_discrete: bool) -> list[Block]:
    """For the channels that are not zero."""
    rows = surveyed("channels", [(c.numerator, c.denominator) for c in channels])
    shaped = [_shaped(*pair) for pair in zip(channels, zip(*rows, strict=True), strict=True)]
    live = [(channel, shape) for channel, shape in shaped if shape.zeros >= 0]

    def grouped(key: Callable[[Channel], Any]) -> dict[Any, list[tuple[Channel, _Shape]]]:
        groups: dict[Any, list[tuple[Channel, _Shape]]] = {}
        for channel, shape in live:
            groups.setdefault((key(channel), shape.seen), []).append((channel, shape))
        return groups

    by_output, by_input = grouped(lambda c: c.row), grouped(lambda c: (c.column, c.late))
    sizes = [sum(group[0][1].poles for group in way.values()) for way in (by_output, by_input)]
    shares_input = sizes[1] < sizes[0]
    groups = by_input if shares_input else by_output
    return [_block(group, shares_input, is_discrete) for group in groups.values()]


def _degree(polynomial: Polynomial) -> int:
    return max((k for k, value in enumerate(polynomial[::-1]) if value), default=-1)


def _shaped(channel: Channel, seen: Any) -> tuple[Channel, _Shape]:
    """With as many coefficients above as below."""
    zeros, poles = (max(map(_degree, side)) for side in zip(*seen, strict=True))
    if zeros >= 0:  # where a numerator passes through 0, python-control gives it the denominator 1
        usual = next(below for above, below in seen if any(above))
        seen = [
            (above, usual if not any(above) and below == [1] else below) for above, below in seen
        ]
        if len(channel.denominator) == 1 and same_entries(channel.numerator, [0.0]):
            channel = channel._replace(denominator=usual)
    where = f"from input {channel.column} to output {channel.row}"
    if min(_degree(denominator) for _, denominator in seen) < max(poles, 0):
        fault = "is zero" if poles < 0 else "loses its highest power within the ranges"
        raise ValueError(f"the denominator {where} {fault}")
    if zeros > poles:
        raise ValueError(
            f"the transfer function {where} is improper: its numerator has degree {zeros}, and its "
            f"denominator {poles}. Coefficients run from the highest power down"
        )
    for polynomial, degree in (channel.numerator, zeros), (channel.denominator, poles):
        for value in polynomial[: max(len(polynomial) - 1 - degree, 0)]:
            require_same([value], [0.0])
    above, below = (([0.0] * poles + side)[-poles - 1 :] for side in channel[2:4])
    denominators = tuple(tuple(denominator[-poles - 1 :]) for _, denominator in seen)
    return channel._replace(numerator=above, denominator=below), _Shape(zeros, poles, denominators)


def _block(group: list[tuple[Channel, _Shape]], shares_input: bool, is_discrete: bool) -> Block:
    (first, shape), n = group[0], group[0][1].poles
    centre = [value / shape.seen[0][0] for value in shape.seen[0]]
    # The poles of a quickly sampled model crowd about 1, and are told apart in powers of z - 1.
    origin = float(is_discrete and n > 0 and -centre[1] > n / 2)
    unit = np.array(_balancing_units(_about(origin, centre)))
    below = np.array(_about(origin, first.denominator)) / first.denominator[0]
    A, tails, through = np.eye(n, k=1), [], []
    for channel, own in group:
        require_same(channel.denominator, first.denominator)
        above = np.array(_about(origin, channel.numerator)) / first.denominator[0]
        if own.zeros == n:
            through.append((channel, above[0]))
            above = above - above[0] * below
        tails.append((channel, above[1:] / unit))
    if not n:
        return Block(A, [], [], through)
    A[:, 0] = -below[1:]
    A, head = A * unit / unit[:, None] + origin * np.eye(n), [(first, np.eye(n)[0])]
    return Block(A.T, head, tails, through) if shares_input else Block(A, tails, head, through)


def _about(origin: float, polynomial: Polynomial) -> Polynomial:
    """In powers of z - origin, by Horner's scheme."""
    found = list(polynomial)
    for end in range(len(found) if origin else 0, 1, -1):
        for k in range(1, end):
            found[k] = found[k] + origin * found[k - 1]
    return found


def _balancing_units(monic: Polynomial) -> list[float]:
    """Powers of two: 1, and then the products of the sizes of the fastest poles. The least concave
    curve over the coefficients' logarithms, Newton's polygon, gives those."""
    powers = np.flatnonzero(monic).tolist()
    heights, corners = np.log2(np.abs(np.array(monic)[powers])).tolist(), [0]
    while (last := corners[-1]) < len(powers) - 1:
        slopes = [
            (heights[k] - heights[last]) / (powers[k] - powers[last])
            for k in range(last + 1, len(powers))
        ]
        corners.append(last + 1 + slopes.index(max(slopes)))
    hull = np.array([powers, heights])[:, corners]
    return np.exp2(np.round(np.interp(np.arange(len(monic) - 1), hull[0], hull[1]))).tolist()


def without_copies(A: Array, B: Array, C: Array, own: int) -> Matrices:
    """A sampled plant without the modes that do not decay, and that no input moves or no output
    shows. Only the first ``own`` states may go. If that changes the response, none does."""
    for unreached in _UNREACHED:
        A_m, B_m, C_m = _without_unmoved(A, B, C, own, unreached)
        A_t, C_t, B_t = _without_unmoved(A_m.T, C_m.T, B_m.T, own - len(A) + len(A_m), unreached)
        if len(A_t) == len(A):
            break
        if len(A_t) and _responds_alike((A, B, C), found := (A_t.T, B_t.T, C_t.T), own):
            return found
    return A, B, C


def _responds_alike(larger: Matrices, smaller: Matrices, own: int) -> bool:
    """A channel's size at a distance is its greatest from there outward, and at least that at 0.01.
    A channel that is zero is held to the others of its output, and of its input."""
    poles = np.linalg.eigvals(larger[0][:own, :own])
    for angle in np.unique(abs(np.angle(poles[abs(poles) > _SLOW])).round(4)):
        points = np.exp(1j * angle + _DISTANCES * (0.8 + 0.6j))  # aslant, to miss real poles
        before, after = (
            np.array([C @ np.linalg.solve(z * np.eye(len(A)) - A, B) for z in points])
            for A, B, C in (larger, smaller)
        )
        size = np.maximum(np.maximum.accumulate(abs(before)), abs(before[:3]).max(axis=0))
        others = np.minimum(size.max(axis=2, keepdims=True), size.max(axis=1, keepdims=True))
        if not (abs(after - before) <= _SAME_RESPONSE * np.where(size > 0, size, others)).all():
            return False
    return True


def _without_unmoved(A: Array, B: Array, C: Array, own: int, unreached: float) -> Matrices:
    """From rest, such modes keep V x at 0. So some states follow from the others."""
    from scipy.linalg import null_space, qr, schur

    unit, scaled_B = _reach(A, B)
    T, Z, slow = schur((A * unit / unit[:, None]).T, sort=lambda a, b: np.hypot(a, b) > _SLOW)
    reached, fresh = np.zeros((slow, 0)), Z[:, :slow].T @ scaled_B
    while fresh.size and len(reached.T) < slow:
        for _ in range(2):
            fresh = fresh - reached @ (reached.T @ fresh)
        axes, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        axes = axes[:, sizes > unreached]
        reached, fresh = np.c_[reached, axes], T[:slow, :slow].T @ axes
    if len(reached.T) >= slow:
        return A, B, C
    V = (Z[:, :slow] @ null_space(np.r_[reached.T, np.zeros((1, slow))])).T
    gone = qr(V[:, :own], pivoting=True)[2][: len(V)]
    kept, embedding = np.setdiff1d(np.arange(len(A)), gone), np.eye(len(A))
    embedding[gone] = -np.linalg.lstsq(V[:, gone], V, rcond=None)[0] * unit[gone, None] / unit
    return A[kept] @ embedding[:, kept], B[kept], C @ embedding[:, kept]


def _reach(A: Array, B: Array) -> tuple[Array, Array]:
    """How far the inputs move each state, and B in those units; whatever the inputs' own are."""
    growth = max(abs(np.linalg.eigvals(A)).max(), 1)
    response = [B]
    for _ in range(2 * len(A) - 1):
        response.append(A @ response[-1] / growth)
    moved = np.linalg.norm(response, axis=0)
    weights = np.ones(B.shape[1])
    for _ in range(30):
        unit = np.linalg.norm(moved * weights, axis=1)
        unit = np.where(unit > 0, unit, 1)
        sizes = np.linalg.norm(moved / unit[:, None], axis=0)
        weights = 1 / np.where(sizes > 0, sizes, 1)
    return unit, B * weights / unit[:, None]
