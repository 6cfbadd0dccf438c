"""Say why a game is lost."""

from __future__ import annotations

import numpy as np

from controllers.automata.specification import Specification
from controllers.logic.terms import Terms
from transys import GridAbstraction
from transys.abstraction.arena import Arena
from transys.support.validation import Indices

from .solver import invariant_part

_CELLS, _INPUTS = 200, 64  # that are looked at
_FEW, _MOST = 0.2, 0.5


def fault_of_the_grid(abstraction: GridAbstraction) -> str | None:
    """If few cells have an input, or steps are shorter than cells, that in words."""
    rng, grid, arena = np.random.default_rng(0), abstraction.states, abstraction.arena
    some = np.unique(np.linspace(0, len(abstraction.inputs) - 1, _INPUTS).astype(int))
    cells = np.unique(rng.integers(len(grid), size=_CELLS))
    pairs, actions = np.repeat(np.arange(cells.size), some.size), np.tile(some, cells.size)
    sizes = arena.fan_out(cells[pairs], actions)
    enabled = np.bincount(pairs, sizes > 0) > 0
    if enabled.mean() < _FEW:
        cause = "the dynamics are undefined there"
        if abstraction.rests_on_a_bound:
            cause = "the growth bound is too loose (without one, successors are proved)"
        return (
            f"in a sample of cells and inputs, only {enabled.mean():.0%} of the cells have an "
            f"input whose successors stay on the grid: either {cause}, or the grid is too small "
            "for a step and its disturbance"
        )
    if axes := _axes_too_coarse(arena, grid.shape, cells, pairs[sizes > 0], actions[sizes > 0]):
        return (
            f"along axis {axes[0]} a step is shorter than a cell: in most of a sample of cells, no "
            "input tried is sure to leave the cell that way, so use a finer grid there, or a "
            "longer sampling time"
        )
    return None


def _axes_too_coarse(
    arena: Arena, shape: tuple[int, ...], cells: Indices, pairs: Indices, actions: Indices
) -> list[int]:
    sizes = arena.fan_out(cells[pairs], actions)
    if sizes.sum() > 10**7:
        return []
    owner = np.repeat(np.arange(pairs.size), sizes)
    here, there = (
        np.unravel_index(cells[pairs][owner], shape),
        np.unravel_index(arena.successors(cells[pairs], actions), shape),
    )
    found = []
    for axis, (before, after) in enumerate(zip(here, there, strict=True)):
        sure_to_leave = np.bincount(owner, before == after) == 0
        stuck = np.bincount(pairs, sure_to_leave)[np.unique(pairs)] == 0
        if shape[axis] > 1 and stuck.mean() > _MOST:
            found.append(axis)
    return found


def obstacle(specification: Specification) -> str:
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
    advice = ""
    if isinstance(system, GridAbstraction):
        advice = f"; {fault_of_the_grid(system) or 'try a finer grid, or finer or wider inputs'}"
    if isinstance(terms, Terms):
        for atom in lasting:
            if invariant_part(specification.arena, specification.holds(atom)).max() < 0:
                made = ", as a set of whole cells" if gridded else ""
                return f"nothing in the target '{atom}' is invariant{made}{advice}"
    return f"from every {'cell' if gridded else 'state'} the opponent can break it{advice}"
