"""The controllers that run a gridded nominal model beside a sensed plant.

At each step the nominal controller moves its model, the relation's interface turns that move into
the plant's input, and the relation's observer updates the estimate. A kind of follower differs from
another only in its model, its relation, and how its round-off is counted.

No measurement reaches the model, so it meets the formula whatever the plant does. The relation
keeps the plant near it, in real numbers. ``_as_it_runs`` carries that verdict over to the floats
and the limits of the step that is written here, and again in ``model_follower.c``.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from controllers.files.c_source import CSource, constants, filled, limits_code, plant_code
from controllers.files.portable import Sections
from controllers.synthesis.policy_source import MEMORY_FIELD
from controllers.synthesis.state_feedback import StateFeedback, read_state_feedback
from relations import SimulationRelation, Verdict
from transys import CertificationError, GridAbstraction, HybridState, LTISystem
from transys.geometry.grid import MAX_TURNS
from transys.support.validation import Array, instance, vector

from .base import SensorFeedback, saturated
from .refined_loop import RefinedLoop


class ControllerState(NamedTuple):
    """The nominal model's state (x_bar, q), and the estimate x_hat."""

    nominal: HybridState
    estimate: Array


class ModelFollower(SensorFeedback):
    """``nominal`` on its ``model``, with the interface and the observer of ``relation``.
    ``closed_loop`` is all that with the plant, in real numbers."""

    nominal: StateFeedback
    relation: Any
    model: Any
    closed_loop: Any
    _reads_the_state = False  # with no observer, whether y stands for the estimate
    _c_nominal = "state->nominal[i]", "planned[j]"  # x_bar and u_bar

    @abstractmethod
    def next_nominal(self, x: Array, planned: Array) -> Array:
        """One step of the model, rounded as the exported C rounds it."""

    @abstractmethod
    def _as_it_runs(self, verdict: Verdict) -> Verdict:
        """A verdict about ``closed_loop``, for this controller's floats and limits."""

    def applied(self, u: Array) -> Array:
        """What the plant gets, when the interface gives ``u``."""
        return saturated(u, self.limits)

    def nominal_at(self, state: ControllerState) -> Array:
        return state.nominal.x

    def nominal_move(self, state: HybridState) -> tuple[Array, HybridState]:
        """The nominal model's input, and its next state."""
        planned, memory = self.nominal.move(*state)
        return planned, HybridState(self.next_nominal(state.x, planned), memory)

    def advance(self, state: ControllerState, y: Array) -> tuple[Any, ControllerState]:
        (planned, nominal), observer = self.nominal_move(state.nominal), self.relation.observer
        known = y if self._reads_the_state else state.estimate
        u = self.applied(self.relation.interface(planned, state.nominal, known))
        if observer is not None:
            estimate = observer.next_estimate(state.estimate, u, y)
        else:
            estimate = self.plant.next_state(y, u) if self._reads_the_state else nominal.x
        return u, ControllerState(nominal, estimate)

    def _reached(self) -> dict[str, Any]:
        """The point that the run has reached, as a file holds it."""
        (nominal, memory), estimate = self.state
        return {"nominal": nominal, "memory": memory, "estimate": estimate}

    def _resume(self, run: dict[str, Any]) -> None:
        """The inverse, if the sizes fit."""
        x = vector("nominal", run["nominal"], np.size(self.start.nominal.x))
        position = HybridState(x, self.nominal.strategy.checked_memory(run["memory"]))
        estimate = vector("estimate", run["estimate"], np.size(self.start.estimate))
        self.state = ControllerState(position, estimate)

    def c_file(self, name: str, code: str) -> CSource:
        """The source, given ``code`` for ``PLANT_C``, ``plus_row``, the plant's step ``moved`` and
        the model's ``next_nominal``."""
        plant, K, L, start = self.plant, self.relation.K, self.relation.L, self.start
        tables = constants(
            GAIN_K=np.zeros((plant.input_dimension, plant.state_dimension)) if K is None else K,
            GAIN_L=np.zeros(plant.C.T.shape) if L is None else L,
            NOMINAL_START=np.array(start.nominal.x, float),
            START=start.estimate,
        )
        order, (x_bar, u_bar) = np.size(start.nominal.x), self._c_nominal
        known = "state->estimate"
        if self._reads_the_state:
            known = f"measurement ? measurement : {known}"
        words = {"order": order, "known": known, "x_bar": x_bar, "u_bar": u_bar}
        code = self.nominal.c_policy() + limits_code(self.limits, plant.input_dimension) + code
        return CSource(
            kind="An output-feedback controller",
            formula=self.nominal.formula,
            measures="y",
            plant=plant,
            states=plant.state_dimension,
            measurements=len(plant.C),
            inputs=plant.input_dimension,
            fields=[
                MEMORY_FIELD,
                f"double nominal[{order}];",
                f"double estimate[{name.upper()}_STATES];",
            ],
            code=code + tables + filled(__package__, "model_follower.c", name, **words),
        )


class RefinedFollower(ModelFollower):
    """One whose closed loop is a ``RefinedLoop``. A subclass names the type of relation that it
    serves, and ``refine`` then makes it for those. A relation of a subclass of that type may hold
    other code, so it is run as any other relation is."""

    def __init_subclass__(cls, serves: type | None = None) -> None:
        if serves is not None:
            FOLLOWERS[serves] = cls

    def __init__(self, loop: RefinedLoop, plant: Any, noise: Any, estimate: Array) -> None:
        if not isinstance(loop.model.nominal, StateFeedback) or loop.model.abstraction is None:
            raise ValueError("nominal must be synthesised on a GridAbstraction of the model")
        self.closed_loop, self.model, self.nominal = loop, loop.model, loop.model.nominal
        self.relation, self.plant, self.noise = loop.relation, plant, noise
        self.start = self.state = ControllerState(loop.model.start, estimate)

    def verify(self) -> Verdict:
        """Check the nominal strategy, that it keeps to the relation's bounds, the relation, and
        the round-off."""
        try:
            loop = RefinedLoop(self.nominal, self.relation, self.start.nominal.x)
        except ValueError as error:
            return Verdict.failure("initial", str(error), self.start.nominal.x)
        return self._as_it_runs(loop.verify()).from_a_reset(self.under_way)

    def shared_sections(self) -> Sections:
        """The nominal controller, its start, and the point that the run has reached."""
        return {"run": {"start": self.start.nominal.x} | self._reached()} | self.nominal.sections()


FOLLOWERS: dict[type, Any] = {}


def restored_follower(sections: Sections, relation: SimulationRelation) -> Any:
    """The controller in a file, if its relation holds. One that fails only by round-off still runs,
    and its ``verify()`` says so."""
    if not (verdict := relation.verify()) and verdict.condition != "round-off":
        raise CertificationError(f"relation {verdict}")
    loop = RefinedLoop(read_state_feedback(sections), relation, sections["run"]["start"])
    controller = FOLLOWERS[type(relation)](loop)
    controller._resume(sections["run"])
    return controller


def linear_plant_code(plant: LTISystem) -> str:
    """What ``c_file`` needs of a linear plant."""
    return plant_code(plant) + filled(__package__, "moved.c", "")


def nominal_sizes(nominal: StateFeedback, model: LTISystem) -> tuple[Array, Array, float]:
    """Bounds on the state and the input of a nominal model, and the size of a cell's outputs."""
    abstraction = instance("abstraction", nominal.abstraction, GridAbstraction)
    grid, planned = abstraction.states, abs(abstraction.input_points).max(axis=0)
    # Along a periodic axis the state itself is not wrapped, and has a cell for many turns.
    turns = np.where(np.isin(range(grid.dimension), grid.periodic), 2 * MAX_TURNS + 1, 1)
    cell = np.where(grid.width > 0, grid.width, grid.step)
    return turns * grid.magnitude, planned, float(np.linalg.norm(abs(model.H) @ cell))
