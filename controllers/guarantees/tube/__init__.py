"""What a nominal controller and a tube guarantee for a nonlinear plant. Trusted.

It may import ``guarantees``, its ``grid``, and what those may.
"""
