"""The plant as the search sees it: in floating point, and in units of its own."""

from __future__ import annotations

import math

import numpy as np

from controllers.guarantees.faces import Face, Faces
from controllers.guarantees.tracking.nonlinear_request import NonlinearRequest
from relations.nonlinear.closed_loop import Source
from relations.nonlinear.expansion import expansion
from relations.nonlinear.nonlinear_error import MAX_SUBSTEPS, most_substeps
from transys import Gaussian
from transys.observers.sensed import integrated
from transys.support.balls import Balls
from transys.support.validation import Array, Mask

_NUDGE = 1e-6  # of a unit, for a difference quotient
_ACCURATE = 1e-4  # of a unit: what a step of the planner's integrator may miss
_FAR_FACE = 1e3  # times as far as those that matter: it stands for no bound at all
_ROOMY = 0.1  # of a direction's span
_LEAST_SUBSTEPS, _GROWTH_IN_A_SUBSTEP = 4, 0.25


class Model:
    """A *column* is a direction of the regions' faces, or else an input; ``columns`` has each as a
    row over (x, u). ``spans`` is how far a direction's faces lie from the start."""

    def __init__(self, request: NonlinearRequest) -> None:
        self.plant = plant = request.plant
        self.limits, self.faces = request.limits, Faces(request.regions, len(plant.H))
        self.n, self.m = n, m = plant.state_dimension, plant.input_dimension
        self.start, self.process = Source.of(plant.initial, n), Source.of(plant.process_noise, n)
        self.sensor = Source.of(plant.sensor_noise, len(plant.E))
        self.f, self.h = expansion(plant.source.graph, n, m), expansion(plant.sensors, n)
        self.duration = plant.source.duration or 1.0  # over which the noise acts in a step
        self.directions = self.faces.directions @ plant.H
        self.columns = np.vstack([np.pad(self.directions, [(0, 0), (0, m)]), np.eye(m, n + m, n)])
        self.spans = np.array([self._span(row) for row in range(len(self.directions))])
        self.comfort = self._comfort()
        self._first = self.faces.at_the_start(plant)
        if isinstance(plant.initial, Gaussian):
            self._first = (self.directions @ self.start.centre,) * 2

    def holds_at_the_start(self, face: Face) -> bool:
        """For every start; or for the mean of a random one."""
        least, most = self._first
        return bool((most[face.row] if face.sign > 0 else -least[face.row]) <= face.bound)

    def _span(self, row: int) -> float:
        own = [f for parts in self.faces.parts.values() for p in parts for f in p if f.row == row]
        direction = self.directions[row]
        room = np.array([face.bound - face.sign * direction @ self.start.centre for face in own])
        width, gaps = abs(direction) @ self.start.radius, abs(room[room != 0])
        needed = max(width, -room.min(), gaps.min() if gaps.size else 0.0)
        return max(gaps[gaps <= _FAR_FACE * needed].max(initial=0), width) or 1.0

    def _comfort(self) -> dict[Face, float]:
        """For each face and its opposite, the room past which more is of little use."""
        found: dict[Face, float] = {}
        for part in (part for parts in self.faces.parts.values() for part in parts):
            for face in part:
                across = [f.bound for f in part if (f.row, f.sign) == (face.row, -face.sign)]
                roomy = _ROOMY * self.spans[face.row]
                half = (face.bound + min(across, default=np.inf)) / 2
                found[face] = max(half, 1e-6 * roomy) if half <= self.spans[face.row] else roomy
                found.setdefault(face.opposite(), roomy)
        return found

    def adrift(self) -> Mask:
        """By state, whether no region speaks of it and no input reaches it, even through others.
        Parameters are left out."""
        anywhere = Balls(np.zeros(self.n + self.m), np.ones(self.n + self.m))
        enters = self.f.slopes(anywhere).most != 0
        reached = np.r_[np.zeros(self.n, bool), self.limits.radius > 0]
        for _ in range(self.n):
            reached[: self.n] |= enters @ reached
        minded = reached[: self.n] | self.directions.any(axis=0)
        return np.asarray(~minded & self.plant.H.any(axis=0))

    def step(self, z: Array, substeps: int) -> Array:
        """The next state, from rows (x, u), under the middle of the noise."""
        x, u = z[..., : self.n], z[..., self.n :]
        return integrated(self.plant.source, x, u, self.process.centre, substeps)

    def linearised(self, z: Array, units: Array, substeps: int) -> tuple[Array, Array]:
        """The same, and its Jacobian [A, B]."""
        nudges = _NUDGE * np.where(units > 0, units, 1)
        moved = self.step(z[:, None] + np.vstack([0 * nudges, np.diag(nudges)]), substeps)
        return moved[:, 0], (moved[:, 1:] - moved[:, :1]).swapaxes(1, 2) / nudges

    def enough_substeps(self, z: Array, units: Array, substeps: int, most: float) -> int:
        """For the planner's integrator, from so many up to the ``most``."""
        while self.plant.source.duration is not None and substeps < min(most, MAX_SUBSTEPS):
            miss = abs(self.step(z, substeps) - self.step(z, 2 * substeps)) / units[: self.n]
            if (miss <= _ACCURATE).all():
                break
            substeps *= 2
        return substeps

    def proof_substeps(self, z: Array) -> int:
        """So many that the error can grow only a little in each."""
        slopes = np.nan_to_num(self.f.slopes(points(z)).most[..., : self.n], posinf=0)
        needed = abs(np.linalg.eigvals(slopes)).max() * self.duration / _GROWTH_IN_A_SUBSTEP
        substeps = 2 ** math.ceil(math.log2(max(needed, _LEAST_SUBSTEPS)))
        return min(substeps, most_substeps(self.plant, len(z)))

    def units(self, x: Array) -> Array:
        """A size for each state and input, on a run near ``x``.

        A state that the regions speak of has a share of their span. Any other has the size at which
        it moves those that it drives by theirs, in a fifth of the run; or failing that, the size to
        which the inputs drive it. None is far above that last.
        """
        n, limits = self.n, self.limits
        u = limits.centre + limits.radius * np.random.default_rng(0).uniform(
            -0.5, 0.5, (len(x), self.m)
        )
        slopes = np.nan_to_num(abs(self.f.slopes(points(np.c_[x, u])).centre), posinf=0).mean(
            axis=0
        )
        effect = slopes * (1 - np.eye(*slopes.shape)) * self.duration * max(len(x) / 5, 1)
        effect[:, len(self.plant.H) : n] = 0
        driven, sizes = np.zeros(n), np.zeros(n)
        for _ in range(n):
            driven = np.where(driven > 0, driven, effect @ np.r_[driven, limits.radius])
        most, weights = np.where(driven > 0, _FAR_FACE * driven, np.inf), abs(self.directions)
        for axis in np.flatnonzero(weights.any(axis=0)):
            used = weights[:, axis] > 0
            size = np.min(self.spans[used] / weights[used, axis]) / 4
            sizes[axis] = size if size < most[axis] else 0
        for _ in range(n):
            known = sizes > 0
            driving = (effect[known, :n] / sizes[known, None]).max(axis=0, initial=0)
            found = np.minimum(1 / np.where(driving > 0, driving, np.inf), most / 10)
            sizes = np.where(known, sizes, found)
        units = np.r_[np.where(sizes > 0, sizes, driven), limits.radius]
        lone = np.maximum(abs(self.start.centre), self.start.radius)
        units[:n] = np.where(units[:n] > 0, units[:n], np.where(lone > 0, lone, 1))
        return units


def points(values: Array) -> Balls:
    """Balls with no radius."""
    return Balls(values, np.zeros(values.shape))
