"""Put other plants in the place of the model that a controller was made for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from transys.ensemble import Ensemble
from transys.geometry.distributions import Gaussian, Start, as_start
from transys.geometry.sets import Box
from transys.intervals.enclosures import Dynamics
from transys.lti import LTISystem
from transys.nonlinear import NonlinearSystem
from transys.observers.sensed import SensedPlant
from transys.observers.traced_plant import TracedPlant, with_parameters
from transys.support.validation import Array
from transys.support.values import counted

from .disturbance import under_disturbance
from .models import refuse_a_model

Plants = LTISystem | NonlinearSystem | Sequence[LTISystem | NonlinearSystem]


class StandIns(NamedTuple):
    """The plants, and the box of their (w1, w2) if it is bounded."""

    ensemble: Ensemble
    noise: Box | None


def listed(plant: Plants, runs: int) -> list[Any]:
    """A caller's ``plant``, which may be a sequence of them, or an ``Uncertain``."""
    if hasattr(plant, "_samples"):
        return list(plant._samples()[:runs])
    plants = list(plant) if isinstance(plant, Sequence) and not isinstance(plant, str) else [plant]
    if not plants:
        raise ValueError("plant is an empty sequence; leave it out for the design's own")
    if len(plants) > runs:
        raise ValueError(f"runs must be at least {len(plants):,}, one for each plant, got {runs:,}")
    return plants


def stand_ins(
    plants: Sequence[Any],
    model: Any,
    noise: Box | None,
    initial: ArrayLike | Start | None = None,
    usual: Sequence[Any] = (),
) -> StandIns:
    """Check that each plant fits where ``model`` did, whose (w1, w2) may be in the box ``noise``.

    A plant starts in ``initial``, or else where it says itself, or else as the first of the
    ``usual`` plants or the model does, if that has as many states.
    """
    names = [f"plant[{i}]" for i in range(len(plants))] if len(plants) > 1 else ["plant"]
    plants = [_fitted(name, plant, model) for name, plant in zip(names, plants, strict=True)]
    starts = [
        _start(name, plant, initial, [*usual[:1], model])
        for name, plant in zip(names, plants, strict=True)
    ]
    if noise is None:
        process, sensor = np.max([(p.F.shape[1], p.E.shape[1]) for p in plants], axis=0).tolist()
        return StandIns(Ensemble(plants, starts, process, sensor), None)

    split = model.F.shape[1]
    w1, w2 = (
        Box(noise.lower[part], noise.upper[part]) for part in (slice(split), slice(split, None))
    )
    if (bound := _continuous_bound(model)) is not None:
        plants = [_disturbed(plant, bound) for plant in plants]
        if sources := [p.sampled_from for p in plants if _continuous_bound(p) == bound]:
            w1 = max(sources, key=lambda source: source.held).enclosure
    for name, plant in zip(names, plants, strict=True):
        if bound is None or _continuous_bound(plant) != bound:
            _require_columns(name, "F", plant.F, w1)
        _require_columns(name, "E", plant.E, w2)
    both = Box(np.r_[w1.lower, w2.lower], np.r_[w1.upper, w2.upper])
    return StandIns(Ensemble(plants, starts, w1.dimension, w2.dimension), both)


def _fitted(name: str, plant: Any, model: Any) -> Any:
    if isinstance(model, TracedPlant) and not isinstance(plant, TracedPlant | NonlinearSystem):
        raise ValueError(f"{name} must be a DiscreteMap or a SampledODE, as the design's is")
    if not isinstance(plant, LTISystem | SensedPlant | TracedPlant | NonlinearSystem):
        refuse_a_model(name, plant)
        raise ValueError(
            f"{name} must be an LTISystem, a DiscreteMap or a SampledODE, got "
            f"{type(plant).__name__}"
        )
    _require_size(name, "input", getattr(plant, "input_dimension", 0), model.input_dimension)
    if isinstance(plant, NonlinearSystem):
        return _with_the_models_sensors(name, plant, model)
    _require_size(name, "sensor", len(plant.E), len(model.E), ": the rows of C")
    _require_size(name, "output", len(plant.H), len(model.H), ": the rows of H")
    return plant


def _require_size(name: str, what: str, found: int, wanted: int, why: str = "") -> None:
    if found != wanted:
        raise ValueError(
            f"{name} has {counted(found, what)}, but the controller's model has {wanted}{why}"
        )


def _with_the_models_sensors(name: str, system: NonlinearSystem, model: Any) -> Any:
    n, m = model.state_dimension - len(getattr(model, "parameters", ())), model.input_dimension
    why = ", whose sensors and noise a nonlinear plant takes"
    _require_size(name, "state", getattr(system, "state_dimension", 0), n, why)
    with system._explained("Only dynamics that can be traced are simulated"):
        source = Dynamics(system._graph("dynamics", [n, m], None), n, m, system.period)
    if isinstance(model, TracedPlant):
        return model.with_dynamics(source)
    if isinstance(model, SensedPlant):
        return SensedPlant(source, model.C, model.initial, model.noise)
    return _NonlinearDynamics(source, model)


class _NonlinearDynamics:
    """A linear model with other dynamics: x' = f(x, u) + F w1, where f is one whole step."""

    def __init__(self, source: Dynamics, model: LTISystem) -> None:
        n = self.state_dimension = model.state_dimension
        self.C, self.H, self.F, self.E = model.C, model.H, model.F, model.E
        self.initial, self.sampled_from = model.initial, model.sampled_from
        self._applied_F, origin = model._applied_F, np.zeros(2 * n)
        self._noiseless = SensedPlant(
            source, np.eye(n), Box(origin[:n], origin[:n]), Box(origin, origin)
        )

    def under_noise(self, x: Array, u: Array, w1: Array) -> Array:
        pushed = w1[:, : self._applied_F.shape[1]] @ self._applied_F.T
        return self._noiseless.under_noise(x, u, np.zeros_like(x)) + pushed


def _start(name: str, plant: Any, initial: ArrayLike | Start | None, others: list[Any]) -> Start:
    n = plant.state_dimension
    start: Start | None
    if initial is not None and isinstance(plant, TracedPlant) and plant.parameters:
        start = with_parameters(as_start("initial", initial, len(plant.H)), plant.ranges)
    elif initial is not None:
        start = as_start("initial", _with_past(plant, initial), n)
    else:
        starts = (_carried_over(other, plant) for other in (plant, *others))
        start = next((start for start in starts if start is not None), None)
    if start is None:
        raise ValueError(
            f"{name} has {counted(n, 'state')} and the design's has {others[0].state_dimension}, "
            "so its start cannot be told: pass plant.replace(initial=...)"
        )
    if isinstance(start, Box) and not start.bounded:
        raise ValueError("initial must be a point, a bounded Box or a Gaussian")
    return start


def _stored(plant: Any) -> int:
    return plant._terms.stored if isinstance(plant, LTISystem) else 0


def _with_past(plant: Any, start: Any) -> Any:
    return plant._with_past("initial", start) if _stored(plant) else start


def _carried_over(other: Any, plant: Any) -> Start | None:
    """The other's start, if it has one, and the two differ at most in the inputs they store."""
    start, own = other.initial, other.state_dimension - _stored(other)
    if start == Box.everything(other.state_dimension):
        return None
    if own != plant.state_dimension - _stored(plant) or _stored(plant) == _stored(other) or not own:
        return start if other.state_dimension == plant.state_dimension else None
    if isinstance(start, Box):
        return _with_past(plant, Box(start.lower[:own], start.upper[:own]))
    return _with_past(plant, Gaussian(start.mean[:own], start.covariance[:own, :own]))


def _continuous_bound(plant: Any) -> Box | None:
    source = getattr(plant, "sampled_from", None)
    return None if source is None else source.bound


def _disturbed(plant: Any, bound: Box) -> Any:
    """The plant under the model's disturbance in continuous time, if it can take that."""
    source = plant.sampled_from if isinstance(plant, LTISystem) else None
    if source is None or source.bound == bound or source.F.shape[1] != bound.dimension:
        return plant
    return under_disturbance(plant, bound)


def _require_columns(name: str, letter: str, matrix: Array, box: Box) -> None:
    columns = matrix.shape[1]
    if columns > box.dimension or (columns < box.dimension and matrix.any()):
        raise ValueError(
            f"{name}.{letter} has {counted(columns, 'column')}, but the design's bound on that "
            f"noise is for {box.dimension}"
        )
