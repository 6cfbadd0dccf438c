"""How far inputs in range can move z, whatever the controller.

Along a direction d, write r(k) = d H A^k. Every run of the plant has ::

    d z(t) = r(t) x(0) + sum over k < t of r(k) (B u + offset + F w1)(t - 1 - k)

Put each input at the end of its range that makes its term least. That leaves, on every run ::

    d z(t) >= nearest(t) + N(t)

N(t) holds the random part of the start and the noise. It is normal with mean zero, and no input
changes it. So the face d z <= b holds with probability at most Phi((b - nearest) / deviation),
where deviation is the standard deviation of N(t).

A guarantee is for every start in a box and every noise in a box, so one of each is enough to refute
it. These are the centres.

The rows r(k) are enclosed for k < T by repeated squaring of A, so that each has been through only
log T products. For the rest, let S be the sum of the first T of the |r(k)|. As |r(k + T)| is at
most |r(k)| |A^T|, any v >= 0 with (S + v) |A^T| <= v bounds the sum of all the later ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers.guarantees.request import Request
from relations.linear.error_system import start_parts
from transys import LTISystem
from transys.support.balls import TINY, Balls, share
from transys.support.validation import Array

_NEGLIGIBLE = 1e-6  # of the response, for the part after step T


class Response(NamedTuple):
    """``rows[k]`` is r(k) for k < T, by direction. ``later`` bounds the sum of the other |r(k)|."""

    rows: Balls
    later: Array


class Reach(NamedTuple):
    """By step and direction: the range of the mean of z, and that of the standard deviation of N.

    The last entry holds for every step from T on. NaN means that nothing is known.
    """

    lowest: Array
    highest: Array
    least_deviation: Array
    most_deviation: Array


def powers(rows: Balls, A: Array, least_steps: int, most_steps: int = 0) -> Response:
    """``rows @ A^k`` for at least ``least_steps``, and for more while a stable A has not faded."""
    rows, power = rows[None], Balls.of(A)
    while (steps := len(rows.centre)) < least_steps or (
        2 * steps <= most_steps and _fading(rows, power)
    ):
        rows, power = Balls.stacked([rows, _times(rows, power)]), power @ power
    return Response(rows, _later(rows, power))


def reach(request: Request, response: Response) -> Reach:
    """The terms of the inequality, rounded outward."""
    opposite = Response(-response.rows, response.later)
    lowest, highest = _nearest(request, response), -_nearest(request, opposite)
    return Reach(lowest, highest, *_deviations(request, response))


def _fading(rows: Balls, power: Balls) -> bool:
    """Whether more steps would tighten the bound on the later ones. No proof rests on this."""
    if not np.isfinite(power.most).all() or abs(np.linalg.eigvals(power.centre)).max() > 0.99:
        return False
    so_far = rows.most.sum(axis=0)
    return bool((so_far @ power.most > _NEGLIGIBLE * so_far).any())


def _later(rows: Balls, power: Balls) -> Array:
    """The v above, or NaN for a direction that has none. Iteration proposes it."""
    so_far = rows.most.sum(axis=0) * (1 + share(len(rows.centre)))

    def carried(v: Array) -> Array:
        return (Balls.of((so_far + v) * (1 + share(1))) @ Balls.of(power.most)).most

    v = np.zeros_like(so_far)
    for _ in range(8):
        v = 1.5 * carried(v)
    return np.where((carried(v) <= v).all(axis=1, keepdims=True), v, np.nan)


def _times(rows: Balls, matrix: Balls) -> Balls:
    """``rows[k] @ matrix`` for each k, as one product."""
    steps, directions, n = rows.centre.shape
    product = rows.reshape(steps * directions, n) @ matrix
    return product.reshape(steps, directions, matrix.centre.shape[1])


def _all_steps(response: Response) -> Balls:
    """The rows, and then one that encloses each later row, and any sum of later rows."""
    later = Balls(np.zeros_like(response.later), response.later)
    return Balls.stacked([response.rows, later[None]])


def _before(terms: Array) -> Array:
    """At most the sum of ``terms[k, direction, :]`` over k < t, for each step t up to T. The last
    term, which stands for all later ones, goes to the last step."""
    lost = share(terms.shape[0] + terms.shape[2])
    sums = np.cumsum((terms - lost * abs(terms)).sum(axis=2), axis=0)
    return np.vstack([np.zeros_like(sums[:1]), sums[:-2], sums[-1:]])


def _pushes(request: Request) -> tuple[Array, Array, Array]:
    """A matrix and a range, for all that moves the mean: inputs, offset and bounded noise."""
    plant, limits = request.plant, request.limits
    held = np.zeros(0) if request.noise is None else request.noise.centre[: plant.F.shape[1]]
    matrix = np.hstack([plant.B, plant.offset[:, None], plant.F[:, : len(held)]])
    return matrix, np.hstack([limits.lower, 1, held]), np.hstack([limits.upper, 1, held])


def _nearest(request: Request, response: Response) -> Array:
    """At most the mean of d z, under any inputs in range."""
    rows, (matrix, lower, upper) = _all_steps(response), _pushes(request)
    gain = _times(rows, Balls.of(matrix))
    corners = [
        np.where((end == 0) | (limit == 0), 0, end * limit)  # an input may have no limit
        for end in (gain.low, gain.high)
        for limit in (lower, upper)
    ]
    pushed = _before(np.minimum.reduce(corners))
    start = Balls.of(start_parts(request.plant.initial)[0][:, None])
    free = _times(rows, start).low[..., 0]
    return free + pushed - (share(1) * (abs(free) + abs(pushed)) + TINY)


def _deviations(request: Request, response: Response) -> tuple[Array, Array]:
    """The least and the most that the standard deviation of N can be."""
    rows = _all_steps(response)
    least, most = _start_variance(request.plant, rows)
    if request.noise is None:
        gain = _times(rows, Balls.of(request.plant.F))
        least = least + _before(np.where(gain.least >= TINY, gain.least, 0) ** 2)
        most = most - _before(-(gain.most**2))
    least = np.minimum(least, TINY**-2)  # a sum that overflows is not infinite
    return np.sqrt(least) * (1 - share(2)), np.sqrt(most) * (1 + share(2))


def _start_variance(plant: LTISystem, rows: Balls) -> tuple[Array, Array]:
    """Bounds on r(t) Sigma r(t)', for the covariance Sigma of the start."""
    covariance = start_parts(plant.initial)[2]
    if not covariance.any():
        none = np.zeros(rows.centre.shape[:2])
        return none, none
    variance = (_times(rows, Balls.of(covariance))[..., None, :] @ rows[..., None])[..., 0, 0]
    return np.maximum(variance.low, 0), variance.most
