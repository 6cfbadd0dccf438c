"""A request, as the method with a grid of the nominal model reads it.

Each conjunct of the formula is kept, or refused. G p & G q is G (p & q), and so it is with F G. So
the parts together are the formula, and a promise for each of them leaves nothing out.
"""

from __future__ import annotations

from controllers.guarantees.request import Request
from controllers.logic.formula import Formula, joined
from controllers.logic.terms import Terms, Until, conjuncts, terms_of
from transys import Grid
from transys.support.validation import instance
from transys.support.values import Immutable


class GridProblem(Immutable):
    """The formula is split into ``always`` (G), ``finally_always`` (F G) and ``untils`` (F and U),
    which have probabilistic guarantees, and ``others``, which need bounded noise."""

    def __init__(self, request: Request, states: Grid) -> None:
        self.request, self.states = request, instance("states", states, Grid)
        self.inputs = instance("inputs", request.inputs, Grid)
        if states.periodic:
            raise ValueError(
                "states cannot be periodic for design, whose margins do not wrap around"
            )
        if states.dimension != (count := request.plant.state_dimension):
            raise ValueError(
                f"states has {states.dimension} axes, but the system has {count} states"
            )
        always: list[Formula] = []
        settled: list[Formula] = []
        untils: list[Until] = []
        others: list[Formula] = []
        for term in conjuncts(request.parsed):
            terms = terms_of(term)
            if terms is not None and _has_probabilistic_guarantee(terms):
                always += [window.atom for window in terms.windows]
                settled += [terms.finally_always] if terms.finally_always else []
                untils += terms.untils
            elif request.certain:
                others.append(term)
            else:
                raise ValueError(
                    f"formula has the term '{term}', which a probabilistic guarantee on a grid "
                    "does not cover: it covers conjunctions of G, F, U and F G terms. Leave out "
                    "states, or bound process_noise and sensor_noise"
                )
        self.always = joined("&", always) if always else None
        self.finally_always = joined("&", settled) if settled else None
        self.lasting = [atom for atom in (self.always, self.finally_always) if atom is not None]
        self.untils, self.others = tuple(untils), tuple(others)


def _has_probabilistic_guarantee(terms: Terms) -> bool:
    return not terms.recurring and all((term.first, term.last) == (0, None) for term in terms.timed)
