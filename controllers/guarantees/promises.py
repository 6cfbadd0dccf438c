"""What a design promises of the real plant.

The plan states each risk, and here it becomes a probability that is rounded down. A promise for
each step is no promise for all steps at once: over a window, the risks add, by the union bound.
"""

from __future__ import annotations

from functools import cached_property

from relations import DeviationBound
from transys.support.validation import flag, integer
from transys.support.values import Immutable, Summarised

from .plan import Plan

_SUM_SAFETY = 1 + 1e-12


class Guarantee(Immutable, Summarised):
    """Each promise holds with at least ``probability``, from every allowed start.

    If ``whole``, there is one promise: z meets the formula, which is decided by step
    ``settling_time``. The controller saturates, so its inputs are always in range. Otherwise:

    - at each step from 0, z meets the G terms;
    - at each step from ``settling_time``, z meets the F G terms, together with the G terms;
    - each F and U term is met by ``settling_time``, and each G F term at each of its visits;
    - at each step, the input is in range with at least ``input_probability``.

    If an input is unlikely to reach a limit for a long time, the controller saturates here too.
    Each of these promises is then kept, or an input has saturated at an earlier step; and the last
    is that none saturates. Otherwise they are about inputs that nothing clips.

    A formula with alternatives, as 'a W b', may be met by those that go on for ever, as 'G a'. The
    terms are then theirs, and ``promises`` names them.

    If ``certain``, both probabilities are 1 and the formula holds. The controller has a move at
    every step before ``horizon``, so a run has outputs up to and including that step.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.certain, self.confidence = plan.request.certain, plan.request.confidence
        self.whole, self.settling_time, self.horizon = plan.whole, plan.settling_time, plan.horizon
        self.probability = plan.probability(plan.risk)
        self.input_probability = 1.0 if plan.whole else plan.probability(plan.input_risk)

    @cached_property
    def deviation_bound(self) -> DeviationBound:
        """``deviation_bound(t)`` bounds the RMS of ||z - z_bar||; if ``certain``, its size.

        It is that of the loop in which no input saturates.
        """
        return self._plan.deviation_bound()

    def window_probability(self, first: int, last: int, *, inputs: bool = False) -> float:
        """At most the probability that no promise about z fails at any of these steps.

        That is the G terms throughout, the F G terms from ``settling_time`` on, and the F and U
        terms if the window reaches that time. With ``inputs``, every input from step 0 to ``last``
        is in range too, so the result holds whether or not inputs are clipped.
        """
        first, inputs = integer("first", first), flag("inputs", inputs)
        last = integer("last", last, first)
        if inputs and last >= self.horizon:
            raise ValueError(
                f"last must be below {self.horizon}: from then on there may be no input"
            )
        return self._plan.probability(self._plan.window_risk(first, last, inputs) * _SUM_SAFETY)

    @property
    def promises(self) -> list[str]:
        """The guarantee in words."""
        return [self._plan.request.signals.worded(line) for line in self._plan.promises()]

    @property
    def assumptions(self) -> list[str]:
        """What the guarantee rests on."""
        return self._plan.assumptions()

    def __repr__(self) -> str:
        head = "Guaranteed with certainty" if self.certain else "Guaranteed"
        return report({head: self.promises, "Assuming": self.assumptions})


def report(sections: dict[str, list[str]]) -> str:
    """Lists of lines under their titles."""
    return "\n".join("\n  - ".join([f"{title}:", *lines]) for title, lines in sections.items())
