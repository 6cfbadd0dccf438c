"""Propose gains, a run and boxes of parameters for an uncertain plant.

It may import ``tracking`` and what that may.
"""
