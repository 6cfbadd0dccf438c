"""Boxes that hold the successors of many cells, with as many substeps as each needs.

Every box comes from ``steps``, which proves it for any number of substeps, or gives NaN. So this
file only chooses among sound answers. It doubles the substeps while that narrows a box. Where there
is still none, it halves the cell along each axis: the halves overlap and cover the cell, so a box
around all of theirs holds its successors. One NaN among them leaves the cell with no box.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from transys.support.validation import Array, Indices, Mask
from transys.tracing.graph import Graph

from .expressions import total
from .program import Program
from .steps import Field, Step

MAX_SUBSTEPS = 256
_MAX_INSTRUCTIONS = 40_000  # in a program that is only tried for the sake of tightness
_TIGHT = 0.15  # cells: a box that is looser than this is tried again with twice the substeps,
_WORTH_IT = 0.7  # for as long as that cuts its looseness to this share
_MAX_SPLIT_AXES = 4


class Dynamics(NamedTuple):
    """A traced map; or with a ``duration``, the right-hand side of a sampled ODE."""

    graph: Graph
    states: int
    inputs: int
    duration: float | None

    def field(self) -> Field:
        """Its expressions."""
        return _field(self)


@functools.lru_cache(16)
def _field(dynamics: Dynamics) -> Field:
    return Field(dynamics.graph, dynamics.states, dynamics.inputs)


def _step(dynamics: Dynamics, substeps: int, disturbed: bool) -> Step:
    if dynamics.duration is None:
        return dynamics.field().map_step(disturbed=disturbed)
    return dynamics.field().ode_step(dynamics.duration, substeps, disturbed=disturbed)


@functools.lru_cache(64)
def _box_program(dynamics: Dynamics, substeps: int, disturbed: bool) -> Program:
    """The box, by how many cells it is wider than the linear part explains, and ``start``."""
    field, step = dynamics.field(), _step(dynamics, substeps, disturbed)
    excess = []
    for box, row, pushed, unit in zip(step.box, step.V, step.pushed, field.unit, strict=True):
        linear = total(v("middle")("size") * r for v, r in zip(row, field.radius, strict=True))
        excess.append((box("radius") - linear - pushed("radius")) / unit)
    return Program([*step.box, total(entry("size") for entry in excess), step.start], field.x)


@functools.lru_cache(16)
def _model_program(dynamics: Dynamics, substeps: int, disturbed: bool) -> Program:
    """The box, the centre's successor plus the rest, and V."""
    step = _step(dynamics, substeps, disturbed)
    moved = [centre + rest for centre, rest in zip(step.centre, step.rest, strict=True)]
    return Program([*step.box, *moved, *itertools.chain(*step.V)], dynamics.field().x)


_Builder = Callable[[Dynamics, int, bool], Program]


class _Attempt(NamedTuple):
    """The outputs of ``_box_program``, with a last axis for the pairs of a centre and an input."""

    balls: Array  # by axis, the middles and the radii
    excess: Array  # in cells
    defined: Mask  # whether f is so at the centre; if not, nothing more is worth trying


class Enclosures:
    """For boxes of one ``radius``, under the rows of ``inputs``. ``unit`` is the size of a cell.

    The result for a centre and an input does not depend on what else is asked with it.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        inputs: Array,
        radius: Array,
        disturbance: Array,
        unit: Array,
        substeps: int = 1,
    ) -> None:
        self.dynamics, self.inputs, self.radius = dynamics, inputs, radius
        self.disturbance, self.unit, self.substeps = disturbance, unit, substeps
        self._prepared: dict[tuple[_Builder, int, bool], tuple[Program, Array]] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_prepared": {}}

    def _program(self, build: _Builder, substeps: int, halved: bool) -> tuple[Program, Array]:
        """A program, and what its lanes share."""
        if (key := (build, substeps, halved)) not in self._prepared:
            program = build(self.dynamics, substeps, bool(self.disturbance.any()))
            # A little more than half covers the round-off of the halves' centres.
            radius = self.radius * (0.5 + 1e-3) if halved else self.radius
            values = {
                "u": self.inputs.T,
                "radius": radius,
                "w": self.disturbance,
                "unit": self.unit,
            }
            self._prepared[key] = (
                program,
                program.prepare(len(self.inputs), lambda kind, k: values[kind][k]),
            )
        return self._prepared[key]

    def _run(
        self, build: _Builder, substeps: int, centres: Array, actions: Indices, *, halved: bool
    ) -> Array:
        """``centres`` has a row for each axis."""
        program, prepared = self._program(build, substeps, halved)
        varying = np.zeros((len(centres), 2, len(actions)))
        varying[:, 0] = centres
        return program.run(varying, prepared, actions)

    def _attempt(self, substeps: int, centres: Array, actions: Indices, halved: bool) -> _Attempt:
        found = self._run(_box_program, substeps, centres, actions, halved=halved)
        balls, ((excess, _), start) = found[:-2], found[-2:]
        return _Attempt(balls, excess, _known(start[None]))

    def tuned(self, centres: Array, actions: Indices) -> Enclosures:
        """The same, but beginning with the substeps that most of these pairs end with."""
        _, needed = self._refined(centres, actions, halved=False)
        substeps = int(np.quantile(needed, 0.4, method="lower"))
        return Enclosures(
            self.dynamics, self.inputs, self.radius, self.disturbance, self.unit, substeps
        )

    def boxes(self, centres: Array, actions: Indices) -> Array:
        """By axis, the middles and the radii. They are NaN where nothing could be proved."""
        (balls, _, defined), _ = self._refined(centres, actions, halved=False)
        failed = np.flatnonzero(~_known(balls) & defined)
        if failed.size and len(balls) <= _MAX_SPLIT_AXES:  # a smaller box may stay clear of a pole
            balls[:, :, failed] = self._around_halves(centres[:, failed], actions[failed])
        return balls

    def _around_halves(self, centres: Array, actions: Indices) -> Array:
        """Boxes around those of each cell's halves."""
        signs = itertools.product(*([-0.5, 0.5] if r else [0] for r in self.radius))
        halves = [centres + (self.radius * sign)[:, None] for sign in signs]
        parts = [self._refined(at, actions, halved=True)[0].balls for at in halves]
        middles, radii = np.moveaxis(np.array(parts), 2, 0)
        low, high = (middles - radii).min(axis=0), (middles + radii).max(axis=0)
        radius = (high - low) / 2 + 2.0**-50 * (abs(low) + abs(high))
        return np.stack([(low + high) / 2, radius], axis=1)

    def _refined(
        self, centres: Array, actions: Indices, *, halved: bool
    ) -> tuple[_Attempt, Indices]:
        """For each pair, the narrowest attempt and its substeps."""
        substeps = self.substeps
        best = self._attempt(substeps, centres, actions, halved)
        used = np.full(len(actions), substeps)
        loose = np.flatnonzero(~(best.excess <= _TIGHT) & best.defined)
        while loose.size and self._may_double(substeps, halved):
            substeps *= 2
            old_excess, old_width = best.excess[loose], self._width(best.balls[:, :, loose])
            balls, excess, _ = self._attempt(substeps, centres[:, loose], actions[loose], halved)
            width = self._width(balls)
            better = width < old_width
            best.balls[:, :, loose[better]] = balls[:, :, better]
            best.excess[loose[better]], used[loose[better]] = excess[better], substeps
            with np.errstate(invalid="ignore"):
                # With no linear part to compare with, go on while the box itself shrinks.
                gaining = np.where(
                    np.isfinite(old_excess),
                    excess < _WORTH_IT * old_excess,
                    width < old_width - _TIGHT,
                )
            has_no_box = np.isinf(np.minimum(width, old_width))
            loose = loose[(gaining & ~(excess <= _TIGHT)) | has_no_box]
        return best, used

    def _may_double(self, substeps: int, halved: bool) -> bool:
        if self.dynamics.duration is None or substeps >= MAX_SUBSTEPS:
            return False
        program, _ = self._program(_box_program, substeps, halved)
        return 2 * len(program) <= _MAX_INSTRUCTIONS

    def _width(self, balls: Array) -> Array:
        """The sum of each box's radii, in cells; infinite where there is no box."""
        return np.where(_known(balls), (balls[:, 1] / self.unit[:, None]).sum(axis=0), np.inf)

    def models(self, centres: Array, actions: Indices) -> tuple[Array, Array, Array]:
        """The box; and a ball c and a matrix of balls V, such that the successors of a centre plus
        d are in c + V d. Those two mean nothing unless the box is finite."""
        n = self.dynamics.states
        found = self._run(_model_program, self.substeps, centres, actions, halved=False)
        box, moved, V = np.split(found, [n, 2 * n])
        return box, moved, V.reshape(n, n, 2, -1)


def _known(balls: Array) -> Mask:
    return np.isfinite(balls.sum(axis=(0, 1)))
