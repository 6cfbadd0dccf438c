"""Relate a large plant to a small model. All here proposes; the relation's exact check decides."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from controllers.search.gains import kalman_gain, lq_gain, quietly
from relations import HierarchicalRelation
from relations.hierarchy.hierarchical_relation import require_checkable
from relations.hierarchy.model_error import (
    ModelError,
    checked_model,
    measures_its_state,
)
from relations.linear.deviation import noise_box, sampled_bound
from relations.linear.error_system import ErrorSystem, lyapunov
from transys import Box, CertificationError, Gaussian, Grid, LTISystem
from transys.geometry.distributions import Start, as_start
from transys.geometry.sets import bounded_box, box_about_zero
from transys.support.validation import Array, instance, integer, matrix

from .certificates import certificates, estimate
from .lifting import Lifting
from .reduction import reduced

FAR = 1e6  # the bound on the model's states, where only round-off depends on it
_INPUT_WEIGHTS = 10.0 ** np.arange(-2, 3.1, 0.5)  # against the size of an input's effect on z
_WORTH_IT = 1.5  # a gentler K is taken if it costs no more than this factor in precision
_REACH_STEPS = 10_000


def relate(
    plant: LTISystem,
    model: LTISystem | int,
    *,
    inputs: Box | Grid,
    states: Box | Grid | None = None,
    limits: Box | None = None,
    uncertainty: ArrayLike | Start | None = None,
    K: ArrayLike | None = None,
    L: ArrayLike | None = None,
    process_noise: ArrayLike | Box | None = None,
    sensor_noise: ArrayLike | Box | None = None,
) -> HierarchicalRelation:
    """A proved relation under which ``plant`` follows a small ``model``, whatever controls that.

    ``model`` has the plant's outputs z, and states and inputs of its own. Or it is an order, to
    which the plant is reduced; the result's ``model`` then has the plant's inputs. ``inputs``
    bounds the model's inputs, and the precision ``epsilon`` follows from it. ``states`` bounds its
    states, which matters only if the plant cannot copy its free motion, and for ``input_range``.
    A reduced model that is stable gets twice what it can reach, as the result's ``states``.

    The plant starts at the model's lifted start, give or take ``uncertainty``: half-widths, or a
    ``Box`` or ``Gaussian`` about 0. Its noise is white, or within ``process_noise`` and
    ``sensor_noise``. K and L are chosen unless they are given: K so that the result's
    ``input_range`` is within ``limits``; unless something is random, the refined controller
    also saturates there. A plant with y = x gets no observer.

    Girard and Pappas, *Hierarchical control system design using approximate simulation*, 2009.

    >>> cart = LTISystem([[1, 0.1], [0, 0.8]], [0, 0.2], H=[1, 0])
    >>> relation = relate(cart, LTISystem(1, 0.1), inputs=Box(-1, 1), limits=Box(-5, 5))
    >>> relation.verify().proved, relation.epsilon < 0.5
    (True, True)
    """
    plant, process_noise = sampled_bound(plant, process_noise)
    n, m = plant.B.shape
    observed = L is not None or not measures_its_state(plant)
    require_checkable(2 * n if observed else n)
    if isinstance(inputs, Grid):
        inputs = Box(inputs.lower, inputs.upper)
    if is_reduced := isinstance(model, numbers.Number):
        checked_model(plant, plant)
        model = reduced(plant, integer("the order", model, 1), bounded_box("inputs", inputs, m))
        terms = plant._terms
        model = model.replace(
            outputs=terms.outputs, inputs=terms.inputs, sampling_time=terms.sampling_time
        )
    assert not isinstance(model, int)
    model = checked_model(plant, model)
    inputs = bounded_box("inputs", inputs, model.input_dimension)
    if limits is not None and instance("limits", limits, Box).dimension != m:
        raise ValueError(f"limits must have {m} axes, one for each input of plant")
    if not isinstance(uncertainty, Box | Gaussian):
        uncertainty = box_about_zero("uncertainty", uncertainty, n)
    start = ErrorSystem(plant, None, None, as_start("uncertainty", uncertainty, n), None)
    noise, lifting = noise_box(start, process_noise, sensor_noise), Lifting(plant, model)
    if isinstance(states, Grid):
        states = states.hull()
    elif states is None:
        states = _default_states(lifting, inputs, tight=is_reduced or limits is not None)
    if observed and L is None:
        L = _observer_gain(plant, noise)

    def error_with(gain: Array) -> ModelError:
        # With no observer, an L that is stable lets the same test name an unstable K.
        ErrorSystem(plant, gain, L if observed else plant.A, np.zeros(n), None).require_stable()
        return ModelError(
            plant,
            lifting.model,
            lifting.lift(gain, inputs),
            K=gain,
            L=L,
            states=states,
            inputs=inputs,
            uncertainty=start.initial,
            noise=noise,
        )

    error = _best_gain(plant, error_with, limits) if K is None else error_with(matrix("K", K, m, n))
    return _certified(error, limits)


def _default_states(lifting: Lifting, inputs: Box, *, tight: bool) -> Box:
    """Twice what a stable model can reach from rest, if that is needed, or bounds are to be
    ``tight``. Otherwise far bounds, which cost nothing."""
    model, order = lifting.model, lifting.model.state_dimension
    stable = abs(np.linalg.eigvals(model.A)).max() < 1 - 1e-5
    if lifting.exact and not (stable and tight):
        return Box(np.full(order, -FAR), np.full(order, FAR))
    if not stable:
        raise ValueError(
            "plant cannot copy the free motion of model (no P and S have A P + B S = P F and "
            "H P = Hm), so the precision depends on how far the model goes; pass states"
        )
    rest = np.linalg.solve(np.eye(order) - model.A, model.B @ inputs.centre + model.offset)
    reach, response = np.zeros(order), model.B * inputs.radius
    for _ in range(_REACH_STEPS):
        reach, response = reach + abs(response).sum(axis=1), model.A @ response
    return Box(rest - 2 * reach, rest + 2 * reach)


def _observer_gain(plant: LTISystem, noise: Box | None) -> Array:
    """Kalman's, with a bound on a noise in the place of its standard deviation."""
    if noise is not None:
        process, sensor = np.split(noise.magnitude, [plant.F.shape[1]])
        plant = plant.replace(F=plant.F * process, E=plant.E * sensor)
    return quietly(kalman_gain, plant)


def _best_gain(
    plant: LTISystem, error_with: Callable[[Array], ModelError], limits: Box | None
) -> ModelError:
    """The most precise LQ gain within ``limits``; with none, the gentlest that is nearly so."""
    effect = _input_effect(plant)
    gains = map(functools.partial(quietly, lq_gain, plant), np.outer(_INPUT_WEIGHTS, effect))
    ladder = [(error, estimate(error)) for error in map(error_with, gains)]
    if limits is None:
        enough = _WORTH_IT * min(found.precision for _, found in ladder)
        return [error for error, found in ladder if found.precision <= enough][-1]
    excesses = []
    for error, found in ladder:
        least, most = error.nominal_inputs()
        feedback = 1.01 * found.feedback  # the solver's Q is not quite the estimate's
        excesses.append(np.max([limits.lower - least + feedback, most + feedback - limits.upper]))
    ranks = [
        (max(excess, 0), found.precision)
        for excess, (_, found) in zip(excesses, ladder, strict=True)
    ]
    return ladder[ranks.index(min(ranks))][0]


def _input_effect(plant: LTISystem) -> Array:
    """For each input, the size of z's response to a pulse, with fast growth discounted."""
    discount = 2 * max(abs(np.linalg.eigvals(plant.A)).max(), 0.5)
    felt = lyapunov(plant.A.T / discount, plant.H.T @ plant.H)
    effect = np.sqrt(abs(np.diag(plant.B.T @ felt @ plant.B)))
    return np.where(effect > 0, effect, effect.max() or 1)


def _certified(error: ModelError, limits: Box | None) -> HierarchicalRelation:
    for Q, weights in certificates(error):
        # Under white noise the range has little to spare, and saturation would soon end the bound.
        relation = HierarchicalRelation(
            error, Q, weights, None, None if error.stochastic else limits
        )
        if not relation.verify():
            continue
        needed = relation.input_range
        if limits is not None and not limits.holds(needed):
            raise CertificationError(
                f"the plant needs inputs in {needed!r} to follow the model, which is past limits; "
                "narrow the model's inputs, or bound its states"
            )
        return relation
    raise CertificationError(
        "no Q passed the exact check: the error dynamics are too close to instability, or too "
        "badly conditioned, for floating point; choose K and L with more margin"
    )
