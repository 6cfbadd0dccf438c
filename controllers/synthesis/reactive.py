"""From an abstraction and a formula to a state-feedback controller.

The solver only proposes a strategy, which the controller's ``verify()`` proves. That no cell wins
is the solver's word alone, and is about the abstraction: a finer grid may have a controller.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from controllers.automata.empty_names import doubts
from controllers.automata.specification import Abstraction, Specification
from transys import GridAbstraction, OutOfDomain, Unrealizable
from transys.support.progress import progress_bar

from .diagnosis import fault_of_the_grid, obstacle
from .solver import solve
from .state_feedback import StateFeedback

_FEW_CELLS = 0.1


def synthesize(
    abstraction: Abstraction,
    formula: str,
    regions: Mapping[str, Any] | None = None,
    *,
    start: Any = None,
    progress: bool | None = None,
) -> StateFeedback:
    """A controller that enforces ``formula`` from every cell where one on the abstraction can.

    ``regions`` maps the formula's names to sets over the output z; the formula may also compare
    outputs, as in ``F[0:2s] z[0] >= 5``. Nondeterminism is the opponent's, and so is a cell that
    straddles a region's edge. For a ``FiniteSystem`` a region may also be a set of outputs or a
    predicate, and without ``regions`` the outputs are the names.

    Raises ``Unrealizable``, with the reason, if no cell wins, or if ``start`` is given and loses;
    with a measurement error, that is the first measurement.
    A progress bar appears after two seconds; ``progress`` turns it on or off.

    >>> from transys import Box, Grid, LTISystem
    >>> line = GridAbstraction(LTISystem(0.9, 1), Grid(0, 10, 0.1), Grid(0, 1, 0.1))
    >>> controller = synthesize(line, "F G warm", {"warm": Box(5, 6)})
    >>> controller.domain_size, controller.steps_to_goal(0)
    (101, 7)
    """
    specification = Specification(abstraction, formula, regions)
    for doubt in doubts(specification, outputs_are_names=regions is None):
        warnings.warn(doubt, stacklevel=2)
    if isinstance(abstraction, GridAbstraction):
        abstraction.require_current()
    with progress_bar("synthesis", "cells decided", None, progress) as bar:
        controller = controller_for(specification, bar.update)
    lost = start is not None and not controller.wins(start)
    few = controller.domain_size < _FEW_CELLS * controller.winning.size
    fault = (
        isinstance(abstraction, GridAbstraction)
        and (lost or few)
        and fault_of_the_grid(abstraction)
    )
    try:
        controller.reset(start)
    except OutOfDomain as error:
        raise OutOfDomain(f"{error}; {fault}" if fault else str(error)) from None
    if fault:
        warnings.warn(f"few cells win, perhaps because {fault}", stacklevel=2)
    return controller


def controller_for(specification: Specification, tick: Callable[[int], object]) -> StateFeedback:
    """Solve the game, and tell ``tick`` of each batch of cells that is decided."""
    strategy = solve(specification.arena, specification.cells, specification.automaton, tick)
    if not strategy.winning().any():
        where = " on this grid" if isinstance(specification.system, GridAbstraction) else ""
        raise Unrealizable(
            f"no controller enforces {specification.text!r}{where}: {obstacle(specification)}"
        )
    return StateFeedback.of(specification, strategy)
