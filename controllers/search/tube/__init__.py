"""Propose the Jacobians' set, the gains and the tube for a nonlinear plant. Not trusted.

It may import ``search`` and what that may.
"""
