"""Show that no controller at all can meet a request, where a simple argument does.

**Claim.** Take any controller that picks u(t) from y(0), ..., y(t) and keeps it in range. Then ::

    P(the formula holds from step t) <= ceiling(formula)[t]

The request is impossible if the ceiling at step 0 is below its confidence. A guarantee is for every
start and every noise that the request allows, so the ceiling need only hold in one *case* of them.

**One step.** ``covers`` puts the z that meet a Boolean formula in a union of polytopes. Two things
limit the chance of each polytope:

- a face b holds at most with Phi((b - nearest) / deviation), by ``reach``;
- two opposite faces hold at most with erf(width / (2 sqrt(2) floor)), by ``noise_floor``.

**Over time.** Within one case, a conjunction is no likelier than any of its parts, and a
disjunction no likelier than the sum of them. G is a conjunction over steps, and F a disjunction. So
with no deadline an F has the ceiling 1, unless its goal has no chance at all in the long run: a
chance that is small at each step may be sure to come. But F G p is the limit of the growing events
"p from step t on", so it has the ceiling of G p in the long run.

**The cases.** The start is the centre of its box. Random noise is Gaussian, which
``distribution_free`` allows too. Bounded noise is either held at the centre of its box, or spent on
dodging one Boolean part that is narrower than its swing. Each of those is one run, in which a
ceiling is 0 or 1. Cases are never mixed in a sum: noise that can dodge either half of a region may
be unable to dodge the whole.

**Promises for each step** ask less than the formula, and are refuted too. A sum is below the
confidence only if each term is, so every way to meet the formula has a step that falls short. Nor
does a linear loop gain by inputs that are in range only with that confidence. If q is its normal
quantile, each input's mean is q standard deviations inside the range, and by the triangle
inequality the mean of d z plus q standard deviations is still at least nearest + q deviation. That
needs q >= 0. Below a confidence of 1/2, a promise still has its means inside their faces and
ranges, so no face's own ceiling is under 1/2.

Every bound is rounded outward, and where one is not known the ceiling is 1. The formula is taken
in its weak reading, which asks no more than what was written.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from controllers.guarantees.faces import Faces
from controllers.guarantees.request import Request
from controllers.guarantees.tails import TAIL_SAFETY
from controllers.logic.formula import Formula, always, eventually, joined
from controllers.logic.tasks import is_always, look_ahead, settles_in, split
from transys import Box
from transys.support.balls import TINY, Balls, share
from transys.support.validation import Array
from transys.support.values import listing

from .covers import Cover, Piece, Side, covers, hull, is_empty, slabs
from .noise_floor import floor, swing
from .reach import powers, reach

_LATE_STEPS, _MOST_STEPS, _MOST_ENTRIES, _MOST_CASES = 200, 2**15, 2**21, 12
_OTHER_WAYS = ", and the other ways to meet the formula do not make up for it"


class Ceiling(NamedTuple):
    """By step, at least the probability that something holds; the last entry is for every later
    step too. ``why(t)`` says what keeps it below 1 at step t."""

    probability: Array
    why: Callable[[int], str]


AtOneStep = Callable[[Formula], Ceiling]
"""The ceiling of each Boolean formula, in one case."""


def impossibility(request: Request) -> str | None:
    """Why no controller reaches the request's confidence, or ``None`` if that is not shown."""
    found = lowest_ceiling(request)
    chance = float(found.probability[0])
    if not chance < (1 if request.certain else request.confidence):
        return None
    if request.certain or chance < 1e-4:
        return found.why(0)
    return f"{found.why(0)}, so no controller passes {_rounded_up(chance, request.confidence)}"


def lowest_ceiling(request: Request) -> Ceiling:
    """The ceiling of the request's formula, in a case that makes it 0, or else in the first."""
    request = request.loosened()
    formula = _with_joint_terms(request.parsed)
    with np.errstate(all="ignore"):
        cases = itertools.islice(_Limits(request, formula).cases(), _MOST_CASES)
        ceilings = (_ceiling(formula, case) for case in cases)
        first = next(ceilings)
        return next((c for c in itertools.chain([first], ceilings) if not c.probability[0]), first)


def _with_joint_terms(formula: Formula) -> Formula:
    """The same formula, with the terms that hold at the same steps also stated as one."""
    lasting = split(formula).lasting
    throughout = [atom for term in lasting if is_always(term) and (atom := settles_in(term))]
    settled = [atom for term in lasting if (atom := settles_in(term))]
    joint = always(joined("&", throughout)), eventually(always(joined("&", settled)))
    return joined("&", [formula, *joint])


def _ceiling(formula: Formula, at_one_step: AtOneStep) -> Ceiling:
    @functools.cache
    def of(part: Formula) -> Ceiling:
        if part.boolean:
            return at_one_step(part)
        if part.operator in ("&", "|"):
            return (_all if part.operator == "&" else _any)([of(p) for p in part.grouped()])
        first, last = of(part.operands[0]), of(part.operands[-1])
        match part.operator, part.span:
            case "G", (start, end):
                return _over(_all, _ahead(first, start), end - start + 1)
            case "F" | "X", (start, end):
                return _over(_any, _ahead(first, start), end - start + 1)
            case "G", None:
                return _over(_all, first, len(first.probability))
            case "F", None if is_always(part.operands[0]):
                return _ahead(first, len(first.probability))
            case "F", None:
                return _sometime(first)
            case "U", _:  # one side holds at once, and the goal at some time
                return _all([_any([first, last]), _sometime(last)])
            case "W", _:
                return _any([first, last])
            case "M", _:
                return _all([last, _sometime(first)])
            case "R", _:
                return last
        raise ValueError(f"the formula has the unknown operator {part.operator!r}")

    found = of(formula)
    of.cache_clear()  # it refers to itself, and would keep every array
    return found


def _all(parts: list[Ceiling]) -> Ceiling:
    """A conjunction is no likelier than its least likely part."""
    least = functools.reduce(np.minimum, (part.probability for part in parts))
    return Ceiling(least, lambda t: min(parts, key=lambda part: part.probability[t]).why(t))


def _any(parts: list[Ceiling]) -> Ceiling:
    """The union bound. The reason is that of the likeliest part, and of the last among equals."""
    if len(parts) == 1:
        return parts[0]

    def why(t: int) -> str:
        likeliest = max(reversed(parts), key=lambda part: part.probability[t])
        return likeliest.why(t).removesuffix(_OTHER_WAYS) + _OTHER_WAYS

    total = functools.reduce(np.add, (part.probability for part in parts))
    return Ceiling(np.minimum(total * (1 + share(len(parts))), 1), why)


def _ahead(part: Ceiling, steps: int) -> Ceiling:
    """X[steps]."""
    late = len(part.probability) - 1
    then = np.minimum(np.arange(late + 1) + steps, late)
    return Ceiling(part.probability[then], lambda t: part.why(min(t + steps, late)))


def _over(join: Callable[[list[Ceiling]], Ceiling], part: Ceiling, count: int) -> Ceiling:
    """The join of ``count`` steps in a row, by halves."""
    if count == 1:
        return part
    half = _over(join, part, count // 2)
    return join([half, _ahead(half, count // 2), *([_ahead(part, count - 1)] if count % 2 else [])])


def _sometime(part: Ceiling) -> Ceiling:
    """F with no deadline, whose sum is finite only if the terms end."""
    if part.probability[-1] > 0:
        return Ceiling(np.ones_like(part.probability), part.why)
    return _over(_any, part, len(part.probability))


class _Limits:
    """What limits the chance of a Boolean formula at each step."""

    def __init__(self, request: Request, formula: Formula) -> None:
        plant, self.request, self.formula = request.plant, request, formula
        self.faces = Faces(request.regions, len(plant.H))
        self.rows = Balls.of(self.faces.directions) @ Balls.of(plant.H)
        sides = sum(len(part) for parts in self.faces.parts.values() for part in parts)
        most = _MOST_ENTRIES // max(self.rows.centre.size, sides, 4 * formula.size) + 1
        least = min(look_ahead(formula) + _LATE_STEPS, most, _MOST_STEPS)
        response = powers(self.rows, plant.A, least, min(most, _MOST_STEPS))
        self.late, self.reach = len(response.rows.centre), reach(request, response)
        self._of_side = functools.cache(self._within_reach)
        self._of_slab = functools.cache(self._between)

    def cases(self) -> Iterator[AtOneStep]:
        """Gaussian or centred noise; and bounded noise that dodges one part of the formula."""
        yield self._of_atom
        if self.request.noise is not None:
            swings = swing(self.request.plant, self.request.noise, self.rows)
            for atom in dict.fromkeys(self.formula.atoms()):
                around = hull(covers(atom, self.faces)[-1])
                narrow = [slab for slab in slabs(around) if _width(*slab) < swings[slab[0].row]]
                if narrow:
                    yield functools.partial(self._dodging, atom, narrow[0])

    def _dodging(self, dodged: Formula, slab: tuple[Side, Side], atom: Formula) -> Ceiling:
        """From step 1 the dodged part never holds, and nothing is known of the others."""
        at_the_start = self._of_atom(atom)
        later = np.full(self.late, float(atom != dodged))
        return Ceiling(
            np.append(at_the_start.probability[0], later),
            lambda t: self._too_narrow(t, *slab) if t else at_the_start.why(0),
        )

    def _of_atom(self, atom: Formula) -> Ceiling:
        return _all([self._of_cover(atom, cover) for cover in covers(atom, self.faces)])

    def _of_cover(self, atom: Formula, cover: Cover) -> Ceiling:
        if not cover:
            return self._constant(0, f"'{atom}' holds nowhere")
        return _all([self._of_piece(hull(cover)), _any([self._of_piece(p) for p in cover])])

    def _of_piece(self, piece: Piece) -> Ceiling:
        found = [self._of_slab(*slab) for slab in slabs(piece)]
        return _all([self._constant(1, ""), *found, *map(self._of_side, piece.values())])

    def _within_reach(self, side: Side) -> Ceiling:
        """Phi(room / deviation), with the deviation that makes it greatest."""
        from scipy.special import ndtr

        lowest, highest, least, most = (table[:, side.row] for table in self.reach)
        room = side.bound - (lowest if side.sign > 0 else -highest)
        chance = ndtr(room / np.where(room < 0, most, least)) * TAIL_SAFETY
        chance += TINY * (most != 0)  # a normal tail that underflows is still not 0

        def why(t: int) -> str:
            face, z = self.faces.describe(side.face()), "the mean of z" if most[t] else "z"
            if room[t] < 0:
                return f"{self._when(t)}, no inputs in range bring {z} to {face}{self._case(t)}"
            return f"{self._when(t)}, z spreads too far for inputs in range to keep it to {face}"

        return Ceiling(np.fmin(chance, 1), why)

    def _between(self, lower: Side, upper: Side) -> Ceiling:
        """A normal variable is likeliest to be in a slab when its mean is in the middle."""
        from scipy.special import erf

        if is_empty(lower, upper):
            return self._constant(0, f"no z is within both {self._both(lower, upper)}")
        if self.request.certain:
            return self._constant(1, "")
        chance = erf(_width(lower, upper) / self._floor[:, lower.row] / math.sqrt(8))
        chance = np.fmin(chance * TAIL_SAFETY + TINY, 1)
        return Ceiling(chance, lambda t: self._too_narrow(t, lower, upper))

    @functools.cached_property
    def _floor(self) -> Array:
        return floor(self.request.plant, self.rows, self.late)

    def _constant(self, probability: float, reason: str) -> Ceiling:
        return Ceiling(np.broadcast_to(float(probability), self.late + 1), lambda _: reason)

    def _when(self, t: int) -> str:
        return f"at step {t}" if t < self.late else "in the long run"

    def _both(self, lower: Side, upper: Side) -> str:
        return f"{self.faces.describe(lower.face())} and {self.faces.describe(upper.face())}"

    def _too_narrow(self, t: int, lower: Side, upper: Side) -> str:
        both = self._both(lower, upper)
        return f"{self._when(t)}, the noise that no sensor foresees does not fit between {both}"

    def _case(self, t: int) -> str:
        """The start and the noise of which a statement is true, where the request has others."""
        start, words = self.request.plant.initial, ""
        if isinstance(start, Box) and start.radius.any():
            words += f" from the start {listing(start.centre)}"
        if self.request.noise is not None and t:
            words += " when the noise stays at the centre of its box"
        return words


def _width(lower: Side, upper: Side) -> float:
    """At least the distance between two opposite sides."""
    return math.nextafter(upper.bound + lower.bound, math.inf)


def _rounded_up(chance: float, confidence: float) -> str:
    """At least the chance, in as few decimals as show that it is below the confidence."""
    for places in range(2, 13):
        if (shown := (math.floor(chance * 10**places) + 1) / 10**places) < confidence:
            return f"{shown:.{places}f}"
    return repr(chance)
