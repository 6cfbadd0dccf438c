"""The archive, plain records, C source, and the base class of all that can be saved.

It may import ``automata`` and what that may.
"""
