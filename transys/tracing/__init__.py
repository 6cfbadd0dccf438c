"""Call a user's function on symbols, to get what it computes as a graph.

It may import ``support``.
"""
