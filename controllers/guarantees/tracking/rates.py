"""A limit on how far each input changes in a step, as a demand on a larger plant.

For the inputs S u that have a rate, the plant gets two more states, and one more output ::

    last' = S u        change' = S u - last        z = (H x, change)

``last`` starts at the input in range that is nearest to 0. Neither acts on x, so the first outputs
are the plant's own. The last ones, at step t + 1, are exactly u(t) - u(t - 1). So whatever bounds
an output bounds those: under noise, for every uncertain plant, and with round-off.

The controller leaves an input alone if it is within its range and its rate, and clips it otherwise.
Its loop is therefore the linear one until either is first broken, and ``risks`` counts the two
events alike.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from controllers.feedback.tracking import RateLimit, checked_rate
from controllers.guarantees.faces import Rate
from controllers.guarantees.request import Request
from transys import Box, Gaussian, LTISystem, Polytope, Region, Union
from transys.geometry.sets import parts_of
from transys.lti import extended, with_stored
from transys.support.validation import Array
from transys.uncertain.family import matrices_of


class RatedRequest(Request):
    """What is ``asked``, for the larger plant. Its regions leave the changes free, and one more for
    each rate, which no formula names, holds that input's change."""

    def __init__(self, asked: Request, rate: Array) -> None:
        limited, outputs = np.flatnonzero(np.isfinite(rate)), len(asked.plant.H)
        first = np.clip(0, asked.limits.lower, asked.limits.upper)[limited]
        start = np.r_[first, np.zeros(limited.size)]
        plant = _with_changes(asked.plant, limited, start)
        regions: dict[str, Any] = {
            name: _whatever_the_changes(region, limited.size)
            for name, region in asked.regions.items()
        }
        for axis, which in zip(np.eye(len(plant.H))[outputs:], limited, strict=True):
            name = Rate(f"the rate {rate[which]:.15g} of input {which}")
            regions[name] = Polytope([axis, -axis], [rate[which]] * 2)
        vars(self).update(
            vars(asked),
            plant=plant,
            family=asked.family and asked.family.bordered(matrices_of(plant)),
            estimate=np.r_[asked.estimate, start],
            regions=regions,
            rate=RateLimit(rate, asked.plant, asked.family),
            _asked=asked,
        )

    @property
    def asked(self) -> Request:
        return vars(self)["_asked"]

    def at(self, parameters: Array) -> Request:
        """With no rate, which is easier: if that is impossible, so is this."""
        return self.asked.at(parameters)

    def record(self) -> dict[str, Any]:
        return self.asked.record()


def rated(request: Request, rate: ArrayLike | None) -> Request:
    """The request to design for. An infinite rate is no limit."""
    if rate is None or np.isinf(most := checked_rate(rate, request.limits.dimension)).all():
        return request
    return RatedRequest(request, most)


def _with_changes(plant: LTISystem, limited: Any, start: Array) -> LTISystem:
    (n, m), count = plant.B.shape, limited.size
    A, S = np.pad(plant.A, (0, 2 * count)), np.eye(m)[limited]
    A[n + count :, n : n + count] -= np.eye(count)
    larger, own = extended(plant, A, np.vstack([plant.B, S, S])), plant.initial
    if isinstance(larger.initial, Gaussian) and isinstance(own, Gaussian):
        initial: Any = Gaussian(np.r_[own.mean, start], larger.initial.covariance)
    else:
        assert isinstance(own, Box)
        initial = Box(np.r_[own.lower, start], np.r_[own.upper, start])
    H = np.vstack([larger.H, np.eye(len(A))[n + count :]])
    return with_stored(larger.replace(H=H, initial=initial), 2 * count)


def _whatever_the_changes(region: Region, count: int) -> Region:
    free = np.full(count, np.inf)
    parts = [
        Box(np.r_[part.lower, -free], np.r_[part.upper, free])
        if isinstance(part, Box)
        else Polytope(np.pad(part.normals, [(0, 0), (0, count)]), part.offsets)  # type: ignore[attr-defined]
        for part in parts_of(region)
    ]
    return parts[0] if len(parts) == 1 else Union(*parts)
