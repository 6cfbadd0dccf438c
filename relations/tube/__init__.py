"""The relation between a nonlinear plant with its observer, and its nominal model. Trusted.

It may import ``linear`` and what that may.
"""
