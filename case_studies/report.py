"""What the studies of ``design`` print."""

from __future__ import annotations

from controllers import Design


def present(result: Design) -> None:
    """The report, the verdict of a fresh check, and the promises against a simulation."""
    print(result, f"verify(): {result.verify().status}", result.validate(), sep="\n")
