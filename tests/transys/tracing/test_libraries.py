"""Parameters of many types, NumPy's own Python, and python-control's interconnections."""

import argparse
import collections
import datetime
import enum
import functools
import logging
import math
import numbers
import operator
import os
import re
import statistics
import threading
import typing
import weakref

import control
import flint
import numpy as np
import pytest
from scipy import integrate, linalg, stats
from scipy.spatial import distance

from oracles import assert_computes
from transys.tracing.functions import trace
from transys.tracing.graph import TRUTHS
from transys.tracing.recorder import Untraceable

A = np.array([[0.5, 0.2], [-0.1, 0.6]])
TABLE = np.array([(1.0, 2), (3.0, 4)], [("mass", float), ("teeth", int)])
OPTIONS, LAYERS = argparse.Namespace(gain=2.0), collections.ChainMap({"a": 1.5}, {"b": 3})
DELAY, SECOND, LOCK = datetime.timedelta(seconds=2), operator.itemgetter(1), threading.Lock()
LOG, SERIES, NORMAL = logging.getLogger("plant"), np.polynomial.Chebyshev([1, 2, 3]), stats.norm()


class Gear(enum.Enum):
    LOW, HIGH = 1.5, 0.5

    def torque(self, speed):
        return self.value * math.tanh(speed) if self is Gear.LOW else speed


class Axis(enum.IntEnum):
    ANGLE, RATE = 0, 1


class Metres(float):
    def sag(self, load):
        return self * math.sin(load)


class Registered(type):
    pass


class Part(metaclass=Registered):
    def __init__(self):
        self.closed, self.counts = [], functools.cache(abs).cache_info  # which cannot be copied

    def scaled(self, factor, value):
        return factor * value

    doubled = functools.partialmethod(scaled, 2)

    def __del__(self):
        self.closed.append(True)


SPAN, PART = Metres(2), Part()


def locked(x, u):
    with LOCK:
        if LOG.getChild("step").isEnabledFor(logging.DEBUG):
            LOG.debug("at %s", x)
        x.shape = 2, 1
        return A @ x


def written_through(view):
    def function(x, u):
        matrix = A.T * x[0]
        view(matrix)[0] = x[1]
        return matrix

    return function


def of_either_type(make):
    def function(x, u):
        made = make(max(0, x[0]))
        made[...] = 0.5
        return made

    return function


def filled(x, u):
    first, second, third = np.zeros(2), np.zeros(3), np.zeros(2, object)
    np.copyto(first, x)
    first.sort()
    np.put(second, [2, 0], x)
    third[0] = x[0]
    return first, second, (2 * third + 1).astype(float), third.sum()


@pytest.mark.parametrize(
    "function",
    [
        *[locked, filled],
        lambda x, u: [gear.torque(x[Axis.RATE]) for gear in Gear] + [Gear(0.5) is Gear["HIGH"]],
        lambda x, u: (SPAN.sag(x[0]), PART.doubled(x), TABLE["mass"] * x / TABLE[1]["teeth"]),
        lambda x, u: OPTIONS.gain * LAYERS["b"] * DELAY.total_seconds() * SECOND(x),
        lambda x, u: (SERIES(x), NORMAL.cdf(1) * u, np.trapezoid(x), np.ptp(x), np.median(x)),
        lambda x, u: (np.dstack([x, x]), np.rot90(A * x), np.vander(x, 3), np.nan_to_num(x)),
        lambda x, u: np.piecewise(x, [x < 0, x >= 0], [np.sin, lambda v: v * v]),
        lambda x, u: (x[np.argsort(x)], np.pad([1, 2], 1, "mean") * u),
        written_through(lambda matrix: matrix.reshape(-1)),
        written_through(lambda matrix: matrix.astype(float).ravel("K")),
        written_through(lambda matrix: np.einsum("ii->i", matrix)),
        written_through(lambda matrix: np.linalg.matrix_power(matrix, 1)),
        of_either_type(np.zeros_like),
        of_either_type(lambda value: np.full(2, value)),
        lambda x, u: linalg.toeplitz(x) @ linalg.circulant(x * u) @ x,
        lambda x, u: u - control.dlqr(A, [[0], [1]], np.eye(2), 1)[0] @ x,
    ],
)
def test_it_is_traced_exactly(function):
    assert assert_computes(trace(function, [2, 1]), function, points=100) == 100


class Boxed(typing.Generic[typing.AnyStr]):
    def __init__(self, value):
        self.value = value

    def __array__(self, dtype=None, copy=None):
        return np.array([self.value, 1.0])

    @functools.singledispatchmethod
    def scaled(self, factor):
        return factor * self.value


class Vote:
    def __rmul__(self, number):
        return (number > 0) + (number > 1)


@functools.singledispatch
def size(value):
    return abs(value)


size.register(np.ndarray, lambda values: values @ values)
size.register(Boxed, lambda boxed: -boxed.value)
GAINS, TOTAL, OWNER = {"p": 2.0, "d": 0.5}.values(), operator.methodcaller("sum"), weakref.ref(PART)
LAW, TIES = compile("k * sin(v)", "law", "eval"), np.array([1.0, 1, 0, 0, math.nan])


def through_flat(x, u):
    matrix = (A * x).T
    entries = matrix.flat
    matrix[0, 1], matrix.flat[::3] = u[0], x
    return entries[1], list(entries)


def not_in_place(x, u):
    before = after = np.clip(x[0], None, None)
    after += 1
    return before


def solved(x, u):
    try:
        return np.linalg.solve(np.diag([max(x[0], 0.0), 1]), x)
    except np.linalg.LinAlgError:
        return -x


@pytest.mark.parametrize(
    "function",
    [
        *[through_flat, not_in_place, solved],
        lambda x, u: (size(x), size(x[0]), size(Boxed[str](u)), Boxed(x).scaled(2.0)),
        lambda x, u: (sum(GAINS) * TOTAL(x), OWNER().doubled(u), re.findall("a", "aa").count("a")),
        lambda x, u: (eval("x[0] * u"), eval(LAW, {"sin": math.sin, "k": 2}, {"v": x[1]})),
        lambda x, u: float(os.environ.get("NO_SUCH_GAIN", 2)) * x * x.itemsize + LOG.level,
        lambda x, u: (integrate.trapezoid(x), distance.euclidean(x, [3, 3]), statistics.median(x)),
        lambda x, u: (np.ediff1d(x), np.unwrap(3 * x), np.apply_along_axis(np.sum, 0, A * x)),
        lambda x, u: (
            np.median([x, -x, x * x], axis=0),
            np.average(A * x, 0, [1, 2]),
            np.nansum(x),
        ),
        lambda x, u: (np.fromiter(x, int), [v * k for (k,), v in np.ndenumerate(x)]),
        lambda x, u: (np.putmask(x, x > 0, u[0]) or x, x.mean(dtype=float)),
        lambda x, u: (TIES.argsort(), TIES.argmax(), np.sort(TIES[::-1])[0]),
        lambda x, u: np.argsort(np.maximum([x[0], 1, x[1], 0], 0)),
        lambda x, u: (np.matrix(A * x).var(0), np.sum(x.astype(int), initial=0.5)),
        lambda x, u: (np.dot(Boxed(2), x), x * Boxed(3), x[0] * Vote()),
        lambda x, u: np.reciprocal(2 ** int(2 * x[0])),
        lambda x, u: [isinstance(max(0, x[0]), numbers.Integral), {True: 1, False: 2}[x[1] > 0]],
        lambda x, u: np.vectorize(lambda v: (v > 0) + (v > 0))(x),
    ],
)
@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_a_rarer_way_of_writing_is_traced_exactly(function):
    assert assert_computes(trace(function, [2, 1]), function, points=100) == 100


def test_what_a_cache_keeps_is_a_constant(tmp_path):
    (path := tmp_path / "gain").write_text("3")
    gain = functools.cache(lambda: float(path.read_text()))
    assert trace(lambda x: gain() * x, [1])([[2.0]]) == [6]
    path.write_text("5")
    assert trace(lambda x: gain() * x, [1])([[2.0]]) == [6]


def test_an_integer_that_wraps_round_is_undefined():
    graph = trace(lambda x: 4 * x.astype(np.int32), [1])
    assert graph([[2.5]]) == [8] and np.isnan(graph([[1e9]])).all()
    counted = trace(lambda x: (3 * (x > 0)).sum(), [2])
    assert "where" not in [node.operation for node in counted.nodes]


def test_a_compiled_object_may_be_held_but_not_used():
    table = {"gain": 2, "angle": flint.arb.atan2}
    assert trace(lambda x: table["gain"] * x, [1])([[2.0]]) == [4]
    with pytest.raises(Untraceable, match="has no model"):
        trace(lambda x: table["angle"](1, 2) * x, [1])


def block(name, output):
    return control.nlsys(None, lambda t, x, u, params: output(u), inputs=1, outputs=1, name=name)


def test_an_interconnection_is_traced_without_a_branch():
    pendulum = control.nlsys(
        lambda t, x, u, params: [x[1], u[0] - np.sin(x[0])],
        lambda t, x, u, params: x[0] / (2 + np.cos(x[1])),
        states=2,
        inputs=1,
        outputs=1,
    )
    loop = control.feedback(pendulum * block("motor", np.tanh), block("gauge", np.arctan))

    def function(x, u):
        return loop.dynamics(0, x, u)

    graph = trace(function, [2, 1])
    assert TRUTHS.isdisjoint(node.operation for node in graph.nodes)
    assert assert_computes(graph, function, points=100) == 100


def test_an_algebraic_loop_is_refused():
    loop = control.feedback(block("motor", np.tanh), block("gauge", np.arctan))
    with pytest.raises(Untraceable, match="algebraic loop"):
        trace(lambda u: loop.output(0, [], u), [1])
