"""A nominal controller on a relation's abstract system, if that is the one that it controls.

A strategy is proved for the system that it was synthesised on, and a relation for its own abstract
system. The two proofs join only if:

- those systems move alike: they have the same equations, or the finite one holds all outcomes of
  its moves in the other;
- where the relation holds only within bounds, they contain every cell and every input in use;
- the start wins, and the relation holds from it.

``NominalModel`` refuses any other pair.
"""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from controllers.synthesis.enforcement import Enforcer
from controllers.synthesis.state_feedback import StateFeedback
from relations import FeedbackRefinement, Verdict
from relations.bounded import RestrictedModel
from transys import (
    Box,
    FiniteSystem,
    GridAbstraction,
    HybridState,
    LTISystem,
    OutOfDomain,
    TransitionSystem,
)
from transys.support.validation import vector
from transys.support.values import Immutable, listing
from transys.system import elements, hashable, is_finite, member, output_key

Nominal = StateFeedback | Enforcer


class NominalModel(Immutable, TransitionSystem):
    """``system`` under the controller ``nominal``, from ``start``. States are pairs (x, q).

    For a controller over a grid, ``system`` is the gridded system; or, if ``on_cells``, the
    abstraction itself, whose states and actions are numbers.
    """

    def __init__(self, nominal: Nominal, system: TransitionSystem, start: Any) -> None:
        if not isinstance(nominal, Nominal):
            raise ValueError(
                f"nominal must be of type StateFeedback or Enforcer, got {type(nominal).__name__}"
            )
        self.nominal, self.system = nominal, system
        played = nominal.system if isinstance(nominal, Enforcer) else nominal.abstraction
        self.abstraction = played if isinstance(played, GridAbstraction) else None
        self.on_cells = self.abstraction is not None and isinstance(system, GridAbstraction)
        if isinstance(played, FiniteSystem):
            _require_part_of(played, system)
        else:
            self._require_gridded(played)
        self.point = self._point(_only_start(system) if start is None else start)
        if isinstance(system, RestrictedModel) and self.point not in system.initial:
            raise ValueError(f"start must be in {system.initial!r}, from where the relation holds")
        if not nominal.wins(self.point):
            shown = repr(self.point) if self.abstraction is None else listing(self.point)
            raise OutOfDomain(f"the start {shown} is outside the winning set of nominal")
        x = (
            self.abstraction.states.index(self.point)
            if self.abstraction and self.on_cells
            else self.point
        )
        self.start = HybridState(x, None if isinstance(nominal, Enforcer) else 0)

    def _require_gridded(self, abstraction: GridAbstraction) -> None:
        abstraction.require_current()
        system = self.system
        if isinstance(system, GridAbstraction):
            fields = "states", "input_points", "disturbance", "measurement_error"
            if any(
                hashable(getattr(system, f)) != hashable(getattr(abstraction, f)) for f in fields
            ):
                raise ValueError("nominal and relation are for different abstractions")
        if isinstance(system, RestrictedModel):
            assert isinstance(self.nominal, StateFeedback)
            _require_within(self.nominal, abstraction, system)
        inner = system.system if isinstance(system, GridAbstraction | RestrictedModel) else system
        if (difference := _difference(abstraction.system, inner)) is not None:
            raise ValueError(f"nominal and relation are for different plants: {difference}")

    def _point(self, start: Any) -> Any:
        """The start as the controller takes it. On cells, a whole number is a cell's number."""
        if self.abstraction is None:
            return hashable(start)
        grid = self.abstraction.states
        if self.on_cells and isinstance(start, numbers.Integral):
            if not 0 <= int(start) < len(grid):
                raise ValueError(f"start must be a point, or a cell below {len(grid):,}")
            return grid.point(start)
        return vector("start", start, grid.dimension)

    def move(self, state: Any) -> tuple[Any, Any]:
        """The action and the next q. Raises ``OutOfDomain`` where there is none."""
        x, memory = state
        if self.abstraction is not None and self.on_cells:
            assert isinstance(self.nominal, StateFeedback)
            self.nominal.move(self.abstraction.states.point(x), memory)  # says why there is none
            found = self.nominal.strategy.move(memory, x)
            assert found is not None
            return found
        action, memory = self.nominal.move(x, memory)
        if self.abstraction is not None and not _enabled(self.system.actions(x), action):
            raise OutOfDomain(
                f"nominal asks for the input {listing(action)} in {listing(x)}, which the "
                "relation's abstract system does not enable there"
            )
        return action, memory

    def is_done(self, state: Any) -> bool:
        """Whether the formula is met whatever follows, and the controller has no more moves."""
        if isinstance(self.nominal, Enforcer):
            return False
        (x, memory), strategy = state, self.nominal.strategy
        cell = x if self.on_cells else self.nominal.states.index(x)
        return cell is not None and strategy.met(memory, cell) and not strategy.move(memory, cell)

    def initial_states(self) -> list[HybridState]:
        return [self.start]

    def actions(self, state: Any) -> list[Any]:
        try:
            return [self.move(state)[0]]
        except OutOfDomain:
            return []

    def successors(self, state: Any, action: Any) -> list[HybridState]:
        if not member(self.actions(state), action):
            return []
        memory = self.move(state)[1]
        return [HybridState(x, memory) for x in self.system.successors(state[0], action)]

    def output(self, state: Any) -> Any:
        return self.system.output(state[0])

    def distance(self, first: Any, second: Any) -> float:
        return self.system.distance(first, second)

    def verify(self) -> Verdict:
        """Check the strategy, and that the cells cover the successors of their points."""
        verdicts = [self.nominal.verify()]
        if self.abstraction is not None and not self.on_cells:
            verdicts.append(FeedbackRefinement(self.abstraction).verify())
        what = (
            "its specification"
            if isinstance(self.nominal, Enforcer)
            else repr(self.nominal.formula)
        )
        return Verdict.of_all(verdicts, f"the nominal model meets {what}")

    def __repr__(self) -> str:
        return f"<{self.system!r} under {self.nominal!r}>"


def _only_start(system: TransitionSystem) -> Any:
    space = system.initial_states()
    if isinstance(space, range) and len(space) > 1:  # a grid's cells, which are not to be listed
        starts = []
    else:
        starts = elements("initial", space) if is_finite(space) else []
    if len(starts) != 1:
        raise ValueError(
            "pass start, the nominal model's first state: the relation's abstract system does not "
            "have exactly one initial state"
        )
    return starts[0]


def _enabled(actions: Any, action: Any) -> bool:
    if isinstance(actions, Box):
        return member(actions, action)
    return output_key(action) in map(output_key, elements("the actions", actions))


def _difference(ours: TransitionSystem, theirs: TransitionSystem) -> str | None:
    """How two systems may differ in their moves or outputs; ``None`` if they cannot."""
    if ours is theirs or ours == theirs:
        return None
    if isinstance(ours, LTISystem) and isinstance(theirs, LTISystem):
        differing = differing_matrices(ours, theirs)
    elif type(ours) is type(theirs):
        mine, other = _attributes(ours), _attributes(theirs)
        differing = [n for n in mine | other if not _equal(mine.get(n), other.get(n))]
    else:
        return (
            f"nominal controls a {type(ours).__name__}, and the relation's abstract system is a "
            f"{type(theirs).__name__}"
        )
    return f"{differing[0]} differs" if differing else None


def differing_matrices(first: LTISystem, second: LTISystem) -> list[str]:
    """Those in which two noiseless models differ."""
    names = "A", "B", "H", "offset"
    return [
        name for name in names if not np.array_equal(getattr(first, name), getattr(second, name))
    ]


def _attributes(system: TransitionSystem) -> dict[str, Any]:
    slots = (name for kind in type(system).__mro__ for name in getattr(kind, "__slots__", ()))
    return vars(system) | {name: getattr(system, name, None) for name in slots}


def _equal(first: Any, second: Any) -> bool:
    try:
        return first is second or bool(hashable(first) == hashable(second))
    except ValueError:  # arrays within some container
        return False


def _require_part_of(part: FiniteSystem, system: TransitionSystem) -> None:
    """``part`` must be ``system``, or hold all outcomes of its moves, as ``explore()`` does."""
    if part is system or part == system:
        return
    for state in part.states:
        try:
            same = output_key(system.output(state)) == output_key(part.output(state)) and all(
                member(system.actions(state), action)
                and set(map(hashable, system.successors(state, action)))
                == set(part.successors(state, action))
                for action in part.actions(state)
            )
        except (ValueError, LookupError, TypeError):
            same = False
        if not same:
            raise ValueError(
                f"nominal and relation are for different systems: they differ in state {state!r}"
            )


def _require_within(
    nominal: StateFeedback, abstraction: GridAbstraction, model: RestrictedModel
) -> None:
    """Every cell, and every input that the strategy uses, must be within the model's bounds."""
    cells = abstraction.states.hull()
    if cells.dimension != model.states.dimension:
        raise ValueError("nominal and relation are for models of different orders")
    if not model.states.holds(cells):
        raise ValueError(
            f"the cells of nominal reach over {cells!r}, but the relation holds only for states in "
            f"{model.states!r}"
        )
    inputs = abstraction.input_points[nominal.strategy.used_actions(len(abstraction.inputs))]
    if inputs.shape[1] != model.inputs.dimension:
        raise ValueError("nominal and relation are for models with different numbers of inputs")
    if (outside := inputs[~model.inputs.contains(inputs)]).size:
        raise ValueError(
            f"nominal uses the input {listing(outside[0])}, but the relation holds only for inputs "
            f"in {model.inputs!r}"
        )
