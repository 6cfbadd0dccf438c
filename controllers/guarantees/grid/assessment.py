"""Work out what a nominal controller guarantees for the real plant.

This looks only at the closed loop and the error bounds. It trusts nothing of how the controller was
found, so it is also the check of a stored design.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from controllers.games.state_feedback import StateFeedback
from controllers.logic.formula import Formula, joined, parse
from controllers.logic.labelling import CellSet
from controllers.logic.terms import Until, conjuncts, terms_of
from relations.linear.moments import Profile
from transys.support.validation import Array, Indices, Mask

from .cell_risks import Risks
from .visited_cells import Reach, Stage

_MAX_DEADLINE = 20_000


class Shortfall(Exception):
    """A promise cannot be made. The message says which."""


class Assessment(NamedTuple):
    """Risks by stretch of steps: entry i holds from ``times[i]`` on, and the last for ever."""

    times: Indices
    state_risk: Array  # of the G terms, and from ``settled`` on of the F G terms with them
    input_risk: Array
    settled: int
    goals: tuple[tuple[int, float], ...]  # the deadline and the risk of each F and U term
    end: float

    def supports(self, stated: Assessment) -> bool:
        """Whether ``stated`` claims no more than this, up to what differs between machines."""
        times = np.union1d(self.times, stated.times)
        ours, theirs = (np.searchsorted(a.times, times, side="right") - 1 for a in (self, stated))
        pairs = [
            (self.state_risk[ours], stated.state_risk[theirs]),
            (self.input_risk[ours], stated.input_risk[theirs]),
            (np.ravel(self.goals), np.ravel(stated.goals)),
        ]
        return (
            self.settled <= stated.settled
            and self.end >= stated.end
            and all(a.shape == b.shape and (a <= b * (1 + 1e-6) + 1e-15).all() for a, b in pairs)
        )


def assess(risks: Risks, nominal: StateFeedback, allowed: float) -> Assessment:
    """The guarantee with no risk above ``allowed``, or ``Shortfall``."""
    request = risks.request
    reach = Reach(nominal, request.estimate)
    lasting = request.lasting
    if lasting and reach.end < np.inf:
        raise Shortfall(f"the nominal controller has no move at step {reach.end}")
    times = np.unique([*range(len(reach.stages)), *risks.outputs.times, *risks.inputs.times])

    def of_state(atom: Formula, stage: Stage, entries: Indices) -> Array:
        return risks.of(atom, stage.centres.T, entries, risks.outputs) + 0 * entries

    def of_inputs(stage: Stage, entries: Indices) -> Array:
        return sum(
            (risks.of_input(*axis, entries) for axis in enumerate(stage.inputs.T)), 0.0 * entries
        )

    over_time = partial(_worst_at_each_time, reach, times)
    input_risk = over_time(of_inputs, risks.inputs)
    if input_risk.max() > allowed:
        raise Shortfall(f"the input may be out of range at step {times[input_risk.argmax()]}")
    state_risk, settled = np.zeros(times.size), 0
    if request.always is not None:
        state_risk = over_time(partial(of_state, request.always), risks.outputs)
        if state_risk.max() > allowed:
            step = times[np.argmax(state_risk > allowed)]
            raise Shortfall(f"'{request.always}' is too likely to fail at step {step}")
    if request.finally_always is not None:
        joint = over_time(partial(of_state, joined("&", lasting)), risks.outputs)
        if joint[-1] > allowed:
            raise Shortfall(f"the nominal model does not settle deep enough in '{lasting[-1]}'")
        first = np.flatnonzero(joint > allowed).max(initial=-1) + 1
        state_risk[first:], settled = joint[first:], int(times[first])
    goals = tuple(_deadline(risks, reach, until, allowed) for until in request.untils)
    _check_others(risks, nominal)
    return Assessment(times, state_risk, input_risk, settled, goals, reach.end)


def _worst_at_each_time(
    reach: Reach, times: Indices, risk: Callable[[Stage, Indices], Array], profile: Profile
) -> Array:
    entries = np.searchsorted(profile.times, times, side="right") - 1
    last = len(reach.stages) - 1
    groups = [(reach.stages[t], entries[t : t + 1]) for t in range(last)]
    length = max(1_000_000 // max(len(reach.stages[last].centres), 1), 1)
    groups += [
        (reach.stages[last], entries[t : t + length]) for t in range(last, times.size, length)
    ]
    return np.concatenate([risk(stage, at[:, None]).max(axis=1, initial=0) for stage, at in groups])


def _deadline(risks: Risks, reach: Reach, until: Until, allowed: float) -> tuple[int, float]:
    """Follow every nominal run until its risk so far, plus that of the goal, is small enough."""
    waiting = joined("|", [until.hold, until.goal])
    spent, worst = np.zeros(1), 0.0  # by vertex; -1 where no run is still waiting
    patience = min(int(risks.outputs.times[-1]) + 2 * len(reach.stages), _MAX_DEADLINE)
    for time in range(int(min(patience, reach.end)) + 1):
        stage, entry = reach.stage(time), risks.outputs.entry(time)
        total = spent + risks.of(until.goal, stage.centres.T, entry, risks.outputs)
        done = (spent >= 0) & (total <= allowed)
        worst, spent = max(worst, total[done].max(initial=0)), np.where(done, -1, spent)
        if (spent < 0).all():
            return time, float(worst)
        held = spent + risks.of(waiting, stage.centres.T, entry, risks.outputs)
        held = np.where(spent < 0, -1, held)
        if held.max() > allowed:
            raise Shortfall(f"'{until.hold}' is too likely to fail on the way to '{until.goal}'")
        if not np.isin(np.flatnonzero(held >= 0), stage.sources).all():
            break
        following = reach.stage(time + 1).vertices
        spent = np.full(following.size, -1.0)
        np.maximum.at(spent, np.searchsorted(following, stage.targets), held[stage.sources])
    raise Shortfall(
        f"the nominal model is never deep enough in '{until.goal}' while the error is small"
    )


def cells_within(
    risks: Risks, atom: Formula, profile: Profile, entries: range, allowed: float
) -> Mask:
    """The cells at which ``atom`` has no more than the allowed risk, in each of the entries."""
    grid = risks.request.states
    centres = np.ix_(*map(grid.axis_points, range(grid.dimension)))
    fine = np.ones(grid.shape, bool)
    for entry in entries:
        fine &= risks.of(atom, centres, entry, profile) <= allowed
    return fine.ravel()


def certain_terms(risks: Risks) -> tuple[list[Formula], dict[str, Mask]]:
    """The request's other terms, over the cells in which their parts hold whatever the noise."""
    profile, masks = risks.outputs.coarsened(8, 1.5), dict[str, Mask]()

    def name_of(first: int, atom: Formula) -> str:
        name = f"sure{len(masks)}"
        masks[name] = cells_within(risks, atom, profile, range(first, profile.times.size), 0)
        return name

    renamed = []
    for term in risks.request.others:
        terms = terms_of(term)
        late = terms is not None and not terms.windows and not terms.untils
        renamed.append(term.renamed(partial(name_of, profile.times.size - 1 if late else 0)))
    return renamed, masks


def _check_others(risks: Risks, nominal: StateFeedback) -> None:
    if not risks.request.others:
        return
    terms, masks = certain_terms(risks)
    demanded = set(conjuncts(parse(nominal.formula, nominal.regions)))
    within = all(
        isinstance(cells := nominal.regions.get(name), CellSet) and not (cells.inside & ~mask).any()
        for name, mask in masks.items()
    )
    if not (within and demanded >= set(terms) and nominal.verify()):
        listed = ", ".join(map(str, risks.request.others))
        raise Shortfall(f"the nominal controller does not enforce '{listed}' with enough margin")
