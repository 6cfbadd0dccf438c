"""Propose the range and the cells of the estimate's grid, and the inputs to choose from."""

from __future__ import annotations

import math

import numpy as np

from controllers.automata.claims import ClaimAutomaton
from controllers.guarantees.faces import Faces
from controllers.guarantees.request import Request
from controllers.logic.formula import joined
from controllers.search.tracking.scales import Scales
from relations.linear.error_system import start_parts
from transys import Box, Grid, KalmanEstimate
from transys.support.validation import Array

_SIGMAS = 4.0  # of room beyond the start and the regions
_WANDERING = 5.0
_PROBES = 20_000
_INPUTS = 49  # about so many in all, and at most 21 along an axis


def state_range(request: Request, automaton: ClaimAutomaton, scales: Scales, std: Array) -> Box:
    """A box around the start and the regions, with room for an error of that standard deviation.

    A state that no face bounds gets the range that the inputs cover in a few steps.
    """
    plant, (centre, radius, covariance) = request.plant, start_parts(request.plant.initial)
    width = radius + _SIGMAS * np.sqrt(np.diag(covariance))
    lower, upper = (
        np.minimum(centre - width, request.estimate),
        np.maximum(centre + width, request.estimate),
    )
    start = Box(lower, upper)
    pushes = abs(plant.B) @ scales.inputs
    unit = np.maximum(scales.states, 1e-300)
    for row, normal in enumerate(scales.rows):
        # The states nearest the start, in their natural sizes, that reach the furthest faces.
        towards = normal * unit**2 / max(np.sum((normal * unit) ** 2), 1e-300)
        for place in scales.lowest[row], scales.highest[row]:
            reached = centre + towards * (place - normal @ centre)
            lower, upper = np.minimum(lower, reached), np.maximum(upper, reached)
    # Against a push p, noise goes a distance d with a chance near exp(-2 p d / std^2).
    wandering = np.clip(
        _WANDERING * std / np.where(pushes > 0, pushes, np.inf), _SIGMAS, 4 * _SIGMAS
    )
    room = np.where(scales.rows.any(axis=0), pushes / 2, 1.5 * np.maximum(unit, pushes))
    room = room + wandering * std
    room = np.where(room > 0, room, unit)
    return _cropped(Box(lower - room, upper + room), start, request, automaton)


def _cropped(span: Box, start: Box, request: Request, automaton: ClaimAutomaton) -> Box:
    """Without the outskirts in which no claim at all is true."""
    side = round(_PROBES ** (1 / span.dimension))
    x = np.stack(np.meshgrid(*np.linspace(span.lower, span.upper, side).T), axis=-1).reshape(
        -1, span.dimension
    )
    claims = {claim.atoms for moves in automaton.claims for claim in moves}
    alive = np.zeros(len(x), bool)
    for atoms in claims:
        alive |= request.meets(joined("&", atoms), x @ request.plant.H.T)
    # A region may be too small for the probes to meet, and then nothing is cut.
    if (
        not all(
            request.meets(atom, x @ request.plant.H.T).any() for atoms in claims for atom in atoms
        )
        or not alive.any()
    ):
        return span
    gap = 2 * span.radius / (side - 1)
    lower, upper = (
        np.minimum(x[alive].min(axis=0), start.lower),
        np.maximum(x[alive].max(axis=0), start.upper),
    )
    return Box(np.maximum(lower - gap, span.lower), np.minimum(upper + gap, span.upper))


def sheared_range(system: KalmanEstimate, states: Box) -> Box:
    """A box that holds ``states`` in the coordinates of every step."""
    shears = np.array([step.shear for step in system.steps])
    centres, radii = shears @ states.centre, abs(shears) @ states.radius
    return Box((centres - radii).min(axis=0), (centres + radii).max(axis=0))


def grid_over(span: Box, side: int, faces: Faces, H: Array) -> Grid:
    """About ``side`` cells along each axis, with their edges on as many faces as can be."""
    rows = faces.directions @ H
    every = [face for parts in faces.parts.values() for own in parts for face in own]
    lower, step = np.empty((2, span.dimension))
    for axis, wanted in enumerate(2 * span.radius / side):
        along = [f for f in every if np.flatnonzero(rows[f.row]).tolist() == [axis]]
        places = np.array([f.sign * f.bound / rows[f.row, axis] for f in along] or [0.0])
        gaps = np.unique(abs(places - places[0]))[1:]
        sizes = [gap / math.ceil(gap / wanted) for gap in gaps] + [wanted]
        fits = [
            (abs((places - places[0] + size / 2) % size - size / 2) < 1e-9 * size).sum()
            if size > 0.8 * wanted
            else 0
            for size in sizes
        ]
        step[axis] = sizes[int(np.argmax(fits))]
        lower[axis] = (
            places[0] + (math.floor((span.lower[axis] - places[0]) / step[axis]) + 0.5) * step[axis]
        )
    return Grid(lower, np.maximum(span.upper, lower + step) + step / 2, step)


def input_choices(limits: Box) -> Array:
    """A lattice over the range, with its corners; the gentlest first, since ties go to them."""
    movable = int(np.count_nonzero(limits.radius))
    side = int(np.clip(round(_INPUTS ** (1 / max(movable, 1))) | 1, 3, 21))
    axes = [
        np.unique(np.linspace(low, high, side))
        for low, high in zip(limits.lower, limits.upper, strict=True)
    ]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, limits.dimension)
    effort = (points - np.clip(0, limits.lower, limits.upper)) / np.where(
        limits.radius > 0, limits.radius, 1
    )
    return points[np.argsort((effort**2).sum(axis=1), kind="stable")]
