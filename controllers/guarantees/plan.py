"""What each method of design hands to ``Design``: a proposal, with what is stated of it.

What a plan states is a claim, whether a search or a file made it. ``recheck`` works the risks out
again from the controller alone. The claim stands if they are no greater than those stated, and
within what the confidence allows. Where nothing is random that is 0, so the promises name no odds.

One definition of a run's last step holds throughout. The controller has a move, so there is an
input, at the steps before ``horizon``. There is an output at those steps, and at ``horizon``.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from decimal import ROUND_FLOOR, Decimal
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from controllers.feedback.base import SensorFeedback
from controllers.files.portable import Sections
from controllers.logic.formula import Formula
from relations import DeviationBound, Verdict
from relations.linear.deviation import noise_assumption
from relations.linear.round_off import DOUBLES, TOLERATED, UNCLIPPED
from relations.tracking.margins import FAIR_DISK, Margins
from transys import CertificationError
from transys.support.validation import Array, Mask

from .request import Requirement

Asked = TypeVar("Asked", bound=Requirement)

_LONG_TIME, _SELDOM = 1000, 0.01  # steps, and a risk in all of them together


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

    def margins(self, controller: Any) -> Margins | None:
        """Those of the controller's steady linear loop, if it has one."""
        return None

    def is_of(self, system: Any) -> bool | None:
        """Whether a caller's ``system`` has the dynamics that were traced; ``None`` if none
        were."""
        return None

    def plants(self) -> Sequence[Any]:
        """The plants that ``validate`` and ``simulate`` deal over their runs by default. With
        none, they run on the controller's model."""
        return ()

    def covers(self, plant: Any) -> bool:
        """Whether the promises are made for a plant that a caller gives to ``validate``. It comes
        with the start that it is given there."""
        return plant in (self.plants() or [self.request.asked.plant])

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
        return [*lines, *([] if self._saturates else [UNCLIPPED]), DOUBLES]

    @property
    def _saturates(self) -> bool:
        """Whether the controller clips its inputs, and tells its observer so."""
        return self.whole

    @property
    def _until_saturation(self) -> bool:
        """Whether the promises are those of the linear loop, which a clipped input ends. A whole
        formula's risk counts that, and under bounded noise it never comes."""
        return self._saturates and not (self.whole or self.request.certain)

    def _seldom_saturates(self, risk_up_to: Callable[[int], float]) -> bool:
        """Whether an input is unlikely to reach a limit for a long time. If not, promises that
        ended there would be worth little, so the controller does not clip, and says so."""
        allowed = max(1 - self.request.confidence, _SELDOM)
        return bool(risk_up_to(self.settling_time + _LONG_TIME) <= allowed)

    def _input_promise(self) -> str:
        """In words, where the guarantee is not ``whole``."""
        what = "no input saturates" if self._until_saturation else "the input is in range"
        return f"at each step, {what}{self.odds(self.input_risk)}"

    def _decided(
        self, afresh: Callable[[bool, float], Plan], objection: Callable[[Any], Verdict | None]
    ) -> Verdict:
        """The verdict on what is stated. ``afresh(exact, allowed)`` works the plan out again, and
        ``objection`` says if that falls short of this one.

        A file may state the risks of an exact controller. It stands if round-off adds only a small
        share of the allowed risk, and the verdict then gives the promises with that counted. A
        stated risk above the allowed one leaves no more room: certain promises name no risk.
        """

        def tried(exact: bool, allowed: float) -> Plan | Verdict:
            try:
                return afresh(exact, allowed)
            except (Shortfall, CertificationError) as shortfall:
                return Verdict.failure("guarantee", str(shortfall), None)

        def failure(fresh: Plan | Verdict) -> Verdict | None:
            return fresh if isinstance(fresh, Verdict) else objection(fresh)

        allowed = self.request.allowed_risk()  # type: ignore[attr-defined]
        if (failed := failure(fresh := tried(False, allowed))) is not None:
            if failure(tried(True, allowed)) is not None:
                return failed
            fresh, more = tried(False, (1 + TOLERATED) * allowed), TOLERATED * allowed
            if isinstance(fresh, Verdict) or not (
                fresh.risk <= min(self.risk, allowed) + more
                and fresh.input_risk <= min(self.input_risk, allowed) + more
            ):
                detail = (
                    "the guarantee holds in exact arithmetic, but not with round-off counted: the "
                    "controller hangs on the last digits of its numbers. Design it again"
                )
                return Verdict.failure("round-off", detail, failed.counterexample)
        assert isinstance(fresh, Plan)
        return Verdict.proof("; ".join(fresh.promises()), *fresh.assumptions())

    def probability(self, risk: float) -> float:
        """One less the risk, rounded down."""
        if self.request.certain:
            return max(1.0 - risk, 0.0)
        return max(math.nextafter(1 - risk, 0), 0.0)

    def odds(self, risk: float) -> str:
        """The end of a promise in words."""
        if self.request.certain:
            return ""
        unless = ", unless an input has saturated before" if self._until_saturation else ""
        return f"{unless}, with probability at least {shown(self.probability(risk))}"

    def whole_promises(self) -> list[str]:
        """The guarantee in words, if it is ``whole``."""
        decided = f"which is decided by step {self.settling_time}"
        return [
            f"z meets the whole formula, {decided}{self.odds(self.risk)}",
            "the inputs are always in range: the controller saturates them",
        ]

    def keeping(self, atom: Formula) -> Callable[[int, Array], Mask]:
        """The test of a ``StepPromise`` that z meets a Boolean formula."""
        return functools.partial(_meets, self.request.asked, atom)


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
        f"{bound.limit:.4g} in the limit, while no input is clipped"
    )


def margin_remarks(margins: Margins) -> list[str]:
    """The report's lines on the stability margins."""
    if not margins.disk.all():
        return ["WARNING: the steady loop is unstable, so do not run it past the task's end"]
    lines = [
        f"input {number}: gain {least:.3g} to {most:.3g} times the model's, phase {phase:.3g} "
        f"degrees, delay {delay:.3g} steps, disk {disk:.3g}"
        for number, ((least, most), phase, delay, disk) in enumerate(
            zip(margins.gain, margins.phase, margins.delay, margins.disk, strict=True)
        )
    ]
    if margins.disk.min() < FAIR_DISK:
        lines.append(
            f"WARNING: the disk margin of input {margins.disk.argmin()} is under {FAIR_DISK}, so a "
            "small error in the model may make the loop unstable"
        )
    return lines
