"""The natural sizes of a problem's outputs, inputs and states, so that no unit matters."""

from __future__ import annotations

import numpy as np

from controllers.guarantees.faces import Faces
from controllers.guarantees.request import Request
from relations.linear.error_system import start_parts
from transys.support.validation import Array


class Scales:
    """A *column* is a direction of the regions' faces, or else an input.

    ``columns`` is half the narrowest gap between a direction's faces, or half an input's range.
    ``lowest`` and ``highest`` span a direction's faces and its start. ``states`` is about how far
    the inputs, the noise and the start move each state.
    """

    def __init__(self, request: Request, faces: Faces) -> None:
        plant, limits = request.plant, request.limits
        self.rows = faces.directions @ plant.H
        self.movable = limits.lower < limits.upper
        self.lowest, self.highest, outputs = self._spans(faces, self.rows @ request.estimate)
        half = limits.radius
        if not limits.bounded:
            half = np.where(np.isfinite(half), half, self._inputs_that_matter(request, outputs))
        self.inputs = np.where(self.movable, half, 0.0)
        self.columns = np.concatenate([outputs, np.where(self.movable, half, 1.0)])

        centre, radius, covariance = start_parts(plant.initial)
        sources = np.c_[plant.B * self.inputs, plant.F, plant.offset, np.diag(radius), centre]
        reach = _reach(plant.A, sources @ sources.T + covariance)
        self.states = np.exp2(np.round(np.log2(np.where(reach > 0, reach, 1))))

    @staticmethod
    def _spans(faces: Faces, start: Array) -> Array:
        spans = np.empty((3, len(start)))
        pieces = [own for parts in faces.parts.values() for own in parts]
        for row, origin in enumerate(start):
            places = [[f.sign * f.bound for f in own if f.row == row] for own in pieces]
            everything = [origin, *(place for own in places for place in own)]
            widths = [np.ptp(own) / 2 for own in places if own and np.ptp(own) > 0]
            lone = np.ptp(everything) / 2 or abs(origin) or 1.0
            spans[:, row] = min(everything), max(everything), min(widths, default=lone)
        return spans

    def _inputs_that_matter(self, request: Request, outputs: Array) -> Array:
        """For inputs with no limit: the size that crosses the regions within a few steps."""
        plant, span = request.plant, np.maximum(self.highest - self.lowest, outputs)
        moved, effect = plant.B, np.zeros(plant.input_dimension)
        for _ in range(len(plant.A) + 4):
            effect += abs(self.rows @ moved / span[:, None]).max(axis=0, initial=0)
            moved = plant.A @ moved
        return 1 / np.where(effect > 0, effect, 1)


def _reach(A: Array, forcing: Array) -> Array:
    """The root of the Gramian's diagonal over about 2n steps, with any growth taken out."""
    power, total = A / max(abs(np.linalg.eigvals(A)).max(), 1), forcing
    for _ in range(len(A).bit_length() + 1):
        total, power = total + power @ total @ power.T, power @ power
    return np.sqrt(abs(np.diag(total)))
