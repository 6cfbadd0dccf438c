"""Run kernels, and a user's own functions, as compiled code.

It may import ``geometry`` and ``support``.
"""
