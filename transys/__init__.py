"""What a system is: transition systems and their kinds, sets, grids and errors."""

from .abstraction import GridAbstraction
from .distributions import Gaussian, RandomVector
from .errors import CertificationError, OutOfDomain, Unrealizable
from .finite import FiniteSystem
from .grid import Grid
from .hybrid import ControlledSystem, HybridState
from .lti import LTISystem
from .observer import ObservedPlant
from .sets import Box, Polytope, Region, Union
from .stochastic import StochasticEmbedding
from .system import TransitionSystem

__all__ = [
    "Box",
    "CertificationError",
    "ControlledSystem",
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
    "StochasticEmbedding",
    "TransitionSystem",
    "Union",
    "Unrealizable",
]
