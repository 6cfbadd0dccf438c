"""The abstract metric transition system."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Sized
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .geometry.distributions import RandomVector
from .geometry.sets import Box
from .support.validation import integer
from .support.values import Summarised

if TYPE_CHECKING:
    from .finite import FiniteSystem


@dataclass(frozen=True)
class Product:
    """All pairs of an element of ``first`` and one of ``second``."""

    first: Space
    second: Space

    @property
    def finite(self) -> bool:
        """Whether the pairs can be listed."""
        return is_finite(self.first) and is_finite(self.second)


Space = Collection[Any] | Box | Product
"""A set of states or actions: a finite collection, a ``Box``, or a product of two of them."""


def is_finite(space: Space) -> bool:
    """Whether the elements of a space can be listed."""
    if isinstance(space, Box):
        return bool((space.lower == space.upper).all())
    return space.finite if isinstance(space, Product) else True


def elements(name: str, space: Space) -> list[Any]:
    """The elements of a finite space."""
    if isinstance(space, Product):
        return [(a, b) for a in elements(name, space.first) for b in elements(name, space.second)]
    if not isinstance(space, Box):
        return list(space)
    if not is_finite(space):
        raise ValueError(f"{name} must be finite, got {space!r}")
    return [space.lower]


def member(space: Space, value: Any) -> bool:
    """Whether ``value`` is an element of a space."""
    if isinstance(space, Product):
        return member(space.first, value[0]) and member(space.second, value[1])
    if isinstance(space, Box):
        if isinstance(value, RandomVector):
            fixed = ~value.loading.any(axis=1) | np.isinf(space.lower) & np.isinf(space.upper)
            return bool(fixed.all()) and value.mean in space
        return np.size(value) == space.dimension and np.isfinite(value).all() and value in space
    key = hashable(value)
    return key in (space if isinstance(space, range | set | frozenset) else map(hashable, space))


def hashable(value: Any) -> Hashable:
    """``value`` with its arrays and lists as tuples, and its sets frozen."""
    if isinstance(value, RandomVector):
        return RandomVector, hashable(value.mean), hashable(value.loading)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        items = tuple(hashable(item) for item in value)
        return value._make(items) if hasattr(value, "_make") else items
    return frozenset(value) if isinstance(value, set) else value


def coordinates(output: Any) -> tuple[float, ...] | None:
    """A number or a vector as a tuple of floats; ``None`` for a label."""
    output = hashable(output)
    items = output if isinstance(output, tuple) else (output,)
    if all(isinstance(item, int | float) or hasattr(item, "__float__") for item in items):
        return tuple(map(float, items))
    return None


def output_key(output: Any) -> Hashable:
    """Equal for outputs at distance 0. A vector of one number is that number."""
    key = hashable(output)
    return key[0] if isinstance(key, tuple) and len(key) == 1 and coordinates(key) else key


def output_distance(first: Any, second: Any) -> float:
    """Euclidean between numbers or vectors; between labels, 0 if equal and otherwise infinite."""
    if output_key(first) == output_key(second):
        return 0.0
    a, b = coordinates(first), coordinates(second)
    if a is None or b is None or len(a) != len(b):
        return math.inf
    return max(float(euclidean(a, b)), math.ulp(0))  # distinct numbers may share a float


def euclidean(first: Iterable[Any], second: Iterable[Any]) -> Any:
    """The distance between points given axis by axis, rounded alike for numbers and for arrays."""
    squares = longest = 0.0
    for a, b in zip(first, second, strict=True):
        gap = abs(a - b)
        squares, longest = squares + gap * gap, np.maximum(longest, gap)
    return np.maximum(np.sqrt(squares), longest)  # a tiny gap's square underflows


Method = TypeVar("Method", bound=Callable[..., Any])


def single_valued(successors: Method) -> Method:
    """Mark a method ``successors`` that never gives two states. One that overrides it is not."""
    vars(successors)["single_valued"] = True
    return successors


class TransitionSystem(Summarised, ABC):
    """A metric transition system (X, X0, A, ->, Z, H), as in Tabuada, *Verification and Control
    of Hybrid Systems*, 2009.

    A subclass writes ``initial_states``, ``actions``, ``successors`` and ``output``, and may
    replace the metric ``distance``. None of them may change the system or its arguments.

    >>> class Counter(TransitionSystem):
    ...     def initial_states(self): return [0]
    ...     def actions(self, state): return [1, 2]
    ...     def successors(self, state, action): return [(state + action) % 3]
    ...     def output(self, state): return state
    >>> Counter().run(0, [1, 1, 2])
    [0, 1, 2, 1]
    >>> len(Counter().explore().states)
    3
    """

    @abstractmethod
    def initial_states(self) -> Space:
        """X0: a collection of states, or a ``Box`` of them."""

    @abstractmethod
    def actions(self, state: Any) -> Space:
        """The actions enabled in ``state``: a collection, or a ``Box``."""

    @abstractmethod
    def successors(self, state: Any, action: Any) -> Collection[Any]:
        """Every state that ``action`` can lead to from ``state``."""

    @abstractmethod
    def output(self, state: Any) -> Any:
        """H(state)."""

    def distance(self, first: Any, second: Any) -> float:
        """The metric on outputs. Euclidean for numbers and vectors; labels are equal or not."""
        return output_distance(first, second)

    def step(self, state: Any, action: Any) -> Any:
        """The successor, where there is exactly one."""
        found = list(self.successors(state, action))
        if len(found) != 1:
            raise ValueError(
                f"action {action!r} has {len(found)} successors in state {state!r}; step needs "
                "exactly one, so call successors"
            )
        return found[0]

    def run(self, state: Any, actions: Iterable[Any]) -> list[Any]:
        """The states that deterministic ``actions`` lead through, ``state`` first."""
        states = [state]
        for action in actions:
            states.append(self.step(states[-1], action))
        return states

    def explore(
        self, initial: Iterable[Any] | None = None, *, limit: int = 1_000_000
    ) -> FiniteSystem:
        """The part reachable from ``initial``, as a finite system of at most ``limit`` transitions.

        ``initial`` defaults to the initial states. Arrays in states and actions become tuples.
        """
        from .finite import FiniteSystem

        limit = integer("limit", limit, 1)
        if initial is None:
            space = self.initial_states()
            if isinstance(space, Sized) and len(space) > limit:
                raise ValueError(
                    f"there are {len(space):,} initial states, more than limit={limit:,}"
                )
            initial = elements("initial", space)
        starts = list(initial)
        seen = {hashable(state): state for state in starts}
        pending = list(seen)
        transitions: list[tuple[Hashable, Hashable, Hashable]] = []
        for source in pending:
            for action in elements("the actions", self.actions(seen[source])):
                for successor in self.successors(seen[source], action):
                    target = hashable(successor)
                    if target not in seen:
                        seen[target] = successor
                        pending.append(target)
                    transitions.append((source, hashable(action), target))
                if len(transitions) > limit:
                    raise ValueError(
                        f"more than limit={limit:,} transitions are reachable; start from fewer "
                        "states, or raise limit"
                    )
        outputs = {key: self.output(state) for key, state in seen.items()}
        return FiniteSystem(transitions, [hashable(state) for state in starts], outputs)
