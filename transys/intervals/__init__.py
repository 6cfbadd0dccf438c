"""Proved enclosures of a traced function, and of a whole step of its dynamics. Trusted.

It may import ``tracing``, ``compiled`` and what those may.
"""
