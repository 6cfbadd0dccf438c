"""Observers, and plants together with theirs.

It may import the kinds of system, and what those may.
"""
