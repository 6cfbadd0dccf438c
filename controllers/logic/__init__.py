"""Formulas, their automata, and the labels of cells.

It may import ``relations`` and ``transys``.
"""
