"""From an abstraction and a formula to a state-feedback controller."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from controllers.automata.empty_names import doubts
from controllers.automata.specification import Abstraction, Specification
from controllers.logic.terms import Terms
from transys import GridAbstraction, Unrealizable
from transys.support.progress import progress_bar

from .solver import invariant_part, solve
from .state_feedback import StateFeedback


def synthesize(
    abstraction: Abstraction,
    formula: str,
    regions: Mapping[str, Any] | None = None,
    *,
    start: Any = None,
    progress: bool | None = None,
) -> StateFeedback:
    """A controller that enforces ``formula`` from every cell where any controller can.

    ``regions`` maps the formula's names to sets over the output z. Nondeterminism is the
    opponent's, and so is a cell that straddles a region's edge. For a ``FiniteSystem`` a region
    may also be a set of outputs or a predicate, and without ``regions`` the outputs are the names.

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
    with progress_bar("synthesis", "cells decided", None, progress) as bar:
        controller = controller_for(specification, bar.update)
    controller.reset(start)
    return controller


def controller_for(specification: Specification, tick: Callable[[int], object]) -> StateFeedback:
    """Solve the game, and tell ``tick`` of each batch of cells that is decided."""
    strategy = solve(specification.arena, specification.cells, specification.automaton, tick)
    if not strategy.winning().any():
        obstacle = _obstacle(specification)
        raise Unrealizable(f"no controller enforces {specification.text!r}: {obstacle}")
    return StateFeedback.of(specification, strategy)


def _obstacle(specification: Specification) -> str:
    """Why no cell wins, and what to try."""
    system, terms = specification.system, specification.terms
    gridded = isinstance(system, GridAbstraction)
    unit = "whole cell" if gridded else "state"
    if isinstance(terms, Terms):
        lasting = [window.atom for window in terms.windows if window.last is None]
        lasting += [terms.finally_always] if terms.finally_always else []
        for atom in (*lasting, *(until.goal for until in terms.untils), *terms.recurring):
            if not specification.holds(atom).any():
                advice = "; widen it, or use a finer grid that covers it" if gridded else ""
                return f"the target '{atom}' holds no {unit}{advice}"
    if isinstance(system, GridAbstraction) and (axes := system.drifting_axes()):
        return (
            f"nothing is invariant, because axis {axes[0]} of states has no width and the state "
            "does not stay on it; give that axis a range, or put it at an equilibrium"
        )
    advice = "; try a finer grid, or finer or wider inputs" if gridded else ""
    if isinstance(terms, Terms):
        for atom in lasting:
            if invariant_part(specification.arena, specification.holds(atom)).max() < 0:
                return f"nothing in the target '{atom}' is invariant{advice}"
    return f"from every {'cell' if gridded else 'state'} the opponent can break it{advice}"
