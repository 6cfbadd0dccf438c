"""A lower bound on the probability that a policy over the estimate's cells meets its task.

The formula is met if the automaton accepts and no claim was false. So its probability is at least
that of accepting, less the expected number of false claims. The error x - m is independent of all
that the controller has seen, so a claim is false with a risk that depends on m alone. Backwards in
time, then, the value of a cell is the expected value of the next, less the risk of its claim.

A value below 0 is raised to 0: a run that comes there is written off, with all its later claims.

The controller takes its cell from an estimate that is off by round-off: its ``doubt``, in cells. So
it may take the wrong one only where m is that near an edge. Along an axis where m was just
corrected, that chance s is charged with the claim; along any other, the opponent may move m by so
much. A cell that is written off has the risk 1, where the charge would make it up to 1 + s. So in
the end the whole risk is multiplied by 1 + s, with the greatest s of any step.

The noise and a random start are Gaussian. ``EstimateAbstraction`` bounds each expectation, wherever
in its cell m is.
"""

from __future__ import annotations

import functools

import numpy as np

from controllers.automata.claims import Claim
from controllers.automata.parity import ACCEPT
from controllers.feedback.game import Policy
from controllers.guarantees.faces import Face, Faces
from controllers.guarantees.plan import Shortfall
from controllers.guarantees.request import Request
from controllers.guarantees.tails import outside
from controllers.logic.formula import Formula
from relations.linear.round_off import blamed
from transys import EstimateAbstraction
from transys.abstraction.estimate.cells import OFF_GRID, Images
from transys.support.validation import Array, Indices, Mask

from .filter_error import filter_error

_SLIVER = 1e-8  # of a cell's width
_SMOOTH_ENOUGH = 0.1  # cells in the correction's standard deviation, from which slivers are charged


class Boxes:
    """Boxes of the grid's coordinates at one step: the risks of claims in them, and their images.

    They are the grid's cells, or else the one ``point``.
    """

    def __init__(
        self,
        request: Request,
        abstraction: EstimateAbstraction,
        step: int,
        point: Array | None = None,
        doubt: Array | float = 0.0,
    ) -> None:
        self.abstraction, self._step, grid = abstraction, step, abstraction.grid
        self._faces = Faces(request.regions, len(request.plant.H))
        kalman = abstraction.system.at(step)
        self.centres = abstraction.centres if point is None else point[None]
        self._radius = (grid.step / 2 if point is None else 0) + 2 * grid.slack

        # A cell whose edge lies on a face would never be sure of its side. But where the estimate
        # was just corrected, it is seldom within a sliver of an edge; we charge that chance.
        trimmed = _is_corrected(_stds(abstraction, step)) & (point is None)
        self._doubt = np.broadcast_to(doubt, grid.dimension)
        charged = _sliver_risk(_stds(abstraction, step), self._doubt)
        self.sliver_risk = charged if point is None else 0.0
        self._radius = self._radius + np.where(trimmed, 0, doubt * grid.step)
        radius = self._radius - np.where(trimmed, _SLIVER * grid.step, 0)

        rows = self._faces.directions @ request.plant.H
        along, size = rows @ kalman.unshear, abs(self._faces.directions) @ abs(request.plant.H)
        round_off = 2 * size @ abs(kalman.unshear) @ grid.slack
        self._middle = along @ self.centres.T
        self._reach = (
            abs(along) @ radius + abs(rows @ kalman.bias).sum(axis=1) * (1 + 1e-9) + round_off
        )
        variance = ((rows @ kalman.after) * rows).sum(axis=1)
        self._std = np.sqrt(abs(variance) + 1e-14 * ((size @ abs(kalman.after)) * size).sum(axis=1))
        self._risk = functools.cache(self._risk_of)

    @functools.cached_property
    def images(self) -> Images:
        """Where the boxes go in this step."""
        images = self.abstraction.images(self._step, self.centres, self._radius)
        return _doubted(self.abstraction, self._step + 1, images, self._doubt)

    def risk(self, claim: Claim) -> Array:
        """For each box, the risk that the claim is false."""
        return sum(
            map(self._risk, sorted(claim.atoms, key=str)),
            np.full(len(self.centres), self.sliver_risk),
        )

    def _risk_of(self, atom: Formula) -> Array:
        """The union bound for a conjunction, and the safest part for a disjunction."""
        zero, one = np.zeros(len(self.centres)), np.ones(len(self.centres))

        def safest(risks: list[Array]) -> Array:
            return functools.reduce(np.minimum, risks, one)

        if not atom.name:
            parts = [self._risk(part) for part in atom.operands]
            return sum(parts, zero) if atom.operator in ("&", "true") else safest(parts)
        pieces = self._faces.parts[atom.name]
        if atom.operator == "in":
            return safest(
                [
                    sum((self._leaves(own, row) for row in {f.row for f in own}), zero)
                    for own in pieces
                ]
            )
        return sum(
            (safest([self._leaves([f.opposite()], f.row) for f in own]) for own in pieces), zero
        )

    def _leaves(self, faces: list[Face], row: int) -> Array:
        """The risk of failing one of the faces that lie along a row."""
        lower = max((-f.bound for f in faces if f.row == row and f.sign < 0), default=-np.inf)
        upper = min((f.bound for f in faces if f.row == row and f.sign > 0), default=np.inf)
        low, high = self._middle[row] - self._reach[row], self._middle[row] + self._reach[row]
        if not self._std[row]:
            return np.where((lower <= low) & (high <= upper), 0.0, 1.0)
        return outside(low, high, lower, upper, self._std[row], False)


class Evaluation:
    """The steps of the recursion, for one abstraction. They count the controller's round-off,
    unless it is taken to be ``exact``."""

    def __init__(
        self, request: Request, abstraction: EstimateAbstraction, exact: bool = False
    ) -> None:
        self.request, self.abstraction = request, abstraction
        self.doubt = (
            np.zeros(abstraction.grid.dimension) if exact else filter_error(abstraction)[-1]
        )
        if not np.isfinite(self.doubt).all():
            raise Shortfall(f"the estimate's cell is not known, for {blamed(np.inf)}")
        boxes = functools.partial(Boxes, request, abstraction, doubt=self.doubt)
        self._cells = functools.lru_cache(2)(boxes)
        steps = range(len(abstraction.system.steps))
        self._worst_sliver = max(_sliver_risk(_stds(abstraction, t), self.doubt) for t in steps)

    def cells(self, step: int) -> Boxes:
        """The cells at a step. Those of a steady filter are all alike."""
        return self._cells(min(step, len(self.abstraction.system.steps) - 1))

    def of_policy(self, policy: Policy) -> tuple[Array, dict[int, Array]]:
        """The values of the cells at step 0, and by the automaton's state those at step 1."""
        values: dict[int, Array] = {}
        for step in reversed(range(policy.horizon + 1)):
            following = values
            values = self._of_step(policy, step, self.cells(step), slice(None), following)
        return values[0], following

    def _of_step(
        self, policy: Policy, step: int, boxes: Boxes, cells: slice, following: dict[int, Array]
    ) -> dict[int, Array]:
        """By the automaton's state, the values of the boxes, which lie in these cells."""
        onward = {}
        for q, values in following.items():
            actions = policy.actions[policy.rows[step + 1, q], cells]
            failure = self.abstraction.failure(step + 1, values)
            onward[q] = self.abstraction.expected(failure, boxes.images, actions)
        return {
            q: chosen(
                claim_values(boxes, policy.automaton.claims[q], onward),
                policy.claims[policy.rows[step, q], cells],
            )
            for q in policy.layers[step]
        }

    def at_the_start(self, policy: Policy, first: Array, second: dict[int, Array]) -> float:
        """The bound from the request's start, given what ``of_policy`` returns."""
        value = self._value_of_the_start(policy, first, second)
        return max(value - (1 - value) * self._worst_sliver, 0.0)

    def _value_of_the_start(self, policy: Policy, first: Array, second: dict[int, Array]) -> float:
        abstraction, kalman = self.abstraction, self.abstraction.system.at(0)
        cell = int(abstraction.cells_of(0, abstraction.system.estimate))
        if kalman.spreads.any() or kalman.drift.any() or cell == OFF_GRID:
            failure = abstraction.failure(0, first)
            image = _doubted(abstraction, 0, abstraction.image_of_the_start(), self.doubt)
            return float(abstraction.expected(failure, image, np.zeros(1, int))[0])
        # The first estimate is known, so no opponent picks it from its cell.
        point = Boxes(self.request, abstraction, 0, abstraction.system.estimate, self.doubt)
        return float(self._of_step(policy, 0, point, slice(cell, cell + 1), second)[0][0])


def _stds(abstraction: EstimateAbstraction, step: int) -> Array:
    """The standard deviations of the correction into a step, in cells."""
    return abstraction.system.at(step).spreads / abstraction.grid.step


def _is_corrected(stds: Array) -> Mask:
    return stds >= _SMOOTH_ENOUGH


def _sliver_risk(stds: Array, doubt: Array) -> float:
    """The chance that m is within a sliver of an edge, along some corrected axis. A normal density
    at points one cell apart sums to at most 1 and its peak, which is under 1 / std."""
    corrected = _is_corrected(stds)
    return float(np.sum(2 * np.maximum(doubt, _SLIVER)[corrected] * (1 + 1 / stds[corrected])))


def _doubted(abstraction: EstimateAbstraction, step: int, images: Images, doubt: Array) -> Images:
    """The images, wider by the doubt along the axes where that step has no sliver to charge."""
    return images.widened(np.where(_is_corrected(_stds(abstraction, step)), 0, doubt))


def claim_values(boxes: Boxes, claims: list[Claim], onward: dict[int, Array]) -> list[Array]:
    """For each claim, the value of making it. ``onward`` has the expected value of going on in each
    state of the automaton; there is none after the last step."""
    return [
        (1.0 if claim.target == ACCEPT else onward.get(claim.target, 0.0)) - boxes.risk(claim)
        for claim in claims
    ]


def chosen(options: list[Array], numbers: Indices) -> Array:
    """For each box the option with its number, and at least 0. Any other number gives up."""
    values = np.zeros(numbers.size)
    for number, option in enumerate(options):
        np.copyto(values, option, where=numbers == number)
    return np.maximum(values, 0)
