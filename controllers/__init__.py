"""Make controllers, and run them."""

from .chain import Chain
from .designs import Design, design
from .enforcement import Enforcer, enforce
from .export import export_c
from .gains import is_detectable, is_stabilisable, kalman_gain, lq_gain
from .graph_plots import plot_relation, plot_system
from .guarantee import Guarantee
from .monte_carlo import Validation
from .plots import plot_bound, plot_trajectories, plot_winning_set
from .refinement import OutputFeedback, refine
from .simulation import Trajectories, simulate
from .state_feedback import StateFeedback
from .storage import load, save
from .synthesis import synthesize

__all__ = [
    "Chain",
    "Design",
    "Enforcer",
    "Guarantee",
    "OutputFeedback",
    "StateFeedback",
    "Trajectories",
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
    "plot_relation",
    "plot_system",
    "plot_trajectories",
    "plot_winning_set",
    "refine",
    "save",
    "simulate",
    "synthesize",
]
