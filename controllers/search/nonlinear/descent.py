"""Improve gains that nearly fit, by descent on the estimate of their tube.

Reweighted LQG is quick, but only near the least tube. Here each entry of K and M moves along the
gradient of a soft maximum of the rows' shares, by Kingma and Ba's Adam. The gradient comes from
running the error's recursion backwards.
"""

from __future__ import annotations

import numpy as np

from transys.observers.linearised import Tables
from transys.support.validation import Array

from .estimate import Estimate, Linearisation, Response
from .reweighting import Gains

_ITERATIONS, _PATIENCE, _ENOUGH = 150, 25, 0.85  # a share of the room
_RATE, _MOMENTUM, _MEMORY = 0.03, 0.8, 0.97  # the first is a share of each entry
_SHARPNESS = 30  # of the soft maximum
_MAX_NUMBERS = 3e7  # of the responses, which are all kept


def descended(about: Linearisation, start: Gains, earlier: Gains | None = None) -> Gains:
    """The best gains on the way. It ends when at its recent pace they would not come to fit. It
    goes on from the K and M of an ``earlier`` descent along a like run, if there was one."""
    from scipy.ndimage import gaussian_filter1d

    if about.count * len(about.bounded) * (len(about.units) + about.p) > _MAX_NUMBERS:
        return start
    # Both gains in one array by slot, with M transposed below K.
    first, m = earlier or start, about.model.m
    gains = np.concatenate([first.K, first.tables.M.swapaxes(1, 2)], axis=1)
    gains, own = gains[about.slots], Tables(*(table[about.slots] for table in start.tables))
    scale = _shared(about, gaussian_filter1d(abs(gains), 4, axis=0, mode="nearest"))
    mean, square, best, history = 0 * gains, 0 * gains, start._replace(share=np.inf), []
    for iteration in range(1, _ITERATIONS + 1):
        K, M = gains[:, :m], gains[:, m:].swapaxes(1, 2)
        tables = own._replace(M=M, L=own.A @ M)
        with np.errstate(all="ignore"):
            estimate = Estimate(about, responses := list(about.responses(K, tables)))
            slope = scale * _shared(about, _gradient(estimate, responses, K, tables))
        if not np.isfinite(slope).all() or not slope.any():
            break
        if (share := estimate.shares.max()) < best.share:
            stored = Tables(*(table[: len(start.K)] for table in tables))
            best = Gains(share, K[: len(start.K)], stored, estimate.by_column(), start.weights)
        history.append(best.share)
        pace = history[-_PATIENCE] - best.share if iteration > _PATIENCE else np.inf
        if best.share < _ENOUGH or best.share - 2 * pace > 0.95 or pace < 0.01:
            break
        mean += (1 - _MOMENTUM) * (slope - mean)
        square += (1 - _MEMORY) * (slope**2 - square)
        typical = np.sqrt(square / (1 - _MEMORY**iteration))
        step = mean / (1 - _MOMENTUM**iteration) / (typical + 0.1 * typical.mean())
        gains = gains - _RATE * (1 - 0.8 * iteration / _ITERATIONS) * scale * step
    return best


def _shared(about: Linearisation, values: Array) -> Array:
    """With one value for each node of the turn that is repeated."""
    return about.course.steady(values.reshape(about.count, -1)).reshape(values.shape)


def _gradient(estimate: Estimate, responses: list[Response], K: Array, tables: Tables) -> Array:
    """By slot, with respect to K and to M transposed. Each name stands for the gradient with
    respect to the response that has it in ``Linearisation.responses``."""
    about, shares, n = estimate.about, estimate.shares, estimate.about.model.n
    urgency = (shares / shares.max()) ** _SHARPNESS
    prices = estimate.total_prices(urgency / urgency.sum() / about.rooms)
    x = x_hat = np.zeros((n, len(about.bounded)))
    variances, found = about.sigmas.remainders * about.random**2, []
    is_random = variances.any()
    for k, now in reversed(list(enumerate(responses))):
        used, place = slice(now.z.shape[1]), about.of_slot[k]
        x, x_hat = x[:, used], x_hat[:, used]
        z = np.vstack([about.A[k].T @ x, about.B[k].T @ (x + x_hat)])
        if about.watched[place] == k:
            rows = about.rows @ now.z
            slopes = np.sign(rows) * estimate.sources[used]
            if is_random:
                slopes += rows * variances[used] / (estimate.std[place, :, None] + 1e-300)
            z += about.rows.T * prices[place] @ slopes
        corrected = tables.A[k].T @ x_hat - K[k].T @ z[n:]
        found.append(np.vstack([-z[n:] @ now.corrected.T, now.innovation @ corrected.T]))
        sensed = about.C[k].T @ (tables.M[k].T @ corrected)
        x, x_hat = z[:n] + sensed, corrected - sensed
    return np.array(found[::-1])
