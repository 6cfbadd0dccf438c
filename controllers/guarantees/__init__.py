"""Work out what a proposed controller guarantees. All of it is trusted, and it uses no solver.

It may import ``feedback`` and what that may. Each method of design has a folder here.
"""
