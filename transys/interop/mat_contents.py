"""Read a .mat file into nested dicts of arrays. SciPy does; or mat-io, for objects and HDF5."""

from __future__ import annotations

import importlib.util
from typing import Any, NamedTuple

import numpy as np

from transys.support.quiet import quiet

INSTALL = "install transys with its 'matlab' extra"
_DEPTH = 4  # of structs within structs


class Unread(NamedTuple):
    """An object that holds no matrices for us, and why."""

    reason: str


class Foreign(NamedTuple):
    """An object of a class that is not known here, with what it ``holds``."""

    kind: str
    holds: dict[str, Any]


class StateSpace(dict[str, Any]):
    """The fields of an ``ss`` object: a, b, c, d, e, Ts and Delay."""


def read_mat(path: str) -> dict[str, Any]:
    """The variables that are not empty. A struct is a dict."""
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque

    contents: dict[str, Any] | None = None
    with open(path, "rb") as file, quiet():
        try:
            # Not mat_dtype=True, which drops imaginary parts; LTISystem makes integers floats.
            contents = loadmat(file)
        except NotImplementedError:
            pass  # version 7.3
        except Exception as error:  # a damaged file fails in many ways
            raise ValueError(f"{path} is not a whole MATLAB .mat file: {error}") from None
    if contents is not None and "__function_workspace__" not in contents:
        return _fields(contents, _DEPTH)

    problem = f"to read it, {INSTALL}"
    if importlib.util.find_spec("matio") is not None:
        import matio

        try:
            with quiet():
                return _fields(matio.load_from_mat(path), _DEPTH)
        except Exception as error:  # as above
            problem = f"mat-io cannot read it ({error})"
    if contents is None:
        raise ValueError(f"{path} is a version 7.3 file: {problem}; or save it with '-v7'")
    for key, value in list(contents.items()):
        if isinstance(value, MatlabOpaque):  # SciPy may file it under "None", with its name inside
            name = value[0][0].decode() if key == "None" else key
            del contents[key]
            contents[name] = Unread(f"it is an object; {problem}")
    return _fields(contents, _DEPTH)


def _fields(given: dict[str, Any], depth: int) -> dict[str, Any]:
    found = {name: _plain(value, depth) for name, value in given.items() if name[:2] != "__"}
    return {name: value for name, value in found.items() if value is not None}


def _plain(value: Any, depth: int) -> Any:
    if hasattr(value, "properties"):  # one of mat-io's objects
        data = (
            getattr(value.properties.get("Data_"), "properties", None)
            if isinstance(value.properties, dict)
            else None
        )
        if value.classname == "ss" and isinstance(data, dict):
            return StateSpace(_fields(data, depth))
        if value.classname in ("ss", "tf", "zpk", "idss", "frd", "sparss", "genss", "uss"):
            return Unread(f"it is of class {value.classname}; save one plain model, ss(sys)")
        if depth < _DEPTH or not isinstance(value.properties, dict):
            return None
        return Foreign(str(value.classname), _fields(value.properties, 0))
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        fields = {name: value[name].item() for name in value.dtype.names}
        return _fields(fields, depth - 1) if depth else None
    return None if 0 in getattr(value, "shape", ()) else value
