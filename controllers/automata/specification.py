"""A formula and its regions, read against one system.

A letter says which Boolean parts of the formula surely hold in a cell: at every one of its points.
In negation normal form a formula can only gain from more of them holding. So if a run of cells
satisfies it with these letters, so does every run through those cells. A finite system's letters
are exact, and there the converse holds too.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from controllers.logic.formula import Formula
from controllers.logic.labelling import (
    check_regions,
    checked_names,
    label_cells,
    label_regions,
    label_states,
    outputs_within,
)
from controllers.logic.reading import Reading, read
from controllers.logic.signals import Signals
from controllers.logic.spellings import COMPARISON, tokens
from controllers.logic.tasks import look_ahead
from controllers.logic.terms import terms_of
from transys import FiniteSystem, GridAbstraction, TransitionSystem
from transys.abstraction.arena import Arena, FiniteArena
from transys.continuous import ContinuousSystem
from transys.support.validation import Indices, Mask

from .deadlines import direct_machine
from .parity import Automaton, Letter, Machine, state_limit, tabulate, terms_machine
from .translation import spot_machine

Abstraction = GridAbstraction | FiniteSystem


def read_against(system: Abstraction, text: str, names: Collection[str]) -> Reading:
    """A formula's reading. A finite system's outputs are compared exactly, one by one."""
    if isinstance(system, GridAbstraction):
        return read(text, names, Signals.of(system.system))
    compares = isinstance(text, str) and any(t.text == COMPARISON for t in tokens(text, names))
    reading = read(text, names, Signals.of(system) if compares else Signals())
    exact = reading.strong.exact
    regions = {name: outputs_within(system, exact[name]) for name in reading.strong.regions}
    return reading._replace(strong=reading.strong._replace(regions=regions))


def _how_to_abstract(system: Any) -> str:
    if isinstance(system, ContinuousSystem):
        return "; pass GridAbstraction(system, states, inputs), or call design"
    if isinstance(system, TransitionSystem):
        return "; if it reaches finitely many states, pass system.explore()"
    return ""


class Specification:
    """Sorts the system's cells into letters, and builds the formula's automaton over them."""

    def __init__(
        self, system: Abstraction, formula: str | Formula, regions: Mapping[str, Any] | None
    ) -> None:
        if not isinstance(system, GridAbstraction | FiniteSystem):
            raise ValueError(
                f"abstraction must be a GridAbstraction or a FiniteSystem, got "
                f"{type(system).__name__}{_how_to_abstract(system)}"
            )
        self.system = system
        if regions is None and isinstance(system, FiniteSystem):
            self.regions: dict[str, Any] = label_regions(system)
        else:
            self.regions = checked_names(regions)
        self.text, self.doubts = str(formula), list[str]()
        self.formula = formula if isinstance(formula, Formula) else self._read(formula)
        if isinstance(system, GridAbstraction):
            check_regions(system, self.regions)
        self.terms = terms_of(self.formula)
        atoms = list(dict.fromkeys((self.terms or self.formula).atoms()))
        self.cells, self.letters = self._sort_cells(atoms)

    def _read(self, text: str) -> Formula:
        """The strong reading. Its comparisons join the regions."""
        reading = read_against(self.system, text, self.regions)
        self.regions |= reading.strong.regions
        self.doubts = reading.doubts
        return reading.strong.formula

    @cached_property
    def automaton(self) -> Automaton:
        """The formula's automaton."""
        if self.terms is not None:
            return self._tabulated(terms_machine(self.terms), settles=not self.terms.recurring)
        if look_ahead(self.formula):
            return self._tabulated(direct_machine(self.formula, self.letters), settles=False)
        return self.spot_automaton()

    def spot_automaton(self) -> Automaton:
        """Spot's automaton for the whole formula."""
        return self._tabulated(spot_machine(self.formula, self.letters), settles=False)

    def _tabulated(self, machine: Machine, *, settles: bool) -> Automaton:
        limit_at = partial(state_limit, self.formula, self.cells.size)
        return tabulate(machine, self.letters, limit_at, settles=settles)

    @cached_property
    def arena(self) -> Arena:
        """The system as a game board."""
        system = self.system
        return system.arena if isinstance(system, GridAbstraction) else FiniteArena(system)

    def holds(self, atom: Formula) -> Mask:
        """The cells in which a Boolean formula surely holds."""
        if isinstance(self.system, GridAbstraction):
            return label_cells(self.system, atom, self.regions)
        return label_states(self.system, atom, self.regions)

    def _sort_cells(self, atoms: list[Formula]) -> tuple[Indices, list[Letter]]:
        cells = np.zeros(len(self.system.states), np.uint8)
        letters: list[Letter] = [{}]
        for atom in atoms:
            holds = self.holds(atom)
            if not holds.any() or holds.all():
                letters = [{**letter, atom: bool(holds[0])} for letter in letters]
                continue
            codes = 2 * cells.astype(np.min_scalar_type(2 * len(letters))) + holds
            used = np.zeros(2 * len(letters), bool)
            used[codes] = True
            letters = [{**letters[c // 2], atom: bool(c % 2)} for c in np.flatnonzero(used)]
            cells = codes if used.all() else (np.cumsum(used) - 1).astype(codes.dtype)[codes]
        return cells, letters
