"""The relation between a Kalman estimate and its stochastic finite abstraction."""

from __future__ import annotations

from typing import Any

import numpy as np

from relations.base import SimulationRelation
from relations.interfaces import Interface
from transys.abstraction.estimate.cells import OFF_GRID, EstimateAbstraction
from transys.support.values import Immutable


class EstimateRelation(Immutable, SimulationRelation):
    """Relates (step, cell) to the estimates at that step which lie in the cell.

    Both systems take the same correction, and under each the cell can do whatever the estimate can.
    So a controller's probability on the cells is a lower bound for the estimate. ``epsilon`` bounds
    the distance from H m to the cell's output; off the grid nothing is claimed.
    """

    alternating = True
    abstract: EstimateAbstraction

    def __init__(self, abstraction: EstimateAbstraction) -> None:
        system, grid = abstraction.system, abstraction.grid
        half = grid.step / 2 + 2 * grid.slack
        reach = max(
            np.linalg.norm(abs(system.plant.H @ step.unshear) @ half) for step in system.steps
        )
        super().__init__(abstraction, system, float(reach) * (1 + 1e-9), _InputLookup(abstraction))

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        step, m = concrete_state
        return tuple(abstract_state) == (step, self.abstract.cells_of(step, m))

    def partners(self, abstract_state: Any) -> list[Any]:
        step, cell = abstract_state
        return [(step, self.abstract.system.at(step).unshear @ self.abstract.grid.point(cell))]

    def distance(self, abstract_state: Any, concrete_state: Any) -> float:
        if abstract_state[1] == OFF_GRID:
            return 0.0
        return super().distance(abstract_state, concrete_state)


class _InputLookup(Interface):
    def __init__(self, abstraction: EstimateAbstraction) -> None:
        self.inputs = abstraction.inputs

    def __call__(self, action: Any, abstract_state: Any, concrete_state: Any) -> Any:
        number, correction = action
        return self.inputs[number], correction
