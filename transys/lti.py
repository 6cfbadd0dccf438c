"""Linear time-invariant systems with noise."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .continuous import AffineMaps, ContinuousSystem
from .geometry.distributions import Gaussian, Start, as_start
from .geometry.sets import Box
from .support.validation import (
    Array,
    as_typed,
    frozen,
    instance,
    integer,
    labels,
    matrix,
    number,
    square,
    vector,
)
from .support.values import Value, counted
from .system import single_valued

# The axis of each argument that runs over the states.
_SIDES_OF_THE_STATE = dict.fromkeys(["initial", "estimate", "offset", "F", "L"], 0)
_SIDES_OF_THE_STATE |= dict.fromkeys(["C", "H", "K"], 1)


class Sampling(Value):
    """The A and F of the continuous-time model that a plant is sampled from, and the period.

    Without a ``bound``, F drives white noise. With one, it drives a disturbance d(t) in that box.
    The plant's w1 is then d as it is held over each of a few ``stretches`` of the period, followed
    by ``rest`` numbers that cover any other d; see ``transys.interop.disturbance``.
    """

    _fields = ("A", "F", "period", "bound", "stretches", "rest")

    def __init__(
        self,
        A: ArrayLike,
        F: ArrayLike,
        period: float,
        bound: Box | None = None,
        stretches: int = 0,
        rest: int = 0,
    ) -> None:
        self.A = square("A", A)
        self.F = matrix("F", F, rows=len(self.A))
        self.period = number("period", period, positive=True)
        self.bound = None if bound is None else instance("bound", bound, Box)
        self.stretches, self.rest = integer("stretches", stretches), integer("rest", rest)

    @property
    def held(self) -> int:
        """How many of the first entries of w1 are values of d."""
        return self.stretches * self.F.shape[1]

    @property
    def enclosure(self) -> Box | None:
        """The box that w1 stays in, if d stays in ``bound``."""
        if self.bound is None:
            return None
        rest = np.full(self.rest, self.bound.magnitude.max())
        lower, upper = np.tile([self.bound.lower, self.bound.upper], self.stretches)
        return Box(np.r_[lower, -rest], np.r_[upper, rest])


class Terms(NamedTuple):
    """What a plant remembers besides its equations. It plays no part in equality.

    The last ``stored`` of its states are past inputs, which a user never has to mention.
    """

    outputs: tuple[str, ...] | None = None
    inputs: tuple[str, ...] | None = None
    sampling_time: float | None = None
    stored: int = 0


class _Term:
    """One of a plant's ``Terms``, as an attribute that a subclass may take for its own use. So this
    package reads ``plant._terms``."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, plant: Any, owner: type | None = None) -> Any:
        return self if plant is None else getattr(plant._terms, self._name)


def same_entries(first: ArrayLike, second: ArrayLike) -> bool:
    """Whether two matrices are the same. For an uncertain plant, that is for all its parameters."""
    return np.array_equal(first, second)


class LTISystem(Value, ContinuousSystem):
    """The discrete-time plant ::

        x' = A x + B u + offset + F w1
        y  = C x + E w2        (what the sensors measure)
        z  = H x               (what the specification speaks of)

    w1 and w2 are independent white noises of zero mean and unit variance. C and H default to the
    identity; F, E and offset to zero. ``initial`` is a point, a ``Box`` or a ``Gaussian``, and
    defaults to all states. Any array-like is accepted; a flat B is a column and a flat C a row.
    With no B there is no input. ``sampled_from`` is set by ``from_continuous``.

    ``outputs`` and ``inputs`` name the entries of z and u, and ``sampling_time`` is the length of
    a step. Each is ``None`` if it is not given. Plants that differ only in these are equal.

    As a transition system this is the noiseless model, with output z. ``StochasticEmbedding``
    is the transition system with the noise.

    >>> plant = LTISystem([[1, 1], [0, 1]], [0, 1], C=[1, 0])
    >>> plant.step([0, 2], [1])
    array([2., 3.])
    """

    _fields = ("A", "B", "C", "H", "F", "E", "offset", "initial")
    sampled_from: Sampling | None = None
    _terms = Terms()
    outputs, inputs, sampling_time = _Term(), _Term(), _Term()

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None = None,
        *,
        C: ArrayLike | None = None,
        H: ArrayLike | None = None,
        F: ArrayLike | None = None,
        E: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        initial: ArrayLike | Start | None = None,
        sampled_from: Sampling | None = None,
        outputs: str | Sequence[str] | None = None,
        inputs: str | Sequence[str] | None = None,
        sampling_time: float | None = None,
    ) -> None:
        self.A = square("A", A)
        n = len(self.A)
        no_input = B is None or getattr(B, "shape", None) == (n, 0)
        self.B = frozen(np.zeros((n, 0))) if no_input else matrix("B", B, rows=n)
        self.C = matrix("C", np.eye(n) if C is None else C, columns=n)
        self.H = matrix("H", np.eye(n) if H is None else H, columns=n)
        self.F = matrix("F", np.zeros((n, 1)) if F is None else F, rows=n)
        self.E = matrix("E", np.zeros((len(self.C), 1)) if E is None else E, rows=len(self.C))
        if E is not None and np.ndim(E) == 1 and len(self.C) > 1 and self.E.any():
            warnings.warn(
                "a flat E is one column, so one noise drives all the sensors together; pass "
                "np.diag(E) for independent noises, or a column to say that this is meant",
                stacklevel=2,
            )
        self.offset = vector("offset", np.zeros(n) if offset is None else offset, n)
        self.initial = Box.everything(n) if initial is None else as_start("initial", initial, n)
        self.state_dimension, self.input_dimension = self.B.shape
        if sampled_from is not None:
            box = instance("sampled_from", sampled_from, Sampling).enclosure
            if len(sampled_from.A) != n or (box is not None and box.dimension != self.F.shape[1]):
                raise ValueError("sampled_from does not fit the plant's A and F")
        self.sampled_from = sampled_from
        if sampling_time is not None:
            sampling_time = number("sampling_time", as_typed(sampling_time), positive=True)
        self._terms = Terms(
            labels("outputs", outputs, len(self.H)),
            labels("inputs", inputs, self.input_dimension),
            sampling_time,
        )

    @property
    def output_matrix(self) -> Array:
        return self.H

    @property
    def noisy(self) -> bool:
        """Whether F or E is not zero."""
        return bool(self.F.any() or self.E.any())

    def replace(self, **changes: Any) -> LTISystem:
        """A copy with some of the constructor's arguments changed. A new F is in discrete time.
        A new H drops the outputs' names, and a B of another width the inputs'."""
        kept = {field: getattr(self, field) for field in LTISystem._fields}
        if "F" not in changes or same_entries(changes["F"], self.F):
            kept["sampled_from"] = self.sampled_from
        if "A" not in changes:
            changes = {name: self._with_past(name, value) for name, value in changes.items()}
        plant, terms = LTISystem(**kept | changes), self._terms._asdict()
        if plant.state_dimension != self.state_dimension:
            del terms["stored"]
        if "H" in changes and not same_entries(plant.H, self.H):
            del terms["outputs"]
        if plant.input_dimension != self.input_dimension:
            del terms["inputs"]
        terms = {name: term for name, term in terms.items() if name not in changes}
        vars(plant)["_terms"] = plant._terms._replace(**terms)
        return plant

    def _with_past(self, name: str, value: Any) -> Any:
        """An argument of that name, with zeros for the stored inputs if it leaves them out."""
        n, stored = self.state_dimension, self._terms.stored
        if value is None or not stored or name not in _SIDES_OF_THE_STATE:
            return value
        given: Any = value
        if name in ("initial", "estimate", "offset"):
            given = value if isinstance(value, Box | Gaussian) else vector(name, value)
        elif name in ("F", "L"):
            flat = len(self.C) if name == "L" else 1
            given = matrix(name, value, columns=flat if np.ndim(value) < 2 else None)
        else:
            flat = self.input_dimension if name == "K" else 1
            given = matrix(name, value, rows=flat if np.ndim(value) < 2 else None).T
        size = given.dimension if isinstance(given, Box | Gaussian) else len(given)
        if size == n:
            return value
        if size != n - stored:
            own = counted(n - stored, "state")
            raise ValueError(f"{name} must be for the model's {own}, but is for {size}")
        longer = _with_zeros(given, stored)
        return longer.T if _SIDES_OF_THE_STATE[name] else longer

    def initial_states(self) -> Box:
        if isinstance(self.initial, Box):
            return self.initial
        return Box.everything(self.state_dimension)

    def next_state(self, x: Any, u: Any) -> Any:
        """A x + B u + offset, for vectors, for arrays with one run in each row, or random ones."""
        return x @ self.A.T + u @ self.B.T + self.offset

    def under_noise(self, x: Array, u: Array, w1: Array) -> Array:
        """The next state with F w1 added, for arrays with one run in each row.

        For a bounded disturbance in continuous time, only the values of d in w1 are applied, so
        that the run is one which the real plant can make.
        """
        F = self._applied_F
        return self.next_state(x, u) + w1[..., : F.shape[1]] @ F.T

    @property
    def _applied_F(self) -> Array:
        return self.F[:, : (self.sampled_from and self.sampled_from.held) or None]

    @single_valued
    def successors(self, state: Any, action: Any) -> list[Array]:
        """Adds up each row from the left, so that every machine and exported C round alike."""
        x, u = (
            vector("state", state, self.state_dimension),
            vector("action", action, self.input_dimension),
        )
        terms = np.concatenate([self.A * x, self.B * u], axis=1)
        return [terms.cumsum(axis=1)[:, -1] + self.offset]

    def affine_maps(self, inputs: Array, disturbance: Array) -> AffineMaps:
        scale = self.input_dimension * abs(self.B) @ abs(inputs).max(axis=0) + abs(self.offset)
        return AffineMaps(self.A[None], inputs @ self.B.T + self.offset, disturbance[None], scale)

    def __repr__(self) -> str:
        sizes = zip(
            (*self.B.shape, len(self.C), len(self.H)),
            ("state", "input", "sensor", "output"),
            strict=True,
        )
        parts = [counted(*size) for size in sizes] + ["noisy" if self.noisy else "noiseless"]
        return f"<{type(self).__name__}: {', '.join(parts)}>"


def _with_zeros(value: Any, count: int) -> Any:
    """A start, a vector or a matrix, with so many more rows."""
    if isinstance(value, Box):
        return Box(_with_zeros(value.lower, count), _with_zeros(value.upper, count))
    if isinstance(value, Gaussian):
        return Gaussian(_with_zeros(value.mean, count), _bordered(value.covariance, count))
    return np.concatenate([value, np.zeros((count, *value.shape[1:]))])


def _bordered(square: Array, count: int) -> Array:
    return _with_zeros(_with_zeros(square, count).T, count).T


def with_stored(plant: LTISystem, stored: int) -> LTISystem:
    """A plant that nobody else holds yet, with that many of its last states marked as stored."""
    if integer("stored", stored) > plant.state_dimension:
        raise ValueError("the plant stores more inputs than it has states")
    vars(plant)["_terms"] = plant._terms._replace(stored=stored)
    return plant


def extended(plant: LTISystem, A: Array, B: Array, C: Array | None = None) -> LTISystem:
    """``plant`` with these matrices, whose further states store inputs. Those start at 0, and z
    and the noise leave them alone."""
    more, source, start = len(A) - len(plant.A), plant.sampled_from, plant.initial
    if source is not None:
        rest = source.period, source.bound, source.stretches, source.rest
        source = Sampling(_bordered(source.A, more), _with_zeros(source.F, more), *rest)
    found = LTISystem(
        A,
        B,
        C=_with_zeros(plant.C.T, more).T if C is None else C,
        H=_with_zeros(plant.H.T, more).T,
        F=_with_zeros(plant.F, more),
        E=plant.E,
        offset=_with_zeros(plant.offset, more),
        initial=None if start == Box.everything(len(plant.A)) else _with_zeros(start, more),
        sampled_from=source,
    )
    vars(found)["_terms"] = plant._terms._replace(stored=plant._terms.stored + more)
    return found
