"""What floating point adds to a controller's loop, and how far that moves the plant.

Every controller that reads sensors takes a step of this form, with its gains as they are stored ::

    s = y - C x_hat                          the innovation
    u = u_bar + K (x_bar - (x_hat + M s))    the interface; M = 0 in the paper
    x_hat' = A x_hat + B u + offset + L s    the observer

In IEEE doubles, a sum of k products is off by at most k 2^-53 times the sum of their sizes, in
whatever order it is taken. A change of each entry of the model, of the reading or of a gain in its
last place does no more than one more term would. So the loop that runs is the exact one with a
disturbance on the reading, the input, the estimate and the state. ``one_step`` bounds each, by the
sizes of the signals. Clipping an input, if the observer is told, only shrinks its disturbance.

The signals are the nominal ones plus the error e, so the disturbances push e by at most
``fixed + share @ |e|``: a ``Slip``. Each method carries that through its own loop, and charges it
to its promise. ``added_to_certificate`` does so for a certificate Q.

The bound holds for sizes in any norm: the greatest value, the RMS, or the 64th moment's root. That
last is under 8 standard deviations for a Gaussian, and by Markov's inequality is exceeded fourfold
with a probability under 2^-128. So where a promise rests on normal tails, random signals count at
``SIGMAS`` standard deviations, and rounding its probability down covers the rest.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from relations.verdict import Verdict
from transys import Box, LTISystem
from transys.support.quiet import quiet
from transys.support.validation import Array
from transys.support.values import at_most

from .error_system import ErrorSystem, lyapunov, natural_scale, rounding_unit
from .moments import SAFE, UNDERFLOW, Slip

SIGMAS = 32.0
TOLERATED = 0.01  # of a margin that was left with no thought of round-off

DOUBLES = "the controller computes in IEEE doubles, whose round-off is counted"
"""What is left to assume, once round-off is counted."""

EXACT = "the interface and the observer are computed exactly"
"""A relation is between systems of real numbers. Its controller checks this, and drops it."""

UNCLIPPED = (
    "inputs are applied unclipped: the controller does not saturate them, and its observer may "
    "wind up behind an actuator that does"
)


class Signals(NamedTuple):
    """Bounds on the sizes of x_bar, u_bar, x_hat - x_bar, x - x_hat and (w1, w2).

    Each is a matrix, with a row for each entry. The bounds are linear, so columns stay apart.
    """

    nominal: Array
    planned: Array
    tracking: Array
    estimation: Array
    noise: Array
    one: Array  # a row: the size of the number 1, which multiplies the offset


class Disturbances(NamedTuple):
    """Bounds on what one step adds to y, to x_hat + M s, to u, to x_hat' and to x'."""

    reading: Array
    corrected: Array
    input: Array
    estimate: Array
    state: Array


def last_places(plant: Any, more_terms: int = 0) -> float:
    """The share of its terms' sizes that any of a step's sums can lose, twice over."""
    terms = plant.state_dimension + plant.input_dimension + len(plant.C) + more_terms
    return 2.0**-52 * (terms + 4)


def noise_sizes(plant: LTISystem, noise: Box | None, sigmas: float = 1.0) -> Array:
    """Of (w1, w2): that of their box, or so many standard deviations."""
    width = plant.F.shape[1] + plant.E.shape[1]
    return np.full(width, sigmas) if noise is None else noise.magnitude


def one_step(
    plant: LTISystem, K: Array, M: Array, L: Array, signals: Signals, more_terms: int = 0
) -> Disturbances:
    """For any gains whose entries are no larger than those of K, M and L."""
    A, B, C, F, E, K, M, L = map(abs, (plant.A, plant.B, plant.C, plant.F, plant.E, K, M, L))
    unit, tiny = last_places(plant, more_terms), UNDERFLOW * signals.one
    w1, w2 = np.split(signals.noise, [F.shape[1]])
    estimate = signals.nominal + signals.tracking
    x = estimate + signals.estimation

    reading = unit * (C @ (x + estimate) + E @ w2) + tiny
    innovation = C @ signals.estimation + E @ w2 + reading
    correction = M @ innovation
    corrected = unit * (estimate + correction) + tiny
    u = signals.planned + K @ (signals.tracking + correction + corrected)
    driven = B @ u + abs(plant.offset)[:, None] * signals.one
    return Disturbances(
        reading=reading,
        corrected=corrected,
        input=unit * u + K @ corrected + tiny,
        estimate=unit * (A @ estimate + driven + L @ innovation) + tiny,
        state=unit * (A @ x + driven + F @ w1) + tiny,
    )


def slips(
    plant: LTISystem,
    gains: tuple[Array, Array, Array],
    sizes: tuple[Array, Array, Array],
    sigmas: float = 1.0,
    more_terms: int = 0,
) -> tuple[Slip, Slip]:
    """The push on e = (x_hat - x_bar, x - x_hat) in a step, and what u is off by in that step.

    ``gains`` is K, M and L, and ``sizes`` bounds x_bar, u_bar and (w1, w2) at all steps. The
    nominal state may be stepped in floating point too, which loses no more than the estimate does.
    The error counts at ``sigmas`` times the size that it will be given.
    """
    n, one = plant.state_dimension, np.eye(1, 1 + 2 * plant.state_dimension)
    nominal, planned, noise = (size[:, None] * one for size in sizes)
    tracking, estimation = np.split(np.eye(2 * n, 1 + 2 * n, 1), 2)
    signals = Signals(nominal, planned, tracking, estimation, noise, one)
    added, (K, M, L) = one_step(plant, *gains, signals, more_terms), map(abs, gains)
    on_input = added.input + K @ (M @ added.reading)
    on_estimate = added.estimate + L @ added.reading
    push = np.vstack(
        [abs(plant.B) @ on_input + on_estimate + added.estimate, on_estimate + added.state]
    )
    return Slip(push[:, 0], sigmas * push[:, 1:]), Slip(on_input[:, 0], sigmas * on_input[:, 1:])


def added_to_certificate(
    plant: LTISystem,
    K: Array | None,
    L: Array | None,
    Q: Array,
    sizes: tuple[Array, Array, Array],
    lifting: Array | float = 0.0,
    more_terms: int = 0,
) -> float:
    """A bound on how far round-off moves z at any step, or on the RMS of that, where Q bounds the
    exact loop's error. It is infinite if none is found.

    With no ``L``, the error is x - x_bar alone. ``sizes`` is as for ``slips``. ``lifting`` is the
    size of the terms of x_bar's step, where that is a smaller model's.
    """
    n, no_gain = plant.state_dimension, np.zeros(plant.C.T.shape)
    K, observer = np.zeros(plant.B.T.shape) if K is None else K, no_gain if L is None else L
    error = ErrorSystem(plant, K, observer, np.zeros(n), None)
    A, size_A, rows = error.matrices.A, error.magnitudes()[0], abs(error.matrices.C)
    (fixed, share), _ = slips(plant, (K, no_gain, observer), sizes, 1.0, more_terms)
    fixed = fixed + np.tile(last_places(plant, more_terms) * (sizes[0] + lifting), 2)
    if L is None:  # the two pushes fall on the one error
        A, size_A, rows = A[:n, :n], size_A[:n, :n], rows[:, :n]
        fixed, share = fixed[:n] + fixed[n:], share[:n, :n] + share[n:, :n]
    unit, size = rounding_unit(plant, len(A)), np.sqrt(abs(np.diag(Q)))
    with np.errstate(all="ignore"):
        reach = _reach(A, size_A, unit, Slip(fixed, share), size)
        return float(np.linalg.norm(rows @ reach) * SAFE) if np.isfinite(reach).all() else np.inf


def _reach(A: Array, size_A: Array, unit: float, slip: Slip, size: Array) -> Array:
    """How far the running error can be from the exact one, whose entries are within ``size``.

    That gap obeys d' = A d + r. ``size_A`` and ``unit`` are as in ``ErrorStep``. Let r r' <= D, and
    d(0) d(0)' too, and rate < 1. By the lemma of ``ellipsoids``, d d' <= P / (1 - rate) if ::

        P - A P A' / rate >= D,        P >= 0

    A Lyapunov equation proposes P, for twice D. Gershgorin's discs decide, round-off included.
    """
    count, unbounded = len(A), np.full(len(A), np.inf)
    rate = (1 + abs(np.linalg.eigvals(A)).max() ** 2) / 2
    if not rate < 1:
        return unbounded
    push = 2 * slip.at(size) + UNDERFLOW
    # No entry is pushed by much less than the others bring it, which keeps P well scaled.
    push = push + np.sqrt(1 - rate) * natural_scale(A, push**2)
    if not np.isfinite(push).all():
        return unbounded
    scale = np.exp2(np.ceil(np.log2(push)))  # in these units, r r' <= count I
    A, size_A = (matrix * scale / scale[:, None] for matrix in (A, size_A))
    twice_D = 2 * count * np.eye(count)
    with quiet():
        P = lyapunov(A / np.sqrt(rate), twice_D)
    miss = abs(P - A @ P @ A.T / rate - twice_D)
    miss += 2 * unit * (abs(P) + size_A @ abs(P) @ size_A.T / rate + twice_D)
    if not (miss.sum(axis=1).max() * SAFE <= count and _is_positive(P, unit)):
        return unbounded
    reach = scale * np.sqrt(np.diag(P) / (1 - rate)) * SAFE
    return reach if (slip.at(size + reach) <= scale).all() else unbounded


def _is_positive(P: Array, unit: float) -> bool:
    """Whether P is positive definite, by more than an eigenvalue's round-off."""
    size = np.sqrt(abs(np.diag(P)))
    return bool(np.linalg.eigvalsh(P / np.outer(size, size))[0] > unit * len(P))


def blamed(added: float) -> str:
    """The cause of a refusal, where round-off may move z by that much."""
    effect = f"move z by {added:.3g}" if np.isfinite(added) else "grow without bound"
    return (
        f"round-off, which may {effect}: the controller hangs on the last digits of its numbers. "
        "Move the origin closer, use smaller gains, or drop a sensor that repeats another"
    )


def counted_in(verdict: Verdict, added: float, precision: float) -> Verdict:
    """A relation's verdict, for a controller whose round-off moves z by at most ``added``. That
    must be a small share of the ``precision`` for which its user has left room."""
    if not verdict:
        return verdict
    if not added <= TOLERATED * precision:
        detail = f"a precision of {precision:.3g} is spoilt by {blamed(added)}"
        return Verdict.failure("round-off", detail, {"round-off": added})
    return replace(
        verdict,
        detail=f"{verdict.detail}; round-off adds at most {at_most(added)}",
        assumptions=tuple(DOUBLES if line == EXACT else line for line in verdict.assumptions),
    )


def until_saturation(verdict: Verdict) -> Verdict:
    """A verdict about unclipped inputs, for a controller that saturates them. The two loops are
    the same until it first does."""
    if not verdict:
        return verdict
    return replace(
        verdict,
        detail=f"{verdict.detail}; each run counts until an input first saturates",
        assumptions=tuple(line for line in verdict.assumptions if line != UNCLIPPED),
    )
