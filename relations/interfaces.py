"""The abstract interface, and the paper's two."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from transys import HybridState, RandomVector
from transys.support.validation import matrix
from transys.support.values import Value, listing


class Interface(ABC):
    """Turns an action of the abstract system into one of the concrete system."""

    @abstractmethod
    def __call__(self, action: Any, abstract_state: Any, concrete_state: Any) -> Any:
        """The paper's F(u_a, x_a, x_b)."""


def continuous_part(state: Any) -> Any:
    """The x of a hybrid state, in a form that takes matrix arithmetic."""
    x = state.x if isinstance(state, HybridState) else state
    return x if isinstance(x, RandomVector) else np.asarray(x, dtype=float)


class FeedforwardInterface(Value, Interface):
    """u = u_bar: the concrete system gets the abstract action as it is."""

    def __call__(self, action: Any, abstract_state: Any, concrete_state: Any) -> Any:
        return action

    def __repr__(self) -> str:
        return "FeedforwardInterface()"


class SensorBasedInterface(Value, Interface):
    """u = u_bar + K (x_bar - x_hat).

    Of an ``ObservedPlant``'s state (x_hat, x) it reads x_hat alone, so x_hat may be passed alone.

    >>> SensorBasedInterface([[2]])([1], [5], [4, 99])
    array([3.])
    """

    _fields = ("K",)

    def __init__(self, K: ArrayLike) -> None:
        self.K = matrix("K", K)

    def __call__(self, action: Any, abstract_state: Any, concrete_state: Any) -> Any:
        estimate = continuous_part(concrete_state)[..., : self.K.shape[1]]
        return continuous_part(action) + (continuous_part(abstract_state) - estimate) @ self.K.T

    def __repr__(self) -> str:
        return f"SensorBasedInterface({listing(self.K)})"
