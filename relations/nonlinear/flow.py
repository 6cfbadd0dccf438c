"""The plant's motion near a nominal run, from each node to the next, enclosed once.

A step is cut into *substeps*, and each of those into short *pieces* of length h. The run's node is
followed through them in floating point, under its input and the middle of the noise. From each
computed point a true solution p(t) starts. Picard's test puts it in a box for the whole piece,
and Taylor's theorem bounds the *jump* from its end to the next computed point.

The plant's distance d from p, under an input that is du from the run's, then obeys ::

    dd/dt = J(t) (d, du) + r + w  =  J_mid(t) (d, du) + c + [(J - J_mid) (d, du) + (r + w - c)]

where r is the remainder, J(t) is in a ball about J_mid that is constant in each piece, and c is any
constant. Let P be at least the substep's length times |J|, by x. No transition matrix within the
substep exceeds exp(P), entry by entry, nor its integral over time the ``gain``. So at the end ::

    d  is in  transition (d, du, c) + shift  +-  (doubt |(d, du, c)| + gain |r + w - c| + jumps)

with each size at its greatest in the substep. ``transition`` is a product of Taylor polynomials of
degree 4, one for each of k pieces. With p = P / k it misses by at most exp(p)^k less the k-th power
of that polynomial, which is below k p^5 exp(P) / 120. That, its round-off, and J - J_mid are the
``doubt``. The ``shift`` is by how much the run's next node misses the last computed point.

A map is the case of one substep, with J for its transition and the identity for its gain.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from relations.linear.moments import SAFE, UNDERFLOW
from transys import CertificationError
from transys.intervals.enclosures import Dynamics
from transys.intervals.expressions import Expression, constant, derivatives, substituted, variable
from transys.support.balls import Balls, share
from transys.support.validation import Array, Mask

from .expansion import BallFunction, Expansion, expansion

_PIECES, _LEAST_PIECES = 64, 4  # in a step, and in a substep
_PICARD_ROUNDS, _INFLATION = 40, 1.25
_NUMBERS = 2**21  # of the Jacobians that are held at once
_FLOOR = 1e-60  # added to each entry of P, so that nothing in its series underflows unseen
_TAIL = 1e-6  # the share of an exponential that its series may leave out


class Flow(NamedTuple):
    """By node and substep. (p, u_bar) stays in ``box``, and J in ``slopes``."""

    box: Balls
    slopes: Balls
    transition: Array
    doubt: Array
    gain: Array
    jumps: Array
    shift: Array


def flow(source: Dynamics, x: Array, u: Array, following: Array, w: Array, substeps: int) -> Flow:
    """From each row of ``x`` to that of ``following``. ``w`` is the middle of the noise."""
    f = expansion(source.graph, source.states, source.inputs)
    with np.errstate(all="ignore"):
        if source.duration is None:
            found = _of_a_map(f, x, u, following, w)
        else:
            count = max(_NUMBERS // (_PIECES * x.shape[1] * len(f.variables)), 1)
            parts = [
                _of_an_ode(source, x[at], u[at], following[at], w, substeps)
                for at in (slice(first, first + count) for first in range(0, len(x), count))
            ]
            found = Flow(*map(_joined, zip(*parts, strict=True)))
        unknown = ~np.isfinite(found.doubt.sum(axis=(1, 2, 3)) + found.jumps.sum(axis=(1, 2)))
    if unknown.any():
        raise CertificationError(
            f"the nominal run cannot be enclosed in step {unknown.argmax()}: there the dynamics "
            "jump, branch, are undefined, or are too fast for the sampling time"
        )
    return found


def _joined(parts: tuple[Any, ...]) -> Any:
    return Balls.stacked(list(parts)) if isinstance(parts[0], Balls) else np.concatenate(parts)


def _points(values: Array) -> Balls:
    return Balls(values, np.zeros(values.shape))


def _of_a_map(f: Expansion, x: Array, u: Array, following: Array, w: Array) -> Flow:
    box = _points(np.hstack([x, u])[:, None])
    slopes, moved = f.slopes(box), f.values(box)
    identity = np.broadcast_to(np.eye(len(w)), (len(x), 1, len(w), len(w)))
    shift = moved.centre + w - following[:, None]
    lost = share(2) * (abs(moved.centre) + abs(w) + abs(following[:, None]))
    transition, doubt = np.block([slopes.centre, identity]), np.block([slopes.radius, 0 * identity])
    return Flow(box, slopes, transition, doubt, identity, moved.radius + lost, shift)


def _of_an_ode(
    source: Dynamics, x: Array, u: Array, following: Array, w: Array, substeps: int
) -> Flow:
    assert source.duration is not None
    pieces, (nodes, n) = max(_PIECES // substeps, _LEAST_PIECES), x.shape
    length = source.duration / substeps
    boxes, jumps, end = _solutions(source, x, u, w, substeps * pieces)
    boxes = boxes.reshape(nodes, substeps, pieces, -1)
    J = expansion(source.graph, n, source.inputs).slopes(boxes)
    slopes, identity = _hull(J), np.broadcast_to(np.eye(n), (nodes, substeps, n, n))

    most = length * np.block([slopes.most, identity]) * SAFE + _FLOOR
    P = most[..., :n]
    growth, mean_growth = _exponentials(P)
    left_out = np.linalg.matrix_power(P, 4) @ growth @ most / (120 * pieces**4)
    round_off = share(8 * (n + 2) * pieces) * np.block([growth, mean_growth @ most[..., n:]])
    varying = growth @ np.block([length * J.radius.mean(axis=2), 0 * identity])

    shift = np.zeros((nodes, substeps, n))
    shift[:, -1] = end - following
    jumps = growth @ jumps.reshape(nodes, substeps, pieces, n).sum(axis=2)[..., None]
    return Flow(
        box=_hull(boxes),
        slopes=slopes,
        transition=_transition(J.centre, length / pieces),
        doubt=(left_out + round_off + varying) * SAFE,
        gain=length * mean_growth * SAFE,
        jumps=(jumps[..., 0] + share(1) * abs(shift)) * SAFE,
        shift=shift,
    )


class _Piece(NamedTuple):
    """Functions of (x, B, u, w), for a solution from the point x that stays in the box B: two
    guesses at its end, where it can be on the way, and where it surely ends."""

    guess: BallFunction
    swept: BallFunction
    end: BallFunction


@functools.lru_cache(16)
def _piece(source: Dynamics, count: int) -> _Piece:
    """Time is scaled so that each of ``count`` pieces lasts 1."""
    assert source.duration is not None
    f, n = expansion(source.graph, source.states, source.inputs), source.states
    x, u = f.variables[:n], f.variables[n:]
    B, w = ([variable(kind, axis) for axis in range(n)] for kind in ("B", "w"))
    length = constant(source.duration) / count
    first = [length * (rate + push) for rate, push in zip(f.f, w, strict=True)]
    second = derivatives(first, rates := dict(zip(x, first, strict=True)))
    third = derivatives(second, rates)

    def over_B(terms: list[Expression]) -> list[Expression]:
        return substituted(terms, dict(zip(x, B, strict=True)))

    def series(*terms: list[Expression]) -> list[Expression]:
        return [
            sum((term / math.factorial(k) for k, term in enumerate(later, 1)), start)
            for start, *later in zip(x, *terms, strict=True)
        ]

    # Across a kink the third derivative is NaN, and the shorter series alone is left.
    short, long = series(first, over_B(second)), series(first, second, over_B(third))
    ends = [a("narrow", b) for a, b in zip(short, long, strict=True)]
    swept = [a + constant(0.5, 0.5) * b for a, b in zip(x, over_B(first), strict=True)]
    guess = series(first, second) + series(first, second, third)
    return _Piece(*(BallFunction(part, [*x, *B, *u, *w]) for part in (guess, swept, ends)))


def _solutions(
    source: Dynamics, x: Array, u: Array, w: Array, count: int
) -> tuple[Balls, Array, Array]:
    """By node and piece, a box for (p, u) and a bound on the jump; and the last computed points."""
    piece, points = _piece(source, count), [x]
    held = np.hstack([u, np.broadcast_to(w, x.shape)])
    for _ in range(count):
        guesses = piece.guess(_points(np.hstack([points[-1], points[-1], held]))).centre
        rough, fine = np.hsplit(guesses, 2)
        points.append(np.where(np.isfinite(fine), fine, rough))
    path, held = np.stack(points, axis=1), held[:, None].repeat(count, axis=1)
    starts, ends, inputs = path[:, :-1], path[:, 1:], held[..., : u.shape[1]]

    def given(B: Balls) -> Balls:
        return Balls(np.block([starts, B.centre, held]), np.block([0 * starts, B.radius, 0 * held]))

    # Picard: if x + [0, 1] g(B) is strictly inside B, the solution from x stays in the former.
    B = _points(starts)
    for _ in range(_PICARD_ROUNDS):
        swept = piece.swept(given(B))
        if (proved := _strictly_inside(swept, B)).all():
            break
        wider = _INFLATION * swept.radius + 1e-13 * abs(swept.centre) + 1e-100
        B = Balls(np.where(proved, B.centre, swept.centre), np.where(proved, B.radius, wider))
    end = piece.end(given(swept))
    jumps = np.where(proved, abs(end.centre - ends) + end.radius, np.nan)
    boxes = Balls(np.block([swept.centre, inputs]), np.block([swept.radius, 0 * inputs]))
    return boxes, jumps, path[:, -1]


def _strictly_inside(inner: Balls, outer: Balls) -> Mask:
    reach = (abs(inner.centre - outer.centre) + inner.radius) * SAFE
    return np.asarray((reach < outer.radius).all(axis=-1, keepdims=True))


def _hull(pieces: Balls) -> Balls:
    """For each substep, a ball that holds those of its pieces."""
    low, high = pieces.centre - pieces.radius, pieces.centre + pieces.radius
    centre = (low.min(axis=2) + high.max(axis=2)) / 2
    radius = (abs(pieces.centre - centre[:, :, None]) + pieces.radius).max(axis=2)
    return Balls(centre, radius * SAFE)


def _transition(J: Array, h: float) -> Array:
    """From (d, du, c) to d, through all the pieces of each substep."""
    nodes, substeps, pieces, n, q = J.shape
    identity, X = np.eye(n), h * J[..., :n]
    held = h * (identity + X @ (identity + X @ (identity + X / 4) / 3) / 2)
    found = np.broadcast_to(np.eye(n, q + n), (nodes, substeps, n, q + n))
    for piece in range(pieces):
        rate = J[:, :, piece, :, :n] @ found
        rate[..., n:q] += J[:, :, piece, :, n:]
        rate[..., q:] += identity
        found = found + held[:, :, piece] @ rate
    return found


def _exponentials(P: Array) -> tuple[Array, Array]:
    """For P > 0, at least exp(P), and at least the mean of exp(P t) over t from 0 to 1.

    Let S be either series up to the power k - 1, and R = P^k / k!. The next k terms are at most
    R S, and so on. So if R S <= t S, the whole is at most S / (1 - t). If not, the result is NaN.
    """
    identity, k = np.eye(P.shape[-1]), P.shape[-1] + 14
    mean = identity
    for order in range(k, 1, -1):
        mean = identity + P @ mean / order
    R, bounds = np.linalg.matrix_power(P, k) / math.factorial(k), []
    for S in identity + P @ mean, mean:  # the first has one more term, which does no harm
        converges = (R @ S * SAFE + UNDERFLOW <= _TAIL * S).all(axis=(-1, -2), keepdims=True)
        bounds.append(np.where(converges, S / (1 - _TAIL) * SAFE, np.nan))
    return bounds[0], bounds[1]
