"""A plant whose parameters are constant, unknown, and within ranges."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from transys.continuous import require_own_step
from transys.geometry.distributions import Start
from transys.geometry.sets import Box
from transys.interop.models import refuse_a_model
from transys.interop.survey import Survey
from transys.lti import LTISystem
from transys.nonlinear import NonlinearSystem
from transys.support.quiet import quiet
from transys.support.validation import Array, as_typed, integer, real_array, vector
from transys.support.values import Immutable, counted
from transys.system import Product, Space, TransitionSystem, single_valued
from transys.tracing.comparison import Domain, require_same
from transys.tracing.equations import equations
from transys.tracing.functions import trace
from transys.tracing.graph import Graph, Node
from transys.tracing.paths import UNDEFINED
from transys.tracing.recorder import Untraceable

from .family import MAX_PARAMETERS, Family, Matrices, corners_of, matrices_of
from .makers import replacements
from .nonlinear import WithParameters

_SURVEYED = 16
_COMPARED = 64  # points, each of which makes a plant
_MOVING_START = (
    "the plant's initial depends on {}; leave it out, and pass design a Box of all the starts"
)

Reader = Callable[[LTISystem, list[Any]], Any]  # of a plant, and what its makers assumed


class _Traced(NamedTuple):
    """The user's function: the entries of its plant's ``Matrices``, the numbers of its start, and
    one that is undefined where the makers' choice of states does not hold."""

    matrices: Graph
    start: Graph
    assumed: Graph


class Uncertain(Immutable, TransitionSystem):
    """The plants ``function(**values)``, for all values within ``ranges``.

    ``function`` takes numbers by those names and returns an ``LTISystem``. It is traced, as a
    system's ``dynamics`` is, so a parameter may enter any matrix or the offset in any smooth way.
    It may return a ``DiscreteMap`` or a ``SampledODE`` instead, whose ``dynamics`` use the numbers.
    Every promise of ``design`` then holds for every one of these plants.

    As a transition system, a state is a pair: the parameters in the order of ``ranges``, which
    never change, and the state of their plant.

    >>> room = Uncertain(lambda loss: LTISystem(1 - loss, 0.1), loss=(0.05, 0.15))
    >>> room.at(loss=0.05).A
    array([[0.95]])
    >>> room.step(([0.1], [20]), [10])
    (array([0.1]), array([19.]))
    """

    def __init__(self, function: Callable[..., Any], /, **ranges: Any) -> None:
        if not callable(function):
            raise ValueError(f"function must make a plant, got {type(function).__name__}")
        if not 0 < len(ranges) <= MAX_PARAMETERS:
            raise ValueError(
                f"Uncertain takes from 1 to {MAX_PARAMETERS} ranges, such as mass=(1000, 2000), "
                f"got {len(ranges)}"
            )
        self.function = function
        self.ranges = {name: _checked_range(name, ends) for name, ends in ranges.items()}
        _require_names(function, list(ranges))
        self._box = Box(*np.transpose(list(self.ranges.values())))
        with np.errstate(all="ignore"), quiet():
            self._survey = Survey(function, self._scattered())
        centre = self.at()
        require_own_step(centre)
        self._is_linear = isinstance(centre, LTISystem)
        self.state_dimension, self.input_dimension = (
            integer(f"{type(centre).__name__}.{name}", getattr(centre, name, None))
            for name in ("state_dimension", "input_dimension")
        )
        if self._is_linear:
            self._first = self._traced()
            self._check(self._first)
        else:
            self._require_alike()

    def _scattered(self) -> Iterator[dict[str, float]]:
        """The centre, corners, and points between. A range of one number is opened by a hair, so
        that the parameter is not taken for a constant."""
        box, rng = self._box, np.random.default_rng(0)
        upper = np.maximum(box.upper, box.lower + 1e-12 * abs(box.lower) + 1e-100)
        inner = rng.uniform(box.lower, upper, (_SURVEYED, box.dimension))
        for point in np.vstack([box.centre, corners_of(box, rng, 4 * _SURVEYED), inner]):
            yield dict(zip(self.ranges, point.tolist(), strict=True))

    def at(self, **values: float) -> Any:
        """One plant. A parameter that is left out is at the centre of its range. One may be given
        outside its range, to see what a design does where nothing is promised."""
        if unknown := [name for name in values if name not in self.ranges]:
            raise ValueError(f"{unknown[0]} is no parameter; they are {', '.join(self.ranges)}")
        given = dict(zip(self.ranges, self._box.centre.tolist(), strict=True))
        given |= {name: float(vector(name, value, 1)[0]) for name, value in values.items()}
        try:
            with np.errstate(all="ignore"):
                plant, _ = self._survey.call(self.function, given)
        except UNDEFINED as error:
            where = ", ".join(f"{name}={value:.6g}" for name, value in given.items())
            raise ValueError(f"the model is undefined at {where}: {error}") from error
        if not isinstance(plant, LTISystem | NonlinearSystem):
            refuse_a_model("what function returns", plant)
            raise ValueError(
                "function must return an LTISystem, a DiscreteMap or a SampledODE, got "
                f"{type(plant).__name__}"
            )
        return plant

    def equations(self) -> str:
        """What ``function`` is traced into: each entry that depends on a parameter; or for a
        nonlinear plant, its dynamics."""
        if not self._is_linear:
            lines = self._with_parameters().equations().splitlines()[: -len(self.ranges)]
            names = {f"x[{self.state_dimension + k}]": name for k, name in enumerate(self.ranges)}
            return re.sub(
                r"x\[\d+\]", lambda found: names.get(found[0], found[0]), "\n".join(lines)
            )
        family = self._family()
        places = [
            f"{name}[{i}, {j}]"
            for name, shape in family.shapes._asdict().items()
            for i, j in np.ndindex(shape)
        ]
        nodes, outputs = family.graph
        shown = {p: k for p, k in zip(places, outputs, strict=True) if nodes[k][0] != "constant"}
        text = equations(Graph(nodes, tuple(shown.values())).pruned(), ["@"], list(shown))
        return re.sub(r"@\[(\d+)\]", lambda match: family.names[int(match[1])], text)

    def _with_parameters(self) -> WithParameters:
        """A nonlinear plant, with its parameters as states."""
        return WithParameters(self.function, list(self.ranges), self.at())

    def _family(self) -> Family:
        """The equations of the function as it is now."""
        if (traced := self._traced()) != self._first:
            self._check(traced)
        return self._of(_where_defined(traced.matrices))

    def _centre(self) -> LTISystem:
        """The centre's plant. It keeps its sampling time only if no parameter enters that, and its
        continuous-time noise only if the other plants have one."""
        centre = self.at()
        if centre._terms.sampling_time is None and centre.sampled_from is None:
            return centre

        def terms(plant: LTISystem, assumed: list[Any]) -> list[Any]:
            return [plant._terms.sampling_time or 0.0, float(plant.sampled_from is not None)]

        nodes, (period, is_sampled) = _where_defined(self._trace(terms))
        if nodes[is_sampled] == Node("constant", value=(0.0).hex()):
            centre = centre.replace(sampled_from=None)
        varies = any(
            node.operation == "argument" for node in Graph(nodes, (period,)).pruned().nodes
        )
        return centre.replace(sampling_time=None) if varies else centre

    def _samples(self) -> list[LTISystem]:
        """Plants to simulate, corners among them."""
        return self._family().samples_like(self.at())

    def _of_a_point(self, read: Reader, call: Callable[..., Any]) -> Callable[[Array], Any]:
        """What ``read`` finds in a plant, as a function of the parameters."""
        function, names = self.function, list(self.ranges)
        return lambda point: read(*call(function, dict(zip(names, point.tolist(), strict=True))))

    def _trace(self, read: Reader) -> Graph:
        call = self._survey.call
        pairs = [*replacements(), (call, call)]
        return trace(self._of_a_point(read, call), [len(self.ranges)], replacements=pairs)

    def _traced(self) -> _Traced:
        try:
            graph = self._trace(_entries)
        except Untraceable as error:
            self._require_alike()
            raise ValueError(f"function cannot be traced: {error}") from error
        if _needs_an_undefined_constant(graph):
            raise ValueError(
                "function computes with the F of a sampled plant, which is no smooth function of "
                "the parameters; change the F that it gives from_continuous instead"
            )
        split = -1 - sum(part.size for part in _numbers_of(self.at().initial))
        parts = graph.outputs[:split], graph.outputs[split:-1], graph.outputs[-1:]
        return _Traced(*(Graph(graph.nodes, outputs).pruned() for outputs in parts))

    def _of(self, graph: Graph) -> Family:
        """A new F is in discrete time, though at the centre it may equal the sampled one."""
        centre = self.at()
        matrices = matrices_of(centre.replace(sampled_from=None))
        if sum(matrix.size for matrix in matrices) != len(graph.outputs):
            matrices = matrices_of(centre)
        shapes = [matrix.shape for matrix in matrices]
        return Family(list(self.ranges), self._box, graph, shapes)

    def _require_alike(self) -> None:
        """At each end of each range, the plant exists and has the centre's sizes and start. This
        only names the commonest faults; it is the trace that speaks for the whole ranges."""
        centre = self.at()
        for name, end in ((name, end) for name, ends in self.ranges.items() for end in ends):
            plant = self.at(**{name: end})
            if not self._is_linear:
                for what in "state_dimension", "input_dimension", "period":
                    if getattr(plant, what, None) != getattr(centre, what):
                        raise ValueError(f"the plant's {what} depends on {name}")
                continue
            if plant.initial != centre.initial:
                raise ValueError(_MOVING_START.format(name))
            for letter in "ABCH":
                if getattr(plant, letter).shape != getattr(centre, letter).shape:
                    raise ValueError(f"the size of {letter} depends on {name}")

    def _check(self, traced: _Traced) -> None:
        self._require_alike()
        start = _where_defined(traced.start).nodes
        if axes := sorted({node.value[1] for node in start if node.operation == "argument"}):
            names = list(self.ranges)
            raise ValueError(_MOVING_START.format(" and ".join(names[axis] for axis in axes)))
        family = self._of(traced.matrices)
        family.require_defined()
        self._require_assumed(traced.assumed)
        domain = Domain([len(self.ranges)], self._box.lower, self._box.upper, count=_COMPARED)

        def as_traced(plant: LTISystem, assumed: list[Any]) -> Any:
            return _entries(
                plant if family.is_sampled else plant.replace(sampled_from=None), assumed
            )

        entries = self._of_a_point(as_traced, self._survey.call)

        def numbers(point: Array) -> Any:
            """Where a continuous model's noise vanishes, its plant keeps no record of it."""
            found = Matrices(*entries(point)[: len(Matrices._fields)])
            if family.is_sampled and not (found.period.size or found.F.any()):
                own = family.matrices(point)
                return found._replace(F=0 * own.F, continuous_A=own.continuous_A, period=own.period)
            return found

        try:
            require_same(numbers, family.graph, domain)
        except Untraceable as error:
            raise ValueError(f"function cannot be traced: {error}") from error

    def _require_assumed(self, assumed: Graph) -> None:
        shapes = [(1, 1), *[(0, 0)] * (len(Matrices._fields) - 1)]
        try:
            Family(list(self.ranges), self._box, assumed, shapes).require_defined()
        except ValueError as error:
            raise ValueError(
                "a delay is not shown to stay within the whole steps that it spans at the corners "
                f"of the ranges, so {error}; or make the delay a parameter of its own"
            ) from None

    def _plant_of(self, state: Any) -> tuple[Array, Any]:
        values = vector("the parameters", state[0], len(self.ranges))
        return values, self.at(**dict(zip(self.ranges, values.tolist(), strict=True)))

    def initial_states(self) -> Product:
        return Product(self._box, self.at().initial_states())

    def actions(self, state: Any) -> Space:
        return self._plant_of(state)[1].actions(state[1])

    @single_valued
    def successors(self, state: Any, action: Any) -> list[tuple[Array, Array]]:
        values, plant = self._plant_of(state)
        return [(values, plant.step(state[1], action))]

    def output(self, state: Any) -> Array:
        return self._plant_of(state)[1].output(state[1])

    def __repr__(self) -> str:
        ranges = ", ".join(
            f"{name} from {a:.6g} to {b:.6g}" for name, (a, b) in self.ranges.items()
        )
        return f"<Uncertain plant of {counted(self.state_dimension, 'state')}: {ranges}>"


def _entries(plant: LTISystem, assumed: list[Any]) -> Any:
    """The three parts of ``_Traced``, one after another."""
    unmet = sum(np.where(condition, 0.0, np.nan) for condition in assumed)
    return *matrices_of(plant), *_numbers_of(plant.initial), np.array([unmet])


def _numbers_of(start: Start) -> tuple[Array, Array]:
    return (start.lower, start.upper) if isinstance(start, Box) else (start.mean, start.covariance)


def _where_defined(graph: Graph) -> Graph:
    """Without the branches that end in an error. ``require_defined`` shows that no parameters in
    range take them."""
    nodes, same = list[Node](), list[int]()
    for operation, operands, value in graph.nodes:
        operands = tuple(same[k] for k in operands)
        sides = [k for k in operands[1:] if nodes[k].value != "nan"]
        same.append(sides[0] if operation == "where" and len(set(sides)) == 1 else len(nodes))
        nodes.append(Node(operation, operands, value))
    return Graph(tuple(nodes), tuple(same[k] for k in graph.outputs)).pruned()


def _needs_an_undefined_constant(graph: Graph) -> bool:
    """Whether some output does, whichever way the branches go."""
    needed = set(graph.outputs)
    for number in reversed(range(len(graph.nodes))):
        if number in needed and graph.nodes[number].operation != "where":
            needed.update(graph.nodes[number].operands)
    return any(graph.nodes[number].value == "nan" for number in needed)


def _checked_range(name: str, ends: Any) -> tuple[float, float]:
    ends = np.r_[ends.lower, ends.upper] if isinstance(ends, Box) else as_typed(ends)
    if (pair := real_array(f"the range of {name}", ends)).shape != (2,):
        raise ValueError(f"the range of {name} must be a pair (least, greatest), got {ends!r:.60}")
    if pair[0] > pair[1]:
        raise ValueError(f"the range of {name} is empty: {pair[0]:g} is above {pair[1]:g}")
    return float(pair[0]), float(pair[1])


def _require_names(function: Callable[..., Any], names: list[str]) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:  # it has none
        return
    kinds = {name: parameter.kind for name, parameter in signature.parameters.items()}
    if inspect.Parameter.VAR_KEYWORD not in kinds.values():
        for name in (name for name in names if name not in kinds):
            raise ValueError(f"function has no parameter {name}; it takes {', '.join(kinds)}")
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise ValueError(f"function needs a range for each of its parameters: {error}") from None
