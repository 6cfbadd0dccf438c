"""Make controllers, and run them."""

from .chain import Chain
from .enforcement import Enforcer, enforce
from .gains import is_detectable, is_stabilisable, kalman_gain, lq_gain
from .refinement import OutputFeedback, refine
from .simulation import Trajectories, simulate
from .state_feedback import StateFeedback
from .synthesis import synthesize

__all__ = [
    "Chain",
    "Enforcer",
    "OutputFeedback",
    "StateFeedback",
    "Trajectories",
    "enforce",
    "is_detectable",
    "is_stabilisable",
    "kalman_gain",
    "lq_gain",
    "refine",
    "simulate",
    "synthesize",
]
