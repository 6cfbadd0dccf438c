"""The relation between one nominal run and a nonlinear plant that tracks it, and their tube.

The proof is in ``nonlinear_error``. It steps a ``zonotope`` along the ``flow`` about the run, and
bounds what is not linear by an ``expansion``. It may import ``tracking`` and what that may.
"""
