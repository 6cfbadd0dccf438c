"""A plant from a MATLAB file."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from typing import Any

from transys.lti import LTISystem
from transys.support.quiet import quiet
from transys.support.validation import flag

from .mat_contents import Foreign, StateSpace, Unread, read_mat
from .mat_models import Ambiguous, Model, Options, Reading, models_in, named_model
from .models import warn_of_unsaid_output

_LISTED = 40
_TRIAL_PERIOD = 1e-9  # stands in for a sampling time that the caller has yet to choose


def from_mat(
    path: str | os.PathLike[str],
    sampling_time: float | None = None,
    *,
    discrete: bool = False,
    variable: str | None = None,
    names: Mapping[str, str] | None = None,
    continuous: bool = False,
    descriptor: bool | None = None,
    **more: Any,
) -> LTISystem:
    """A plant from the matrices A and B, and any of C, D, H, F, E and offset, in a .mat file.

    ``variable`` picks the model: an ``ss`` or other object, a struct, or the A of a family such as
    Ad, Bd and Cd. ``names`` maps any of those letters, and Ts, to other variables. Keywords in
    ``more`` replace what the file holds, or give ``delay``, ``outputs`` and ``inputs``. Objects and
    version 7.3 files need the ``matlab`` extra.

    ``Ts`` in the file is the sampling time, with 0 for continuous time. ``discrete`` and
    ``continuous`` say which it is where the file does not; a continuous-time model is sampled at
    ``sampling_time``. With ``descriptor``, the model is E x' = A x + B u; otherwise E is the sensor
    noise. An ambiguous file gives an error that lists the choices, or a warning.
    """
    path, contents = os.fspath(path), read_mat(os.fspath(path))
    options = Options(
        sampling_time,
        flag("discrete", discrete),
        flag("continuous", continuous),
        None if descriptor is None else flag("descriptor", descriptor),
    )
    if options.discrete and options.continuous:
        raise ValueError("pass discrete=True or continuous=True, not both")
    foreign = {name: item for name, item in contents.items() if isinstance(item, Foreign)}
    contents = {name: item for name, item in contents.items() if name not in foreign}
    left_out = _opened(foreign, contents, variable, names)
    models, chosen = models_in(contents), variable is not None or names is not None
    try:
        if names is None:
            model = _picked(contents, models, variable)
        else:
            model = named_model(contents, variable or "", names)
        reading = Reading(contents, model, options, more, chosen=chosen)
    except Ambiguous as question:
        choices = _choices(contents, foreign, models, options, more)
        raise ValueError(f"{path}: {question}.\n{choices}") from None
    objects = [name for name, value in contents.items() if isinstance(value, StateSpace | Unread)]
    if not chosen and (others := [name for name in objects if name != model.name]):
        reading.doubts.append(
            f"{model.name} was read, not the object {', '.join(others)}. Pass variable to choose"
        )
    for doubt in reading.doubts + left_out:
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    warn_of_unsaid_output(reading.plant, {*model.found, *more})
    return reading.plant


def _opened(
    foreign: dict[str, Foreign],
    contents: dict[str, Any],
    variable: str | None,
    names: Mapping[str, str] | None,
) -> list[str]:
    """Put such an object among the ``contents`` as a struct, if it is named or is the only model.
    What its class means by other letters than A, B, C and D is not known, so those are read only by
    ``names``. Returns the doubts."""
    holding = [name for name, item in foreign.items() if "A" in item.holds]
    if variable is None and len(holding) == 1 and names is None and not models_in(contents):
        variable = holding[0]
    if variable not in foreign:
        return []
    kind, holds = foreign.pop(variable)
    unknown = [letter for letter in ("H", "F", "E", "offset") if letter in holds]
    unknown = [letter for letter in unknown if letter not in (names or {}).values()]
    contents[variable] = {name: value for name, value in holds.items() if name not in unknown}
    if not unknown:
        return []
    return [
        f"{variable} is an object of class {kind}, whose {' and '.join(unknown)} may mean anything "
        f"and was left out. To read it, pass variable={variable!r}, "
        f"names={ {letter: letter for letter in unknown} }"
    ]


def _picked(contents: dict[str, Any], models: list[Model], variable: str | None) -> Model:
    """The named model. With no name: the file's own A, or its one struct with an A, or else its
    one model of any kind."""
    if variable is not None:
        if isinstance(value := contents.get(variable), Unread):
            raise ValueError(f"{variable} cannot be read: {value.reason}")
        if found := [model for model in models if model.name == variable]:
            return found[0]
    else:
        plain = [m for m in models if not m.suffix and not isinstance(m.fields, StateSpace)]
        own = [model for model in plain if not model.place]
        for group in own, [model for model in plain if model.place in contents], models:
            if len(group) == 1:
                return group[0]
    if not models:
        raise Ambiguous("found no matrix A")
    raise Ambiguous(f"variable must name one of its models: {', '.join(m.name for m in models)}")


def _choices(
    contents: dict[str, Any],
    foreign: dict[str, Foreign],
    models: list[Model],
    given: Options,
    more: dict[str, Any],
) -> str:
    """What the file holds, and the arguments with which each model can be read. Each is tried."""
    working, unreadable = [], []
    for model in models:
        ways, problem = _ways(contents, model, given, more)
        working += [", ".join([f"variable={model.name!r}", *way]) for way in ways]
        if not ways:
            unreadable.append(f"{model.name}: {problem}")
    unreadable += [
        f"{name}: {value.reason}" for name, value in contents.items() if isinstance(value, Unread)
    ]
    held = [f"{name} ({_kind(value)})" for name, value in contents.items()]
    held += [f"{name} (an object of class {item.kind})" for name, item in foreign.items()]
    working += [f"variable={name!r}" for name, item in foreign.items() if "A" in item.holds]
    lines = [
        "It holds "
        + (", ".join(held[:_LISTED]) or "nothing")
        + (", ..." if held[_LISTED:] else ".")
    ]
    if working:
        lines += ["Choose with:", *(f"  {way}" for way in working)]
    if unreadable:
        lines += ["Not usable as they are:", *(f"  {line}" for line in unreadable)]
    return "\n".join(
        [
            *lines,
            "Matrices under other names are picked with names, which maps A, B, C and Ts to them.",
        ]
    )


def _ways(
    contents: dict[str, Any], model: Model, given: Options, more: dict[str, Any]
) -> tuple[list[list[str]], str]:
    """The fewest more arguments with which a model can be read; or else what is wrong with it."""
    ways, problem = _descriptor_ways(contents, model, given, more)
    said = ["discrete=True"] * given.discrete + ["continuous=True"] * given.continuous
    if ways:
        return [said + way for way in ways], ""
    # The file may not say which time it is in. Then neither reading is offered without the other.
    period = given.sampling_time
    for words, options in (
        (["discrete=True"], given._replace(discrete=True, continuous=False)),
        (
            ["continuous=True", f"sampling_time={period or '...'}"],
            given._replace(discrete=False, continuous=True, sampling_time=period or _TRIAL_PERIOD),
        ),
    ):
        ways += [words + way for way in _descriptor_ways(contents, model, options, more)[0]]
    return ways, problem


def _descriptor_ways(
    contents: dict[str, Any], model: Model, given: Options, more: dict[str, Any]
) -> tuple[list[list[str]], str]:
    """The same, where only ``descriptor`` may be added."""
    problem = ""
    for descriptors in [given.descriptor], [True, False]:
        ways = []
        for descriptor in descriptors:
            try:
                with quiet():
                    options = given._replace(descriptor=descriptor)
                    Reading(contents, model, options, more, chosen=True)
            except ValueError as error:
                problem = problem or str(error)
                continue
            ways.append([] if descriptor is None else [f"descriptor={descriptor}"])
        if ways:
            return ways, ""
    return [], problem


def _kind(value: Any) -> str:
    if isinstance(value, StateSpace | Unread):
        return "ss" if isinstance(value, StateSpace) else "object"
    return "struct" if isinstance(value, dict) else "x".join(map(str, getattr(value, "shape", "?")))
