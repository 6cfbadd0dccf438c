"""Propose a grid of the Kalman estimate, and a policy over it. Not trusted.

It may import ``search``, its ``tracking``, and what those may.
"""
