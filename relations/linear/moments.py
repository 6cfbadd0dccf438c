"""Bounds at every step on linear views of the error, round-off and the infinite tail included.

For a row v, let R_k be the computed v A^k, and d_k the round-off of its step. Then, exactly ::

    v e(t) = R_s e(t - s) + sum over k < s of (R_k G w(t-1-k) - d_k e(t-1-k)),   s = min(t, T)

Up to the horizon T this is the moment recursion, run on the rows. The terms that still hold e are
tiny, and are bounded by a crude bound on e that holds at all steps, which the same identity gives
for v = I once A^T contracts. Only matrix products are needed.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from transys import Box, CertificationError, Gaussian
from transys.geometry.sets import corners
from transys.support.validation import Array, Indices

from .error_system import ErrorSystem

MAX_SIZE = 1000
MAX_STEPS = 2**18
_MAX_WORK = 4e11  # multiplications
_MAX_NUMBERS = 20_000_000
_SAFE = 1 + 1e-9  # covers the round-off in sums of positive terms
_UNDERFLOW = 1e-150  # covers what is lost when a square rounds to 0


class Profile(NamedTuple):
    """Each view of the error is a number from ``low`` to ``high``, plus a variable of mean zero
    and of standard deviation at most ``spread``. Entry i holds from step ``times[i]`` until the
    next entry's, and the last for ever. Columns are views."""

    times: Indices
    low: Array
    high: Array
    spread: Array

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
        widest = (np.maximum.reduceat(side, starts) for side in (-self.low, self.high, self.spread))
        low, high, spread = widest
        return Profile(self.times[starts], -low, high, spread)


class Moments:
    """The recursion for one error system.

    With ``noise``, a box that w = (w1, w2) never leaves, nothing is random and all spreads are 0.
    """

    def __init__(self, error: ErrorSystem, noise: Box | None = None) -> None:
        if error.size > MAX_SIZE:
            raise ValueError(f"the error has {error.size} states, past the limit of {MAX_SIZE}")
        error.require_stable()
        self.error, self.noise = error, noise
        self.certain = noise is not None or not error.stochastic
        self.A, self.G, *_ = error.matrices
        plant, start, inject = error.plant, error.initial, error.injection
        # One rounding bound serves for forming the matrices and for multiplying by them.
        self.unit = 2.0**-52 * (error.size + sum(plant.B.shape) + sum(plant.E.shape) + 8)
        self.size_A, self.size_G = error.magnitudes()
        centre = start.centre if isinstance(start, Box) else start.mean
        radius = start.radius if isinstance(start, Box) else 0 * centre
        radius = radius + 2.0**-51 * (abs(centre) + radius) * (radius > 0)
        self.centre, self.radius = inject @ (centre - error.estimate), inject @ radius
        self.covariance = None
        if isinstance(start, Gaussian):
            self.covariance = inject @ start.covariance @ inject.T
        if noise is not None:
            width = self.G.shape[1]  # w2 does not reach a feedforward error
            self.push, self.wobble = noise.centre[:width], noise.radius[:width]

    def _powers(self, rows: Array) -> Iterator[Array]:
        """Batches of ``rows @ A^k`` for k = 0, 1, ..., while the limits on the work allow."""
        length = int(np.clip(2**20 // rows.size, 1, 64))
        for _ in range(int(min(MAX_STEPS, _MAX_WORK / rows.size / len(self.A))) // length):
            batch = np.empty((length, *rows.shape))
            for step in range(length):
                batch[step], rows = rows, rows @ self.A
            yield batch

    def _terms(self, powers: Array) -> tuple[Array, Array, Array, Array, Array, Array]:
        """The mean, radius and variance that the start gives, and that one step of noise adds."""
        size, zero = abs(powers), np.zeros(powers.shape[:2])
        slack = self.unit * (abs(self.centre) + self.radius)
        variance = zero
        if self.covariance is not None:
            variance = abs(((powers @ self.covariance) * powers).sum(axis=2))
            variance += 2 * self.unit * ((size @ abs(self.covariance)) * size).sum(axis=2)
        start = powers @ self.centre, size @ (self.radius + slack), variance
        gains, doubt = powers @ self.G, self.unit * size @ self.size_G
        if self.noise is None:
            return *start, zero, zero, ((abs(gains) + doubt) ** 2).sum(axis=2)
        extent = abs(self.push) + self.wobble
        wobble = abs(gains) @ (self.wobble + 1e-10 * extent) + 2 * doubt @ extent
        return *start, gains @ self.push, wobble, zero

    @cached_property
    def ceiling(self) -> Array:
        """For each coordinate of e, a bound on its RMS (or its size, if certain) at every step."""
        size = len(self.A)
        start, pushed, variance = np.zeros((3, size))
        total, checked, steps = np.zeros((size, size)), 0, 0
        for powers in self._powers(np.eye(size)):
            mean, radius, spread, push, wobble, added = self._terms(powers)
            start = np.maximum(start, (abs(mean) + radius + np.sqrt(spread)).max(axis=0))
            pushed, variance = (
                pushed + (abs(push) + wobble).sum(axis=0),
                variance + added.sum(axis=0),
            )
            total, steps = total + abs(powers).sum(axis=0), steps + len(powers)
            if steps < 2 * checked:
                continue
            checked, carried = steps, abs(powers[-1]) + self.unit * total @ self.size_A
            if np.isfinite(carried).all() and abs(np.linalg.eigvals(carried)).max() < 0.5:
                bound = fresh = start + pushed + np.sqrt(variance)
                for _ in range(10 * size + 200):
                    bound = 1.5 * (fresh + carried @ bound)
                    if ((fresh + carried @ bound) * _SAFE <= bound).all():  # so by induction on t
                        return bound
        raise CertificationError(
            f"the error was not seen to contract in {steps:,} steps: it decays too slowly, or is "
            "too badly conditioned; choose K and L with more margin"
        )

    def profile(self, weights: Array, view: Array) -> Profile:
        """The profile of the rows of ``weights @ view``, step by step up to the horizon."""
        return self._run(weights, view, np.zeros((0, len(self.A))))[0]

    def _run(self, weights: Array, view: Array, starts: Array) -> tuple[Profile, Array]:
        """The profile, and a bound on the length of the mean over the given values of e(0)."""
        lost = self.unit * abs(weights) @ abs(view) @ self.ceiling
        step_loss = self.unit * self.size_A @ self.ceiling
        sums, peak = np.zeros((4, 1, len(weights))), np.zeros(len(weights))
        sums[3], parts, lengths = lost, [], []
        for powers in self._powers(weights @ view):
            mean, radius, variance, *noise = self._terms(powers)
            added = np.array([*noise, abs(powers) @ step_loss])
            sums = np.cumsum(np.concatenate([sums[:, -1:], added], axis=1), axis=1)
            push, wobble, noise_variance, lost = sums[:, :-1]
            spread = np.sqrt(variance + noise_variance) + lost
            parts.append(np.array([mean + push, radius + wobble + lost, spread]))
            if len(starts):
                slack = lost + self.unit * abs(powers) @ abs(starts).max(axis=0)
                longest = np.linalg.norm(powers @ starts.T, axis=1).max(axis=1)
                lengths.append(longest + np.linalg.norm(slack, axis=1))
            peak = np.maximum(peak, abs(parts[-1]).sum(axis=0).max(axis=0))
            rest = abs(powers[-1]) @ self.ceiling
            if (rest <= 1e-9 * peak).all() or len(parts) * mean.size > _MAX_NUMBERS:
                break
        rest += lost[-1]
        parts[-1][:, -1] = push[-1], wobble[-1] + rest, np.sqrt(noise_variance[-1]) + rest
        centre, radius, spread = np.concatenate(parts, axis=1)
        radius = radius * _SAFE + 2.0**-50 * abs(centre)
        spread = (spread * _SAFE + _UNDERFLOW) * (not self.certain)
        found = Profile(np.arange(len(centre)), centre - radius, centre + radius, spread)
        return found, np.concatenate(lengths) if lengths else np.full(len(centre), np.inf)

    def lengths(self, view: Array) -> Array:
        """A bound on the RMS of ``||view @ e||`` at each step, the last for all later ones."""
        start, starts = self.error.initial, np.zeros((0, len(self.A)))
        if isinstance(start, Box) and self.noise is None:
            wide = np.count_nonzero(start.radius)
            if 0 < wide <= 10 and len(view) << wide <= 8192:
                starts = (corners(start) - self.error.estimate) @ self.error.injection.T
        profile, by_corners = self._run(np.eye(len(view)), view, starts)
        mean = np.linalg.norm(np.maximum(-profile.low, profile.high), axis=1)
        mean[:-1] = np.minimum(mean, by_corners)[:-1]
        return np.hypot(mean, np.linalg.norm(profile.spread, axis=1)) * _SAFE + _UNDERFLOW
