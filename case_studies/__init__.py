"""Worked problems. Each module has ``solve()``, and runs with ``python -m``."""
