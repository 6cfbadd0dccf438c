"""A strategy over a grid as the C function ``policy``."""

from __future__ import annotations

import numpy as np

from controllers.files.c_source import compact, constants, filled, lookups
from transys import Grid
from transys.geometry.grid import MAX_TURNS
from transys.support.validation import Array

from .strategy import Strategy

MEMORY_FIELD = "int memory; /* the automaton's state; -1 once the formula is met for good */"


def locate_code(grid: Grid) -> str:
    """The C function ``locate``, which repeats ``Grid.locate`` one operation for one."""
    periodic = np.isin(range(grid.dimension), grid.periodic)
    tables = constants(
        SHAPE=compact(np.array(grid.shape)),
        LOWER=grid.lower,
        STEP=grid.step,
        HALF_WIDTH=grid.width / 2,
        SLACK=grid.slack,
        EXTENT=grid.extent,
        PERIOD=np.where(periodic, grid.upper - grid.lower, 0.0),
    )
    return tables + filled(
        __package__, "locate.c", "", axes=grid.dimension, max_turns=f"{MAX_TURNS:.1f}"
    )


def policy_code(strategy: Strategy, grid: Grid, inputs: Array) -> str:
    """The tables and the function. Only the rows of ``inputs`` that are used are written."""
    used = np.append(strategy.used_actions(len(inputs)), False)  # the last stands for "no move"
    used[0] = True  # C has no empty arrays
    numbers = np.where(used, np.cumsum(used), 0).astype(np.min_scalar_type(used.size))
    tables = lookups(
        choice=numbers[strategy.actions],
        letter=strategy.letters,
        successor=strategy.successor.astype(int) + 2,  # from REJECT, which is -2
    )
    modes, letters = strategy.successor.shape
    function = filled(
        __package__,
        "grid_policy.c",
        "",
        cells=len(grid),
        inputs=inputs.shape[1],
        modes=modes,
        letters=letters,
        least_memory=modes - len(strategy.actions),
    )
    return locate_code(grid) + constants(CHOICES=inputs[used[:-1]]) + tables + function
