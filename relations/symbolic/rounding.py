"""The approximate bisimulation between a stable LTI system and its rounding to a lattice.

Under equal inputs, the gap between the plant and the lattice point obeys e' = A e + d, where d is
that step's rounding. It does so whichever system leads, so one invariant ellipsoid serves both
directions: that of the lemma in ``relations.linear.ellipsoids``, with the weights 1 / rate and
1 / (1 - rate). Along an axis with no width the plant must rest exactly, and there is no gap.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relations.base import SimulationRelation
from relations.interfaces import FeedforwardInterface
from relations.linear.error_system import lyapunov
from relations.linear.exact import exact, positive_semidefinite, rational, violation
from relations.verdict import Verdict
from transys import Box, CertificationError, Grid, LTISystem, TransitionSystem
from transys.abstraction.grid_abstraction import checked_inputs, input_points
from transys.continuous import require_own_step
from transys.support.validation import Array, axes, instance, number, symmetric, vector
from transys.support.values import Immutable, at_most, counted
from transys.system import hashable, single_valued


class _WithInputs(Immutable, TransitionSystem):
    """The noiseless plant under a finite set of inputs, from the span of a grid."""

    def __init__(self, plant: LTISystem, grid: Grid, inputs: Array) -> None:
        self.plant, self.grid = plant, grid
        self.inputs = hashable(inputs)

    def initial_states(self) -> Any:
        return Box(self.grid.lower, self.grid.point(len(self.grid) - 1))

    def actions(self, state: Any) -> Any:
        return self.inputs

    @single_valued
    def successors(self, state: Any, action: Any) -> list[Any]:
        return self.plant.successors(state, action)

    def output(self, state: Any) -> Array:
        return self.plant.output(state)

    def __repr__(self) -> str:
        return f"<{self.plant!r} under {counted(len(self.actions(None)), 'input')}>"


class RoundedSystem(_WithInputs):
    """Moves as the plant does, and then to the nearest point ``lower + k * step``, exactly.

    A state is the tuple k. It starts on the grid and may leave it, but as the plant is stable only
    finitely many states are reachable, and ``explore()`` gives them as a ``FiniteSystem``.
    """

    def initial_states(self) -> list[tuple[int, ...]]:
        if len(self.grid) > 5_000_000:
            raise ValueError(f"{len(self.grid):,} initial states are past the limit of 5,000,000")
        return list(np.ndindex(self.grid.shape))

    def point(self, state: Any) -> Array:
        """The lattice point that a state stands for."""
        return self.grid.lower + vector("state", state, self.grid.dimension) * self.grid.step

    def nearest(self, x: Any) -> tuple[int, ...]:
        """The state nearest to a point given in fractions."""
        position = (x - rational(self.grid.lower)) / rational(self.grid.step) + rational(0.5)
        return tuple(int(value.floor()) for value in position)

    @single_valued
    def successors(self, state: Any, action: Any) -> list[tuple[int, ...]]:
        plant, grid = self.plant, self.grid
        x = rational(grid.lower) + rational(vector("state", state, grid.dimension)) * rational(
            grid.step
        )
        u = rational(vector("action", action, plant.input_dimension))
        return [
            self.nearest(rational(plant.A) @ x + rational(plant.B) @ u + rational(plant.offset))
        ]

    def output(self, state: Any) -> Array:
        return self.plant.output(self.point(state))

    def __repr__(self) -> str:
        return f"<RoundedSystem of {self.plant!r} on {self.grid!r}>"


class RoundingBisimulation(Immutable, SimulationRelation):
    """Relates a lattice point to the states whose gap e from it has e e' <= Q.

    Each rounding adds a d with d d' <= D = k diag(step / 2)^2, over the k axes that have width. So
    the relation is kept, under equal inputs and in both directions, if for some ``rate`` below 1 ::

        A Q A' / rate + D / (1 - rate) <= Q,        H Q H' <= epsilon^2 I

    ``certificate`` is the pair (Q, rate), and is found by Lyapunov equations unless given.
    ``verify()`` checks it exactly. After Girard, Pola and Tabuada, 2010.

    >>> relation = RoundingBisimulation(LTISystem(0.9, 1), Grid(0, 10, 0.1), [0, 1])
    >>> round(relation.epsilon, 4), relation.verify().proved
    (0.5, True)
    """

    two_way = True
    abstract: RoundedSystem

    def __init__(
        self,
        plant: LTISystem,
        states: Grid,
        inputs: Grid | ArrayLike,
        *,
        certificate: tuple[ArrayLike, float] | None = None,
        epsilon: float | None = None,
    ) -> None:
        n, m = instance("plant", plant, LTISystem).B.shape
        require_own_step(plant)
        if instance("states", states, Grid).dimension != n or states.periodic:
            raise ValueError(f"states must have {n} axes, none of them periodic")
        self.plant, self.grid = plant, states
        self._wide = np.flatnonzero(states.width)
        _require_held(plant, states)
        Q, rate = certificate or _certificate(plant, self._wide, states.step[self._wide])
        self.Q, self.rate = symmetric("Q", Q, self._wide.size), number("rate", rate, positive=True)
        if self.rate >= 1:
            raise ValueError(f"rate must be below 1, got {self.rate:g}")
        parts = plant, states, input_points(checked_inputs(inputs, m))
        super().__init__(
            RoundedSystem(*parts),
            _WithInputs(*parts),
            _precision(plant.H[:, self._wide], self.Q) if epsilon is None else epsilon,
            FeedforwardInterface(),
        )

    def quantise(self, x: Any) -> tuple[int, ...]:
        """The lattice point nearest to a state."""
        return self.abstract.nearest(rational(vector("state", x, self.grid.dimension)))

    def partners(self, abstract_state: Any) -> list[Array]:
        point = self.abstract.point(abstract_state)
        return [point, np.clip(point, self.grid.lower, self.grid.point(len(self.grid) - 1))]

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        """Whether e e' <= Q, up to round-off."""
        gap = vector("state", concrete_state, self.grid.dimension) - self.abstract.point(
            abstract_state
        )
        e = gap[self._wide]
        held = (abs(gap) <= self.grid.slack)[self.grid.width == 0].all()
        return bool(held and e @ np.linalg.solve(self.Q, e) <= 1 + 1e-9)

    def verify(self) -> Verdict:
        wide = self._wide
        A, H = exact(self.plant.A[np.ix_(wide, wide)]), exact(self.plant.H[:, wide])
        Q, rate = exact(self.Q), rational(self.rate)
        half = exact(np.diag(self.grid.step[wide])) / 2
        D = half * half * int(wide.size)
        slacks = {
            "initial": Q - D,
            "output": exact(np.eye(H.nrows())) * rational(self.epsilon) ** 2
            - H * Q * H.transpose(),
            "transition": Q - A * Q * A.transpose() / rate - D / (1 - rate),
        }
        for condition, slack in slacks.items():
            if not positive_semidefinite(slack):
                return violation(condition, "the certificate's inequality does not hold", slack)
        return Verdict.proof(
            f"the plant and its rounding are bisimilar to within {at_most(self.epsilon)}",
            "the plant is the given model, without its noise",
        )


def rounding_step(plant: LTISystem, epsilon: float, *, flat: Sequence[int] = ()) -> float:
    """A grid step, the same on all axes but the ``flat`` ones, whose rounding meets ``epsilon``.

    >>> round(rounding_step(LTISystem(0.9, 1), 0.5), 4)
    0.1
    """
    n = instance("plant", plant, LTISystem).state_dimension
    wide = np.setdiff1d(np.arange(n), axes("flat", flat, n))
    unit = _precision(plant.H[:, wide], _certificate(plant, wide, np.ones(wide.size))[0])
    wanted = number("epsilon", epsilon, positive=True)
    return wanted / unit * (1 - 1e-6) if unit else math.inf


def _require_held(plant: LTISystem, grid: Grid) -> None:
    flat, lower = grid.width == 0, rational(grid.lower)
    moved = rational(plant.A) @ lower + rational(plant.offset) != lower
    moved |= plant.A[:, ~flat].any(axis=1) | plant.B.any(axis=1)
    if (flat & moved).any():
        raise ValueError(
            f"axis {np.argmax(flat & moved)} of states has no width, but the state does not stay "
            "exactly on it; give it a range"
        )


def _precision(H: Array, Q: Array) -> float:
    return math.sqrt(max(np.linalg.eigvalsh(H @ Q @ H.T)[-1], 0)) * (1 + 1e-9)


def _certificate(plant: LTISystem, wide: Any, step: Array) -> tuple[Array, float]:
    from scipy.optimize import minimize_scalar

    if not wide.size:
        raise ValueError("states must have an axis with some width")
    A, H, D = plant.A[np.ix_(wide, wide)], plant.H[:, wide], wide.size * np.diag(step / 2) ** 2
    radius = abs(np.linalg.eigvals(A)).max()
    if radius >= 1 - 1e-9:
        raise CertificationError(
            f"A is not stable (spectral radius {radius:.6g}), so rounding errors add up without "
            "bound; use a GridAbstraction, or stabilise the plant first"
        )

    def ellipsoid(rate: float) -> Array:
        return lyapunov(A / math.sqrt(rate), D / (1 - rate)) * (1 + 1e-7)

    gap = 1 - radius**2
    best = minimize_scalar(
        lambda share: _precision(H, ellipsoid(1 - share * gap)), bounds=(1e-3, 1 - 1e-3)
    )
    return ellipsoid(1 - best.x * gap), float(1 - best.x * gap)
