"""A linear plant whose parameters lie in ranges, and one nominal run that it tracks. Trusted.

It may import ``tracking`` and what that may.
"""
