"""Compiled loops over plain arrays. They know nothing of the classes that call them."""
