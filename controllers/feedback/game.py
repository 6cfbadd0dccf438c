"""The controller that plays a policy over the cells of a Kalman estimate.

At each step it corrects the estimate, finds its cell, makes that cell's claim, and applies the
input for the automaton's next state. ``guarantees.game`` bounds the risk of just that loop.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers.automata.claims import ClaimAutomaton
from controllers.automata.parity import ACCEPT
from controllers.files.c_source import CSource, constants, filled, limits_code, lookups, plant_code
from controllers.files.portable import Sections, reads
from controllers.files.records import record, restore
from controllers.logic.reading import read
from controllers.logic.signals import Signals
from controllers.synthesis.policy_source import locate_code
from relations import EstimateRelation
from transys import Box, EstimateAbstraction, KalmanEstimate
from transys.support.validation import Array, Indices, instance, integer, matrix, vector

from .base import SensorFeedback

GIVE_UP = 255
MAX_STEPS, MAX_ENTRIES = 1000, 100_000_000  # of a policy: its horizon, and each of its tables
_OVER = ACCEPT  # the controller's memory once the task is met, or given up


class Rest(NamedTuple):
    """u = ``u`` + K (``x`` - m), clipped: what the controller does once its task is over."""

    x: Array
    u: Array
    K: Array


class Policy:
    """Tables with a row for each step and each state that the automaton can be in then.

    In row (t, q) and a cell, the controller makes the claim number ``claims[row, cell]`` of q. If
    that leads to q' and not to ``ACCEPT``, it applies input number ``actions[row of (t + 1, q'),
    cell]``. So the first row of ``actions`` is unused.
    """

    def __init__(
        self,
        formula: str,
        names: list[str],
        signals: Signals,
        horizon: int,
        claims: Indices,
        actions: Indices,
    ) -> None:
        self.formula, self.names, self.horizon = formula, names, horizon
        self.claims, self.actions = claims, actions
        self.parsed = read(formula, names, signals).strong.formula
        self.automaton = ClaimAutomaton(self.parsed)
        self.layers = self.automaton.layers(horizon)
        pairs = [(step, q) for step, layer in enumerate(self.layers) for q in layer]
        self.rows = {pair: row for row, pair in enumerate(pairs)}
        # By row and claim, the next row. A claim that does not exist, or comes too late, ends it.
        self.following = np.full((len(pairs), GIVE_UP + 1), _OVER, np.int32)
        for (step, q), row in self.rows.items():
            for number, claim in enumerate(self.automaton.claims[q]):
                self.following[row, number] = self.rows.get((step + 1, claim.target), _OVER)

    def require_fits(self, abstraction: EstimateAbstraction) -> None:
        """Refuse tables of the wrong shape, or with inputs that do not exist."""
        shape = len(self.rows), len(abstraction.grid)
        if any(
            table.shape != shape or table.dtype != np.uint8 for table in (self.claims, self.actions)
        ):
            raise ValueError("the policy's tables do not fit its formula and its grid")
        if self.actions.max() >= len(abstraction.inputs):
            raise ValueError("the policy names an input that does not exist")


class PolicyState(NamedTuple):
    """The step, the policy's row (-1 once the task is over), and the prediction x_hat."""

    step: int
    row: Indices
    estimate: Array


class EstimateFeedback(SensorFeedback):
    """The Kalman filter and a ``policy`` over the cells of ``relation``. Its inputs are in
    ``limits``. It has no nominal run: ``nominal_state`` is the prediction of the state.

    Past the policy's horizon the filter takes a steady gain, under which its error decays."""

    has_nominal_run = False
    limits: Box

    def __init__(self, relation: EstimateRelation, policy: Policy, rest: Rest, limits: Box) -> None:
        self.relation, self.policy, self.rest, self.limits = relation, policy, rest, limits
        self.abstraction, self.filter = relation.abstract, relation.abstract.system
        policy.require_fits(self.abstraction)
        if (
            self.filter.horizon != policy.horizon
            or not limits.contains(self.abstraction.inputs).all()
        ):
            raise ValueError(
                "the abstraction has another horizon than the policy, or inputs out of range"
            )
        self.plant = self.filter.plant
        self._gains = [step.M for step in self.filter.steps]  # by step; the last for ever
        if (lasting := self.filter._lasting_gain()) is not self._gains[-1]:
            self._gains = [*(self.filter.at(step).M for step in range(policy.horizon + 1)), lasting]
        self.start = self.state = PolicyState(0, np.array(0), self.filter.estimate)

    def nominal_at(self, state: PolicyState) -> Array:
        return state.estimate

    @property
    def finished(self) -> bool:
        """Whether the controller takes its task to be met, or has given it up."""
        return bool(self.state.row == _OVER)

    def advance(self, state: PolicyState, y: Array) -> tuple[Array, PolicyState]:
        policy, rest = self.policy, self.rest
        gain = self._gains[min(state.step, len(self._gains) - 1)]
        m = state.estimate + (y - state.estimate @ self.plant.C.T) @ gain.T
        cell = self.abstraction.cells_of(state.step, m)
        playing = (state.row != _OVER) & (cell >= 0)
        row = np.where(playing, policy.following[state.row, policy.claims[state.row, cell]], _OVER)
        planned = self.abstraction.inputs[policy.actions[row, cell]]
        resting = np.clip(rest.u + (rest.x - m) @ rest.K.T, self.limits.lower, self.limits.upper)
        u = np.where((row != _OVER)[..., None], planned, resting)
        return u, PolicyState(state.step + 1, row, self.plant.next_state(m, u))

    def sections(self) -> Sections:
        policy, (step, row, estimate) = self.policy, self.state
        saved = {
            "plant": record(self.plant),
            "estimate": self.filter.estimate,
            "unit": self.filter.unit,
            "every_digit": self.filter.every_digit,
        }
        saved |= {"grid": record(self.abstraction.grid), "inputs": self.abstraction.inputs}
        saved |= {"formula": policy.formula, "names": policy.names, "horizon": policy.horizon}
        saved |= {"claims": policy.claims, "actions": policy.actions}
        saved |= {"rest": self.rest._asdict(), "limits": record(self.limits)}
        return {"policy": saved, "run": {"step": step, "row": int(row), "estimate": estimate}}

    def c_source(self, name: str) -> CSource:
        policy, plant, steps = self.policy, self.plant, range(len(self._gains))
        following = np.take_along_axis(policy.following, policy.claims, axis=1)
        tables = constants(
            GAIN_M=np.array(self._gains),
            SHEAR=np.array([self.filter.at(step).shear for step in steps]),
            START=self.filter.estimate,
            CHOICES=self.abstraction.inputs,
            REST_X=self.rest.x,
            REST_U=self.rest.u,
            GAIN_K=self.rest.K,
        )
        tables += limits_code(self.limits, plant.input_dimension)
        tables += lookups(following=following + 1, action=policy.actions)
        grid = self.abstraction.grid
        sizes = {"cells": len(grid), "rows": len(policy.rows), "steady": len(steps) - 1}
        return CSource(
            kind="An output-feedback controller",
            formula=policy.formula,
            measures="y",
            plant=self.plant,
            states=plant.state_dimension,
            measurements=len(plant.C),
            inputs=plant.input_dimension,
            fields=[
                "long row; /* of the policy; -1 once the task is over */",
                "long gain; /* the step, until the filter's gain is steady */",
                f"double estimate[{name.upper()}_STATES];",
            ],
            code=plant_code(plant)
            + locate_code(grid)
            + tables
            + filled(__package__, "game.c", name, **sizes),
        )

    def __repr__(self) -> str:
        return f"<EstimateFeedback for {self.policy.formula!r} on {self.abstraction!r}>"


@reads("policy", "run")
def read_estimate_feedback(sections: Sections) -> EstimateFeedback:
    """The controller in a file, at the step at which it was saved."""
    saved, reached = sections["policy"], sections["run"]
    plant, horizon = restore(saved["plant"]), integer("horizon", saved["horizon"])
    if horizon > MAX_STEPS:
        raise ValueError(f"horizon is past the limit of {MAX_STEPS:,}")
    n, m = plant.B.shape
    every_digit = saved.get(
        "every_digit", True
    )  # a policy is for the filter that it was found with
    system = KalmanEstimate(
        plant, saved["estimate"], horizon, saved["unit"], every_digit=every_digit
    )
    relation = EstimateRelation(
        EstimateAbstraction(system, restore(saved["grid"]), saved["inputs"])
    )
    policy = Policy(
        saved["formula"],
        saved["names"],
        Signals.of(plant),
        horizon,
        saved["claims"],
        saved["actions"],
    )
    x, u, K = (saved["rest"][name] for name in Rest._fields)
    rest = Rest(vector("x", x, n), vector("u", u, m), matrix("K", K, m, n))
    controller = EstimateFeedback(
        relation, policy, rest, instance("limits", restore(saved["limits"]), Box)
    )
    if (row := integer("row", reached["row"], _OVER)) >= len(policy.rows):
        raise ValueError("row is not one of the policy's")
    estimate = vector("estimate", reached["estimate"], n)
    controller.state = PolicyState(integer("step", reached["step"]), np.array(row), estimate)
    return controller
