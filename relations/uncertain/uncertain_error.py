"""How far every plant in a box of parameters strays from a nominal run, at every step.

For fixed parameters the closed loop is linear. So each view of it is a mean, plus a linear function
of the start and the noise. The parameters are constant, and that is what is used: each of these is
one function of them, which a polynomial follows closely.

1. While the observer's gains vary, the loop is stepped in Taylor arithmetic, with a column for the
   mean and one for each source: an axis of the start, or a noise at some step.
2. From then on the loop is time-invariant. A polynomial is proposed for its mean at each step,
   which ends in a cycle as the run does; and another for its impulse response P.
3. The sources act through P. That gives a radius for the bounded ones, and a standard deviation for
   the random ones (``sizes``).
4. The true state less these two proposals obeys the true loop, under pushes: by how much the mean
   misses a step, and P's defect acting on the sources. Both are enclosed, and ``ImpulseResponse``
   bounds what they do. That is the *remainder*.
5. The running controller's round-off is one more push, which grows with the signals that steps 2 to
   4 have bounded.

Nothing is assumed of the proposals. A poor one only has a large remainder.

States that never decay are first taken out of the loop (``still_states``). A constant one's share
of the start then pushes at every step, so it acts through the running sum of P.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from relations.linear.error_system import start_parts
from relations.linear.moments import SAFE
from relations.linear.round_off import SIGMAS
from relations.tracking.nominal_run import NominalRun, position
from relations.tracking.tracking_error import Band, Deviation
from transys import FilteredPlant
from transys.geometry.distributions import Start
from transys.support.validation import Array
from transys.uncertain.family import Family
from transys.uncertain.matrix_functions import covering_factor
from transys.uncertain.taylor import TaylorModel, geometric_sum, monomials

from .closed_loop import ClosedLoop, NoiseBounds, plants_and_noise, stacked
from .impulse_response import ImpulseResponse, proposed_run
from .partition import Partition
from .sizes import radius, standard_deviation
from .still_states import Still, without_unread

MAX_NUMBERS = 12_000_000  # in the polynomials of one box
MAX_VARYING = 32  # steps
_BATCH = 250_000  # numbers, of the boxes that are worked on together


class Problem(NamedTuple):
    """The plants of ``family`` start in ``initial``, and track ``run`` with the observer of
    ``filtered`` and the gain ``K``. Their noise is white, unless it has ``bounds``."""

    family: Family
    initial: Start
    bounds: NoiseBounds | None
    run: NominalRun
    filtered: FilteredPlant
    K: Array

    @property
    def certain(self) -> bool:
        """Whether nothing is random."""
        is_quiet = self.bounds is not None or not self.family.noisy
        return is_quiet and not start_parts(self.initial)[2].any()


class Enclosed(NamedTuple):
    """The ``deviation`` over one box, if one is found. ``small_gain`` is the spectral radius of
    ``ImpulseResponse``'s G, which tells how far off one is."""

    deviation: Deviation | None
    small_gain: float


class Views(NamedTuple):
    """By box, view and step: a number from ``low`` to ``high``, plus one of mean zero."""

    low: Array
    high: Array
    std: Array


class Sources(NamedTuple):
    """What moves the state or the views, by column: numbers within 1 of 0, and independent ones of
    variance 1."""

    bounded: TaylorModel
    random: TaylorModel

    def beside(self, other: Sources) -> Sources:
        return Sources(
            *(TaylorModel.blocks([list(pair)]) for pair in zip(self, other, strict=True))
        )


def numbers_in_a_box(problem: Problem, partition: Partition, steps: int | None) -> int:
    """About how many the longest polynomial has."""
    size = problem.family.shapes.A[0] + problem.filtered.plant.state_dimension
    variables, length = len(problem.family.names), min(partition.steps, steps or partition.steps)
    mean, response = (
        monomials(variables, degree).count
        for degree in (partition.mean_degree, partition.response_degree)
    )
    return size * max(response * size * length, mean * (steps or problem.run.length + length))


def past_a_limit(problem: Problem, partition: Partition, steps: int | None) -> str | None:
    """Why ``enclosed`` refuses this work, if it does."""
    if (numbers := numbers_in_a_box(problem, partition, steps)) > MAX_NUMBERS:
        return (
            f"the proof needs {numbers:,} numbers for each box of parameters, past the limit of "
            f"{MAX_NUMBERS:,}: the plant has too many states, or its loop is too slow"
        )
    if problem.filtered.steady_from > MAX_VARYING:
        return f"an uncertain plant's gains may vary for at most {MAX_VARYING} steps"
    return None


def enclosed(
    problem: Problem, partition: Partition, weights: Array, steps: int | None = None
) -> Iterator[Enclosed]:
    """For each box: the bounds at every step, or at least at the first ``steps``."""
    if reason := past_a_limit(problem, partition, steps):
        raise ValueError(reason)
    count = max(_BATCH // numbers_in_a_box(problem, partition, steps), 1)
    for first in range(0, len(partition), count):
        ends = (side[first : first + count] for side in (partition.lower, partition.upper))
        with np.errstate(all="ignore"):
            found = _Boxes(problem, partition.of_boxes(*ends), weights, steps).enclosed()
        yield from found


class _Boxes:
    """The five steps, for a few boxes together."""

    def __init__(
        self, problem: Problem, partition: Partition, weights: Array, steps: int | None
    ) -> None:
        self.problem, self.outputs, self.boxes = problem, len(weights), len(partition)
        run, self.steady = problem.run, problem.filtered.steady_from
        fine, coarse = (
            monomials(partition.lower.shape[1], degree)
            for degree in (partition.mean_degree, partition.response_degree)
        )
        matrices = problem.family.over(fine, partition.lower, partition.upper)
        plants, self.F, self.E = plants_and_noise(matrices, problem.bounds, coarse)
        still = Still.of(problem.family)
        plants = still.taken_out(plants, problem.initial)
        self._constant = np.pad(still.constant, (0, problem.filtered.plant.state_dimension))[
            :, None
        ]
        gains = without_unread(problem.filtered, problem.K), problem.K, weights
        self.mean_loop = ClosedLoop(plants, *gains)
        self.loop = ClosedLoop(plants.truncated(coarse), *gains)

        # From here on, steps count from the first with the lasting gains.
        self.cycle_from: int | None = None
        if steps is None:
            self.cycle_from = max(run.loop - self.steady, 0) + partition.steps
            self.mean_steps = self.cycle_from + run.period
            self.steps = self.mean_steps + partition.steps + 1
        else:
            self.mean_steps = self.steps = max(steps - self.steady, 1)
        endless = partition.steps < self.steps
        self.response = ImpulseResponse(
            self.loop, self.steady, min(partition.steps, self.steps), endless=endless
        )
        self.sigmas = 1.0 if problem.certain else SIGMAS
        sensor_noise = self.sigmas * self.E.size.sum(axis=2, keepdims=True)
        x_bar, u_bar = abs(run.x).max(axis=0), abs(run.u).max(axis=0)
        self.slips = self.loop.round_off(x_bar, u_bar, sensor_noise)

    def enclosed(self) -> list[Enclosed]:
        early, first_mean, start, lost = self._while_the_gains_vary()
        mean, mean_pushes, mean_size = self._mean(first_mean)
        noise, direct = self._noise(self.steady)
        reach, std = self._through_the_response(start, noise, direct)

        bounded_pushes, random_pushes = self._defects_on_sources(start, noise)
        bounded_pushes += mean_pushes
        reach += self.response.on_views(bounded_pushes)
        std += self.response.on_views(random_pushes)

        every_push = self._size(start.beside(noise)) + _peak(
            bounded_pushes + self.sigmas * random_pushes
        )
        round_off = self._round_off(mean_size, every_push, lost)
        low, high = mean.ends
        late = Views(low - reach - round_off, high + reach + round_off, std + round_off)
        views = Views(*map(self._joined, zip(*early, late, strict=True)))
        gains = abs(
            np.linalg.eigvals(np.nan_to_num(self.response.small_gain, nan=1e100, posinf=1e100))
        )
        gains = np.broadcast_to(gains.max(axis=1), self.boxes)
        return [
            Enclosed(self._deviation(*box), gain) for *box, gain in zip(*views, gains, strict=True)
        ]

    def _joined(self, parts: tuple[Array, ...]) -> Array:
        return np.dstack([np.broadcast_to(a, (self.boxes, *a.shape[1:])) for a in parts])

    def _deviation(self, low: Array, high: Array, std: Array) -> Deviation | None:
        if not np.isfinite([low, high, std]).all():
            return None
        lost, none = (SAFE - 1) * (abs(low) + abs(high)), np.zeros_like(std)
        sides = low - lost, high + lost, none if self.problem.certain else std * SAFE, none
        return Deviation(
            outputs=Band(*(side[: self.outputs].T for side in sides)),
            inputs=Band(*(side[self.outputs :].T for side in sides)),
            change=np.full(std[: self.outputs].T.shape, np.inf),  # each step's risk counts in full
            loop=None if self.cycle_from is None else len(std.T) - self.problem.run.period,
        )

    def _nominal(self, first: int, count: int) -> tuple[Array, Array]:
        run = self.problem.run
        nodes = run.node(np.arange(first, first + count))
        return run.x[nodes].T, run.u[nodes].T

    def _noise(self, time: int) -> tuple[Sources, Sources]:
        """What one step's noise adds to the next state, and to the views."""
        is_white = self.problem.bounds is None and self.problem.family.noisy
        state, views = (
            Sources(none, part) if is_white else Sources(part, none)
            for part in self.loop.noise_step(time, self.F, self.E)
            for none in [part.zeros(part.shape[0], 0)]
        )
        return state, views

    def _size(self, sources: Sources) -> Array:
        """Of their sum, with the random ones at ``SIGMAS``."""
        return _sum(sources.bounded.size) + self.sigmas * _sum(sources.random.size)

    def _while_the_gains_vary(self) -> tuple[list[Views], TaylorModel, Sources, Array]:
        """Step 1. The views at those steps; and after them the mean, the sources, and a bound on
        what round-off has added."""
        loop, (centre, half_widths, covariance) = self.loop, start_parts(self.problem.initial)
        mean = self.mean_loop.like(np.r_[centre, self.problem.filtered.estimate][:, None])
        factor = (
            covering_factor(loop.like(covariance))
            if covariance.any()
            else loop.like(covariance[:, :0])
        )
        parts = loop.like(np.diag(half_widths)[:, half_widths > 0]), factor
        sources = Sources(*(stacked(a, a.zeros(loop.size - loop.n, a.shape[1])) for a in parts))
        views, lost = [], np.zeros((1, loop.size, 1))
        for time in range(self.steady):
            size = mean.size + self._size(sources) + lost
            on_state, on_views = (_applied(slip, size) for slip in self.slips)
            carried = loop.free_step(time, factor.zeros(loop.size, 1).widened(lost))
            lost, round_off = carried.state.size + on_state, carried.views.size + on_views

            mean, seen = self.mean_loop.mean_step(time, mean, *self._nominal(time, 1))
            moved, shown = map(
                Sources._make, zip(*(loop.free_step(time, a) for a in sources), strict=True)
            )
            if self._constant.any():
                moved = Sources(
                    *(a + b * self._constant for a, b in zip(moved, sources, strict=True))
                )
            noise, direct = self._noise(time)
            sources, shown = moved.beside(noise), shown.beside(direct)
            reach, (low, high) = radius(shown.bounded, _sum) + round_off, seen.ends
            std = standard_deviation(shown.random, _sum) + round_off
            views.append(Views(low - reach, high + reach, std))
        return views, mean, sources, lost

    def _mean(self, first: TaylorModel) -> tuple[TaylorModel, Array, Array]:
        """Step 2. The proposal's views at each step, the pushes by which it misses the true mean's
        recursion, and the greatest size of its state."""
        loop, count = self.mean_loop, self.mean_steps
        step = functools.partial(loop.mean_step, self.steady)
        nominal = self._nominal(self.steady, count)
        A = loop.free_step(self.steady, loop.like(np.eye(loop.size))).state
        forcing = step(A.zeros(loop.size, count), *nominal).state
        run = proposed_run(A.basis, A.terms, TaylorModel.blocks([[first, forcing]]).terms)
        if self.cycle_from is not None:
            run[..., count] = run[..., self.cycle_from]
        proposal = TaylorModel(A.basis, run, np.zeros_like(run[:, 0]))

        moved, views = step(proposal.part(columns=slice(count)), *nominal)
        defect = (moved - proposal.part(columns=slice(1, None))).size
        pushes = self._joined((first.rest, defect))
        if self.cycle_from is not None:  # in the cycle, the greatest defect stands for them all
            pushes[..., self.cycle_from + 1 :] = _peak(pushes[..., self.cycle_from + 1 :])
            views = views.part(columns=position(np.arange(self.steps), count, self.cycle_from))
        return views, self._held(pushes), _peak(proposal.size)

    def _held(self, values: Array) -> Array:
        """For all the steps, with the last value held."""
        return values[..., np.minimum(np.arange(self.steps), values.shape[2] - 1)]

    def _through_the_response(
        self, start: Sources, noise: Sources, direct: Sources
    ) -> tuple[Array, Array]:
        """Step 3. The radius and the standard deviation of the views at each step."""
        response, steps = self.response.views, self.response.steps
        views = response.shape[0] // steps

        def at_each_step(values: Array) -> Array:
            return values.sum(axis=-1).reshape(*values.shape[:-2], views, values.shape[-2] // views)

        def up_to_each_step(values: Array) -> Array:
            return at_each_step(values).cumsum(axis=-1)

        def of_noise(pushed: TaylorModel, seen: TaylorModel) -> TaylorModel:
            """The views that a noise gives at its own step, and at each later one."""
            count = seen.shape[1]
            later = (response @ pushed).reshaped(views, steps * count)
            return TaylorModel.blocks([[seen, later]]).reshaped(views * (steps + 1), count)

        def of_one_push(pushed: TaylorModel) -> TaylorModel:
            """The views at each step of P, and then zeros."""
            count = pushed.shape[1]
            seen = (response @ pushed).reshaped(views, steps * count)
            ended = TaylorModel.blocks([[seen, seen.zeros(views, count)]])
            return ended.reshaped(views * (steps + 1), count)

        def of_start(first: TaylorModel) -> TaylorModel:
            if not self._constant.any():
                return of_one_push(first)
            lasting = of_one_push(first * self._constant).accumulated(steps + 1)
            return lasting + of_one_push(first * ~self._constant)

        bounded, random = map(of_noise, noise, direct)
        reach = self._held(radius(of_start(start.bounded), at_each_step))
        reach = reach + self._held(radius(bounded, up_to_each_step))
        std = np.hypot(
            self._held(standard_deviation(of_start(start.random), at_each_step)),
            self._held(standard_deviation(random, up_to_each_step)),
        )
        return self._joined((reach,)), self._joined((std,))

    def _defects_on_sources(self, start: Sources, noise: Sources) -> tuple[Array, Array]:
        """Step 4. The size and the standard deviation of R * (the start, and the noise), by
        step."""

        def defect_on(sizes: Array) -> Array:
            """By box, state, step and source; one step later, when it acts, and then zeros."""
            found = self.response.defect @ sizes[:, None] * SAFE
            return np.pad(found, [(0, 0), (0, 0), (1, 1), (0, 0)])

        def on_start(sizes: Array) -> Array:
            if not self._constant.any():
                return defect_on(sizes)
            lasting = defect_on(sizes * self._constant).cumsum(axis=2)
            return lasting + defect_on(sizes * ~self._constant)

        of_noise = defect_on(noise.bounded.size).sum(axis=3).cumsum(axis=2)
        size = self._held(on_start(start.bounded.size).sum(axis=3) + of_noise)
        of_noise = (defect_on(noise.random.size) ** 2).sum(axis=3).cumsum(axis=2)
        variance = self._held((on_start(start.random.size) ** 2).sum(axis=3) + of_noise)
        return self._joined((size,)), self._joined((np.sqrt(variance),))

    def _round_off(self, mean_size: Array, every_push: Array, lost: Array) -> Array:
        """Step 5. What round-off adds to the views. It pushes by at most a share of the state's
        size, which is the exact loop's plus what those pushes add; and by ``lost`` at first."""
        (on_state, on_views), (state_gain, view_gain) = self.slips, self.response.lasting_gains()
        exact = mean_size + state_gain @ every_push
        push = geometric_sum(on_state[..., :-1] @ state_gain, _applied(on_state, exact) + lost)
        return view_gain @ push + _applied(on_views, exact + state_gain @ push)


def _sum(values: Array) -> Array:
    return values.sum(axis=-1, keepdims=True)


def _peak(values: Array) -> Array:
    return values.max(axis=-1, keepdims=True)


def _applied(slip: Array, size: Array) -> Array:
    return (slip[..., :-1] @ size + slip[..., -1:]) * SAFE
