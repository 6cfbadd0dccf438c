"""Stability margins of the steady linear loop, at the plant's input, one loop at a time.

They inform, and are no part of a proof. The controller runs its own model (A, B, C) ::

    u      = -K (x_hat + M (y - C x_hat))
    x_hat' = A x_hat + B u + L (y - C x_hat)

Let the plant receive u + d, and let G(z) be the response of one u_i to its d_i, with every loop
closed. That input's sensitivity is S = 1 + G. If its actuator delivers f u_i, then d_i is
(f - 1) u_i, so the loop has a pole at z exactly when f = 1 + 1 / G(z). Along the unit circle:

- f is real where G is, and those f bound the gain;
- |f| = 1 where Re G = -1/2, and the lags of those f bound the phase and the delay;
- the disk margin is 1 / max |S - 1/2| = 1 / max |G + 1/2|.

G has the closed loop's poles, so it is smooth on the circle even where the plant has a pole there.
It is sampled in steps that are a fraction of the distance to the nearest pole, which no resonance
can slip through. Peaks and crossings are then refined.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from transys import LTISystem
from transys.support.validation import Array, Indices, Mask, frozen

FAIR_DISK = 0.5
"""A disk margin that allows a gain from 0.6 to 1.67 times the model's, or 28 degrees of phase."""

_STEP = 0.25  # between frequencies, as a share of the distance to the nearest pole
_ZOOM, _ZOOMS, _BISECTIONS = np.linspace(0, 1, 17), 2, 8
_NEAR_CIRCLE, _ON_CIRCLE = 1e-6, 1e-12
_NEGLIGIBLE = 1e-9
_BLOCK, _CHUNK = 32, 1024  # states, and frequencies, that are solved for together


@dataclass(frozen=True, eq=False)
class Margins:
    """How far each input's actuator may differ from the model, while the others do not, before
    the steady linear loop is unstable. Each array has a row for each input.

    ``gain`` is the least and the greatest factor, from 0 to infinity. ``phase`` is in degrees, of
    lag or lead. ``delay`` is in steps: any whole number of them below it is borne. ``disk`` is
    1 / max |S - 1/2|, which covers gain and phase together, and is 2 with no feedback. An
    unstable loop has factors of 1, and 0 for the rest.
    """

    gain: Array
    phase: Array
    delay: Array
    disk: Array


def stability_margins(plant: LTISystem, model: LTISystem, K: Array, M: Array, L: Array) -> Margins:
    """The margins of ``plant`` under a controller whose gains fit ``model``.

    >>> plant, one = LTISystem(1, 1), np.eye(1)
    >>> found = stability_margins(plant, plant, K=one, M=one, L=one)
    >>> found.gain.round(6), found.phase.round(3), found.delay.round(3), found.disk.round(3)
    (array([[0., 2.]]), array([60.]), array([1.]), array([0.667]))
    """
    inputs = range(plant.input_dimension)
    gain, (phase, delay, disk) = np.ones((len(inputs), 2)), np.zeros((3, len(inputs)))
    if (loop := _closed_loop(plant, model, K, M, L)) is not None:
        frequencies, G = loop.sampled()
        disk[:] = _disk(loop, frequencies, G)
        for i in inputs:
            real = _crossings(loop, i, frequencies, G[i], np.imag)
            gain[i] = _gain(loop.response(np.r_[0, real, np.pi], i).real)
            crossovers = _crossings(loop, i, frequencies, G[i], lambda value: value.real + 0.5)
            phase[i], delay[i] = _phase_and_delay(crossovers, loop.response(crossovers, i))
            if G[i, -1].real <= -0.5:  # a gain above 1 at Nyquist, whose sign one step turns
                delay[i] = min(delay[i], 1)
    return Margins(*map(frozen, (gain, phase, delay, disk)))


def disk_margins(plant: LTISystem, model: LTISystem, K: Array, M: Array, L: Array) -> Array:
    """``stability_margins(...).disk`` alone, which is quicker."""
    loop = _closed_loop(plant, model, K, M, L)
    return np.zeros(plant.input_dimension) if loop is None else _disk(loop, *loop.sampled())


class _Loop(NamedTuple):
    """C (z I - T)^-1 B, where T is upper triangular and complex."""

    T: Any
    B: Any
    C: Any

    def response(self, frequencies: Array, inputs: Indices | int) -> Any:
        """G at each frequency, in radians a step, for the input that goes with it."""
        z, chosen = np.broadcast_arrays(np.exp(1j * frequencies), inputs)
        G = np.empty(z.shape, complex)
        for first in range(0, z.size, _CHUNK):
            part = slice(first, first + _CHUNK)
            states = self._solved(z.flat[part], self.B[:, chosen.flat[part]])
            G.flat[part] = (self.C[chosen.flat[part]].T * states).sum(axis=0)
        return G

    def _solved(self, z: Any, x: Any) -> Any:
        """(z I - T)^-1 x for each column and its z, by back substitution in place."""
        T, gaps = self.T, z - np.diag(self.T)[:, None]
        for end in range(len(T), 0, -_BLOCK):
            start = max(end - _BLOCK, 0)
            for row in reversed(range(start, end)):
                x[row] = (x[row] + T[row, row + 1 : end] @ x[row + 1 : end]) / gaps[row]
            x[:start] += T[:start, start:end] @ x[start:end]
        return x

    def sampled(self) -> tuple[Array, Any]:
        """Frequencies from 0 to Nyquist's, and G by input and frequency."""
        poles, found = np.diag(self.T), [np.array([0, np.pi])]
        middles, width = np.array([np.pi / 2]), np.pi
        while middles.size:
            distance = abs(np.exp(1j * middles)[:, None] - poles).min(axis=1, initial=1)
            found.append(middles)
            coarse, width = middles[width / 2 > _STEP * distance], width / 2
            middles = np.concatenate([coarse - width / 2, coarse + width / 2])
        frequencies = np.sort(np.concatenate(found))
        return frequencies, self.response(frequencies, np.arange(len(self.C))[:, None])


def _closed_loop(plant: LTISystem, model: LTISystem, K: Array, M: Array, L: Array) -> _Loop | None:
    """The response of u to d, or ``None`` if the loop is unstable.

    A mode that no feedback could move, such as a constant load or a conserved sum, is left out. It
    does not show in the response of u and y to d and to an error of the sensors.
    """
    from scipy.linalg import matrix_balance, rsf2csf, schur

    (n, m), p, size = plant.B.shape, len(plant.C), len(plant.A) + len(model.A)
    through, sensed = -K @ M, np.hstack([plant.C, np.zeros((p, len(model.A)))])
    control = np.hstack([through @ plant.C, -K - through @ model.C])
    driven, corrected = np.vstack([plant.B, model.B]), np.vstack([np.zeros((n, p)), L])
    whole = np.zeros((size + m + p,) * 2)  # from (x, x_hat, d, error) to (x', x_hat', u, y)
    whole[:n, :n], whole[n:size, n:size] = plant.A, model.A - L @ model.C
    whole[:size, :size] += driven @ control + corrected @ sensed
    whole[:n, size : size + m], whole[:size, size + m :] = plant.B, corrected + driven @ through
    whole[size:, :size] = np.vstack([control, sensed])
    if not np.isfinite(whole).all():
        return None
    with np.errstate(invalid="ignore"):  # SciPy casts the scales, which may be huge, to integers
        whole = matrix_balance(whole, permute=False)[0]  # so that no unit matters
    T, basis = rsf2csf(*schur(whole[:size, :size]))
    loop = _Loop(T, basis.conj().T @ whole[:size, size:], whole[size:, :size] @ basis)
    if (lasting := abs(np.diag(T)) > 1 - _NEAR_CIRCLE).any():
        loop = _without(loop, lasting) or loop
    if abs(np.diag(loop.T)).max(initial=0) > 1 - _ON_CIRCLE:
        return None
    return _Loop(loop.T, loop.B[:, :m], loop.C[:m])


def _without(loop: _Loop, modes: Mask) -> _Loop | None:
    """The same response without these modes, or ``None`` if they have a part in it."""
    from scipy.linalg.lapack import ztrsen, ztrsyl

    T, basis = ztrsen(modes, loop.T, np.eye(len(modes), dtype=complex), job="N")[:2]
    B, C, k = basis.conj().T @ loop.B, loop.C @ basis, np.count_nonzero(modes)
    coupling = T[:k, k:]
    if k < len(T):
        coupling, scale, _ = ztrsyl(T[:k, :k], T[k:, k:], -coupling, isgn=-1)
        coupling = coupling / scale
    moved = B[:k] - coupling @ B[k:]
    tolerance = _NEGLIGIBLE * np.outer(np.linalg.norm(C, axis=1), np.linalg.norm(B, axis=0))
    for _ in range(k):
        if (abs(C[:, :k] @ moved) > tolerance).any():
            return None
        moved = T[:k, :k] @ moved / abs(np.diag(T)).max()
    return _Loop(T[k:, k:], B[k:], C[:, k:] + C[:, :k] @ coupling)


def _is_peak(values: Array) -> Mask:
    """Which samples are above the one before and no lower than the next, along the last axis."""
    peak, rises = np.ones(values.shape, bool), np.diff(values) > 0
    peak[..., 1:] = rises
    peak[..., :-1] &= ~rises
    return peak


def _summits(
    loop: _Loop, inputs: Indices, frequencies: Array, near: Indices, height: Callable[[Any], Array]
) -> tuple[Array, Any]:
    """The frequency beside each of the samples ``near`` at which ``height(G)`` peaks, and G."""
    low = frequencies[np.maximum(near - 1, 0)]
    high = frequencies[np.minimum(near + 1, frequencies.size - 1)]
    rows = np.arange(near.size)
    for _ in range(_ZOOMS):
        tried = low[:, None] + (high - low)[:, None] * _ZOOM
        G = loop.response(tried, inputs[:, None])
        best = height(G).argmax(axis=1)
        low = tried[rows, np.maximum(best - 1, 0)]
        high = tried[rows, np.minimum(best + 1, _ZOOM.size - 1)]
    return tried[rows, best], G[rows, best]


def _disk(loop: _Loop, frequencies: Array, G: Any) -> Array:
    size = abs(G + 0.5)
    peak = size.max(axis=1)
    inputs, near = np.nonzero(_is_peak(size) & (size >= 0.9 * peak[:, None]))
    _, summits = _summits(loop, inputs, frequencies, near, lambda value: abs(value + 0.5))
    np.maximum.at(peak, inputs, abs(summits + 0.5))
    return 1 / peak


def _crossings(
    loop: _Loop, i: int, frequencies: Array, G: Any, level: Callable[[Any], Array]
) -> Array:
    """The frequencies at which ``level`` of input i's G changes its sign.

    It may dip through 0 and back between two samples, so the bottom of each dip is sampled too.
    """
    values = level(G)
    dips = np.flatnonzero(_is_peak(-abs(values)))
    for sign in 1, -1:
        near = dips[sign * values[dips] >= 0]
        added, there = _summits(
            loop,
            np.full(near.size, i),
            frequencies[: G.size],
            near,
            lambda value, sign=sign: -sign * level(value),  # type: ignore[misc]
        )
        frequencies, values = np.r_[frequencies, added], np.r_[values, level(there)]
    order = np.argsort(frequencies)
    frequencies, values = frequencies[order], values[order]
    cells = np.flatnonzero((values[:-1] > 0) != (values[1:] > 0))
    ends, levels = frequencies[[cells, cells + 1]], values[[cells, cells + 1]]
    for _ in range(_BISECTIONS):
        middle = ends.mean(axis=0)
        found = level(loop.response(middle, i))
        replaced = ((found > 0) == (levels[1] > 0)).astype(int), np.arange(cells.size)
        ends[replaced], levels[replaced] = middle, found
    return ends[0] + (ends[1] - ends[0]) * levels[0] / (levels[0] - levels[1])


def _gain(G: Array) -> tuple[float, float]:
    """The factors nearest to 1, on each side, from the real values of G."""
    factors = 1 + 1 / G[abs(G) > _NEGLIGIBLE]
    below = factors[(factors > _NEAR_CIRCLE) & (factors < 1)]
    return below.max(initial=0), factors[factors > 1].min(initial=np.inf)


def _phase_and_delay(crossovers: Array, G: Any) -> tuple[float, float]:
    """A delay only lags, so at a crossover that a lead would upset it must go the long way."""
    lags = -np.angle(1 + 1 / G)
    with np.errstate(divide="ignore"):
        delays = lags % (2 * np.pi) / crossovers
    return np.degrees(abs(lags).min(initial=np.inf)), delays.min(initial=np.inf)
