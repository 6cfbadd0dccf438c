"""How far a plant strays from a nominal run that it tracks, at every step.

The interface is u = u_bar + K (x_bar - corrected). The error e = (x_hat - x_bar, x - x_hat, E w2)
obeys e' = A(t) e + G w + (residual(t), 0, 0), where w is this step's w1 and the next step's w2 ::

    A(t) = [[A - BK, (L - BKM) C, L - BKM],        G = [[0, 0],
            [0,      A - LC,      -L     ],             [F, 0],
            [0,      0,           0      ]]             [0, E]]

    z - z_bar = [H, H, 0] e            u - u_bar = -K [I, MC, M] e

The residual is by how much the stored run misses the dynamics. The error is split in two. Its
*mean path* is a computed sequence that answers to the start's centre, the noise's centre and the
residuals, and ends in a loop. The *rest* has mean zero, but for a box of starts, bounded noise, and
the small *defect* by which the mean path itself misses the recursion. ``Enclosure`` bounds the rest
while the gains vary, and ``Moments`` from then on.

The running controller's round-off is one more push on the rest, and on u; see ``round_off``.

Not every state's error need decay; see ``still_states``. That of an unread state shows in no view
and no other state, so it is left out. For a constant state, the first two parts of e add up to
x(0) - x_bar at every step. So those of the rest add up to ::

    s(t) = x(0) - known(t),        known(t) = x_bar(t) + the mean path's two parts

Its first part is therefore stepped as s less its second. And s(t) is s(T), at the step T from which
the gains last, but for the change in ``known``. The former is ``held``, and the latter is one more
defect. Then only the estimate of such a state must converge.
"""

from __future__ import annotations

from functools import cached_property
from itertools import chain, cycle, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relations.linear.error_system import rounding_unit, start_parts
from relations.linear.moments import (
    MAX_STEPS,
    SAFE,
    UNDERFLOW,
    ErrorStep,
    Moments,
    Profile,
    Slip,
    require_room,
    rounded_outward,
)
from relations.linear.round_off import SIGMAS, noise_sizes, slips
from transys import Box, CertificationError
from transys.observers.filtered import FilteredPlant
from transys.support.deadline import checkpoint
from transys.support.validation import Array, matrix
from transys.support.values import Immutable

from .enclosure import Enclosure, View
from .nominal_run import NominalRun, position
from .still_states import still_states

_SHORT_WORK, _MAX_WORK = 1e9, 2e11  # multiplications in stepping an enclosure through all steps
_MAX_PATH_NUMBERS = 20_000_000
_FADED = 1e-6  # the share of its peak by which the bound for all late steps may be loose
_CLOSED = 1e-11  # the mean path's loop closes when it misses by this share of the mean path's peak


class Band(NamedTuple):
    """By step and column: a number from ``low`` to ``high``, plus a variable of mean zero whose
    standard deviation is from ``least_std`` to ``std``."""

    low: Array
    high: Array
    std: Array
    least_std: Array

    @property
    def spread(self) -> Array:
        """Another public name for ``std``."""
        return self.std

    @property
    def least_spread(self) -> Array:
        """Another public name for ``least_std``."""
        return self.least_std


class Deviation(NamedTuple):
    """``outputs`` is ``weights @ (z - z_bar)``, and ``inputs`` is u - u_bar. ``change`` bounds the
    standard deviation of how ``outputs`` changes in the coming step.

    After their last step the arrays go on at the step ``loop``; if that is ``None``, they say
    nothing of later steps. They fail with a probability of at most ``risk``. Unless that is 0,
    the number in a band may hang on the noise.
    """

    outputs: Band
    inputs: Band
    change: Array
    loop: int | None
    risk: float = 0.0


class _Rest(NamedTuple):
    """By step and view: a number within ``radius`` of 0, plus a variable as in ``Band``. The views
    are the outputs, the inputs, and then the outputs' change."""

    radius: Array
    std: Array
    least_std: Array

    @classmethod
    def of(cls, profile: Profile) -> _Rest:
        return cls(np.maximum(-profile.low, profile.high), profile.std, profile.least_std)

    def then(self, later: _Rest) -> _Rest:
        return _Rest(*map(np.vstack, zip(self, later, strict=True)))

    def at(self, steps: Any, views: slice = slice(None)) -> _Rest:
        return _Rest(*(part[steps, views] for part in self))


class TrackingError(Immutable):
    """The error of ``filtered`` under the gain ``K``. ``noise`` is a box that holds (w1, w2).
    The controller computes in floating point, unless it is ``exact``."""

    def __init__(
        self, filtered: FilteredPlant, K: ArrayLike, noise: Box | None = None, exact: bool = False
    ) -> None:
        self.filtered, self.plant, self.noise, self.exact = filtered, filtered.plant, noise, exact
        plant, (n, m) = self.plant, self.plant.B.shape
        self.K, self.size = matrix("K", K, m, n), 2 * n + len(plant.C)
        require_room(self.size)
        self.unit = 2 * rounding_unit(plant, self.size)  # BKMC has a factor more than the paper's
        random_start = start_parts(plant.initial)[2].any()
        if noise is not None and random_start:
            raise ValueError("with bounded noise, initial must be a point or a Box, not a Gaussian")
        self.certain = noise is not None or not (plant.noisy or random_start)
        self.G = np.zeros((self.size, plant.F.shape[1] + plant.E.shape[1]))
        self.G[n : 2 * n, : plant.F.shape[1]] = plant.F
        self.G[2 * n :, plant.F.shape[1] :] = plant.E
        self._constant, unread = still_states(plant, self.K)
        self._unread = np.r_[unread, unread, np.zeros(len(plant.C), bool)]

    def matrices(self, time: int) -> tuple[View, View]:
        """A(t), and the view that gives u - u_bar; each with the sizes of its entries' terms."""
        return self._steady if time >= self.filtered.steady_from else self._matrices(time)

    @cached_property
    def _steady(self) -> tuple[View, View]:
        return self._matrices(self.filtered.steady_from)

    def _matrices(self, time: int) -> tuple[View, View]:
        given = self.plant.A, self.plant.B, self.plant.C, self.K, *self.filtered.gains(time)
        A, D = _blocks(*given, sign=-1)
        size_A, size_D = _blocks(*map(abs, given), sign=1)
        return View(A, size_A), View(D, size_D)

    @cached_property
    def instability(self) -> str | None:
        """Why the error does not decay, if it does not."""
        A, n = self._steady[0].rows, self.plant.state_dimension
        read = ~self._unread[:n]
        first, second = np.flatnonzero(read & ~self._constant), n + np.flatnonzero(read)
        for name, part in ("A - BK", first), ("A - LC", second):
            if not (radius := abs(np.linalg.eigvals(A[np.ix_(part, part)])).max(initial=0)) < 1:
                return f"{name} is not stable (spectral radius {radius:.6g})"
        return None

    def deviation(self, run: NominalRun, weights: Array, steps: int | None = None) -> Deviation:
        """The bounds at every step, or at least at the first ``steps``.

        For every step the error must decay; otherwise ``CertificationError``.
        """
        # Stepping needs no decay, which beside a still state may be too slow to be seen.
        work = _MAX_WORK if self._constant.any() or self._unread.any() else _SHORT_WORK
        if steps is not None and (self._work(steps) <= work or self.instability):
            return self._first_steps(run, weights, steps)
        if self.instability:
            raise CertificationError(f"{self.instability}, so the deviation does not decay")
        return self._all_steps(run, weights, steps)

    def _work(self, steps: int) -> float:
        generators = 0 if self.noise is None else steps * self.G.shape[1] / 2
        return steps * self.size**2 * (4 * self.size + generators)

    def _first_steps(self, run: NominalRun, weights: Array, steps: int) -> Deviation:
        if self._work(steps) > _MAX_WORK:
            raise ValueError(
                f"{self.instability}, so its error must be followed through all {steps:,} steps; "
                f"that takes {self._work(steps):.1e} multiplications, past the limit of "
                f"{_MAX_WORK:.0e}"
            )
        with np.errstate(over="ignore", invalid="ignore"):
            mean_path, defect, _ = self.mean_path(run, steps)
            push, on_input = self._slips(run, mean_path, defect)
            early, _, size = self._early(weights, push, steps)
        if not (np.isfinite(early).all() and np.isfinite(mean_path).all()):
            raise CertificationError(f"{self.instability}, and the error overflows")
        return self._joined(weights, mean_path, early, on_input.at(size), None)

    def _all_steps(self, run: NominalRun, weights: Array, needed: int | None) -> Deviation:
        """If only so many steps are ``needed``, a slow decay is not waited for."""
        mean_path, defect, loop = self.mean_path(run, needed)
        push, on_input = self._slips(run, mean_path, defect)
        early, enclosure, size = self._early(weights, push, self.filtered.steady_from)
        noise = None if self.noise is None else Box(-self.noise.radius, self.noise.radius)
        step = self._without_still_states(self._step(enclosure.time, push), run, mean_path)
        moments = Moments(step, enclosure.as_start(), noise, _FADED, quick=not self.exact)
        late = moments.profile(*self._views(enclosure.time, weights), needed or np.inf)
        rest = early.then(_Rest.of(late))
        last, on_inputs = len(rest.std) - 1, on_input.at(np.maximum(size, moments.ceiling))
        if needed is not None:
            rest = rest.at(np.minimum(np.arange(needed), last))
            return self._joined(weights, mean_path, rest, on_inputs, None)
        # The last entry of the rest holds for ever, so both parts repeat from the later start.
        joint_loop = max(loop, last)
        steps = np.arange(joint_loop + run.period)
        mean_path = mean_path[position(steps, len(mean_path), loop)]
        rest = rest.at(np.minimum(steps, last))
        return self._joined(weights, mean_path, rest, on_inputs, joint_loop)

    def _without_still_states(
        self, step: ErrorStep, run: NominalRun, mean_path: Array
    ) -> ErrorStep:
        """A step that the rest obeys too, but for its unread states, and that decays."""
        n, constant = self.plant.state_dimension, np.flatnonzero(self._constant)

        def rows(part: Array | float, sign: int = 1) -> Array:
            new = np.array(part)
            new[constant], new[self._unread] = sign * new[n + constant], 0
            return new

        x_bar = run.x[run.node(np.arange(len(mean_path)))]
        terms = np.array([x_bar, mean_path[:, :n], mean_path[:, n : 2 * n]])[..., constant]
        change = np.ptp(terms.sum(axis=0), axis=0) + 2 * self.unit * abs(terms).sum(axis=0).max(0)
        defect, held = rows(step.defect), np.zeros_like(step.A)
        defect[constant] = (defect[constant] + change) * SAFE
        held[constant, constant] = held[constant, n + constant] = 1
        matrices = rows(step.A, -1), rows(step.G, -1), rows(step.size_A), rows(step.size_G)
        return ErrorStep(
            *matrices, step.unit, defect, rows(step.slip), held if constant.size else None
        )

    def _slips(self, run: NominalRun, mean_path: Array, defect: Array) -> tuple[Slip, Slip]:
        """By the size of the rest: all that pushes it but the noise, and the round-off of u."""
        n, filtered = self.plant.state_dimension, self.filtered
        push = Slip(defect.copy(), np.zeros((self.size, self.size)))
        on_input = Slip(np.zeros(len(self.K)), np.zeros((len(self.K), self.size)))
        if not self.exact:
            gains = self.K, abs(filtered.M).max(axis=0), abs(filtered.L).max(axis=0)
            sigmas = 1.0 if self.certain else SIGMAS
            noise = noise_sizes(self.plant, self.noise, sigmas)
            sizes = abs(run.x).max(axis=0), abs(run.u).max(axis=0), noise
            found, peak = (
                slips(self.plant, gains, sizes, sigmas),
                abs(mean_path).max(axis=0)[: 2 * n],
            )
            for whole, part in zip((push, on_input), found, strict=True):
                whole.fixed[: len(part.fixed)] += part.at(peak / sigmas)
                whole.share[: len(part.fixed), : 2 * n] = part.share
        return push, on_input

    def mean_path(self, run: NominalRun, steps: int | None = None) -> tuple[Array, Array, int]:
        """The mean path by step, a bound on its defect at every step, and where its loop starts.

        With ``steps`` it has that many steps, and no loop.
        """
        plant, n = self.plant, self.plant.state_dimension
        residuals, round_off = run.residuals(self.unit)
        centre = np.zeros(self.G.shape[1]) if self.noise is None else self.noise.centre
        push, estimate = self.G @ centre, self.filtered.estimate
        start = [estimate - run.x[0], start_parts(plant.initial)[0] - estimate, push[2 * n :]]
        values, size_A = [np.concatenate(start)], self.matrices(0)[0].size
        peak, gap, loop = abs(values[0]), np.zeros(self.size), 0
        earliest = max(run.loop, self.filtered.steady_from)
        latest = max(earliest, min(MAX_STEPS, _MAX_PATH_NUMBERS // self.size))
        negligible = np.concatenate([round_off, round_off, abs(plant.C) @ round_off])
        nodes = chain(range(run.loop), cycle(range(run.loop, run.length)))
        for time, node in enumerate(islice(nodes, steps or latest + 2 * run.period)):
            checkpoint()
            A = self.matrices(time)[0]
            if time <= self.filtered.steady_from:
                size_A = np.maximum(size_A, A.size)
            following = A.rows @ values[-1] + push
            following[:n] += residuals[node]
            peak, loop = np.maximum(peak, abs(following)), time + 1 - run.period
            if steps is None and loop >= earliest:
                miss = abs(following - values[loop]) * ~self._unread
                if loop >= latest or (miss <= _CLOSED * peak + negligible).all():
                    gap = miss
                    break
            values.append(following)

        defect = gap * SAFE + self.unit * (size_A @ peak + peak)
        defect[:n] += round_off + self.unit * abs(residuals).max(axis=0)
        if self.noise is not None:
            defect += self.unit * abs(self.G) @ (abs(centre) + self.noise.radius)
        return np.array(values[:steps]), defect, loop

    drift = mean_path  # another public name

    def _step(self, time: int, push: Slip) -> ErrorStep:
        A = self.matrices(time)[0]
        return ErrorStep(A.rows, self.G, A.size, abs(self.G), self.unit, *push)

    def _output_view(self, weights: Array) -> View:
        H, none = self.plant.H, np.zeros((len(weights), len(self.plant.C)))
        rows, size = weights @ H, abs(weights) @ abs(H)
        return View(np.hstack([rows, rows, none]), np.hstack([size, size, none]))

    def _views(self, time: int, weights: Array) -> View:
        """The outputs, the inputs, and the part of the outputs' change that e decides."""
        z, (A, u) = self._output_view(weights), self.matrices(time)
        return View(
            np.vstack([z.rows, u.rows, z.rows @ A.rows - z.rows]),
            np.vstack([z.size, u.size, 2 * (z.size @ A.size + z.size)]),
        )

    def initial_enclosure(self, defect: Array) -> Enclosure:
        """The rest at step 0, which the start and the first w2 make."""
        plant, n = self.plant, self.plant.state_dimension
        _, radius, start_covariance = start_parts(plant.initial)
        J = (np.eye(self.size, n, -n) * radius)[:, radius > 0]
        covariance = np.zeros((self.size, self.size))
        covariance[n : 2 * n, n : 2 * n] = start_covariance
        sensor = self.G[:, plant.F.shape[1] :]
        if self.noise is None:
            covariance += sensor @ sensor.T
        else:
            J = np.hstack([J, sensor * self.noise.radius[plant.F.shape[1] :]])
        return Enclosure.initial(J, covariance, defect, self.unit)

    def _early(self, weights: Array, push: Slip, steps: int) -> tuple[_Rest, Enclosure, Array]:
        """The rest at the first steps, its enclosure after them, and the greatest size of each of
        its coordinates."""
        enclosure, size = self.initial_enclosure(push.fixed), np.zeros(self.size)
        radius = None if self.noise is None else self.noise.radius
        seen = np.empty((3, steps, 2 * len(weights) + len(self.K)))
        for time in range(steps):
            checkpoint()
            if time <= self.filtered.steady_from:
                views, step = self._views(time, weights), self._step(time, push)
            seen[:, time] = enclosure.seen(views, self.unit)
            enclosure, size = enclosure.stepped(step, radius), np.maximum(size, enclosure.size)
        return _Rest(*seen), enclosure, size

    def _joined(
        self, weights: Array, mean_path: Array, rest: _Rest, on_input: Array, loop: int | None
    ) -> Deviation:
        """The sum of the mean path, the rest, and the round-off ``on_input``."""
        columns = len(weights) + len(self.K)
        mean, size = np.empty((2, len(mean_path), columns))
        for time in range(min(self.filtered.steady_from + 1, len(mean_path))):
            at = slice(time, None if time == self.filtered.steady_from else time + 1)
            views = self._views(time, weights)
            mean[at] = mean_path[at] @ views.rows[:columns].T
            size[at] = abs(mean_path[at]) @ views.size[:columns].T
        lost = np.r_[np.zeros(len(weights)), on_input]
        radius, std, least = rest.at(slice(None), slice(columns))
        radius = radius + lost + self.unit * size
        both = rounded_outward(mean, radius, std + lost, least - lost, certain=self.certain)
        z, fresh = self._output_view(weights), abs(self.G)
        noise = np.linalg.norm(abs(z.rows @ self.G) + self.unit * z.size @ fresh, axis=1)
        return Deviation(
            outputs=Band(*(side[:, : len(weights)] for side in both[1:])),
            inputs=Band(*(side[:, len(weights) :] for side in both[1:])),
            change=np.hypot(rest.std[:, columns:], noise) * SAFE + UNDERFLOW,
            loop=loop,
        )


def _blocks(
    A: Array, B: Array, C: Array, K: Array, M: Array, L: Array, *, sign: int
) -> tuple[Array, Array]:
    """A(t) and the view of u - u_bar for ``sign=-1``. With 1, every term is added."""
    n, p = L.shape
    through = L + sign * B @ (K @ M)
    step = np.zeros((2 * n + p, 2 * n + p))
    step[:n] = np.hstack([A + sign * B @ K, through @ C, through])
    step[n : 2 * n, n:] = np.hstack([A + sign * L @ C, sign * L])
    return step, sign * np.hstack([K, K @ M @ C, K @ M])
