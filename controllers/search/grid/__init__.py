"""Propose gains, margins and a controller over a grid. Not trusted.

It may import ``search`` and what that may.
"""
