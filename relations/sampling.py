"""Draw states and actions from a system's spaces."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from transys import Box
from transys.system import Product, Space

REACH = 10.0
"""How far draws go along an unbounded side of a box."""


class Chooser(Protocol):
    """A source of choices: a random generator, or hypothesis."""

    def index(self, count: int) -> int:
        """A number in ``range(count)``."""

    def between(self, low: float, high: float) -> float:
        """A number from ``low`` to ``high``."""


class RandomChooser:
    """Seeded choices that often take an interval's ends."""

    def __init__(self, seed: Any) -> None:
        self.rng = np.random.default_rng(seed)

    def index(self, count: int) -> int:
        return int(self.rng.integers(count))

    def between(self, low: float, high: float) -> float:
        share = 1.5 * self.rng.random() - 0.25
        return float(min(max(low + (high - low) * share, low), high))


def draw(space: Space, chooser: Chooser) -> Any:
    """An element of a space that is not empty."""
    if isinstance(space, Product):
        return draw(space.first, chooser), draw(space.second, chooser)
    if not isinstance(space, Box):
        items = space if isinstance(space, Sequence) else sorted(space, key=repr)
        return items[chooser.index(len(items))]
    sides = zip(space.lower.tolist(), space.upper.tolist(), strict=True)
    return np.array([chooser.between(*_within_reach(*ends)) for ends in sides])


def _within_reach(low: float, high: float) -> tuple[float, float]:
    middle = min(max(0.0, low), high)
    return middle - REACH if low == -np.inf else low, middle + REACH if high == np.inf else high


def is_empty(space: Space) -> bool:
    """Whether a space has no element."""
    if isinstance(space, Product):
        return is_empty(space.first) or is_empty(space.second)
    return not isinstance(space, Box) and len(space) == 0
