"""Make controllers, and run them."""

from .designs import design
from .export import export_c
from .games.enforcement import Enforcer, enforce
from .games.state_feedback import StateFeedback
from .games.synthesis import synthesize
from .guarantees.design import Design
from .guarantees.guarantee import Guarantee
from .guarantees.monte_carlo import Validation
from .plots.graphs import plot_relation, plot_system
from .plots.probability import plot_probability
from .plots.runs import plot_bound, plot_trajectories
from .plots.winning_set import plot_winning_set
from .refinement.estimate_feedback import EstimateFeedback
from .refinement.gains import is_detectable, is_stabilisable, kalman_gain, lq_gain
from .refinement.linked.chain import Chain
from .refinement.linked.hierarchical_feedback import HierarchicalFeedback
from .refinement.linked.relation_feedback import RelationFeedback
from .refinement.linked.tube_feedback import TubeFeedback
from .refinement.output_feedback import OutputFeedback
from .refinement.run_tracker import RunTracker
from .refinement.simulation import Trajectories, simulate
from .refining import refine
from .search.hierarchy.relating import relate
from .storage import load, save

__all__ = [
    "Chain",
    "Design",
    "Enforcer",
    "EstimateFeedback",
    "Guarantee",
    "HierarchicalFeedback",
    "OutputFeedback",
    "RelationFeedback",
    "RunTracker",
    "StateFeedback",
    "Trajectories",
    "TubeFeedback",
    "Validation",
    "design",
    "enforce",
    "export_c",
    "is_detectable",
    "is_stabilisable",
    "kalman_gain",
    "load",
    "lq_gain",
    "plot_bound",
    "plot_probability",
    "plot_relation",
    "plot_system",
    "plot_trajectories",
    "plot_winning_set",
    "refine",
    "relate",
    "save",
    "simulate",
    "synthesize",
]
