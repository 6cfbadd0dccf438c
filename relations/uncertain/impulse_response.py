"""The loop's response to unknown pushes, for every plant in some boxes of parameters.

Under its lasting gains the loop is s(0) = q(0), s(t + 1) = A s(t) + q(t + 1), where A depends on
the parameters. A polynomial P(t) is proposed for A^t, with P(0) = I, and P(t) = 0 from some step
on. Its defect R(t) = A P(t) - P(t + 1) is enclosed. With * for convolution, and exactly ::

    s = P * f,        where    f(t + 1) = q(t + 1) + (R * f)(t)

Let G be the sum of all |R(t)|. If I + G + G G + ... converges, then at every step ::

    |f(t)| <= |q(t)| + (I + G + G G + ...) G sup |q|

So the loop is stable, and a view V of it is at most |V P| * |f|. By Minkowski's inequality, the
same holds for standard deviations in the place of sizes. G is small because R has only the terms
past P's degree: this is a small-gain argument, but not on the parameters' first-order effect.
"""

from __future__ import annotations

import numpy as np

from relations.linear.moments import SAFE
from transys.support.validation import Array
from transys.uncertain.taylor import Monomials, geometric_sum

from .closed_loop import ClosedLoop

_FFT_ROUND_OFF = 2.0**-40  # of the product of the two sequences' sums


class ImpulseResponse:
    """That of ``loop`` from the step ``time`` on, with P cut off after ``steps``. If it is not
    ``endless``, it speaks of only that many steps, and what is cut off does not count.

    ``views`` is V P, with a row for each view and step. ``defect`` is |R|, by box, row, step and
    column. ``small_gain`` is G, and ``closure`` its geometric sum, infinite where none is found.
    """

    def __init__(self, loop: ClosedLoop, time: int, steps: int, *, endless: bool) -> None:
        size, self.steps = loop.size, steps
        A = loop.free_step(time, loop.like(np.eye(size))).state
        powers = A._replace(
            terms=_powers(A.basis, A.terms, steps + 1), rest=np.zeros((1, size, (steps + 1) * size))
        )
        if endless:
            powers.terms[..., steps * size :] = 0
        stepped = loop.free_step(time, powers.part(columns=slice(steps * size)))
        defect = stepped.state - powers.part(columns=slice(size, None))
        self.views = stepped.views.reshaped(stepped.views.shape[0] * steps, size)
        self.defect = defect.size.reshape(-1, size, steps, size)
        self.small_gain = self.defect.sum(axis=2) * SAFE
        self.closure = geometric_sum(self.small_gain, np.eye(size))
        self._view_sizes = self.views.size.reshape(len(self.views.rest), -1, steps, size)
        self._view_gain = self._view_sizes.sum(axis=2) * SAFE
        state_sizes = abs(powers.terms).sum(axis=1).reshape(-1, size, steps + 1, size)
        self._state_gain = state_sizes.sum(axis=2) * SAFE

    def on_views(self, pushes: Array) -> Array:
        """By box, view and step; for bounds on the pushes by box, state and step."""
        steps = pushes.shape[2]
        length = 2 ** (steps + self.steps).bit_length()
        spectra = np.fft.rfft(self._view_sizes, length, axis=2), np.fft.rfft(pushes, length)
        first = np.fft.irfft(np.einsum("bvfs,bsf->bvf", *spectra), length)[..., :steps]
        lost = _FFT_ROUND_OFF * pushes.sum(axis=2, keepdims=True)
        fed_back = self.closure @ self.small_gain @ pushes.max(axis=2, keepdims=True)
        return first + self._view_gain @ (fed_back + lost) * SAFE

    def lasting_gains(self) -> tuple[Array, Array]:
        """The matrices that bound the state and the views, from a bound on all pushes."""
        return self._state_gain @ self.closure * SAFE, self._view_gain @ self.closure * SAFE


def _powers(basis: Monomials, A: Array, count: int) -> Array:
    """A proposal: I, A, A A, ... side by side."""
    size, powers = A.shape[-1], np.zeros_like(A)
    powers[:, 0] = np.eye(size)
    while (missing := count * size - powers.shape[-1]) > 0:
        powers = np.concatenate([powers, basis.product(A, powers[..., :missing])], axis=-1)
        A = basis.product(A, A)
    return powers


def proposed_run(basis: Monomials, A: Array, pushes: Array) -> Array:
    """A proposal for s, by step in columns. The odd steps obey a like recursion, half as long."""
    if pushes.shape[-1] == 1:
        return pushes
    even, odd, run = pushes[..., ::2], pushes[..., 1::2], pushes.copy()
    paired = odd + basis.product(A, even[..., : odd.shape[-1]])
    run[..., 1::2] = odd = proposed_run(basis, basis.product(A, A), paired)
    run[..., 2::2] += basis.product(A, odd[..., : even.shape[-1] - 1])
    return run
