"""Grid abstractions, their arenas, and the kernels that these call on plain arrays.

It may import the rest of ``transys``.
"""
