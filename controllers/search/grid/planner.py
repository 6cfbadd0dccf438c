"""Search for a nominal controller whose assessment meets a request. Nothing here is trusted."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from controllers.games.state_feedback import StateFeedback
from controllers.games.synthesis import controller_for
from controllers.guarantees.grid.assessment import (
    Assessment,
    Shortfall,
    assess,
    cells_within,
    certain_terms,
)
from controllers.guarantees.grid.cell_risks import Risks
from controllers.logic.formula import MAX_STEP, TRUE, Formula, joined
from controllers.logic.labelling import CellSet
from controllers.logic.specification import Specification
from controllers.logic.terms import Until
from transys import Grid, GridAbstraction, Unrealizable
from transys.support.validation import Mask
from transys.support.values import listing

_MAX_TIMED_PRODUCT = 30_000_000
_HOLD_SHARES = (1 / 8, 1 / 64, 1 / 4096)  # of the allowed risk, for each step on the way to a goal


class Plan(NamedTuple):
    """A nominal controller, and what it guarantees."""

    risks: Risks
    nominal: StateFeedback
    assessment: Assessment

    @property
    def settling_time(self) -> int:
        """When the F G terms hold, and every goal is met."""
        return max([self.assessment.settled, *(deadline for deadline, _ in self.assessment.goals)])


class NoInputRange(Shortfall):
    """The interface may need all of an actuator's range."""


class Style(NamedTuple):
    """One way to put the request to the nominal game."""

    timed: bool  # margins follow the error through the first steps, and goals wait for it
    stay: bool  # a lone goal is held for good
    endless: bool  # the controller must go on after its goals
    share: float  # see _HOLD_SHARES

    def goal_share(self, until: Until) -> float:
        """What is left of the allowed risk for the goal, after a few dozen steps on the way."""
        return 1.0 if until.hold == TRUE else max(1 - 32 * self.share, 0.5)


def narrowed_inputs(risks: Risks, allowed: float) -> Grid:
    """The nominal inputs that leave room for the interface's correction at every step."""
    grid, entries = risks.request.inputs, range(risks.inputs.times.size)
    points = [grid.axis_points(axis) for axis in range(grid.dimension)]
    worst = [np.zeros(len(values)) for values in points]
    for (axis, values), entry in itertools.product(enumerate(points), entries):
        np.maximum(worst[axis], risks.of_input(axis, values, entry), out=worst[axis])
    least = [risk.min() for risk in worst]
    if sum(least) > allowed:
        axis = int(np.argmax(least))
        raise NoInputRange(
            f"the range of input {axis}, [{grid.lower[axis]:g}, {grid.upper[axis]:g}], is too "
            "narrow for the interface's corrections"
        )
    share = (allowed - sum(least)) / grid.dimension * (1 - 1e-9)
    kept = [values[risk <= risk.min() + share] for values, risk in zip(points, worst, strict=True)]
    return Grid([values[0] for values in kept], [values[-1] for values in kept], grid.step)


class Planner:
    """The search for one pair of gains and one allowed risk."""

    def __init__(self, risks: Risks, allowed: float, tick: Callable[[int], object]) -> None:
        self.risks, self.allowed, self.tick = risks, allowed, tick
        self.request = request = risks.request
        self.profile = risks.outputs.coarsened(4, 1.25)
        self.last = self.profile.times.size - 1
        self._masks: dict[tuple[Formula, int, float], Mask] = {}
        for atom in (*request.lasting, *(until.goal for until in request.untils)):
            if not self._cells(atom, self.last).any():
                raise Shortfall(self._too_narrow(atom))
        self.inputs = narrowed_inputs(risks, allowed)
        self.abstraction = GridAbstraction(request.plant, request.states, self.inputs)
        self.other_terms, self.other_masks = certain_terms(risks)

    def _too_narrow(self, atom: Formula) -> str:
        outputs, (_, low, high, spread) = len(self.request.plant.H), self.profile
        size = np.maximum(-low, high) if self.request.certain else spread
        return (
            f"no whole cell is deep enough in '{atom}' for the lasting error, whose "
            f"{'size' if self.request.certain else 'standard deviation'} in z is "
            f"{listing(size[-1, :outputs].round(9))}"
        )

    def _cells(self, atom: Formula, first: int, share: float = 1) -> Mask:
        """The cells that are safe enough for ``atom`` from entry ``first`` on."""
        key = atom, first, share
        if key not in self._masks:
            now = range(first, first + 1)
            cells = cells_within(self.risks, atom, self.profile, now, self.allowed * share)
            if first < self.last:  # most entries repeat the next, and then share its memory
                later = self._cells(atom, first + 1, share)
                cells = cells & later if (later & ~cells).any() else later
            self._masks[key] = cells
        return self._masks[key]

    def _styles(self) -> Iterator[Style]:
        request = self.request
        lone = len(request.untils) == 1 and request.finally_always is None and not request.others
        finite = request.untils and not (request.always or request.finally_always)
        guarded = not request.certain and any(until.hold != TRUE for until in request.untils)
        for endless, timed, stay in itertools.product((True, False), (False, True), (True, False)):
            possible = (endless or (finite and not stay)) and (lone or not stay)
            if possible and (not timed or request.always or request.untils):
                for share in _HOLD_SHARES if guarded else [0.0]:
                    yield Style(timed, stay, endless, share)

    def _problem(self, style: Style, entry: int) -> tuple[str, dict[str, Mask]]:
        """The nominal formula and its cells, for goals that count from ``entry`` on."""
        request, times = self.request, self.profile.times
        terms, masks = [str(term) for term in self.other_terms], dict(self.other_masks)
        start = entry if style.timed else 0
        delay = f"X[{times[entry]}] " if style.timed and entry else ""

        def named(name: str, cells: Mask) -> str:
            masks[name] = cells
            return name

        def early(name: str, atom: Formula, share: float) -> None:
            """Stricter cells for the steps before ``start``."""
            for k in range(start):
                cells = self._cells(atom, k, share)
                if not np.array_equal(cells, self._cells(atom, k + 1, share)) or (
                    k == start - 1 and name != "safe"
                ):
                    terms.append(f"G[0:{times[k + 1] - 1}] {named(f'{name}_{k}', cells)}")

        if request.always is not None:
            terms.append(f"G {named('safe', self._cells(request.always, start))}")
            early("safe", request.always, 1)
        elif style.endless and request.finally_always is None:
            terms.append("G true")
        if request.finally_always is not None:
            both = joined("&", request.lasting)
            terms.append(f"F G {named('settled', self._cells(both, entry))}")
        for number, until in enumerate(request.untils):
            goal = named(f"goal{number}", self._cells(until.goal, entry, style.goal_share(until)))
            if until.hold != TRUE:
                waiting = joined("|", [until.hold, until.goal])
                way = named(f"way{number}", self._cells(waiting, start, style.share))
                terms.append(f"{delay}({way} U {goal})")
                early(way, waiting, style.share)
            elif not style.stay:
                terms.append(f"{delay}F {goal}")
            if style.stay:
                terms.append(f"F G {goal}")
        return " & ".join(f"({term})" for term in terms), masks

    def _attempt(self, style: Style, entry: int) -> Plan:
        formula, masks = self._problem(style, entry)
        regions = {name: CellSet(cells, cells) for name, cells in masks.items()}
        start = self.request.estimate
        try:
            nominal = controller_for(Specification(self.abstraction, formula, regions), self.tick)
            nominal.reset(start)
        except Unrealizable:
            raise Shortfall(
                "with the regions' margins, and the inputs narrowed to "
                f"{listing(self.inputs.lower)} to {listing(self.inputs.upper)}, the nominal model "
                f"cannot meet the formula from {listing(start)}"
            ) from None
        return Plan(self.risks, nominal, assess(self.risks, nominal, self.allowed))

    def _entries(self, style: Style) -> list[int]:
        """From the entry at which the cells stop growing, or the latest that fits, back to 0."""
        times, request = self.profile.times, self.request
        watched = [(atom, 1.0) for atom in request.lasting]
        for until in request.untils:
            watched += [(until.goal, style.goal_share(until)), (until.hold, style.share)]
        room = _MAX_TIMED_PRODUCT // len(request.states) >> len(request.untils)
        room = min(room, MAX_STEP >> len(request.untils)) if style.timed else times[-1]
        changes = [0] + [
            entry
            for entry in range(1, self.last + 1)
            if times[entry] <= room
            and not all(
                np.array_equal(self._cells(atom, entry, share), self._cells(atom, entry - 1, share))
                for atom, share in watched
            )
        ]
        return changes[::-1]

    def plan(self, *, quickest: bool) -> Plan:
        """A plan, with the earliest settling time found if ``quickest``; or ``Shortfall``."""
        failures: list[Shortfall] = []
        for style in self._styles():
            entries = self._entries(style)
            if style.timed and entries[0] == 0:
                continue
            try:
                best = self._attempt(style, entries[0])
            except Shortfall as failure:
                failures.append(failure)
                continue
            # Counting from an earlier step keeps the nominal model deeper inside, if it can be.
            while quickest and (
                earlier := [e for e in entries[1:] if self.profile.times[e] < best.settling_time]
            ):
                entries = [entries[0], *earlier]
                middle = len(entries) // 2
                try:
                    found = self._attempt(style, entries[middle])
                except Shortfall:
                    entries = entries[:middle]
                    continue
                best, entries = min(found, best, key=lambda p: p.settling_time), entries[middle:]
            return best
        raise failures[0]
