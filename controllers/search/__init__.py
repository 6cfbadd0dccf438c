"""Propose gains and nominal behaviour. Nothing here is trusted.

It may import ``guarantees`` and what that may. Each method of design has a folder here.
"""
