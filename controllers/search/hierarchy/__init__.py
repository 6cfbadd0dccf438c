"""Propose a small model for a large plant, its lift, the gains and Q. Not trusted.

It may import ``search`` and what that may.
"""
