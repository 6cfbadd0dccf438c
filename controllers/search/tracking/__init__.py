"""Propose gains, a nominal run and a corridor for it. Not trusted.

It may import ``search`` and what that may.
"""
