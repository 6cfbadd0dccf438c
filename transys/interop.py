"""Plants from continuous time, from python-control and SciPy, and from MATLAB files."""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .continuous import exact_flow
from .geometry.distributions import Gaussian
from .lti import LTISystem
from .support.validation import Array, number, real_array, vector


def from_continuous(A: ArrayLike, B: ArrayLike, sampling_time: float, **more: Any) -> LTISystem:
    """The exact samples, under inputs held for ``sampling_time``, of ::

        dx = (A x + B u + offset) dt + F dW,      y = C x + E w2,      z = H x

    W is a standard Wiener process. E is the noise of one sample, and is kept; divide an intensity
    by sqrt(sampling_time) first. ``more`` takes the keywords of ``LTISystem``.

    >>> from_continuous(0, 1, 4.0, F=3).F.round(9)
    array([[6.]])
    """
    model, period = LTISystem(A, B, **more), number("sampling_time", sampling_time, positive=True)
    flow, integral = exact_flow(model.A, period)
    F = _sampled_noise(model.A, model.F, period) if model.F.any() else model.F
    return model.replace(A=flow, B=integral @ model.B, offset=integral @ model.offset, F=F)


def _sampled_noise(A: Array, F: Array, period: float) -> Array:
    """A factor of the integral of exp(As) FF' exp(A's). Van Loan's formula overflows for a stiff A,
    so it is used on a short step, which is then doubled."""
    from scipy.linalg import expm

    n, size = len(A), abs(F).max()
    doublings = max(math.ceil(math.log2(np.linalg.norm(A, 1) * period or 1)), 0)
    pencil = np.block([[A, (F / size) @ (F / size).T], [np.zeros((n, n)), -A.T]])
    both = expm(pencil * period / 2**doublings)
    flow = both[:n, :n]
    covariance = both[:n, n:] @ flow.T
    for _ in range(doublings):
        covariance, flow = covariance + flow @ covariance @ flow.T, flow @ flow
    return size * Gaussian(np.zeros(n), (covariance + covariance.T) / 2).factor()


def _plant(found: dict[str, Any], period: float, sampling_time: float | None) -> LTISystem:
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
        return from_continuous(sampling_time=sampling_time, **found)
    if sampling_time is not None:
        wanted = number("sampling_time", sampling_time, positive=True)
        if period > 0 and not math.isclose(period, wanted):
            raise ValueError(f"sampling_time is {wanted:g}, but the model is sampled at {period:g}")
    return LTISystem(**found)


def from_statespace(model: Any, sampling_time: float | None = None, **more: Any) -> LTISystem:
    """A plant from a python-control or SciPy state-space object, whose outputs are the sensors.

    A continuous-time model needs ``sampling_time``; see ``from_continuous``. ``more`` takes H, F,
    E, offset and initial.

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
    period = -1.0 if model.dt is True else float(model.dt or 0)
    return _plant({name: getattr(model, name) for name in "ABCD"} | more, period, sampling_time)


def from_mat(
    path: str | os.PathLike[str],
    sampling_time: float | None = None,
    *,
    discrete: bool = False,
    variable: str | None = None,
    **more: Any,
) -> LTISystem:
    """A plant from the matrices A and B, and any of C, D, H, F, E and offset, in a .mat file.

    They may be fields of a struct, which ``variable`` names if there are several. ``Ts`` or ``dt``
    in the file is the sampling time, with 0 for continuous time. If there is neither, pass
    ``discrete=True``, or a ``sampling_time`` at which to sample a continuous-time model. Keywords
    in ``more`` replace what the file holds. E is the sensor noise, never a descriptor matrix.
    """
    fields = _fields(_read_mat(path), variable, os.fspath(path))
    for name, value in fields.items():
        if name.lower().endswith("delay") and real_array(name, value).any():
            raise ValueError(f"the model has a nonzero {name}; absorb it into the states first")
    found = {name: fields[name.lower()] for name in "ABCD" if name.lower() in fields}
    found |= {name: fields[name] for name in (*"ABCDHFE", "offset") if name in fields}
    if "E" in fields and "InputDelay" in fields:
        raise ValueError("E in a struct made from an ss object is a descriptor matrix; use ssdata")
    for name in set(found) & set("BCHF"):  # the file has no flat vectors, only rows and columns
        if 1 in np.shape(found[name]):
            found[name] = real_array(name, found[name]).ravel()
    if "B" not in found | more:
        raise ValueError(f"{os.fspath(path)} has A, but no B")
    if stated := [name for name in ("Ts", "dt") if name in fields]:
        period = vector(stated[0], fields[stated[0]], 1)[0]
        if discrete and period == 0:
            raise ValueError(f"discrete=True, but the file has {stated[0]} = 0: continuous time")
    elif discrete or sampling_time is not None:
        period = -1 if discrete else 0
    else:
        raise ValueError(
            f"{os.fspath(path)} has no Ts to say whether time is discrete; pass discrete=True, or "
            "a sampling_time for a continuous-time model"
        )
    return _plant(found | more, period, sampling_time)


def _read_mat(path: str | os.PathLike[str]) -> dict[str, Any]:
    from scipy.io import loadmat

    with open(path, "rb") as file:
        try:
            # Not mat_dtype=True, which drops imaginary parts; LTISystem makes integers floats.
            contents = loadmat(file)
        except NotImplementedError:
            raise ValueError(f"{file.name} is a version 7.3 file; save it with '-v7'") from None
        except Exception as error:  # a damaged file fails in many ways
            raise ValueError(f"{file.name} is not a whole MATLAB .mat file: {error}") from None
    return {name: value for name, value in contents.items() if not name.startswith("__")}


def _fields(contents: dict[str, Any], variable: str | None, path: str) -> dict[str, Any]:
    """The non-empty variables of the file, or fields of a struct, among which there is an A."""
    places: dict[str | None, dict[str, Any]] = {None: contents}
    for name, value in contents.items():
        if value.dtype.names and value.size == 1:
            places[name] = {field: value[field].item() for field in value.dtype.names}
    models = [name for name, place in places.items() if {"A", "a"} & set(place)]
    if variable is None and None not in models and len(models) == 1:
        variable = models[0]
    if variable not in models:
        structs = ", ".join(name for name in models if name)
        raise ValueError(
            f"variable must name one of the structs in {path}: {structs}"
            if structs
            else f"found no matrix A in {path}. An ss object cannot be read outside MATLAB; use "
            "[A, B, C, D, Ts] = ssdata(sys), and save those"
        )
    return {name: value for name, value in places[variable].items() if 0 not in np.shape(value)}
