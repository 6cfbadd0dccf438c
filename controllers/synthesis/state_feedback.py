"""The controller that ``synthesize`` returns.

It looks up the cell of the state, plays its strategy's move there, and advances the automaton. A
grid's abstraction lists every cell that a point of a cell can reach, under any disturbance and
measurement error within its bounds. So the cells of a real run are a run of the abstraction, and
``strategy_check`` proves that all of those meet the formula. ``verify()`` first sees that the
abstraction is still that of the system, and its verdict lists what the abstraction assumes.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from controllers.automata.parity import ACCEPT, from_zero
from controllers.automata.specification import Abstraction, Specification, read_against
from controllers.files.c_source import CSource, filled
from controllers.files.portable import Portable, Sections, reads
from controllers.files.records import record, restore
from controllers.logic.labelling import without_code
from controllers.logic.reading import Compared
from relations import Verdict
from relations.symbolic.feedback_refinement import is_traced, real_moves
from transys import (
    ControlledSystem,
    FiniteSystem,
    Grid,
    GridAbstraction,
    LTISystem,
    OutOfDomain,
    SwitchedSystem,
)
from transys.abstraction.grid_abstraction import STALE, input_points
from transys.continuous import ContinuousSystem
from transys.nonlinear import NonlinearSystem
from transys.observers.sensed import TracedMap
from transys.support.validation import Array, Mask, flag, frozen, instance, integer, vector
from transys.support.values import counted, listing

from .policy_source import MEMORY_FIELD, policy_code
from .strategy import Strategy
from .strategy_check import check_strategy


class StateFeedback(Portable):
    """A controller that sees the state and remembers an automaton state, the paper's q.

    ``step`` is the only method that changes it, and ``reset`` the only one that changes it back.
    """

    def __init__(
        self,
        formula: str,
        regions: Mapping[str, Any],
        strategy: Strategy,
        states: Grid | FiniteSystem,
        inputs: Grid | Array | tuple[Any, ...],
        source: Abstraction | None,
        bounds: tuple[Array | None, Array | None] = (None, None),
    ) -> None:
        self.formula, self._regions, self.strategy = formula, dict(regions), strategy
        self.states, self.inputs, self.source = states, inputs, source
        self.bounds = bounds  # of the disturbance and of the measurement error
        self.memory = 0

    @classmethod
    def of(cls, specification: Specification, strategy: Strategy) -> StateFeedback:
        """The controller that plays ``strategy``."""
        system = specification.system
        problem = specification.text, specification.regions, strategy
        if isinstance(system, GridAbstraction):
            bounds = system.disturbance, system.measurement_error
            return cls(*problem, system.states, system.inputs, system, bounds)
        return cls(*problem, system, system.edges.labels, system)

    @property
    def regions(self) -> Mapping[str, Any]:
        """The regions that the formula names."""
        return MappingProxyType(self._regions)

    @property
    def _given(self) -> dict[str, Any]:
        """The regions, less those of the formula's comparisons."""
        return {k: part for k, part in self._regions.items() if not isinstance(k, Compared)}

    @property
    def abstraction(self) -> Abstraction:
        """The system that the game was played on."""
        if self.source is None:
            raise ValueError(
                "a file does not hold a nonlinear system's code; use load(path, system=...)"
            )
        return self.source

    @cached_property
    def winning(self) -> Mask:
        """For each cell by number, whether the formula can be enforced from it."""
        return frozen(self.strategy.winning())

    @property
    def domain_size(self) -> int:
        """The number of winning cells."""
        return int(np.count_nonzero(self.winning))

    @property
    def finished(self) -> bool:
        """Whether the states passed to ``step`` have met the formula, whatever follows."""
        return self.memory == ACCEPT

    def wins(self, x: Any, *, measured: bool = True) -> bool:
        """Whether a run whose first measurement is ``x`` is sure to meet the formula.

        With ``measured=False``, ``x`` is the true start, and every measurement of it must win. The
        two differ only where the abstraction has a measurement error.
        """
        error, grid = self.bounds[1], self.states
        if flag("measured", measured) or error is None or not isinstance(grid, Grid):
            cell = self.states.index(x)
            return cell is not None and bool(self.winning[cell])
        # Points at most a cell apart, from one end of the error's range to the other.
        centre, counts = vector("the state", x, grid.dimension), np.ceil(2 * error / grid.step) + 1
        offsets = [np.linspace(-size, size, int(n)) for size, n in zip(error, counts, strict=True)]
        cells = grid.locate(centre + np.stack(np.meshgrid(*offsets), axis=-1))
        return bool((cells >= 0).all() and self.winning[cells].all())

    def _winning_cell(self, x: Any) -> int:
        cell = self.states.index(x)
        if cell is None or not self.winning[cell]:
            raise OutOfDomain(
                f"the start {self._show(x)} is outside the winning set of {self.formula!r}"
                + (f": it is not in {self.states!r}" if cell is None else "")
                + "; start where wins(x) is true, or use a wider or finer abstraction"
            )
        return cell

    def steps_to_goal(self, x: Any) -> float:
        """The least worst-case number of steps from the first measurement ``x`` to the goal.

        The goal is that every F and U term is met, and every F G term holds for good. The result
        is a whole number, or infinity where the opponent can put that off, as with any G F term.
        For a formula of any other form, the goal is that it is met whatever follows.
        """
        steps = int(self.strategy.steps[0, self._winning_cell(x)])
        return steps if steps >= 0 else math.inf

    def reset(self, x: Any = None) -> None:
        """Begin a new run. Raises ``OutOfDomain`` if its first measurement ``x`` does not win."""
        if x is not None:
            self._winning_cell(x)
        self.memory = 0

    def policy(self, x: Any, memory: int) -> tuple[Any, int] | None:
        """The input and the next memory, or ``None`` where there is no move. Changes nothing."""
        cell = self.states.index(x)
        move = None if cell is None else self.strategy.move(memory, cell)
        if move is None:
            return None
        inputs, (action, following) = self.inputs, move
        if isinstance(inputs, Grid):
            return inputs.point(action), following
        return inputs[action] if isinstance(inputs, tuple) else inputs[action].copy(), following

    def move(self, x: Any, memory: int) -> tuple[Any, int]:
        """As ``policy``, but raises ``OutOfDomain`` where there is no move."""
        if (move := self.policy(x, memory)) is not None:
            return move
        cell = self.states.index(x)
        if cell is not None and self.strategy.met(memory, cell):
            raise OutOfDomain(
                f"{self.formula!r} is met, and from {self._show(x)} no input stays in the winning "
                "set; stop here, or add a G term (even 'G true') for a run that goes on"
            )
        raise OutOfDomain(
            f"the state {self._show(x)} has left the winning set of {self.formula!r}"
            + (f": it is not in {self.states!r}" if cell is None else "")
            + "; the system is not behaving as its model does"
        )

    def step(self, x: Any) -> Any:
        """The input for the state ``x``. After an error the controller is as it was."""
        u, self.memory = self.move(x, self.memory)
        return u

    def run(self, start: Any, steps: int) -> Any:
        """The states of the undisturbed system over ``steps`` steps, or until the formula is met
        for good. The controller itself is not advanced. A finite system must be deterministic."""
        if isinstance(self.source, GridAbstraction):
            self.source.require_current()
        loop = self.controlled(start)
        states, memory = [start if self.source is self.states else np.ravel(start).astype(float)], 0
        for _ in range(integer("steps", steps)):
            cell = self.states.index(states[-1])
            if cell is not None and self.strategy.met(memory, cell):
                break
            u, memory = self.move(states[-1], memory)
            states.append(loop.system.step(states[-1], u))
        return states if self.source is self.states else np.array(states)

    def controlled(self, *starts: Any) -> ControlledSystem:
        """The system under this controller from winning ``starts``: the paper's hybrid model."""
        for x in starts:
            self._winning_cell(x)
        model = self.abstraction
        system = model.system if isinstance(model, GridAbstraction) else model
        return ControlledSystem(system, self.policy, [(x, 0) for x in starts])

    def closed_loop(
        self, starts: Iterable[Any] | None = None, *, limit: int = 1_000_000
    ) -> FiniteSystem:
        """The abstraction under this controller, as a finite system with states (cell, q).

        It holds what is reachable from ``starts``, by default every winning cell, and at most
        ``limit`` transitions.
        """
        cells = np.flatnonzero(self.winning) if starts is None else map(self._winning_cell, starts)
        model = self.abstraction
        if isinstance(model, FiniteSystem):
            return self.controlled(*(model.states[cell] for cell in cells)).explore(limit=limit)
        if starts is None and self.domain_size > limit:
            raise ValueError(
                f"{self.domain_size:,} cells win, more than limit={limit:,}; pass some starts"
            )
        initial = [(int(cell), 0) for cell in cells]
        loop = ControlledSystem(model, lambda cell, q: self.strategy.move(q, cell), initial)
        return loop.explore(limit=limit)

    def verify(self) -> Verdict:
        """Check the strategy against the abstraction and the formula, without the game solver.
        Traced equations are held against the Python, and real states against their cells."""
        if isinstance(model := self.abstraction, GridAbstraction) and not model.is_current(
            thoroughly=True
        ):
            return Verdict.failure("dynamics", STALE, model.system)
        if isinstance(model, GridAbstraction) and is_traced(model):
            moved = real_moves(model, few=True)
            if not moved:
                return moved
        specification = Specification(model, self.formula, self._given)
        return check_strategy(specification, self.strategy).from_a_reset(self.memory != 0)

    def sections(self) -> Sections:
        finite = isinstance(self.states, FiniteSystem)
        system = self.source.system if isinstance(self.source, GridAbstraction) else self.source
        is_data = isinstance(system, LTISystem | SwitchedSystem | FiniteSystem | TracedMap)
        regions = without_code(self.source, self._given)
        saved = {
            "formula": self.formula,
            "regions": [[name, record(region)] for name, region in regions.items()],
            "system": record(system) if is_data else None,
            "states": None if finite else record(self.states),
            "inputs": None if finite else record(self.inputs),
            "disturbance": self.bounds[0],
            "measurement_error": self.bounds[1],
            "strategy": self.strategy._asdict(),
            "memory": self.memory,
        }
        return {"controller": saved}

    def c_policy(self) -> str:
        """The C function ``policy``, with its tables."""
        if not isinstance(self.states, Grid) or isinstance(self.inputs, tuple):
            raise ValueError("item must be a controller over a grid, or a design")
        if not input_points(self.inputs).size:
            raise ValueError("the system has no input, so there is no controller to export")
        return policy_code(self.strategy, self.states, input_points(self.inputs))

    def c_source(self, name: str) -> CSource:
        code = self.c_policy() + filled(__package__, "state_feedback.c", name)
        states, inputs = instance("states", self.states, Grid).dimension, self.inputs
        return CSource(
            kind="A state-feedback controller",
            formula=self.formula,
            measures="the state",
            plant=getattr(self.abstraction, "system", None),
            states=states,
            measurements=states,
            inputs=inputs.dimension if isinstance(inputs, Grid) else len(inputs[0]),
            fields=[MEMORY_FIELD],
            code=code,
        )

    def _show(self, x: Any) -> str:
        return listing(np.ravel(x)) if isinstance(self.states, Grid) else repr(x)

    def __repr__(self) -> str:
        unit = "cell" if isinstance(self.states, Grid) else "state"
        return (
            f"<StateFeedback for {self.formula!r}: wins {self.domain_size:,} of "
            f"{counted(self.winning.size, unit)}, {counted(len(self.strategy.steps), 'mode')}>"
        )


@reads("controller")
def read_state_feedback(
    sections: Sections, system: ContinuousSystem | None = None
) -> StateFeedback:
    """The controller in a file. ``system`` stands in for one that the file could not hold."""
    saved = sections["controller"]
    model = restore(saved["system"]) if system is None else system
    states, inputs = restore(saved["states"]), restore(saved["inputs"])
    bounds = saved["disturbance"], saved["measurement_error"]
    if isinstance(model, FiniteSystem):
        states, inputs, cells = model, model.edges.labels, len(model.states)
    else:
        cells = len(instance("states", states, Grid))
        if model is not None:
            model = GridAbstraction(
                model, states, inputs, disturbance=bounds[0], measurement_error=bounds[1]
            )
    tables = saved["strategy"] | {"priority": from_zero(saved["strategy"]["priority"])}
    strategy = Strategy(**{name: frozen(table) for name, table in tables.items()})
    strategy.require_consistent(cells, len(inputs))
    regions = {name: restore(region) for name, region in saved["regions"]}
    if model is not None:
        regions |= read_against(model, saved["formula"], regions).strong.regions
    controller = StateFeedback(saved["formula"], regions, strategy, states, inputs, model, bounds)
    controller.memory = strategy.checked_memory(saved["memory"])
    if isinstance(system, NonlinearSystem) and not system.has_bound:
        # A file does not say how its successors were bounded. If the proved boxes do not bear its
        # strategy out, a bound that is held in reserve may; the verdict then says it is assumed.
        bounded = system.with_bound()
        if bounded.has_bound and not controller.verify():
            return read_state_feedback(sections, bounded)
    return controller
