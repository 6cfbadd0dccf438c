"""The models that a .mat file holds, and how to read one of them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from transys.continuous import exact_flow
from transys.lti import LTISystem
from transys.support.validation import Array, as_typed, matrix, real_array, square, vector

from .mat_contents import StateSpace
from .models import plant_of

ROLES = ("A", "B", "C", "D", "H", "F", "E", "offset", "Ts")
_PERIODS = (
    "ts",
    "dt",
    "tsample",
    "tsamp",
    "samplingtime",
    "sampletime",
    "samplingperiod",
    "deltat",
)
_SAMPLED, _CONTINUOUS = ("d", "dis", "disc", "discrete"), ("c", "con", "cont", "continuous")
_SINGULAR = 1e12  # the condition number of a mass matrix


class Ambiguous(ValueError):
    """The file does not say how it is meant, and the caller must."""


class Model(NamedTuple):
    """Matrices by role. ``place`` is the struct that holds them, and ``suffix`` what their names
    have beyond the role, in lower case."""

    name: str
    place: str
    suffix: str
    fields: dict[str, Any]
    found: dict[str, Any]


class Options(NamedTuple):
    """What the caller says of a model; see ``from_mat``."""

    sampling_time: float | None
    discrete: bool
    continuous: bool
    descriptor: bool | None


def places(fields: dict[str, Any], path: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """The file itself and each struct and ``ss`` object in it, with its dotted path."""
    yield path, fields
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from places(value, _joined(path, name))


def models_in(contents: dict[str, Any]) -> list[Model]:
    """Each A with its B, and each such pair with a common suffix, as Ad and Bd."""
    found = []
    for place, fields in places(contents):
        for name in sorted(fields, key=lambda name: (len(name), name)):
            suffix = name[1:]
            if name[0] not in "Aa" or (name[0] == "a" and "A" + suffix in fields):
                continue
            roles = _roles(fields, suffix) | {"A": fields[name]}
            size = np.shape(fields[name])
            if not suffix or (len(size) == 2 and size[0] == size[1] in np.shape(roles.get("B", 0))):
                label = place if place and not suffix else _joined(place, name)
                found.append(Model(label, place, suffix.lower().strip("_"), fields, roles))
    return found


def named_model(contents: dict[str, Any], place: str, names: Mapping[str, str]) -> Model:
    """The model whose roles are filled by the named variables, and else by their usual ones."""
    known = dict(places(contents))
    if place not in known:
        raise Ambiguous(f"with names, variable must be a struct, got {place!r}")
    fields, roles = known[place], _roles(known[place], "")
    everything = {
        _joined(at, name): value for at, own in known.items() for name, value in own.items()
    }
    for role, name in names.items():
        if role not in ROLES:
            raise ValueError(f"names has the key {role!r}; the keys are {', '.join(ROLES)}")
        if name not in fields and name not in everything:
            raise Ambiguous(f"names[{role!r}] is {name!r}, which is missing or empty")
        roles[role] = fields.get(name, everything.get(name))
    if "A" not in roles:
        raise Ambiguous("names does not say which variable is A")
    return Model(names.get("A", "A"), place, "", fields, roles)


def _joined(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def _roles(fields: dict[str, Any], suffix: str) -> dict[str, Any]:
    """Sampling changes neither C, D nor H, so those may do without the suffix.

    h, f and e are common names for other things, and count only with a suffix, or as ``mass``.
    """
    lower = {name.lower(): value for name, value in sorted(fields.items(), reverse=True)}
    roles: dict[str, Any] = {}
    for role in ROLES[:-1]:
        for name in [role + suffix, role] if role in "CDH" else [role + suffix]:
            if name in fields:
                roles.setdefault(role, fields[name])
            elif name.lower() in lower and name not in ("H", "F", "E"):
                roles.setdefault(role, lower[name.lower()])
    if not suffix and "e" in fields and "a" in fields and "A" not in fields:
        roles["mass"] = fields["e"]
    return roles


def _periods(fields: dict[str, Any]) -> dict[str, float]:
    """The sampling times among these fields, the usual names first."""
    spelled = {name: name.lower().replace("_", "") for name in fields}
    names = [
        name for name in fields if spelled[name] in _PERIODS and np.shape(fields[name]) == (1, 1)
    ]
    names.sort(key=lambda name: (name not in ("Ts", "dt"), _PERIODS.index(spelled[name])))
    return {name: _period(name, fields[name]) for name in names}


def _period(name: str, value: Any) -> float:
    return float(vector(name, as_typed(value), 1)[0])


class Reading:
    """One model of a file under the caller's options: its ``plant``, and the ``doubts`` about it.

    If the model was ``chosen`` by name, others in the file raise no doubt.
    """

    def __init__(
        self,
        contents: dict[str, Any],
        model: Model,
        options: Options,
        more: dict[str, Any],
        *,
        chosen: bool,
    ) -> None:
        self._contents, self._model, self._options, self._chosen = contents, model, options, chosen
        self.doubts: list[str] = []
        if "delay" not in more:
            _refuse_delays(model.fields)
        found = {role: value for role, value in model.found.items() if role != "Ts"}
        for role in set(found) & set("BCHF"):  # the file has no flat vectors, only rows and columns
            if 1 in np.shape(found[role]):
                found[role] = real_array(role, found[role]).ravel()
        if "B" not in found | more:
            raise Ambiguous(f"the model {model.name} has A, but no B")
        self._A = square("A", found["A"])
        found = self._without_mass(found, more)
        period, sampling_time = self._time()
        self.plant: LTISystem = plant_of(found | more, period, sampling_time)

    def _without_mass(self, found: dict[str, Any], more: dict[str, Any]) -> dict[str, Any]:
        """The matrices with E x' = A x + B u solved for x', if E is a mass matrix."""
        n, descriptor = len(self._A), self._options.descriptor
        mass, sensors = found.pop("mass", None), (found | more).get("C")
        sensors = n if sensors is None else len(matrix("C", sensors, columns=n))
        square_E = "E" in found and np.shape(found["E"]) == (n, n)
        if np.shape(mass) != (n, n):
            mass = None
        if isinstance(self._model.fields, StateSpace):
            descriptor = mass is not None
        elif descriptor is None:
            descriptor = self._is_descriptor(found, more, mass, square_E, sensors == n)
        elif not descriptor and square_E and sensors != n:
            del found["E"]
        if not descriptor:
            return found
        if mass is None and not square_E:
            raise ValueError(f"descriptor=True, but the file has no E of {n} x {n}")
        mass = square("E", found.pop("E") if mass is None else mass)
        rows = abs(mass).max(axis=1, keepdims=True)
        if not rows.all() or np.linalg.cond(mass / rows) > _SINGULAR:
            raise ValueError(
                "the descriptor model's mass matrix E is singular, so it has algebraic states; "
                "reduce it to a state-space model first"
            )
        moved = {
            role: matrix(role, found[role], rows=n)
            for role in ("A", "B", "F", "offset")
            if role in found
        }
        return found | {role: np.linalg.solve(mass, value) for role, value in moved.items()}

    def _is_descriptor(
        self,
        found: dict[str, Any],
        more: dict[str, Any],
        mass: Any,
        square_E: bool,
        fits_noise: bool,
    ) -> bool:
        """Where the caller has not said."""
        if not square_E and mass is None:
            return False
        if "InputDelay" in self._model.fields:  # struct(sys), in which E is never noise
            return True
        name, value = ("e", mass) if mass is not None else ("E", found["E"])
        sparse, is_noise = hasattr(value, "toarray"), name == "E" and "E" not in more
        if not is_noise and np.array_equal(real_array(name, value), np.eye(len(self._A))):
            return False
        question = f"{name} is square, and may be the mass matrix of a descriptor model"
        if not fits_noise and (sparse or is_noise):
            raise Ambiguous(question)
        if sparse or not is_noise or "F" not in found:
            self.doubts.append(
                f"{question}; it was {'read as sensor noise' if is_noise else 'left out'}. Pass "
                "descriptor=True or descriptor=False"
            )
        return False

    def _time(self) -> tuple[float, float | None]:
        """The model's own period, 0 or negative as in ``plant_of``; and the wanted one."""
        model, (wanted, discrete, continuous, _) = self._model, self._options
        name, period, usual = self._stated_period()
        if continuous and isinstance(model.fields, StateSpace) and period:
            raise ValueError(f"continuous=True, but {model.name} is in discrete time")
        twin = self._sampled_twin(period if period and period > 0 else None)
        if twin and not (self._chosen or continuous) and (usual or wanted is None):
            raise Ambiguous(
                f"{model.name} is in continuous time: {twin} is its sample at {name} = {period:g}"
            )
        if continuous or ((twin or model.suffix in _CONTINUOUS) and not discrete):
            return 0, (period if period and period > 0 else None) if wanted is None else wanted
        if model.suffix in _SAMPLED:
            return period or -1, wanted
        if period is not None and (usual or not (discrete or wanted is not None)):
            if discrete and period == 0:
                raise ValueError(f"discrete=True, but the file has {name} = 0: continuous time")
            self._doubt_discrete(bool(period) and not discrete, name, usual)
            return period, wanted
        if discrete:
            self._doubt_discrete(False, name, True)
            return -1, wanted
        if wanted is None:
            raise Ambiguous(
                "it has no Ts to say whether time is discrete; pass discrete=True, or a "
                "sampling_time for a continuous-time model"
            )
        if period or (not self._chosen and self._siblings(_CONTINUOUS)):
            hint = f"the file has {name} = {period:g}" if period else "the file also holds Ac"
            self.doubts.append(
                f"{model.name} was read as continuous time, but {hint}. Pass discrete=True or "
                "continuous=True"
            )
        return 0, wanted

    def _stated_period(self) -> tuple[str, float | None, bool]:
        """Its name and value, and whether it stands where and as it usually does."""
        model = self._model
        if "Ts" in model.found:
            return "Ts", _period("Ts", model.found["Ts"]), True
        others = [
            (place, fields)
            for place, fields in places(self._contents)
            if not isinstance(fields, StateSpace)
        ]
        others.sort(key=lambda pair: not pair[0].startswith(model.place))  # its own structs first
        for place, fields in [(model.place, model.fields), *others]:
            if stated := _periods(fields):
                (name, period), *more = stated.items()
                if differing := [other for other, value in more if not math.isclose(value, period)]:
                    self.doubts.append(f"{name} and {differing[0]} differ; {name} was used")
                return _joined(place, name), period, place == model.place and name in ("Ts", "dt")
        return "Ts", None, False

    def _siblings(self, suffixes: tuple[str, ...] | None = None) -> list[Model]:
        """The file's other models of this size."""
        return [
            other
            for other in models_in(self._contents)
            if other.name != self._model.name
            and np.shape(other.found["A"]) == self._A.shape
            and (suffixes is None or other.suffix in suffixes)
        ]

    def _sampled_twin(self, period: float | None) -> str | None:
        """Another model whose A is this one's, sampled exactly or by Euler's or Tustin's rule."""
        if (
            period is None
            or isinstance(self._model.fields, StateSpace)
            or not (others := self._siblings())
        ):
            return None
        step, one = self._A * period, np.eye(len(self._A))
        samples: list[Array] = [
            one + step,
            np.linalg.lstsq(one - step / 2, one + step / 2, rcond=None)[0],
        ]
        if np.linalg.eigvals(step).real.max() < 100:
            samples.append(exact_flow(self._A, period)[0])
        for other in others:
            if np.asarray(other.found["A"]).dtype.kind in "fiuO":
                A = real_array("A", other.found["A"], infinite=True)
                if any(np.allclose(A, sample, 1e-4, 1e-6) for sample in samples):
                    return other.name
        return None

    def _doubt_discrete(self, inferred: bool, name: str, usual: bool) -> None:
        """``inferred`` if only a sampling time in the file says that the model is discrete."""
        model, poles = self._model, np.linalg.eigvals(self._A)
        if isinstance(model.fields, StateSpace):
            return
        reason = None
        if (
            not self._chosen
            and (twins := self._siblings(_SAMPLED))
            and (inferred or self._options.discrete)
        ):
            reason = f"the file also holds {twins[0].name}"
        elif inferred and poles.real.max() <= 1e-9 * abs(poles).max() and abs(poles).max() > 1:
            reason = "its poles lie in the left half-plane, and outside the unit circle"
        elif inferred and not usual and "." in name and not name.startswith(model.place or "."):
            reason = f"only {name} says so"
        if reason:
            self.doubts.append(
                f"{model.name} was read as discrete time, but {reason}. Pass discrete=True or "
                "continuous=True, and variable to name the model"
            )


def _refuse_delays(fields: dict[str, Any]) -> None:
    for name, value in fields.items():
        if name.lower().endswith("delay"):
            parts = value.values() if isinstance(value, dict) else [value]
            if any(real_array(name, part).any() for part in parts):
                raise ValueError(
                    f"the model has a nonzero {name}, which is not read; pass it as delay"
                )
