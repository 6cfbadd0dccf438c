"""A nonlinear plant whose sensors are nonlinear too, as data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from transys.geometry.distributions import Gaussian, Start, as_start
from transys.geometry.sets import Box, bounded_box, corners
from transys.intervals.enclosures import Dynamics
from transys.support.validation import Array, frozen, instance
from transys.support.values import Value, counted
from transys.tracing.graph import Graph, Node

from .sensed import evaluated, simulated

_MOST_CORNERS = 8


class TracedPlant(Value):
    """x' = f(x, u) + w, or dx/dt = f(x, u) + w, with y = h(x) + v. It holds none of the user's
    code: f is ``source``, and h is ``sensors``.

    Each of w and v stays in a box, within which an ODE's w may vary in any way; or it is Gaussian,
    drawn afresh at each step and held through it. The last states are the ``parameters`` of those
    names, which never move. The others are z = H x.

    Simulations draw a point of the two boxes, or else unit Gaussians, which ``F`` and ``E`` scale.
    """

    _fields = ("source", "sensors", "initial", "process_noise", "sensor_noise", "parameters")

    def __init__(
        self,
        source: Dynamics,
        sensors: Graph,
        initial: Start,
        process_noise: Box | Gaussian,
        sensor_noise: Box | Gaussian,
        parameters: Sequence[str] = (),
    ) -> None:
        self.source, self.sensors = instance("source", source, Dynamics), sensors
        self.state_dimension, self.input_dimension = n, _ = source.states, source.inputs
        self.parameters = tuple(instance("a parameter's name", name, str) for name in parameters)
        self.H = frozen(np.eye(moving := n - len(self.parameters), n))
        if not all(_never_moves(source, axis) for axis in range(moving, n)):
            raise ValueError("the dynamics move a parameter")
        self.initial = _bounded("initial", initial, n)
        if self.parameters:
            instance("initial", initial, Box)
        self.process_noise = _bounded("process_noise", process_noise, moving)
        self.sensor_noise = _bounded("sensor_noise", sensor_noise, len(sensors.outputs))
        self.F, self.E = self.H.T @ _scale(self.process_noise), _scale(self.sensor_noise)
        if type(self.process_noise) is not type(self.sensor_noise):
            raise ValueError(
                "process_noise and sensor_noise must both be bounded, or both Gaussian"
            )
        if isinstance(self.process_noise, Box) and isinstance(self.initial, Gaussian):
            raise ValueError("under bounded noise, initial must be a point or a bounded Box")

    @property
    def noise(self) -> Box | None:
        """The box that holds (w, v), if there is one."""
        w, v = self.process_noise, self.sensor_noise
        if not (isinstance(w, Box) and isinstance(v, Box)):
            return None
        return Box(np.r_[w.lower, v.lower], np.r_[w.upper, v.upper])

    @property
    def ranges(self) -> Box:
        """Those of the parameters, if there are any."""
        start, n = instance("initial", self.initial, Box), len(self.H)
        return Box(start.lower[n:], start.upper[n:])

    @property
    def _equations(self) -> tuple[object, ...]:
        """All but the start, which an ``Ensemble`` draws by itself."""
        return tuple(getattr(self, field) for field in self._fields if field != "initial")

    @property
    def _own_start(self) -> Start:
        start, n = self.initial, len(self.H)
        return Box(start.lower[:n], start.upper[:n]) if isinstance(start, Box) else start

    def with_dynamics(self, source: Dynamics) -> TracedPlant:
        """Another plant, with these sensors, this start and this noise, but with no parameters."""
        return TracedPlant(
            source, self.sensors, self._own_start, self.process_noise, self.sensor_noise
        )

    def at_corners(self) -> list[TracedPlant]:
        """With the parameters at corners of their ranges: all of them, or a fixed choice."""
        ends = np.random.default_rng(0).permutation(corners(self.ranges))[:_MOST_CORNERS]
        starts = (with_parameters(self._own_start, Box(end, end)) for end in ends)
        return [self.replaced(own, self.process_noise, self.sensor_noise) for own in starts]

    def replaced(self, initial: Start, w: Box | Gaussian, v: Box | Gaussian) -> TracedPlant:
        """With another start and other noises."""
        return TracedPlant(self.source, self.sensors, initial, w, v, self.parameters)

    def measured(self, x: Array, drawn: Array) -> Array:
        """y, for arrays with one run in each row."""
        return evaluated(self.sensors, x) + drawn @ self.E.T + _mean(self.sensor_noise)

    def under_noise(self, x: Array, u: Array, drawn: Array) -> Array:
        """The next state, likewise. An ODE's w is held for the step."""
        return simulated(self.source, x, u, drawn @ self.F.T + _mean(self.process_noise) @ self.H)

    def __repr__(self) -> str:
        kind = "map" if self.source.duration is None else "sampled ODE"
        sizes = counted(len(self.H), "state"), counted(len(self.E), "sensor")
        return f"<TracedPlant: a {kind}, {', '.join(sizes)}>"


def with_parameters(start: Start, ranges: Box) -> Box:
    """The start of a plant's states, and then of those that stand for its parameters."""
    if isinstance(start, Gaussian):
        raise ValueError("an Uncertain nonlinear plant's initial must be a point or a Box")
    return Box(np.r_[start.lower, ranges.lower], np.r_[start.upper, ranges.upper])


def linear_graph(C: Array) -> Graph:
    """The function C x."""
    nodes = [Node("argument", value=(0, axis)) for axis in range(C.shape[1])]

    def added(operation: str, *operands: int, value: str | None = None) -> int:
        nodes.append(Node(operation, operands, value))
        return len(nodes) - 1

    outputs = []
    for row in C:
        total = added("constant", value=(0.0).hex())
        for axis in np.flatnonzero(row).tolist():
            factor = added("constant", value=float(row[axis]).hex())
            total = added("add", total, added("multiply", factor, axis))
        outputs.append(total)
    return Graph(tuple(nodes), tuple(outputs))


def _never_moves(source: Dynamics, axis: int) -> bool:
    still = Node("constant", value=(0.0).hex())
    if source.duration is None:
        still = Node("argument", value=(0, axis))
    return source.graph.nodes[source.graph.outputs[axis]] == still


def _bounded(name: str, given: Box | Gaussian, size: int) -> Box | Gaussian:
    given = as_start(name, given, size)
    return bounded_box(name, given, size) if isinstance(given, Box) else given


def _scale(noise: Box | Gaussian) -> Array:
    return frozen(noise.factor() if isinstance(noise, Gaussian) else np.eye(noise.dimension))


def _mean(noise: Box | Gaussian) -> Array:
    return noise.mean if isinstance(noise, Gaussian) else np.zeros(noise.dimension)
