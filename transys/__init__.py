"""What a system is: transition systems and their kinds, sets, grids and errors."""

from .abstraction import assumed_boxes as _assumed_boxes  # noqa: F401  (it registers box_method)
from .abstraction.estimate.cells import EstimateAbstraction
from .abstraction.grid_abstraction import GridAbstraction
from .finite import FiniteSystem
from .geometry.distributions import Gaussian, RandomVector
from .geometry.grid import Grid
from .geometry.sets import Box, Polytope, Region, Union
from .hybrid import ControlledSystem, HybridState
from .interop.matlab import from_mat
from .interop.models import from_continuous, from_statespace
from .interop.transfer import from_transfer_function
from .intervals.inequality import Inequality
from .lti import LTISystem
from .nonlinear import DiscreteMap, SampledODE
from .observers.filtered import FilteredPlant
from .observers.kalman import KalmanEstimate
from .observers.luenberger import ObservedPlant, Observer
from .stochastic import StochasticEmbedding
from .support.errors import CertificationError, OutOfDomain, Unrealizable
from .switched import SwitchedSystem
from .system import TransitionSystem
from .uncertain.system import Uncertain

__all__ = [
    "Box",
    "CertificationError",
    "ControlledSystem",
    "DiscreteMap",
    "EstimateAbstraction",
    "FilteredPlant",
    "FiniteSystem",
    "Gaussian",
    "Grid",
    "GridAbstraction",
    "HybridState",
    "Inequality",
    "KalmanEstimate",
    "LTISystem",
    "ObservedPlant",
    "Observer",
    "OutOfDomain",
    "Polytope",
    "RandomVector",
    "Region",
    "SampledODE",
    "StochasticEmbedding",
    "SwitchedSystem",
    "TransitionSystem",
    "Uncertain",
    "Union",
    "Unrealizable",
    "from_continuous",
    "from_mat",
    "from_statespace",
    "from_transfer_function",
]
