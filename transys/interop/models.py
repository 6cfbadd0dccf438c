"""Plants from continuous time, and from python-control and SciPy."""

from __future__ import annotations

import functools
import math
import re
import warnings
from collections.abc import Container
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from transys.continuous import exact_flow, proved_flow
from transys.geometry.distributions import Gaussian
from transys.lti import LTISystem, Sampling, extended, same_entries
from transys.support.validation import Array, as_typed, matrix, number, real_array

from .delays import FEEDTHROUGH, Delay, Timeline, delays

_MOST_PROVED, _CLOSE = 8, 1e-12  # states; and a share of an entry
_LARGE_NORM = 100


def from_continuous(A: ArrayLike, B: ArrayLike, sampling_time: float, **more: Any) -> LTISystem:
    """The exact samples, under inputs held for ``sampling_time``, of ::

        dx = (A x + B u + offset) dt + F dW,      y = C x + E w2,      z = H x

    W is a standard Wiener process. E is the noise of one sample, and is kept; divide an intensity
    by sqrt(sampling_time) first. ``more`` takes the keywords of ``LTISystem``, and ``delay``: dead
    time in the model's unit, for all inputs or for each. It adds states that store past inputs,
    which start at 0, and which ``initial``, regions and gains leave out.

    Where ``process_noise`` is given, F dW is F d(t) dt instead, and that bounds d at every instant.

    >>> from_continuous(0, 1, 4.0, F=3).F.round(9)
    array([[6.]])
    """
    if "D" in more:
        raise TypeError("from_continuous takes no D; from_statespace takes a model that has one")
    plant = plant_of({"A": A, "B": B} | more, 0, sampling_time)
    warn_of_unsaid_output(plant, more)
    return plant


def warn_of_unsaid_output(plant: LTISystem, given: Container[str]) -> None:
    """Without H, a region that is meant for y is taken for x, unnoticed if their sizes agree."""
    own = plant.state_dimension - plant._terms.stored
    if "H" not in given and plant.C.shape == plant.H.shape and (plant.C != plant.H).any():
        warnings.warn(
            "no H is given, so regions speak of the state x, and not of the model's output y = Cx. "
            "Pass the model's C as H if they are meant for its output, or "
            f"H=np.eye({own}) for its state",
            stacklevel=3,
        )


def _sampled(model: LTISystem, period: float) -> LTISystem:
    flow, integral = sampled_flow(model.A, period)
    plant = model.replace(A=flow, B=integral @ model.B, offset=integral @ model.offset)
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
    if len(A) <= _MOST_PROVED and float(abs(A).max()) * float(period) > _LARGE_NORM:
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


def placed(
    timeline: Timeline, own: slice, A: Array, driven: list[tuple[int, Delay, Array]], period: Any
) -> None:
    """Put a block of states into ``timeline``. Each of ``driven`` is an input's number, delay and
    column of B. With no ``period``, they are in discrete time already."""
    flow, integral = (A, np.eye(len(A))) if period is None else sampled_flow(A, period)
    timeline.A[own, own] = flow
    for column, delay, b in driven:
        part = None if period is None else functools.partial(_held, A, b, period)
        timeline.drive(own, column, delay, integral @ b, part)


def _held(A: Array, b: Array, period: float, share: float) -> Array:
    return sampled_flow(A, share * period)[1] @ b


def step_length(period: float, sampling_time: float | None) -> float | None:
    """``period`` is the model's own: 0 in continuous time, and negative if not stated."""
    if sampling_time is None:
        if period == 0:
            raise ValueError("the model is in continuous time, so it needs a sampling_time")
        return period if period > 0 else None
    wanted = number("sampling_time", as_typed(sampling_time), positive=True)
    if period > 0 and not math.isclose(period, wanted):
        raise ValueError(f"sampling_time is {wanted:g}, but the model is sampled at {period:g}")
    return period if period > 0 else wanted


def plant_of(found: dict[str, Any], period: float, sampling_time: float | None) -> LTISystem:
    """From the arguments of ``LTISystem``, and any D and delay. ``period`` is the model's own."""
    D, delay = found.pop("D", None), found.pop("delay", None)
    if (is_direct := D is not None and real_array("D", D).any()) and delay is None:
        raise ValueError(FEEDTHROUGH)
    length = step_length(period, sampling_time)
    model = LTISystem(**found, sampling_time=length)
    plant = model if period or length is None else _sampled(model, length)
    if delay is None:
        return plant
    (n, m), sensors = model.B.shape, len(model.C)
    (late,) = delays(delay, 1 if length is None else length, m)
    timeline = Timeline(n, [late], sensors)
    driven = list(zip(range(m), late, model.B.T, strict=True))
    placed(timeline, slice(n), model.A, driven, None if period else length)
    timeline.C[:] = model.C
    for (row, column), gain in np.ndenumerate(matrix("D", D, sensors, m) if is_direct else []):
        if gain:
            timeline.feed_through(row, column, late[column], gain)
    plant = extended(plant, *timeline.matrices())
    if is_direct and found.get("H") is not None and same_entries(model.H, model.C):
        return _with_z_as_y(plant, same_entries(model.H, np.eye(n)))
    return plant


def _with_z_as_y(plant: LTISystem, may_mean_x: bool) -> LTISystem:
    """The model's C as H asks for its output, of which the feedthrough is a part."""
    if may_mean_x:
        warnings.warn(
            "H is both the identity and the model's C, and is taken for its output y = Cx + Du; "
            f"use plant.replace(H=np.eye({len(plant.H)})) for the state",
            stacklevel=4,
        )
    return plant.replace(H=plant.C, outputs=plant.outputs)


def period_of(model: Any) -> float:
    """That of python-control's or SciPy's: 0 in continuous time, and negative if not stated."""
    if model.dt is None and hasattr(model, "isdtime"):  # SciPy's None is continuous time
        raise ValueError("model has dt=None, which says neither continuous nor discrete time")
    return -1.0 if model.dt is True else float(as_typed(model.dt or 0))


def names_of(model: Any, signal: str) -> list[str] | None:
    """The names of a python-control model's "input", "output" or "state", unless they are the ones
    that it makes up, such as y[0]."""
    names = getattr(model, f"{signal}_labels", None) or []
    made_up = all(re.fullmatch(r"(.*_)?[uxy]\[\d+\]", name) for name in names)
    return None if made_up or len(set(names)) < len(names) or not all(names) else names


def from_statespace(model: Any, sampling_time: float | None = None, **more: Any) -> LTISystem:
    """A plant from a python-control or SciPy state-space object, whose outputs are the sensors.

    A continuous-time model needs ``sampling_time``; see ``from_continuous``. ``more`` takes H, F,
    E, offset, initial, delay, outputs and inputs. Regions speak of z = Hx, which is the state
    unless ``H=model.C``. In those two cases z takes python-control's names, as u always does.

    >>> from scipy.signal import StateSpace
    >>> from_statespace(StateSpace(0.5, 1, 1, 0, dt=0.1), F=0.2)
    <LTISystem: 1 state, 1 input, 1 sensor, 1 output, noisy>
    """
    if not all(hasattr(model, name) for name in ("A", "B", "C", "D", "dt")):
        raise ValueError(
            f"model must be a state-space object, got {type(model).__name__}; a transfer function "
            "goes to from_transfer_function"
        )
    found = {name: getattr(model, name) for name in "ABCD"}
    plant = plant_of(found | more, period_of(model), sampling_time)
    warn_of_unsaid_output(plant, more)
    return _with_names(plant, model, more)


def _with_names(plant: LTISystem, model: Any, given: Container[str]) -> LTISystem:
    """``plant`` with the model's names, for the signals that are still the model's."""
    inputs = None if "B" in given else names_of(model, "input")
    outputs = None if "H" in given else names_of(model, "state")
    if (named := names_of(model, "output")) and "C" not in given and same_entries(plant.H, plant.C):
        outputs = named
    return plant.replace(outputs=plant.outputs or outputs, inputs=plant.inputs or inputs)


def refuse_a_model(name: str, model: Any) -> None:
    """If it is python-control's or SciPy's, say which call makes a plant of it."""
    homes = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    if not (homes & {"control", "scipy"} and hasattr(model, "dt")):
        return
    period = "" if model.dt else ", sampling_time=..."
    if hasattr(model, "A"):
        call = f"from_statespace(model{period}, H=model.C, F=..., E=..., initial=...)"
        what, advice = "state-space model", f"pass {call}, which says its noise and its start"
    elif hasattr(model, "num") or hasattr(model, "gain"):
        call = f"from_transfer_function(model{period}, input_noise=..., E=...)"
        what, advice = "transfer function", f"pass {call}, which says its noise"
    elif hasattr(model, "updfcn"):
        kind, step = ("DiscreteMap", "") if model.dt else ("SampledODE", ", sampling_time")
        what, advice = (
            "nonlinear system",
            f"write its update function as dynamics(self, x, u) of a subclass of {kind} that sets "
            f"state_dimension{step} and input_dimension, and pass an instance of that",
        )
    else:
        what, advice = type(model).__name__, "fit a transfer function for from_transfer_function"
    library = "python-control" if "control" in homes else "SciPy"
    raise ValueError(f"{name} is a {library} {what}, and not yet a plant: {advice}")
