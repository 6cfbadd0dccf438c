"""Whether a still longer run is worth trying.

A length *stalls* if it closes too little of what is missing, and no more than the last one did.
What is missing is at first the room for any run at all, and then that for its error. A stall ends
the climb, unless there is a reason why the gain may come late:

- The run cannot have arrived yet, or got round the obstacles. That does not count as a stall.
- No run fits yet. It costs little to try again, and a tour needs time for all its goals at once.
- The run does no worse, and a rest point would do much better, so the error is only slow to settle.
"""

from __future__ import annotations

import numpy as np

from .attempt import FAIR_SCORE, GOOD_SCORE, Attempt, Layout, Sketch
from .result import NO_FIT, Result, level_of

_OF_THE_OVERSTEP = 0.03  # the share to close, while no run fits
_QUICK, _SLOW = 0.1, 2e-3  # gains in level, which is the logarithm of the error that is borne
_SETBACK = 0.02  # in level
_SHORTEST_TOUR = 50
_NO_FIT_STALLS, _TOUR_STALLS, _SETTLING_STALLS = 2, 3, 3


class Pace:
    """Of one climb, which may go on from a ``last`` result. It is ``patient`` if the gains are as
    good as they will be. A slow gain then counts too, unless choices make each length dear."""

    def __init__(self, last: Result | None, *, patient: bool) -> None:
        self._patient = patient
        self._last, self._gain, self.stalls = last, np.inf, 0
        self._level = -np.inf if last is None else level_of(last.sketch.progress)

    def gain(self, sketch: Sketch | None) -> float:
        """In level, over the best length so far."""
        found = -np.inf if sketch is None else level_of(sketch.progress)
        return found - self._level if found > self._level + 1e-6 else 0.0

    def has_run_out(
        self, attempt: Attempt, sketch: Sketch | None, result: Result | None, *, too_short: bool
    ) -> bool:
        """Take note of one more length."""
        gain = self.gain(sketch)
        slows = gain <= self._gain
        if self._level <= NO_FIT:
            is_blocked = sketch is not None and sketch.blocked
            too_short |= is_blocked and length_of(attempt.layout)[0] < _SHORTEST_TOUR
            stalled = slows and gain <= _OF_THE_OVERSTEP * (NO_FIT - self._level) and not too_short
            allowed = _TOUR_STALLS if attempt.layout.unrolling.has_choices else _NO_FIT_STALLS
        else:
            patient = self._patient and not attempt.layout.unrolling.has_choices
            is_small = (gain < _SLOW and slows) or gain == 0 if patient else gain < _QUICK
            stalled = is_small or (slows and self._is_hardly_safer(result))
            holds_up = sketch is not None and level_of(sketch.progress) > self._level - _SETBACK
            allowed = (
                _SETTLING_STALLS if stalled and holds_up and settles_slowly(attempt, sketch) else 1
            )
        if gain > 0:
            assert sketch is not None
            self._level = level_of(sketch.progress)
        self._last, self._gain = result or self._last, gain
        self.stalls = self.stalls + 1 if stalled else 0
        return self.stalls >= allowed

    def _is_hardly_safer(self, result: Result | None) -> bool:
        if self._last is None or result is None or result.risk == np.inf:
            return False
        unsolved = result.risk > result.attempt.allowed
        return unsolved and result.merit < self._last.merit + result.worthwhile


def is_comfortable(attempt: Attempt, sketch: Sketch | None) -> bool:
    """Whether a longer run is not even worth having. Choices make one dear."""
    enough = FAIR_SCORE if attempt.layout.unrolling.has_choices else GOOD_SCORE
    return sketch is not None and sketch.progress >= enough


def length_of(layout: Layout) -> tuple[int, bool]:
    """The length that a layout was made for, and whether it cycles."""
    period = layout.response.period
    return (period, True) if period > 1 else (layout.settled, False)


def settles_slowly(attempt: Attempt, sketch: Sketch | None) -> bool:
    """Whether the best rest point, which no length beats, does much better than this run."""
    if not (sketch and sketch.fits) or attempt.clearances.whole or length_of(attempt.layout)[1]:
        return False
    rest = attempt.at_rest(sketch.witness)
    return rest is None or level_of(rest.score) > level_of(sketch.fit.score) + _QUICK
