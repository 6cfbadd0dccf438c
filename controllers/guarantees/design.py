"""The result of ``design``, whichever method found it.

It adds no claim to its plan's. The report and the exported C repeat what the plan states, which for
a loaded design is the file's word, until ``verify()`` has worked it out for ``controller``.
"""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from concurrent.futures import Executor
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

from controllers.feedback.simulation import Noise
from controllers.files.c_source import CSource
from controllers.files.portable import Portable, Sections
from relations import Verdict
from relations.tracking.margins import Margins
from transys.interop.stand_ins import Plants
from transys.support.values import Immutable, listing

from .monte_carlo import Validation, validate
from .plan import Plan, margin_remarks
from .promises import Guarantee, report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEPS_PAST_SETTLING = 100


class Design(Immutable, Portable):
    """An output-feedback ``controller``, its ``guarantee``, and the ``relation`` that ties the
    plant to the abstract system for which the controller was found. It prints as a report.

    ``weighted`` notes, for the report, that K was made gentler to leave the inputs room.
    """

    _draw: ClassVar[Callable[..., None]]  # set by ``plots.overview``, so no proof imports a plot

    def __init__(self, plan: Plan, relation: Any, weighted: bool = False) -> None:
        self.plan, self.request, self.weighted = plan, plan.request.asked, weighted
        self.controller: Any = plan.controller(relation)
        self.relation, self.guarantee = relation, Guarantee(plan)
        self.controller.plants = plan.plants()
        if getattr(self.request.plant, "sampled_from", None) and self.request.noise is not None:
            self.controller.noise = self.request.noise  # so that simulate keeps to the bound

    @cached_property
    def margins(self) -> Margins | None:
        """The steady linear loop's ``gain``, ``phase`` (degrees), ``delay`` (steps) and ``disk``
        margins at each of the plant's inputs. They inform, and are no part of the proof.

        A game on the estimate has no such loop, and gives ``None``. So does a nonlinear plant,
        unless it tracks a run to a rest point.
        """
        return self.plan.margins(self.controller)

    def verify(self) -> Verdict:
        """Work the guarantee out afresh from the controller, with no solver."""
        return self.plan.recheck(self.controller).from_a_reset(self.controller.under_way)

    def validate(
        self,
        runs: int = 10_000,
        *,
        steps: int | None = None,
        seed: int = 0,
        noise: Noise | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        plant: Plants | None = None,
    ) -> Validation:
        """Simulate, and compare how often each promise is kept with what is guaranteed.

        ``steps`` defaults to 100 past the settling time, or to all that a run has. ``noise``
        defaults to Gaussian, or to the corners of bounded noise's box. An ``executor`` changes the
        speed, not the result.

        ``plant`` is another plant, or a sequence of them, as for ``simulate``. The result then
        shows how the controller fares where nothing was promised.
        """
        if steps is None:
            steps = int(min(self.plan.settling_time + _STEPS_PAST_SETTLING, self.plan.horizon + 1))
        return validate(
            self.controller,
            self.plan,
            runs=runs,
            steps=steps,
            seed=seed,
            noise=noise,
            executor=executor,
            progress=progress,
            plant=plant,
        )

    def plot(
        self,
        runs: int | None = None,
        *,
        steps: int | None = None,
        seed: int = 0,
        plant: Plants | None = None,
    ) -> Figure:
        """One figure: each output against time with its requirement, and each input with its
        limits, over sampled runs. An uncertain plant's runs are of plants from its ranges.

        ``steps`` defaults to a little past the settling time. ``plant`` is as for ``validate``.
        """
        import matplotlib.pyplot as plt

        figure = plt.figure(layout="constrained")
        try:
            self._draw(figure, runs, steps, seed, plant)
        except BaseException:
            plt.close(figure)
            raise
        return figure

    def _repr_html_(self) -> str:
        """The report, and the figure."""
        from matplotlib.figure import Figure

        figure, picture = Figure(layout="constrained"), io.BytesIO()
        try:
            self._draw(figure, 12, None, 0, None)
        except ValueError:  # too large to draw, as ``plot`` will say
            return super()._repr_html_()
        figure.savefig(picture, format="png", dpi=90)
        source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
        return f'{super()._repr_html_()}<img src="{source}" alt="sampled runs">'

    def sections(self) -> Sections:
        return self.plan.sections(self.weighted) | self.controller.sections()

    def c_source(self, name: str) -> CSource:
        source = self.controller.c_source(name)._replace(seconds=self.request.signals.seconds)
        return source._replace(formula=self.request.formula, promise=self._promise())

    def _promise(self) -> dict[str, list[str]]:
        guarantee, limits = self.guarantee, self.request.limits
        head = "Guaranteed with certainty" if guarantee.certain else "Guaranteed"
        in_range = f"the inputs' range is from {listing(limits.lower)} to {listing(limits.upper)}"
        where = [*self.request.terms(), in_range]
        return {head: guarantee.promises, "Assuming": guarantee.assumptions, "Where": where}

    def __repr__(self) -> str:
        sections = self.plan.remarks(self.controller, self.weighted)
        if self.margins is not None:
            title = "Stability margins, one loop at a time (no part of the proof)"
            sections[title] = margin_remarks(self.margins)
        remarks = self.request.signals.worded(report(sections))
        terms = report({"Where": self.request.terms() + self.request.reading.remarks})
        return f"Design for {self.request.formula!r}\n{self.guarantee!r}\n{terms}\n{remarks}"
