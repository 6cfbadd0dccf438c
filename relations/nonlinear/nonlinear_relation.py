"""The relation between one nominal run and a nonlinear plant, with gains that vary along it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from relations.linear.deviation import DeviationBound
from relations.linear.moments import SAFE
from relations.linear.round_off import DOUBLES, UNCLIPPED
from relations.tracking.margins import Margins, stability_margins
from relations.tracking.tracking_error import Deviation
from relations.tracking.tracking_relation import Filter, TrackingInterface, TrackingRelation
from relations.verdict import Verdict
from transys import Box, CertificationError, Gaussian, LTISystem
from transys.geometry.distributions import Start
from transys.intervals.accuracy import LIBRARY_IS_ACCURATE
from transys.nonlinear import TRACED
from transys.observers.linearised import LinearisedPlant
from transys.observers.traced_plant import TracedPlant
from transys.support.validation import Array, instance, integer
from transys.support.values import at_most, counted

from .nonlinear_error import NonlinearError, Tube

_MEMBERSHIP_ROUNDS = 50


class NonlinearRelation(TrackingRelation):
    """Relates the node of step t to the states (x_hat, x) whose error is in that step's zonotope.

    ``abstract`` is the ``run`` as a ``FiniteSystem``, and ``concrete`` the plant with its observer.
    ``K``, ``L`` and ``M`` hold a gain for each node. The claim is for the first ``steps``, or for
    all if that is ``None``. ``tube`` bounds |z - z_bar| by step and axis, and ``epsilon`` its
    length. Under Gaussian noise they hold with a probability that ``verify()`` states.
    """

    alternating = True
    plant: TracedPlant  # type: ignore[assignment]
    concrete: LinearisedPlant  # type: ignore[assignment]
    error: NonlinearError  # type: ignore[assignment]

    def __init__(self, error: NonlinearError, steps: int | None) -> None:
        self.error, self.steps = instance("error", error, NonlinearError), steps
        if steps is not None:
            self._last_step = integer("steps", steps, 1) - 1
            if steps > error.run.length:
                raise ValueError(f"steps must be at most the run's {error.run.length:,} nodes")
        self.run, self.concrete, self.plant = error.run, error.observed, error.plant
        self.K, self.M, self.L = error.K, self.concrete.tables.M, self.concrete.tables.L
        self.initial, self.estimate = (
            self.plant.initial,
            self.concrete.estimate[: len(self.plant.H)],
        )
        self.interface = TrackingInterface(self.run, self.concrete, self.K)
        self.observer = Filter(self.concrete)

    def _afresh(self) -> NonlinearRelation:
        old = self.error
        error = NonlinearError(self.run, self.concrete, self.interface.K, old.substeps, old.sigmas)
        return NonlinearRelation(error, self.steps)

    def _deviations(
        self, weights: Array, steps: int | None, noise: Box | None, initial: Start, exact: bool
    ) -> Iterator[Deviation]:
        """The plant holds its own noise and start, and round-off is always counted."""
        if (noise, initial) != (self.plant.noise, self.initial):
            raise CertificationError("the tube is for another noise or start")
        yield self.error.deviation(weights, steps)

    @cached_property
    def _plants(self) -> list[Any]:
        """Corners of the parameters' ranges; and as often, the plant that draws them from
        within."""
        corners = self.plant.at_corners() if self.plant.parameters else []
        return [*corners, *[self.plant] * len(corners)]

    @cached_property
    def _tube(self) -> Tube:
        return self.error.any_tube(self.steps)

    @cached_property
    def tube(self) -> Array:
        """A row for each step. If ``steps`` is ``None``, the last holds for all later ones too."""
        sizes, loop = self._tube.states.size(self.error.sigmas), self._tube.loop
        return sizes if loop is None else np.vstack([sizes[:loop], sizes[loop:].max(axis=0)])

    @cached_property
    def epsilon(self) -> float:  # type: ignore[override]
        return float(np.linalg.norm(self.tube, axis=1).max() * SAFE)

    @cached_property
    def deviation_bound(self) -> DeviationBound:
        """The length of ``tube`` at each step; infinite past ``steps``."""
        lengths = np.linalg.norm(self.tube, axis=1) * SAFE
        beyond = [] if self.steps is None else [np.inf]
        return DeviationBound.of(np.r_[lengths, beyond], certain=self.error.certain)

    def _visited(self) -> Box:
        """A box about the states that the plant can be in."""
        reach = np.r_[
            self.tube.max(axis=0), self.plant.ranges.radius if self.plant.parameters else []
        ]
        return Box(self.run.x.min(axis=0) - reach, self.run.x.max(axis=0) + reach)

    def _margins_at_rest(self) -> Margins | None:
        """Those of the loop that is linearised where the run comes to rest, if it does."""
        if self.run.period > 1:
            return None
        last, n = self.concrete.at(self.run.loop), len(self.plant.H)
        plant = LTISystem(last.A[:n, :n], last.B[:n], C=last.C[:, :n])
        return stability_margins(
            plant, LTISystem(last.A, last.B, C=last.C), self.K[-1], last.M, last.L
        )

    def bound_under(self, noise: Box | None) -> DeviationBound:
        """The plant holds its own noise."""
        return self.deviation_bound

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        """False if a direction is found in which the error is outside the zonotope, with each
        Gaussian source taken up to ``error.sigmas``. Lawson's reweighted least squares seeks it."""
        state = self.concrete.state_of(concrete_state)
        if abstract_state != self.run.node(state.step) or state.step >= (self.steps or np.inf):
            return False
        closed, x_bar = self.error.closed_loop(state.step + 1), self.run.x[abstract_state]
        for _ in range(state.step):
            closed.control()
            closed.advance()
        rows, error = np.r_[closed.d, closed.e], closed.error
        size = error[:].size(closed.sigmas)[rows] + 1e-9 * np.tile(abs(x_bar), 2)
        gap = (np.r_[state.x - x_bar, state.estimate - x_bar] - error[:].centre[rows]) / size
        columns = np.hstack([error.Z.matrix, closed.sigmas * error.G.matrix])[rows] / size[:, None]
        columns = np.hstack([columns, 1e-5 * np.eye(len(rows))])  # for a simulation's own error
        weights = np.ones(columns.shape[1])
        for _ in range(_MEMBERSHIP_ROUNDS):
            direction = np.linalg.lstsq(columns / weights @ columns.T, gap, rcond=1e-15)[0]
            if direction @ gap > (reach := abs(direction @ columns)).sum():
                return False
            weights = reach / max(reach.max(), 1e-300) + 1e-9
        return True

    def partners(self, abstract_state: Any) -> list[Any]:
        return [self.initial.mean if isinstance(self.initial, Gaussian) else self.initial.centre]

    def verify(self) -> Verdict:
        """Each zonotope holds the successors of the one before by its construction, if that can be
        carried through. See ``nonlinear_error``."""
        try:
            tube = self._tube
        except CertificationError as error:
            return Verdict.failure("transition", str(error), None)
        when = "at every step" if self.steps is None else f"up to step {self.steps - 1}"
        detail = f"||z - z_bar|| is at most {at_most(self.epsilon)} {when}"
        if not self.error.certain:
            detail += f", but for a probability of {at_most(self.error.risk(tube))}"
        return Verdict.proof(detail, *self._assumptions(), UNCLIPPED)

    def _assumptions(self) -> list[str]:
        """What the tube rests on."""
        plant = self.plant
        w, v, held = plant.process_noise, plant.sensor_noise, plant.source.duration is not None
        noise = f"w never leaves {w!r}{', at any instant' * held}, and v never leaves {v!r}"
        if isinstance(w, Gaussian):
            noise = (
                f"w is {w!r} and v is {v!r}, drawn afresh at each step{' and held' * held}, and "
                "independent of each other and of the start"
            )
        lines = [TRACED, "the plant starts as given", noise]
        if plant.parameters:
            ends = zip(plant.parameters, plant.ranges.lower, plant.ranges.upper, strict=True)
            ranges = ", ".join(f"{name} from {low:g} to {high:g}" for name, low, high in ends)
            lines.insert(1, f"each parameter is constant, and in its range: {ranges}")
        return [*lines, LIBRARY_IS_ACCURATE, DOUBLES]

    def _remarks(self) -> list[str]:
        substeps = counted(self.error.substeps, "substep")
        return [f"the tube is proved in {substeps} of each step"] * bool(self.plant.source.duration)

    def __repr__(self) -> str:
        return f"<NonlinearRelation: a run of {self.run.length:,} steps, and {self.plant!r}>"
