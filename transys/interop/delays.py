"""Dead time, as states that store past inputs.

Let an input be held over each step, and arrive d steps late. Within a step the plant then receives
the input of j steps ago while the time that is left, in steps, is from j - d to j + 1 - d. With
G(t) the integral of exp(As) B from 0 to t, and [t] that time clipped to the step, ::

    x' = exp(AT) x + sum over j of (G([j + 1 - d]) - G([j - d])) u(k - j)

This is exact, whether d is whole or not. It is also one formula for a whole range of d, in which
the inputs that are too young or too old have a share of zero. A feedthrough D gives y(k) the term
D u(k - j), where j is d rounded up.

The stored inputs follow the model's own states: for each input, the youngest first. They start at
0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from transys.support.validation import Array, as_typed, real_array

from .survey import assumes, require_same, surveyed

MAX_STORED = 2000
FEEDTHROUGH = (
    "the model has nonzero feedthrough D, but a controller reads y(t) before it picks u(t). "
    "Subtract D u from each measurement and pass the model with D = 0, or add the sensor's lag as "
    "a state"
)
_WHOLE = 1e-9  # a delay this near to a whole number of steps is one: 0.3 / 0.1 is not quite 3


class Delay(NamedTuple):
    """So many ``steps``. In an ``Uncertain`` they are from ``least`` to ``most``, which are whole,
    and ``age`` is None unless they always round up to that one number. Delays that are always
    equal have one ``twin``, the place of the first."""

    steps: Any
    least: int
    most: int
    age: int | None
    twin: int


def delays(delay: Any, period: Any, inputs: int, outputs: int | None = None) -> list[list[Delay]]:
    """By output and input. Unless ``outputs`` are given there is one row, which is for all."""
    given, rows = real_array("delay", as_typed(0 if delay is None else delay)), outputs or 1
    if given.shape not in ((), (1,), (1, 1), (inputs,), (1, inputs), (rows, inputs)):
        each = f", or one for each output and input, of shape {(rows, inputs)}" * (rows > 1)
        raise ValueError(
            f"delay must be one number, or one for each of the {inputs} inputs{each}; got shape "
            f"{given.shape}"
        )
    steps = (np.ones((rows, inputs)) * given / period).ravel().tolist()
    seen = list(zip(*surveyed("delay", steps), strict=True))
    found = [_delay(own, them, seen.index(them)) for own, them in zip(steps, seen, strict=True)]
    for delay in found:
        require_same([delay.steps], [steps[delay.twin]])
    if (stored := sum(max(d.most for d in found[k::inputs]) for k in range(inputs))) > MAX_STORED:
        raise ValueError(
            f"delay needs {stored:,} past inputs as states, past the limit of {MAX_STORED:,}; it "
            "is in the model's unit of time, and a longer sampling_time needs fewer"
        )
    return [found[row * inputs : (row + 1) * inputs] for row in range(rows)]


def _delay(steps: Any, seen: Sequence[float], twin: int) -> Delay:
    if min(seen) < -_WHOLE:
        raise ValueError(f"delay must be at least 0, got {min(seen):g} steps")
    least, most = math.floor(min(seen) + _WHOLE), math.ceil(max(seen) - _WHOLE)
    assumes((least - 2 * _WHOLE < steps) & (steps < most + 2 * _WHOLE))
    age = most if math.ceil(min(seen) - _WHOLE) == most else None
    return Delay(steps, least, most, age, twin)


class Timeline:
    """x' = A x + B u and y = C x + D u, where B and D have a layer for each age of the input."""

    def __init__(self, states: int, late: list[list[Delay]], sensors: int) -> None:
        inputs, ages = len(late[0]), 1 + max((d.most for row in late for d in row), default=0)
        self.A, self.C = np.zeros((states, states)), np.zeros((sensors, states))
        self._B, self._D = np.zeros((ages, states, inputs)), np.zeros((ages, sensors, inputs))
        self._oldest = [0] * inputs

    def drive(
        self, rows: slice, column: int, delay: Delay, whole: Array, part: Callable[..., Any] | None
    ) -> None:
        """Let an input reach these states. ``whole`` is G(1), and ``part`` is G; or ``None`` for a
        model in discrete time."""
        if part is None and delay.least != delay.most:
            raise ValueError(
                "delay must be a fixed, whole number of steps for a model in discrete time, which "
                "does not say what happens between its samples"
            )
        before: Any = 0.0
        for age in range(delay.least, delay.most):
            left = age + 1 - delay.steps
            left = np.maximum(left, 0) if age + 1 < delay.most else left
            left = np.minimum(left, 1) if age > delay.least else left
            so_far = part(left)  # type: ignore[misc]
            self._B[age, rows, column], before = so_far - before, so_far
        self._B[delay.most, rows, column] = whole - before
        self._oldest[column] = max(self._oldest[column], delay.most)

    def feed_through(self, row: int, column: int, delay: Delay, gain: Any) -> None:
        """Let an input reach a sensor directly."""
        if not delay.most:
            raise ValueError(FEEDTHROUGH)
        if delay.age is None:
            raise ValueError(
                "the model has feedthrough, so its samples jump where the uncertain delay passes a "
                "whole step; add the sensor's lag as a pole"
            )
        assumes(delay.steps > delay.age - 1 + _WHOLE / 2)
        self._D[delay.age, row, column] = gain
        self._oldest[column] = max(self._oldest[column], delay.age)

    @property
    def stored(self) -> int:
        """How many past inputs are needed."""
        return sum(self._oldest)

    def matrices(self) -> tuple[Array, Array, Array]:
        """A, B and C, with the past inputs as states."""
        n = first = len(self.A)
        size = n + self.stored
        A, B = np.zeros((size, size)), np.zeros((size, len(self._oldest)))
        C = np.zeros((len(self.C), size))
        A[:n, :n], B[:n], C[:, :n] = self.A, self._B[0], self.C
        for column, oldest in enumerate(self._oldest):
            if oldest:
                own, ages = slice(first, first + oldest), slice(1, 1 + oldest)
                A[own, own], B[first, column] = np.eye(oldest, k=-1), 1
                A[:n, own], C[:, own] = self._B[ages, :, column].T, self._D[ages, :, column].T
            first += oldest
        return A, B, C
