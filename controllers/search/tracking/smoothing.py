"""With the faces fixed, make a run smooth, and share the allowed risk out among them.

Both are least-squares problems under linear inequalities.
"""

from __future__ import annotations

import numpy as np

from controllers.guarantees.tracking.witness import Witness
from controllers.search.squares import Squares, rough_triangle
from transys.support.validation import Array

from .clearances import WISH, Clearances, Rows

# Weights against 1 for the squared changes of the inputs, each divided by the prefix's length.
_TAIL_WEIGHT, _CLOSING_WEIGHT = 3.0, 1e8  # on what is left to do after the prefix
_PRICE_OF_CLOSING = 1.5  # a run that is at rest by then may be so many times as rough
_STRAYING_WEIGHT = 0.3  # on outputs other than those at rest, after a whole formula's deadline
_CENTRE_WEIGHT = 1.0  # on resting off the middle of a region
_WIDE = 20.0  # scales; a region that is wider has no middle to speak of
_DETOUR_WEIGHT = 0.3  # on inputs other than those at rest, all together
_IDLE_WEIGHT = 1e-4  # on inputs at rest other than the least
_STRAY_COST, _STRETCH = 100.0, 1.2  # on leaving a region after the task; see ``ending``
_NORM = 8  # the greatest of several promises' risks is smoothed to this norm of them
_QUIET = 1e-3  # a margin below this share of its scale is kept whole, and not traded
_NEWTON_STEPS, _STEP_LENGTHS = 12, (4, 2, 1, 0.5, 0.2, 0.05)
_PRICES = (1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5)  # of roughness, against that of the smoothest run


def roughness(
    clearances: Clearances, witness: Witness, tail_weight: float = _TAIL_WEIGHT
) -> Squares:
    """What an engineer dislikes in a run: changing inputs, and not coming to rest in the middle."""
    response, limits = clearances.response, clearances.request.limits
    prefix, period, outputs = response.prefix, response.period, len(clearances.faces.directions)
    own = slice(response.own)
    values = np.dstack([response.slope[own], response.base[own]]) / clearances.scale[:, None]
    u, orbit = values[:, outputs:], values[-period:]
    constant = np.eye(values.shape[2])[-1]

    level = u[-period:].mean(axis=0)
    idle = np.clip(0, limits.lower, limits.upper) / clearances.scale[outputs:]
    terms = [
        np.diff(u[: prefix + period], axis=0),
        u[-period:] - np.roll(u[-period:], 1, axis=0),
        (u[: prefix + period] - level) * np.sqrt(_DETOUR_WEIGHT) / prefix,
        (level - np.outer(idle, constant)) * np.sqrt(_IDLE_WEIGHT / prefix),
    ]
    settling = slice(prefix, response.own - period)
    tail = values[settling] - orbit[response.slots[settling] - prefix]
    terms.append(tail[response.coarse[settling]] * np.sqrt(tail_weight / prefix))
    if clearances.whole:
        straying = values[witness.deadline : prefix, :outputs] - orbit[:1, :outputs]
        terms.append(straying * np.sqrt(_STRAYING_WEIGHT) / prefix)

    slots = np.arange(prefix, prefix + period)
    lower, upper = (
        witness.task.at(np.full(period, witness.deadline))
        if clearances.whole
        else witness.lasting.at(slots)
    )
    narrow = upper - lower < _WIDE * clearances.scale[:outputs]
    phase, row = np.nonzero(narrow & (upper > lower))
    middle, half = (upper[phase, row] + lower[phase, row]) / 2, (upper - lower)[phase, row] / 2
    off_centre = orbit[phase, row] * clearances.scale[row, None] - np.outer(middle, constant)
    terms.append(off_centre / half[:, None] * np.sqrt(_CENTRE_WEIGHT / prefix / period))

    stacked = np.vstack([term.reshape(-1, constant.size) for term in terms])
    ridge = (
        1e-9 * np.linalg.norm(stacked[:, :-1], axis=0).max(initial=0) * np.eye(constant.size)[:-1]
    )
    stacked = np.vstack([stacked, ridge])
    return Squares.of(stacked[:, :-1], stacked[:, -1])


def smoothest(
    clearances: Clearances, witness: Witness, cost: Squares, rows: Rows, comfort: float
) -> Array | None:
    """The smoothest run that leaves each row its generous margin, and that share of its scale.

    If it costs little, the run is at rest, or on its cycle, by the end of the prefix.
    """
    rows = clearances.steerable(rows)
    (room, slope), scale = clearances.affine(rows), clearances.scale[rows.column]
    demands = (room - clearances.sigmas * rows.std) / scale - comfort, slope / scale[:, None]
    if (smooth := cost.least(*demands)) is None:
        return None
    closed = roughness(clearances, witness, _CLOSING_WEIGHT).least(*demands)
    if closed is not None and cost.at(closed) <= _PRICE_OF_CLOSING * cost.at(smooth):
        return closed
    return smooth


def ending(clearances: Clearances, witness: Witness, parameters: Array) -> tuple[Array, float]:
    """The same run up to a whole formula's deadline. If it then left where that last wanted it, it
    now brakes: it strays as little as the inputs' limits allow. Also returns how far, in scales, at
    worst plus in the end."""
    response, staying = clearances.response, clearances.of_staying(witness)
    limits = clearances.of_inputs(witness.deadline)
    limits = limits.where(limits.promise == WISH)

    rows = Rows.joined([staying, limits])

    def stray(parameters: Array) -> float:
        room = clearances.room(rows, response.values(parameters)) + clearances.push(rows)
        beyond = np.maximum(-room / clearances.scale[rows.column] - 1e-3, 0)
        return beyond.max(initial=0) + beyond[rows.sample == response.own - 1].max(initial=0)

    free = ~response.slope[response.steps < witness.deadline].any(axis=(0, 1))
    if not stray(parameters) or not free.any():
        return parameters, stray(parameters)

    # Each stretch of steps may stray by its own amount. They are longer and longer.
    moves = response.moves[rows.sample, rows.column]
    rows, is_face = rows.where(moves), np.flatnonzero(moves) < staying.sample.size
    scale = clearances.scale[rows.column]
    age = np.log(response.steps[rows.sample[is_face]] - witness.deadline) / np.log(_STRETCH)
    ages, stretch = np.unique(age.round(), return_inverse=True)
    strays = np.zeros((scale.size, ages.size))
    strays[is_face, stretch] = 1
    room = (clearances.room(rows, response.values(parameters)) + clearances.push(rows)) / scale
    room -= np.minimum(clearances.margin(rows) / scale + 0.02, np.where(is_face, 0.9, 0.2))
    cost = roughness(clearances, witness)
    cost = Squares.of(cost.matrix[:, free], cost.matrix @ parameters + cost.offset)
    cost = cost.beside(np.full(ages.size, _STRAY_COST), np.zeros(ages.size))
    slope = clearances.affine(rows)[1][:, free] / scale[:, None]
    if (change := cost.least(room, np.c_[slope, strays])) is not None:
        parameters = parameters.copy()
        parameters[free] += change[: np.count_nonzero(free)]
    return parameters, stray(parameters)


class RiskSharing:
    """Newton's method on the greatest risk of any promise, which is convex in the tails.

    Each step keeps some room in every row. Smoothness is traded in only as far as needed.
    """

    def __init__(self, clearances: Clearances, cost: Squares, rows: Rows) -> None:
        self.clearances, self.cost, self.rows = clearances, cost, rows
        scale = clearances.scale[rows.column]
        self.room, self.slope = clearances.affine(rows)
        self.room, self.slope = self.room / scale, self.slope / scale[:, None]
        self.std = rows.std / scale
        self.moves = clearances.response.moves[rows.sample, rows.column]
        generous = clearances.sigmas * self.std
        self.traded = (rows.promise != WISH) & (generous > _QUIET)
        self.least_room = np.where(generous > _QUIET, 0.5 * self.std, generous)
        self.promise = np.unique(rows.promise, return_inverse=True)[1]
        self._demands = (self.room - self.least_room)[self.moves], self.slope[self.moves]

    def risks(self, parameters: Array) -> tuple[Array, Array]:
        """The risk of each row, and of each promise."""
        risk = self.clearances.risk(self.room + self.slope @ parameters, self.std) * self.traded
        return risk, np.bincount(self.promise, risk, 1) + 1e-300

    def share(self, allowed: float, roomy: Array) -> Array | None:
        """The smoothest run found with no promise riskier than that, or else the safest.

        The safest is sought first, from a ``roomy`` run. Only if it will do is smoothness weighed.
        """
        if (found := self.cost.least(*self._demands)) is None:
            return None
        price = 1 / max(self.cost.at(found), 1e-3 / self.clearances.response.prefix)
        safest = self._minimise(roomy, price * _PRICES[-1], enough=allowed)
        if not self._has_room(safest):
            safest = self._minimise(found, price * _PRICES[-1], enough=allowed)
        if self._worst(safest) > allowed:
            return safest
        for share in _PRICES:
            if self._worst(found := self._minimise(found, price * share)) <= allowed:
                return found
        return safest

    def _has_room(self, parameters: Array) -> bool:
        room, slope = self._demands
        return bool((room + slope @ parameters >= -1e-6).all())

    def _worst(self, parameters: Array) -> float:
        return float(self.risks(parameters)[1].max())

    def blame(self, parameters: Array) -> Array:
        """How much the greatest risk would fall if each row's ``std`` fell by a small share."""
        weight, slope, _ = self._derivatives(parameters)
        return weight * slope * np.maximum(self.room + self.slope @ parameters, 0)

    def _objective(self, parameters: Array, price: float) -> float:
        """Infinite if some row has less than its least room."""
        if not self._has_room(parameters):
            return np.inf
        totals = self.risks(parameters)[1]
        norm = totals.max() * np.sum((totals / totals.max()) ** _NORM) ** (1 / _NORM)
        return float(np.log(norm) + price * self.cost.at(parameters))

    def _derivatives(self, parameters: Array) -> tuple[Array, Array, Array]:
        """By row: the objective's slope in its risk; and the risk's fall and curvature in room."""
        _, totals = self.risks(parameters)
        powers = (totals / totals.max()) ** _NORM
        weight = (powers / powers.sum() / totals)[self.promise] * self.traded
        std = np.where(self.traded, self.std, 1)
        depth = np.maximum((self.room + self.slope @ parameters) / std, 0)
        if self.clearances.request.distribution_free:
            fall, bend = 2 * depth / (1 + depth**2) ** 2, 6 * depth**2 / (1 + depth**2) ** 3
        else:
            fall = np.exp(-(depth**2) / 2) / np.sqrt(2 * np.pi)
            bend = depth * fall
        return weight, fall / std, bend / std**2

    def _minimise(self, parameters: Array, price: float, enough: float = 0.0) -> Array:
        """It ends early at a risk that is low ``enough``."""
        value = self._objective(parameters, price)
        for _ in range(_NEWTON_STEPS):
            if (target := self._model(parameters, price).least(*self._demands)) is None:
                break
            trials = [parameters + share * (target - parameters) for share in _STEP_LENGTHS]
            values = [self._objective(trial, price) for trial in trials]
            if not (gain := value - min(values)) > 0:
                break
            parameters, value = trials[int(np.argmin(values))], min(values)
            if gain < 1e-3 or self._worst(parameters) <= enough:
                break
        return parameters

    def _model(self, parameters: Array, price: float) -> Squares:
        """A convex quadratic with the objective's slope there, and most of its curvature."""
        from scipy.linalg import solve_triangular
        from scipy.sparse import csr_array

        weight, fall, bend = self._derivatives(parameters)
        pull, curvature = weight * fall, weight * bend
        matters = curvature > 1e-9 * curvature.max(initial=0)
        slope, promise = self.slope[matters], self.promise[matters]
        # The slopes of the promises' shares, about their mean, give the curvature of the norm.
        shares = np.bincount(self.promise, weight * self.risks(parameters)[0], 1)
        rows = np.arange(promise.size)
        pulls = csr_array((pull[matters], (promise, rows)), (shares.size, rows.size)) @ slope
        live = shares > 1e-9
        centred = pulls[live] / shares[live, None] - pulls.sum(axis=0)
        factors = [
            np.sqrt(curvature[matters] / 2)[:, None] * slope,
            np.sqrt((_NORM - 1) * shares[live] / 2)[:, None] * centred,
            np.sqrt(price) * self.cost.matrix,
        ]
        matrix = rough_triangle(factors)
        rough = self.cost.matrix.T @ (self.cost.matrix @ parameters + self.cost.offset)
        gradient = 2 * price * rough - pull @ self.slope
        return Squares(
            matrix, solve_triangular(matrix, gradient / 2, trans="T") - matrix @ parameters
        )
