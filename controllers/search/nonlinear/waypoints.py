"""A first guess at a run: straight lines through the regions, with no thought of the dynamics.

A mixed-integer program over the unrolled formula puts a few waypoints where the formula holds along
the lines between them, with room to spare, on a short way at an even pace.
"""

from __future__ import annotations

import numpy as np

from controllers.search.clock import Clock
from controllers.search.unrolling import NO, Demand
from transys.support.validation import Array, Indices

from .course import Course
from .highs import Program
from .switches import needed_nodes, switches

_LINES = (1, 2, 4, 8, 12, 16, 24)
_LEAST_COMFORTS = (0.1, 1e-3)
_FURTHEST = 1.5  # spans from the start
_LENGTH_COST, _PACE_COST = 0.3, 0.1  # against 1 for comfort
_NODES = 300  # of HiGHS's search


def waypoints(course: Course, clock: Clock) -> Array | None:
    """States by node, on as few lines as will do. Those that no region speaks of stay put."""
    demands = course.unrolling.cheapest(lambda demand: float(demand.face in course.shunned))
    if any(demand.face in course.shunned for demand in demands):
        return None
    for careful, least in zip((True, False), _LEAST_COMFORTS, strict=True):
        for lines in _LINES:
            clock.require_time()
            knots = _knots(course, lines)
            if (found := _Lines(course, knots, least, careful).solve(clock)) is not None:
                return found
            if len(knots) == course.planned:
                break
    return None


def evenly(x: Array, course: Course) -> Array:
    """The same way, at one speed over the course's length; or from rest to rest, if it lasts."""
    steps = np.diff(x, axis=0) @ course.model.directions.T / course.model.spans
    covered = np.r_[0, np.cumsum(np.linalg.norm(steps, axis=1) + 1e-12)]
    time = np.linspace(0, 1, course.planned)
    wanted = covered[-1] * (time**2 * (3 - 2 * time) if course.lasting else time)
    return np.column_stack([np.interp(wanted, covered, axis) for axis in x.T])


def _knots(course: Course, lines: int) -> Indices:
    lead_in = np.linspace(0, course.length, lines + 1)
    turn = np.linspace(course.length, course.planned, lines + 1, endpoint=False)
    return np.unique(np.r_[lead_in, turn].astype(int))


class _Lines:
    """The program. Its variables are the waypoints, from the start and in units of the spans. If
    ``careful``, no line cuts a corner."""

    def __init__(self, course: Course, knots: Indices, least: float, careful: bool) -> None:
        self.course, self.knots, self.careful, model = course, knots, careful, course.model
        self.axes = np.flatnonzero(model.directions.any(axis=0))
        weights = abs(model.directions[:, self.axes])
        self.units = (model.spans[:, None] / np.where(weights > 0, weights, np.inf)).max(
            axis=0, initial=0
        )
        # By node, the share of each waypoint. A cycle closes on its first.
        ends, hats = np.r_[knots, course.planned], np.eye(len(knots))
        hats = np.c_[hats, knots == course.length]
        self.shares = np.column_stack([np.interp(range(course.planned), ends, hat) for hat in hats])

        self.program = program = Program()
        free = np.repeat(np.where(knots > 0, _FURTHEST, 0), len(self.axes))
        self.points = program.variables(free.size, -free, free).reshape(len(knots), len(self.axes))
        self.comfort = program.variables(1, least, 1, -1)
        following = np.r_[self.points[1:], self.points[knots == course.length]]
        moves = program.variables(free.size, 0, np.inf, _LENGTH_COST).reshape(self.points.shape)
        pace = program.variables(1, 0, np.inf, _PACE_COST)
        for sign in 1, -1:
            rows = program.rows(free.size, 0, np.inf).reshape(moves.shape)
            for variables, factor in (moves, 1), (following, sign), (self.points, -sign):
                program.add(rows, variables, factor)
        rows = program.rows(len(knots), 0, np.inf)
        program.add(rows, pace, np.diff(ends) / course.length)
        program.add(rows[:, None], moves, -1)

    def solve(self, clock: Clock) -> Array | None:
        unrolling, model = self.course.unrolled(self.knots), self.course.model
        if unrolling.root is NO:
            return None
        switch = switches(self.program, unrolling, needed_nodes(unrolling))
        for demand in (node for node in unrolling.nodes if isinstance(node, Demand)):
            if demand.face not in self.course.shunned:
                self._impose(demand, switch[demand])
            elif switch[demand] < 0:
                return None
            else:
                self.program.add(self.program.rows(1, 0, 0), switch[demand], 1)
        found = self.program.solve(
            clock, mip_max_nodes=_NODES, mip_abs_gap=0.3, mip_max_improving_sols=3
        )
        if found is None:
            return None
        x = np.tile(model.start.centre, (self.course.planned, 1))
        x[:, self.axes] += self.shares @ found.values[self.points] * self.units
        return x

    def _impose(self, demand: Demand, switch: int) -> None:
        """Its face holds at its ends, and at each waypoint between."""
        course, program, face, model = self.course, self.program, demand.face, self.course.model
        after = course.beyond(demand) if self.careful else None
        nodes = course.nodes[[*demand.slots, *([] if after is None else [after])]]
        nodes = np.unique([nodes[0], nodes[-1], *nodes[np.isin(nodes, self.knots)]])
        direction, span = face.sign * model.directions[face.row], model.spans[face.row]
        slope = direction[self.axes] * self.units / span
        room = (face.bound - direction @ model.start.centre) / span
        room = room - (nodes == 0) * (1 - 1e-6) * (abs(direction) @ model.start.radius) / span
        # Room is won only as the run leaves its start.
        comfort = model.comfort[face] / span * (1 - self.shares[nodes, 0])
        leeway = np.maximum(_FURTHEST * abs(slope).sum() + comfort - room, 0) * (switch >= 0)
        rows = program.rows(len(nodes), -np.inf, room + leeway)
        program.add(rows[:, None, None], self.points, self.shares[nodes, :, None] * slope)
        program.add(rows, self.comfort, comfort)
        if switch >= 0:
            program.add(rows, switch, leeway)
