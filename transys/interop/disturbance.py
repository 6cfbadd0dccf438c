"""What a bounded disturbance of a continuous-time model does within one sampling period.

In dx/dt = A x + ... + F d, let d(t) be any measurable signal in a box, with centre c and radius r.
Over a period T it adds the integral of g(s) d(T - s) to the state, where g(s) = exp(A s) F. The set
of those integrals is enclosed in G W, for a matrix G and a box W.

1. Cut the period into short pieces. On a piece of length h, let p be the integral of g, and m the
   mean of d, which is in the box. The piece adds p m, plus the integral of (g - p / h) (d - c).
   Along a direction v, and for k disturbances, that *ripple* is at most

       sqrt(k h) (h / pi) sqrt(v' V v),    V = the integral of g' diag(r)^2 g'^T,

   by the inequalities of Cauchy-Schwarz and Wirtinger. Here g' = dg/ds.
2. Join neighbouring pieces into a few stretches. For one disturbance, let P be the sum of a
   stretch's p_i, and a_i shares that are at least 0 and add up to 1. Then

       sum p_i m_i = P (sum a_i m_i) + sum (p_i - a_i P) (m_i - c).

   The first term is P times a number in the box, as if d were *held* over the stretch. The
   second is at most sum |v' (p_i - a_i P)| r along v.
3. Those second terms and the ripples are the *rest*. It is boxed along the principal axes of g, so
   it adds nothing to a combination of states that the disturbance cannot move. Where that box
   is large, the states' own axes serve instead.

G has the held columns first, and then those of the rest. The exponentials that give each p are
those of ``sampled_flow``: proved for a small stiff model, and otherwise taken as exact. The sums,
the products and V are in floating point. Their round-off is not bounded, but allowed for: the rest
is widened by 1e-9 of how far d - c moves each state. Two things get no such allowance. The push of
c is taken as exact, like that of a held input. And a state that is moved less than 1e-150 times as
far as another may get no rest, since its entries of V underflow.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from transys.geometry.sets import Box
from transys.lti import LTISystem, Sampling
from transys.support.validation import Array

from .models import sampled_flow, sampled_noise

_STRETCHES, _MOST_HELD = (1, 2, 4, 8), 64
_SMALL_REST, _TOLERABLE_REST = 0.05, 0.25
_ROUND_OFF = 1e-9
_FEWEST_PIECES, _MOST_PIECES, _NUMBERS = 8, 256, 4_000_000


def under_disturbance(plant: LTISystem, bound: Box) -> LTISystem:
    """A sampled ``plant`` with G for its F. ``sampled_from.enclosure`` is then the box W."""
    assert plant.sampled_from is not None
    A, F, period = plant.sampled_from.A, plant.sampled_from.F, plant.sampled_from.period
    factor = sampled_noise(A, F * bound.radius, period) * math.sqrt(period)
    held, rest = _columns(A, F, period, bound.radius, *_axes(factor, principal=True))
    if not _is_within(_TOLERABLE_REST, rest, held, bound.radius):
        held, rest = _columns(A, F, period, bound.radius, *_axes(factor, principal=False))
    # The rest gets the size of the bound too, so that one number may bound all of w1.
    G = np.hstack([held, rest / (bound.magnitude.max() or 1)])
    source = Sampling(A, F, period, bound, held.shape[1] // F.shape[1], rest.shape[1])
    return plant.replace(F=G, sampled_from=source)


def _columns(
    A: Array, F: Array, period: float, radius: Array, axes: Array, along: Array
) -> tuple[Array, Array]:
    """The held columns and those of the rest, with as few stretches as leave a small rest."""
    pieces, ripple = _pieces(A, F, radius, period, along)
    for count in _STRETCHES:
        held, misfit = _stretches(pieces, count, along, radius)
        rest = axes * (ripple + misfit + _ROUND_OFF)
        if _is_within(_SMALL_REST, rest, held, radius) or 2 * held.shape[1] > _MOST_HELD:
            break
    return held, rest


def _is_within(share: float, rest: Array, held: Array, radius: Array) -> bool:
    """Whether the rest moves no state by more than that share of what the held columns do."""
    reach = abs(held) @ np.resize(radius, held.shape[1])
    return bool((abs(rest).sum(axis=1) <= share * reach).all())


def _axes(factor: Array, *, principal: bool) -> tuple[Array, Array]:
    """Axes, as columns, for the states that are moved; and the rows that give coordinates along
    them. ``factor`` is that of g's Gramian. Each state counts in units of how far it is moved."""
    unit = np.hypot.reduce(abs(factor), axis=1)  # a square could round to 0
    moved = np.flatnonzero(unit)
    turn = np.eye(moved.size)
    if principal and moved.size:
        turn = np.linalg.svd(factor[moved] / unit[moved, None])[0]
    axes, along = np.zeros((len(unit), moved.size)), np.zeros((moved.size, len(unit)))
    axes[moved], along[:, moved] = unit[moved, None] * turn, turn.T / unit[moved]
    return axes, along


def _octaves(A: Array, period: float) -> Iterator[tuple[float, float]]:
    """The starts and lengths of spans that cover the period. They are short where fast modes have
    not yet died away, and then double."""
    halvings = max(math.ceil(math.log2(abs(np.linalg.eigvals(A)).max() * period or 1)), 0)
    yield 0.0, period / 2**halvings
    for halving in range(halvings, 0, -1):
        yield period / 2**halving, period / 2**halving


def _pieces(A: Array, F: Array, radius: Array, period: float, along: Array) -> tuple[Array, Array]:
    """Step 1: p by piece, state and disturbance; and the sum of the ripples along each axis."""
    spans = list(_octaves(A, period))
    count = int(
        np.clip(_NUMBERS // (len(spans) * len(A) * max(F.shape)), _FEWEST_PIECES, _MOST_PIECES)
    )
    pieces, ripple = [], np.zeros(len(along))
    for start, length in spans:
        h, g = length / count, sampled_flow(A, start)[0] @ F if start else F
        flow, integral = sampled_flow(A, h)
        p, slope = integral @ g, sampled_noise(A, A @ g * radius, h)
        scale = math.sqrt(np.count_nonzero(radius) * h) * h / math.pi
        for _ in range(count):
            pieces.append(p)
            ripple += scale * np.linalg.norm(along @ slope, axis=1)
            p, slope = flow @ p, flow @ slope
    return np.array(pieces), ripple


def _stretches(pieces: Array, count: int, along: Array, radius: Array) -> tuple[Array, Array]:
    """Step 2: the held columns P, stretch by stretch; and the second terms along each axis."""
    held, misfit = [], np.zeros(len(along))
    for stretch in np.array_split(pieces, count):
        held.append(stretch.sum(axis=0))
        parts, whole = along @ (stretch * radius), along @ (held[-1] * radius)
        shares = np.maximum((parts * whole).sum(axis=1, keepdims=True), np.finfo(float).tiny)
        misfit += abs(parts - shares / shares.sum(axis=0) * whole).sum(axis=(0, 2))
    return np.hstack(held), misfit
