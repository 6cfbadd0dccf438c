"""The enclosure of a box, against the exact moments of plants within it."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from relations.tracking.nominal_run import NominalRun, position
from relations.uncertain.closed_loop import NoiseBounds
from relations.uncertain.impulse_response import ImpulseResponse
from relations.uncertain.partition import Partition
from relations.uncertain.still_states import Still
from relations.uncertain.uncertain_error import Problem, enclosed
from transys import Box, FilteredPlant, Gaussian, LTISystem, Uncertain, from_continuous


def lq(A, B):
    S = solve_discrete_are(A, B, np.eye(len(A)), np.eye(B.shape[1]))
    return np.linalg.solve(B.T @ S @ B + np.eye(B.shape[1]), B.T @ S @ A)


def random_family(rng, width, sampled):
    """Every matrix varies. The second parameter acts through a sine that peaks within its range."""
    n, m, p = rng.integers(1, 4), rng.integers(1, 3), rng.integers(1, 3)
    shapes = {
        "A": (n, n),
        "B": (n, m),
        "C": (p, n),
        "H": (2, n),
        "F": (n, 2),
        "E": (p, p),
        "offset": (n,),
    }
    sizes = {"A": 0.4, "F": 0.1, "E": 0.1}
    parts = {k: sizes.get(k, 1) * rng.standard_normal((3, *shape)) for k, shape in shapes.items()}

    def function(a, b):
        made = {
            k: M + width * (a * Ma / (2 + a) + np.sin(b) * Mb) for k, (M, Ma, Mb) in parts.items()
        }
        if sampled:
            return from_continuous(made.pop("A") - np.eye(n), made.pop("B"), 0.7, **made)
        return LTISystem(**made)

    return Uncertain(function, a=(-1, 1), b=(0.8, 2.4))


def random_problem(rng, plant, bounded):
    centre, (n, m) = plant.at(), plant.at().B.shape
    L = lq(centre.A.T, centre.C.T).T * (1 + 0.3 * rng.random((rng.integers(1, 4), 1, 1)))
    model = centre.replace(F=None, E=None)
    filtered = FilteredPlant(model, 0.1 * rng.standard_normal(L.shape), L, rng.standard_normal(n))
    run = NominalRun(
        model, rng.standard_normal((7, n)), rng.standard_normal((7, m)), rng.integers(4, 7)
    )
    root, middle = rng.standard_normal((n, n)), rng.standard_normal(n)
    start = (
        Box(middle, middle + rng.random(n))
        if bounded or rng.random() < 0.5
        else Gaussian(middle, root @ root.T)
    )
    boxes = (Box(-rng.random(k), rng.random(k)) for k in (2, len(centre.C)))
    bounds = NoiseBounds(*boxes) if bounded else None
    return Problem(plant._family(), start, bounds, run, filtered, lq(centre.A, centre.B))


def exact(problem, plants, steps):
    """The least and greatest mean of (z - z_bar, u - u_bar), and its standard deviation, by step
    and plant. Each column is followed by itself: the mean, the start's axes, and each noise at each
    step."""
    _, start, bounds, run, filtered, K = problem
    A, B, C, H, F, E, offset = (
        np.array([getattr(plant, name) for plant in plants]) for name in (*"ABCHFE", "offset")
    )
    model, (_, n, k), p = filtered.plant, F.shape, E.shape[2]
    one, axes, noise = np.split(np.eye(1 + n + steps * (k + p)), [1, 1 + n])
    is_box = isinstance(start, Box)
    x = (start.centre if is_box else start.mean)[:, None] * one
    x = x + (np.diag(start.radius) if is_box else start.factor()) @ axes
    x_hat, views = filtered.estimate[:, None] * one, []
    for time, w in enumerate(np.split(noise, steps)):
        if bounds:
            w = (
                np.r_[bounds[0].centre, bounds[1].centre][:, None] * one
                + np.r_[bounds[0].radius, bounds[1].radius][:, None] * w
            )
        (M, L), x_bar, u_bar = (
            filtered.gains(time),
            *(a[run.node(time)][:, None] * one for a in (run.x, run.u)),
        )
        innovation = C @ x + E @ w[k:] - model.C @ x_hat
        u = u_bar + K @ (x_bar - x_hat - M @ innovation)
        views.append(np.hstack([H @ x - model.H @ x_bar, u - u_bar]))
        x = A @ x + B @ u + offset[..., None] * one + F @ w[:k]
        x_hat = model.A @ x_hat + model.B @ u + model.offset[:, None] * one + L @ innovation
    views = np.array(views)
    mean, effects = views[..., 0], views[..., 1:]
    is_bounded = np.repeat([is_box, bounds is not None], [n, len(noise)])
    radius = abs(effects) @ is_bounded
    return mean - radius, mean + radius, np.sqrt(effects**2 @ ~is_bounded)


def bands(deviation, steps):
    at = np.arange(steps)
    if deviation.loop is not None:
        at = position(at, len(deviation.change), deviation.loop)
    return [
        np.hstack(sides)[at]
        for sides in zip(deviation.outputs[:3], deviation.inputs[:3], strict=True)
    ]


def excess(rng, plant, problem, partition, finite, steps=60):
    """By how much sampled plants pass the enclosure, and by how much it passes them; both as a
    share of their size. ``None`` if the box is not enclosed."""
    (found,) = enclosed(problem, partition, np.eye(2), steps if finite else None)
    if found.deviation is None:
        return None
    low, high, std = bands(found.deviation, steps)
    points = partition.lower + rng.uniform(-0.3, 1.3, (12, 2)).clip(0, 1) * (
        partition.upper - partition.lower
    )
    true = np.moveaxis(exact(problem, [plant.at(a=a, b=b) for a, b in points], steps), 2, 0)
    gaps = np.array(
        [low - true[:, 0].min(axis=0), true[:, 1].max(axis=0) - high, true[:, 2].max(axis=0) - std]
    )
    return gaps.max() / abs(true).max(), -gaps.min() / abs(true).max()


@pytest.mark.parametrize("kind", ["discrete", "sampled", "bounded"])
@pytest.mark.seeds(4)
def test_every_plant_is_within_the_enclosure(rng, kind):
    """Whatever the degrees, and also where the impulse response is cut off far too early."""
    plant = random_family(rng, 0.05, kind == "sampled")
    problem, ranges, checked = random_problem(rng, plant, kind == "bounded"), plant._box, []
    for mean, response, steps in (4, 3, 80), (1, 1, 80), (2, 0, 6):
        partition = Partition([ranges.lower], [ranges.upper], mean, response, steps)
        checked.append(excess(rng, plant, problem, partition, finite=rng.random() < 0.3))
    assert all(found is None or found[0] <= 0 for found in checked)
    assert checked[0] is not None and checked[0][1] < 0.5


def wheel(a, b, make=LTISystem, leak=0.0, F=(0.1, 0, 0)):
    """Its speed, a constant load, and an angle that nothing reads."""
    A = np.array([[-0.5 + 0.05 * a, 1 + 0.1 * b, 0], [leak, 0, 0], [1 / b, 0, 0]])
    more = {"C": [1, 0, 0], "H": np.eye(3)[:2], "F": np.c_[F, F], "E": 0.1}
    if make is LTISystem:
        return LTISystem(np.eye(3) + A, [1, 0, 0], **more)
    return from_continuous(A, [1 / (9 + b), 0, 0], 0.7, **more)


@pytest.mark.parametrize("make", [LTISystem, from_continuous])
@pytest.mark.seeds(3)
def test_states_that_never_decay_are_enclosed_for_ever(rng, make):
    plant = Uncertain(lambda a, b: wheel(a, b, make), a=(-1, 1), b=(0.8, 2.4))
    model, ranges = plant.at().replace(F=None, E=None), plant._box
    L = np.array([[0.6], [0.2], [0.1]]) * [[[1.3]], [[0.7]], [[1]]]
    filtered = FilteredPlant(model, 0.1 * L, L, rng.standard_normal(3))
    run = NominalRun(model, rng.standard_normal((5, 3)), rng.standard_normal((5, 1)), 3)
    root, K = rng.standard_normal((3, 3)), np.array([[0.2, 0.5, 0]])
    for start in Box([0, 1, 2], [1, 4, 3]), Gaussian([0, 2, 1], root @ root.T):
        problem = Problem(plant._family(), start, None, run, filtered, K)
        for degree, steps, slack in (3, 40, 0.2), (1, 9, np.inf):
            partition = Partition([ranges.lower], [ranges.upper], degree, degree, steps)
            passed, spare = excess(rng, plant, problem, partition, finite=False, steps=100)
            assert passed <= 0 and spare < slack


@pytest.mark.parametrize("make", [LTISystem, from_continuous])
def test_a_state_is_still_only_if_it_is_for_all_parameters(make):
    def still(function):
        return [mask.tolist() for mask in Still.of(Uncertain(function, a=(-1, 1))._family())]

    assert still(lambda a: wheel(a, 1, make)) == [[0, 1, 0], [0, 0, 1]]
    assert not any(still(lambda a: wheel(a, 1, make, leak=a))[0])
    assert not any(still(lambda a: wheel(a, 1, make, F=(0.1, a, 0)))[0])
    assert not any(still(lambda a: wheel(a, 1, make).replace(offset=[0, a, 0]))[0])
    assert not any(still(lambda a: wheel(a, 1, make).replace(C=[1, 0, a]))[1])


def test_the_worst_plant_may_be_no_corner():
    """The load peaks at b = pi / 2, and is 0.3 lower at both ends."""
    plant = Uncertain(
        lambda a, b: LTISystem(0.5, 1, H=[[1], [a]], offset=np.sin(b)), a=(0, 0), b=(0.8, 2.34)
    )
    model = LTISystem(0.5, 1, H=[[1], [0]])
    blind = FilteredPlant(model, [[[0]]], [[[0]]], 0)
    problem = Problem(
        plant._family(), Box(0, 0), None, NominalRun(model, [0], [0], 0), blind, np.zeros((1, 1))
    )
    (found,) = enclosed(
        problem, Partition([plant._box.lower], [plant._box.upper], 6, 2, 40), np.eye(2)
    )
    band = found.deviation.outputs
    assert 2 <= band.high[-1, 0] < 2.05 and 1.35 < band.low[-1, 0] <= 2 * np.sin(0.8)
    assert not band.std.any()


@pytest.mark.seeds(4)
def test_without_its_remainder_the_enclosure_is_wrong(rng, monkeypatch):
    """So the test above can see what it looks for."""
    monkeypatch.setattr(ImpulseResponse, "on_views", lambda self, pushes: 0.0)
    plant = random_family(rng, 0.05, sampled=False)
    problem, partition = (
        random_problem(rng, plant, False),
        Partition([[-1, 0.8]], [[1, 2.4]], 0, 0, 80),
    )
    found = excess(rng, plant, problem, partition, finite=False)
    assert found is None or found[0] > 0


@pytest.mark.parametrize("highest", [1.0, 1.001, 1.5])
def test_a_box_with_a_plant_that_does_not_decay_is_not_enclosed(highest):
    plant, model = Uncertain(lambda a: LTISystem(a, 1), a=(0.2, highest)), LTISystem(0.5, 1)
    blind, run = FilteredPlant(model, [[[0]]], [[[0]]], 0), NominalRun(model, [0], [0], 0)
    problem = Problem(plant._family(), Box(0, 0), None, run, blind, np.zeros((1, 1)))
    for degree, steps in (0, 5), (3, 50), (8, 2000):
        partition = Partition([[0.2], [0.99]], [[highest]] * 2, degree, degree, steps)
        assert [box.deviation for box in enclosed(problem, partition, np.eye(1))] == [None, None]


@pytest.mark.parametrize(
    ("lower", "upper", "flaw"),
    [
        ([[0, 5, 0], [0.1, 5, 0], [0.1, 5, 1]], [[0.1, 5, 2], [1, 5, 1], [1, 5, 2]], None),
        ([[0, 5, 0], [0.1, 5, 0]], [[0.1, 5, 2], [1, 5, 1]], "do not cover"),
        ([[0, 5, 0], [np.nextafter(0.1, 1), 5, 0]], [[0.1, 5, 2], [1, 5, 2]], "do not cover"),
        ([[0, 5, 0], [0, 5, 0]], [[0.5, 5, 2], [0.5, 5, 2]], "overlap"),
        ([[0, 5, 0], [0.5, 5, 0]], [[0.5, 5, 1], [1, 5, 3]], "not within"),
        ([[1, 5, 2]], [[0, 5, 0]], "empty"),
        ([[0, 0]], [[1, 2]], "an axis for each"),
    ],
)
def test_boxes_must_cover_the_ranges(lower, upper, flaw):
    found = Partition(lower, upper, 2, 1, 10).flaw(Box([0, 5, 0], [1, 5, 2]))
    assert found is None if flaw is None else flaw in found


def test_a_proof_past_a_limit_is_refused_before_it_allocates():
    with pytest.raises(ValueError, match="terms, past the limit"):
        Partition(np.zeros((1, 10)), np.ones((1, 10)), 8, 2, 10)
    model = LTISystem(0.5 * np.eye(30), np.ones(30))
    plant = Uncertain(lambda a: model.replace(B=a * model.B), a=(1, 2))
    blind = FilteredPlant(model, *np.zeros((2, 1, 30, 30)), np.zeros(30))
    run, start = NominalRun(model, np.zeros((1, 30)), [0], 0), Box(np.zeros(30), np.zeros(30))
    problem = Problem(plant._family(), start, None, run, blind, np.zeros((1, 30)))
    with pytest.raises(ValueError, match="numbers for each box"):
        next(enclosed(problem, Partition([[1]], [[2]], 4, 4, 50_000), np.eye(30)))
