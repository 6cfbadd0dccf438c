"""Show that no controller at all can meet a request, where a simple argument does.

Two things limit every controller whose inputs stay in range:

- *Reach.* The inputs move a z at most so far by step t, and the noise adds the same whatever they
  are. A face beyond that reach holds only if the noise carries z there.
- *Floor.* The part of z(t) that no earlier measurement reveals is Gaussian, independent of all
  inputs, and has at least the variance of the Kalman predictor from a known start. It fits a
  narrow slab only so often.

A conjunction is no likelier than any of its parts, and a disjunction no likelier than all of them
together. Where a request leaves the start or the noise open, one case of it is enough: the centre,
and Gaussian noise. The arithmetic is in floating point, with a margin of ``_GRACE`` for it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers.guarantees.faces import Face, Faces
from controllers.guarantees.request import Request
from controllers.logic.formula import Formula, joined
from controllers.logic.tasks import is_always, look_ahead, recurs_in, settles_in, split
from controllers.logic.terms import conjuncts
from relations.linear.error_system import start_parts
from transys.support.validation import Array, Indices

from .corridor import Corridor

_GRACE = 1e-6
_FLOOR_GRACE = 0.99  # the Riccati recursion loses more digits
_LATE_STEPS, _MAX_STEPS, _FLOOR_WORK = 300, 20_000, 2e9


class Ceiling(NamedTuple):
    """By step, at most the probability that something holds, and the reason. The last entry is for
    all later steps."""

    probability: Array
    reason: Array

    def at(self, steps: Indices) -> Ceiling:
        within = np.minimum(steps, len(self.probability) - 1)
        return Ceiling(self.probability[within], self.reason[within])


def impossibility(request: Request) -> str | None:
    """Why no controller reaches the request's confidence, or ``None`` if that is not shown."""
    formula = split(request.parsed)
    limits = _Limits(request, min(look_ahead(request.parsed) + _LATE_STEPS, _MAX_STEPS))
    first, late = np.array([0]), np.array([limits.steps - 1])
    throughout = [term.operands[0] for term in formula.lasting if is_always(term)]
    throughout = [atom for atom in throughout if atom.boolean]
    settled = [atom for term in formula.lasting if (atom := settles_in(term))]
    promises = [(formula.task, first), (joined("&", settled), late)]
    promises += [(joined("&", throughout), np.arange(limits.steps))]
    for term in formula.lasting:
        if atom := recurs_in(term):
            promises.append((atom, late))
        elif term.operator == "F" and term.span and (atom := settles_in(term.operands[0])):
            promises += [(atom, np.array([term.span[1]]))] if is_always(term.operands[0]) else []
    for part, steps in promises:
        probability, reason = limits.ceiling(part).at(steps)
        worst = int(probability.argmin())
        if probability[worst] * (1 + _GRACE) < min(1 - request.allowed_risk(), 1):
            if request.certain or probability[worst] < 1e-4:
                return str(reason[worst])
            shown = np.ceil(probability[worst] * 1e4) / 1e4
            return f"{reason[worst]}, so no controller passes {shown:.4f}"
    return None


class _Limits:
    """By step and direction: the reach of the mean, the noise's spread, and the floor."""

    def __init__(self, request: Request, steps: int) -> None:
        self.request, self.steps = request, steps
        self.faces = Faces(request.regions, len(request.plant.H))
        with np.errstate(over="ignore", invalid="ignore"):
            self.least, self.most, self.spread = self._reach()
            self.floor = self._floor()

    def _reach(self) -> Array:
        request, plant = self.request, self.request.plant
        rows, (centre, _, covariance) = self.faces.directions @ plant.H, start_parts(plant.initial)
        offset, noise = plant.offset, plant.F
        if request.noise is not None:
            offset, noise = (
                offset + plant.F @ request.noise.centre[: plant.F.shape[1]],
                noise[:, :0],
            )
        table, sums = np.empty((3, self.steps, len(rows))), np.zeros((4, len(rows)))
        size = abs(rows).max(initial=0)
        fades = abs(np.linalg.eigvals(plant.A)).max() ** _MAX_STEPS < _GRACE**3
        for step in range(2 * _MAX_STEPS if fades else self.steps):
            least, most, variance, extent = sums
            mean, grace = rows @ centre, _GRACE * (extent + abs(rows) @ abs(centre))
            spread = np.sqrt(variance + abs(((rows @ covariance) * rows).sum(axis=1)))
            now = np.array([mean + least - grace, mean + most + grace, spread * (1 + _GRACE)])
            if step < self.steps:
                table[:, step] = now
            else:
                table[0, -1] = np.minimum(table[0, -1], now[0])
                table[1:, -1] = np.maximum(table[1:, -1], now[1:])
                if abs(rows).max(initial=0) <= _GRACE**3 * size:
                    break  # what is still to come is far below the grace
            gain = rows @ plant.B
            ends = [
                np.where(gain == 0, 0, gain * side)
                for side in (request.limits.lower, request.limits.upper)
            ]
            low, high = (
                pick(*ends).sum(axis=1) + rows @ offset for pick in (np.minimum, np.maximum)
            )
            finite = np.nan_to_num(abs(np.array([low, high])), posinf=0).sum(axis=0)
            sums = sums + np.array([low, high, ((rows @ noise) ** 2).sum(axis=1), finite])
            rows = rows @ plant.A
        else:
            table[:, -1] = np.nan
        unknown = np.isnan(table).any(axis=0)
        return np.where(unknown, np.array([-np.inf, np.inf, np.inf])[:, None, None], table)

    def _floor(self) -> Array:
        """The predictor's spread, which only grows from a known start; or, under bounded noise,
        how far one step's noise moves z."""
        plant, noise = self.request.plant, self.request.noise
        A, C, rows = plant.A, plant.C, self.faces.directions @ plant.H
        floor, P = np.zeros((self.steps, len(rows))), np.zeros_like(A)
        if noise is not None:
            floor[1:] = abs(rows @ plant.F) @ noise.radius[: plant.F.shape[1]]
            return floor * _FLOOR_GRACE
        for step in range(1, int(min(self.steps, _LATE_STEPS, 2 + _FLOOR_WORK / len(A) ** 3 / 4))):
            surprise = C @ P @ C.T + plant.E @ plant.E.T
            unit = np.sqrt(np.where(np.diag(surprise) > 0, np.diag(surprise), 1))
            if np.linalg.eigvalsh(surprise / np.outer(unit, unit))[0] < _GRACE:
                P = np.zeros_like(A)  # the inverse is unreliable, so suppose that all is revealed
            else:
                P = P - P @ C.T @ np.linalg.solve(surprise, C @ P)
            P = A @ P @ A.T + plant.F @ plant.F.T
            if not np.isfinite(P).all():
                break
            floor[step:] = np.sqrt(np.maximum(((rows @ P) * rows).sum(axis=1), 0))
        return floor * _FLOOR_GRACE

    def ceiling(self, formula: Formula) -> Ceiling:
        """That of a formula that is read at each step."""
        if formula.boolean:
            return self._of_instant(formula, [])
        parts, steps = [self.ceiling(part) for part in formula.operands], np.arange(self.steps)
        if formula.operator == "&":
            return _least(parts)
        if formula.operator == "|":
            return _sum(parts)
        if formula.span is not None:
            first, last = formula.span
            join = _sum if formula.operator == "F" else _least
            found = parts[0].at(steps + first)
            for ahead in range(first + 1, last + 1):
                found = join([found, parts[0].at(steps + ahead)])
            return found
        if formula.operator in ("F", "U") and not parts[-1].probability.any():
            return parts[-1].at(np.full(self.steps, self.steps - 1))
        if formula.operator == "U":  # one of its sides holds now
            return _sum(parts)
        return self._constant(1, "")

    def _constant(self, probability: float, reason: str) -> Ceiling:
        return Ceiling(np.full(self.steps, probability), np.full(self.steps, reason, object))

    def _of_instant(self, formula: Formula, known: list[Face]) -> Ceiling:
        """That of a Boolean formula together with the faces ``known``."""
        if formula.operator == "false":
            return self._constant(0, "the formula says false")
        if formula.operator == "|":
            return _sum([self._of_instant(part, known) for part in formula.operands])
        choices: list[list[list[Face]]] = []  # for each, one of the lists of faces must hold
        nested = []
        for part in conjuncts(formula):
            if part.operator == "in":
                choices.append(self.faces.parts[part.name])
            elif part.operator == "out":
                choices += [[[f.opposite()] for f in own] for own in self.faces.parts[part.name]]
            elif part.operator != "true":
                nested.append(part)
        known = known + [face for options in choices if len(options) == 1 for face in options[0]]
        never = self._constant(0, f"'{formula}' holds nowhere")
        found = [self._of_faces(known), *(self._of_instant(part, known) for part in nested)]
        found += [
            _sum([*(self._of_faces(known + option) for option in options), never])
            for options in choices
            if len(options) != 1
        ]
        return _least(found)

    def _of_faces(self, faces: list[Face]) -> Ceiling:
        from scipy.special import erf, ndtr

        found, slab = [self._constant(1, "")], Corridor.everywhere(1, 0, len(self.faces.directions))
        when = np.array(
            [f"at step {t}" for t in range(self.steps - 1)] + ["in the long run"], object
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            for face in faces:
                slab.demand(face, [0])
                nearest = self.least[:, face.row] if face.sign > 0 else -self.most[:, face.row]
                chance = np.nan_to_num(
                    ndtr((face.bound - nearest) / self.spread[:, face.row]), nan=1
                )
                text = f", no inputs in range bring z to {self.faces.describe(face)}"
                found.append(Ceiling(chance, when + text))
            for row in np.flatnonzero(np.isfinite(slab.upper[0] - slab.lower[0])).tolist():
                lower, upper = slab.lower[0, row], slab.upper[0, row]
                sides = Face(row, -1, -lower), Face(row, 1, upper)
                both = " and ".join(self.faces.describe(side) for side in sides)
                if lower > upper:
                    return self._constant(0, f"no z is within both {both}")
                room = np.nan_to_num((upper - lower) / 2 / self.floor[:, row], nan=np.inf)
                chance = erf(room / 2**0.5) if self.request.noise is None else 1.0 * (room >= 1)
                text = f", the noise that no sensor foresees does not fit between {both}"
                found.append(Ceiling(chance, when + text))
        return _least(found)


def _least(parts: list[Ceiling]) -> Ceiling:
    probabilities, reasons = (np.array(side) for side in zip(*parts, strict=True))
    chosen = probabilities.argmin(axis=0), np.arange(probabilities.shape[1])
    return Ceiling(probabilities[chosen], reasons[chosen])


def _sum(parts: list[Ceiling]) -> Ceiling:
    """The reason is that of the likeliest part, and of the last among equals."""
    probabilities, reasons = (np.array(side)[::-1] for side in zip(*parts, strict=True))
    chosen = probabilities.argmax(axis=0), np.arange(probabilities.shape[1])
    return Ceiling(np.minimum(probabilities.sum(axis=0), 1), reasons[chosen])
