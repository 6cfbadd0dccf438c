"""One attempt at a run: for given lengths and gains, choose the faces, and then polish the run."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from controllers.guarantees.faces import Faces
from controllers.guarantees.request import Request
from controllers.guarantees.tracking.witness import Witness
from controllers.logic.tasks import split
from controllers.search.clock import Clock
from transys.support.validation import Array

from .clearances import WISH, Clearances, ErrorModel, Rows
from .face_choice import FaceChoice
from .fitting import Fit, fit
from .response import Response, graded
from .scales import Scales
from .smoothing import RiskSharing, Squares, roughness, smoothest
from .unrolling import NO, Demand, Unrolling

GOOD_SCORE, FAIR_SCORE = 0.1, 0.02
_FRESH_STARTS, _WORTH_A_FRESH_START = 3, 0.1
_FEW_NODES, _MANY_NODES = 50, 1000  # of HiGHS's search
_MARKS = 48  # steps at which choices are made, in the prefix and again in the loop
_ROUNDS = 4  # of moving the run, and choosing its faces again


class Layout:
    """The lengths of a run, with what does not depend on the gains.

    The task is met by ``deadline``, and F G terms hold from ``settled``. The inputs are free for a
    while after both, to bring the run to rest.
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
    ) -> None:
        self.faces, self.deadline, self.settled = faces, deadline, settled
        self.formula, prefix = split(request.parsed), deadline + deadline // 3 + 8
        self.response = Response(request, scales, K, prefix, period)
        self._lengths = {
            "prefix": prefix,
            "period": period,
            "deadline": deadline,
            "settled": settled,
        }
        self.marks = graded(deadline + 1, _MARKS).tolist()
        self.marks += range(deadline, prefix, max(deadline // _MARKS, 1))
        self.marks += range(prefix, prefix + period, math.ceil(period / _MARKS))
        self.unrolling = self.unrolled(self.marks)

    def unrolled(self, marks: list[int], *, relaxed: bool = False) -> Unrolling:
        """The formula, with choices at these steps."""
        return Unrolling(self.formula, self.faces, marks=marks, relaxed=relaxed, **self._lengths)


class Sketch(NamedTuple):
    """Corridors, and how well some run fits them. ``progress`` is its score; or, if that is
    below -1, that of a run which may pass through obstacles, up to -1."""

    witness: Witness
    fit: Fit
    progress: float


class Draft(NamedTuple):
    """A polished run. ``risk`` is about its worst promise's, and ``blame`` weighs ``rows``."""

    witness: Witness
    parameters: Array
    risk: float
    roughness: float
    rows: Rows
    blame: Array


class Attempt:
    """The searches for one layout and one pair of gains."""

    def __init__(self, layout: Layout, errors: ErrorModel, clock: Clock) -> None:
        self.layout, self.errors, self.clock = layout, errors, clock
        whole = not layout.formula.lasting
        self.clearances = clearances = Clearances(
            layout.faces, layout.response, errors, whole=whole
        )
        self._rows = functools.cache(
            lambda face, slots: clearances.of_face(face, clearances.response.samples_at(slots))
        )
        self.allowed = self.clearances.request.allowed_risk()

    def sketch(self, *, near_miss: bool) -> Sketch | None:
        """The best choice of faces found. If no run fits, ``near_miss`` asks how near one comes."""
        layout = self.layout
        if layout.unrolling.root is NO:
            return None
        # With no marks each goal is met as late as it may be, which is quick to try, and is the
        # smoothest where it works.
        best, choices = None, layout.unrolling.has_choices
        if layout.response.period == 1 or not choices:
            simple = layout.unrolled([])
            best = self._chosen(simple, least=-np.inf, enough=GOOD_SCORE, nodes=_FEW_NODES)
        if not choices:
            return best or self._chosen(layout.unrolling)
        for _ in range(_FRESH_STARTS):
            score = -np.inf if best is None else best.fit.score
            if score >= FAIR_SCORE:
                return best
            least = max(score + _WORTH_A_FRESH_START, -1)
            found = self._chosen(layout.unrolling, least=least, enough=None, nodes=_MANY_NODES)
            if found is None or found.fit.score <= score:
                break
            best = self._improved(found)
            if best.fit.score >= 0:
                return best
        fits = best is not None and best.fit.score > -1
        return self._nearest_miss(best) if near_miss and not fits else best

    def _chosen(self, unrolling: Unrolling, **search: Any) -> Sketch | None:
        """The sketch with the faces that a search picks; see ``FaceChoice.solve``."""
        if unrolling.root is NO:
            return None
        parameters: Array | None = np.zeros(self.layout.response.parameters)
        if unrolling.has_choices:
            choice = FaceChoice(self.clearances, unrolling, self.layout.deadline)
            parameters = choice.solve(self.clock, **search)
        return None if parameters is None else self.fitted(self._witness(unrolling, parameters))

    def _nearest_miss(self, best: Sketch | None) -> Sketch | None:
        """No run fits. How near one comes, if it may pass through obstacles, tells whether a longer
        run would help."""
        relaxed = self.layout.unrolled(self.layout.marks, relaxed=True)
        free = self._chosen(relaxed, least=-np.inf, enough=-1.0, nodes=_FEW_NODES)
        if free is None:
            return best
        near = self.fitted(self._witness(self.layout.unrolling, free.fit.parameters))
        best = max(filter(None, (near, best)), key=lambda sketch: sketch.fit.score, default=None)
        return best and best._replace(progress=max(best.progress, min(free.progress, -1)))

    def fitted(self, witness: Witness) -> Sketch | None:
        """The most comfortable run in these corridors."""
        found = fit(self.clearances, self.clearances.of_witness(witness), self.clock)
        return None if found is None else Sketch(witness, found, found.score)

    def _improved(self, sketch: Sketch) -> Sketch:
        """Choose again among the faces near the run, while that helps."""
        for _ in range(_ROUNDS):
            if (score := sketch.fit.score) >= FAIR_SCORE:
                break
            near = {"near": sketch.fit.parameters, "nodes": _FEW_NODES, "enough": GOOD_SCORE}
            again = self._chosen(self.layout.unrolling, least=max(score + 0.01, -1), **near)
            if again is None or again.fit.score <= score:
                break
            sketch = again
        return sketch

    def _witness(self, unrolling: Unrolling, parameters: Array) -> Witness:
        """The faces with the least risk for a run, and of those the furthest from it."""
        clearances, response = self.clearances, self.clearances.response
        values = response.values(parameters)
        tie_break = 1e-3 * self.allowed or 1e-9

        def cost(demand: Demand) -> float:
            if not unrolling.has_choices:
                return 0.0
            rows = self._rows(demand.face, demand.slots)
            room = clearances.room(rows, values)
            depth = room / clearances.scale[demand.face.row]
            nearness = tie_break * np.exp(-4 * np.maximum(depth, 0)) + np.maximum(-depth, 0)
            return float(np.sum(clearances.risk(room, rows.std) + nearness))

        return unrolling.witness(unrolling.cheapest(cost))

    def polished(self, sketch: Sketch) -> Draft | None:
        """The smoothest run found with no more than the allowed risk, or else the safest."""
        best, unrolling = self._draft(sketch.witness, sketch.fit.score), self.layout.unrolling
        for _ in range(_ROUNDS if unrolling.has_choices else 0):
            if best is None:
                break
            witness = self._witness(unrolling, best.parameters)
            if all(
                np.array_equal(a[:2], b[:2]) for a, b in zip(witness, best.witness, strict=True)
            ):
                break
            again = self._draft(witness, sketch.fit.score)
            if again is None or not self._better(again, best):
                break
            best = again
        return best

    def _better(self, draft: Draft, other: Draft) -> bool:
        if other.risk > self.allowed:
            return draft.risk < 0.999 * other.risk
        return draft.risk <= self.allowed and draft.roughness < 0.99 * other.roughness

    def _draft(self, witness: Witness, score: float) -> Draft | None:
        cost, best = roughness(self.clearances, witness), None
        for sharing, parameters in self._runs(witness, cost, score):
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
        self, witness: Witness, cost: Squares, score: float
    ) -> Iterator[tuple[RiskSharing, Array | None]]:
        """Runs in these corridors, the most desirable first. After a whole formula's deadline we
        wish to stay where it ended, and failing that to keep the inputs in range."""
        clearances, rows = self.clearances, self.clearances.of_witness(witness)
        comforts = [score / 2, 0.0] if score > 0 else [0.0]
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
                yield sharing, sharing.share(self.allowed)
