"""Plants from continuous time, from python-control and SciPy, and from MATLAB files.

It may import the systems in ``transys`` and what those may.
"""
