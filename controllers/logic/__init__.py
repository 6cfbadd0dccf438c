"""Formulas: their syntax and meaning, and where they surely hold.

It may import ``relations`` and ``transys``.
"""
