"""Switched affine systems.

Over a period T, dx/dt = A x + b + w(t) moves x to exp(A T) x plus the integral of exp(A t) (b + w).
Let M have A's diagonal, and the sizes of its other entries. Then |exp(A t)| <= exp(M t), entry by
entry. So however w varies, it adds at most the integral of exp(M t), times the bound on |w|.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .continuous import AffineMaps, ContinuousSystem, exact_flow, proved_flow
from .support.validation import Array, frozen, number, square, vector
from .support.values import Value, counted, listing


class SwitchedSystem(Value, ContinuousSystem):
    """x' = A x + b + w, where the input, a number, picks the pair (A, b) from ``modes``.

    With a ``sampling_time`` the modes are dx/dt = A x + b + w instead, and are integrated exactly:
    each entry of their exponentials is proved to be right to its last place, which is within the
    round-off that an abstraction allows for. The output z is the state. A list of modes is numbered
    from 0.

    >>> boiler = SwitchedSystem({0: (0.5, 0), 1: (0.5, 10)})
    >>> boiler.run([8], [0, 1])[-1]
    array([12.])
    """

    _fields = ("labels", "A", "b", "sampling_time")
    input_dimension = 1

    def __init__(
        self,
        modes: Mapping[float, tuple[ArrayLike, ArrayLike]] | list[tuple[ArrayLike, ArrayLike]],
        sampling_time: float | None = None,
    ) -> None:
        try:
            items = modes.items() if isinstance(modes, Mapping) else enumerate(modes)
            labels, matrices, offsets = zip(*((key, A, b) for key, (A, b) in items), strict=True)
        except (TypeError, ValueError):
            raise ValueError("modes must map numbers to one or more pairs (A, b)") from None
        self.labels = vector("the keys of modes", labels)
        n = self.state_dimension = len(square("A in modes", matrices[0]))
        self.A = frozen(np.array([square("A in modes", A, n) for A in matrices]))
        self.b = frozen(np.array([vector("b in modes", b, n) for b in offsets]))
        if sampling_time is not None:
            sampling_time = number("sampling_time", sampling_time, positive=True)
            for A in self.A:
                exact_flow(A, sampling_time)  # which refuses dynamics that overflow
        self.sampling_time = sampling_time

    @cached_property
    def _steps(self) -> Array:
        """For each mode: the state's matrix, and the matrix of a constant push."""
        identity, period = np.eye(self.state_dimension), self.sampling_time
        return np.array(
            [(A, identity) if period is None else proved_flow(A, period) for A in self.A]
        )

    @cached_property
    def _bounds(self) -> Array:
        """For each mode, the matrix that bounds what a disturbance adds in a step."""
        identity, period = np.eye(self.state_dimension), self.sampling_time
        return np.array([identity if period is None else _growth(A, period) for A in self.A])

    def _mode(self, u: Array) -> int:
        found = np.flatnonzero(self.labels == u[0])
        if not found.size:
            raise ValueError(f"the input {u[0]:g} is not one of the modes {listing(self.labels)}")
        return int(found[0])

    def actions(self, state: Any) -> list[Array]:
        return list(self.labels[:, None])

    def next_state(self, x: Any, u: Any) -> Array:
        return self.disturbed(x, u, np.zeros(self.state_dimension))

    def disturbed(self, x: Array, u: Array, w: Array) -> Array:
        mode = self._mode(u)
        return self._steps[mode, 0] @ x + self._steps[mode, 1] @ (self.b[mode] + w)

    def affine_maps(self, inputs: Array, disturbance: Array) -> AffineMaps:
        modes = [self._mode(u) for u in inputs]
        (matrices, pushes), b = self._steps[modes].swapaxes(0, 1), self.b[modes, :, None]
        scale = self.state_dimension * (abs(pushes) @ abs(b)).max(axis=0)[:, 0]
        bounds = self._bounds[modes] if disturbance.any() else np.zeros_like(matrices)
        return AffineMaps(matrices, (pushes @ b)[..., 0], bounds @ disturbance, scale)

    def __repr__(self) -> str:
        sizes = counted(self.state_dimension, "state"), counted(self.labels.size, "mode")
        return f"<{type(self).__name__}: {', '.join(sizes)}>"


def _growth(A: Array, period: float) -> Array:
    """The integral of exp(M t) over the period."""
    sizes = np.where(np.eye(len(A), dtype=bool), A, abs(A))
    return abs(proved_flow(sizes, period)[1])
