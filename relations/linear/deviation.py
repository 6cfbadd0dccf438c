"""A bound on the deviation at each step, which needs no solver.

The deviation is z - z_bar = C e, for the error e of ``ErrorSystem``. At each step, ``moments``
bounds the mean and the standard deviation of each output, from any allowed start. The mean square
of ||C e|| is the sum of their squares. The length of the mean is convex in the start, so a box's
corners may give a better bound on it. Under bounded noise nothing is random, and the "mean" is the
deviation itself.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from transys import Box, CertificationError, Gaussian, LTISystem
from transys.geometry.distributions import Start
from transys.geometry.sets import box_about_zero, corners
from transys.interop.disturbance import under_disturbance
from transys.support.validation import Array, frozen, instance, real_array
from transys.support.values import Immutable, Summarised

from .error_system import ErrorSystem
from .moments import Moments, Slip

_MAX_CORNER_AXES, _MAX_CORNER_OUTPUTS = 10, 8192  # past these, each output is bounded on its own


class DeviationBound(Immutable, Summarised):
    """``bound(t)`` is at least the RMS of ||z(t) - z_bar(t)||, from every allowed start.

    If ``certain``, nothing is random, and it bounds ||z(t) - z_bar(t)|| itself. ``t`` is a step,
    an array of steps, or infinity. ``peak`` holds at every step, and ``limit`` from ``horizon`` on.
    """

    def __init__(self, error: ErrorSystem, noise: Box | None = None) -> None:
        moments = error.moments(noise)
        self._hold(_lengths(error, moments), moments.certain)

    @classmethod
    def of(cls, values: Array, *, certain: bool) -> DeviationBound:
        """The bound with these values, of which the last holds for ever."""
        bound = cls.__new__(cls)
        bound._hold(values, certain)
        return bound

    def _hold(self, values: Array, certain: bool) -> None:
        self.certain, self._values = certain, frozen(values)
        self.peak, self.limit = float(self._values.max()), float(self._values[-1])
        self.horizon = self._values.size - 1

    def __call__(self, t: ArrayLike) -> Any:
        steps = real_array("t", t, infinite=True)
        if (steps < 0).any() or (steps != np.floor(steps)).any():
            raise ValueError("t must hold whole numbers of steps, from 0")
        values = self._values[np.minimum(steps, self.horizon).astype(int)]
        return values if steps.ndim else float(values)

    def __repr__(self) -> str:
        return (
            f"<DeviationBound on the {'size' if self.certain else 'RMS'} of z - z_bar: "
            f"{self.peak:.5g} at step {self._values.argmax()}, {self.limit:.5g} in the limit>"
        )


def pushed_deviation(error: ErrorSystem, noise: Box | None, push: Slip) -> DeviationBound:
    """The bound with a running controller's round-off, which is infinite if that has none."""
    moments = error.moments(noise, push)
    try:
        return DeviationBound.of(_lengths(error, moments), certain=moments.certain)
    except CertificationError:
        return DeviationBound.of(np.array([np.inf]), certain=moments.certain)


def _lengths(error: ErrorSystem, moments: Moments) -> Array:
    return moments.lengths(error.matrices.C, _corner_errors(error, moments.noise))


def _corner_errors(error: ErrorSystem, noise: Box | None) -> Array:
    """e(0) at each corner of a box of starts, where there are few and they give a better bound."""
    start = error.initial
    if isinstance(start, Box) and noise is None:
        wide = np.count_nonzero(start.radius)
        if 0 < wide <= _MAX_CORNER_AXES and len(error.plant.H) * 2**wide <= _MAX_CORNER_OUTPUTS:
            return (corners(start) - error.estimate) @ error.injection.T
    return np.zeros((0, error.size))


def sampled_bound(plant: LTISystem, process: Any) -> tuple[LTISystem, Any]:
    """The plant and the bound on its w1 that a caller's ``process_noise`` stands for.

    If the plant was sampled from continuous time, that bounds the model's own disturbance.
    """
    source = instance("plant", plant, LTISystem).sampled_from
    if source is None or process is None:
        return plant, process
    if isinstance(process, Box) and process == source.enclosure:
        return plant, process
    size = source.F.shape[1]
    axes = process.dimension if isinstance(process, Box) else np.size(process)
    if axes == plant.F.shape[1] != size and (axes > 1 or isinstance(process, Box)):
        warnings.warn(
            "process_noise has an axis for each column of the sampled plant's F, so it bounds that "
            "plant's w1, and not the disturbance in continuous time. To bound that, give it "
            f"{size}: one for each column of the continuous-time F",
            stacklevel=3,
        )
        return plant.replace(sampled_from=None), process
    plant = under_disturbance(plant, _bound("process_noise", process, size, "F"))
    return plant, plant.sampled_from and plant.sampled_from.enclosure


def noise_assumption(plant: Any, noise: Box) -> str:
    """What a verdict assumes of bounded noise."""
    source, split = getattr(plant, "sampled_from", None), plant.F.shape[1]
    if source is None or source.enclosure != Box(noise.lower[:split], noise.upper[:split]):
        return f"(w1, w2) never leaves {noise!r}"
    return (
        f"the disturbance d in dx/dt = Ax + Bu + Fd is in {source.bound!r} at every instant, and "
        f"w2 never leaves {Box(noise.lower[split:], noise.upper[split:])!r}"
    )


def _bound(name: str, given: Any, size: int, letter: str) -> Box:
    box = given if isinstance(given, Box) else box_about_zero(name, given, size)
    if box.dimension != size or not box.bounded:
        raise ValueError(f"{name} must be bounded, with an axis for each column of {letter}")
    return box


def noise_box(error: ErrorSystem, process: Any, sensor: Any) -> Box | None:
    """The box that holds (w1, w2), if the noise is bounded."""
    if process is None and sensor is None:
        return None
    if isinstance(error.initial, Gaussian):
        raise ValueError("with bounded noise, initial must be a point or a Box, not a Gaussian")
    sides = []
    for name, given, gain in (
        ("process_noise", process, error.plant.F),
        ("sensor_noise", sensor, error.plant.E),
    ):
        size, letter = gain.shape[1], "F" if name == "process_noise" else "E"
        if given is None and gain.any():
            raise ValueError(f"{name} must be bounded too, because {letter} is not zero")
        given = _bound(name, given, size, letter)
        if not gain.any() and (given.lower.any() or given.upper.any()):
            raise ValueError(
                f"{name} enters through {letter}, which is zero; give plant a {letter}"
            )
        sides.append([given.lower, given.upper])
    return Box(*np.hstack(sides))


def deviation_bound(
    plant: LTISystem,
    *,
    K: ArrayLike | None = None,
    L: ArrayLike | None = None,
    initial: ArrayLike | Start | None = None,
    estimate: ArrayLike | None = None,
    process_noise: ArrayLike | Box | None = None,
    sensor_noise: ArrayLike | Box | None = None,
) -> DeviationBound:
    """Bound the deviation step by step, from the moment recursion and a bound on its tail.

    The arguments and the assumptions are those of ``certify``, but no LMI is solved, so this is
    tighter and scales further. ``process_noise`` and ``sensor_noise`` are boxes, or half-widths,
    that w1 and w2 never leave; with them the noise need not be white, and the bound is certain.
    For a plant from continuous time, ``process_noise`` bounds its disturbance at every instant.

    >>> bound = deviation_bound(LTISystem(0.6, 1, F=0.8), initial=2, estimate=0)
    >>> bound([0, 1, np.inf]).round(4)
    array([2.    , 1.4422, 1.    ])
    """
    plant, process_noise = sampled_bound(plant, process_noise)
    error = ErrorSystem(plant, K, L, initial, estimate)
    return DeviationBound(error, noise_box(error, process_noise, sensor_noise))
