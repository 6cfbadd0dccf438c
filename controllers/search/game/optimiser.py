"""Value iteration on the product of the estimate's cells and the task's automaton."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers.automata.claims import ClaimAutomaton
from controllers.automata.parity import ACCEPT
from controllers.feedback.game import GIVE_UP, Policy
from controllers.guarantees.game.evaluation import Boxes, Evaluation, chosen, claim_values
from controllers.search.clock import Clock
from transys.abstraction.estimate.cells import Failure
from transys.support.validation import Array, Indices


class _Layer(NamedTuple):
    """One step of a policy, by the automaton's state."""

    claims: dict[int, Indices]
    actions: dict[int, Indices]


class Optimiser:
    """It proposes each action and claim, and takes their values from the trusted evaluation."""

    def __init__(self, evaluation: Evaluation, automaton: ClaimAutomaton, clock: Clock) -> None:
        self.evaluation, self.automaton, self.clock = evaluation, automaton, clock
        # Once the filter and the automaton's states are steady, a step depends only on how many
        # follow it. So a longer horizon goes on from these last steps, and the values before them.
        self._tail: list[_Layer] = []
        self._tail_values: dict[int, Array] = {}

    def solve(self, horizon: int) -> tuple[Policy, float]:
        """A policy, and its bound from the start. Horizons must come in rising order."""
        request, states = self.evaluation.request, self.automaton.layers(horizon + 1)
        varying = [step + 1 for step in range(horizon + 1) if states[step] != states[step + 1]]
        steady_from = max([1, len(self.evaluation.abstraction.system.steps) - 1, *varying])
        layers, values = list(self._tail), self._tail_values
        for step in reversed(range(horizon + 1 - len(layers))):
            self.clock.require_time()
            following = values
            layer, values = self._step(step, states[step], following)
            layers.append(layer)
            if step == steady_from:
                self._tail, self._tail_values = list(layers), values
        layers.reverse()
        claims = [table for layer in layers for table in layer.claims.values()]
        actions = [
            np.zeros_like(claims[0]),
            *(table for layer in layers for table in layer.actions.values()),
        ]
        policy = Policy(
            request.formula,
            list(request.regions),
            request.signals,
            horizon,
            np.array(claims),
            np.array(actions),
        )
        return policy, self.evaluation.at_the_start(policy, values[0], following)

    def _step(
        self, step: int, states: tuple[int, ...], following: dict[int, Array]
    ) -> tuple[_Layer, dict[int, Array]]:
        abstraction, boxes = self.evaluation.abstraction, self.evaluation.cells(step)
        layer, onward, values = _Layer({}, {}), {}, {}
        for q, later in following.items():
            failure = abstraction.failure(step + 1, later)
            layer.actions[q] = _best_inputs(failure, boxes)
            onward[q] = abstraction.expected(failure, boxes.images, layer.actions[q])
        for q in states:
            options = claim_values(boxes, self.automaton.claims[q], onward)
            # Where nothing can be promised, go on trying while the claims are likely to be true.
            best = np.full(len(boxes.centres), -0.5)
            numbers = np.full(best.size, GIVE_UP, np.uint8)
            for number, (claim, option) in enumerate(
                zip(self.automaton.claims[q], options, strict=True)
            ):
                better = option > (np.maximum(best, 0.0) if claim.target == ACCEPT else best)
                np.copyto(numbers, number, where=better)
                np.copyto(best, option, where=better)
            layer.claims[q], values[q] = numbers, chosen(options, numbers)
        return layer, values


def _best_inputs(failure: Failure, boxes: Boxes) -> Indices:
    """For each cell, the input that is best for the entry nearest its image's centre."""
    from scipy.ndimage import maximum_filter1d

    from transys.abstraction.estimate.expectation_kernels import best_shifts
    from transys.compiled.threads import in_parallel

    (field, smooth, _), (centres, generators, shifts) = failure, boxes.images
    is_smooth = np.isin(np.arange(field.ndim), smooth)
    for axis in np.flatnonzero(~is_smooth):
        width = 2 * round(abs(generators[axis]).sum()) + 1
        field = maximum_filter1d(field, width, axis, mode="constant", cval=1)
    shifts, best = shifts + np.where(is_smooth, 0.5, 0), np.empty(len(centres), np.uint8)
    flat = np.ascontiguousarray(field).ravel()
    in_parallel(
        lambda at: best_shifts(flat, field.shape, centres[at], shifts, best[at]),
        len(best),
        len(shifts),
    )
    return best
