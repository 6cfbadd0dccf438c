"""Say what limits the best trial, and how much less noise its controller is proved to bear."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from controllers.guarantees.tracking.nonlinear_request import NonlinearRequest
from controllers.search.clock import Clock, OutOfTime
from relations.nonlinear.nonlinear_error import NonlinearError
from relations.nonlinear.nonlinear_relation import NonlinearRelation
from transys import Box, CertificationError, Gaussian
from transys.observers.linearised import LinearisedPlant

from .attempt import Trial, planned

_SHARES = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_NEARLY = 1.25  # a badness


def explained(request: NonlinearRequest, best: Trial, clock: Clock) -> tuple[Trial, str]:
    """The trial, with a plan if it has one; and its limit in words."""
    closing, failing = -1, len(_SHARES)
    if best.relation is None:
        return best, best.limit
    with contextlib.suppress(OutOfTime):
        clock.stage("finding the noise that can be borne")
        if best.plan is None:  # an estimate was enough to drop it
            best = _assessed(request, best, best.relation, clock)
        if best.risk > request.allowed_risk():
            for known in _shares_borne(request, best, clock):
                closing, failing = known
    what = "the noise and the start's width"
    if request.plant.parameters:
        what = "the noise, the start's width and the parameters' ranges"
    if closing >= 0:
        return best, f"{best.limit}. The proof closes with {_SHARES[closing]:.0%} of {what}"
    if failing == 0:
        return best, f"{best.limit}. The proof does not close even with {_SHARES[0]:.0%} of {what}"
    return best, best.limit


def _shares_borne(
    request: NonlinearRequest, best: Trial, clock: Clock
) -> Iterator[tuple[int, int]]:
    """Ever closer places in ``_SHARES``: one at which the proof closes, and one at which it fails.

    To follow a tube for ever costs many times what the stored run does. So unless the trial nearly
    fits, that is done only up to the share with which the stored run keeps its room.
    """
    relation = best.relation
    assert relation is not None

    def closes(place: int, steps: int | None = relation.steps) -> bool:
        clock.require_time()
        milder, error = _with_less_noise(request, relation, _SHARES[place])
        trial = _assessed(milder, best, NonlinearRelation(error, steps), clock)
        return trial.risk <= request.allowed_risk()

    # A tube is about in proportion to its sources, so the edge is likely to be here.
    likely, failing = int(np.searchsorted(_SHARES, 1 / max(best.badness, 1))), len(_SHARES)
    if relation.steps is None and best.badness > _NEARLY:
        stored = _bisection(lambda place: closes(place, relation.run.length), likely, failing)
        *_, (_, failing) = stored
        likely = failing
    return _bisection(closes, likely, failing)


def _bisection(
    closes: Callable[[int], bool], likely: int, failing: int
) -> Iterator[tuple[int, int]]:
    """Below ``failing``, from the two places about ``likely``."""
    yield (closing := -1), failing
    while failing - closing > 1:
        tries = likely - 1, likely, (closing + failing) // 2
        middle = next(place for place in tries if closing < place < failing)
        closing, failing = (middle, failing) if closes(middle) else (closing, middle)
        yield closing, failing


def _with_less_noise(
    request: NonlinearRequest, relation: NonlinearRelation, share: float
) -> tuple[NonlinearRequest, NonlinearError]:
    plant, error = request.plant, relation.error
    sources = plant.initial, plant.process_noise, plant.sensor_noise
    plant = plant.replaced(*(_scaled(source, share) for source in sources))
    observed = LinearisedPlant(
        plant, error.observed.tables, error.run.loop, error.observed.estimate
    )
    milder = NonlinearRequest(
        plant,
        request.formula,
        request.regions,
        inputs=request.inputs,
        estimate=relation.estimate,
        confidence=request.confidence,
    )
    if milder.parsed != request.parsed:
        milder = milder.for_ever() or milder
    return milder, NonlinearError(error.run, observed, error.K, error.substeps, error.sigmas)


def _assessed(
    request: NonlinearRequest, trial: Trial, relation: NonlinearRelation, clock: Clock
) -> Trial:
    assert trial.witness is not None
    try:
        return trial._replace(plan=planned(request, relation, trial.witness, clock))
    except CertificationError as error:
        known = str(error) in trial.limit
        return trial._replace(plan=None, limit=trial.limit + f"; and {error}" * (not known))


def _scaled(source: Box | Gaussian, share: float) -> Box | Gaussian:
    if isinstance(source, Gaussian):
        return Gaussian(source.mean, share**2 * source.covariance)
    return Box(source.centre - share * source.radius, source.centre + share * source.radius)
