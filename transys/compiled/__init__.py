"""Compile kernels, and run them on several threads.

It may import ``geometry`` and ``support``.
"""
