"""What a user asks of ``design``, checked once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from controllers.logic.formula import Formula, joined, parse
from controllers.logic.labelling import check_regions
from controllers.logic.specification import checked_names
from controllers.logic.terms import Terms, Until, conjuncts, terms_of
from relations.linear.deviation import noise_box
from relations.linear.error_system import ErrorSystem
from transys import Box, Grid, GridAbstraction, LTISystem, Polytope
from transys.geometry.distributions import Start
from transys.geometry.sets import parts_of
from transys.support.validation import instance, number
from transys.support.values import Immutable


class Request(Immutable):
    """The formula is split into ``always`` (G), ``finally_always`` (F G) and ``untils`` (F and U),
    which have probabilistic guarantees, and ``others``, which need bounded noise."""

    def __init__(
        self,
        plant: LTISystem,
        formula: str,
        regions: Mapping[str, Any],
        states: Grid,
        inputs: Grid,
        initial: ArrayLike | Start | None,
        estimate: ArrayLike | None,
        confidence: float,
        distribution_free: bool,
        process_noise: ArrayLike | Box | None,
        sensor_noise: ArrayLike | Box | None,
    ) -> None:
        error = ErrorSystem(plant, None, None, initial, estimate)
        self.plant, self.estimate = error.plant, error.estimate
        self.states, self.inputs = states, instance("inputs, the actuators' range,", inputs, Grid)
        if inputs.dimension != plant.input_dimension or inputs.periodic:
            raise ValueError(
                f"inputs must have {plant.input_dimension} axes, none of them periodic"
            )
        self.formula, self.regions = formula, checked_names(regions)
        if instance("states", states, Grid).periodic:
            raise ValueError(
                "states cannot be periodic for design, whose margins do not wrap around"
            )
        check_regions(GridAbstraction(plant, states, [inputs.lower]), self.regions)
        self.noise = noise_box(error, process_noise, sensor_noise)
        self.certain = self.noise is not None or not (error.stochastic or plant.noisy)
        self.distribution_free = bool(distribution_free)
        self.confidence = number("confidence", confidence, positive=True)
        if self.confidence > 1 or (self.confidence == 1 and not self.certain):
            raise ValueError(
                f"confidence must be below 1, got {self.confidence:g}; certainty needs bounded "
                "noise: process_noise and sensor_noise"
            )
        parsed = parse(formula, self.regions)
        self.names = tuple(dict.fromkeys(literal.name for literal in parsed.literals()))
        for name in self.names:
            if not all(type(part) in (Box, Polytope) for part in parts_of(self.regions[name])):
                raise ValueError(
                    f"regions[{name!r}] must be made of boxes and polytopes for design"
                )
        self._split(parsed)

    def _split(self, formula: Formula) -> None:
        always: list[Formula] = []
        settled: list[Formula] = []
        untils: list[Until] = []
        others: list[Formula] = []
        for term in conjuncts(formula):
            terms = terms_of(term)
            if terms is not None and _has_probabilistic_guarantee(terms):
                always += [window.atom for window in terms.windows]
                settled += [terms.finally_always] if terms.finally_always else []
                untils += terms.untils
            elif self.certain:
                others.append(term)
            else:
                raise ValueError(
                    f"formula has the term '{term}', which a probabilistic guarantee does not "
                    "cover: it covers conjunctions of G, F, U and F G terms. With process_noise "
                    "and sensor_noise bounded, any formula is covered"
                )
        self.always = joined("&", always) if always else None
        self.finally_always = joined("&", settled) if settled else None
        self.lasting = [atom for atom in (self.always, self.finally_always) if atom is not None]
        self.untils, self.others = tuple(untils), tuple(others)


def _has_probabilistic_guarantee(terms: Terms) -> bool:
    return not terms.recurring and all((term.first, term.last) == (0, None) for term in terms.timed)
