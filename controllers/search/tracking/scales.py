"""The natural sizes of a problem's outputs, inputs and states, so that no unit matters."""

from __future__ import annotations

import numpy as np

from controllers.guarantees.faces import Faces
from controllers.guarantees.request import Request
from controllers.guarantees.unions import bounds_of
from controllers.logic.formula import Formula
from controllers.logic.tasks import united
from relations.linear.error_system import start_parts
from transys import LTISystem
from transys.support.deadline import checkpoint
from transys.support.validation import Array

# A face counts as no further off than this many times the way to go; and an input's range as no
# wider than this many times the size that matters. So a huge number does what infinity does.
_FAR_FACE, _WIDE_RANGE = 30.0, 100.0


class Scales:
    """A *column* is a direction of the regions' faces, or else an input.

    ``columns`` is half the narrowest gap between a direction's faces, or half an input's range.
    ``lowest`` and ``highest`` span a direction's faces and its start. ``states`` is about how far
    the inputs, the noise and the start move each state.
    """

    def __init__(self, request: Request, faces: Faces) -> None:
        plant, limits = request.plant, request.limits
        self.rows = faces.directions @ plant.H
        self._growth = max(abs(np.linalg.eigvals(plant.A)).max(), 1)
        self.movable = limits.lower < limits.upper
        self.lowest, self.highest, outputs, self._way = self._spans(request, faces)
        matters, half = self._inputs_that_matter(request, outputs), limits.radius
        unlimited = np.where(np.isfinite(matters), matters, 1)
        half = np.where(np.isfinite(half), np.minimum(half, _WIDE_RANGE * matters), unlimited)
        self.inputs = np.where(self.movable, half, 0.0)
        self.columns = np.concatenate([outputs, np.where(self.movable, half, 1.0)])

        centre, radius, covariance = start_parts(plant.initial)
        sources = np.c_[plant.B * self.inputs, plant.F, plant.offset, np.diag(radius), centre]
        reach = _reach(plant.A / self._growth, sources @ sources.T + covariance)
        self.states = np.exp2(np.round(np.log2(np.where(reach > 0, reach, 1))))

    def _spans(self, request: Request, faces: Faces) -> Array:
        """``lowest``, ``highest``, the outputs' scales, and the way to the furthest goal."""
        start, count = self.rows @ request.estimate, len(self.rows)
        wanted = {part.name for part in request.parsed.literals() if part.operator == "in"}

        def rooms(*names: str) -> Array:
            """By piece, side and row: the start's room to each face; negative beyond it."""
            bounds = [bounds_of(tuple(own), count) for own in faces.within(*names)]
            return np.reshape(bounds, (len(bounds), 2, count)) - [start, -start]

        room = np.concatenate([np.zeros((0, 2, count)), *map(rooms, faces.parts)])
        to_cross = [-own.min(axis=0) for name in wanted for own in rooms(name)]
        nearest = np.where(room != 0, abs(room), np.inf).min(axis=(0, 1), initial=np.inf)
        far = _FAR_FACE * np.max([nearest, self._blur(request), *to_cross], axis=0)

        def half_widths(*names: str) -> Array:
            """By piece and row; NaN where it has no two faces."""
            room = rooms(*names)
            half = np.minimum(room, far + np.maximum(-room[:, ::-1], 0)).sum(axis=1) / 2
            return np.where(np.isfinite(room).all(axis=1) & (half > 0), half, np.nan)

        def narrowest(formula: Formula) -> Array:
            """Of what must be met. Among alternatives the widest counts, so that one more of
            them, which the run need not use, asks for no finer control."""
            if formula.name:
                found = half_widths(*(part.name for part in formula.operands or [formula]))
            else:
                found = np.reshape([*map(narrowest, formula.operands)], (-1, count))
            pick = np.fmax if formula.operator in ("|", "in") else np.fmin
            return np.asarray(pick.reduce(found, axis=0, initial=np.nan))

        places = np.where(np.isfinite(room), np.clip(room * [[1], [-1]], -far, far), 0)
        lowest, highest = places.min(axis=(0, 1), initial=0), places.max(axis=(0, 1), initial=0)
        lone = np.where(highest > lowest, (highest - lowest) / 2, np.where(start, abs(start), 1))
        scale = narrowest(united(request.parsed)) if count else lone
        for face in faces.rates.values():
            scale[face.row] = np.fmin(scale[face.row], face.bound)
        way = np.max([np.zeros(count), *to_cross], axis=0)
        return np.array([start + lowest, start + highest, np.where(scale > 0, scale, lone), way])

    def crossing_time(self, plant: LTISystem, most: int) -> int:
        """The steps, up to ``most``, in which the inputs can move each direction as far as its
        furthest goal, or nearly as far as they ever can."""
        rows, leap = self.rows[self._way > 0], plant.A / self._growth
        if not (count := len(rows)):
            return 1
        while len(rows) < most * count:  # the rows of each step in turn
            checkpoint()
            rows, leap = np.vstack([rows, rows @ leap]), leap @ leap
        moved = abs(rows @ plant.B * self.inputs).sum(axis=1)
        reach = moved.reshape(-1, count)[:most].cumsum(axis=0)
        far_enough = np.minimum(self._way[self._way > 0], 0.9 * reach[-1])
        return int((reach >= far_enough).all(axis=1).argmax()) + 1

    def _blur(self, request: Request) -> Array:
        """About how far the start's doubt and one step's noise move each direction."""
        F, (_, radius, covariance) = request.plant.F, start_parts(request.plant.initial)
        doubt = np.sqrt(abs(((self.rows @ covariance) * self.rows).sum(axis=1)))
        doubt += abs(self.rows) @ radius
        if request.noise is None:
            return np.asarray(doubt + np.linalg.norm(self.rows @ F, axis=1))
        return doubt + abs(self.rows @ F) @ request.noise.radius[: F.shape[1]]

    def _inputs_that_matter(self, request: Request, outputs: Array) -> Array:
        """The size that crosses the regions within a few steps, with any growth taken out."""
        plant, span = request.plant, np.maximum(self.highest - self.lowest, outputs)
        moved, effect = plant.B, np.zeros(plant.input_dimension)
        for _ in range(len(plant.A) + 4):
            effect += abs(self.rows @ moved / span[:, None]).max(axis=0, initial=0)
            moved = plant.A @ moved / self._growth
        with np.errstate(divide="ignore"):
            return 1 / effect


def _reach(A: Array, forcing: Array) -> Array:
    """The root of the Gramian's diagonal over about 2n steps."""
    power, total = A, forcing
    for _ in range(len(A).bit_length() + 1):
        total, power = total + power @ total @ power.T, power @ power
    return np.sqrt(abs(np.diag(total)))
