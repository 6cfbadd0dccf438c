"""The whole pipeline in one call, with a guarantee about the real plant."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from relations import NonlinearRelation
from transys import Box, CertificationError, Gaussian, Grid, LTISystem, Uncertain
from transys.geometry.distributions import Start
from transys.interop.models import refuse_a_model
from transys.nonlinear import NonlinearSystem
from transys.support.validation import flag, instance, number

from .guarantees.design import Design
from .guarantees.grid.problem import GridProblem
from .guarantees.impossible.ceilings import impossibility
from .guarantees.request import Request, Requirement
from .guarantees.tracking.nonlinear_request import Code, Noise, NonlinearRequest, Sensors
from .guarantees.tracking.rates import rated
from .guarantees.tube.sensed_request import SensedRequest, sensed_plant
from .search.clock import Clock, OutOfTime, running_clock
from .search.game.game_search import GameSearch, unsuitable
from .search.grid.gain_ladder import design_on_a_grid
from .search.nonlinear.nonlinear_search import NonlinearSearch
from .search.refusal import Outcome, refusal
from .search.tracking.run_search import RunSearch
from .search.tube.tube_design import TubeDesign
from .search.uncertain.uncertain_search import UncertainSearch

_KEEPS_A_RATE = "rate is kept only by a linear plant that tracks one run"
_FEW_STATES = 2
_USUAL_SECONDS = 60.0
_FEW_LEVELS, _FEW_NOMINAL_LEVELS = 16, 3  # so few suggest an actuator that has no others


class _Arguments(NamedTuple):
    """Those of ``design``, but for the plant."""

    formula: str
    regions: Mapping[str, Any]
    states: Grid | None
    inputs: Box | Grid
    rate: ArrayLike | None
    initial: ArrayLike | Start | None
    estimate: ArrayLike | None
    confidence: float
    K: ArrayLike | None
    L: ArrayLike | None
    distribution_free: bool
    sensors: Sensors
    process_noise: Noise
    sensor_noise: Noise
    progress: bool | None
    time_limit: float | None

    @property
    def seconds(self) -> float:
        return self.time_limit or _USUAL_SECONDS


def design(
    plant: LTISystem | Uncertain | NonlinearSystem,
    formula: str,
    regions: Mapping[str, Any] | None = None,
    *,
    states: Grid | None = None,
    inputs: Box | Grid,
    rate: ArrayLike | None = None,
    initial: ArrayLike | Start | None = None,
    estimate: ArrayLike | None = None,
    confidence: float = 0.95,
    K: ArrayLike | None = None,
    L: ArrayLike | None = None,
    distribution_free: bool = False,
    sensors: Sensors = None,
    process_noise: ArrayLike | Box | Gaussian | None = None,
    sensor_noise: ArrayLike | Box | Gaussian | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Design:
    """A controller under which the real plant meets ``formula``, with inputs in range.

    The formula names ``regions``, or compares the outputs, as in ``G[1min:3min] heat <= 1.1``.
    ``inputs`` is the actuators' range, in which any value may be asked for, even if it is a
    ``Grid``. The plant starts in ``initial``, and the observer at ``estimate``. The gains ``K`` and
    ``L`` are chosen unless they are given; L is that of x_hat' = A x_hat + B u + L (y - C x_hat).

    ``rate`` is the most that each input may change in a step, from the input in range that is
    nearest to 0. It is kept, and promised, as the range is; for a linear plant that tracks a run.

    Without ``states`` the plant tracks one planned run, whatever its size. If noise defeats that,
    a plant of up to four states plays a game on a grid of its Kalman estimate; ``states`` with a
    ``Box`` of inputs asks for that game, on that grid. With a ``Grid`` for both ``states`` and
    ``inputs``, the nominal model gets a controller over them, as in the paper. A search shows its
    stage as ``progress`` says, and ends after ``time_limit`` seconds: by default 60, or for the
    paper's method as many as it takes.

    Each promise of the ``Guarantee`` holds with at least ``confidence``, for Gaussian noise; with
    ``distribution_free``, for any of that mean and variance. If w1 and w2 stay in the boxes (or
    half-widths) ``process_noise`` and ``sensor_noise``, the formula is met with certainty. For a
    plant from continuous time, ``process_noise`` bounds that model's disturbance at every instant.
    ``Unrealizable`` names the best confidence found, and what limits it.

    A ``DiscreteMap`` or a ``SampledODE`` is measured as y = h(x) + v, where ``sensors`` is a matrix
    or a function of x. ``process_noise`` is the w that is added to its dynamics, and
    ``sensor_noise`` v. It tracks one run too, within a proved tube: with certainty if the noises
    are boxes or half-widths; and if they are ``Gaussian``, with a probability, up to the run's end.
    With ``states`` it follows a nominal model on that grid, which needs a matrix and boxes.

    >>> room = LTISystem(0.9, 0.1, F=0.02, E=0.05)
    >>> result = design(room, "F G warm", {"warm": Box(20.5, 21)}, inputs=Box(10, 30), initial=16)
    >>> result.guarantee.probability >= 0.95, result.verify().proved
    (True, True)
    """
    refuse_a_model("plant", plant)
    given = _Arguments(
        formula=formula,
        regions={} if regions is None else regions,
        states=states,
        inputs=inputs,
        rate=rate,
        initial=initial,
        estimate=estimate,
        confidence=confidence,
        K=K,
        L=L,
        distribution_free=flag("distribution_free", distribution_free),
        sensors=sensors,
        process_noise=process_noise,
        sensor_noise=sensor_noise,
        progress=progress,
        time_limit=None if time_limit is None else number("time_limit", time_limit, positive=True),
    )
    _warn_of_levels(inputs, states)
    if isinstance(plant, Uncertain) and states is not None:
        raise ValueError("an Uncertain plant tracks one run, and takes no grid: leave out states")
    if not isinstance(plant.at() if isinstance(plant, Uncertain) else plant, NonlinearSystem):
        return _for_a_linear_plant(plant, given)
    if rate is not None:
        raise ValueError(
            f"{_KEEPS_A_RATE}: make the last input a state of the dynamics, and its change the "
            "input"
        )
    if distribution_free:
        raise ValueError("a nonlinear plant's noise is bounded or Gaussian, not distribution_free")
    if states is None:
        return _along_a_nonlinear_run(plant, given)
    return _in_a_tube(instance("plant", plant, NonlinearSystem), states, given)


def _for_a_linear_plant(plant: Any, given: _Arguments) -> Design:
    """By the methods ``tracking``, ``uncertain``, ``game`` and ``grid``."""
    states, K, L, family = given.states, given.K, given.L, None
    if given.rate is not None and states is not None:
        raise ValueError(f"{_KEEPS_A_RATE}: leave out states")
    if given.sensors is not None:
        raise ValueError("sensors is for a nonlinear plant; an LTISystem has its own C")
    if isinstance(plant, Uncertain):
        family, plant = plant._family(), plant._centre()
    request = Request(
        instance("plant", plant, LTISystem),
        given.formula,
        given.regions,
        inputs=given.inputs,
        initial=given.initial,
        estimate=given.estimate,
        confidence=given.confidence,
        distribution_free=given.distribution_free,
        process_noise=_bound(given.process_noise),
        sensor_noise=_bound(given.sensor_noise),
        family=family,
    )
    _warn_of_the_formula(request)
    if isinstance(states, Grid):
        _require_axes_for_the_past(request.plant, states)
    own, request = request.plant, rated(request, given.rate)
    for model in own, request.plant:
        K, L = model._with_past("K", K), model._with_past("L", L)
    if states is not None and isinstance(given.inputs, Grid):
        seconds = given.time_limit or math.inf
        return design_on_a_grid(GridProblem(request, states), K, L, given.progress, seconds)

    def search(request: Request, clock: Clock) -> Outcome:
        if family is not None:
            return UncertainSearch(request, RunSearch(request.over(None), K, L, clock)).outcome()
        if states is None:
            return _without_a_grid(request, K, L, clock)
        if reason := _against_the_game(request, K, L):
            raise ValueError(
                f"states with a Box of inputs asks for a game on the estimate, but {reason}; leave "
                "out states, or pass a Grid of inputs too"
            )
        return GameSearch(request, instance("states", states, Grid), clock).outcome()

    return _found(request, search, given)


def _along_a_nonlinear_run(plant: Any, given: _Arguments) -> Design:
    """By the method ``nonlinear``."""
    code = Code(plant, given.sensors)
    request = NonlinearRequest(
        code.plant(given.initial, given.process_noise, given.sensor_noise),
        given.formula,
        given.regions,
        inputs=given.inputs,
        estimate=given.estimate,
        confidence=given.confidence,
        code=code,
    )
    _warn_of_the_formula(request)
    if given.K is not None or given.L is not None:
        raise ValueError(
            "a nonlinear plant's gains vary along its run, so K and L cannot be given; with "
            "states, a Grid, they can"
        )
    found = _found(request, lambda asked, clock: NonlinearSearch(asked, clock).outcome(), given)
    assert isinstance(found.relation, NonlinearRelation)
    code.require_same(request.plant, found.relation._visited(), request.limits)
    return found


def _in_a_tube(plant: NonlinearSystem, states: Grid, given: _Arguments) -> Design:
    """By the method ``tube``."""
    if callable(given.sensors):
        raise ValueError("with states, sensors must be a matrix; leave states out")
    sensed = sensed_plant(
        plant,
        states=states,
        inputs=given.inputs,
        initial=given.initial,
        sensors=given.sensors,
        process_noise=_bound(given.process_noise),
        sensor_noise=_bound(given.sensor_noise),
    )
    request = SensedRequest(
        sensed,
        given.formula,
        given.regions,
        states=states,
        inputs=given.inputs,
        estimate=given.estimate,
        system=plant,
    )
    _warn_of_the_formula(request)
    with running_clock(given.seconds, given.progress) as clock:
        return TubeDesign(request, given.K, given.L, clock).design()


def _found(request: Request, search: Callable[[Any, Clock], Outcome], given: _Arguments) -> Design:
    """What a search comes to in time, if that meets the request. Where the formula may be met in
    finite time or else for ever, the first is tried first."""
    outcome = Outcome(None, None, "time", True)
    with contextlib.suppress(OutOfTime), running_clock(given.seconds, given.progress) as clock:
        outcome = search(request, clock)
        if outcome.risk > request.allowed_risk() and (lasting := request.for_ever()):
            with contextlib.suppress(ValueError, CertificationError):  # no loop of it is stable
                outcome = min(outcome, search(lasting, clock), key=lambda found: found.risk)
    if outcome.plan is None or outcome.risk > request.allowed_risk():
        raise refusal(request, outcome, given.seconds)
    return Design(outcome.plan, outcome.relation)


def _bound(noise: Noise) -> ArrayLike | Box | None:
    if isinstance(noise, Gaussian):
        raise ValueError(
            "a Gaussian process_noise or sensor_noise is for a nonlinear plant without states; an "
            "LTISystem's is F w1 and E w2"
        )
    return noise


def _require_axes_for_the_past(plant: LTISystem, states: Grid) -> None:
    if (stored := plant._terms.stored) and states.dimension == plant.state_dimension - stored:
        raise ValueError(
            f"a grid needs an axis for each past input that the delay stores, here {stored}; leave "
            "out states to track one run, which needs none"
        )


def _warn_of_the_formula(request: Requirement) -> None:
    for doubt in request.reading.doubts:
        warnings.warn(doubt, stacklevel=4)


def _warn_of_levels(inputs: Box | Grid, states: Grid | None) -> None:
    few = _FEW_LEVELS if states is None else _FEW_NOMINAL_LEVELS
    if isinstance(inputs, Grid) and (levels := [size for size in inputs.shape if 1 < size <= few]):
        instead = "a Box" if states is None else "a finer Grid"
        warnings.warn(
            f"inputs has only {min(levels)} points along an axis, but design takes it for a range: "
            f"the controller may ask for any value between them. Pass {instead} if the actuator "
            "can follow. If it has only these levels, use synthesize(GridAbstraction(plant, "
            "states, inputs), ...), which needs the state measured",
            stacklevel=3,
        )


def _against_the_game(request: Request, K: ArrayLike | None, L: ArrayLike | None) -> str | None:
    if request.rate is not None:
        return "it keeps no rate"
    return unsuitable(request) if K is None and L is None else "it has no use for K and L"


def _without_a_grid(
    request: Request, K: ArrayLike | None, L: ArrayLike | None, clock: Clock
) -> Outcome:
    """Track a run. Where noise defeats that and the plant is small, play the game."""
    tracking = RunSearch(request, K, L, clock)
    if _against_the_game(request, K, L):
        return tracking.outcome()

    def game(fallback: int) -> Outcome:
        try:
            return GameSearch(request, None, clock, fallback=fallback).outcome()
        except ValueError as unplayable:
            return Outcome(None, None, str(unplayable), False)

    # With few states the game is quick, and where noise is the limit it mostly does better.
    game_first = request.plant.state_dimension <= _FEW_STATES and tracking.noise_outweighs
    first = game(0) if game_first else tracking.outcome()
    if first.risk <= request.allowed_risk() or first.timed_out:
        return first
    if game_first:
        played, tracked = first, tracking.outcome()
    elif not tracking.limited_by_noise or (first.plan and impossibility(request.attainable())):
        return first
    else:
        only_hope = first.plan is None and tracking.noise_outweighs
        tracked, played = first, game(0 if only_hope else tracking.steps_needed)
    return played if played.risk < min(tracked.risk, 0.99) else tracked
