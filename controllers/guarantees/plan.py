"""What each method of design hands to ``Design``: a proposal, with what is stated of it.

One definition of a run's last step holds throughout. The controller has a move, so there is an
input, at the steps before ``horizon``. There is an output at those steps, and at ``horizon``.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from decimal import ROUND_FLOOR, Decimal
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from controllers.files.portable import Sections
from controllers.logic.formula import Formula
from controllers.refinement.sensor_feedback import SensorFeedback
from relations import DeviationBound, Verdict
from relations.linear.deviation import noise_assumption
from transys.support.validation import Array, Mask

from .request import Requirement

Asked = TypeVar("Asked", bound=Requirement)


class Shortfall(Exception):
    """A promise cannot be made. The message says which."""


class StepPromise(NamedTuple):
    """``kept(step, z)`` holds at each of the steps ``first``, ``first + period``, and so on."""

    text: str
    kept: Callable[[int, Array], Mask]
    first: int = 0
    period: int = 1


class RunPromise(NamedTuple):
    """The outputs up to step ``deadline`` meet ``formula``, whatever follows them."""

    text: str
    formula: Formula
    deadline: int


class Plan(ABC, Generic[Asked]):
    """The members are those of ``Guarantee`` and ``Design``, which describe them. What a plan
    states is only a claim, until ``recheck`` has worked it out afresh."""

    request: Asked

    @property
    def whole(self) -> bool:
        return False

    @property
    def horizon(self) -> float:
        return math.inf

    @property
    @abstractmethod
    def settling_time(self) -> int: ...

    @property
    @abstractmethod
    def risk(self) -> float:
        """The greatest risk of any promise about z."""

    @property
    @abstractmethod
    def input_risk(self) -> float:
        """The greatest risk, at any step, of an input out of range."""

    @abstractmethod
    def window_risk(self, first: int, last: int, inputs: bool) -> float:
        """The risk that a promise fails at any of these steps."""

    @abstractmethod
    def deviation_bound(self) -> DeviationBound: ...

    @abstractmethod
    def promises(self) -> list[str]:
        """The guarantee in words."""

    @abstractmethod
    def testable_promises(self) -> list[StepPromise | RunPromise]:
        """The promises about z, in a form that a simulation can count."""

    @abstractmethod
    def controller(self, relation: Any) -> SensorFeedback:
        """The plan, carried to the plant by ``relation``."""

    @abstractmethod
    def recheck(self, controller: Any) -> Verdict:
        """Decide, with no solver, whether ``controller`` guarantees what is stated."""

    @abstractmethod
    def remarks(self, controller: Any, weighted: bool) -> dict[str, list[str]]:
        """The sections of the report that follow the guarantee, by title."""

    @abstractmethod
    def sections(self, weighted: bool) -> Sections:
        """What a saved design holds beside its controller."""

    def assumptions(self) -> list[str]:
        """What the guarantee rests on."""
        request = self.request
        lines = ["the plant is the given model, and starts as given"]
        if request.noise is not None:
            lines.append(noise_assumption(request.plant, request.noise))
        elif not request.certain:
            kind = "of any distribution" if request.distribution_free else "Gaussian"
            lines.append(
                f"w1 and w2 are {kind}, white, of zero mean and unit variance, and independent of "
                "each other and of the start"
            )
        if request.certain or self.whole:
            return [*lines, "the controller's round-off is negligible"]
        return [
            *lines,
            "inputs are applied unclipped, and the controller's round-off is negligible",
        ]

    def probability(self, risk: float) -> float:
        """One less the risk, rounded down."""
        if self.request.certain:
            return max(1.0 - risk, 0.0)
        return max(math.nextafter(1 - risk, 0), 0.0)

    def odds(self, risk: float) -> str:
        """The end of a promise in words."""
        if self.request.certain:
            return ""
        return f", with probability at least {shown(self.probability(risk))}"

    def whole_promises(self) -> list[str]:
        """The guarantee in words, if it is ``whole``."""
        decided = f"which is decided by step {self.settling_time}"
        return [
            f"z meets the whole formula, {decided}{self.odds(self.risk)}",
            "the inputs are always in range: the controller saturates them",
        ]

    def keeping(self, atom: Formula) -> Callable[[int, Array], Mask]:
        """The test of a ``StepPromise`` that z meets a Boolean formula."""
        return functools.partial(_meets, self.request, atom)


def _meets(request: Requirement, atom: Formula, step: int, z: Array) -> Mask:
    return request.meets(atom, z)


def shown(probability: float) -> str:
    """A probability in four places, rounded down."""
    return str(Decimal(str(float(probability))).quantize(Decimal("0.0001"), ROUND_FLOOR))


def no_less(stated: Array | float, found: Array | float) -> bool:
    """Whether stated risks cover those found, up to what differs between machines."""
    return np.shape(stated) == np.shape(found) and bool(
        np.all(found <= np.multiply(stated, 1 + 1e-6) + 1e-15)
    )


def require_promises(first: int, last: int, earliest: int, *, from_the_start: bool) -> None:
    """Refuse a window that reaches back before ``earliest``, when nothing is promised yet. One
    that holds a goal, or that counts the inputs, may begin ``from_the_start``."""
    if last < earliest:
        raise ValueError(f"last must be at least {earliest}: nothing is promised before")
    if first < earliest and not from_the_start:
        raise ValueError(f"first must be at least {earliest}: nothing is promised before")


def deviation_remark(bound: DeviationBound, beside_peak: str = "") -> str:
    """The report's line on how far the plant strays."""
    measure = "deviation" if bound.certain else "RMS deviation"
    return (
        f"{measure} from the nominal model: {bound.peak:.4g} at its peak{beside_peak}, "
        f"{bound.limit:.4g} in the limit"
    )
