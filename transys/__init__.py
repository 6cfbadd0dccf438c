"""What a system is: transition systems and their kinds, sets, grids and errors."""

from .abstraction import GridAbstraction
from .distributions import Gaussian, RandomVector
from .errors import CertificationError, OutOfDomain, Unrealizable
from .finite import FiniteSystem
from .grid import Grid
from .hybrid import ControlledSystem, HybridState
from .interop import from_continuous, from_mat, from_statespace
from .lti import LTISystem
from .nonlinear import DiscreteMap, SampledODE
from .observer import ObservedPlant
from .sets import Box, Polytope, Region, Union
from .stochastic import StochasticEmbedding
from .switched import SwitchedSystem
from .system import TransitionSystem

__all__ = [
    "Box",
    "CertificationError",
    "ControlledSystem",
    "DiscreteMap",
    "FiniteSystem",
    "Gaussian",
    "Grid",
    "GridAbstraction",
    "HybridState",
    "LTISystem",
    "ObservedPlant",
    "OutOfDomain",
    "Polytope",
    "RandomVector",
    "Region",
    "SampledODE",
    "StochasticEmbedding",
    "SwitchedSystem",
    "TransitionSystem",
    "Union",
    "Unrealizable",
    "from_continuous",
    "from_mat",
    "from_statespace",
]
