"""The relation between a small model and a large plant, and its exact check.

By ``model_error``, e' = A e + sum of d_i g_i + G w, with each |d_i| <= 1 while the model keeps to
its states and inputs. White noise w is independent of the rest, so it adds G G' to E e e'. The
lemma of ``ellipsoids`` bounds the rest. So a Q that covers the start and is invariant bounds E e e'
at every step. The outputs differ by C e, plus the lift's mismatch H x_bar - Hm xi. By the triangle
inequality, ``epsilon`` need only cover the sum of the bounds on these two.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relations.algebra import sum_above
from relations.base import SimulationRelation
from relations.bounded import RestrictedModel, UnderBoundedNoise
from relations.interfaces import Interface, continuous_part
from relations.linear.deviation import DeviationBound, noise_assumption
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
from relations.linear.exact import (
    exact,
    positive_semidefinite,
    rational,
    root_above,
    trace,
    violation,
)
from relations.linear.lmi_check import MAX_SIZE
from relations.linear.round_off import EXACT, UNCLIPPED
from relations.verdict import Verdict
from transys import (
    Box,
    Gaussian,
    ObservedPlant,
    Observer,
    RandomVector,
    StochasticEmbedding,
    TransitionSystem,
)
from transys.geometry.distributions import Start
from transys.support.validation import Array, instance, nearest_float, symmetric, vector
from transys.support.values import Immutable, at_most, counted

from .model_error import Lift, ModelError


class HierarchicalInterface(Immutable, Interface):
    """u = S xi + R v + s + K (P xi + p - x_hat). Of a state (x_hat, x) it reads x_hat alone."""

    def __init__(self, lift: Lift, K: Array) -> None:
        self.lift, self.K = lift, K

    def __call__(self, action: Any, abstract_state: Any, concrete_state: Any) -> Any:
        xi, estimate = continuous_part(abstract_state), continuous_part(concrete_state)
        gap = self.lift.state(xi) - estimate[..., : self.K.shape[1]]
        return self.lift.input(xi, continuous_part(action)) + gap @ self.K.T


class _LiftedObserver(Observer):
    """The paper's observer, which starts at the lifted state of the model."""

    def __init__(self, both: ObservedPlant, lift: Lift) -> None:
        self.both, self.lift, self.sensors = both, lift, both.sensors

    def expected(self, estimate: Any) -> Array:
        return self.both.expected(estimate)

    def first_estimate(self, nominal_start: Any) -> Array:
        return self.lift.state(continuous_part(nominal_start))

    def next_estimate(self, estimate: Any, u: Any, y: Array) -> Any:
        return self.both.next_estimate(estimate, u, y)


class HierarchicalRelation(Immutable, SimulationRelation):
    """Relates the ``model``'s state to the ``plant``'s where their error e has E e e' <= Q.

    It holds from any start of the model in ``states``, under any of its ``inputs``. With the pushes
    g_i of ``error``, and ``weights`` t_i whose inverses add up to at most 1, the conditions are ::

        E e(0) e(0)' <= Q,        t_0 A Q A' + sum of t_i g_i g_i' + G G' <= Q

    where G G' stands only for white noise. ``epsilon`` bounds ||z - z_bar||, or its RMS if anything
    is random. Building one claims nothing: ``verify()`` decides. ``controllers.relate`` finds one.
    ``limits`` is where a controller that is refined through it is to saturate its inputs.
    """

    alternating = True
    interface: HierarchicalInterface

    def __init__(
        self,
        error: ModelError,
        Q: ArrayLike,
        weights: ArrayLike,
        epsilon: float | None = None,
        limits: Box | None = None,
    ) -> None:
        require_checkable(instance("error", error, ModelError).size)
        self.error, self.plant, self.model, self.lift = error, error.plant, error.model, error.lift
        self.K, self.L, self.states, self.inputs = error.K, error.L, error.states, error.inputs
        if limits is not None and instance("limits", limits, Box).dimension != len(self.K):
            raise ValueError(f"limits must have {len(self.K)} axes, one for each input of plant")
        self.limits = limits
        self.Q = symmetric("Q", Q, error.size)
        self.weights = vector("weights", weights, 1 + error.pushes().shape[1])
        linear = self.plant
        if self.L is not None:
            both = ObservedPlant(self.plant, self.L, np.zeros(self.plant.state_dimension))
            self.observer, linear = _LiftedObserver(both, self.lift), both.replace(initial=None)
        concrete: TransitionSystem = StochasticEmbedding(linear) if error.stochastic else linear
        if error.noise is not None:
            width = linear.F.shape[1]  # a measured state has no w2
            noise = Box(error.noise.lower[:width], error.noise.upper[:width])
            anything = Box.everything(linear.input_dimension)
            concrete = UnderBoundedNoise(
                linear.under_noise, linear.H, linear.initial_states(), noise, anything
            )
        super().__init__(
            RestrictedModel(self.model, self.states, self.states, self.inputs),
            concrete,
            self._precision(self.Q) if epsilon is None else epsilon,
            HierarchicalInterface(self.lift, self.K),
        )

    def plant_start(self, model_start: ArrayLike) -> Start:
        """Where the plant may start, when the model starts there."""
        centre = self.lift.state(vector("start", model_start, self.model.state_dimension))
        doubt = self.error.uncertainty
        if isinstance(doubt, Gaussian):
            return Gaussian(centre + doubt.mean, doubt.covariance)
        return Box(centre + doubt.lower, centre + doubt.upper)

    @cached_property
    def input_range(self) -> Box:
        """A box that holds the plant's inputs. If anything is random it does not: it is the range
        of u_bar, widened by a bound on the RMS of the feedback."""
        feedback = rational(half_widths(exact(self.Q), self.error.matrices(rational).D))
        least, most = self.error.nominal_inputs(rational)
        lower, upper = (
            [nearest_float(u) for u in side] for side in (least - feedback, most + feedback)
        )
        return Box(np.nextafter(lower, -np.inf), np.nextafter(upper, np.inf))

    @property
    def deviation_bound(self) -> DeviationBound:
        """``epsilon`` at every step, for the plots."""
        return DeviationBound.of(np.array([self.epsilon]), certain=not self.error.stochastic)

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        """Whether E e e' <= Q, up to round-off."""
        xi, n, size = continuous_part(abstract_state), self.plant.state_dimension, self.error.size
        nominal, actual = self.lift.state(xi), RandomVector.of(concrete_state)
        error = actual - nominal @ np.eye(n, size)
        if self.L is not None:
            error = error - actual @ np.eye(size, k=n)
        in_reach = (abs(xi) <= self.error.model_reach() * (1 + 1e-12)).all()
        return bool(in_reach) and holds_error(self.Q, error, abs(nominal).max())

    def partners(self, abstract_state: Any) -> list[Array]:
        """The plant, and its estimate, in the lifted state."""
        return [np.resize(self.lift.state(continuous_part(abstract_state)), self.error.size)]

    def verify(self, Q: ArrayLike | None = None) -> Verdict:
        """Decide the three conditions exactly, for this relation's Q or for another one."""
        if Q is None:
            return self._verdict
        return HierarchicalRelation(self.error, Q, self.weights).verify()

    def _output_parts(self, Q: Array) -> tuple[Any, float]:
        """C Q C', and a bound on the distance from H x_bar to the model's output."""
        C, mismatch = exact(self.error.matrices(rational).C), self.error.output_mismatch(rational)
        return C * exact(Q) * C.transpose(), root_above(mismatch @ mismatch)

    def _precision(self, Q: Array) -> float:
        shape, mismatch = self._output_parts(Q)
        length = root_above(trace(shape)) if self.error.stochastic else longest_axis(shape)
        return sum_above(length, mismatch)

    def _meets_epsilon(self) -> bool:
        shape, mismatch = self._output_parts(self.Q)
        room = rational(self.epsilon) - rational(mismatch)
        if self.error.stochastic:
            return room >= 0 and trace(shape) <= room**2
        return is_within_ball(shape, room)

    @cached_property
    def _verdict(self) -> Verdict:
        error, Q = self.error, exact(self.Q)
        slack = Q - exact(error.initial_moment(rational))
        if not positive_semidefinite(slack):
            return violation("initial", "Q does not cover the uncertainty of the start", slack)
        # A box's moment is semidefinite, and so then is Q. A covariance is only up to round-off.
        if isinstance(error.uncertainty, Gaussian) and not positive_semidefinite(Q):
            return violation("initial", "Q is not positive semidefinite", Q)
        if not self._meets_epsilon():
            return imprecise(self._precision(self.Q), self.epsilon)
        if not (verdict := check_weights(self.weights)):
            return verdict
        A, G, _, _ = map(exact, error.matrices(rational))
        slack = Q - moved(Q, A, self.weights) - pushed(error.pushes(rational), self.weights)
        if error.white:
            slack -= G * G.transpose()
        if not positive_semidefinite(slack):
            return violation("transition", "Q is not invariant under the model's inputs", slack)
        return self._proof()

    def _proof(self) -> Verdict:
        error, measure = self.error, "||z - z_bar||"
        assumptions = [
            "the plant is the given model, and starts at the lifted state plus the uncertainty",
            UNCLIPPED,
            EXACT,
        ]
        if error.noise is not None:
            assumptions.append(noise_assumption(error.plant, error.noise))
        if error.white:
            assumptions.append(
                "w1 and w2 are white, of zero mean and unit variance, and independent of each "
                "other and of the start"
            )
        if error.stochastic:
            measure = "the root mean square of " + measure
        detail = f"{measure} is at most {at_most(self.epsilon)} at every step (exact arithmetic)"
        return Verdict.proof(detail, *assumptions)

    def __repr__(self) -> str:
        sizes = counted(self.model.state_dimension, "state"), self.plant.state_dimension
        sense = " (RMS)" if self.error.stochastic else ""
        return (
            f"<HierarchicalRelation: a model of {sizes[0]} for a plant of {sizes[1]}, "
            f"epsilon {self.epsilon:.6g}{sense}>"
        )


def require_checkable(size: int) -> None:
    """Refuse an error with more entries than the exact check takes."""
    if size > MAX_SIZE:
        raise ValueError(
            f"Q has size {size}, past the limit of {MAX_SIZE} for the exact check; design with no "
            "grid takes larger plants"
        )
