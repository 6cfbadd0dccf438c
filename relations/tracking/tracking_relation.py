"""The paper's relation and interface, for one nominal run and gains that may vary."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relations.base import SimulationRelation
from relations.interfaces import Interface, continuous_part
from relations.linear.deviation import DeviationBound
from relations.linear.ellipsoids import holds_error
from relations.linear.error_system import start_parts
from relations.linear.moments import SAFE, UNDERFLOW
from relations.linear.round_off import DOUBLES, UNCLIPPED
from relations.verdict import Verdict
from transys import (
    Box,
    CertificationError,
    FiniteSystem,
    Gaussian,
    LTISystem,
    Observer,
    RandomVector,
)
from transys.geometry.distributions import Start
from transys.observers.filtered import FilteredPlant, FilterState
from transys.observers.linearised import LinearisedPlant
from transys.support.validation import Array, instance, matrix
from transys.support.values import Immutable, at_most
from transys.uncertain.family import Family

from .nominal_run import NominalRun
from .tracking_error import Deviation, TrackingError


class TrackingInterface(Immutable, Interface):
    """u = u_bar + K (x_bar - x_hat), with the estimate that the present measurement corrects.
    ``K`` is one gain, or one for each node."""

    def __init__(
        self, run: NominalRun, filtered: FilteredPlant | LinearisedPlant, K: Array
    ) -> None:
        self.run, self.filtered, self.K = run, filtered, K

    def __call__(self, action: Any, abstract_state: Any, concrete_state: Any) -> Any:
        estimate = self.filtered.corrected(self.filtered.state_of(concrete_state))
        K = self.K if self.K.ndim == 2 else self.K[abstract_state]
        return continuous_part(action) + (self.run.x[abstract_state] - estimate) @ K.T


class Filter(Observer):
    """The filter alone. It keeps the step beside the estimate, since its gains vary."""

    def __init__(self, filtered: FilteredPlant | LinearisedPlant) -> None:
        self.filtered, self.sensors = filtered, len(filtered.plant.E)

    def expected(self, estimate: Any) -> Array:
        return self.filtered._expected(*estimate)

    def first_estimate(self, nominal_start: Any) -> tuple[int, Array]:
        return 0, self.filtered.estimate

    def reading(self, estimate: tuple[int, Array], y: Array) -> FilterState:
        return FilterState(*estimate, y)

    def next_estimate(self, estimate: tuple[int, Array], u: Any, y: Array) -> tuple[int, Array]:
        return estimate[0] + 1, self.filtered.next_estimate(self.reading(estimate, y), u)


class TrackingRelation(Immutable, SimulationRelation):
    """Relates the node of step t to the plant's states at that step whose error e has ::

        E (e - mean_path(t)) (e - mean_path(t))' <= Q(t),      Q(t + 1) = A(t) Q(t) A(t)' + G G'

    where Q(0) covers every start. These are the paper's LMIs, met with equality by a Q that varies,
    so no solver is needed. ``abstract`` is the ``run`` as a ``FiniteSystem``, and ``concrete`` the
    plant with its filter. ``K``, ``L`` and ``M`` are the lasting gains. ``epsilon`` bounds the RMS
    of z - z_bar under white noise, and is infinite if the error does not decay.
    """

    interface: TrackingInterface
    concrete: FilteredPlant
    family: Family | None = None  # the traced equations of an uncertain plant
    _last_step: float = math.inf  # of which the relation speaks

    def __init__(self, run: NominalRun, filtered: FilteredPlant, K: ArrayLike) -> None:
        self.error = TrackingError(filtered, K)
        self._link(filtered.plant, run, filtered, K)

    def _link(self, plant: LTISystem, run: NominalRun, filtered: FilteredPlant, K: Any) -> None:
        """The observer's model has the plant's states first, and may have more."""
        self.run, self.plant, self.concrete, self.initial = run, plant, filtered, plant.initial
        K, n = matrix("K", K, *filtered.plant.B.T.shape), plant.state_dimension
        self.M, self.L = (gain[:n] for gain in filtered.gains(filtered.steady_from))
        self.K, self.estimate = K[:, :n], filtered.estimate[:n]
        self.interface, self.observer = TrackingInterface(run, filtered, K), Filter(filtered)

    @cached_property
    def abstract(self) -> FiniteSystem:  # type: ignore[override]
        return self.run.system

    @cached_property
    def _covering_start(self) -> Gaussian:
        """A random start whose covariance is Q(0). A point d of a box with k wide axes has
        d d' <= k diag(radius^2)."""
        centre, radius, covariance = start_parts(self.initial)
        return Gaussian(centre, covariance + np.count_nonzero(radius) * np.diag(radius**2) * SAFE)

    @cached_property
    def _covering(self) -> TrackingError:
        return self._error(None, self._covering_start)

    def _error(self, noise: Box | None, initial: Start, exact: bool = False) -> TrackingError:
        filtered, plant = self.concrete, self.plant.replace(initial=initial)
        started = FilteredPlant(plant, filtered.M, filtered.L, self.estimate)
        return TrackingError(started, self.K, noise, exact)

    def _deviations(
        self, weights: Array, steps: int | None, noise: Box | None, initial: Start, exact: bool
    ) -> Iterator[Deviation]:
        """Bounds as ``TrackingError.deviation`` gives them, all of one length. Each plant that the
        relation is for obeys one of them."""
        yield self._error(noise, initial, exact).deviation(self.run, weights, steps)

    def _afresh(self) -> TrackingRelation:
        """The same, with nothing kept of what ``_deviations`` has worked out."""
        return self

    def _is_certain(self, noise: Box | None) -> bool:
        return noise is not None or self.error.certain

    def _why_unbounded(self) -> str:
        return self.error.instability or "the error decays too slowly"

    def _the_plant(self) -> str:
        """What a verdict assumes of it."""
        return "the plant is the given model, and starts as given"

    def _remarks(self) -> list[str]:
        """What a report adds about the method."""
        return []

    @cached_property
    def _plants(self) -> list[LTISystem]:
        """Those to simulate, if the relation is for more than one."""
        return []

    @cached_property
    def epsilon(self) -> float:  # type: ignore[override]
        return float(self._lengths(np.add, None, self._covering_start).max() * SAFE)

    @cached_property
    def deviation_bound(self) -> DeviationBound:
        """A bound for each step, ``deviation_bound(t)``, which is at most ``epsilon``."""
        return self.bound_under(None)

    def bound_under(self, noise: Box | None) -> DeviationBound:
        """The same for (w1, w2) that never leave the box ``noise``."""
        axes = self.plant.F.shape[1] + self.plant.E.shape[1]
        if noise is not None and instance("noise", noise, Box).dimension != axes:
            raise ValueError(f"noise must have {axes} axes: one for each column of F, and of E")
        return self._bound(noise, len(self.plant.H))

    def _bound(self, noise: Box | None, outputs: int) -> DeviationBound:
        """For so many of the first outputs."""
        lengths = self._lengths(np.hypot, noise, self.initial, outputs)
        return DeviationBound.of(lengths * SAFE + UNDERFLOW, certain=self._is_certain(noise))

    def _lengths(
        self, joined: np.ufunc, noise: Box | None, initial: Start, outputs: int | None = None
    ) -> Array:
        """The norms of the mean and of the standard deviation of z - z_bar, ``joined``. They are
        by step, and the last holds for ever."""

        def lengths(found: Deviation) -> Array:
            band, loop = found.outputs, found.loop
            both = np.linalg.norm([np.maximum(-band.low, band.high), band.std], axis=2)
            later = np.full(2, np.inf) if loop is None else both[:, loop:].max(axis=1)
            return joined(*np.c_[both[:, :loop], later])

        def worst(steps: int | None) -> Array:
            found = self._deviations(
                np.eye(len(self.plant.H))[:outputs], steps, noise, initial, False
            )
            return functools.reduce(np.maximum, map(lengths, found))

        for steps in None, self.run.length:
            with contextlib.suppress(CertificationError):
                return worst(steps)
        return np.full(1, np.inf)

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        """Whether the error's moment is within Q(t), up to round-off."""
        state, covering = self.concrete.state_of(concrete_state), self._covering
        if abstract_state != self.run.node(state.step):
            return False
        mean_path, defect, _ = covering.mean_path(self.run, state.step + 1)
        Q = covering.initial_enclosure(defect).covariance
        for time in range(state.step):
            A = covering.matrices(time)[0].rows
            Q = A @ Q @ A.T + covering.G @ covering.G.T
        x_bar, x, n = self.run.x[abstract_state], RandomVector.of(state.x), len(self.plant.A)
        first, second, third = np.split(np.eye(covering.size), [n, 2 * n])
        error = (x - state.estimate) @ second + (state.y - x @ self.plant.C.T) @ third
        error = error + (state.estimate - x_bar) @ first - mean_path[-1]
        size = max(abs(x_bar).max(), abs(x.mean).max(), abs(mean_path).max())
        return holds_error(Q, error, size)

    def partners(self, abstract_state: Any) -> list[Any]:
        starts = self.concrete.initial_states()
        return [starts.centre] if isinstance(starts, Box) else list(starts)  # type: ignore[arg-type]

    def verify(self) -> Verdict:
        """Q(t) meets the initial and the transition condition by its definition. What is left is
        the output condition: a bound over all steps, with round-off and the tail."""
        if math.isinf(self.epsilon):
            detail = f"no epsilon holds for ever: {self._why_unbounded()}"
            return Verdict.failure("output", detail, None)
        return Verdict.proof(
            f"the root mean square of ||z - z_bar|| is at most {at_most(self.epsilon)} at every "
            "step",
            self._the_plant(),
            UNCLIPPED,
            DOUBLES,
            "w1 and w2 are white, of zero mean and unit variance, and independent of each other "
            "and of the start",
        )

    def __repr__(self) -> str:
        return f"<TrackingRelation: a run of {self.run.length:,} steps, and {self.plant!r}>"
