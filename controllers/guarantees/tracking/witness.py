"""What two corridors prove of a formula, term by term."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers.guarantees.faces import Faces
from controllers.guarantees.plan import Shortfall
from controllers.logic.formula import Formula
from controllers.logic.tasks import Split, recurs_in, settles_in

from .corridor import Corridor


class Witness(NamedTuple):
    """``task`` demands nothing in its loop, and implies the part of the formula that a finite run
    can meet. ``lasting`` implies the other terms."""

    task: Corridor
    lasting: Corridor

    @property
    def deadline(self) -> int:
        """The step by which the task is decided."""
        return int(self.task.demanding_steps().max(initial=0))

    def require_implies(self, formula: Split, faces: Faces) -> None:
        """Raise ``Shortfall`` unless the corridors are as described above."""
        if (self.task.demanding_steps() >= self.task.loop).any():
            raise Shortfall("the task's corridor never ends")
        pairs = [(self.task, formula.task), *((self.lasting, term) for term in formula.lasting)]
        for corridor, term in pairs:
            if not corridor.implies(term, faces)[0]:
                raise Shortfall(f"a run in the corridor need not meet '{term}'")

    def schedule(self, term: Formula, faces: Faces) -> Schedule:
        """When the lasting corridor makes a term's Boolean part hold."""
        loop = self.lasting.loop
        if (atom := settles_in(term)) is not None:
            lapses = np.flatnonzero(~self.lasting.implies(atom, faces))
            return Schedule(atom, int(lapses.max(initial=-1)) + 1, 1)
        if (atom := recurs_in(term)) is not None:
            first = loop + int(self.lasting.implies(atom, faces)[loop:].argmax())
            return Schedule(atom, first, self.lasting.period)
        return Schedule(None, loop, 1)


class Schedule(NamedTuple):
    """``atom`` holds at the step ``first``, and every ``period`` steps from then on. A term with no
    such form has no atom: it is promised through the corridor itself, which repeats from ``first``.
    """

    atom: Formula | None
    first: int
    period: int
