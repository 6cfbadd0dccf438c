"""The relation between one nominal run and a plant that tracks it, and bounds on their error.

It may import ``linear`` and what that may.
"""
