"""What a user asks of ``design``, checked once.

A proof may be made for another request than the user's, but only in the safe direction:

- A guarantee is for a formula that implies the one written: its strong reading, or ``for_ever``.
- "Impossible" is shown for a request that asks no more: ``loosened`` has the weak reading,
  ``attainable`` only such noise as can really occur, and ``at`` one plant of the family.

``over`` and ``on_average`` serve the searches, and prove nothing of the user's request.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from controllers.files.records import record, restore
from controllers.logic.formula import Formula, joined
from controllers.logic.labelling import check_dimensions, checked_names, evaluate, is_polyhedral
from controllers.logic.reading import read
from controllers.logic.signals import Signals
from controllers.logic.tasks import lasting_way, split
from relations.linear.deviation import noise_box, sampled_bound
from relations.linear.error_system import ErrorSystem, start_parts
from relations.uncertain.uncertain_relation import noise_bounds
from transys import Box, Grid, LTISystem
from transys.geometry.distributions import Start
from transys.support.validation import Array, Mask, as_typed, flag, number
from transys.support.values import Immutable, counted, listing
from transys.uncertain.family import Family

from .faces import Faces

_SHOWN_ENTRIES = 16


class Requirement(Immutable):
    """What every design is held to, whatever its plant.

    ``plant`` holds the start, ``limits`` is the actuators' range, and ``regions`` has only those
    that the formula names or compares. ``parsed`` is its strong reading. If ``certain``, nothing is
    random: there is no noise, or it stays in the box ``noise``.
    """

    plant: Any
    noise: Box | None
    certain: bool
    confidence: float
    distribution_free: bool
    rate: Any = None  # the controller's ``RateLimit``, if it has one

    def __init__(self, formula: str, regions: Mapping[str, Any], inputs: Box | Grid) -> None:
        self.inputs, self.limits = inputs, _limits(inputs, self.plant.input_dimension)
        given = checked_names(regions)
        check_dimensions(given, len(self.plant.H))
        self.formula, self.reading = formula, read(formula, given, Signals.of(self.plant))
        self.parsed, self.signals = self.reading.strong.formula, self.reading.signals
        given |= self.reading.strong.regions
        self.regions = {literal.name: given[literal.name] for literal in self.parsed.literals()}

    @property
    def asked(self) -> Any:
        """This, for the user's own plant; where a method works on a larger one."""
        return self

    def loosened(self) -> Self:
        """The same with the weak reading of its formula, for a proof that it is impossible."""
        other, weak = copy.copy(self), self.reading.weak
        vars(other).update(parsed=weak.formula, regions=checked_names(self.regions) | weak.regions)
        return other

    def for_ever(self) -> Self | None:
        """The same, but what a finite run could meet is to be met by its ``lasting_way``."""
        task, lasting = split(self.parsed)
        if (way := lasting_way(task)) is None:
            return None
        other = copy.copy(self)
        vars(other)["parsed"] = joined("&", [way, *lasting])
        return other

    def meets(self, atom: Formula, z: Array) -> Mask:
        """Which rows of ``z`` satisfy a Boolean formula."""

        def literal(part: Formula) -> Mask:
            return self.regions[part.name].contains(z) == (part.operator == "in")

        return np.broadcast_to(evaluate(atom, literal), len(z))

    def terms(self) -> list[str]:
        """What z and the inputs' range are, for the report."""
        stored = self.plant._terms.stored if isinstance(self.plant, LTISystem) else 0
        own = self.plant.state_dimension - stored
        H, C = self.plant.H, self.plant.C
        if stored and not H[:, own:].any():
            H, C = H[:, :own], C[:, :own]
        if self.signals.outputs is not None:
            output = f"z = ({', '.join(self.signals.outputs)})"
        elif np.array_equal(H, np.eye(own)):
            output = "z = x, the state"
            if not np.array_equal(C, H):
                output += ", and not the measured y = Cx"
        else:
            shown = (
                listing(H) if H.size <= _SHOWN_ENTRIES else f"plant.H, of {counted(len(H), 'row')}"
            )
            output = f"z = Hx, with H = {shown}"
        lines = [f"the regions speak of {output}"]
        if self.signals.inputs is not None:
            lines.append(f"the inputs are u = ({', '.join(self.signals.inputs)})")
        if stored:
            at_rest = not any(part[own:].any() for part in start_parts(self.plant.initial))
            before = ", and the inputs before step 0 are 0" if at_rest else ""
            lines.append(f"the delay makes {counted(stored, 'past input')} part of x{before}")
        if isinstance(self.inputs, Grid):
            lines.append("an input may take any value in its range, also between the Grid's points")
        return lines

    def record(self) -> dict[str, Any]:
        """All but the plant and the estimate, which the controller's record holds."""
        return {
            "formula": self.formula,
            "regions": [[name, record(part)] for name, part in checked_names(self.regions).items()],
            "inputs": record(self.inputs),
        }


class Request(Requirement):
    """The arguments of ``design`` that every method for an ``LTISystem`` shares. For an uncertain
    plant, ``family`` has its equations, and ``plant`` is the one at the centre."""

    plant: LTISystem

    def __init__(
        self,
        plant: LTISystem,
        formula: str,
        regions: Mapping[str, Any],
        *,
        inputs: Box | Grid,
        initial: ArrayLike | Start | None = None,
        estimate: ArrayLike | None = None,
        confidence: float,
        distribution_free: bool = False,
        process_noise: ArrayLike | Box | None = None,
        sensor_noise: ArrayLike | Box | None = None,
        family: Family | None = None,
    ) -> None:
        self.family = family
        if family is not None:
            family.require_noise_at(plant)
        plant, process_noise = sampled_bound(plant, process_noise)
        error = ErrorSystem(plant, None, None, initial, estimate)
        self.plant, self.estimate = error.plant, error.estimate
        self.noise = noise_box(error, process_noise, sensor_noise)
        self.certain = self.noise is not None or not (error.stochastic or plant.noisy)
        self.distribution_free = flag("distribution_free", distribution_free)
        _refuse_regions_of_y(plant, regions)
        self._require(formula, regions, inputs, confidence)

    def _require(
        self, formula: str, regions: Mapping[str, Any], inputs: Box | Grid, confidence: float
    ) -> None:
        """Check and keep what is asked, once the plant is known."""
        self.confidence = number("confidence", as_typed(confidence), positive=True)
        if self.confidence > 1 or (self.confidence == 1 and not self.certain):
            raise ValueError(
                f"confidence must be below 1, got {self.confidence:g}; certainty needs bounded "
                "noise: process_noise and sensor_noise"
            )
        super().__init__(formula, regions, inputs)
        for name, region in self.regions.items():
            if not is_polyhedral(region):
                raise ValueError(
                    f"regions[{name!r}] must be made of boxes and polytopes for design"
                )

    def allowed_risk(self, confidence: float | None = None) -> float:
        """A risk just small enough that the rounded probability is still at least ``confidence``,
        which is by default the one asked for."""
        if self.certain:
            return 0.0
        return max(1 - (self.confidence if confidence is None else confidence) - 2.0**-51, 0.0)

    def over(self, family: Family | None) -> Request:
        """The same for other ranges about this centre; or with ``None``, for the centre alone."""
        other = copy.copy(self)
        vars(other)["family"] = family
        return other

    def on_average(self) -> Request:
        """The same with no random noise, from the mean of the start."""
        if self.certain:
            return self
        other, start = copy.copy(self), start_parts(self.plant.initial)[0]
        vars(other).update(plant=self.plant.replace(F=None, E=None, initial=start), certain=True)
        return other

    def at(self, parameters: Array) -> Request:
        """The same for one plant of the family."""
        assert self.family is not None
        process, sensor = noise_bounds(self.family, self.plant, self.noise) or (None, None)
        terms = {key: getattr(self.signals, key) for key in ("outputs", "inputs", "sampling_time")}
        return Request(
            self.family.plants(parameters)[0].replace(initial=self.plant.initial, **terms),
            self.formula,
            self.regions,
            inputs=self.inputs,
            estimate=self.estimate,
            confidence=self.confidence,
            distribution_free=self.distribution_free,
            process_noise=process,
            sensor_noise=sensor,
        )

    def starts_along(self, faces: Faces) -> tuple[Array, Array]:
        """The range of each of the faces' directions over the starts, where that is exact."""
        if self.family is not None and self.family.varies("H"):
            return np.full(len(faces.directions), -np.inf), np.full(len(faces.directions), np.inf)
        return faces.at_the_start(self.plant)

    def changed(self) -> str | None:
        """What has changed since, in the user's code that the plant was read from."""
        return None

    def attainable(self) -> Request:
        """The same with only such noise as can really occur, for a proof that it is impossible.

        A disturbance in continuous time is enclosed with room to spare, but can surely be held.
        """
        plant, noise, source = self.plant, self.noise, self.plant.sampled_from
        if noise is None or source is None:
            return self
        held, first = source.held, plant.F.shape[1]
        return Request(
            plant.replace(F=plant.F[:, :held], sampled_from=None),
            self.formula,
            self.regions,
            inputs=self.inputs,
            estimate=self.estimate,
            confidence=self.confidence,
            process_noise=Box(noise.lower[:held], noise.upper[:held]),
            sensor_noise=Box(noise.lower[first:], noise.upper[first:]),
        )

    def record(self) -> dict[str, Any]:
        return super().record() | {
            "confidence": self.confidence,
            "distribution_free": self.distribution_free,
            "noise": record(self.noise),
        }

    @classmethod
    def restored(
        cls, saved: dict[str, Any], plant: LTISystem, estimate: Array, family: Family | None = None
    ) -> Request:
        """The inverse of ``record``."""
        process_noise = sensor_noise = None
        if (noise := restore(saved["noise"])) is not None:
            first = plant.F.shape[1]
            process_noise = Box(noise.lower[:first], noise.upper[:first])
            sensor_noise = Box(noise.lower[first:], noise.upper[first:])
        return cls(
            plant,
            saved["formula"],
            {name: restore(region) for name, region in saved["regions"]},
            inputs=restore(saved["inputs"]),
            estimate=estimate,
            confidence=saved["confidence"],
            distribution_free=saved["distribution_free"],
            process_noise=process_noise,
            sensor_noise=sensor_noise,
            family=family,
        )


def _refuse_regions_of_y(plant: LTISystem, regions: Mapping[str, Any]) -> None:
    for name, region in checked_names(regions).items():
        if getattr(region, "dimension", None) == len(plant.C) != len(plant.H):
            raise ValueError(
                f"regions[{name!r}] has dimension {len(plant.C)}, but z = Hx has {len(plant.H)}; "
                "if it is meant for the measured y = Cx, pass plant.replace(H=plant.C)"
            )


def _limits(inputs: Box | Grid, count: int) -> Box:
    if not isinstance(inputs, Box | Grid):
        raise ValueError(
            "inputs, the actuators' range, must be a Box(lower, upper) or a Grid, got "
            f"{type(inputs).__name__}"
        )
    if inputs.dimension != count:
        raise ValueError(
            f"inputs must have {count} axes, one for each column of B, got {inputs.dimension}"
        )
    if isinstance(inputs, Grid) and inputs.periodic:
        raise ValueError(f"inputs must have {count} axes, none of them periodic")
    return Box(inputs.lower, inputs.upper)
