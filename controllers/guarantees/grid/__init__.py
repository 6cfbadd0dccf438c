"""What a controller over a grid of the nominal model guarantees. Trusted.

It may import ``guarantees`` and what that may.
"""
