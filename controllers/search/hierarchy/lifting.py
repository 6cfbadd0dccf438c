"""The lift of a model into a plant: the regulator equations, and the best use of the input."""

from __future__ import annotations

import numpy as np

from relations.hierarchy.model_error import Lift
from relations.linear.error_system import lyapunov
from transys import Box, LTISystem
from transys.support.validation import Array

_SOLVED = 1e-9  # the share of their terms by which the equations may be off
_RANK = 1e-12


class Lifting:
    """P and S with A P + B S = P F; and with H P = Hm if that is ``exact``, or else as nearly."""

    def __init__(self, plant: LTISystem, model: LTISystem) -> None:
        self.plant, self.model, n = plant, model, plant.state_dimension
        both, self.exact = self._regulated(model.A, np.zeros((n, len(model.A))), model.H)
        self.P, self.S = both[:n], both[n:]

    def _regulated(self, F: Array, push: Array, outputs: Array) -> tuple[Array, bool]:
        """X and U, stacked, with A X + B U - X F = push and H X = outputs."""
        from scipy.linalg import null_space

        plant = self.plant
        (n, m), count = plant.B.shape, len(plant.H)
        pencil = np.block([[plant.A, plant.B], [plant.H, np.zeros((count, m))]])
        states = np.zeros_like(pencil)
        states[:n, :n] = np.eye(n)
        equations = np.kron(np.eye(len(F)), pencil) - np.kron(F.T, states)
        wanted = np.vstack([push, outputs]).ravel("F")
        # Rows and columns of like size, so that the units of the states do not matter.
        columns = _unit(abs(equations).max(axis=0))
        rows = _unit(abs(equations / columns).max(axis=1))
        scaled, wanted = equations / columns / rows[:, None], wanted / rows
        # A miss in the dynamics builds up over time, so the outputs get only what is left free.
        moves = np.tile(np.arange(n + count) < n, len(F))
        inverse = np.linalg.pinv(scaled[moves], _RANK)
        free = null_space(scaled[moves], _RANK)
        fit = free @ np.linalg.pinv(scaled[~moves] @ free, _RANK)
        found = np.zeros(len(columns))
        for _ in range(2):  # the second pass takes out the round-off of the first
            found += inverse @ (wanted - scaled @ found)[moves]
            found += fit @ (wanted - scaled @ found)[~moves]
        solved = abs(wanted - scaled @ found).max() <= _SOLVED * abs(np.r_[found, wanted]).max()
        return (found / columns).reshape((n + m, -1), order="F"), bool(solved)

    def lift(self, K: Array, inputs: Box) -> Lift:
        """With the R that leaves z least to feel of (B R - P G) v, under the gain K; and with the
        offsets that take up the rest at the middle of ``inputs``."""
        plant, model, P = self.plant, self.model, self.P
        felt = lyapunov((plant.A - plant.B @ K).T, plant.H.T @ plant.H)
        R = np.linalg.lstsq(plant.B.T @ felt @ plant.B, plant.B.T @ felt @ P @ model.B)[0]
        push = P @ model.offset - plant.offset - (plant.B @ R - P @ model.B) @ inputs.centre
        offsets = self._regulated(np.eye(1), push[:, None], np.zeros((len(plant.H), 1)))[0][:, 0]
        return Lift(P=P, p=offsets[: len(P)], S=self.S, R=R, s=offsets[len(P) :])


def _unit(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1)
