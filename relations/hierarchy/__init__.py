"""The relation between a small linear model and a large plant. Trusted.

It may import ``linear`` and what that may.
"""
