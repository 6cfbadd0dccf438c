"""The relation between a nonlinear plant and its nominal model, and its check.

The argument is an induction on the step. Let e e' <= Q, and let the nominal model be in ``states``
under one of ``inputs``. Then the plant and its estimate are in the region, and the input is within
its limits. So the error system of ``tube_error`` holds for this step, with its pushes bounded by
the sizes that Q gives. By the lemma of ``ellipsoids``, the next error is within Q too.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relations.base import SimulationRelation
from relations.bounded import RestrictedModel, UnderBoundedNoise
from relations.interfaces import SensorBasedInterface, continuous_part
from relations.linear.deviation import DeviationBound
from relations.linear.ellipsoids import (
    check_weights,
    half_widths,
    holds_error,
    imprecise,
    is_within_ball,
    longest_axis,
    moved,
    pushed,
)
from relations.linear.exact import exact, positive_semidefinite, rational, violation
from relations.linear.round_off import DOUBLES
from relations.verdict import Verdict
from transys import Box, CertificationError, RandomVector
from transys.intervals.accuracy import LIBRARY_IS_ACCURATE
from transys.nonlinear import TRACED
from transys.observers.sensed import NonlinearObserver
from transys.support.validation import Array, instance, symmetric, vector
from transys.support.values import Immutable, listing

from .tube_error import Sizes, TubeError, joined


class TubeRelation(Immutable, SimulationRelation):
    """Relates x_bar to the states (x_hat, x) whose error e has e e' <= Q.

    ``tube`` then bounds |x - x_bar| axis by axis, and ``input_margin`` bounds |u - u_bar|. The
    nominal model may move only from ``states`` and under ``inputs``: the region and the limits,
    less those margins. So all that the mean value theorem is applied to stays in the region, and
    the plant's inputs in range. With the pushes g_i of ``error``, and ``weights`` t_i whose
    inverses add up to at most 1, the conditions are ::

        e(0) e(0)' <= Q,       t_0 A Q A' + sum of t_i g_i g_i' <= Q    at each vertex A

    Building one claims nothing: ``verify()`` decides. ``controllers.design`` finds one.
    """

    alternating = True
    observer: NonlinearObserver
    interface: SensorBasedInterface

    def __init__(
        self, error: TubeError, Q: ArrayLike, weights: ArrayLike, epsilon: float | None = None
    ) -> None:
        self.error, setting = instance("error", error, TubeError), error.setting
        self.plant, self.model, self.estimate = setting.plant, setting.model, setting.estimate
        self.K, self.L, self.observer = error.K, error.L, error.observer
        self.Q = symmetric("Q", Q, error.size)
        self.weights = vector("weights", weights, 1 + error.push_count)
        self.sizes = Sizes(*(half_widths(exact(self.Q), rows) for rows in error.rows()))
        self.tube, self.input_margin = self.sizes.tube, self.sizes.feedback
        self.reach = np.maximum(self.sizes.tracking, self.tube)  # of the plant and of the estimate
        self.states = _narrowed("states", setting.region, self.reach)
        self.inputs = _narrowed("inputs", setting.limits, self.input_margin)
        start, n = Box(self.estimate, self.estimate), len(self.estimate)
        super().__init__(
            RestrictedModel(self.model, start, self.states, self.inputs),
            UnderBoundedNoise(
                self._both_moved,
                np.eye(n, 2 * n, k=n),
                joined(start, self.plant.initial),
                self.plant.noise,
                setting.limits,
            ),
            longest_axis(self._output_shape()) if epsilon is None else epsilon,
            SensorBasedInterface(self.K),
        )

    def _both_moved(self, state: Array, u: Array, noise: Array) -> Array:
        (estimate, x), (w, v) = (np.split(rows, [len(self.estimate)], 1) for rows in (state, noise))
        following = self.observer.next_estimate(estimate, u, x @ self.plant.C.T + v)
        return np.hstack([following, self.plant.under_noise(x, u, w)])

    def _output_shape(self) -> Any:
        rows = exact(self.error.rows().tube)
        return rows * exact(self.Q) * rows.transpose()

    @property
    def deviation_bound(self) -> DeviationBound:
        """``epsilon`` at every step, for the plots."""
        return DeviationBound.of(np.array([self.epsilon]), certain=True)

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        """Whether e e' <= Q, up to round-off."""
        nominal = continuous_part(abstract_state)
        estimate, x = np.split(vector("state", concrete_state, self.error.size), 2)
        error = RandomVector(np.r_[estimate - nominal, x - estimate])
        return holds_error(self.Q, error, np.tile(abs(nominal), 2))

    def partners(self, abstract_state: Any) -> list[Array]:
        """The plant in the nominal model's state, and in the middle of its starts."""
        nominal = continuous_part(abstract_state)
        return [np.r_[nominal, nominal], np.r_[nominal, self.plant.initial.centre]]

    def verify(self, Q: ArrayLike | None = None) -> Verdict:
        """Decide the conditions, for this relation's Q or for another one. The Jacobians are
        enclosed by interval arithmetic, and the matrix inequalities are decided exactly."""
        if Q is None:
            return self._verdict
        try:
            return TubeRelation(self.error, Q, self.weights).verify()
        except CertificationError as error:
            return Verdict.failure("transition", str(error), None)

    @cached_property
    def _verdict(self) -> Verdict:
        checks = self._check_start, self._check_output, self._check_step, self._check_jacobians
        verdict = Verdict.of_all(
            (check() for check in checks),
            f"|x - x_bar| is at most {listing(self.tube * (1 + 5e-6))} at every step",
        )
        if verdict.condition == "transition" and self._holds_in_real_numbers():
            detail = "the tube holds in exact arithmetic, but has no room for round-off"
            return Verdict.failure("round-off", detail, {"round-off": self.error.round_off})
        return verdict

    def _holds_in_real_numbers(self) -> bool:
        return bool(self._check_step(rounds=False) and self._check_jacobians())

    def _check_start(self) -> Verdict:
        """By convexity, the corners of the box of starts stand for all of it."""
        for gap in self.error.setting.initial_errors(rational):
            if not positive_semidefinite(slack := exact(self.Q) - exact(np.outer(gap, gap))):
                return violation("initial", "Q does not cover the error at the start", slack)
        return Verdict.proof("", TRACED, "the plant starts as given")

    def _check_output(self) -> Verdict:
        if not is_within_ball(self._output_shape(), rational(self.epsilon)):
            return imprecise(longest_axis(self._output_shape()), self.epsilon)
        return Verdict.proof("", DOUBLES)

    def _check_step(self, *, rounds: bool = True) -> Verdict:
        """A Q A' is convex in A, so the vertices stand for their hull."""
        error, Q = self.error, exact(self.Q)
        if not (verdict := check_weights(self.weights)):
            return verdict
        if not np.isfinite(error.setting.step_noise).all():
            return Verdict.failure("transition", "the ODE's step has no bound in the region", None)
        if rounds and not np.isfinite(error.round_off).all():
            return Verdict.failure("transition", "the map's round-off has no bound there", None)
        room = Q - pushed(error.pushes(self.sizes, rational, rounds=rounds), self.weights)
        for number, A in enumerate(error.vertices(rational)):
            if not positive_semidefinite(slack := room - moved(Q, exact(A), self.weights)):
                return violation("transition", "Q is not invariant", slack, vertex=number)
        return Verdict.proof("", f"(w, v) never leaves {self.plant.noise!r}")

    def _check_jacobians(self) -> Verdict:
        setting = self.error.setting
        verdict = setting.jacobians.check(self.model.map, joined(setting.region, setting.limits))
        return Verdict.proof("", LIBRARY_IS_ACCURATE) if verdict else verdict

    def __repr__(self) -> str:
        return f"<TubeRelation: a tube of {listing(self.tube)} for {self.plant!r}>"


def _narrowed(name: str, box: Box, margin: Array) -> Box:
    """The points that are at least ``margin`` inside the box; rounded inward."""
    lower = np.where(margin > 0, np.nextafter(box.lower + margin, np.inf), box.lower)
    upper = np.where(margin > 0, np.nextafter(box.upper - margin, -np.inf), box.upper)
    if not (lower <= upper).all():
        raise CertificationError(
            f"the tube needs {listing(margin)} on each side, which leaves no {name} in {box!r}"
        )
    return Box(lower, upper)
