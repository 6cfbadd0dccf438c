"""Relate two systems, and prove it."""

from .base import Interface, SimulationRelation
from .brunovsky import BrunovskyBisimulation, flat_outputs
from .counterexample import Counterexample
from .deviation import DeviationBound, deviation_bound
from .feedback import FeedbackComposition
from .feedback_refinement import FeedbackRefinement
from .finite import AlternatingSimulation, FiniteBisimulation, FiniteSimulation
from .growth import check_growth_bound
from .interfaces import FeedforwardInterface, SensorBasedInterface
from .largest import (
    largest_alternating_simulation,
    largest_bisimulation,
    largest_simulation,
    least_epsilon,
    satisfies,
    simulation_equivalent,
)
from .quadratic import QuadraticRelation, certify
from .quotient import quotient
from .rounding import RoundingBisimulation, rounding_step
from .verdict import Verdict

__all__ = [
    "AlternatingSimulation",
    "BrunovskyBisimulation",
    "Counterexample",
    "DeviationBound",
    "FeedbackComposition",
    "FeedbackRefinement",
    "FeedforwardInterface",
    "FiniteBisimulation",
    "FiniteSimulation",
    "Interface",
    "QuadraticRelation",
    "RoundingBisimulation",
    "SensorBasedInterface",
    "SimulationRelation",
    "Verdict",
    "certify",
    "check_growth_bound",
    "deviation_bound",
    "flat_outputs",
    "largest_alternating_simulation",
    "largest_bisimulation",
    "largest_simulation",
    "least_epsilon",
    "quotient",
    "rounding_step",
    "satisfies",
    "simulation_equivalent",
]
