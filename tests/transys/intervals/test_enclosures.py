"""Enclosures of random expressions, against arb and against an accurate integrator."""

import itertools
import math

import numpy as np
import pytest
from flint import arb, ctx
from scipy.integrate import solve_ivp
from scipy.special import erf

from transys import CertificationError, Inequality
from transys.intervals import accuracy, ball_kernel
from transys.intervals.enclosures import Dynamics, Enclosures
from transys.tracing.functions import trace

UNDEFINED = arb("nan")


def choice(a, b, if_greater, otherwise):
    if not (a.is_finite() and b.is_finite()):
        return UNDEFINED
    return if_greater if a > b else otherwise if a <= b else if_greater.union(otherwise)


# Each operation as a user writes it, and in arb.
SMOOTH = [
    (lambda a, b: a + b,) * 2,
    (lambda a, b: a - b,) * 2,
    (lambda a, b: a * b,) * 2,
    (lambda a, b: a**2, lambda a, b: a * a),
    (lambda a, b: -(a**3), lambda a, b: -a * a * a),
    (lambda a, b: np.sin(a), lambda a, b: a.sin()),
    (lambda a, b: np.cos(a), lambda a, b: a.cos()),
    (lambda a, b: np.arctan(a), lambda a, b: a.atan()),
    (lambda a, b: np.tanh(a), lambda a, b: a.tanh()),
]
KINKS = [
    (lambda a, b: abs(a),) * 2,
    (np.maximum, lambda a, b: choice(a, b, a, b)),
    (np.minimum, lambda a, b: choice(a, b, b, a)),
    (np.hypot, lambda a, b: abs(a * a + b * b).nonnegative_part().sqrt()),
]
WILD = [
    (lambda a, b: a / b,) * 2,
    (lambda a, b: a**-2, lambda a, b: 1 / (a * a)),
    (lambda a, b: a**1.5, lambda a, b: a * a.sqrt()),
    (lambda a, b: np.sqrt(a), lambda a, b: a.sqrt()),
    (lambda a, b: np.log(a), lambda a, b: a.log()),
    (lambda a, b: np.exp(a), lambda a, b: a.exp()),
    (lambda a, b: np.tan(a), lambda a, b: a.tan()),
    (lambda a, b: np.sinh(a), lambda a, b: a.sinh()),
    (lambda a, b: np.arcsinh(a), lambda a, b: a.asinh()),
    (lambda a, b: np.arcsin(a), lambda a, b: a.asin()),
    (lambda a, b: np.arccos(a), lambda a, b: a.acos()),
    (lambda a, b: erf(a), lambda a, b: a.erf()),
    (lambda a, b: np.floor(a), lambda a, b: a.floor()),
    (np.arctan2, arb.atan2),
    (lambda a, b: np.where(a > b, a + 1, b), lambda a, b: choice(a, b, a + 1, b)),
    (lambda a, b: b if a > 0.25 else -b, lambda a, b: choice(a, arb(0.25), b, -b)),
]


def expression(rng, operations, depth):
    """A tree whose leaves are 0 and 1 for x, and 2 for u."""
    if depth == 0:
        return int(rng.integers(3))
    operands = (expression(rng, operations, rng.integers(depth)) for _ in range(2))
    return operations[rng.integers(len(operations))], *operands


def value(tree, leaves, exact=False):
    if isinstance(tree, int):
        return leaves[tree]
    return tree[0][exact](*(value(operand, leaves, exact) for operand in tree[1:]))


def enclosed(trees, duration, centres, radius, disturbance=(0.0, 0.0)):
    def f(x, u):
        return [value(tree, [x[0], x[1], u[0]]) for tree in trees]

    inputs = np.array([[0.75]])
    dynamics = Dynamics(trace(f, [2, 1], inputs), 2, 1, duration)
    enclosures = Enclosures(dynamics, inputs, radius, np.array(disturbance), 2 * radius)
    return f, enclosures.boxes(centres.T.copy(), np.zeros(len(centres), int))


def shares(rng):
    return np.vstack([list(itertools.product([-1, 0, 1], repeat=2)), rng.uniform(-1, 1, (4, 2))])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(12))
def test_a_map_holds_arbs_value_across_branches_poles_and_edges(seed):
    rng, held = np.random.default_rng(seed), 0
    for _ in range(12):
        trees = [expression(rng, SMOOTH + KINKS + WILD, 4) for _ in range(2)]
        radius = np.full(2, 2.0 ** -rng.choice([2, 5, 30]))
        centres = rng.integers(-6, 7, (12, 2)) / 4 + rng.integers(-1, 2, (12, 2)) * radius
        _, boxes = enclosed(trees, None, centres, radius)
        for lane, centre in enumerate(centres):
            if not np.isfinite(boxes[:, :, lane]).all():
                continue
            for point in centre + shares(rng) * radius:
                for tree, ball in zip(trees, boxes[:, :, lane], strict=True):
                    with ctx.workprec(200):
                        true = value(tree, [*map(arb, point), arb(0.75)], exact=True)
                        assert not abs(true - ball[0]) > ball[1]
                    held += true.is_finite()
    assert held > 1000


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(6))
def test_a_box_is_the_same_whatever_its_neighbours_share_with_it(seed):
    """Whole batches of lanes agree in one coordinate, in both, or in all but one lane."""
    rng, lanes = np.random.default_rng(seed), ball_kernel.LANES
    trees = [expression(rng, SMOOTH + KINKS + WILD, 4) for _ in range(2)]
    centres = rng.uniform(0.1, 0.9, (5, lanes, 2))
    centres[0, :, 0] = centres[1, :, 1] = centres[2] = centres[3, :-1] = 0.5
    centres, radius = centres.reshape(-1, 2)[:-7], np.full(2, 0.01)
    shuffled = rng.permutation(len(centres))
    _, together = enclosed(trees, None, centres, radius)
    _, apart = enclosed(trees, None, centres[shuffled], radius)
    np.testing.assert_array_equal(together[..., shuffled], apart)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 1 / x,
        lambda x: np.sqrt(x),
        lambda x: 0 * np.log(x),
        lambda x: np.arcsin(x + 1),
        lambda x: np.tan(x + math.pi / 2),
        lambda x: np.minimum(x**0.5, 0),
    ],
)
def test_nothing_is_claimed_where_the_function_is_not_defined(f):
    tree = ((lambda a, b: f(a),), 0, 0)
    _, boxes = enclosed([tree, 1], None, np.array([[0.01, 0]]), np.full(2, 0.05))
    assert not np.isfinite(boxes).all()


@pytest.mark.parametrize("seed", range(8))
@np.errstate(invalid="ignore")  # the integrator may try a step past the edge of a root
def test_an_ode_holds_integrated_points_under_any_disturbance(seed):
    rng, held = np.random.default_rng(seed), 0
    for _ in range(3):
        operations = SMOOTH + KINKS + (WILD[:7] if seed % 2 else [])
        trees = [expression(rng, operations, 3) for _ in range(2)]
        radius, bound = np.full(2, rng.choice([0.05, 1e-4])), rng.choice([0, 0.05], 2)
        centres = rng.integers(-6, 7, (4, 2)) / 4
        f, boxes = enclosed(trees, 0.2, centres, radius, bound)
        for lane in np.flatnonzero(np.isfinite(boxes).all(axis=(0, 1))):
            for x in centres[lane] + rng.choice([-1, 1], (3, 2)) * radius:
                for w in rng.choice([-1, 1], (2, 2)) * bound:
                    x = solve_ivp(
                        lambda _, y, w=w, f=f: f(y, [0.75]) + w, (0, 0.1), x, rtol=1e-11, atol=1e-13
                    ).y[:, -1]
                assert (abs(x - boxes[:, 0, lane]) <= boxes[:, 1, lane] + 1e-9).all()
                held += 1
    assert held >= 6


def test_an_ode_that_jumps_holds_its_closed_form():
    # x moves at speed 1 up to 0.25, and at speed 3 from there on.
    tree = ((lambda a, b: 3.0 if a > 0.25 else 1.0,), 0, 0)
    centres = np.column_stack([np.linspace(-0.2, 0.4, 25), np.zeros(25)])
    _, boxes = enclosed([tree, 2], 0.2, centres, np.full(2, 0.01))
    for x in centres[:, 0] - 0.01, centres[:, 0] + 0.01:
        slow = np.clip(0.25 - x, 0, 0.2)
        assert (abs(x + slow + 3 * (0.2 - slow) - boxes[0, 0]) <= boxes[0, 1]).all()


def test_an_inequality_judges_boxes_soundly_and_tightly(rng):
    disc = Inequality(lambda z: z @ z - 1, 2)
    lower = rng.uniform(-1.2, 1.2, (2, 5000))
    upper = lower + 0.02
    farthest = np.hypot(*np.maximum(abs(lower), abs(upper)))
    nearest = np.hypot(*np.clip(0, lower, upper))
    covers, touches = disc.covers(lower, upper), disc.touches(lower, upper)
    assert (farthest[covers] <= 1).all() and covers[farthest < 0.999].all()
    assert (nearest[~touches] > 1).all() and not touches[nearest > 1.001].any()


def test_an_inequality_claims_nothing_where_it_is_undefined():
    region = Inequality(lambda z: np.sqrt(z[0]) - 5, 1)
    assert region.touches([-0.1], [0.1]) and not region.covers([-0.1], [0.1])
    with pytest.raises(ValueError, match="truth values"):
        Inequality(lambda z: z[0] <= 1, 1)


def test_an_inaccurate_library_is_refused(monkeypatch):
    def worse(*arguments):
        run(*arguments)
        arguments[-1][:, 0] *= 1 + 1e-13

    run, every = (
        ball_kernel.run,
        frozenset(["exp", "log", "sqrt", "pow", "atan", "tanh", "asin", "erf"]),
    )
    accuracy.require_accurate_library(every)
    monkeypatch.setattr(ball_kernel, "run", worse)
    monkeypatch.setattr(accuracy, "_inaccurate_at", accuracy._inaccurate_at.__wrapped__)
    for operation in every:
        with pytest.raises(CertificationError, match=f"machine's {operation} is off"):
            accuracy.require_accurate_library(frozenset([operation]))
    with pytest.raises(CertificationError):
        Inequality(lambda z: np.exp(z) - 2, 1).covers([0], [0.1])


def test_the_root_of_a_long_sum_of_squares_is_defined_down_to_zero():
    def g(z):
        energy = z[0] ** 2
        for _ in range(1500):
            energy = energy + 1e-4 * energy
        return np.sqrt(energy) + energy**1.5 - 1

    assert Inequality(g, 1).covers([np.array([-0.1])], [np.array([0.1])]).all()


@pytest.mark.parametrize(
    ("g", "low", "high", "is_covered"),
    [
        (lambda z: 0 * math.exp(z[0]) - 1, 1, 2, True),
        (lambda z: 0 * math.exp(z[0]) - 1, 800, 801, False),
        (lambda z: z[0] % 0 - 9, 1, 2, False),
        (lambda z: math.floor(np.sqrt(z[0]) + 1) - 3, 1.1, 2, True),
        (lambda z: 0 * math.floor(np.sqrt(z[0]) + 1) - 3, -2, -1, False),
    ],
)
def test_an_enclosure_is_defined_just_where_the_function_is(g, low, high, is_covered):
    assert Inequality(g, 1).covers([np.array([low])], [np.array([high])]).all() == is_covered
