"""A corridor: for each step, a polytope of outputs. It is the witness that a formula is met.

The proof of a design has two halves, which meet here. Every run that stays in the corridor meets
the formula, which is a matter of logic alone, and is decided in this file. And the plant is
unlikely to leave it, which ``risks`` bounds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers.guarantees.faces import Face, Faces
from controllers.logic.formula import Formula
from controllers.logic.semantics import truth
from controllers.logic.tasks import united
from relations.tracking.nominal_run import position
from transys.support.validation import Array, Indices, Mask


class Corridor(NamedTuple):
    """``lower[t] <= directions @ z(t) <= upper[t]``. After the last step it goes on at ``loop``."""

    lower: Array
    upper: Array
    loop: int

    @classmethod
    def everywhere(cls, length: int, loop: int, rows: int) -> Corridor:
        """The corridor that demands nothing, until ``demand`` narrows it."""
        return cls(np.full((length, rows), -np.inf), np.full((length, rows), np.inf), loop)

    @property
    def period(self) -> int:
        """The length of the loop."""
        return len(self.lower) - self.loop

    def demand(self, face: Face, steps: Indices | list[int]) -> None:
        """Narrow the corridor to ``face`` at these steps."""
        if face.sign > 0:
            self.upper[steps, face.row] = np.minimum(self.upper[steps, face.row], face.bound)
        else:
            self.lower[steps, face.row] = np.maximum(self.lower[steps, face.row], -face.bound)

    def at(self, steps: Indices | int) -> tuple[Array, Array]:
        """The bounds at any steps."""
        rows = position(steps, len(self.lower), self.loop)
        return self.lower[rows], self.upper[rows]

    def demanding_steps(self) -> Indices:
        """The steps that demand anything, within the first turn of the loop."""
        return np.flatnonzero(~((self.lower == -np.inf) & (self.upper == np.inf)).all(axis=1))

    def implies(self, formula: Formula, faces: Faces) -> Mask:
        """The steps from which every run in the corridor meets the formula."""
        length = len(self.lower)

        def within(face: Face) -> Mask:
            reach = self.upper[:, face.row] if face.sign > 0 else -self.lower[:, face.row]
            return reach <= face.bound

        def every(masks: list[Mask]) -> Mask:
            return np.all([np.ones(length, bool), *masks], axis=0)

        def some(masks: list[Mask]) -> Mask:
            return np.any([np.zeros(length, bool), *masks], axis=0)

        def literal(part: Formula) -> Mask:
            if part.operator == "in":  # within every face of some polytope in the union
                parts = faces.within(*(each.name for each in part.operands or [part]))
                return some([every([within(face) for face in own]) for own in parts])
            # Beyond some face of every part.
            return every(
                [some([within(face.opposite()) for face in own]) for own in faces.parts[part.name]]
            )

        return truth(united(formula), literal, length, self.loop)
