"""Upper bounds on the probability that a number leaves an interval.

In standard deviations, let the mean be inside the nearer end by a, and the further by b. A normal
variable is outside with the probability Phi(-a) + Phi(-b). Any variable is so with at most ::

    1 / (1 + a^2) + 1 / (1 + b^2)        by Cantelli's inequality, on each side
    (4 + (b - a)^2) / (a + b)^2          by Markov's, for the squared distance from the centre

Wherever it is below 1, each of the three grows with the standard deviation, and as the mean moves
off centre. So the greatest deviation and the furthest mean cover all others. If a mean may be on an
end or past it, or anything is NaN, the bound is 1.
"""

from __future__ import annotations

import numpy as np

from transys.support.validation import Array

Numbers = Array | float

TAIL_SAFETY = 1 + 1e-9
"""SciPy's normal tail is good to about 1e-13 of its value, and this covers sums of tails too."""


def outside(
    low: Numbers, high: Numbers, start: Numbers, end: Numbers, std: Numbers, any_shape: bool
) -> Array:
    """The probability that a variable with a mean in [low, high] is outside (start, end).

    Its standard deviation is at most ``std``; if that is 0, the result is 0 or 1. It is
    normal, unless of ``any_shape``.
    """
    from scipy.special import ndtr

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        near = np.minimum(low - start, end - high) / std
        far = np.maximum(high - start, end - low) / std
        inside, result = near > 0, np.ones(near.shape)
        near, far = near[inside], far[inside]
        if any_shape:
            cantelli = 1 / (1 + near**2) + 1 / (1 + far**2)
            markov = (4 + (far - near) ** 2) / (far + near) ** 2
            risk = np.fmin(cantelli, markov)  # Markov's is NaN for an unbounded side
        else:
            risk = ndtr(-near) + ndtr(-far)
    result[inside] = np.minimum(risk * TAIL_SAFETY, 1)
    return result


def upcrossing(now: Array, before: Array, correlation: Array) -> Array:
    """At least P(X > now and Y <= before), for standard normal X and Y whose correlation is at
    least the given one. The probability falls as the correlation grows (Slepian).

    P(X > h and Y > k) comes from Owen's T function. Where that formula does not apply, the result
    is P(X > now).
    """
    from scipy.special import ndtr, owens_t

    alone = np.where(np.isnan(now), 1, ndtr(-now))
    applies = (alone > 0) & (now > 0) & (before > 0) & np.isfinite(before)
    applies &= (correlation > 0) & (correlation < 1)
    h, k, rho = now[applies], before[applies], correlation[applies]
    root, tails = np.sqrt((1 - rho) * (1 + rho)), ndtr(-h) + ndtr(-k)
    both = (
        tails / 2 - owens_t(h, (k - rho * h) / (h * root)) - owens_t(k, (h - rho * k) / (k * root))
    )
    result = alone.copy()
    result[applies] -= np.maximum(both - (TAIL_SAFETY - 1) * tails, 0)
    return result * TAIL_SAFETY
