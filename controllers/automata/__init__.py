"""The automaton of a formula, over the letters that the cells of a system show.

It may import ``logic`` and what that may.
"""
