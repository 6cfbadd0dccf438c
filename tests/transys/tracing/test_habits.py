"""What people write is traced, into just what Python computes."""

import bisect
import collections
import copy
import dataclasses
import enum
import functools
import itertools
import logging
import math
import operator
import types
from fractions import Fraction
from typing import NamedTuple

import control
import numba
import numpy as np
import pytest
import scipy.linalg
from scipy import interpolate, special

from oracles import assert_computes
from transys import LTISystem
from transys.tracing.functions import trace

A = np.array([[0.5, 0.2], [-0.1, 0.6]])
OLD = A.view(np.matrix)
KNOTS, HEIGHTS = np.array([-1.5, -1, -0.2, 0.1, 0.7, 1.2, 1.6]), np.array([3, 1, 0, 2, 2, -1, 3.0])
PAIRS, SURFACE = np.c_[HEIGHTS, KNOTS**2], np.outer(HEIGHTS, np.cos(KNOTS)) + KNOTS
LOG, PLANT = logging.getLogger("plant"), LTISystem(A, [0, 1])
SETTINGS = {"gain": 2.0, "stages": [math.sin, np.cos], "limits": types.SimpleNamespace(top=0.5)}


@dataclasses.dataclass
class Body:
    position: float
    speed: float = 0.0
    forces: list = dataclasses.field(default_factory=list)

    def __post_init__(self):
        self.height = math.sin(self.position)

    def __add__(self, other):
        return Body(self.position + other.position, self.speed + other.speed)

    @property
    def energy(self):
        return self.height + self.speed**2 / 2


@dataclasses.dataclass(frozen=True, slots=True)
class Spring:
    stiffness: float

    def __call__(self, stretch):
        return -self.stiffness * math.tanh(stretch)


class Point(NamedTuple):
    a: float
    b: float

    def length(self):
        return math.hypot(self.a, self.b)


class Gear(enum.Enum):
    LOW, HIGH = 1, 3


class Base:
    def force(self, v):
        return math.sin(v)

    @classmethod
    def scale(cls):
        return cls.SCALE


class Derived(Base):
    SCALE = 3

    def force(self, v):
        return super().force(v) * self.scale() + self.inverse[0, 0]

    @functools.cached_property
    def inverse(self):
        return np.linalg.inv(A)


class Attributes(dict):
    def __getattr__(self, name):
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


class Stalled(ValueError):
    def __init__(self, speed):
        super().__init__(f"stalled at {speed:.2f}")


SPRING, ORIGIN, DERIVED, NAMED = Spring(2.0), Point(0.5, 1), Derived(), Attributes(mass=2.0)
CART = control.nlsys(
    lambda t, x, u, params: [x[1], u[0] - params["drag"] * math.sin(x[0])],
    params={"drag": 0.3},
    states=2,
    inputs=1,
)
LINEAR = control.ss(A, [[0], [1]], np.eye(2), 0)
cached = functools.cache(lambda v: 0.25 * math.cos(v))
compiled = numba.njit(lambda v: math.exp(v) / 2)
spread = np.vectorize(lambda v: v**2 if v > 0 else 0.0)


def filled(make):
    def function(x, u):
        M = make()
        M[0, 1], M[1, 0] = np.sin(x[0]), u[0]
        return M @ x

    return function


def in_place(x, u):
    total, same = A @ np.ones(2), A[0].copy()
    view = same[1:]
    total += x
    total *= u[0]
    view -= x[0]
    np.add(total, same, out=total)
    np.divide(total, x, out=total, where=abs(x) > 0.5)
    return total


def masked(x, u):
    x[x > 1] = 1
    x[x < -0.5] *= 2
    return x


def whole_numbers(x, u):
    counts = np.array([0, 0])
    counts[0], counts[1] = 3 * x[0], x[1] > 0
    return counts


def counted(x, u):
    n = np.zeros(1)
    n[0] = x[0] > 0
    n[0] += x[1] < 0
    return n


def local_objects(x, u):
    body = Body(x[0]) + Body(0.1, x[1])
    body.speed += u[0]
    body.forces.append(SPRING(body.position))
    return body.energy, dataclasses.replace(body, speed=0).height + sum(body.forces)


def local_class(x, u):
    @dataclasses.dataclass
    class State:
        angle: float
        rate: float | None = None
        ratio = A[0, 0]

    state = State(x[0])
    state.rate = np.sin(state.angle) * state.ratio
    return dataclasses.astuple(state)


def guarded(x, u):
    assert x[0] > -1, f"too low: {x}"
    if x[1] > 1:
        raise Stalled(x[1])
    LOG.debug("at %s", f"{x[0]:.2f}")
    return math.sqrt(x[0] + 0.5), 1 if math.log(x[1] + 1) > 0 else 2


def handled(x, u):
    try:
        root = math.sqrt(x[0])
    except ValueError:
        root = -1
    try:
        math.acos(x[1]), 1 / math.floor(x[1])
        flag = SETTINGS["absent"]
    except ValueError:
        flag = 1
    except ZeroDivisionError:
        flag = 2
    except KeyError:
        flag = 3
    try:
        gate = 1 / (1 + math.exp(-1000 * x[0]))
    except OverflowError:
        gate = 7
    return root, flag, gate


def handled_extreme(x, u):
    try:
        return 1 / max(0, x[0])
    except ZeroDivisionError:
        return -1


def quietly(x, u):
    from math import atan

    with np.errstate(all="ignore"):
        return np.where(x > 0, np.log(x), atan(u[0]))


def matched(x, u):
    match Point(*x), x[0]:
        case Point(a, b), float() if a > b:
            return a
        case _:
            return -1


def copied(x, u):
    mine, settings = copy.deepcopy(x), copy.deepcopy(SETTINGS)
    settings["gain"], mine[0] = x[0], 0
    return mine * settings["gain"] + x


HABITS = [
    *map(filled, [A.copy, lambda: np.identity(2), lambda: np.diag([1.0, 2]), lambda: 2 * A.T]),
    filled(lambda: scipy.linalg.expm(A)),
    *[in_place, masked, whole_numbers, counted, local_objects, local_class, guarded, handled],
    *[handled_extreme, quietly, matched, copied],
    # Truth values as numbers.
    lambda x, u: (np.sum([x[0] > 0, x[1] < 0]), sum([x[0] > 0, x[1] < 0]), (x > 0).sum()),
    lambda x, u: ((x[0] > 0) + (x[1] < 0), (float(x[0]) > 0) + (float(x[1]) < 0)),
    lambda x, u: (~(x[0] > 0), -(math.sin(x[0]) > 0), (float(x[0]) > 0) is True),
    lambda x, u: ((x > 0) @ (x < 1), (x > 0) @ np.ones(2), np.mean(x > 0), (x > 0).cumsum()),
    lambda x, u: (max(1.0, x[0]) > 0) + (max(1.0, x[1]) > 0),
    lambda x, u: (isinstance(max(0, x[0]), int), type(x[0]) is float, type(float(x[0])) is float),
    lambda x, u: (np.count_nonzero(x > 0), (x[0] > 0) ^ (x[1] > 0), any(x > 1), np.all(x < 1)),
    lambda x, u: (max(0, np.sqrt(x[0])), min(0.5, np.log(x[1]))),
    # Functions.
    lambda x, u: np.select([x < -1, x < 0.5], [-1, x**2], default=u[0]),
    lambda x, u: (
        np.isclose(x, 1, atol=0.3),
        math.isclose(*x, rel_tol=0.5),
        np.allclose(x, 0, 1, 1),
    ),
    lambda x, u: (round(x[0]), round(x[1], 1), np.round(x, 2), (50 * x).round(-1), int(x[0])),
    lambda x, u: (
        special.expit(x),
        special.erf(x),
        math.erf(u[0]),
        special.ndtr(x),
        math.erfc(x[0]),
    ),
    lambda x, u: (np.arccosh(2 + x**2), np.logaddexp(*x), np.fmax(x, 0), np.isfinite(x)),
    lambda x, u: (divmod(x[0], 0.3), math.fmod(x[0], 0.7), x.astype(int), 2 ** math.floor(x[0])),
    lambda x, u: (math.pow(x[0], 1.5), math.log(u[0], 2), math.dist(x, [1, 2]), math.prod(x)),
    lambda x, u: (np.interp(x, KNOTS, HEIGHTS), np.interp(x[0], KNOTS, HEIGHTS, left=0, right=9)),
    lambda x, u: (np.polyval([1, 2, 3], x), np.poly1d([1, 0, 2])(x[0])),
    lambda x, u: np.polynomial.Polynomial([1, 2, 3], domain=[0, 4])(x),
    lambda x, u: (
        HEIGHTS[bisect.bisect(KNOTS[1:], x[0])],
        HEIGHTS[np.searchsorted(KNOTS[1:], x[1])],
    ),
    lambda x, u: (
        sorted(x),
        np.sort(x),
        x.argmax(),
        max(x),
        max(x, key=abs),
        x.min(),
        np.max(abs(x)),
    ),
    lambda x, u: (
        x.clip(0, 1),
        np.clip(x[0], -(u[0] ** 2), None),
        x.std(),
        np.average(x, weights=[1, 3]),
    ),
    # Arrays.
    lambda x, u: (np.r_[x, u[0], 1], np.c_[x, x].ravel(), np.hstack([x, u[0]]), np.append(x, u)),
    lambda x, u: np.block([[A, x[:, None]], [x, u[0]]]) @ np.concatenate([x, [u[0]]]),
    lambda x, u: (np.roll(x, 1), np.flip(x), np.tile(x, 2), np.insert(x, 1, u[0]), np.pad(x, 1)),
    lambda x, u: (np.cross([*x, 1], [u[0], 2, x[0]]), np.outer(x, x).trace(), np.kron(x, [1, 2])),
    lambda x, u: (np.dot(A, x), A.dot(x), np.einsum("ij,j", A, x), np.diff(x), np.convolve(x, x)),
    lambda x, u: (np.diag(x) @ x, np.tril(np.outer(x, x)), np.full(2, x[0]), np.linspace(*x, 3)),
    lambda x, u: np.linalg.solve([[2 + np.cos(x[0]), x[1] / 9], [0.1, 1]], [u[0], 1]),
    lambda x, u: (np.linalg.inv(A + np.diag(x**2)), np.linalg.det(A * x), np.linalg.solve(A, x)),
    lambda x, u: [np.linalg.norm(x, order) for order in (None, 1, 2, np.inf)],
    lambda x, u: (np.linalg.norm(A * x, axis=1), np.linalg.matrix_power(A * x, 3)),
    lambda x, u: (scipy.linalg.block_diag(x[0], A).sum(axis=0), scipy.linalg.solve(A, x)),
    lambda x, u: (OLD * x.reshape(2, 1), OLD**2 @ x, np.matrix([[x[0], 1]]) * OLD.I),
    lambda x, u: (np.asarray(x, dtype=float).tolist(), np.float64(x[0]).item(), x.flatten()[::-1]),
    lambda x, u: (x.dtype == float, isinstance(x, np.ndarray), np.isscalar(x[0]), np.ndim(x[0])),
    lambda x, u: (hasattr(x[0], "__len__"), hasattr(float(x[0]), "shape"), x[0].real, len(x)),
    # Objects.
    lambda x, u: (Point(*x).length(), ORIGIN._replace(a=x[0]).length(), Gear.HIGH.value * x[0]),
    lambda x, u: (DERIVED.force(x[0]), NAMED.mass * x[1], isinstance(DERIVED, Base)),
    lambda x, u: [stage(x[0]) * SETTINGS["limits"].top for stage in SETTINGS["stages"]],
    lambda x, u: (cached(float(x[0])), compiled(x[1]), spread(x), Fraction(1, 3) * float(x[0])),
    lambda x, u: (functools.reduce(operator.mul, x), *itertools.accumulate(collections.deque(x))),
    lambda x, u: (
        CART.dynamics(0, x, u),
        CART.dynamics(0, x, u, {"drag": 1}),
        CART.output(0, x, u),
    ),
    lambda x, u: (LINEAR.dynamics(0, x, u), PLANT.next_state(x, u)),
]


@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize("function", HABITS)
def test_a_habit_is_traced_exactly(function):
    assert_computes(trace(function, [2, 1]), function, points=300)


KINDS = "linear nearest nearest-up previous next zero slinear quadratic cubic".split()  # noqa: SIM905
ENDS = [{}, {"fill_value": "extrapolate"}, {"bounds_error": False, "fill_value": (-5, 7)}]
CURVES = [
    *(interpolate.interp1d(KNOTS, HEIGHTS, kind, **end) for kind in KINDS for end in ENDS),
    *(interpolate.interp1d(KNOTS, PAIRS.T, kind) for kind in ("linear", "next", "cubic")),
    *(interpolate.UnivariateSpline(KNOTS, HEIGHTS, s=0, ext=ext) for ext in range(4)),
    *(interpolate.make_interp_spline(KNOTS, PAIRS, k) for k in (0, 1, 3, 5)),
    interpolate.CubicSpline(KNOTS, PAIRS),
    interpolate.CubicSpline(KNOTS, HEIGHTS, bc_type="periodic"),
    interpolate.CubicSpline(1e6 * KNOTS, 1e-9 * HEIGHTS).derivative(),
    functools.partial(interpolate.CubicSpline(KNOTS, HEIGHTS), nu=3),
    interpolate.PchipInterpolator(KNOTS, HEIGHTS),
    interpolate.Akima1DInterpolator(KNOTS, HEIGHTS),
    interpolate.BPoly(PAIRS[1:].T, KNOTS),
    functools.partial(interpolate.splev, tck=interpolate.splrep(KNOTS, HEIGHTS), der=1),
]
GRID = (KNOTS, KNOTS), SURFACE
SURFACES = [
    interpolate.RegularGridInterpolator(*GRID),
    interpolate.RegularGridInterpolator(*GRID, bounds_error=False, fill_value=None),
    interpolate.RegularGridInterpolator(*GRID, "cubic", bounds_error=False, fill_value=4),
    lambda x: interpolate.RegularGridInterpolator(*GRID)((x[0], x[1])),
    lambda x: interpolate.interpn(*GRID, x),
    lambda x: interpolate.RectBivariateSpline(KNOTS, KNOTS, SURFACE)(x[0], x[1])[0, 0],
    lambda x: interpolate.RectBivariateSpline(KNOTS, KNOTS, SURFACE, kx=1, ky=1).ev(*x),
]


@pytest.mark.parametrize("table", CURVES + SURFACES)
def test_an_interpolator_is_traced_exactly_with_its_ends(table):
    def function(x, u):
        value = table(x if any(table is surface for surface in SURFACES) else x[0])
        return value, np.ndim(value)

    assert_computes(trace(function, [2, 1]), function, points=200, special=KNOTS)
