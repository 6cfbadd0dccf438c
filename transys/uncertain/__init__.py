"""A plant whose parameters lie in ranges, and polynomial enclosures of a linear one. Trusted.

It may import ``interop`` and what that may.
"""
