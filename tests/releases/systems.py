"""The code that a saved file does not hold, by the file's name."""

import numpy as np

from case_studies.vehicle import Vehicle
from transys import SampledODE


class Tank(SampledODE):
    state_dimension, input_dimension, sampling_time = 1, 1, 0.5

    def dynamics(self, x, u):
        return u - 0.5 * np.sqrt(x)

    def jacobian_bound(self, u):
        return 0.0


SYSTEMS = {"vehicle": Vehicle, "tank": Tank}
