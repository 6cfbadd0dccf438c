"""Relate two systems, and prove it."""

from .base import Interface, SimulationRelation
from .feedback import FeedbackComposition
from .interfaces import FeedforwardInterface, SensorBasedInterface
from .quadratic import QuadraticRelation, certify
from .verdict import Verdict

__all__ = [
    "FeedbackComposition",
    "FeedforwardInterface",
    "Interface",
    "QuadraticRelation",
    "SensorBasedInterface",
    "SimulationRelation",
    "Verdict",
    "certify",
]
