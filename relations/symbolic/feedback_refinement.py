"""The relation between a grid abstraction and its system.

It holds if each cell's successors, under each input that it enables, hold those of all its states.
There are three cases:

- Traced dynamics. The successors are interval enclosures, so the claim holds if they are those of
  the system as it is now. It is traced again, and the table is worked out again.
- Affine dynamics. The radii that the kernels use are held against the system's own matrices.
- A bound of the user's, or a periodic axis that is not proved to be so. The claim is only sampled.

In each case some states are also moved by the system's own step, which can refute the claim.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from relations.base import SimulationRelation
from relations.interfaces import Interface
from relations.sampling import RandomChooser
from relations.verdict import Verdict
from transys import GridAbstraction
from transys.abstraction.grid_abstraction import STALE
from transys.continuous import AffineMaps
from transys.nonlinear import NonlinearSystem, SampledODE
from transys.support.validation import Array, instance, integer, vector
from transys.support.values import Immutable, listing

from .growth import check_growth_bound, random_move

_UNIT = 2.0**-53
_SOLVED_BESIDE_A_PROOF = 40
_PROVED = "each cell's successors hold those of all its points, under every enabled input"


@dataclass(frozen=True)
class Escape:
    """A state ``x`` of ``cell`` that ``action`` takes to ``successor``, which the cell misses."""

    cell: int
    action: int
    x: Array
    successor: Array

    def replay(self, relation: FeedbackRefinement) -> bool:
        """Whether the relation's abstraction still misses the successor."""
        return self._is_missed_by(relation.abstract)

    def _is_missed_by(self, abstraction: GridAbstraction) -> bool:
        cells = abstraction.successors(self.cell, self.action)
        return bool(cells) and abstraction.states.index(self.successor) not in cells


class FeedbackRefinement(Immutable, SimulationRelation):
    """Relates each cell to the states in it (Reissig, Weber and Rungger, 2017).

    Whatever the system can do under an input that a cell enables, the cell can do too, so this is
    an alternating simulation whose interface only looks the input up. ``epsilon`` bounds the
    distance from a state's output to that of its cell's centre.

    >>> from transys import Grid, LTISystem
    >>> FeedbackRefinement(GridAbstraction(LTISystem(1.2, 1), Grid(-1, 1, 0.1), [-1, 1])).verify()
    proved: ...
    """

    alternating = True
    abstract: GridAbstraction

    def __init__(self, abstraction: GridAbstraction) -> None:
        grid, system = (
            instance("abstraction", abstraction, GridAbstraction).states,
            abstraction.system,
        )
        reach = abs(system.output_matrix) @ (grid.width / 2 + 2 * grid.slack)
        epsilon = float(np.linalg.norm(reach)) * (1 + 1e-12)
        super().__init__(abstraction, system, epsilon, _InputLookup(abstraction))

    def quantise(self, x: Any) -> int | None:
        """The cell of a state."""
        return self.abstract.states.index(x)

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        return abstract_state is not None and self.quantise(concrete_state) == abstract_state

    def partners(self, abstract_state: Any) -> list[Array]:
        return [self.abstract.states.point(abstract_state)]

    def distance(self, abstract_state: Any, concrete_state: Any) -> float:
        grid = self.abstract.states
        gap = grid.difference(
            vector("state", concrete_state, grid.dimension), grid.point(abstract_state)
        )
        return float(np.linalg.norm(self.abstract.system.output_matrix @ gap))

    def verify(self, *, samples: int = 300, seed: int = 0) -> Verdict:
        """Move up to ``samples`` states by the system's own step, and prove the relation if that is
        possible.

        It is proved for traced dynamics with no bound of the user's, and for affine dynamics on a
        grid with no periodic axis. A sampled verdict includes ``check_growth_bound``.
        """
        abstraction, samples = self.abstract, integer("samples", samples, 1)
        if not abstraction.is_current(thoroughly=not abstraction.rests_on_a_bound):
            return Verdict.failure("dynamics", STALE, abstraction.system)
        provable = is_traced(abstraction) and not abstraction.assumed_periods
        if not (moved := real_moves(abstraction, samples, seed, few=provable)):
            return moved
        if provable and abstraction.source is not None:
            if not abstraction.table_is_that_of(abstraction.source):
                return Verdict.failure(
                    "transition", "the table is not that of the enclosures", None
                )
            return Verdict.proof(_PROVED, *abstraction.assumptions)
        if (maps := abstraction.affine_maps) is None:
            return check_growth_bound(abstraction, samples=samples, seed=seed)
        return self._prove(maps)

    def _prove(self, maps: AffineMaps) -> Verdict:
        """Compare the numbers that the kernels use with the system's, allowing for all round-off.

        In cell units a successor is within ``needed`` of the kernel's centre. Each float sum of k
        terms is off by at most k * 2^-53 of the sum of their magnitudes.
        """
        abstraction = self.abstract
        grid, error, boxes = (
            abstraction.states,
            abstraction.measurement_error,
            abstraction.arena.forward,
        )
        matrices, shifts, disturbance, scale = maps
        wide, gains = grid.width > 0, abs(matrices)
        image = matrices @ grid.lower + shifts - grid.lower
        reach = gains @ (grid.width / 2 + 2 * grid.slack + error) + disturbance + error
        size = gains @ grid.magnitude + scale + grid.magnitude + reach
        round_off = 8 * (grid.dimension + 8) * _UNIT * size
        enabled = np.isfinite(boxes.shifts).all(axis=1)
        bad = np.zeros(image.shape, bool)
        bad[:, ~wide] = (
            (gains @ (grid.width + error) + disturbance + error > 0) | (abs(image) > grid.slack)
        )[:, ~wide]
        if wide.any():
            step, last = grid.step[wide], np.array(grid.shape)[wide] - 1
            slope = abs(matrices[:, wide][..., wide] * step / step[:, None] - boxes.matrices) @ last
            offset = abs(image[:, wide] / step + 0.5 - boxes.shifts)
            needed = (reach + round_off + grid.slack)[:, wide] / step + slope + offset
            bad[:, wide] = ~(needed <= boxes.radii)
        if (found := np.argwhere(bad & enabled[:, None])).size:
            action, axis = found[0].tolist()
            detail = f"under input number {action}, the successors are too narrow along axis {axis}"
            return Verdict.failure("transition", detail, {"action": action, "axis": axis})
        return Verdict.proof(_PROVED, *abstraction.assumptions)


def is_traced(abstraction: GridAbstraction) -> bool:
    """Whether its successors are enclosures of traced equations."""
    return isinstance(abstraction.system, NonlinearSystem) and not abstraction.rests_on_a_bound


def real_moves(
    abstraction: GridAbstraction, samples: int = 300, seed: int = 0, *, few: bool
) -> Verdict:
    """Whether random states land in their cells' successors. Beside a proof, ``few`` are moved if
    each takes an ODE's solver."""
    chooser, system = RandomChooser(integer("seed", seed)), abstraction.system
    if few and isinstance(system, SampledODE):
        samples = min(samples, _SOLVED_BESIDE_A_PROOF)
    for cell, action, x, w in filter(
        None, (random_move(abstraction, chooser) for _ in range(samples))
    ):
        u = abstraction.input_points[action]
        seen = abstraction.measurement_error * [chooser.between(-1, 1) for _ in x]
        escape = Escape(cell, action, x, system.disturbed(x, u, w) + seen)
        if escape._is_missed_by(abstraction):
            detail = (
                f"input {listing(u)} takes {listing(x)} to {listing(escape.successor)}, which its "
                "cell misses"
            )
            return Verdict.failure("transition", detail, escape)
    return Verdict.sampled("random states landed in their cells' successors")


class _InputLookup(Interface):
    def __init__(self, abstraction: GridAbstraction) -> None:
        self.abstraction = abstraction

    def __call__(self, action: Any, abstract_state: Any, concrete_state: Any) -> Array:
        return self.abstraction.input_points[action]
