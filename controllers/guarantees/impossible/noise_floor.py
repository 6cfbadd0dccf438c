"""How much of z no controller can foresee, whatever its inputs and their range.

*Gaussian noise.* Given the measurements before step t, which fix all the inputs so far, d z(t) is
normal with the variance of the Kalman predictor. Telling the controller x(t - h) too can only lower
that. Then the last h steps' noises w1 and w2, stacked, are all that is unknown ::

    d z(t) = g w1 + known,      the measurements = Y w1 + E w2 + known

Take any change e of w1, and the least change of w2 that hides it from the sensors. The noise's
component along that pair is independent of the measurements. So, for every e ::

    variance >= (g e)^2 / (|e|^2 + (Y e)' (E E')^-1 (Y e))

The best e gives the predictor's variance. Floating point proposes it, and the bound is worked out
with round-off enclosed. A sensor with no noise of its own hides nothing, so e is 0 in every entry
that such a sensor can see.

*Bounded noise.* Once u(t - 1) is chosen, w1(t - 1) can still move d z(t) across a range as wide as
|d H F| times the widths of its box.
"""

from __future__ import annotations

import contextlib

import numpy as np

from transys import Box, LTISystem
from transys.support.balls import TINY, Balls, share
from transys.support.validation import Array, Mask

from .reach import powers

_HORIZONS = (1, 2, 3, 4, 6, 8, 16, 32, 64, 128, 256)
_MOST_UNKNOWNS = 512


def swing(plant: LTISystem, noise: Box, rows: Balls) -> Array:
    """For each of the ``rows`` d H, at most the width of that range under bounded noise."""
    widths = (noise.upper - noise.lower)[: plant.F.shape[1]] * (1 - share(1))
    moves = Balls.of((rows @ Balls.of(plant.F)).least) @ Balls.of(widths[:, None])
    return moves.least[:, 0]


def floor(plant: LTISystem, rows: Balls, steps: int) -> Array:
    """By step up to ``steps``, and for each of the ``rows`` d H, at most the standard deviation of
    the prediction error. The last entry holds for later steps too."""
    found = np.zeros((steps + 1, len(rows.centre)))
    width = max(plant.F.shape[1], len(plant.C), len(rows.centre))
    horizons = [h for h in _HORIZONS if h <= max(min(steps, _MOST_UNKNOWNS // width), 1)]
    whitened, exact = _sensors(plant)
    z, noisy_y, exact_y = (
        powers(part, plant.A, horizons[-1]).rows @ Balls.of(plant.F)
        for part in (rows, whitened, Balls.of(plant.C[exact]))
    )
    for h in horizons:
        unseen = ~_measured(exact_y, h).most.any(axis=0)
        g = Balls.stacked([z[lag].T for lag in range(h)])[unseen].T
        found[h:] = np.fmax(found[h], _deviation(g, _measured(noisy_y, h)[:, unseen]))
    return found


def _sensors(plant: LTISystem) -> tuple[Balls, Mask]:
    """The rows W C of sensors whose noise W E has a covariance of at least I, and which sensors are
    taken as exact instead: all of them, if some share their noise."""
    noisy = np.count_nonzero(plant.E, axis=1) > 0
    with contextlib.suppress(np.linalg.LinAlgError):
        size = abs(plant.E[noisy]).max(axis=1)
        scaled = plant.E[noisy] / size[:, None]
        W = Balls.of(np.linalg.inv(np.linalg.cholesky(scaled @ scaled.T)) / size * (1 + 1e-6))
        noise = W @ Balls.of(plant.E[noisy])
        if _exceeds_identity(noise @ noise.T):
            return W @ Balls.of(plant.C[noisy]), ~noisy
    return Balls.of(plant.C[:0]), np.ones_like(noisy)


def _exceeds_identity(covariance: Balls) -> bool:
    """Whether Gershgorin's discs put every eigenvalue above 1."""
    size = len(covariance.centre)
    others = np.where(np.eye(size, dtype=bool), 0, covariance.most).sum(axis=1)
    return bool((np.diag(covariance.low) >= (1 + others) * (1 + share(size))).all())


def _measured(impulse: Balls, h: int) -> Balls:
    """Y, from ``impulse[k]`` = C A^k F. Its block (i, j) is the effect of w1(t - 1 - j) on
    y(t - 1 - i), which is none unless the noise came first."""
    _, sensors, noises = impulse.centre.shape
    padded = Balls.stacked([Balls.of(np.zeros((1, sensors, noises))), impulse])
    lag = np.maximum(np.arange(h) - np.arange(h)[:, None], 0)
    blocks = padded[lag[:, None, :], np.arange(sensors)[:, None]]
    return blocks.reshape(h * sensors, h * noises)


def _deviation(g: Balls, Y: Balls) -> Array:
    """At most |g e| / sqrt(|e|^2 + |Y e|^2), for each row of g and the e that is proposed."""
    try:
        best = np.linalg.solve(np.eye(Y.centre.shape[1]) + Y.centre.T @ Y.centre, g.centre.T)
    except np.linalg.LinAlgError:
        return np.zeros(len(g.centre))
    e = Balls.of(Balls.of(best / abs(best).max(axis=0, initial=TINY)).centre)
    noise = Balls.stacked([e, Y @ e]).most
    length = np.sqrt((noise**2).sum(axis=0)) * (1 + share(len(noise)))
    return np.diag((g @ e).least) / length * (1 - share(1))
