"""Run a nominal controller on the real plant.

It may import ``games`` and what that may.
"""
