"""The exact finite bisimulation of a controllable LTI system.

Tabuada and Pappas, *Linear time logic control of discrete-time linear systems*, 2006. In Brunovsky
coordinates the system is a row of shift registers, one for each input, and the input sets what each
takes in next. Cut every coordinate of a register at the same places, and the intervals shift too.
"""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relations.base import SimulationRelation
from relations.interfaces import Interface
from relations.linear.exact import exact, rational, rounded
from relations.verdict import Verdict
from transys import FiniteSystem, LTISystem, OutOfDomain, TransitionSystem
from transys.continuous import require_own_step
from transys.support.validation import Array, instance, real_array, vector
from transys.support.values import Immutable, listing
from transys.system import single_valued

MAX_TRANSITIONS = 2_000_000


def _rank(rows: Any) -> int:
    return exact(np.array(rows)).rank() if len(rows) else 0


def _canonical_outputs(plant: LTISystem) -> Any:
    """Exact flat outputs, from the controllability indices as in Luenberger's canonical form."""
    A, B = rational(plant.A), rational(plant.B)
    n, m = B.shape
    if _rank(B) < m:
        raise ValueError("the columns of B are linearly dependent; merge or drop inputs")
    basis: list[Any] = []
    last = {}
    for power, j in itertools.product(range(n), range(m)):
        if j == 0 and power:
            B = A @ B
        if _rank([*basis, B[:, j]]) > len(basis):
            last[j] = len(basis)
            basis.append(B[:, j])
    if len(basis) < n:
        raise ValueError(
            f"plant is not controllable: the inputs reach {len(basis)} of {n} dimensions; use a "
            "GridAbstraction"
        )
    dual = np.array(exact(np.array(basis).T).inv().tolist())[list(last.values())]
    return np.array([row / max(row, key=abs) for row in dual])


def flat_outputs(plant: LTISystem) -> Array:
    """An H for which ``plant.replace(H=H)`` has a ``BrunovskyBisimulation``."""
    return rounded(exact(_canonical_outputs(instance("plant", plant, LTISystem))))


class _Partitioned(Immutable, TransitionSystem):
    """The noiseless plant, showing for each row of z only which interval it is in."""

    def __init__(self, plant: LTISystem, H: Any, cuts: list[list[Any]]) -> None:
        self.plant, self.H, self.cuts = plant, H, cuts

    def initial_states(self) -> Any:
        return self.plant.replace(initial=None).initial_states()

    def actions(self, state: Any) -> Any:
        return self.plant.actions(state)

    @single_valued
    def successors(self, state: Any, action: Any) -> list[Array]:
        return self.plant.successors(state, action)

    def output(self, state: Any) -> tuple[int, ...]:
        z = self.H @ rational(vector("state", state, self.plant.state_dimension))
        return tuple(map(bisect.bisect_right, self.cuts, z))

    def __repr__(self) -> str:
        return f"<{self.plant!r}, seen through its cuts>"


class BrunovskyBisimulation(Immutable, SimulationRelation):
    """An exact bisimulation between a finite system, ``abstract``, and the noiseless plant.

    ``cuts[i]`` lists where row i of z = Hx is cut into intervals, each closed below, and both
    systems output the tuple of interval numbers. A finite state holds, for each register, the
    intervals of its coordinates, and an action the interval that each takes in next.

    The plant must be controllable, with independent and unbounded inputs. H must hold a flat output
    for each input, and may hold later coordinates of their registers; ``flat_outputs`` gives one.

    >>> relation = BrunovskyBisimulation(LTISystem([[1, 1], [0, 1]], [0, 1], H=[1, 0]), [[0]])
    >>> len(relation.abstract.states), relation.quantise([-1, 3]), relation.verify().proved
    (4, ((0, 1),), True)
    """

    two_way = True
    abstract: FiniteSystem
    concrete: _Partitioned

    def __init__(self, plant: LTISystem, cuts: Sequence[ArrayLike]) -> None:
        require_own_step(instance("plant", plant, LTISystem))
        canonical = _canonical_outputs(plant)
        hint = rounded(exact(canonical))
        H = canonical if np.array_equal(plant.H, hint) else rational(plant.H)
        if not hasattr(cuts, "__len__") or len(cuts) != len(H):
            raise ValueError(f"cuts must hold a list of numbers for each of the {len(H)} rows of H")
        given = [list(rational(np.unique(real_array("cuts", row)))) for row in cuts]
        self.plant = plant
        # A coordinate is a row (r, c), standing for r @ x + c. One step multiplies it by _advance.
        self._advance = rational(
            np.block([[plant.A, plant.offset[:, None]], [0 * plant.offset, 1]])
        )
        self._registers = self._find_registers(H, hint)
        self._places = [self._place(row, hint) for row in H]
        self._cuts: list[list[Any]] = [[] for _ in self._registers]
        for (register, stage, factor), row in zip(self._places, given, strict=True):
            moved = {cut / factor + self._registers[register][stage][-1] for cut in row}
            self._cuts[register] = sorted(moved.union(self._cuts[register]))
        concrete = _Partitioned(plant, H, given)
        super().__init__(self._shift_system(concrete), concrete, 0.0, _Steering(self))

    def _find_registers(self, H: Any, hint: Array) -> list[Any]:
        """The coordinates that the rows of H with the longest delay from the input run through."""
        B, (n, m) = rational(self.plant.B), self.plant.B.shape
        runs = []
        for row in H[self.plant.H.any(axis=1)]:
            run = [np.append(row, rational(0))]
            while not any(run[-1][:n] @ B):
                run.append(run[-1] @ self._advance)
            runs.append(np.array(run))
        heads: list[int] = []
        for head in sorted(range(len(runs)), key=lambda i: -len(runs[i])):
            if _rank([runs[i][-1][:n] @ B for i in (*heads, head)]) > len(heads):
                heads.append(head)
        chosen = [runs[head] for head in sorted(heads)]
        if len(chosen) < m or sum(map(len, chosen)) != n:
            raise ValueError(
                "z = Hx is not a flat output, so no finite bisimulation of this kind exists for "
                f"it; H = flat_outputs(plant) = {listing(hint)} is one"
            )
        return chosen

    def _place(self, row: Any, hint: Array) -> tuple[int, int, Any]:
        """The register, the stage and the positive factor that give this row of H."""
        for register, stages in enumerate(self._registers):
            for stage, coordinate in enumerate(stages[:, :-1]):
                factor = (row @ coordinate) / (coordinate @ coordinate)
                if factor > 0 and (row == coordinate * factor).all():
                    return register, stage, factor
        raise ValueError(
            f"the row {listing(rounded(exact(row[None]))[0])} of H is not a positive multiple of a "
            f"Brunovsky coordinate; drop it, or use H = flat_outputs(plant) = {listing(hint)}"
        )

    def _inside(self, register: int, interval: int) -> Any:
        """A number well within an interval."""
        cuts = self._cuts[register] or [rational(0)]
        room = max(cuts[-1] - cuts[0], abs(cuts[0]), abs(cuts[-1])) or 1
        ends = [cuts[0] - room, *cuts, cuts[-1] + room]
        return (ends[interval] + ends[interval + 1]) / 2

    def _shift_system(self, concrete: _Partitioned) -> FiniteSystem:
        sides = [(len(c) + 1, len(r)) for c, r in zip(self._cuts, self._registers, strict=True)]
        if (size := math.prod(count ** (stages + 1) for count, stages in sides)) > MAX_TRANSITIONS:
            raise ValueError(
                f"the finite system has {size:,} transitions, past the limit of "
                f"{MAX_TRANSITIONS:,}; use fewer cuts"
            )
        states = list(itertools.product(*(np.ndindex((count,) * n) for count, n in sides)))
        actions = list(np.ndindex(tuple(count for count, _ in sides)))
        shown = [
            [
                bisect.bisect_right(cuts, (self._inside(r, i) - self._registers[r][s][-1]) * factor)
                for i in range(sides[r][0])
            ]
            for (r, s, factor), cuts in zip(self._places, concrete.cuts, strict=True)
        ]
        return FiniteSystem(
            (
                (state, action, tuple((*w[1:], new) for w, new in zip(state, action, strict=True)))
                for state in states
                for action in actions
            ),
            states,
            {
                state: tuple(shown[i][state[r][s]] for i, (r, s, _) in enumerate(self._places))
                for state in states
            },
        )

    def _homogeneous(self, x: Any) -> Any:
        return rational(np.append(vector("state", x, self.plant.state_dimension), 1))

    def quantise(self, x: Any) -> tuple[tuple[int, ...], ...]:
        """The finite state of a state of the plant."""
        return tuple(
            tuple(bisect.bisect_right(cuts, value) for value in register @ self._homogeneous(x))
            for register, cuts in zip(self._registers, self._cuts, strict=True)
        )

    def contains(self, abstract_state: Any, concrete_state: Any) -> bool:
        return self.quantise(concrete_state) == abstract_state

    def partners(self, abstract_state: Any) -> list[Array]:
        rows = np.vstack(self._registers)
        goal = [self._inside(r, i) for r, word in enumerate(abstract_state) for i in word]
        return [_solved(rows[:, :-1], np.array(goal) - rows[:, -1])]

    def steer(self, action: Sequence[int], x: Any) -> Array:
        """The input that feeds each register the middle of the interval in ``action``.

        Raises ``OutOfDomain`` if rounding that input to floats would miss the interval.
        """
        ends = np.array([register[-1] for register in self._registers])
        goal = np.array([self._inside(r, interval) for r, interval in enumerate(action)])
        unforced = ends @ self._advance @ self._homogeneous(x)
        drive = ends[:, :-1] @ rational(self.plant.B)
        u = _solved(drive, goal - unforced)
        if np.isfinite(u).all():
            fed = map(bisect.bisect_right, self._cuts, unforced + drive @ rational(u))
            if list(fed) == list(action):
                return u
        raise OutOfDomain(
            f"from the state {listing(x)} the input's round-off outweighs the distance between "
            "cuts; use cuts that are further apart, or a smaller state"
        )

    def verify(self) -> Verdict:
        """Check exactly that the coordinates shift, and that the finite system does the same."""
        A, B, offset = (rational(M) for M in (self.plant.A, self.plant.B, self.plant.offset))
        rows = np.vstack(self._registers)[:, :-1]
        if rows.shape != A.shape or _rank(rows) < len(A):
            return Verdict.failure("initial", "the coordinates do not determine the state", rows)
        for register in self._registers:
            for now, later in itertools.pairwise(register):
                shifted = np.append(now[:-1] @ A, now[:-1] @ offset + now[-1])
                if any(now[:-1] @ B) or (shifted != later).any():
                    return Verdict.failure("transition", "a register does not shift", register)
        drive = [register[-1][:-1] @ B for register in self._registers]
        if _rank(drive) < len(drive):
            return Verdict.failure("transition", "the inputs cannot set every register", drive)
        if (failure := self._wrong_output()) is not None:
            return Verdict.failure("output", failure, self.concrete.H)
        expected, finite = self._shift_system(self.concrete), self.abstract
        for condition, ours, theirs in (
            ("initial", finite.initial, expected.initial),
            ("output", finite.outputs.items(), expected.outputs.items()),
            ("transition", finite.transitions, expected.transitions),
        ):
            if wrong := set(ours) ^ set(theirs):
                detail = "the finite system is not that of the registers"
                return Verdict.failure(condition, detail, min(wrong, key=repr))
        assumptions = ["the plant is the given model, without its noise, and inputs are unbounded"]
        if (rational(self.plant.H) != self.concrete.H).any():
            assumptions.append("z is the exact flat output, of which H is the nearest floats")
        return Verdict.proof("the plant and the finite system are bisimilar", *assumptions)

    def _wrong_output(self) -> str | None:
        """Why a finite state may not decide the intervals of z, if it may not."""
        seen = self.concrete
        if not np.array_equal(rounded(exact(seen.H)), self.plant.H):
            return "H is not the nearest floats to the output that is cut"
        for row, cuts, (r, stage, factor) in zip(seen.H, seen.cuts, self._places, strict=True):
            coordinate = self._registers[r][stage]
            if not (factor > 0 and (row == coordinate[:-1] * factor).all()):
                return "a row of H is not a positive multiple of its coordinate"
            if not {cut / factor + coordinate[-1] for cut in cuts} <= set(self._cuts[r]):
                return "a register is not cut wherever z is"
        return None


def _solved(matrix: Any, right: Any) -> Array:
    return rounded(exact(matrix).solve(exact(right[:, None])))[:, 0]


class _Steering(Interface):
    def __init__(self, relation: BrunovskyBisimulation) -> None:
        self.relation = relation

    def __call__(self, action: Any, abstract_state: Any, concrete_state: Any) -> Array:
        return self.relation.steer(action, concrete_state)
