"""Random problems, and slow, plain reference solutions that share no code with the product."""

import copy
import itertools
from fractions import Fraction

import numpy as np

from transys import Box, FiniteSystem, Gaussian, Grid, GridAbstraction, LTISystem


def random_plant(rng, n=None, radius=None, noisy=True):
    n = n or int(rng.integers(1, 4))
    m, p, q = rng.integers(1, 4, 3)
    A = rng.normal(size=(n, n))
    A *= (radius or rng.uniform(0.3, 1.2)) / abs(np.linalg.eigvals(A)).max()
    noise = {"F": 0.1 * rng.normal(size=(n, 2)), "E": 0.1 * np.eye(p)} if noisy else {}
    return LTISystem(
        A,
        rng.normal(size=(n, m)),
        C=rng.normal(size=(p, n)),
        H=rng.normal(size=(q, n)),
        offset=rng.normal(size=n),
        **noise,
    )


def random_abstraction(rng, **options):
    """A small grid for a plant with coupled B that may be unstable, with few or many inputs."""
    n = int(rng.integers(1, 4))
    A = np.diag(rng.uniform(0.3, 1.15, n) * rng.choice([1, 1, -1], n))
    A += rng.normal(size=(n, n)) * 0.1
    B = np.eye(n) * 0.45 + rng.normal(size=(n, n)) * 0.1
    plant = LTISystem(A, B, offset=rng.normal(size=n) * 0.05)
    count = rng.choice([[5, 41], [3, 6], [2, 3]][n - 1])
    inputs = Grid([-1] * n, [1] * n, 2 / (count - 1))
    states = Grid([-1] * n, [1] * n, [0.05, 0.125, 0.25][n - 1])
    return GridAbstraction(plant, states, inputs, **options)


def random_box(rng, n, least, most):
    centre, half = rng.uniform(-0.3, 0.3, n), rng.uniform(least, most, n)
    return Box(centre - half, centre + half)


def successor_sets(abstraction):
    """For each cell, the successors under each enabled input, from the images of its corners."""
    plant, grid = abstraction.system, abstraction.states
    signs = np.array(list(itertools.product([-0.5, 0.5], repeat=grid.dimension)))
    numbers = np.arange(len(grid)).reshape(grid.shape)
    pushes = abstraction.input_points @ plant.B.T + plant.offset
    images = (grid.points()[:, None] + signs * grid.step) @ plant.A.T
    low, high = (
        np.floor((side[:, None] + pushes - grid.lower) / grid.step + 0.5).astype(int)
        for side in (images.min(axis=1), images.max(axis=1))
    )
    enabled = ((low >= 0) & (high < grid.shape)).all(axis=2)
    boxes = zip(low[enabled].tolist(), (high[enabled] + 1).tolist(), strict=True)
    moves = [{} for _ in images]
    for (cell, u), box in zip(np.argwhere(enabled).tolist(), boxes, strict=True):
        moves[cell][u] = set(numbers[tuple(map(slice, *box))].ravel().tolist())
    return moves


def cells_inside(grid, box):
    centres, half = grid.points(), grid.step / 2
    inside = ((centres - half >= box.lower) & (centres + half <= box.upper)).all(axis=1)
    return set(np.flatnonzero(inside).tolist())


def cells_clear_of(grid, box):
    centres, half = grid.points(), grid.step / 2
    clear = ((centres + half < box.lower) | (centres - half > box.upper)).any(axis=1)
    return set(np.flatnonzero(clear).tolist())


def pre(moves, target):
    return {x for x, options in enumerate(moves) if any(s <= target for s in options.values())}


def fixed_point(update, start):
    while (following := update(start)) != start:
        start = following
    return start


def always(moves, safe):
    return fixed_point(lambda kept: safe & pre(moves, kept), safe)


def until(moves, hold, goal):
    """Each winning cell's least worst-case number of steps."""
    steps = dict.fromkeys(goal, 0)
    for time in itertools.count(1):
        fresh = (hold & pre(moves, set(steps))) - set(steps)
        if not fresh:
            return steps
        steps |= dict.fromkeys(fresh, time)


def finally_always(moves, safe, good):
    def grow(won):
        leaving = pre(moves, won)
        return fixed_point(lambda kept: safe & (leaving | (good & pre(moves, kept))), safe)

    return fixed_point(grow, set())


def random_system(rng, states=None, labels="ab", actions=2, blocking=True):
    count = states or int(rng.integers(1, 7))
    transitions = [
        (source, int(rng.integers(actions)), int(rng.integers(count)))
        for source in range(count)
        for _ in range(rng.integers(0 if blocking and rng.random() < 0.3 else 1, 4))
    ]
    outputs = {state: labels[rng.integers(len(labels))] for state in range(count)}
    return FiniteSystem(transitions, {0, int(rng.integers(count))}, outputs)


def fractions(matrix):
    return np.array([[Fraction(value) for value in row] for row in np.atleast_2d(matrix).tolist()])


def semidefinite(matrix):
    """Symmetric elimination in exact fractions."""
    while len(matrix):
        pivot, row = matrix[0, 0], matrix[0, 1:]
        if pivot < 0 or (pivot == 0 and any(row)):
            return False
        matrix = matrix[1:, 1:] - (np.outer(row, row) / pivot if pivot else 0)
    return True


def error_moments(plant, K, L, mean, covariance, estimate, steps):
    """The exact mean and covariance of (z - z_bar, u - u_bar), by moving (x, x_hat) themselves."""
    A, B, C, n = plant.A, plant.B, plant.C, len(plant.A)
    if K is None:
        K, L = np.zeros(B.T.shape), np.zeros(C.T.shape)
    joint = np.block([[A, -B @ K], [L @ C, A - B @ K - L @ C]])
    noise, joint_covariance = np.zeros((2, 2 * n, 2 * n))
    noise[:n, :n], noise[n:, n:] = plant.F @ plant.F.T, L @ plant.E @ plant.E.T @ L.T
    joint_covariance[:n, :n] = covariance
    centre = np.concatenate([np.subtract(mean, estimate), np.zeros(n)])
    view = np.block([[plant.H, 0 * plant.H], [0 * K, -K]])
    for _ in range(steps):
        yield view @ centre, view @ joint_covariance @ view.T
        centre, joint_covariance = joint @ centre, joint @ joint_covariance @ joint.T + noise


def true_rms(plant, K, L, mean, covariance, estimate, steps):
    q = len(plant.H)
    moments = error_moments(plant, K, L, mean, covariance, estimate, steps)
    m, P = map(np.array, zip(*moments, strict=True))
    return np.sqrt(abs((m[:, :q] ** 2).sum(axis=1) + np.trace(P[:, :q, :q], axis1=1, axis2=2)))


def answered(a, b, x, y, pairs, matched, alternating):
    """The transition condition at one pair, read straight off the definition."""
    for source, u, following in a.transitions:
        if source != x:
            continue
        replies = [(v, t) for s, v, t in b.transitions if s == y and (v == u or not matched)]
        if alternating:
            ours = [t for s, v, t in a.transitions if (s, v) == (x, u)]
            good = any(
                all(any((p, q) in pairs for p in ours) for w, q in replies if w == v)
                for v, _ in replies
            )
        else:
            good = any((following, q) in pairs for _, q in replies)
        if not good:
            return False
    return True


def good_pairs(a, b, pairs, epsilon, matched, kind):
    """Those of ``pairs`` at which the output and transition conditions hold."""
    flipped = {(y, x) for x, y in pairs}
    return {
        (x, y)
        for x, y in pairs
        if abs(a.outputs[x] - b.outputs[y]) <= epsilon
        and answered(a, b, x, y, pairs, matched, kind.alternating)
        and (not kind.two_way or answered(b, a, y, x, flipped, matched, False))
    }


def largest(a, b, epsilon, matched, kind):
    everything = set(itertools.product(a.states, b.states))
    return fixed_point(lambda pairs: good_pairs(a, b, pairs, epsilon, matched, kind), everything)


def holds(a, b, pairs, epsilon, matched, kind):
    return (
        good_pairs(a, b, pairs, epsilon, matched, kind) == set(pairs)
        and all(any((x, y) in pairs for y in b.initial) for x in a.initial)
        and (not kind.two_way or all(any((x, y) in pairs for x in a.initial) for y in b.initial))
    )


def behaviours(system, length):
    runs = {((system.outputs[state],), state) for state in system.initial}
    for _ in range(length - 1):
        runs = {
            ((*word, system.outputs[target]), target)
            for word, state in runs
            for source, _, target in system.transitions
            if source == state
        }
    return {word for word, _ in runs}


def finite_truth(formula, words, step=0):
    """Whether each run meets a formula within its steps. ``words[name]`` is by run and step."""
    runs, length = next(iter(words.values())).shape
    kind, parts, no = formula.operator, formula.operands, np.zeros(runs, bool)
    if kind in ("true", "false"):
        return no | (kind == "true")
    if step >= length:
        return no
    if formula.name:
        return words[formula.name][:, step] == (kind == "in")
    if kind in "&|":
        return (np.all if kind == "&" else np.any)([finite_truth(p, words, step) for p in parts], 0)
    if kind in "FGX":
        first, last = formula.span or (0, length - step)
        each = [finite_truth(parts[0], words, step + k) for k in range(first, last + 1)]
        return (np.any if kind == "F" else np.all)(each, 0)
    met, holding = no, ~no
    for later in range(step, length):
        left, right = (finite_truth(part, words, later) for part in parts)
        hold, goal = (left, right) if kind in "UW" else (right, left & right)
        met, holding = met | (holding & goal), holding & hold
    return met


def affine_loop(result, start, steps, plant=None):
    """z and u as affine functions of all noise, by stepping the unclipped controller on probes.

    Returns their means by step, and their loadings by noise and step. ``start`` is x(0)'s mean.
    """
    plant, controller = plant or result.request.plant, copy.copy(result.controller)
    controller.limits, (n, k), p = None, plant.F.shape, plant.E.shape[1]
    probes = np.eye(1 + n + steps * (k + p))[:, 1:]
    factor = plant.initial.factor() if isinstance(plant.initial, Gaussian) else np.zeros((n, n))
    x, state, z, u = start + probes[:, :n] @ factor.T, controller.start, [], []
    for w in np.split(probes[:, n:], steps, axis=1):
        action, state = controller.advance(state, x @ plant.C.T + w[:, k:] @ plant.E.T)
        z.append(x @ plant.H.T), u.append(action)
        x = x @ plant.A.T + action @ plant.B.T + plant.offset + w[:, :k] @ plant.F.T
    z, u = np.swapaxes(z, 0, 1), np.swapaxes(u, 0, 1)
    return z[0], z[1:] - z[0], u[0], u[1:] - u[0]


def clipped_runs(result, runs, steps, rng, noise=None):
    """z by run and step, and u, with actuators that clip. It uses only the controller's advance."""
    plant, controller, limits = result.request.plant, result.controller, result.request.limits
    start, state, z, u = plant.initial, controller.start, [], []
    noise = noise or (lambda shape: rng.standard_normal(shape))
    if isinstance(start, Gaussian):
        x = rng.multivariate_normal(start.mean, start.covariance, runs)
    else:
        x = np.where(rng.random((runs, start.dimension)) < 0.5, start.lower, start.upper)
    for _ in range(steps):
        y = x @ plant.C.T + noise((runs, plant.E.shape[1])) @ plant.E.T
        action, state = controller.advance(state, y)
        z.append(x @ plant.H.T), u.append(np.broadcast_to(action, (runs, limits.dimension)))
        x = x @ plant.A.T + np.clip(action, limits.lower, limits.upper) @ plant.B.T + plant.offset
        x = x + noise((runs, plant.F.shape[1])) @ plant.F.T
    return np.swapaxes(z, 0, 1), np.swapaxes(u, 0, 1)


def words_of(result, z):
    return {name: region.contains(z) for name, region in result.request.regions.items()}


def random_formula(rng, depth, operators=None, names="ab"):
    if not depth or rng.random() < 0.15:
        return rng.choice(["", "!"]) + rng.choice(list(names))
    kind = rng.choice(operators or ["&", "|", "U", "R", "W", "M", "F", "G", "X", "F[]", "G[]"])
    left, right = (random_formula(rng, depth - 1, operators, names) for _ in range(2))
    if kind.endswith("[]"):
        first = rng.integers(3)
        return f"{kind[0]}[{first}:{first + rng.integers(4)}] ({left})"
    return f"{kind} ({left})" if kind in "FGX" else f"({left}) {kind} ({right})"


def lasso_truth(formula, words, loop, step):
    """LTL on the word that goes on at ``loop`` after its end, read straight off the definition."""
    length, kind, parts = len(words["a"]), formula.operator, formula.operands
    step = step if step < length else loop + (step - loop) % (length - loop)
    future = range(step, 2 * length + step)

    def holds(k, t):
        return lasso_truth(parts[k], words, loop, t)

    if not parts:
        return words[formula.name][step] == (kind == "in") if formula.name else kind == "true"
    if kind in "&|":
        return (all if kind == "&" else any)(holds(k, step) for k in range(len(parts)))
    if kind in "FGX":
        steps = (
            range(step + formula.span[0], step + formula.span[1] + 1) if formula.span else future
        )
        return (all if kind == "G" else any)(holds(0, t) for t in steps)
    for t in future:
        left, right = holds(0, t), holds(1, t)
        if right if kind in "UW" else left and right:
            return True
        if not (left if kind in "UW" else right):
            return False
    return kind in "WR"


def assert_computes(graph, function, points, special=(-1, 0, 0.5, 1), seed=0):
    """A graph of two states and an input is the function, and undefined just where that is."""
    rng = np.random.default_rng(seed)
    at = rng.uniform(-2, 2, (points, 3))
    at[: points // 10, 0] = rng.choice(special, points // 10)
    traced = np.array(np.broadcast_arrays(*graph([at.T[:2], at.T[2:]]), at[:, 0])[:-1]).T
    defined, expected = [], []
    for number, point in enumerate(at):
        try:
            with np.errstate(all="ignore"):
                result = function(point[:2].copy(), point[2:].copy())
        except (ValueError, AssertionError, ArithmeticError):
            values = graph.values([point[:2], point[2:]])
            assert not np.isfinite(values).all(), point
            continue
        parts = result if isinstance(result, list | tuple) else [result]
        expected.append(np.concatenate([np.asarray(part, float).ravel() for part in parts]))
        defined.append(number)
    if defined:
        typical = np.nan_to_num(abs(traced), posinf=0).clip(0, 100).mean()
        sizes = np.nan_to_num(np.abs(expected), posinf=0).max(axis=1, keepdims=True)
        slack = 1e-12 * np.maximum(sizes, typical)
        same = np.isclose(traced[defined], expected, 1e-8, slack, equal_nan=True).all(axis=1)
        assert same.all(), at[defined][~same]
    return len(defined)
