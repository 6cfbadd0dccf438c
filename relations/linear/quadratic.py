"""The relation of the paper's two theorems. ``lmi_check`` has the argument, and decides it."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from relations.base import SimulationRelation
from relations.interfaces import (
    FeedforwardInterface,
    Interface,
    SensorBasedInterface,
    continuous_part,
)
from relations.verdict import Verdict
from transys import (
    Box,
    HybridState,
    LTISystem,
    ObservedPlant,
    RandomVector,
    StochasticEmbedding,
)
from transys.geometry.distributions import Start
from transys.support.validation import number, symmetric
from transys.support.values import Immutable
from transys.system import elements

from .deviation import DeviationBound
from .ellipsoids import holds_error
from .error_system import ErrorSystem

if TYPE_CHECKING:
    from .lmi_check import ExactConditions


class QuadraticRelation(Immutable, SimulationRelation):
    """Relates the nominal model and the plant where their error e has E e e' <= Q.

    ``abstract`` is the noiseless model, started at ``estimate`` and under any inputs. ``concrete``
    is the plant, with its observer if there are gains, and embedded if the error is random. The
    relation holds from every start in ``initial``. See ``certify`` for the arguments.

    Building one claims nothing: ``verify()`` decides. ``epsilon`` defaults to the paper's
    sqrt(trace([H H] Q [H H]')), rounded up.
    """

    interface: Interface

    def __init__(
        self,
        plant: LTISystem,
        Q: ArrayLike,
        *,
        K: ArrayLike | None = None,
        L: ArrayLike | None = None,
        initial: ArrayLike | Start | None = None,
        estimate: ArrayLike | None = None,
        epsilon: float | None = None,
    ) -> None:
        self.error = error = ErrorSystem(plant, K, L, initial, estimate)
        self.plant, self.K, self.L = error.plant, error.K, error.L
        self.initial, self.estimate = error.initial, error.estimate
        self.Q = symmetric("Q", Q, error.size)
        self.observer = None if self.L is None else ObservedPlant(self.plant, self.L, self.estimate)
        concrete = self.observer or self.plant
        super().__init__(
            plant.replace(F=None, E=None, initial=self.estimate),
            StochasticEmbedding(concrete) if error.stochastic else concrete,
            self._conditions().epsilon(self.Q) if epsilon is None else epsilon,
            FeedforwardInterface() if self.K is None else SensorBasedInterface(self.K),
        )

    @property
    def epsilon_steady(self) -> float:
        """The limit of the RMS deviation, the paper's epsilon_infinity. Not part of the proof."""
        return self.error.steady_deviation

    @cached_property
    def epsilon_eigenvalue(self) -> float | None:
        """sqrt of the largest eigenvalue of [H H] Q [H H]', rounded up: at most ``epsilon``.

        It bounds ||z - z_bar|| when the relation holds and nothing is random, else it is ``None``.
        """
        return None if self.error.stochastic else self._conditions().eigenvalue_bound(self.Q)

    @cached_property
    def deviation_bound(self) -> DeviationBound:
        """A bound for each step, ``deviation_bound(t)``, which does not use Q."""
        return DeviationBound(self.error)

    def error_statespace(self, sampling_time: float | None = None) -> Any:
        """The error system as a python-control object, from (w1, w2) to z - z_bar.

        Its H2 norm is ``epsilon_steady``. python-control must be installed.
        """
        try:
            import control
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError("error_statespace needs: pip install control") from error

        A, G, C, _ = self.error.matrices
        period = sampling_time is None or number("sampling_time", sampling_time, positive=True)
        return control.ss(
            A, G, C, 0, period, input_prefix="w", state_prefix="e", output_prefix="dz"
        )

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        """Whether E e e' <= Q, up to round-off."""
        nominal = RandomVector.of(continuous_part(abstract_state))
        actual, n = RandomVector.of(concrete_state), self.plant.state_dimension
        error = actual - nominal @ np.eye(n, self.error.size)
        if self.observer is not None:
            error = error - actual @ np.eye(2 * n, k=n)
        size = np.resize(abs(nominal.mean), self.error.size) + abs(actual.mean)
        return holds_error(self.Q, error, size)

    def distance(self, abstract_state: Any, concrete_state: Any) -> float:
        nominal = abstract_state.x if isinstance(abstract_state, HybridState) else abstract_state
        return super().distance(nominal, concrete_state)

    def partners(self, abstract_state: Any) -> list[Any]:
        """The plant in the nominal model's state, and a state it can start in."""
        starts = self.concrete.initial_states()
        exact = np.resize(continuous_part(abstract_state), self.error.size)
        return [exact, *([starts.centre] if isinstance(starts, Box) else elements("start", starts))]

    def verify(self, Q: ArrayLike | None = None) -> Verdict:
        """Decide the three conditions exactly, for this relation's Q or for another one."""
        if Q is None:
            return self._verdict
        conditions, other = self._conditions(), symmetric("Q", Q, self.error.size)
        return conditions.check(other, conditions.epsilon(other))

    def _conditions(self) -> ExactConditions:
        from .lmi_check import ExactConditions

        return ExactConditions(self.error)

    @cached_property
    def _verdict(self) -> Verdict:
        return self._conditions().check(self.Q, self.epsilon)

    def __repr__(self) -> str:
        kind = "feedforward" if self.K is None else "sensor-based"
        return f"<QuadraticRelation: {kind} interface, epsilon {self.epsilon:.6g}, {self.plant!r}>"
