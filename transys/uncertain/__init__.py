"""A linear plant whose parameters lie in ranges, and polynomial enclosures of it. Trusted.

It may import ``interop`` and what that may.
"""
