"""Where the straight line between two samples of a nominal run breaks what both must meet.

It informs, and is no part of a proof: every promise is about the samples.
"""

from __future__ import annotations

import numpy as np

from controllers.guarantees.faces import Faces
from controllers.guarantees.request import Requirement
from controllers.logic.formula import Formula
from controllers.logic.semantics import truth
from controllers.logic.tasks import split
from relations.tracking.nominal_run import NominalRun, position
from transys.support.validation import Array, Mask

from .corridor import Corridor
from .witness import Witness

_GRAZING = 1e-9  # a share of a line that is too short to count


def line_remarks(request: Requirement, run: NominalRun, witness: Witness) -> list[str]:
    """The report's warning, if there are such lines."""
    formula, lines, found = split(request.parsed), _Lines(request, run), []
    found += lines.that_break(formula.task, witness.task, witness.deadline)
    for term in formula.lasting:
        found += lines.that_break(term, witness.lasting, run.length)
    if not found:
        return []
    (step, atom), others = min(found, key=lambda line: line[0]), len({t for t, _ in found}) - 1
    more = f", as do {others} later ones" if others > 1 else ", as does a later one" * others
    return [
        f"WARNING: the straight line from step {step} to step {step + 1} of the run breaks "
        f"'{atom}'{more}. The promises are about the samples alone; a later deadline or a shorter "
        "sampling time may give a run that keeps clear"
    ]


class _Lines:
    """Those from each node of a run to the next."""

    def __init__(self, request: Requirement, run: NominalRun) -> None:
        self.request, self.run, self.steps = request, run, np.arange(run.length)
        self.faces = Faces(request.regions, len(request.plant.H))
        self.starts = run.x[:, : request.plant.H.shape[1]] @ request.plant.H.T
        self.ends = self.starts[run.node(self.steps + 1)]

    def that_break(self, term: Formula, corridor: Corridor, end: int) -> list[tuple[int, Formula]]:
        """The steps before ``end`` from which a line breaks a Boolean part that the term needs."""
        atoms = {str(atom): atom for atom in term.atoms()}
        at = position(self.steps, len(corridor.lower), corridor.loop)
        held = {name: corridor.implies(atom, self.faces)[at] for name, atom in atoms.items()}

        def holds_without(name: str, steps: Mask) -> bool:
            word = held | {name: held[name] & ~steps}
            named, run = term.renamed(str), self.run
            return bool(truth(named, lambda part: word[part.name], run.length, run.loop)[0])

        found = []
        for name, atom in atoms.items():
            for part in atom.operands if atom.operator == "&" else [atom]:
                broken = self._broken(part, held[name] & (self.steps < end))
                if broken.any() and not holds_without(name, broken):
                    steps = np.flatnonzero(broken).tolist()
                    needed = [t for t in steps if not holds_without(name, self.steps == t)]
                    found += [(step, part) for step in needed or steps]
        return found

    def _broken(self, atom: Formula, among: Mask) -> Mask:
        """Its truth changes only where a line crosses a face, so look between the crossings."""
        faces = [f for name in atom.literals() for own in self.faces.parts[name.name] for f in own]
        rows = np.array([face.row for face in faces], int)
        places: Array = np.array([face.sign * face.bound for face in faces])
        first, last = (z @ self.faces.directions[rows].T for z in (self.starts, self.ends))
        with np.errstate(all="ignore"):
            shares = (places - first) / (last - first)
        crossed, broken = (shares > 0) & (shares < 1), np.zeros(among.size, bool)
        among = among & self.request.meets(atom, self.starts) & self.request.meets(atom, self.ends)
        for step in np.flatnonzero(among & (crossed.sum(axis=1) > 1)):
            cuts = np.sort(shares[step, crossed[step]])
            middles = ((cuts[1:] + cuts[:-1]) / 2)[np.diff(cuts) > _GRAZING, None]
            points = self.starts[step] + middles * (self.ends[step] - self.starts[step])
            broken[step] = not self.request.meets(atom, points).all()
        return broken
