"""What tracking one nominal run guarantees. Trusted.

It may import ``guarantees`` and what that may.
"""
