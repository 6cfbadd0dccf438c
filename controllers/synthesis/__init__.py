"""State feedback on a finite or gridded system.

It may import ``files`` and what that may.
"""
