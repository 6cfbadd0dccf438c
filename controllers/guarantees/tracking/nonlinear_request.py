"""What a user asks of ``design`` for a nonlinear plant with no grid, checked once."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from controllers.files.records import restore
from controllers.guarantees.request import Request
from relations.nonlinear.nonlinear_error import require_few_states
from transys import Box, Gaussian, Grid, Uncertain
from transys.geometry.distributions import Start, as_start
from transys.geometry.sets import box_about_zero
from transys.intervals.enclosures import Dynamics
from transys.nonlinear import NonlinearSystem
from transys.observers.traced_plant import TracedPlant, linear_graph, with_parameters
from transys.support.validation import Array, integer, matrix, vector
from transys.tracing.comparison import Domain, require_same
from transys.tracing.functions import trace
from transys.tracing.graph import Graph
from transys.tracing.recorder import Untraceable

Sensors = ArrayLike | Callable[[Array], Any] | None
Noise = ArrayLike | Box | Gaussian | None

_NO_WAY_ROUND = "A tube needs its derivatives, which no written bound gives"


class NonlinearRequest(Request):
    """The plant is data. ``code``, the user's own, is kept only to see whether it changes."""

    plant: TracedPlant  # type: ignore[assignment]
    family, distribution_free = None, False

    def __init__(
        self,
        plant: TracedPlant,
        formula: str,
        regions: Mapping[str, Any],
        *,
        inputs: Box | Grid,
        estimate: ArrayLike | None,
        confidence: float,
        code: Code | None = None,
    ) -> None:
        self.plant, self.noise, self.code = plant, plant.noise, code
        self.certain, start, n = plant.noise is not None, plant.initial, len(plant.H)
        middle = start.mean if isinstance(start, Gaussian) else start.centre
        given = middle[:n] if estimate is None else vector("estimate", estimate, n)
        self.estimate = np.r_[given, middle[n:]]
        self._require(formula, regions, inputs, confidence)
        if not self.limits.bounded:
            raise ValueError("inputs must be bounded for a nonlinear plant")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"code": None}  # a worker needs none of the user's code

    def changed(self) -> str | None:
        with contextlib.suppress(ValueError):
            if self.code is None or self.code.traced() == (self.plant.source, self.plant.sensors):
                return None
        return "the system's dynamics or sensors have changed since the design"

    def is_of(self, system: Any, states: Box) -> bool:
        """Whether the system's dynamics are the plant's. A file may hold the same equations in
        another form, so then they are compared with the Python, at points of ``states``."""
        uncertain = isinstance(system, Uncertain) and not system._is_linear
        if not (uncertain or isinstance(system, NonlinearSystem)):
            return False
        source = self.plant.source
        try:
            now = (code := Code(system, None)).traced()[0]
            if now._replace(graph=source.graph) != source:
                return False
            if now != source:
                code.require_same(self.plant, states, self.limits)
        except ValueError:
            return False
        if tuple(code.ranges) != self.plant.parameters:
            return False
        return not code.ranges or self.plant.ranges.holds(code.box)

    def terms(self) -> list[str]:
        return ["the regions speak of z = x, the state"]

    @classmethod
    def restored(
        cls, saved: dict[str, Any], plant: Any, estimate: Array, family: Any = None
    ) -> Request:
        regions = {name: restore(region) for name, region in saved["regions"]}
        asked = {"inputs": restore(saved["inputs"]), "confidence": saved["confidence"]}
        return cls(plant, saved["formula"], regions, estimate=estimate, **asked)


class Code:
    """The user's nonlinear system, which may be ``Uncertain``, and sensors. In ``system``, the
    ``n`` states are followed by those that stand for the parameters with these ``ranges``."""

    def __init__(self, system: Any, sensors: Sensors) -> None:
        self.n, self.m = (
            integer(f"{type(system).__name__}.{name}", getattr(system, name, None), 1)
            for name in ("state_dimension", "input_dimension")
        )
        self.ranges = system.ranges if isinstance(system, Uncertain) else {}
        self.system = system._with_parameters() if isinstance(system, Uncertain) else system
        self.sensors = sensors
        require_few_states(self.n + len(self.ranges))

    @property
    def box(self) -> Box:
        """The ranges, if there are any."""
        return Box(*np.transpose(list(self.ranges.values())))

    def traced(self) -> tuple[Dynamics, Graph]:
        """The dynamics and the sensors, as they are now."""
        system, n, m = self.system, self.n + len(self.ranges), self.m
        with system._explained(_NO_WAY_ROUND):
            source = Dynamics(system._graph("dynamics", [n, m], None), n, m, system.period)
        if not callable(self.sensors):
            C = np.eye(self.n) if self.sensors is None else self.sensors
            return source, linear_graph(matrix("sensors", C, columns=self.n))
        with _about_the_sensors():
            return source, trace(self.sensors, [self.n])

    def require_same(self, plant: TracedPlant, states: Box, inputs: Box) -> None:
        """Hold the plant's graphs against the Python, at points of these boxes."""
        n, sides = self.n, np.c_[[states.lower, states.upper], [inputs.lower, inputs.upper]]
        with self.system._explained(_NO_WAY_ROUND):
            both = Domain([states.dimension, self.m], *sides)
            require_same(self.system.dynamics, plant.source.graph, both)
        if callable(self.sensors):
            with _about_the_sensors():
                require_same(self.sensors, plant.sensors, Domain([n], *sides[:, :n]))

    def plant(
        self, initial: ArrayLike | Start | None, process_noise: Noise, sensor_noise: Noise
    ) -> TracedPlant:
        """With what is said of its start and its noise. A noise that is left out is 0."""
        if initial is None:
            raise ValueError("a nonlinear plant needs initial: a point, a Box or a Gaussian")
        (source, sensors), start = self.traced(), as_start("initial", initial, self.n)
        random = any(isinstance(given, Gaussian) for given in (start, process_noise, sensor_noise))

        def noise(name: str, given: Any, size: int) -> Box | Gaussian:
            if given is None and random:
                return Gaussian(np.zeros(size), np.zeros((size, size)))
            return given if isinstance(given, Box | Gaussian) else box_about_zero(name, given, size)

        w = noise("process_noise", process_noise, self.n)
        v = noise("sensor_noise", sensor_noise, len(sensors.outputs))
        if self.ranges:
            start = with_parameters(start, self.box)
        return TracedPlant(source, sensors, start, w, v, list(self.ranges))


@contextlib.contextmanager
def _about_the_sensors() -> Iterator[None]:
    try:
        yield
    except Untraceable as error:
        raise ValueError(f"sensors cannot be traced: {error}") from error
