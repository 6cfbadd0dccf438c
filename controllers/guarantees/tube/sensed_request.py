"""What a user asks of ``design`` for a nonlinear plant, checked once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from controllers.guarantees.request import Requirement
from relations.tube.tube_error import require_few_states
from transys import Box, Gaussian, Grid
from transys.abstraction.grid_abstraction import checked_inputs
from transys.geometry.distributions import Start, as_start
from transys.geometry.sets import bounded_box, box_about_zero
from transys.intervals.enclosures import Dynamics
from transys.nonlinear import NonlinearSystem, domain_of
from transys.observers.sensed import SensedPlant
from transys.support.validation import Array, instance, integer, matrix, vector
from transys.tracing.comparison import require_same
from transys.tracing.recorder import Untraceable


class SensedRequest(Requirement):
    """The plant is data. ``system``, the user's object, is kept only to see whether it changes."""

    plant: SensedPlant
    certain, confidence, distribution_free = True, 1.0, False

    def __init__(
        self,
        plant: SensedPlant,
        formula: str,
        regions: Mapping[str, Any],
        *,
        states: Grid,
        inputs: Box | Grid,
        estimate: ArrayLike | None,
        system: NonlinearSystem | None = None,
    ) -> None:
        self.plant, self.noise, self.states, self.system = plant, plant.noise, states, system
        start = plant.initial.centre if estimate is None else estimate
        self.estimate = vector("estimate", start, plant.state_dimension)
        super().__init__(formula, regions, inputs)
        if not self.limits.bounded:
            raise ValueError("inputs must be bounded for a nonlinear plant")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"system": None}  # a worker needs none of the user's code

    def is_of(self, system: NonlinearSystem) -> bool:
        """Whether the system's dynamics are now those that were traced. A file may hold the same
        equations in another form, so then they are compared with the Python."""
        sizes = system.state_dimension, system.input_dimension
        if sizes != (self.plant.state_dimension, self.plant.input_dimension):
            return False
        source, ends = self.plant.source, np.array([self.limits.lower, self.limits.upper])
        try:
            if (now := _traced(system, self.states, self.limits)) != source:
                domain = domain_of("dynamics", self.states, ends, only_these=False)
                require_same(system.dynamics, source.graph, domain, beside=now.graph)
        except ValueError:
            return False
        return now.duration == source.duration


def sensed_plant(
    system: NonlinearSystem,
    *,
    states: Grid,
    inputs: Box | Grid,
    initial: ArrayLike | Start | None,
    sensors: ArrayLike | None,
    process_noise: ArrayLike | Box | None,
    sensor_noise: ArrayLike | Box | None,
) -> SensedPlant:
    """Trace the system, and check what is said of its sensors, its noise and its start."""
    n, m = (
        integer(f"{type(system).__name__}.{name}", getattr(system, name, None), 1)
        for name in ("state_dimension", "input_dimension")
    )
    require_few_states(n)
    if instance("states", states, Grid).dimension != n:
        raise ValueError(f"states has {states.dimension} axes, but the system has {n} states")
    if states.periodic:
        raise ValueError("states cannot be periodic for design, whose margins do not wrap around")
    if isinstance(inputs, Grid):
        checked_inputs(inputs, m)
    elif not (isinstance(inputs, Box) and inputs.bounded and inputs.dimension == m):
        raise ValueError(
            f"inputs, the actuators' range, must be a Grid or a bounded Box of {m} axes"
        )
    if initial is None or isinstance(initial, Gaussian):
        raise ValueError("a nonlinear plant needs initial: a point or a bounded Box")
    start = instance("initial", as_start("initial", initial, n), Box)
    C = matrix("sensors", np.eye(n) if sensors is None else sensors, columns=n)
    sides = _sides("process_noise", process_noise, n), _sides("sensor_noise", sensor_noise, len(C))
    source = _traced(system, states, Box(inputs.lower, inputs.upper))
    return SensedPlant(source, C, start, Box(*np.hstack(sides)))


def _sides(name: str, noise: Any, size: int) -> list[Array]:
    box = noise if isinstance(noise, Box) else box_about_zero(name, noise, size)
    return [bounded_box(name, box, size).lower, box.upper]


def _traced(system: NonlinearSystem, states: Grid, limits: Box) -> Dynamics:
    """For every input, since the interface's are on no grid."""
    ends = np.array([limits.lower, limits.upper])
    try:
        return system.traced_dynamics(states, ends, only_these=False)
    except ValueError as error:
        if not isinstance(error.__cause__, Untraceable) or error.__cause__.is_no_function:
            raise
        raise ValueError(
            f"{type(system).__name__}.dynamics cannot be traced for all states and inputs: "
            f"{error.__cause__}. An observer needs its Jacobian, which no written bound gives"
        ) from error
