"""What cannot be accounted for is refused, with its cause and its line, and is left as it was."""

import array
import collections
import contextlib
import dataclasses
import datetime
import enum
import functools
import gc
import itertools
import math
import os
import random
import statistics
import sys
import time
import types

import numpy as np
import pytest
from scipy import linalg, optimize, sparse, special, stats

from controllers import design
from transys import Box, DiscreteMap, Grid, GridAbstraction, Inequality, LTISystem, SampledODE
from transys.tracing.functions import trace
from transys.tracing.recorder import Untraceable

RNG, DRAW, NORMAL, TICKS = np.random.default_rng(0), random.random, stats.norm(), itertools.count()
BOOK, ROW, SEEN, QUEUE = {"on": True}, np.zeros(2), set(), collections.deque([0.0], maxlen=1)
SPACE, PUSH, on = types.SimpleNamespace(last=0.0), [].append, True
UNCOPIED = np.frompyfunc(lambda v: v + random.random(), 1, 1)


@dataclasses.dataclass(slots=True)
class Relay:
    on: bool = True
    uses = 0

    def switch(self, level):
        if level > 1.9:
            self.on = False
        return self.on

    def count(self):
        type(self).uses += 1


@functools.cache
def shared():
    return np.zeros(2), []


class Valve(enum.Enum):
    OPEN = 1

    def wear(self):
        self.worn = True


def in_place(x):
    matrix = SPARSE
    matrix *= 2
    return x


class Idle:
    def switch(self, x):
        if x[0] > 1:
            self.__class__ = Relay

    def count(self):
        self._current_params = 1


class Degrees(float):
    def __rmul__(self, factor):
        return factor * math.radians(self)


def with_a_default(x, calls=0):
    with_a_default.__defaults__ = (calls + 1,)
    return x


def after_lending(x):
    coefficients = np.array([1.0, 2.0])
    polynomial = np.poly1d(coefficients)
    coefficients[0] = 3
    return polynomial(x)


IDLE, TURNS, SCALED = Idle(), collections.OrderedDict(a=1, b=2), functools.partial(round, ndigits=1)
RELAY, KNOTS, SPARSE, PACKED = Relay(), np.arange(4.0), sparse.eye_array(2), array.array("d")
RECORDED, ROWS = KNOTS.flat, sparse.lil_array((1, 1))


def in_a_global(x):
    global on
    on = on and not x[0] > 1.9
    return on


def in_a_default(x, earlier=[]):  # noqa: B006
    earlier.append(x[0])
    return earlier[0]


def in_a_closure():
    total = 0.0

    def function(x):
        nonlocal total
        total += x[0]
        return total

    return function


def on_itself(x):
    on_itself.last = x[0]
    return x


@pytest.mark.parametrize(
    "function",
    [
        *[in_a_global, in_a_default, in_a_closure(), on_itself],
        lambda x: RELAY.switch(x[0]),
        lambda x: RELAY.count() or x,
        lambda x: BOOK.update(on=x[0]) or x,
        lambda x: (x[0] > 1.9 and BOOK.pop("on")) or x,
        lambda x: np.add(ROW, x, out=ROW),
        lambda x: ROW[:1].fill(x[0]) or x,
        lambda x: SEEN.add(1) or x,
        lambda x: QUEUE.append(x[0]) or x,
        lambda x: PUSH(x[0]) or x,
        lambda x: setattr(SPACE, "last", x[0]) or x,
        lambda x: setattr(math, "last", x[0]) or x,
        lambda x: shared()[0].fill(1) or x,
        lambda x: shared()[1].append(1) or x,
        lambda x: Valve.OPEN.wear() or x,
        lambda x: next(RECORDED) + x,
        lambda x: PACKED.append(1) or x,
        lambda x: SPARSE.setdiag(3) or x,
        lambda x: IDLE.switch(x) or x,
        lambda x: IDLE.count() or x,
        lambda x: setattr(IDLE, "__dict__", {"on": True}) or x,
        lambda x: TURNS.move_to_end("a") or x,
        lambda x: SCALED.keywords.update(ndigits=2) or x,
        lambda x: ROWS.data[0].append(1) or x,
        in_place,
        with_a_default,
    ],
)
def test_a_change_that_outlives_the_call_is_refused_and_not_made(function):
    with pytest.raises(
        Untraceable, match=r"outlives the call, in \S+ at line \d+ of .*test_refusals"
    ):
        trace(function, [2])
    assert (BOOK, SEEN, list(QUEUE), SPACE.last, on) == ({"on": True}, set(), [0], 0, True)
    assert (RELAY.on, Relay.uses, ROW.any(), PUSH.__self__, shared()[1]) == (True, 0, False, [], [])
    assert (RECORDED.index, len(PACKED), SPARSE.sum(), ROWS.data[0]) == (0, 0, 2, [])
    assert not hasattr(Valve.OPEN, "worn")
    assert (type(IDLE), vars(IDLE), list(TURNS), SCALED(0.123)) == (Idle, {}, ["a", "b"], 0.1)


def imported_within(x):
    from numpy.random import rand

    return x + (rand() < 1e-9)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x + (np.random.rand() < 1e-9), "draws a random number"),
        (lambda x: x + (RNG.random() < 1e-9), "draws a random number"),
        (lambda x: x + (DRAW() < 1e-9), "draws a random number"),
        (lambda x: x + (np.random.default_rng().normal() > 9), "draws a random number"),
        (lambda x: x + (NORMAL.rvs() > 9), "draws a random number"),
        (imported_within, "draws a random number"),
        (lambda x: x + (time.time() < 0), "uses time"),
        (lambda x: x + (next(TICKS) > 10**9), "uses a count"),
        (lambda x: x + len(os.listdir()), "may not give the same"),
        (lambda x: x + UNCOPIED(1.0), "cannot be followed"),
        (lambda x: special.gamma(x), "gamma has no enclosure"),
        (lambda x: [1.0, 2.0][int(x[0])], "needed as an index"),
        (lambda x: x.astype(np.float32), "float32 cannot hold"),
        (lambda x: optimize.brentq(lambda v: v**3 - x[0], -9, 9), "needed as a plain number"),
        (lambda x: len(f"{x[0]:.1f}"), "turns a number into text"),
        (lambda x: np.nan_to_num(np.sqrt(x)), "whether a number is finite"),
        (lambda x: x + (statistics.NormalDist().samples(1)[0] > 9), "draws a random number"),
        (lambda x: x + stats.bootstrap([KNOTS], np.mean).standard_error, "draws a random number"),
        (lambda x: x + (datetime.datetime.now().year < 0), "uses now"),
        (lambda x: print(text := f"{x[0]}") or float(text), "turns a number into text"),
        (lambda x: len(f"{x[0]}") + (print("done") or 0), "turns a number into text"),
        (lambda x: (f"{x[0]:.0f}" == "0") + (print(f"{x}") or 0), "turns a number into text"),
        (lambda x: math.sin(x[0]) * Degrees(30), "Degrees is a number with operators of its own"),
        (
            lambda x: linalg.lu_factor(np.eye(2), overwrite_a=True)[0] @ x,
            "writes into its argument",
        ),
        (lambda x: np.zeros(1).resize(2) if x[0] > 1 else x, "writes into its argument"),
        (lambda x: np.argmax([x[0], math.nan]), "among which is NaN"),
        (lambda x: x + eval("__import__('random').random()", {}), "draws a random number"),
        (lambda x: x + np.array("now", "datetime64[s]").astype(float), "uses the time"),
        (lambda x: x[2], "IndexError"),
    ],
)
@pytest.mark.parametrize("caught", [False, True])
def test_a_refusal_names_its_cause_and_line_even_if_it_is_caught(function, cause, caught):
    def hiding(x):
        with contextlib.suppress(BaseException):
            return function(x)
        return x

    if caught and cause == "IndexError":  # numbers raise it too, so catching it hides nothing
        assert trace(hiding, [2]) == trace(lambda x: x, [2])
        return
    with pytest.raises(Untraceable, match=cause + r".*at line \d+ of .*test_refusals"):
        trace(hiding if caught else function, [2])


def test_an_exception_that_a_symbol_may_have_caused_is_never_a_guard():
    def caught(x):
        try:
            return float.__mul__(float(x[0]), 2.0)
        except TypeError:
            return 0

    def in_a_branch(x):
        return len(memoryview(x)) if x[0] > 1 else 0

    for function in caught, in_a_branch:
        with pytest.raises(Untraceable, match="TypeError"):
            trace(function, [1])


def test_a_cache_keeps_no_symbol_and_a_debugger_keeps_its_hook():
    thrust = functools.cache(lambda command: 0.25 * command)
    before = sys.gettrace()
    graph = trace(lambda x, u: x + thrust(float(u[0])), [1, 1])
    assert graph([[1.0], [2.0]]) == [1.5]
    assert thrust.cache_info().currsize == 0 and sys.gettrace() is before


def test_endless_branching_is_refused():
    def halving(x):
        while x[0] > 1:
            x[0] /= 2
        return x

    with pytest.raises(Untraceable, match="branches more than 200 times"):
        trace(halving, [1])
    with pytest.raises(Untraceable, match="more than 1,024 ways"):
        trace(lambda x: sum(1 if v > 0 else 0 for v in x), [11])


class Leak(SampledODE):
    state_dimension, input_dimension, sampling_time = 1, 1, 0.5

    def dynamics(self, x, u):
        return u - x


class Halving(DiscreteMap):
    state_dimension = input_dimension = 1

    def dynamics(self, x, u):
        return x / 2 + u

    def jacobian_bound(self, u):
        return 0.5


@pytest.mark.parametrize("method", ["step", "successors", "next_state", "disturbed"])
@pytest.mark.parametrize(("base", "arguments"), [(Leak, ()), (Halving, ()), (LTISystem, (0.5, 1))])
def test_a_method_that_overrides_the_step_is_refused(base, arguments, method):
    def saturating(self, x, u, *rest):
        return getattr(base, method)(self, x, np.clip(u, -1, 1), *rest)

    patched = base(*arguments)
    setattr(patched, method, types.MethodType(saturating, patched))
    for system in type("Pump", (base,), {method: saturating})(*arguments), patched:
        with pytest.raises(ValueError, match=f"overrides {method}"):
            GridAbstraction(system, Grid(-4, 4, 0.5), [0, 3])


def test_design_refuses_it_too_and_an_output_that_is_not_the_state():
    pump = type("Pump", (LTISystem,), {"next_state": lambda self, x, u: x / 2})(0.5, 1)
    with pytest.raises(ValueError, match="overrides next_state"):
        design(pump, "F full", {"full": Box(1, 2)}, inputs=Box(0, 1), initial=0)

    def gauged(reading):
        system = type("Gauge", (Leak,), {"output": lambda self, x: reading(x)})()
        return GridAbstraction(system, Grid(-4, 4, 0.5), [0, 3])

    for reading in lambda x: 2 * x, abs, lambda x: np.clip(x, -3, 3), lambda x: x + 1e-9:
        with pytest.raises(ValueError, match="overrides output"):
            gauged(reading)
    assert gauged(list).actions(8) == gauged(np.copy).actions(8) != []


@pytest.mark.parametrize(
    "g",
    [
        lambda z: z[0] < 2,
        lambda z: 1 < z[0] < 2,
        lambda z: z[0] > 1 and z[0] < 2,
        lambda z: z[0] > 1 and z[0] - 2,
        lambda z: not float(z[0]) > 1,
        lambda z: (z[0] - 2, z > 1),
        lambda z: bool(np.all(z < 2)),
    ],
)
def test_a_predicate_is_no_inequality(g):
    with pytest.raises(ValueError, match="not truth values"):
        Inequality(g, 1)


def test_what_the_garbage_collector_calls_is_not_held_against_the_function():
    def littering(x):
        return x[0] + len([[] for _ in range(50_000)])

    gc.callbacks.append(lambda phase, details: None)
    try:
        graph = trace(littering, [1], None)
    finally:
        gc.callbacks.pop()
    assert graph([np.ones(1)])[0] == 50_001 and gc.isenabled()


def test_an_array_that_a_library_holds_must_stay_as_it_is():
    with pytest.raises(Untraceable, match="may still hold"):
        trace(after_lending, [1])


@pytest.mark.parametrize("offered", [lambda top: [0, top], lambda top: Box(0, top)])
def test_actions_that_depend_on_the_state_are_refused(offered):
    valve = type("Valve", (Leak,), {"actions": lambda self, x: offered(3 if x[0] < 2 else 1)})()
    with pytest.raises(ValueError, match="actions of Valve depend on the state"):
        GridAbstraction(valve, Grid(-4, 4, 0.5), [0, 3])
    assert GridAbstraction(valve, Grid(-4, 1, 0.5), [0, 3]).actions(4)
