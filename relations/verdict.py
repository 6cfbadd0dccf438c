"""The result of every check."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from transys.support.values import Summarised


@dataclass(frozen=True, repr=False)
class Verdict(Summarised):
    """True only when the conditions hold.

    A true verdict is ``proved``, or else only sampled, and lists its ``assumptions``. A false one
    is never ``proved``: it names the failed ``condition`` and carries a ``counterexample``.

    >>> Verdict.sampled("no violation in 100 runs")
    sampled only: no violation in 100 runs
    """

    holds: bool
    proved: bool
    detail: str
    condition: str | None = None
    counterexample: Any = None
    assumptions: tuple[str, ...] = ()

    @classmethod
    def proof(cls, detail: str, *assumptions: str) -> Verdict:
        """The conditions hold in every case."""
        return cls(True, True, detail, assumptions=assumptions)

    @classmethod
    def sampled(cls, detail: str, *assumptions: str) -> Verdict:
        """The conditions held in the cases that were tried."""
        return cls(True, False, detail, assumptions=assumptions)

    @classmethod
    def failure(cls, condition: str, detail: str, counterexample: Any) -> Verdict:
        """``condition`` does not hold."""
        return cls(False, False, detail, condition, counterexample)

    @classmethod
    def of_all(cls, verdicts: Iterable[Verdict], detail: str) -> Verdict:
        """The first failure, or else a verdict as strong as the weakest, with all assumptions."""
        proved, assumptions = True, dict[str, None]()
        for verdict in verdicts:
            if not verdict:
                return verdict
            proved &= verdict.proved
            assumptions |= dict.fromkeys(verdict.assumptions)
        return cls(True, proved, detail, assumptions=tuple(assumptions))

    def from_a_reset(self, under_way: bool) -> Verdict:
        """A controller's verdict is about runs from their start. If one is ``under_way``, perhaps
        in a file from someone else, say that the point which it has reached was not checked."""
        if not (self.holds and under_way):
            return self
        caveat = "the run under way began at reset(); the point that it has reached is not checked"
        return replace(self, assumptions=tuple(dict.fromkeys([*self.assumptions, caveat])))

    @property
    def status(self) -> str:
        """``"proved"``, ``"sampled"`` or ``"failed"``."""
        return "failed" if not self.holds else "proved" if self.proved else "sampled"

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        if not self.holds:
            return f"failed the {self.condition} condition: {self.detail}"
        head = f"{'proved' if self.proved else 'sampled only'}: {self.detail}"
        return "\n".join([head, *(f"  assuming {line}" for line in self.assumptions)])
