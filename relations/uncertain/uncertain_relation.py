"""The relation between one nominal run and every plant in ranges of parameters."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relations.linear.ellipsoids import holds_error
from relations.tracking.nominal_run import NominalRun
from relations.tracking.tracking_error import Deviation
from relations.tracking.tracking_relation import TrackingRelation
from transys import Box, CertificationError, FilteredPlant, LTISystem, RandomVector
from transys.geometry.distributions import Start
from transys.observers.filtered import FilterState
from transys.support.validation import Array
from transys.support.values import counted
from transys.uncertain.family import Family, matrices_of
from transys.uncertain.filtered import FilteredFamily

from .closed_loop import NoiseBounds
from .partition import Partition
from .uncertain_error import Problem, enclosed, past_a_limit

_HALVINGS, _MOST_HALVED = 3, 16


class UncertainRelation(TrackingRelation):
    """A ``TrackingRelation`` for each plant of ``family``, all with one run and one interface.

    The node of step t is related to the states at that step whose parameters are in range, and
    whose (x, x_hat, y) is within the moments that those parameters' own closed loop has then.
    ``epsilon`` holds for them all, and ``partition`` is its certificate.

    ``plant`` is the one at the centre, with the start. The observer's model has its states, and
    then constant loads, whose estimates give integral action. ``K``, ``L``, ``M`` and ``estimate``
    are the parts for the plant's states.
    """

    concrete: FilteredFamily
    family: Family

    def __init__(
        self,
        family: Family,
        plant: LTISystem,
        run: NominalRun,
        filtered: FilteredPlant,
        K: ArrayLike,
        partition: Partition,
    ) -> None:
        _require_alike(family, plant, filtered.plant)
        self.family, self.partition = family, partition
        self._link(plant, run, FilteredFamily(family, plant.initial, filtered), K)

    def _problem(self, noise: Box | None, initial: Start) -> Problem:
        bounds = noise_bounds(self.family, self.plant, noise)
        return Problem(self.family, initial, bounds, self.run, self.concrete, self.interface.K)

    def _deviations(
        self, weights: Array, steps: int | None, noise: Box | None, initial: Start, exact: bool
    ) -> Iterator[Deviation]:
        """One for each box. Round-off is always counted. Boxes that served a finite task may be too
        wide for a bound that holds for ever, and are then halved."""
        partition, problem = self.partition, self._problem(noise, initial)
        if reason := self._obstacle(problem, steps):
            raise CertificationError(reason)
        for halvings_left in reversed(range(1 + _HALVINGS * (steps is None))):
            too_wide = []
            for number, box in enumerate(enclosed(problem, partition, weights, steps)):
                if box.deviation is None:
                    too_wide.append(number)
                else:
                    yield box.deviation
            if not too_wide:
                return
            partition = partition.of_boxes(partition.lower[too_wide], partition.upper[too_wide])
            if not halvings_left or len(too_wide) > _MOST_HALVED:
                where = self.family.in_words(Box(partition.lower[0], partition.upper[0]))
                raise CertificationError(f"the loop's error is not bounded for {where}")
            partition = partition.halved(partition.widest(self.family.ranges))

    def _obstacle(self, problem: Problem, steps: int | None) -> str | None:
        partition = self.partition
        return partition.flaw(self.family.ranges) or past_a_limit(problem, partition, steps)

    def _is_certain(self, noise: Box | None) -> bool:
        return self._problem(noise, self.initial).certain

    def _why_unbounded(self) -> str:
        obstacle = self._obstacle(self._problem(None, self.initial), None)
        return obstacle or "some box's loop is not proved stable"

    def _the_plant(self) -> str:
        return (
            f"the plant is the traced model, at any constant {self.family.in_words()}; and it "
            "starts as given"
        )

    def _remarks(self) -> list[str]:
        loads = self.concrete.plant.state_dimension - self.plant.state_dimension
        boxes = len(self.partition)
        return [
            f"integral action, by estimating {counted(loads, 'constant load')}"
            if loads
            else "no integral action",
            f"proved over {boxes:,} {'box' if boxes == 1 else 'boxes'} of parameters; the "
            "stability margins are those of the plant at their centre",
        ]

    @cached_property
    def _plants(self) -> list[LTISystem]:
        """Some to simulate, corners among them."""
        return self.family.samples_like(self.plant)

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        """Whether the state's moments are within its own loop's, up to round-off."""
        state, run = self.concrete.state_of(concrete_state), self.run
        if abstract_state != run.node(state.step) or state.x[0] not in self.family.ranges:
            return False
        covering = self.concrete.state_of((state.x[0], self._covering_start))
        for node in run.node(np.arange(state.step)):
            covering = self.concrete.step(covering, self.interface(run.u[node], node, covering))
        ours, theirs = _stacked(covering), _stacked(state)
        return holds_error(ours.covariance, theirs - ours.mean, abs(ours.mean).max())

    def partners(self, abstract_state: Any) -> list[Any]:
        start = self.initial.centre if isinstance(self.initial, Box) else self.initial
        return [(self.family.ranges.centre, start)]

    def __repr__(self) -> str:
        return (
            f"<UncertainRelation: a run of {self.run.length:,} steps, and the plants with "
            f"{self.family.in_words()}>"
        )


def noise_bounds(family: Family, plant: LTISystem, noise: Box | None) -> NoiseBounds | None:
    """What the box ``noise``, of the centre ``plant``'s (w1, w2), says of every plant's."""
    if noise is None:
        return None
    split, source = plant.F.shape[1], plant.sampled_from
    process: Box | None = Box(noise.lower[:split], noise.upper[:split])
    if family.is_sampled:
        process = source.bound if source and source.enclosure == process else None
    if process is None or process.dimension != family.shapes.F[1]:
        raise ValueError(
            "for an uncertain plant from continuous time, process_noise must bound that model's "
            f"disturbance, with an axis for each of the {family.shapes.F[1]} columns of its F"
        )
    return NoiseBounds(process, Box(noise.lower[split:], noise.upper[split:]))


def _require_alike(family: Family, plant: LTISystem, model: LTISystem) -> None:
    """The proof takes the plant's H for all plants if theirs is constant."""
    (centre,), n = family.plants(family.ranges.centre), plant.state_dimension
    sizes = [(p.input_dimension, len(p.C), len(p.H)) for p in (centre, plant, model)]
    if (
        len(set(sizes)) > 1
        or centre.E.shape != plant.E.shape
        or not len(centre.A) == n <= len(model.A)
    ):
        raise ValueError("the plant, the observer's model and the uncertain plant differ in size")
    if [matrix.shape for matrix in matrices_of(centre)] != list(family.shapes):
        raise ValueError("the uncertain plant's matrices do not have the shapes of a plant's")
    if not (family.varies("H") or np.array_equal(centre.H, plant.H)):
        raise ValueError("the plant's H is not the uncertain plant's")


def _stacked(state: FilterState) -> RandomVector:
    parts = [RandomVector.of(part) for part in (state.x[1], state.estimate, state.y)]
    ends = np.cumsum([part.mean.size for part in parts])
    first, second, third = map(
        RandomVector.__matmul__, parts, np.split(np.eye(ends[-1]), ends[:-1])
    )
    return first + second + third
