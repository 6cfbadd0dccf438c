"""Work out what a nominal controller over a grid guarantees for the real plant.

At step t the nominal model is in one of the cells that its closed loop can visit then, and the
error does not depend on which. So a condition fails at step t with no more than the greatest risk
of those cells. This trusts nothing of how the controller was found, so it is also the check of a
stored design.

No measurement reaches the nominal model, so its run is fixed, though we know only its cells. Hence:

- *G and F G terms, and the inputs' range* take that greatest risk at each step. An F G term is
  promised from the step after which its risk, with the G terms', is always small enough.
- *F and U terms* add up the risks of the hold along the run, and that of the goal at one step. Each
  run may have a step of its own, since it is chosen by the cells alone. The deadline is the latest.
- *Any other term* needs bounded noise. Each of its Boolean parts is replaced by the cells where it
  has no risk at all, and the nominal strategy must be proved to enforce the result.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from controllers.guarantees.plan import Shortfall, no_less
from controllers.logic.formula import Formula, joined
from controllers.logic.labelling import CellSet
from controllers.logic.parser import parse
from controllers.logic.terms import Until, conjuncts, terms_of
from controllers.synthesis.state_feedback import StateFeedback
from relations.linear.moments import Profile
from transys.support.validation import Array, Indices, Mask

from .cell_risks import CellRisks
from .visited_cells import Stage, VisitedCells

_MAX_DEADLINE = 20_000
_RISKS_AT_ONCE = 1_000_000
# Certain terms use one set of cells for all steps, so a few long stretches lose nothing.
_CERTAIN_EXACT_STEPS, _CERTAIN_GROWTH = 8, 1.5
_NOT_WAITING = -1.0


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
        well_formed = (
            stated.times[0] == 0
            and (np.diff(stated.times) > 0).all()
            and stated.times.shape == stated.state_risk.shape == stated.input_risk.shape
            and len(stated.goals) == len(self.goals)
        )
        if not well_formed:
            return False
        times = np.union1d(self.times, stated.times)
        ours, theirs = (np.searchsorted(a.times, times, side="right") - 1 for a in (self, stated))
        return (
            self.settled <= stated.settled
            and self.end >= stated.end
            and no_less(stated.state_risk[theirs], self.state_risk[ours])
            and no_less(stated.input_risk[theirs], self.input_risk[ours])
            and all(
                deadline <= claim[0] and no_less(claim[1], risk)
                for (deadline, risk), claim in zip(self.goals, stated.goals, strict=True)
            )
        )


def assess(risks: CellRisks, nominal: StateFeedback, allowed: float) -> Assessment:
    """The guarantee with no risk above ``allowed``, or ``Shortfall``."""
    problem = risks.problem
    visited = VisitedCells(nominal, problem.request.estimate)
    if problem.lasting and visited.end < np.inf:
        raise Shortfall(f"the nominal controller has no move at step {visited.end}")
    times = np.unique([*range(len(visited.stages)), *risks.outputs.times, *risks.inputs.times])

    def of_state(atom: Formula, stage: Stage, entries: Indices) -> Array:
        risk = risks.of(atom, stage.centres.T, entries, risks.outputs)
        return np.broadcast_to(risk, (len(entries), len(stage.centres)))

    def of_inputs(stage: Stage, entries: Indices) -> Array:
        each = [risks.of_input(axis, used, entries) for axis, used in enumerate(stage.inputs.T)]
        return np.sum(each, axis=0)

    over_time = partial(_worst_at_each_time, visited, times)
    input_risk = over_time(of_inputs, risks.inputs)
    if input_risk.max() > allowed:
        raise Shortfall(f"the input may be out of range at step {times[input_risk.argmax()]}")
    state_risk: Array = np.zeros(times.size)
    settled = 0
    if problem.always is not None:
        state_risk = over_time(partial(of_state, problem.always), risks.outputs)
        if state_risk.max() > allowed:
            step = times[np.argmax(state_risk > allowed)]
            raise Shortfall(f"'{problem.always}' is too likely to fail at step {step}")
    if problem.finally_always is not None:
        joint = over_time(partial(of_state, joined("&", problem.lasting)), risks.outputs)
        if joint[-1] > allowed:
            raise Shortfall(
                f"the nominal model does not settle deep enough in '{problem.finally_always}'"
            )
        first = np.flatnonzero(joint > allowed).max(initial=-1) + 1
        state_risk[first:], settled = joint[first:], int(times[first])
    goals = tuple(_deadline(risks, visited, until, allowed) for until in problem.untils)
    _check_others(risks, nominal)
    return Assessment(times, state_risk, input_risk, settled, goals, visited.end)


def _worst_at_each_time(
    visited: VisitedCells, times: Indices, risk: Callable[[Stage, Indices], Array], profile: Profile
) -> Array:
    """``risk`` takes a column of entries, and gives a row of the stage's risks for each."""
    entries = np.searchsorted(profile.times, times, side="right") - 1
    *early, lasting = visited.stages
    groups = [(stage, entries[t : t + 1]) for t, stage in enumerate(early)]
    length = max(_RISKS_AT_ONCE // max(len(lasting.centres), 1), 1)
    groups += [(lasting, entries[t : t + length]) for t in range(len(early), times.size, length)]
    return np.concatenate([risk(stage, at[:, None]).max(axis=1, initial=0) for stage, at in groups])


def _deadline(
    risks: CellRisks, visited: VisitedCells, until: Until, allowed: float
) -> tuple[int, float]:
    """Follow every nominal run until its risk so far, plus that of the goal, is small enough.

    The term holds if z is in hold or goal at each step up to then, and in the goal then.
    """
    on_the_way = joined("|", [until.hold, until.goal])
    spent, worst = np.zeros(1), 0.0  # by vertex: the most that a run still waiting there has risked
    patience = min(int(risks.outputs.times[-1]) + 2 * len(visited.stages), _MAX_DEADLINE)
    for time in range(int(min(patience, visited.end)) + 1):
        stage, entry = visited.stage(time), risks.outputs.entry(time)
        total = spent + risks.of(until.goal, stage.centres.T, entry, risks.outputs)
        done = (spent != _NOT_WAITING) & (total <= allowed)
        waiting = (spent != _NOT_WAITING) & ~done
        worst = max(worst, total[done].max(initial=0))
        if not waiting.any():
            return time, float(worst)
        held = spent + risks.of(on_the_way, stage.centres.T, entry, risks.outputs)
        held = np.where(waiting, held, _NOT_WAITING)
        if held.max() > allowed:
            raise Shortfall(f"'{until.hold}' is too likely to fail on the way to '{until.goal}'")
        if not np.isin(np.flatnonzero(waiting), stage.sources).all():
            break  # a waiting run has no move
        following = visited.stage(time + 1).vertices
        spent = np.full(following.size, _NOT_WAITING)
        np.maximum.at(spent, np.searchsorted(following, stage.targets), held[stage.sources])
    raise Shortfall(
        f"the nominal model is never deep enough in '{until.goal}' while the error is small"
    )


def certain_terms(risks: CellRisks) -> tuple[list[Formula], dict[str, Mask]]:
    """The problem's other terms, over the cells in which their parts hold whatever the noise."""
    profile = risks.outputs.coarsened(_CERTAIN_EXACT_STEPS, _CERTAIN_GROWTH)
    masks: dict[str, Mask] = {}

    def name_of(first: int, atom: Formula) -> str:
        name = f"sure{len(masks)}"
        masks[name] = risks.cells_within(atom, profile, range(first, profile.times.size), 0)
        return name

    renamed = []
    for term in risks.problem.others:
        # G F and F G terms do not depend on any first steps, so only the lasting error counts.
        terms = terms_of(term)
        late = terms is not None and not terms.timed
        renamed.append(term.renamed(partial(name_of, profile.times.size - 1 if late else 0)))
    return renamed, masks


def demands(nominal: StateFeedback, terms: Iterable[Formula], masks: Mapping[str, Mask]) -> bool:
    """Whether the nominal formula has each of the terms, over these cells or fewer."""
    within = all(
        isinstance(cells := nominal.regions.get(name), CellSet) and not (cells.inside & ~mask).any()
        for name, mask in masks.items()
    )
    return within and set(terms) <= set(conjuncts(parse(nominal.formula, nominal.regions)))


def _check_others(risks: CellRisks, nominal: StateFeedback) -> None:
    """The nominal controller must enforce the certain terms, over their cells or fewer."""
    if not risks.problem.others:
        return
    if not (demands(nominal, *certain_terms(risks)) and nominal.verify()):
        listed = ", ".join(map(str, risks.problem.others))
        raise Shortfall(f"the nominal controller does not enforce '{listed}' with enough margin")
