"""The paper's relation and interface, for one nominal run and gains that may vary."""

from __future__ import annotations

import math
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
from transys import Box, CertificationError, FiniteSystem, Gaussian, Observer, RandomVector
from transys.observers.filtered import FilteredPlant, FilterState
from transys.support.validation import Array
from transys.support.values import Immutable, at_most

from .nominal_run import NominalRun
from .tracking_error import TrackingError


class TrackingInterface(Immutable, Interface):
    """u = u_bar + K (x_bar - x_hat), with the estimate that the present measurement corrects."""

    def __init__(self, run: NominalRun, filtered: FilteredPlant, K: Array) -> None:
        self.run, self.filtered, self.K = run, filtered, K

    def __call__(self, action: Any, abstract_state: Any, concrete_state: Any) -> Any:
        estimate = self.filtered.corrected(self.filtered.state_of(concrete_state))
        return continuous_part(action) + (self.run.x[abstract_state] - estimate) @ self.K.T


class _Filter(Observer):
    """The filter alone. It keeps the step beside the estimate, since its gains vary."""

    def __init__(self, filtered: FilteredPlant) -> None:
        self.filtered, self.sensors = filtered, len(filtered.plant.C)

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

    def __init__(self, run: NominalRun, filtered: FilteredPlant, K: ArrayLike) -> None:
        self.error = TrackingError(filtered, K)
        self.run, self.plant, self.concrete = run, filtered.plant, filtered
        self.initial, self.estimate = self.plant.initial, filtered.estimate
        self.K, (self.M, self.L) = self.error.K, filtered.gains(filtered.steady_from)
        self.interface = TrackingInterface(run, filtered, self.K)
        self.observer = _Filter(filtered)

    @cached_property
    def abstract(self) -> FiniteSystem:  # type: ignore[override]
        return self.run.system

    @cached_property
    def _covering(self) -> TrackingError:
        """The error from a random start whose covariance is Q(0). A point d of a box with k wide
        axes has d d' <= k diag(radius^2)."""
        filtered, (centre, radius, covariance) = self.concrete, start_parts(self.initial)
        start = Gaussian(centre, covariance + np.count_nonzero(radius) * np.diag(radius**2) * SAFE)
        plant = self.plant.replace(initial=start)
        return TrackingError(FilteredPlant(plant, filtered.M, filtered.L, self.estimate), self.K)

    @cached_property
    def epsilon(self) -> float:  # type: ignore[override]
        return float(np.add(*self._lengths(self._covering)).max() * SAFE)

    @cached_property
    def deviation_bound(self) -> DeviationBound:
        """A bound for each step, ``deviation_bound(t)``, which is at most ``epsilon``."""
        return self.bound_under(None)

    def bound_under(self, noise: Box | None) -> DeviationBound:
        """The same for (w1, w2) that never leave the box ``noise``."""
        error = TrackingError(self.concrete, self.K, noise)
        return DeviationBound.of(
            np.hypot(*self._lengths(error)) * SAFE + UNDERFLOW, certain=error.certain
        )

    def _lengths(self, error: TrackingError) -> tuple[Array, Array]:
        """Norms of the mean and standard deviation of z - z_bar, by step; the last for ever."""
        outputs = np.eye(len(self.plant.H))
        try:
            found = error.deviation(self.run, outputs)
        except CertificationError:
            found = error.deviation(self.run, outputs, self.run.length)
        band = found.outputs
        mean = np.linalg.norm(np.maximum(-band.low, band.high), axis=1)
        std = np.linalg.norm(band.std, axis=1)
        if found.loop is None:
            return np.append(mean, np.inf), np.append(std, np.inf)
        loop = found.loop
        return np.append(mean[:loop], mean[loop:].max()), np.append(std[:loop], std[loop:].max())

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
            reason = self.error.instability or "the error decays too slowly"
            return Verdict.failure("output", f"no epsilon holds for ever: {reason}", None)
        return Verdict.proof(
            f"the root mean square of ||z - z_bar|| is at most {at_most(self.epsilon)} at every "
            "step",
            "the plant is the given model, and starts as given",
            UNCLIPPED,
            DOUBLES,
            "w1 and w2 are white, of zero mean and unit variance, and independent of each other "
            "and of the start",
        )

    def __repr__(self) -> str:
        return f"<TrackingRelation: a run of {self.run.length:,} steps, and {self.plant!r}>"
