"""Sets, grids and distributions.

It may import ``support``.
"""
