"""Tubes of random plants, against runs of the Python dynamics under noise that switches within a
step. Neither the runs nor the gains come from the search."""

import contextlib

import numpy as np
import pytest

from relations.nonlinear.closed_loop import BlowUp
from relations.nonlinear.expansion import Expansion
from relations.nonlinear.nonlinear_error import NonlinearError
from relations.tracking.nominal_run import NominalRun, position
from transys import Box, CertificationError, Gaussian
from transys.intervals.enclosures import Dynamics
from transys.observers.linearised import LinearisedPlant, Tables
from transys.observers.traced_plant import TracedPlant
from transys.support.balls import Balls
from transys.tracing.functions import trace

CURVES = [np.sin, np.tanh, np.square, lambda a: a * abs(a), lambda a: 1 / (2 + a * a), np.cos]


class Case:
    """A random plant, a run that misses its dynamics a little, and LQG tables that do too.
    Its last states, if any are ``fixed``, are parameters."""

    def __init__(self, seed, *, ode=True, nodes=12, period=1, gaussian=False, size=0.02, fixed=0):
        self.rng = rng = np.random.default_rng(seed)
        n, m, self.duration = rng.integers(1, 4), rng.integers(1, 3), 0.2 if ode else None
        n, self.moving = n + fixed, n
        linear, mixing, inner = (rng.normal(size=(n, k)) / 2 for k in (n + m, n, n + m))
        curves, bend = rng.choice(CURVES, n), rng.normal(size=n) / 4
        linear[:, :n] -= np.eye(n) if nodes < 12 else 0

        def f(x, u):
            z = np.array([*x, *u])
            rates = linear @ z + mixing @ [c(a) for c, a in zip(curves, inner @ z, strict=True)]
            moved = rates if ode else np.array(x) + 0.2 * rates
            still = np.zeros(np.shape(x)) if ode else x
            return np.array([*moved[: n - fixed], *still[n - fixed :]])

        self.f, self.h = f, lambda x: [x[i] + bend[i] * np.sin(x[i - 1]) for i in range(n)]
        centres, radii = rng.normal(size=(3, n)) * size, rng.random((3, n)) * size
        radii[0] *= 3
        radii[1] *= 1 if ode else 0.2
        centres[1, self.moving :] = radii[1, self.moving :] = 0
        self.sources = [Box(c - r, c + r) for c, r in zip(centres, radii, strict=True)]
        if gaussian:
            roots = rng.normal(size=(3, n, n)) * size / 8
            self.sources = [Gaussian(c, R @ R.T) for c, R in zip(centres, roots, strict=True)]
        source = Dynamics(trace(f, [n, m]), int(n), int(m), self.duration)
        start, w, v = self.sources
        w = Box(w.lower[:-fixed], w.upper[:-fixed]) if fixed else w
        plant = TracedPlant(source, trace(self.h, [n]), start, w, v, list("ab"[:fixed]))

        u, x = rng.normal(size=(nodes, m)) * (0.5 if nodes >= 12 else 0.02), np.zeros((nodes, n))
        for k in range(1, nodes):
            x[k] = self.step(x[k - 1], u[k - 1], lambda: 0) + rng.normal(size=n) * size / 20
        K, tables = self.gains(x, u)
        self.run = NominalRun(plant, x, u, nodes - period)
        observed = LinearisedPlant(plant, tables, self.run.loop, x[0] + size / 4)
        self.error = NonlinearError(self.run, observed, K, 3, 3.5 * gaussian)

    def step(self, x, u, noise):
        """One run in each column."""
        if self.duration is None:
            return self.f(x, u) + noise()
        h = self.duration / 8
        for _ in range(8):
            w = noise()
            a = self.f(x, u) + w
            b = self.f(x + h / 2 * a, u) + w
            c = self.f(x + h / 2 * b, u) + w
            x = x + h / 6 * (a + 2 * b + 2 * c + self.f(x + h * c, u) + w)
        return x

    def gains(self, xs, us):
        rows, n = [], xs.shape[1]
        for x, u in zip(xs, us, strict=True):
            z = np.r_[x, u][:, None] + 1e-2 * np.eye(n + len(u), n + len(u) + 1)
            moved, seen = self.step(z[:n], z[n:], lambda: 0), np.array(self.h(z[:n]))
            J, C = ((v[:, :-1] - v[:, -1:]) / 1e-2 for v in (moved, seen))
            A, B, C, M = J[:, :n], J[:, n:], C[:, :n], 0.6 * np.linalg.inv(C[:, :n])
            K = np.linalg.solve(B.T @ B + 0.1 * np.eye(len(u)), B.T @ A)
            rows.append([K, A, B, moved[:, -1] - J @ z[:, -1], C, seen[:, -1] - C @ x, M, A @ M])
        K, *tables = map(np.array, zip(*rows, strict=True))
        return K, Tables(*tables)

    def drawn(self, source, runs, habit):
        """At corners: some runs keep to one, and others switch."""
        if isinstance(source, Gaussian):
            return self.rng.multivariate_normal(source.mean, source.covariance, runs).T
        upper = (self.rng.random(habit.shape) < np.linspace(0, 0.5, runs)) ^ habit
        return np.where(upper, source.upper[:, None], source.lower[:, None])

    def errors(self, steps, runs=300):
        """x - x_bar and u - u_bar, by step, run and axis."""
        run, tables, (start, w, v) = self.run, self.error.observed.tables, self.sources
        habits = self.rng.random((3, run.x.shape[1], runs)) < 0.5
        x, estimate = self.drawn(start, runs, habits[0]), self.error.observed.estimate[:, None]
        found = []
        for k in run.node(np.arange(steps)):
            A, B, offset, C, bias, M, L = (table[k] for table in tables)
            s = self.h(x) + self.drawn(v, runs, habits[2]) - C @ estimate - bias[:, None]
            du = self.error.K[k] @ (run.x[k][:, None] - estimate - M @ s)
            found.append(np.c_[x.T - run.x[k], du.T])
            u, held = du + run.u[k][:, None], self.drawn(w, runs, habits[1])

            def noise(held=held):
                return held if isinstance(w, Gaussian) else self.drawn(w, runs, habits[1])

            x, estimate = self.step(x, u, noise), A @ estimate + B @ u + offset[:, None] + L @ s
        return np.array(found)

    def shares(self, steps, forever=False, runs=300):
        """Of the tube's radius, along random directions and the inputs."""
        n, moving = self.run.x.shape[1], self.moving
        weights = np.vstack([np.eye(moving), self.rng.normal(size=(3, moving))])
        tube, errors = (
            self.error.tube(weights, None if forever else steps),
            self.errors(steps, runs),
        )
        centre, radius, std, _ = np.concatenate([tube.outputs, tube.inputs], axis=2)[:, :, None]
        at = position(np.arange(steps), len(centre), tube.loop or 0)
        seen = np.concatenate([errors[..., :moving] @ weights.T, errors[..., n:]], axis=2)
        return abs(seen - centre[at]) / (radius + self.error.sigmas * std)[at]


def worst_shares(cases, *arguments, since):
    """For those that have a tube; some of the random loops are unstable."""
    worst = []
    for case in cases:
        with contextlib.suppress(CertificationError):
            worst.append(case.shares(*arguments)[since:].max())
    return worst


@pytest.mark.parametrize("ode", [True, False])
def test_no_run_leaves_a_tube_and_some_come_near_its_edge(ode):
    worst = worst_shares((Case(seed, ode=ode) for seed in range(28)), 12, since=1)
    assert len(worst) >= 20 and max(worst) <= 1 and np.median(worst) > 0.9


def test_no_run_leaves_a_tube_for_any_parameters():
    cases = (Case(seed, ode=seed % 2 == 0, fixed=1 + seed % 3 // 2) for seed in range(16))
    worst = worst_shares(cases, 12, since=1)
    assert len(worst) >= 10 and max(worst) <= 1 and np.median(worst) > 0.9


def test_runs_do_leave_a_tube_with_no_remainder(monkeypatch):
    def nothing(self, *_):
        return Balls(*np.zeros((2, len(self.f))))

    monkeypatch.setattr(Expansion, "remainder", nothing)
    worst = np.array(
        [Case(seed, ode=seed % 2 == 0, size=0.05).shares(12).max() for seed in range(10)]
    )
    assert (worst > 1).sum() >= 7


def test_a_tube_that_closes_holds_long_after():
    cases = (Case(s, ode=s % 2 == 0, nodes=5, period=1 + s % 3, size=0.01) for s in range(15))
    worst = worst_shares(cases, 200, True, 50, since=10)
    assert len(worst) >= 8 and max(worst) <= 1 and np.median(worst) > 0.7


@pytest.mark.parametrize("seed", range(4))
def test_gaussian_runs_leave_no_more_often_than_their_tails_allow(seed):
    shares = Case(seed, ode=seed % 2 == 0, gaussian=True).shares(8, runs=4000)
    outside = (shares > 1).mean()
    assert outside <= 1.5 * 4.7e-4  # the two tails beyond 3.5 standard deviations
    assert (shares > 0.5).mean() > 0.02


def scalar(f, *, duration=0.1, start=0.1, noise=0.0, gain=0.0):
    source = Dynamics(trace(f, [1, 1]), 1, 1, duration)
    plant = TracedPlant(
        source, trace(lambda x: x, [1]), Box(-start, start), Box(-noise, noise), Box(0, 0)
    )
    zero, one = np.zeros((1, 1, 1)), np.ones((1, 1, 1))
    tables = Tables(zero, zero, zero[0], one, zero[0], one, zero)
    run = NominalRun(plant, [[0]], [[0]], 0)
    return NonlinearError(run, LinearisedPlant(plant, tables, 0, 0), gain * one, 4, 0)


def test_a_linear_plants_tube_is_its_closed_form():
    tube = scalar(lambda x, u: -x, noise=0.2).tube(np.eye(1))
    exact = 0.2 - 0.1 * np.exp(-0.1 * np.arange(len(tube.states.radius)))
    assert (exact <= tube.states.radius[:, 0]).all() and 0.2 <= tube.states.radius[-1, 0] <= 0.21


def test_a_plant_that_escapes_in_finite_time_has_no_tube():
    error = scalar(lambda x, u: x**2 - x, start=1.01)  # from 1.01 it is infinite by time 4.62
    with pytest.raises(BlowUp, match="blows up in step") as caught:
        error.tube(np.eye(1), 47 + 1)
    assert caught.value.step <= 46
    assert scalar(lambda x, u: x**2 - x, start=0.5).tube(np.eye(1)).loop


def test_a_slow_escape_is_not_taken_for_a_closed_tube():
    """Under this noise x' = x^2 - x + w has no rest point, but lingers near 1/2 for long."""
    with pytest.raises(CertificationError):
        scalar(lambda x, u: x**2 - x, start=0.0, noise=0.2501).tube(np.eye(1))


def test_a_mode_that_does_not_decay_is_named():
    with pytest.raises(CertificationError, match="some mode of the error keeps 1 of its size"):
        scalar(lambda x, u: 0 * x).tube(np.eye(1))
    assert scalar(lambda x, u: u, gain=5).tube(np.eye(1)).loop


@pytest.mark.parametrize("f", [lambda x, u: np.sign(x), lambda x, u: -1e5 * x, lambda x, u: 1 / x])
def test_a_run_that_cannot_be_enclosed_is_refused(f):
    with pytest.raises(
        CertificationError, match=r"cannot be enclosed in step 0|blows up in step 0"
    ):
        scalar(f).tube(np.eye(1), 3)


def test_a_proof_past_a_size_limit_is_refused(monkeypatch):
    error = scalar(lambda x, u: -x, noise=0.2)
    with pytest.raises(ValueError, match="65 substeps are past this run's limit of 64"):
        NonlinearError(error.run, error.observed, error.K, 65, 0)
    monkeypatch.setattr("relations.nonlinear.zonotope._MAX_COLUMNS", 50)
    with pytest.raises(CertificationError, match="limit of 50 generators"):
        error.tube(np.eye(1))


def test_a_parameter_that_moves_is_refused():
    def plant(f):
        source, zero = Dynamics(trace(f, [2, 1]), 2, 1, 0.1), Box(0, 0)
        return TracedPlant(
            source, trace(lambda x: x[0], [2]), Box([0, 1], [0, 2]), zero, zero, ["a"]
        )

    assert plant(lambda x, u: (x[1] * u[0], 0)).H.shape == (1, 2)
    with pytest.raises(ValueError, match="move a parameter"):
        plant(lambda x, u: (x[1] * u[0], 1e-9))
