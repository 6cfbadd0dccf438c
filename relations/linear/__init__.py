"""Relations between a linear plant and its nominal model, and bounds on their error.

It may import ``finite`` and what that may.
"""
