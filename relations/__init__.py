"""Relate two systems, and prove it."""

from .base import SimulationRelation
from .counterexample import Counterexample
from .feedback import FeedbackComposition
from .finite.largest import (
    largest_alternating_simulation,
    largest_bisimulation,
    largest_simulation,
    least_epsilon,
    satisfies,
    simulation_equivalent,
)
from .finite.quotient import quotient
from .finite.simulations import AlternatingSimulation, FiniteBisimulation, FiniteSimulation
from .hierarchy.hierarchical_relation import HierarchicalRelation
from .interfaces import FeedforwardInterface, Interface, SensorBasedInterface
from .linear.certification import certify
from .linear.deviation import DeviationBound, deviation_bound
from .linear.quadratic import QuadraticRelation
from .nonlinear.nonlinear_relation import NonlinearRelation
from .symbolic.brunovsky import BrunovskyBisimulation, flat_outputs
from .symbolic.estimate_relation import EstimateRelation
from .symbolic.feedback_refinement import FeedbackRefinement
from .symbolic.growth import check_growth_bound
from .symbolic.rounding import RoundingBisimulation, rounding_step
from .tracking.tracking_relation import TrackingRelation
from .tube.tube_relation import TubeRelation
from .uncertain.uncertain_relation import UncertainRelation
from .verdict import Verdict

__all__ = [
    "AlternatingSimulation",
    "BrunovskyBisimulation",
    "Counterexample",
    "DeviationBound",
    "EstimateRelation",
    "FeedbackComposition",
    "FeedbackRefinement",
    "FeedforwardInterface",
    "FiniteBisimulation",
    "FiniteSimulation",
    "HierarchicalRelation",
    "Interface",
    "NonlinearRelation",
    "QuadraticRelation",
    "RoundingBisimulation",
    "SensorBasedInterface",
    "SimulationRelation",
    "TrackingRelation",
    "TubeRelation",
    "UncertainRelation",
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
