"""The controllers that run on the real plant: a file for each method, with its C beside it.

It may import ``synthesis`` and what that may.
"""
