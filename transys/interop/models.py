"""Plants from continuous time, and from python-control and SciPy."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Container
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from transys.continuous import exact_flow, proved_flow
from transys.geometry.distributions import Gaussian
from transys.lti import LTISystem, Sampling, same_entries
from transys.support.validation import Array, as_typed, number, real_array

_MOST_PROVED, _CLOSE = 8, 1e-12  # states; and a share of an entry
_LARGE_NORM = 100


def from_continuous(A: ArrayLike, B: ArrayLike, sampling_time: float, **more: Any) -> LTISystem:
    """The exact samples, under inputs held for ``sampling_time``, of ::

        dx = (A x + B u + offset) dt + F dW,      y = C x + E w2,      z = H x

    W is a standard Wiener process. E is the noise of one sample, and is kept; divide an intensity
    by sqrt(sampling_time) first. ``more`` takes the keywords of ``LTISystem``.

    Where ``process_noise`` is given, F dW is F d(t) dt instead, and that bounds d at every instant.

    >>> from_continuous(0, 1, 4.0, F=3).F.round(9)
    array([[6.]])
    """
    plant = _sampled(A, B, sampling_time, **more)
    warn_of_unsaid_output(plant, more)
    return plant


def warn_of_unsaid_output(plant: LTISystem, given: Container[str]) -> None:
    """Without H, a region that is meant for y is taken for x, unnoticed if their sizes agree."""
    if "H" not in given and plant.C.shape == plant.H.shape and (plant.C != plant.H).any():
        warnings.warn(
            "no H is given, so regions speak of the state x, and not of the model's output y = Cx. "
            "Pass the model's C as H if they are meant for its output, or "
            f"H=np.eye({plant.state_dimension}) for its state",
            stacklevel=3,
        )


def _sampled(A: ArrayLike, B: ArrayLike, sampling_time: float, **more: Any) -> LTISystem:
    model, period = (
        LTISystem(A, B, **more),
        number("sampling_time", as_typed(sampling_time), positive=True),
    )
    flow, integral = sampled_flow(model.A, period)
    plant = model.replace(
        A=flow, B=integral @ model.B, offset=integral @ model.offset, sampling_time=period
    )
    if same_entries(model.F, np.zeros(model.F.shape)):
        return plant
    source = Sampling(model.A, model.F, period)
    return plant.replace(F=sampled_noise(model.A, model.F, period), sampled_from=source)


def sampled_flow(A: Array, period: float) -> tuple[Array, Array]:
    """exp(A t) and its integral. Floating point loses digits as the norm of A t grows. So for a
    stiff model of a few states, each entry is proved to be right to about 12 digits: where floating
    point is further off, the proved one is taken."""
    unit = _balancing_units(A, period)
    ratio = unit / unit[:, None]
    proposed = np.array(exact_flow(A * ratio, period))
    if len(A) <= _MOST_PROVED and abs(A).max() > _LARGE_NORM / period:
        proved = np.array(proved_flow(A * ratio, period))
        proposed = np.where(abs(proposed - proved) <= _CLOSE * abs(proved), proposed, proved)
    return proposed[0] / ratio, proposed[1] / ratio


def _balancing_units(A: Array, period: float) -> Array:
    """A power of two for each state. An exponential loses digits as the norm of A t grows, so where
    that is large, these are units in which it is smaller."""
    from scipy.linalg.lapack import dgebal

    with np.errstate(over="ignore"):
        sizes = abs(A) * period + np.eye(len(A))
    return dgebal(sizes, scale=1)[3] if _LARGE_NORM < sizes.max() < np.inf else np.ones(len(A))


def sampled_noise(A: Array, F: Array, period: float) -> Array:
    """A factor of the integral of exp(As) FF' exp(A's). Van Loan's formula overflows for a stiff A,
    so it is used on a short step, which is then doubled."""
    from scipy.linalg import expm

    unit = _balancing_units(A, period)[:, None]
    A, F = A * unit.T / unit, F / unit
    n, size = len(A), abs(F).max()
    if not size:
        return np.zeros((n, 1))
    doublings = max(math.ceil(math.log2(np.linalg.norm(A, 1) * period or 1)), 0)
    pencil = np.block([[A, (F / size) @ (F / size).T], [np.zeros((n, n)), -A.T]])
    both = expm(pencil * period / 2**doublings)
    flow = both[:n, :n]
    covariance = both[:n, n:] @ flow.T
    for _ in range(doublings):
        covariance, flow = covariance + flow @ covariance @ flow.T, flow @ flow
    return unit * size * Gaussian(np.zeros(n), (covariance + covariance.T) / 2).factor()


def plant_of(found: dict[str, Any], period: float, sampling_time: float | None) -> LTISystem:
    """``period`` is the model's own: 0 in continuous time, and negative if not stated."""
    if (D := found.pop("D", None)) is not None and real_array("D", D).any():
        raise ValueError(
            "the model has nonzero feedthrough D, but a controller reads y(t) before it picks "
            "u(t). Subtract D u from each measurement and pass the model with D = 0, or add the "
            "sensor's lag as a state"
        )
    if period == 0:
        if sampling_time is None:
            raise ValueError("the model is in continuous time, so it needs a sampling_time")
        return _sampled(sampling_time=sampling_time, **found)
    if sampling_time is not None:
        wanted = number("sampling_time", as_typed(sampling_time), positive=True)
        if period > 0 and not math.isclose(period, wanted):
            raise ValueError(f"sampling_time is {wanted:g}, but the model is sampled at {period:g}")
    return LTISystem(**found, sampling_time=period if period > 0 else sampling_time)


def names_of(model: Any, signal: str) -> list[str] | None:
    """The names of a python-control model's "input", "output" or "state", unless they are the ones
    that it makes up, such as y[0]."""
    names = getattr(model, f"{signal}_labels", None) or []
    made_up = all(re.fullmatch(r"(.*_)?[uxy]\[\d+\]", name) for name in names)
    return None if made_up or len(set(names)) < len(names) or not all(names) else names


def from_statespace(model: Any, sampling_time: float | None = None, **more: Any) -> LTISystem:
    """A plant from a python-control or SciPy state-space object, whose outputs are the sensors.

    A continuous-time model needs ``sampling_time``; see ``from_continuous``. ``more`` takes H, F,
    E, offset, initial, outputs and inputs. Regions speak of z = Hx, which is the state unless
    ``H=model.C``. In those two cases z takes python-control's names, as u always does.

    >>> from scipy.signal import StateSpace
    >>> from_statespace(StateSpace(0.5, 1, 1, 0, dt=0.1), F=0.2)
    <LTISystem: 1 state, 1 input, 1 sensor, 1 output, noisy>
    """
    if not all(hasattr(model, name) for name in ("A", "B", "C", "D", "dt")):
        raise ValueError(
            f"model must be a state-space object, got {type(model).__name__}; convert a transfer "
            "function first, since regions and starts depend on the choice of states"
        )
    if model.dt is None and hasattr(model, "isdtime"):  # SciPy's None is continuous time
        raise ValueError("model has dt=None, which says neither continuous nor discrete time")
    period = -1.0 if model.dt is True else float(as_typed(model.dt or 0))
    plant = plant_of({name: getattr(model, name) for name in "ABCD"} | more, period, sampling_time)
    warn_of_unsaid_output(plant, more)
    return _with_names(plant, model, more)


def _with_names(plant: LTISystem, model: Any, given: Container[str]) -> LTISystem:
    """``plant`` with the model's names, for the signals that are still the model's."""
    inputs = None if "B" in given else names_of(model, "input")
    outputs = None if "H" in given else names_of(model, "state")
    if (named := names_of(model, "output")) and np.array_equal(plant.H, model.C):
        outputs = named
    return plant.replace(outputs=plant.outputs or outputs, inputs=plant.inputs or inputs)
