"""Finite transition systems, held in networkx graphs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .support.validation import Indices, flag, frozen
from .support.values import Immutable, counted
from .system import TransitionSystem, hashable

if TYPE_CHECKING:
    import networkx as nx

Transition = tuple[Hashable, Hashable, Hashable]

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False, "": False}


class Edges(NamedTuple):
    """The transitions by number, for kernels. ``labels[action[i]]`` is edge i's action."""

    source: Indices
    action: Indices
    target: Indices
    labels: tuple[Hashable, ...]


class FiniteSystem(Immutable, TransitionSystem):
    """A finite system, from triples (source, action, target), initial states and outputs.

    ``outputs`` maps every state to a label, a number or a vector, and its keys are the states.
    States and actions are any hashable values. A repeated triple counts once.

    ``graph`` is a frozen ``networkx.MultiDiGraph``: an edge's key and its attribute ``action``
    are the action, and nodes have the attributes ``output`` and ``initial``.

    >>> lamp = FiniteSystem([(0, "press", 1), (1, "press", 0)], [0], {0: "off", 1: "on"})
    >>> lamp.run(0, ["press", "press"]), lamp.graph.number_of_edges()
    ([0, 1, 0], 2)
    """

    def __init__(
        self,
        transitions: Iterable[Transition],
        initial: Iterable[Hashable],
        outputs: Mapping[Any, Any],
    ) -> None:
        if not isinstance(outputs, Mapping) or not outputs:
            raise ValueError("outputs must be a mapping with an output for each state")
        self._outputs = {state: _checked_output(state, z) for state, z in outputs.items()}
        if None in self._outputs:
            raise ValueError("outputs has the state None, which a networkx graph cannot hold")
        self.states: tuple[Hashable, ...] = tuple(self._outputs)
        self._numbers = {state: number for number, state in enumerate(self.states)}
        try:
            self.transitions: tuple[Transition, ...] = tuple(
                dict.fromkeys((source, action, target) for source, action, target in transitions)
            )
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"transitions must be hashable triples (source, action, target): {error}"
            ) from None
        try:
            self.initial: tuple[Hashable, ...] = tuple(dict.fromkeys(initial))
        except TypeError as error:
            raise ValueError(f"initial must be a collection of states: {error}") from None
        self.numbers("initial", self.initial)
        labels: dict[Hashable, int] = {}
        actions = [labels.setdefault(edge[1], len(labels)) for edge in self.transitions]
        self.edges = Edges(
            self.numbers("transitions", [edge[0] for edge in self.transitions]),
            frozen(np.array(actions, dtype=np.int64)),
            self.numbers("transitions", [edge[2] for edge in self.transitions]),
            tuple(labels),
        )

    @classmethod
    def from_graph(
        cls,
        graph: nx.Graph,
        initial: Iterable[Hashable] | None = None,
        *,
        output: str = "output",
        action: str = "action",
    ) -> FiniteSystem:
        """Read any networkx graph. An undirected edge goes both ways.

        ``output`` and ``action`` name the node and edge attributes to read; an edge without one
        has the action ``None``, but an ``action`` that no edge has is refused. ``initial`` defaults
        to the nodes whose attribute ``initial`` is true, also as text, or to all nodes if none has
        that attribute.
        """
        for node, data in graph.nodes(data=True):
            if output not in data:
                raise ValueError(f"node {node!r} of graph has no attribute {output!r}")
        if initial is None:
            marks = dict(graph.nodes(data="initial"))
            unmarked = all(mark is None for mark in marks.values())
            initial = [node for node, mark in marks.items() if _is_initial(node, mark) or unmarked]
            if not initial:
                warnings.warn("no node of graph has a true attribute 'initial'", stacklevel=2)
        _check_actions(graph, action)
        edges = (graph if graph.is_directed() else graph.to_directed()).edges(data=action)
        triples = [(source, label, target) for source, target, label in edges]
        return cls(triples, initial, dict(graph.nodes(data=output)))

    def to_graph(self) -> nx.MultiDiGraph:
        """A copy of ``graph`` that can be edited."""
        import networkx as nx

        graph, initial = nx.MultiDiGraph(), set(self.initial)
        graph.add_nodes_from(
            (state, {"output": z, "initial": state in initial})
            for state, z in self._outputs.items()
        )
        for source, action, target in self.transitions:
            # networkx takes the key None as a request for the next free integer.
            key = (None,) if action is None else action
            graph.add_edge(source, target, key=key, action=action)
        return graph

    def relabelled(self, output: Callable[[Any], Any]) -> FiniteSystem:
        """The same system with the output ``output(state)``."""
        return FiniteSystem(self.transitions, self.initial, {s: output(s) for s in self.states})

    @cached_property
    def graph(self) -> nx.MultiDiGraph:
        """The system as a frozen graph."""
        import networkx as nx

        return nx.freeze(self.to_graph())

    @property
    def outputs(self) -> Mapping[Hashable, Any]:
        """Each state's output. Vectors are tuples."""
        return MappingProxyType(self._outputs)

    @property
    def deterministic(self) -> bool:
        """Whether there is one initial state, and at most one successor for a state and action."""
        choices = {transition[:2] for transition in self.transitions}
        return len(self.initial) == 1 and len(choices) == len(self.transitions)

    def index(self, state: Any) -> int | None:
        """The position of ``state`` in ``states``, or ``None``."""
        try:
            return self._numbers.get(state)
        except TypeError:
            return None

    def numbers(self, name: str, states: Iterable[Hashable]) -> Indices:
        """The positions of ``states``; ``name`` is the argument to blame for an unknown one."""
        try:
            return frozen(np.array([self._numbers[state] for state in states], dtype=np.int64))
        except KeyError as error:
            raise ValueError(
                f"{name} names {error.args[0]!r}, which is not a state: it has no entry in outputs"
            ) from None

    def _moves(self, state: Any) -> list[tuple[Hashable, Hashable]]:
        if self.index(state) is None:
            raise ValueError(f"{state!r} is not a state of this system")
        return [
            (data["action"], target)
            for target, parallel in self.graph.adj[state].items()
            for data in parallel.values()
        ]

    def initial_states(self) -> tuple[Hashable, ...]:
        return self.initial

    def actions(self, state: Any) -> list[Hashable]:
        return list(dict.fromkeys(action for action, _ in self._moves(state)))

    def successors(self, state: Any, action: Any) -> list[Hashable]:
        return [target for label, target in self._moves(state) if label == action]

    def output(self, state: Any) -> Any:
        if self.index(state) is None:
            raise ValueError(f"{state!r} is not a state of this system")
        return self._outputs[state]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, FiniteSystem)
            and type(self) is type(other)
            and self._outputs == other._outputs
            and set(self.initial) == set(other.initial)
            and set(self.transitions) == set(other.transitions)
        )

    def __hash__(self) -> int:
        return hash((len(self.states), frozenset(self.initial), len(self.transitions)))

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {counted(len(self.states), 'state')} "
            f"({len(self.initial):,} initial), {counted(len(self.transitions), 'transition')}>"
        )


def _is_initial(node: Hashable, mark: Any) -> bool:
    """Graph files often hold a truth value as text."""
    if isinstance(mark, str):
        mark = _TRUTHS.get(mark.strip().lower(), mark)
    return flag(f"the attribute 'initial' of node {node!r}", mark)


def _check_actions(graph: nx.Graph, action: str) -> None:
    """A graph that says nothing of actions is plain. One that seems to, but not there, is not."""
    edges = list(graph.edges(data=True))
    lacking = [(source, target) for source, target, data in edges if action not in data]
    others = {name for *_, data in edges for name in data} - {"weight"}
    keyed = graph.is_multigraph() and any(
        type(key) is not int for *_, key in graph.edges(keys=True)
    )
    if lacking and action not in ("action", None) and len(lacking) == len(edges):
        raise ValueError(
            f"action is {action!r}, but no edge of graph has that attribute; there are "
            f"{sorted(map(str, others))}. Leave action out if the edges have none"
        )
    if lacking and (action != "action" or others or keyed):
        warnings.warn(
            f"{counted(len(lacking), 'edge')} of graph, such as {lacking[0]!r}, got the action "
            f"None for lack of the attribute {action!r}; there are {sorted(map(str, others))}",
            stacklevel=3,
        )


def _checked_output(state: Hashable, output: Any) -> Hashable:
    if type(output) in (str, int):
        return output
    if isinstance(output, np.ndarray) and output.ndim == 2 and 1 in output.shape:
        output = np.asarray(output).ravel()
    try:
        hash(output := hashable(output))
    except TypeError:
        raise ValueError(
            f"outputs[{state!r}] must be a hashable label, a number or a vector"
        ) from None
    for item in output if isinstance(output, tuple) else (output,):
        if isinstance(item, complex) or (isinstance(item, float) and not math.isfinite(item)):
            raise ValueError(f"outputs[{state!r}] must be real and finite, got {output!r}")
    return output
