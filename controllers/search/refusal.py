"""What a search that needs no grid from the user came to, and how to say that it fell short."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controllers.guarantees.faces import Faces
from controllers.guarantees.impossible.ceilings import impossibility
from controllers.guarantees.plan import Plan
from controllers.guarantees.request import Request
from controllers.logic.tasks import look_ahead
from relations import SimulationRelation
from relations.linear.error_system import start_parts
from transys import LTISystem, Unrealizable
from transys.support.values import listing

_LEAST_USEFUL = 0.01
_QUICK_TO_REFUTE = 200  # states; with more, a proof of impossibility would overrun the time limit
_REPEATABLE = 1.01  # a search for a lower confidence takes another path, so name a little less


class Outcome(NamedTuple):
    """The best ``plan`` found, with its ``relation``; if it falls short, its ``limit`` in words.

    ``suspects`` are requests for single plants of an uncertain one, each after words that name it.
    If one of them is impossible, so is the whole. Unless ``noise_counts``, less noise would not
    have helped. ``advice`` names something else that may.
    """

    plan: Plan | None
    relation: SimulationRelation | None
    limit: str
    timed_out: bool
    suspects: Sequence[tuple[str, Request]] = ()
    noise_counts: bool = True
    advice: str = ""

    @property
    def risk(self) -> float:
        """That of the plan's worst promise."""
        return 1.0 if self.plan is None else max(self.plan.risk, self.plan.input_risk)


def refusal(request: Request, outcome: Outcome, seconds: float) -> Unrealizable:
    """The error for a request that no plan meets."""
    wanted = "with certainty" if request.certain else f"at confidence {request.confidence:.12g}"
    best = None if request.certain else _rounded_confidence(outcome.risk * _REPEATABLE)
    suspects = outcome.suspects or [("", request.asked)] * isinstance(request.plant, LTISystem)
    if outcome.timed_out and request.plant.state_dimension > _QUICK_TO_REFUTE:
        suspects = []
    reasons = ((words, impossibility(asked.attainable())) for words, asked in suspects)
    if (reason := next((words + why for words, why in reasons if why), None)) is not None:
        sentences = [f"{request.formula!r} is impossible {wanted}: {reason}"]
    else:
        within = f" within time_limit={seconds:g} s" if outcome.timed_out else ""
        sentences = [f"{request.formula!r} was not solved {wanted}{within}; a controller may exist"]
    if not request.certain:
        found = (
            "No useful confidence was found"
            if best is None
            else f"The best confidence found is {best:.12g}"
        )
        sentences.append(found)
    if reason is None or outcome.suspects:
        sentences.append(f"The limit: {outcome.limit}")
    advice = "More time" if outcome.timed_out and reason is None else _advice(request, outcome)
    if reason is None and (face := _lost_to_rounding(request.asked)):
        sentences.append(
            f"The start, or another face, lies on {face}, but that decimal is no double and is "
            "rounded to the safe side; leave a little room, or write it as a region"
        )
    if request.rate is not None and reason is None and not outcome.timed_out:
        advice = f"A rate above {listing(request.rate.most)} a step, {advice.lower()}"
    if request.signals.seconds:
        sentences.append(f"In steps, the formula was read as '{request.parsed}'")
    error = Unrealizable(request.signals.worded(". ".join([*sentences, f"{advice} may help"])))
    error.best_confidence, error.impossible = best, reason is not None
    return error


def _lost_to_rounding(request: Request) -> str | None:
    """A face of a comparison that misses the start, or the opposite face, by one double."""
    faces = Faces(request.reading.strong.regions, request.signals.size)
    least, most = faces.at_the_start(request.plant)
    for (part,) in faces.parts.values():
        for face in part:
            start = most[face.row] if face.sign > 0 else -least[face.row]
            if face.opposite() in part or start == -face.opposite().bound:
                return faces.describe(face)
    return None


def _advice(request: Request, outcome: Outcome) -> str:
    """Only what bears on this request."""
    plant, ways = request.plant, ["Wider regions or inputs"]
    if look_ahead(request.parsed):
        ways.append("later deadlines")
    if isinstance(plant, LTISystem) and request.family is None:
        unknown = plant.noisy or any(part.any() for part in start_parts(plant.initial)[1:])
        exact = not plant.E.any() and np.linalg.matrix_rank(plant.C) == plant.state_dimension
        if unknown and outcome.noise_counts:
            ways.append("less noise" if exact else "better sensors")
    elif outcome.noise_counts:
        ways.append("better sensors")
    *first, last = ways + [outcome.advice] * bool(outcome.advice)
    return f"{', '.join(first)} or {last}" if first else last


def _rounded_confidence(risk: float) -> float | None:
    """One less the risk, with that rounded up to two digits."""
    places = 1 - math.floor(math.log10(max(risk, 1e-14)))
    confidence = round(1 - math.ceil(risk * 10**places) / 10**places, places)
    return confidence if confidence >= _LEAST_USEFUL else None
