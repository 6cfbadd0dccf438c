"""Proofs that no controller at all can meet a request, by any method. Trusted.

It may import ``guarantees`` and what that may.
"""
