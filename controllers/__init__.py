"""Make controllers, and run them."""

from .export import export_c
from .feedback.any_relation import RelationFeedback
from .feedback.chain import Chain
from .feedback.game import EstimateFeedback
from .feedback.grid import OutputFeedback
from .feedback.hierarchy import HierarchicalFeedback
from .feedback.simulation import Trajectories, simulate
from .feedback.tracking import RunTracker
from .feedback.tube import TubeFeedback
from .guarantees.design import Design
from .guarantees.monte_carlo import Validation
from .guarantees.promises import Guarantee
from .methods import design
from .plots import overview as _overview  # noqa: F401  (it draws for Design.plot)
from .plots.finite_systems import plot_relation, plot_system
from .plots.probability import plot_probability
from .plots.runs import plot_bound, plot_trajectories, plot_tube
from .plots.winning_set import plot_winning_set
from .refinement import refine
from .search.gains import is_detectable, is_stabilisable, kalman_gain, lq_gain
from .search.hierarchy.relating import relate
from .storage import load, save
from .synthesis.enforcement import Enforcer, enforce
from .synthesis.reactive import synthesize
from .synthesis.state_feedback import StateFeedback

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
    "plot_tube",
    "plot_winning_set",
    "refine",
    "relate",
    "save",
    "simulate",
    "synthesize",
]
