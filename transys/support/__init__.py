"""Checks of arguments, errors, progress bars and tasks.

It imports nothing else of the project.
"""
