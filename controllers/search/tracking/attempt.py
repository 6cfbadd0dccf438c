"""One attempt at a run: for given lengths and gains, choose the faces, and then polish the run."""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from controllers.guarantees.faces import Faces
from controllers.guarantees.request import Request
from controllers.guarantees.tracking.witness import Witness
from controllers.logic.tasks import split
from controllers.search.squares import Squares
from controllers.search.unrolling import NO, Unrolling
from transys.support.validation import Array

from .clearances import WISH, Clearances, ErrorModel, Rows
from .face_choice import FaceChoice
from .fitting import Fit, fit
from .response import Response, graded
from .scales import Scales
from .smoothing import RiskSharing, ending, roughness, smoothest

GOOD_SCORE, FAIR_SCORE, _NEARLY = 0.1, 0.02, -1.5
WORK, _FITS = 4000, 6  # in the choice of faces; and of the runs that it comes up with
_SHORT_OF_TIME = 1.0  # scales by which the faces are overstepped
_UNHURRIED = 5
_MARKS = 48  # steps at which choices are made, in the prefix and again in the loop
_ROUNDS = 4  # of moving the run, and choosing its faces again


class Layout:
    """The lengths of a run, with what does not depend on the gains.

    The task is met by ``deadline``, and F G terms hold from ``settled``. The inputs are free for a
    while after both, to bring the run to rest; for longer, if it is ``unhurried``.
    For ``lines`` see ``Unrolling``.
    """

    def __init__(
        self,
        request: Request,
        faces: Faces,
        scales: Scales,
        K: Array,
        *,
        deadline: int,
        settled: int,
        period: int,
        lines: bool,
        unhurried: bool = False,
    ) -> None:
        self.faces, self.deadline, self.settled = faces, deadline, settled
        self.formula = split(request.parsed)
        prefix = deadline + (deadline // 3 + 8) * (_UNHURRIED if unhurried else 1)
        self.response = Response(request, scales, K, prefix, period)
        marks = graded(deadline + 1, _MARKS).tolist()
        marks += range(deadline, prefix, max(deadline // _MARKS, 1)) if self.formula.lasting else []
        marks += range(prefix, prefix + period, math.ceil(period / _MARKS))
        lengths = {"prefix": prefix, "period": period, "deadline": deadline, "settled": settled}
        self.unrolling = Unrolling(self.formula, faces, marks=marks, lines=lines, **lengths)

    def under(self, K: Array) -> Layout:
        """The same, with another gain to bring the run to rest."""
        other, old = copy.copy(self), self.response
        other.response = Response(old.request, old.scales, K, old.prefix, old.period)
        return other


class Sketch(NamedTuple):
    """Corridors, and how well some run fits them. ``progress`` is its score; but below -1 it is
    mostly that of a run which may pass through obstacles. If that one fits, this is ``blocked``."""

    witness: Witness
    fit: Fit
    progress: float
    blocked: bool = False

    @property
    def fits(self) -> bool:
        """Whether the run would do if there were no error."""
        return self.fit.score > -1


class Draft(NamedTuple):
    """A polished run. ``risk`` is about its worst promise's, and ``blame`` weighs ``rows``.
    ``stray`` is how far it leaves, after a whole formula's deadline, where that wanted it."""

    witness: Witness
    parameters: Array
    risk: float
    roughness: float
    rows: Rows
    blame: Array
    stray: float = 0.0


class Attempt:
    """The searches for one layout and one pair of gains."""

    def __init__(self, layout: Layout, errors: ErrorModel) -> None:
        self.layout, self.errors = layout, errors
        whole = not layout.formula.lasting
        self.clearances = clearances = Clearances(
            layout.faces, layout.response, errors, whole=whole
        )
        self.allowed = clearances.request.allowed_risk()

    @functools.cached_property
    def _choice(self) -> FaceChoice:
        return FaceChoice(self.clearances, self.layout.unrolling, self.layout.deadline)

    def sketch(self, work: float = WORK, *, last_chance: bool = True) -> Sketch | None:
        """The best choice of faces found; if no run fits, that of the one that comes nearest.

        If the time is short even with no obstacles, only a ``last_chance`` is worth a search.
        """
        unrolling, best = self.layout.unrolling, None
        if unrolling.root is NO:
            return None
        if not unrolling.has_choices:
            return self.fitted(unrolling.witness(unrolling.unavoidable()))
        nearest, overstep = self._choice.nearest_miss()
        if last_chance or overstep < _SHORT_OF_TIME:
            for parameters in itertools.islice(self._choice.runs(work), _FITS):
                best = _better_of(best, self._near(parameters))
                if best is not None and best.fit.score >= 0:
                    break
        if best is None or not best.fits:
            best = _better_of(best, self._near(nearest))
        if best is None or best.fits:
            return best
        return best._replace(
            progress=-1 - overstep + (1 + best.fit.score) / 10, blocked=not overstep
        )

    @property
    def spent(self) -> float:
        """The work that went into the choice of faces."""
        return self._choice.spent if self.layout.unrolling.has_choices else 0.0

    def fitted(self, witness: Witness, like: Fit | None = None) -> Sketch | None:
        """The most comfortable run in these corridors. For ``like`` see ``fit``."""
        rows = self.clearances.of_witness(witness)
        found = fit(self.clearances, rows, self.layout.deadline, like)
        return None if found is None else Sketch(witness, found, found.score)

    def refitted(self, sketch: Sketch) -> Sketch | None:
        """A sketch for other gains, fitted to these. Other faces may suit them better."""
        found = self.fitted(sketch.witness, sketch.fit)
        if self.layout.unrolling.has_choices and found is not None and found.fit.score < 0:
            return _better_of(found, self._near(found.fit.parameters))
        return found

    def at_rest(self, witness: Witness) -> Fit | None:
        """The best rest point in these corridors. No run in them fits better, however long."""
        rows = self.clearances.of_witness(witness)
        last = rows.where(rows.sample == self.clearances.response.own - 1)
        return fit(self.clearances, last, self.layout.deadline)

    def against_rest(self) -> str:
        """In words, what the lasting terms surely demand and no rest point meets, if anything. No
        length helps then."""
        unrolling, clearances = self.layout.unrolling, self.clearances
        if clearances.whole or unrolling.root is NO:
            return ""
        found = self.at_rest(unrolling.witness(unrolling.unavoidable()))
        if found is None or found.score > -1:
            return "" if found else "the inputs' limits"
        worst = np.argsort(-found.blame)[:2]
        named = (clearances.named(found.rows, row) for row in worst if found.blame[row] > 1e-3)
        return " and ".join(named)

    def is_held_back_by_its_end(self, sketch: Sketch | None) -> bool:
        """Whether no run fits, and some of the blame is on the steps after the prefix."""
        if sketch is None or sketch.fits:
            return sketch is None and self.layout.unrolling.root is not NO
        response, fit = self.clearances.response, sketch.fit
        return bool(fit.blame[response.steps[fit.rows.sample] >= response.prefix].sum() > 0.01)

    def _near(self, parameters: Array) -> Sketch | None:
        """The faces that suit a run; and then those that suit the run that fits them best."""
        best = self.fitted(self._choice.witness(parameters))
        for _ in range(_ROUNDS):
            if best is None or not _NEARLY < best.fit.score < FAIR_SCORE:
                break
            witness = self._choice.witness(best.fit.parameters)
            if _same(witness, best.witness) or (again := self.fitted(witness)) is None:
                break
            if again.fit.score < best.fit.score + 1e-3:
                return _better_of(best, again)
            best = again
        return best

    def polished(self, sketch: Sketch) -> Draft | None:
        """The smoothest run found with no more than the allowed risk, or else the safest."""
        best, unrolling = self._draft(sketch.witness, sketch.fit), self.layout.unrolling
        for _ in range(_ROUNDS if unrolling.has_choices else 0):
            if best is None:
                break
            if _same(witness := self._choice.witness(best.parameters), best.witness):
                break
            again = self._draft(witness, sketch.fit._replace(parameters=best.parameters))
            if again is None or not self._better(again, best):
                break
            best = again
        if best is None or not self.clearances.whole or best.risk > self.allowed:
            return best
        parameters, stray = ending(self.clearances, best.witness, best.parameters)
        return best._replace(parameters=parameters, stray=stray)

    def _better(self, draft: Draft, other: Draft) -> bool:
        if other.risk > self.allowed:
            return draft.risk < 0.999 * other.risk
        return draft.risk <= self.allowed and draft.roughness < 0.99 * other.roughness

    def _draft(self, witness: Witness, near: Fit) -> Draft | None:
        cost, best = roughness(self.clearances, witness), None
        for sharing, parameters in self._runs(witness, cost, near):
            if parameters is not None:
                risk, blame = sharing.risks(parameters)[1].max(), sharing.blame(parameters)
                risk = 0.0 if self.clearances.request.certain else risk
                draft = Draft(witness, parameters, risk, cost.at(parameters), sharing.rows, blame)
                if risk <= self.allowed:
                    return draft
                if best is None or risk < 0.95 * best.risk:
                    best = draft
        return best

    def _runs(
        self, witness: Witness, cost: Squares, near: Fit
    ) -> Iterator[tuple[RiskSharing, Array | None]]:
        """Runs in these corridors, the most desirable first. After a whole formula's deadline we
        wish to stay where it ended, and failing that to keep the inputs in range."""
        clearances, rows = self.clearances, self.clearances.of_witness(witness)
        comforts = [near.score / 2, 0.0] if near.score > 0 else [0.0]
        needs = [rows, rows.where(rows.promise != WISH)] if clearances.whole else [rows]
        for demanded in needs:
            sharing = RiskSharing(clearances, cost, demanded)
            wishes = [demanded]
            if clearances.whole and demanded is rows:
                wishes.insert(0, Rows.joined([rows, clearances.of_staying(witness)]))
            for comfort in comforts:
                for wished in wishes:
                    yield sharing, smoothest(clearances, witness, cost, wished, comfort)
            if not clearances.request.certain:
                yield sharing, sharing.share(self.allowed, near.parameters)


def _better_of(*sketches: Sketch | None) -> Sketch | None:
    return max(filter(None, sketches), key=lambda sketch: sketch.fit.score, default=None)


def _same(ours: Witness, theirs: Witness) -> bool:
    return all(np.array_equal(a[:2], b[:2]) for a, b in zip(ours, theirs, strict=True))
