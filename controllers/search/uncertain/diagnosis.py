"""Say which parameters and which plant defeat a design, and guess how far the ranges must
shrink."""

from __future__ import annotations

import numpy as np

from controllers.search.tracking.attempt import FAIR_SCORE
from transys.support.validation import Array

from .samples import Responses, Samples
from .tuning import Trial, Tuning

_BISECTIONS, _TO_BLAME = 6, 0.3
_LASTING_OFFSET = 0.3  # of a column's scale


class Diagnosis:
    """Of the best ``trial`` that ``tuning`` found on these ``samples``."""

    def __init__(self, tuning: Tuning, samples: Samples, trial: Trial) -> None:
        self.tuning, self.samples, self.trial = tuning, samples, trial
        self.request, self.family = samples.request, samples.family

    def _shrunk(self, shares: Array | float) -> Samples:
        centre = self.family.ranges.centre
        return Samples(self.request, centre + shares * (self.samples.points - centre))

    def share_that_may_do(self) -> float:
        """Of the ranges, about their centres. The gains are tuned again as they shrink."""
        low, high, settings = 0.0, 1.0, self.trial.settings
        for step in range(_BISECTIONS):
            samples = self._shrunk(share := (low + high) / 2)
            trial = self.tuning.trial(samples, settings)
            if trial.score < FAIR_SCORE and (step < 2 or trial.fit is None):
                trial = self.tuning.tuned(samples, settings)
                settings = trial.settings
            low, high = (share, high) if trial.score >= FAIR_SCORE else (low, share)
        return low

    def parameters(self) -> list[str]:
        """Those that help most if they are known, the greatest first."""
        names, settings = self.family.names, self.trial.settings
        merits = [
            self.tuning.trial(self._shrunk(1 - axis), settings).merit for axis in np.eye(len(names))
        ]
        gains = np.clip(merits, -10, 0) - np.clip(self.trial.merit, -10, 0)
        if not gains.max() > 0:  # still unstable; it helps if less so
            gains = np.subtract(merits, self.trial.merit)
        return [names[k] for k in np.argsort(-gains) if gains[k] >= _TO_BLAME * gains.max() > 0]

    def worst_plant(self) -> Array:
        """The parameters of the one that is most to blame."""
        return np.asarray(self.samples.points[self.trial.most_to_blame()[0]])

    def cause(self) -> str:
        """What the worst plant does, in words."""
        fit, clearances, point = self.trial.fit, self.trial.clearances, self.worst_plant()
        plant = f"the plant with {self.family.describe(point)}"
        if fit is None or clearances is None or (response := self.trial.response) is None:
            return f"no gains were found that keep the loop stable for all, such as for {plant}"
        own = response.plant_of(fit.rows.sample) == self.trial.most_to_blame()[0]
        is_face = fit.rows.column < len(clearances.faces.directions)
        row = int(np.argmax(fit.blame * own * np.where(is_face, 1, 1e-3)))
        where = clearances.in_words(fit.rows, row)
        return f"{plant}, at {where}{self._unmeasured(response, fit.rows.column[row])}"

    def _unmeasured(self, response: Responses, column: int) -> str:
        """The end of ``cause``, if the plants settle apart along a direction that no sensor
        reads."""
        scales, count = response.scales, len(self.samples.points)
        if column >= len(scales.rows):
            return ""
        read = np.vstack([self.request.plant.C, scales.rows[column]]) * scales.states
        read /= np.linalg.norm(read, axis=1, keepdims=True) + 1e-300
        offset = np.ptp(response.base[-count:, column]) / 2
        is_read = np.linalg.matrix_rank(read, 1e-9) == np.linalg.matrix_rank(read[:-1], 1e-9)
        if is_read or offset < _LASTING_OFFSET * scales.columns[column]:
            return ""
        return (
            "; no sensor reads that output, so integral action cannot remove the offset of about "
            f"{offset:.2g} that the parameters give it"
        )
