"""How a large plant strays from a small model (Girard and Pappas, 2009).

The model is xi' = F xi + G v + f, with output Hm xi. Its state is *lifted* to x_bar = P xi + p, and
the plant gets u = S xi + R v + s + K (x_bar - x_hat). Then the error is the paper's, with x_bar as
the nominal state, and with one more push on x_hat - x_bar ::

    (A P + B S - P F) xi  +  (B R - P G) v  +  (A p + B s + offset - P f - p)

A good lift leaves only the middle term, so the precision follows from the bound on v. Nothing here
assumes that: what is left of the other two, if only by round-off, is bounded like the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relations.linear.error_system import ErrorMatrices, ErrorSystem
from transys import Box, Gaussian, LTISystem
from transys.continuous import require_own_step
from transys.geometry.distributions import Start
from transys.geometry.sets import bounded_box
from transys.support.validation import Array, instance, matrix, vector
from transys.support.values import Immutable

Convert = Callable[[Array], Any]
"""Makes of an array of floats the kind of array to compute in: floats, or exact fractions."""


class Lift(NamedTuple):
    """The plant's state P xi + p, and its input S xi + R v + s, that stand for the model's."""

    P: Array
    p: Array
    S: Array
    R: Array
    s: Array

    def state(self, xi: Any) -> Array:
        """x_bar."""
        return xi @ self.P.T + self.p

    def input(self, xi: Any, v: Any) -> Array:
        """u_bar."""
        return xi @ self.S.T + v @ self.R.T + self.s


class ModelError(Immutable):
    """The error e = (x_hat - x_bar, x - x_hat); or with no ``L``, e = x - x_bar.

    The model stays in the box ``states``, under ``inputs``. The estimate starts at x_bar, and the
    plant at x_bar plus ``uncertainty``. (w1, w2) stays in the box ``noise``, or is white.
    """

    def __init__(
        self,
        plant: LTISystem,
        model: LTISystem,
        lift: Lift,
        *,
        K: ArrayLike,
        L: ArrayLike | None,
        states: Box,
        inputs: Box,
        uncertainty: Start,
        noise: Box | None,
    ) -> None:
        self.plant = instance("plant", plant, LTISystem).replace(initial=None)
        require_own_step(plant)
        self.model = checked_model(plant, model)
        (n, m), (order, drives) = plant.B.shape, model.B.shape
        self.lift = Lift(
            P=matrix("P", lift.P, n, order),
            p=vector("p", lift.p, n),
            S=matrix("S", lift.S, m, order),
            R=matrix("R", lift.R, m, drives),
            s=vector("s", lift.s, m),
        )
        self.K = matrix("K", K, m, n)
        self.L = None if L is None else matrix("L", L, n, len(plant.C))
        if L is None and not measures_its_state(plant):
            raise ValueError("plant's sensors do not give its state exactly, so it needs an L")
        self.states, self.inputs = (
            bounded_box("states", states, order),
            bounded_box("inputs", inputs, drives),
        )
        if not (isinstance(uncertainty, Gaussian) and uncertainty.dimension == n and noise is None):
            bounded_box("uncertainty", uncertainty, n)
        self.uncertainty = uncertainty
        self.noise = (
            None
            if noise is None
            else bounded_box("noise", noise, plant.F.shape[1] + plant.E.shape[1])
        )
        self.white = noise is None and plant.noisy
        self.stochastic = self.white or isinstance(uncertainty, Gaussian)
        self.size = n if L is None else 2 * n

    def matrices(self, convert: Convert = np.asarray) -> ErrorMatrices:
        """e' = A e + G w + pushes, with z - H x_bar = C e and u - u_bar = D e."""
        plant = self.plant
        if self.L is not None:
            anywhere = np.zeros(plant.state_dimension)
            return ErrorSystem(plant, self.K, self.L, anywhere, None).matrices_over(convert)
        A, B, K = map(convert, (plant.A, plant.B, self.K))
        G = np.hstack([plant.F, np.zeros((len(A), plant.E.shape[1]))])
        return ErrorMatrices(A - B @ K, convert(G), convert(plant.H), -K)

    def pushes(self, convert: Convert = np.asarray) -> Any:
        """Columns g_i such that the bounded part of a step is a sum of d_i g_i, with |d_i| <= 1."""
        plant, model = self.plant, self.model
        A, B, offset = map(convert, (plant.A, plant.B, plant.offset))
        F, G, f = map(convert, (model.A, model.B, model.offset))
        P, p, S, R, s = map(convert, self.lift)
        padding = convert(np.zeros((self.size - len(A), 1)))

        def on_first_part(columns: Any) -> Any:
            return np.vstack([columns, np.tile(padding, columns.shape[1])])

        sources = [
            (on_first_part(A @ P + B @ S - P @ F), self.states),
            (on_first_part(B @ R - P @ G), self.inputs),
        ]
        if self.noise is not None:
            sources.append((self.matrices(convert).G, self.noise))
        constant = on_first_part((A @ p + B @ s + offset - P @ f - p)[:, None])
        columns = []
        for gain, box in sources:
            lower, upper = convert(box.lower), convert(box.upper)
            constant = constant + (gain @ ((lower + upper) / 2))[:, None]
            columns.append(gain * ((upper - lower) / 2))
        return np.hstack([*columns, constant])

    def initial_moment(self, convert: Convert = np.asarray) -> Any:
        """At least E e(0) e(0)'. In a box with k wide axes, d d' <= k diag(reach^2)."""
        start, n = self.uncertainty, self.plant.state_dimension
        moment = convert(np.zeros((self.size, self.size)))
        if isinstance(start, Gaussian):
            mean = convert(start.mean)
            moment[-n:, -n:] = convert(start.covariance) + np.outer(mean, mean)
        else:
            reach = start.magnitude
            moment[-n:, -n:] = convert(np.diag(reach)) ** 2 * int(np.count_nonzero(reach))
        return moment

    def model_reach(self, convert: Convert = np.asarray) -> Any:
        """A bound on |xi|, in ``states`` and one step after."""
        model, now = self.model, convert(self.states.magnitude)
        F, G, f = (convert(abs(part)) for part in (model.A, model.B, model.offset))
        return np.maximum(now, F @ now + G @ convert(self.inputs.magnitude) + f)

    def output_mismatch(self, convert: Convert = np.asarray) -> Any:
        """For each output, a bound on |H x_bar - Hm xi|."""
        H, Hm, P, p = map(convert, (self.plant.H, self.model.H, self.lift.P, self.lift.p))
        return abs(H @ P - Hm) @ self.model_reach(convert) + abs(H @ p)

    def nominal_inputs(self, convert: Convert = np.asarray) -> tuple[Any, Any]:
        """The least and the greatest u_bar."""
        gains = convert(np.hstack([self.lift.S, self.lift.R]))
        lower = convert(np.r_[self.states.lower, self.inputs.lower])
        upper = convert(np.r_[self.states.upper, self.inputs.upper])
        centre = gains @ ((lower + upper) / 2) + convert(self.lift.s)
        radius = abs(gains) @ ((upper - lower) / 2)
        return centre - radius, centre + radius


def measures_its_state(plant: LTISystem) -> bool:
    """Whether y = x."""
    return np.array_equal(plant.C, np.eye(plant.state_dimension)) and not plant.E.any()


def checked_model(plant: LTISystem, model: LTISystem) -> LTISystem:
    """``model`` with no noise, if its outputs can be compared with the plant's."""
    if len(instance("model", model, LTISystem).H) != len(plant.H):
        raise ValueError(
            f"model has {len(model.H)} outputs z and plant has {len(plant.H)}; give both an H for "
            "the outputs that the specification speaks of"
        )
    for name, system in ("plant", plant), ("model", model):
        if not system.input_dimension:
            raise ValueError(f"{name} has no input")
    return model.replace(F=None, E=None, initial=None)
