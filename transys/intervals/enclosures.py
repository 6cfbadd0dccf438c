"""Boxes that hold the successors of many cells, with as many substeps as each needs."""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np

from transys.support.validation import Array, Indices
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
        self._prepared: dict[tuple[int, bool, bool], tuple[Program, Array]] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_prepared": {}}

    def _run(
        self,
        substeps: int,
        centres: Array,
        actions: Indices,
        *,
        halved: bool = False,
        model: bool = False,
    ) -> Array:
        """``centres`` has a row for each axis."""
        if (key := (substeps, halved, model)) not in self._prepared:
            build = _model_program if model else _box_program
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
        program, prepared = self._prepared[key]
        varying = np.zeros((len(centres), 2, len(actions)))
        varying[:, 0] = centres
        return program.run(varying, prepared, actions)

    def tuned(self, centres: Array, actions: Indices) -> Enclosures:
        """The same, but beginning with the substeps that most of these pairs end with."""
        needed = self._refined(centres, actions, halved=False)[1]
        substeps = int(np.quantile(needed, 0.4, method="lower"))
        return Enclosures(
            self.dynamics, self.inputs, self.radius, self.disturbance, self.unit, substeps
        )

    def boxes(self, centres: Array, actions: Indices) -> Array:
        """By axis, the middles and the radii. They are NaN where nothing could be proved."""
        found, n = self._refined(centres, actions, halved=False)[0], self.dynamics.states
        failed = np.flatnonzero(~_known(found[:n]) & _known(found[-1:]))
        if failed.size and n <= _MAX_SPLIT_AXES:  # a smaller box may stay clear of a pole
            signs = itertools.product(*([-0.5, 0.5] if r else [0] for r in self.radius))
            halves = [centres[:, failed] + (self.radius * sign)[:, None] for sign in signs]
            parts = np.array(
                [self._refined(at, actions[failed], halved=True)[0][:n] for at in halves]
            )
            low, high = (
                (parts[:, :, 0] - parts[:, :, 1]).min(axis=0),
                (parts[:, :, 0] + parts[:, :, 1]).max(axis=0),
            )
            found[:n, 0, failed] = (low + high) / 2
            found[:n, 1, failed] = (high - low) / 2 + 2.0**-50 * (abs(low) + abs(high))
        return found[:n]

    def _refined(self, centres: Array, actions: Indices, *, halved: bool) -> tuple[Array, Indices]:
        """The outputs of the box program, and the substeps that each pair got."""
        n, substeps = self.dynamics.states, self.substeps
        found, used = (
            self._run(substeps, centres, actions, halved=halved),
            np.full(len(actions), substeps),
        )
        open_ = np.flatnonzero(~(found[n, 0] <= _TIGHT))
        open_ = open_[_known(found[-1:, :, open_])]
        while open_.size and self.dynamics.duration is not None and substeps < MAX_SUBSTEPS:
            if 2 * len(self._prepared[substeps, halved, False][0]) > _MAX_INSTRUCTIONS:
                break
            substeps, before = 2 * substeps, found[:, :, open_]
            again = self._run(substeps, centres[:, open_], actions[open_], halved=halved)
            widths = [
                (np.where(_known(box[:n]), (box[:n, 1] / self.unit[:, None]).sum(axis=0), np.inf))
                for box in (before, again)
            ]
            better = widths[1] < widths[0]
            found[:, :, open_[better]], used[open_[better]] = again[:, :, better], substeps
            with np.errstate(invalid="ignore"):
                # With no linear part to compare with, go on while the box itself shrinks.
                gaining = np.where(
                    np.isfinite(before[n, 0]),
                    again[n, 0] < _WORTH_IT * before[n, 0],
                    widths[1] < widths[0] - _TIGHT,
                )
            open_ = open_[(gaining & ~(again[n, 0] <= _TIGHT)) | np.isinf(np.minimum(*widths))]
        return found, used

    def models(self, centres: Array, actions: Indices) -> tuple[Array, Array, Array]:
        """The box; and a ball c and a matrix of balls V, such that the successors of a centre plus
        d are in c + V d."""
        n, found = self.dynamics.states, self._run(self.substeps, centres, actions, model=True)
        return found[:n], found[n : 2 * n], found[2 * n :].reshape(n, n, 2, -1)


def _known(balls: Array) -> Indices:
    return np.isfinite(balls.sum(axis=(0, 1)))
