"""Relations between two finite systems.

It may import the base classes in ``relations``, and ``transys``.
"""
