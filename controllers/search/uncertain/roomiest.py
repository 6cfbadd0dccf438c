"""Maximise the least of many affine functions of a few variables.

The rows are dense, and two digits are enough. For that, Mehrotra's interior-point method in NumPy
is far quicker than building a program for HiGHS. Few rows bind, so it is given only those that are
least near a guess, and then those that its answer breaks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers.search.squares import worst_of
from transys.support.validation import Array

_STEPS, _CLOSE, _NEAR_THE_EDGE = 30, 0.004, 0.98
_ROWS_IN_A_ROUND, _ROUNDS = 500, 12


class Roomiest(NamedTuple):
    """At ``x`` the least row is ``least``. ``blame`` weighs the rows that hold it down."""

    x: Array
    least: float
    blame: Array


def roomiest(room: Array, slope: Array, most: float, guess: Array) -> Roomiest:
    """For the rows ``room + slope @ x``. No more than ``most`` is sought.

    >>> found = roomiest(np.array([1.0, 3.0]), np.array([[1.0], [-1.0]]), 10, np.zeros(1))
    >>> round(found.least, 1), found.x.round(1)
    (2.0, array([1.]))
    """
    chosen, blame = np.zeros(room.size, bool), np.zeros(room.size)
    broken, left = np.arange(room.size), room + slope @ guess
    for _ in range(_ROUNDS):
        chosen[worst_of(broken, left[broken], _ROWS_IN_A_ROUND)] = True
        x, least, blame[chosen] = _of_all_rows(room[chosen], slope[chosen], most)
        left = room + slope @ x
        if not (broken := np.flatnonzero(left < least - _tolerance(least) / 2)).size:
            break
    return Roomiest(x, float(left.min(initial=most)), blame)


def _tolerance(least: float) -> float:
    return _CLOSE * (1 + 4 * abs(least))


def _of_all_rows(room: Array, slope: Array, most: float) -> Roomiest:
    # The variables y are x, and then t. Each row's slack is its value less t.
    rows = np.block([[slope, -np.ones((len(room), 1))], [np.zeros(slope.shape[1]), -1]])
    values, y, rise = np.append(room, most), np.zeros(len(rows.T)), np.eye(len(rows.T))[-1]
    y[-1] = values.min() - 1 - abs(values.min())
    slack = values + rows @ y
    dual = 1 / slack / np.sum(1 / slack)
    for _ in range(_STEPS):
        if slack @ dual < _tolerance(y[-1]):
            break
        ratio = dual / slack
        scaled = rows * np.sqrt(ratio)[:, None]
        normal = scaled.T @ scaled
        inverse = np.linalg.inv(normal + np.diag(1e-12 * np.diag(normal) + 1e-14 * normal[-1, -1]))
        wanted = np.zeros_like(slack)  # of slack times dual: first 0, and then a corrected target
        for is_corrected in False, True:
            dy = inverse @ (rise + (wanted / slack) @ rows)
            ds = rows @ dy
            dd = wanted / slack - dual - ratio * ds
            primal_step, dual_step = _longest(slack, ds), _longest(dual, dd)
            if not is_corrected:
                left = (slack + primal_step * ds) @ (dual + dual_step * dd) / (slack @ dual)
                wanted = left**2 * (slack @ dual) / len(slack) - ds * dd * primal_step * dual_step
        y, slack, dual = y + primal_step * dy, slack + primal_step * ds, dual + dual_step * dd
    return Roomiest(y[:-1], float(y[-1] + slack.min()), dual[:-1])


def _longest(values: Array, change: Array) -> float:
    """The step, up to 1, that keeps them positive."""
    return _NEAR_THE_EDGE / max(-float((change / values).min()), _NEAR_THE_EDGE)
