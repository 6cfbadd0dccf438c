"""Bounds at every step on linear views of an error e' = A e + G w, round-off and tail included.

For a row v, let R_k be the computed v A^k, and d_k the round-off of its step. Then, exactly ::

    v e(t) = R_s e(t - s) + sum over k < s of (R_k G w(t-1-k) - d_k e(t-1-k)),   s = min(t, T)

Up to the horizon T this is the moment recursion, run on the rows. The terms that still hold e are
tiny, and are bounded by a crude bound on e that holds at all steps, which the same identity gives
for v = I once A^T contracts. Only matrix products are needed. For a large error that decays slowly,
``_leaping_ceiling`` gets there in far fewer.

Each step may also add S e(0), for a matrix S. That adds (sum over k < s of R_k) S e(0) to the view,
which is counted with the start's term, since the two may cancel.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from transys import Box, CertificationError
from transys.support.deadline import checkpoint
from transys.support.validation import Array, Indices

MAX_SIZE = 1000
MAX_STEPS = 2**18
SAFE = 1 + 1e-9  # covers the round-off in sums of positive terms
UNDERFLOW = 1e-150  # covers what is lost when a square rounds to 0
_SUMMING = 1e-10  # the share of its terms' sizes that a sum over MAX_STEPS steps can lose
_MAX_WORK = 4e11  # multiplications
_LARGE, _LEAP, _LEAPS = 120, 8, 7  # past so many states, leap: by that factor, so many times
_MAX_NUMBERS = 20_000_000
_FADED = 1e-9  # the horizon is where the rest of a view is below this share of its peak


class Slip(NamedTuple):
    """A vector that is no larger than ``fixed + share @ |e|``, entry by entry."""

    fixed: Array
    share: Array

    def at(self, size: Array) -> Array:
        """The bound, where |e| is at most ``size``."""
        return self.fixed + self.share @ size


class ErrorStep(NamedTuple):
    """e' = A e + G w + r, where r is unknown but no larger than ``defect`` in any coordinate.

    ``size_A`` and ``size_G`` hold, for each entry, the sum of the sizes of the terms that made it.
    Forming the matrices and multiplying by them loses at most the share ``unit`` of those sizes.
    A running controller's round-off adds at most ``slip @ |e|`` to r; see ``round_off``.
    With a matrix ``held``, each step adds ``held @ e(0)`` too.
    """

    A: Array
    G: Array
    size_A: Array
    size_G: Array
    unit: float
    defect: Array
    slip: Array | float = 0.0
    held: Array | None = None

    @property
    def loss(self) -> Array:
        """Besides the defect, a step is off by at most this times |e|."""
        return self.unit * self.size_A + self.slip


class ErrorStart(NamedTuple):
    """e(0) is the sum of four parts:

    - a point of the box with this ``centre`` and ``radius``;
    - ``generators @ g``, for some g with entries from -1 to 1;
    - a random vector of mean zero and this ``covariance``;
    - round-off, which moves the mean and the standard deviation of ``v @ e(0)`` by at most
      ``|v| @ doubt``.
    """

    centre: Array
    radius: Array
    generators: Array
    covariance: Array
    doubt: Array

    @property
    def size(self) -> Array:
        """For each coordinate, a bound on its RMS."""
        extent = abs(self.centre) + self.radius + abs(self.generators).sum(axis=1)
        return extent + np.sqrt(abs(np.diag(self.covariance))) + 2 * self.doubt


class Profile(NamedTuple):
    """Each view of the error is a number from ``low`` to ``high``, plus a variable of mean zero
    whose standard deviation is from ``least_std`` to ``std``. Entry i holds from step
    ``times[i]`` until the next entry's, and the last for ever. Columns are views."""

    times: Indices
    low: Array
    high: Array
    std: Array
    least_std: Array

    def entry(self, time: float) -> int:
        """The entry that covers a step."""
        return int(np.searchsorted(self.times, time, side="right")) - 1

    def coarsened(self, exact: int, growth: float) -> Profile:
        """Single steps up to ``exact``, then stretches that grow by the factor ``growth``."""
        last, times = int(self.times[-1]), [0]
        while times[-1] < last:
            longer = int(times[-1] * growth) if times[-1] >= exact else 0
            times.append(min(max(times[-1] + 1, longer), last))
        starts = np.unique([self.entry(time) for time in times])
        return Profile(
            times=self.times[starts],
            low=np.minimum.reduceat(self.low, starts),
            high=np.maximum.reduceat(self.high, starts),
            std=np.maximum.reduceat(self.std, starts),
            least_std=np.minimum.reduceat(self.least_std, starts),
        )


class _Share(NamedTuple):
    """What one source adds to each view: a number within ``radius`` of ``mean``, and a variance
    from ``least_variance`` to ``variance``. Rows are steps."""

    mean: Array
    radius: Array
    variance: Array
    least_variance: Array


class Moments:
    """The recursion for one stable error system.

    With ``noise``, a box that w never leaves, nothing is random and all standard deviations are 0.
    If ``quick``, the round-off of a large error is bounded more crudely.
    """

    def __init__(
        self,
        step: ErrorStep,
        start: ErrorStart,
        noise: Box | None = None,
        faded: float = _FADED,
        quick: bool = False,
    ) -> None:
        require_room(len(step.A))
        self.faded, self.quick = faded, quick
        self.step, self.start, self.noise = step, start, noise
        self.certain = noise is not None or not (step.size_G.any() or start.covariance.any())
        self._held_size = (
            np.zeros(len(step.A)) if step.held is None else abs(step.held) @ start.size
        )

    def _powers(self, rows: Array) -> Iterator[Array]:
        """Batches of ``rows @ A^k`` for k = 0, 1, ..., while the limits on the work allow."""
        A = self.step.A
        length = int(np.clip(2**20 // rows.size, 1, 64))
        for _ in range(int(min(MAX_STEPS, _MAX_WORK / rows.size / len(A))) // length):
            checkpoint()
            batch = np.empty((length, *rows.shape))
            for k in range(length):
                batch[k], rows = rows, rows @ A
            yield batch

    def _from_start(self, powers: Array) -> _Share:
        """R_k e(0), without its doubt."""
        start, unit, size = self.start, self.step.unit, abs(powers)
        extent = abs(start.centre) + start.radius + abs(start.generators).sum(axis=1)
        radius = size @ (start.radius + unit * extent) + abs(powers @ start.generators).sum(axis=2)
        variance = slack = np.zeros(powers.shape[:2])
        if start.covariance.any():
            variance = abs(((powers @ start.covariance) * powers).sum(axis=2))
            slack = 2 * unit * ((size @ abs(start.covariance)) * size).sum(axis=2)
        return _Share(powers @ start.centre, radius, variance + slack, variance - slack)

    def _from_one_step(self, powers: Array) -> _Share:
        """R_k (G w + r), for the w and r of one step."""
        step, size, zero = self.step, abs(powers), np.zeros(powers.shape[:2])
        gains, slack = powers @ step.G, step.unit * size @ step.size_G
        radius = size @ step.defect
        if self.noise is None:
            most, least = abs(gains) + slack, np.maximum(abs(gains) - slack, 0)
            return _Share(zero, radius, (most**2).sum(axis=2), (least**2).sum(axis=2))
        centre, half_width = self.noise.centre, self.noise.radius
        extent = abs(centre) + half_width
        radius = radius + abs(gains) @ (half_width + _SUMMING * extent) + 2 * slack @ extent
        return _Share(gains @ centre, radius, zero, zero)

    @cached_property
    def ceiling(self) -> Array:
        """For each coordinate of e, a bound on its RMS (or its size, if certain) at every step."""
        size = len(self.step.A)
        if self.quick and size > _LARGE and (bound := self._leaping_ceiling()) is not None:
            return bound
        from_start, from_pushes, variance = np.zeros((3, size))
        total, checked, steps = np.zeros((size, size)), 0, 0
        for powers in self._powers(np.eye(size)):
            start, added = self._from_start(powers), self._from_one_step(powers)
            reach = abs(start.mean) + start.radius + np.sqrt(start.variance)
            reach += 2 * abs(powers) @ self.start.doubt
            from_start = np.maximum(from_start, reach.max(axis=0))
            pushes = abs(added.mean) + added.radius + abs(powers) @ self._held_size
            from_pushes = from_pushes + pushes.sum(axis=0)
            variance = variance + added.variance.sum(axis=0)
            total, steps = total + abs(powers).sum(axis=0), steps + len(powers)
            if steps < 2 * checked:
                continue
            checked = steps
            carried = abs(powers[-1]) + total @ self.step.loss
            bound = _invariant_bound(from_start + from_pushes + np.sqrt(variance), carried)
            if bound is not None:
                return bound
        raise CertificationError(
            f"the error was not seen to contract in {steps:,} steps: it decays too slowly, or is "
            "too badly conditioned; choose K and L with more margin"
        )

    def _leaping_ceiling(self) -> Array | None:
        """The same as ``ceiling``, c, from a few dozen products.

        Sizes are RMS values, or greatest values if the error is certain. Say that ::

            e(t + N) = P e(t) + r,       |r| <= push + loss @ c

        which holds for N = 1. Let P_j be the computed j-th power of P, S the sum of the |P_j| for
        j < 8, and ``most`` their greatest. By the identity that heads this file:

        - the same holds for 8 N, with P_8, S push and S (loss + unit |P|);
        - e at the multiples of N is at most ``most`` times its bound at those of 8 N, plus that r.

        After some such leaps P is nearly 0. Then e at the multiples of N is at most the sum of its
        first value, |P| c and r, which closes the chain of bounds.
        """
        step, first, size = self.step, self.start.size, len(self.step.A)
        noise = np.ones(step.G.shape[1]) if self.noise is None else self.noise.magnitude
        P, loss, push = step.A, step.loss, 2 * step.size_G @ noise + step.defect + self._held_size
        # So far: c <= chain @ (the bound at the multiples of N) + fresh + carried @ c.
        chain, fresh, carried = np.eye(size), np.zeros(size), np.zeros((size, size))
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(_LEAPS):
                power, total, most = P, np.eye(size), np.eye(size)
                for _ in range(1, _LEAP):
                    checkpoint()
                    total, most, power = total + abs(power), np.maximum(most, abs(power)), power @ P
                # Products of tiny numbers are slow, so those are moved into the loss.
                push, loss = total @ push, total @ (loss + step.unit * abs(P)) + UNDERFLOW
                P = np.where(abs(power) < UNDERFLOW, 0, power)
                fresh, carried, chain = fresh + chain @ push, carried + chain @ loss, chain @ most
                if np.trace(chain @ abs(P)) < 1e-3:
                    closed = fresh + chain @ (first + push), carried + chain @ (abs(P) + loss)
                    if (bound := _invariant_bound(*(SAFE * part for part in closed))) is not None:
                        return bound
        return None

    def profile(self, rows: Array, size: Array, steps: float = np.inf) -> Profile:
        """The profile of ``rows @ e``. ``size`` is to ``rows`` what ``size_A`` is to A. After so
        many ``steps`` it may be far from tight."""
        return self._run(rows, size, np.zeros((0, len(self.step.A))), steps)[0]

    def _run(
        self, rows: Array, size: Array, starts: Array, steps: float = np.inf
    ) -> tuple[Profile, Array]:
        """The profile, and a bound on the length of the mean over the given values of e(0)."""
        unit = self.step.unit
        loss_in_a_step = self.step.loss @ self.ceiling + _SUMMING * self._held_size
        noise_sum = _RunningSum(np.zeros((len(_Share._fields), len(rows))))
        loss_sum = _RunningSum(unit * size @ self.ceiling)
        power_sum = _RunningSum(np.zeros(rows.shape))
        peak = np.zeros(len(rows))
        batches: list[Array] = []  # each holds the mean, radius, std and least_std
        lengths = []
        for powers in self._powers(rows):
            on_start, held = powers, np.zeros((1, *rows.shape))
            if self.step.held is not None:
                held = power_sum.before_each(powers) @ self.step.held
                on_start = powers + held
            start = self._from_start(on_start)
            added = np.stack(self._from_one_step(powers), axis=1)
            noise = _Share(*noise_sum.before_each(added).swapaxes(0, 1))
            lost = loss_sum.before_each(abs(powers) @ loss_in_a_step)
            lost = lost + (abs(powers) + abs(held)) @ self.start.doubt
            mean, radius = start.mean + noise.mean, start.radius + noise.radius + lost
            std = np.sqrt(start.variance + noise.variance) + lost
            least = np.sqrt(np.maximum(start.least_variance + noise.least_variance, 0)) - lost
            batches.append(np.array([mean, radius, std, least]))
            if len(starts):
                slack = lost + noise.radius + unit * abs(on_start) @ abs(starts).max(axis=0)
                longest = np.linalg.norm(on_start @ starts.T, axis=1).max(axis=1)
                lengths.append(longest + np.linalg.norm(slack, axis=1))
            peak = np.maximum(peak, (abs(mean) + radius + std).max(axis=0))
            rest = abs(powers[-1]) @ self.ceiling
            enough = len(batches) * len(mean) > min(steps, _MAX_NUMBERS / len(rows))
            if enough or (rest <= self.faded * peak).all():
                break
        # From the horizon on, the start's term is what is held, and R_T e(t - T), which the ceiling
        # bounds.
        last = _Share(*np.array(noise)[:, -1] + np.array(self._from_start(held[-1:]))[:, 0])
        rest = rest + lost[-1]
        batches[-1][:, -1] = (
            last.mean,
            last.radius + rest,
            np.sqrt(last.variance) + rest,
            np.sqrt(np.maximum(last.least_variance, 0)) - rest,
        )
        profile = rounded_outward(*np.concatenate(batches, axis=1), certain=self.certain)
        return profile, np.concatenate(lengths) if lengths else np.full(profile.times.size, np.inf)

    def lengths(self, view: Array, corners: Array) -> Array:
        """A bound on the RMS of ``||view @ e||`` at each step, the last for all later ones.

        ``corners`` is empty, or the vertices of the set of e(0) when the noise has mean zero. The
        length of the mean is convex in e(0), so it is greatest at one of them.
        """
        profile, by_corners = self._run(view, abs(view), corners)
        mean = np.linalg.norm(np.maximum(-profile.low, profile.high), axis=1)
        mean[:-1] = np.minimum(mean, by_corners)[:-1]
        return np.hypot(mean, np.linalg.norm(profile.std, axis=1)) * SAFE + UNDERFLOW


def require_room(size: int) -> None:
    """Refuse an error with too many states."""
    if size > MAX_SIZE:
        raise ValueError(f"the error has {size} states, past the limit of {MAX_SIZE}")


def rounded_outward(
    mean: Array, radius: Array, std: Array, least_std: Array, *, certain: bool
) -> Profile:
    """The profile with one entry for each step, widened by the round-off of its last sums."""
    radius = radius * SAFE + 2.0**-50 * abs(mean)
    if certain:
        std = least_std = np.zeros_like(std)
    else:
        std, least_std = std * SAFE + UNDERFLOW, np.maximum(least_std, 0) / SAFE
    return Profile(np.arange(len(mean)), mean - radius, mean + radius, std, least_std)


class _RunningSum:
    """A sum over steps that arrive in batches."""

    def __init__(self, initial: Array) -> None:
        self.total = initial

    def before_each(self, terms: Array) -> Array:
        """Add the terms, and return the sum as it stood before each one."""
        sums = np.cumsum(np.concatenate([self.total[None], terms]), axis=0)
        self.total = sums[-1]
        return sums[:-1]


def _invariant_bound(fresh: Array, carried: Array) -> Array | None:
    """A vector b with fresh + carried @ b <= b, if ``carried`` contracts.

    If e(t) is at most ``fresh`` plus ``carried`` times its earlier values, then b bounds it at
    every step, by induction on t.
    """
    if not np.isfinite(carried).all() or abs(np.linalg.eigvals(carried)).max() >= 0.5:
        return None
    bound = fresh
    for _ in range(10 * len(fresh) + 200):
        bound = 1.5 * (fresh + carried @ bound)
        if ((fresh + carried @ bound) * SAFE <= bound).all():
            return bound
    return None
