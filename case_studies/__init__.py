"""Worked problems. Each module has ``solve()`` or ``problem()``, and runs with ``python -m``."""

from controllers import Design


def present(result: Design) -> None:
    """Print the report, the verdict of a fresh check, and the promises against a simulation."""
    print(result, f"verify(): {result.verify().status}", result.validate(), sep="\n")
