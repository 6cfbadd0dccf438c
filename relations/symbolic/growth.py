"""A sampled test of the growth bound on which a nonlinear abstraction rests."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from relations.sampling import RandomChooser
from relations.verdict import Verdict
from transys import GridAbstraction
from transys.support.validation import Array, instance, integer
from transys.support.values import listing


@dataclass(frozen=True)
class Overshoot:
    """Under the input ``u`` and the disturbance ``w``, a state ``x`` of the cell at ``centre`` ends
    outside the box that was computed for that cell."""

    centre: Array
    x: Array
    u: Array
    w: Array

    def excess(self, abstraction: GridAbstraction) -> Array:
        """How far outside the box the state ends, along each axis."""
        from transys.abstraction.box_source import BoxSource

        system, grid, error = abstraction.system, abstraction.states, abstraction.measurement_error
        source = abstraction.source or BoxSource(
            system, grid, abstraction.input_points, abstraction.disturbance, error
        )
        action = np.flatnonzero((abstraction.input_points == self.u).all(axis=1))[:1]
        image, radius = source.method.boxes(self.centre[:, None], action)[..., 0].T
        reach = radius + source.margin(abs(image) + radius) - error
        return abs(grid.difference(system.disturbed(self.x, self.u, self.w), image)) - reach

    def replay(self, abstraction: Any) -> bool:
        """Whether it still does, for this abstraction or that of this relation."""
        return bool((self.excess(getattr(abstraction, "abstract", abstraction)) > 0).any())


def random_move(
    abstraction: GridAbstraction, chooser: RandomChooser
) -> tuple[int, int, Array, Array] | None:
    """A cell, an input that it enables, a true state that may be seen in it, and a disturbance."""
    grid, rng = abstraction.states, chooser.rng
    cell, actions = chooser.index(len(grid)), rng.integers(len(abstraction.inputs), size=32)
    enabled = actions[abstraction.arena.fan_out(np.full(actions.size, cell), actions) > 0]
    if not enabled.size:
        return None
    within, push = np.reshape([chooser.between(-1, 1) for _ in range(2 * grid.dimension)], (2, -1))
    x = grid.point(cell) + within * (grid.width / 2 + abstraction.measurement_error)
    for axis in grid.periodic:
        x[axis] += rng.integers(-1, 2) * (grid.upper[axis] - grid.lower[axis])
    return cell, int(enabled[0]), x, push * abstraction.disturbance


def check_growth_bound(
    abstraction: GridAbstraction, *, samples: int = 500, seed: int = 0
) -> Verdict:
    """Move random states, most on a cell's edge, with an accurate solver, and see that each lands
    in its cell's box. This catches a wrong growth bound, too few substeps, or an axis that is not
    periodic. It proves nothing."""
    instance("abstraction", abstraction, GridAbstraction)
    chooser, tried = RandomChooser(integer("seed", seed)), 0
    for _ in range(integer("samples", samples, 1)):
        if (move := random_move(abstraction, chooser)) is None:
            continue
        (cell, action, x, w), tried = move, tried + 1
        case = Overshoot(abstraction.states.point(cell), x, abstraction.input_points[action], w)
        if ((excess := case.excess(abstraction)) > 0).any():
            detail = (
                f"under the input {listing(case.u)}, the state {listing(x)} ends "
                f"{excess.max():.3g} outside its cell's box along axis {excess.argmax()}; the "
                "growth bound is too small, or there are too few substeps"
            )
            return Verdict.failure("growth bound", detail, case)
    if not tried:
        raise ValueError(
            "no sampled cell has an input that stays on the grid, so nothing was tested"
        )
    return Verdict.sampled(f"{tried} states landed in their cells' boxes", *abstraction.assumptions)
