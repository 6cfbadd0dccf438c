"""Make controllers, and run them."""

from .chain import Chain
from .designs import Design, design
from .enforcement import Enforcer, enforce
from .gains import is_detectable, is_stabilisable, kalman_gain, lq_gain
from .guarantee import Guarantee
from .monte_carlo import Validation
from .refinement import OutputFeedback, refine
from .simulation import Trajectories, simulate
from .state_feedback import StateFeedback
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
    "is_detectable",
    "is_stabilisable",
    "kalman_gain",
    "lq_gain",
    "refine",
    "simulate",
    "synthesize",
]
