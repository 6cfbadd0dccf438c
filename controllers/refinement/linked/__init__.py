"""Run a nominal controller through the links of any relation, and check the whole chain.

It may import ``refinement`` and what that may.
"""
