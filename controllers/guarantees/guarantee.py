"""What a design promises of the real plant."""

from __future__ import annotations

import math
from decimal import ROUND_FLOOR, Decimal
from functools import cached_property

import numpy as np

from controllers.logic.formula import TRUE
from controllers.search.grid.planner import Plan
from relations.linear.deviation import DeviationBound
from transys.support.validation import integer
from transys.support.values import Immutable, Summarised


def shown(probability: float) -> str:
    """A probability in four places, rounded down."""
    return str(Decimal(str(float(probability))).quantize(Decimal("0.0001"), ROUND_FLOOR))


class Guarantee(Immutable, Summarised):
    """Each promise holds with at least ``probability``, from every allowed start:

    - at each step from 0, z meets the G terms;
    - at each step from ``settling_time``, z meets the F G terms, together with the G terms;
    - each F and U term is met by ``settling_time``.

    At each step, the input is in range with at least ``input_probability``. If ``certain``, both
    are 1 and the whole formula holds. The controller has a move at every step before ``horizon``.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan, self._request, found = plan, plan.risks.request, plan.assessment
        self.certain, self.confidence = self._request.certain, self._request.confidence
        self.settling_time, self.horizon = plan.settling_time, found.end
        self.probability = self._complement(
            max([found.state_risk.max(), *(r for _, r in found.goals)])
        )
        self.input_probability = self._complement(found.input_risk.max())

    def _complement(self, risk: float) -> float:
        return max(1.0 - risk if self.certain else math.nextafter(1 - risk, 0), 0.0)

    @cached_property
    def deviation_bound(self) -> DeviationBound:
        """``deviation_bound(t)`` bounds the RMS of ||z - z_bar||; if ``certain``, its size."""
        return DeviationBound(self._plan.risks.error, self._request.noise)

    def window_probability(self, first: int, last: int, *, inputs: bool = False) -> float:
        """At most the probability that no promise about z fails at any of these steps.

        That is the G terms throughout, the F G terms from ``settling_time`` on, and the F and U
        terms if the window reaches that time. With ``inputs``, every input is in range too.
        """
        first, found = integer("first", first), self._plan.assessment
        last = integer("last", last, first)
        if self._request.always is None and last < self.settling_time:
            raise ValueError(
                f"last must be at least {self.settling_time}: nothing is promised before"
            )
        if self._request.always is None and not found.goals and first < self.settling_time:
            raise ValueError(
                f"first must be at least {self.settling_time}: nothing is promised before"
            )
        edges = np.clip(np.append(found.times, np.inf), first, float(last) + 1)
        risk = np.diff(edges) @ (found.state_risk + inputs * found.input_risk)
        risk += sum(goal for _, goal in found.goals) * (last >= self.settling_time)
        return self._complement(risk * (1 + 1e-12))

    @property
    def promises(self) -> list[str]:
        """The guarantee in words."""
        request, found = self._request, self._plan.assessment

        def odds(risk: float) -> str:
            return (
                ""
                if self.certain
                else f", with probability at least {shown(self._complement(risk))}"
            )

        lines, each_step = [], odds(found.state_risk.max())
        if request.always is not None:
            lines.append(f"at each step, z meets '{request.always}'{each_step}")
        if request.finally_always is not None:
            lines.append(
                f"at each step from {found.settled} on, z meets '{request.finally_always}'"
                + each_step
            )
        for until, (deadline, risk) in zip(request.untils, found.goals, strict=True):
            way = "" if until.hold == TRUE else f", and '{until.hold}' until then"
            lines.append(f"by step {deadline}, z has met '{until.goal}'{way}{odds(risk)}")
        lines += [f"z meets '{term}'" for term in request.others]
        ends = "" if math.isinf(found.end) else f" (the controller may stop at step {found.end})"
        return [*lines, f"at each step, the input is in range{odds(found.input_risk.max())}{ends}"]

    @property
    def assumptions(self) -> list[str]:
        """What the guarantee rests on."""
        request = self._request
        lines = ["the plant is the given model, and starts as given"]
        if request.noise is not None:
            lines.append(f"(w1, w2) never leaves {request.noise!r}")
        elif not self.certain:
            kind = "of any distribution" if request.distribution_free else "Gaussian"
            lines.append(
                f"w1 and w2 are {kind}, white, of zero mean and unit variance, and independent of "
                "each other and of the start"
            )
        clipping = "" if self.certain else "inputs are applied unclipped, and "
        return [*lines, clipping + "the controller's round-off is negligible"]

    def __repr__(self) -> str:
        head = "Guaranteed with certainty" if self.certain else "Guaranteed"
        sections = {head: self.promises, "Assuming": self.assumptions}
        return "\n".join("\n  - ".join([f"{title}:", *lines]) for title, lines in sections.items())
