"""Parameters of many types, NumPy's own Python, and python-control's interconnections."""

import argparse
import collections
import datetime
import enum
import functools
import logging
import math
import operator
import threading

import control
import numpy as np
import pytest
from scipy import stats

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
    ],
)
def test_it_is_traced_exactly(function):
    assert assert_computes(trace(function, [2, 1]), function, points=100) == 100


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
