"""Put a problem to the nominal model as a game, over cells that leave room for the error."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from controllers.guarantees.grid.assessment import certain_terms
from controllers.guarantees.grid.cell_risks import CellRisks
from controllers.guarantees.grid.problem import GridProblem
from controllers.logic.formula import (
    TRUE,
    Formula,
    always,
    delayed,
    eventually,
    inside,
    joined,
    until,
)
from controllers.logic.labelling import CellSet
from controllers.logic.terms import Until
from transys.support.validation import Mask

# A timed game has automaton states for each stretch of steps, so the stretches grow quickly.
_EXACT_STEPS, _STRETCH_GROWTH = 4, 1.25
_HOLD_SHARES = (1 / 8, 1 / 64, 1 / 4096)  # of the allowed risk, for each step on the way to a goal
_STEPS_ON_THE_WAY = 32  # a guess; the assessment counts the real ones


class Style(NamedTuple):
    """One way to put the problem."""

    timed: bool  # margins follow the error through the first steps, and goals wait for it
    stay: bool  # a lone goal is held for good
    endless: bool  # the controller must go on after its goals
    share: float  # see _HOLD_SHARES
    loosest: bool = False  # only the lasting error counts; see LOOSEST

    def goal_share(self, term: Until) -> float:
        """What is left of the allowed risk for the goal, after the steps on the way."""
        return (
            1.0
            if term.hold == TRUE or self.loosest
            else max(1 - _STEPS_ON_THE_WAY * self.share, 0.5)
        )


LOOSEST = Style(timed=False, stay=False, endless=False, share=max(_HOLD_SHARES), loosest=True)
"""A game that is won whenever that of any style is. It guarantees nothing."""


def styles(problem: GridProblem) -> Iterator[Style]:
    """The styles that suit a problem, those that give the better controller first."""
    lone_goal = len(problem.untils) == 1 and problem.finally_always is None and not problem.others
    may_end = bool(problem.untils) and not problem.lasting
    has_early_steps = problem.always is not None or bool(problem.untils)
    guarded = not problem.request.certain and any(term.hold != TRUE for term in problem.untils)
    for endless, timed, stay in itertools.product((True, False), (False, True), (True, False)):
        if stay and not (lone_goal and endless):
            continue
        if (not endless and not may_end) or (timed and not has_early_steps):
            continue
        for share in _HOLD_SHARES if guarded else [0.0]:
            yield Style(timed, stay, endless, share)


class SafeCells:
    """The cells that are safe enough for a Boolean formula, by entry of a coarse ``profile``."""

    def __init__(self, risks: CellRisks, allowed: float) -> None:
        self.risks, self.allowed = risks, allowed
        self.profile = risks.outputs.coarsened(_EXACT_STEPS, _STRETCH_GROWTH)
        self.last = self.profile.times.size - 1
        self._known: dict[tuple[Formula, int, float], Mask] = {}

    def since(self, first: int, atom: Formula, share: float = 1) -> Mask:
        """Those with at most this share of the allowed risk, from entry ``first`` on."""
        key = atom, first, share
        if key not in self._known:
            now = range(first, first + 1)
            cells = self.risks.cells_within(atom, self.profile, now, self.allowed * share)
            if first < self.last:  # most entries repeat the next, and then share its memory
                later = self.since(first + 1, atom, share)
                cells = cells & later if (later & ~cells).any() else later
            self._known[key] = cells
        return self._known[key]

    def grow_at(self, entry: int, atom: Formula, share: float) -> bool:
        """Whether more cells are safe from ``entry`` on than from the entry before."""
        return not np.array_equal(
            self.since(entry - 1, atom, share), self.since(entry, atom, share)
        )


class NominalGame:
    """The nominal ``formula`` and its ``regions``, for goals that count from ``entry`` on."""

    def __init__(self, safe: SafeCells, style: Style, entry: int) -> None:
        self._safe, self._style, self._entry = safe, style, entry
        self._early = entry if style.timed else 0  # the entries with stricter cells of their own
        self._margins_from = entry if style.loosest else self._early
        self._terms, masks = certain_terms(safe.risks)
        self.regions = {name: CellSet(cells, cells) for name, cells in masks.items()}

        problem = safe.risks.problem
        if problem.always is not None:
            self._keep(problem.always)
        elif style.endless and problem.finally_always is None:
            self._terms.append(always(TRUE))
        if problem.finally_always is not None:
            settled = self._region("settled", safe.since(entry, joined("&", problem.lasting)))
            self._terms.append(eventually(always(settled)))
        for number, term in enumerate(problem.untils):
            self._reach(number, term)
        self.formula = joined("&", self._terms)

    def within(self, other: NominalGame) -> bool:
        """Whether this has the other's formula, and in each region only cells that it has."""
        return self.formula == other.formula and not any(
            (cells.inside & ~other.regions[name].inside).any()
            for name, cells in self.regions.items()
        )

    def _region(self, name: str, cells: Mask) -> Formula:
        self.regions[name] = CellSet(cells, cells)
        return inside(name)

    def _keep(self, atom: Formula) -> None:
        self._terms.append(always(self._region("safe", self._safe.since(self._margins_from, atom))))
        for entry in range(self._early):
            if self._safe.grow_at(entry + 1, atom, 1):
                self._keep_until_after(entry, "safe", atom, 1)

    def _keep_until_after(self, entry: int, name: str, atom: Formula, share: float) -> None:
        """Demand the stricter cells of an early entry, from step 0 to that entry's end."""
        cells = self._region(f"{name}_{entry}", self._safe.since(entry, atom, share))
        self._terms.append(always(cells, (0, int(self._safe.profile.times[entry + 1]) - 1)))

    def _reach(self, number: int, term: Until) -> None:
        safe, style, first = self._safe, self._style, self._early
        delay = int(safe.profile.times[first])
        goal_cells = safe.since(self._entry, term.goal, style.goal_share(term))
        goal = self._region(f"goal{number}", goal_cells)
        if term.hold != TRUE:
            name, on_the_way = f"way{number}", joined("|", [term.hold, term.goal])
            way = self._region(name, safe.since(self._margins_from, on_the_way, style.share))
            self._terms.append(delayed(delay, until(way, goal)))
            for entry in range(first):  # the last of these covers the whole delay
                if entry == first - 1 or safe.grow_at(entry + 1, on_the_way, style.share):
                    self._keep_until_after(entry, name, on_the_way, style.share)
        elif not style.stay:
            self._terms.append(delayed(delay, eventually(goal)))
        if style.stay:
            self._terms.append(eventually(always(goal)))
