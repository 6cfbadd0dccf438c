"""An uncertain plant together with the one observer that serves all of it."""

from __future__ import annotations

from typing import Any

import numpy as np

from transys.geometry.distributions import Gaussian, RandomVector, Start
from transys.observers.filtered import FilteredPlant, FilterState
from transys.support.validation import Array, vector
from transys.system import Product, single_valued

from .family import Family


class FilteredFamily(FilteredPlant):
    """The plants of ``family``, which start in ``initial``, under the observer of ``filtered``.
    ``plant`` is that observer's model.

    The x of a ``FilterState`` is a pair, as a state of ``Uncertain`` is: the parameters, and the
    state of their plant. Such a pair stands for the state at step 0.
    """

    def __init__(self, family: Family, initial: Start, filtered: FilteredPlant) -> None:
        super().__init__(filtered.plant, filtered.M, filtered.L, filtered.estimate)
        self.family, self.initial = family, initial

    def state_of(self, value: Any) -> FilterState:
        if isinstance(value, FilterState):
            return value
        parameters = vector("the parameters", value[0], len(self.family.names))
        return self._read(0, RandomVector(self.estimate), parameters, RandomVector.of(value[1]))

    def _read(self, step: int, estimate: Any, parameters: Array, x: RandomVector) -> FilterState:
        (plant,) = self.family.plants(parameters)
        return FilterState(step, estimate, (x @ plant.C.T).plus_noise(plant.E), (parameters, x))

    def initial_states(self) -> Product:
        is_random = isinstance(start := self.initial, Gaussian)
        return Product(self.family.ranges, [RandomVector.of(start)] if is_random else start)  # type: ignore[arg-type]

    @single_valued
    def successors(self, state: Any, action: Any) -> list[FilterState]:
        state, u = self.state_of(state), RandomVector.of(action)
        (parameters, x), (plant,) = state.x, self.family.plants(state.x[0])
        after_y = state.y @ np.zeros(plant.C.shape)
        x = (plant.next_state(x, u) + after_y).plus_noise(plant.F)
        return [self._read(state.step + 1, self.next_estimate(state, u), parameters, x)]

    def output(self, state: Any) -> RandomVector:
        parameters, x = self.state_of(state).x
        return x @ self.family.plants(parameters)[0].H.T

    def __repr__(self) -> str:
        return f"<FilteredFamily of the plants with {self.family.in_words()}>"
