"""Relations between a continuous system and a finite one.

It may import ``linear`` and what that may.
"""
