"""What a policy over the cells of the Kalman estimate guarantees. Trusted.

It may import ``guarantees`` and what that may.
"""
