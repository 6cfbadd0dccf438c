"""Unroll a formula over a prefix and a loop, into a graph of ANDs and ORs over faces.

To keep the choices few, they are made only at some marked steps: a goal is met at a mark or at its
deadline, and a run passes an obstacle on the same side from one mark to the next. If that
side holds at both marks, the straight lines between the samples keep clear of the obstacle too.
"""

from __future__ import annotations

import bisect
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from controllers.guarantees.faces import Face, Faces
from controllers.guarantees.tracking.corridor import Corridor
from controllers.guarantees.tracking.witness import Witness
from controllers.logic.formula import TRUE, Formula, joined
from controllers.logic.tasks import Split, is_always, united

MAX_NODES = 200_000


@dataclass(frozen=True, eq=False)
class Demand:
    """``face`` holds at these slots, for the task or for a lasting term."""

    face: Face
    slots: tuple[int, ...]
    lasting: bool


@dataclass(frozen=True, eq=False)
class Gate:
    """All of ``parts`` hold; or one of them, if ``choice``."""

    choice: bool
    parts: tuple[Node, ...]


Node = Demand | Gate
YES, NO = Gate(False, ()), Gate(True, ())


class Unrolling:
    """``root`` stands for the formula, over ``prefix`` slots and a loop of ``period`` more.

    The task is met by ``deadline``, and F G terms hold from ``settled``. ``nodes`` lists the graph
    with each node after its parts. With ``lines``, the straight line between two steps meets
    what both must meet. ``sides`` holds the choices of how to keep a Boolean formula on the way,
    and ``put_off`` those that are left of an until whose goal is not met yet.
    """

    def __init__(
        self,
        formula: Split,
        faces: Faces,
        *,
        prefix: int,
        period: int,
        deadline: int,
        settled: int,
        marks: Sequence[int],
        lines: bool = False,
    ) -> None:
        self.faces, self.prefix, self.period = faces, prefix, period
        self._deadline, self._settled, self._end = deadline, settled, prefix + period
        self.marks = sorted({*marks, 0, prefix})
        self._at = functools.cache(self._unrolled)
        self._over = functools.cache(self._held)
        self._untils: dict[tuple[Formula, Formula, int, int, bool], Node] = {}
        self._count, self._lines = 0, lines
        self.sides: set[Node] = set()
        self._goals: set[Node] = set()
        self.put_off: set[Node] = set()
        self.passes = False  # whether ``lines`` demands anything
        self._one_way = functools.cache(self._in_one_way)
        terms = [self._at(united(term), 0, True) for term in formula.lasting]
        self.root = self._gate(False, [self._at(united(formula.task), 0, False), *terms])
        self.nodes = _parts_first(self.root, lambda gate: gate.parts)
        self.sides -= self._goals

    @functools.cached_property
    def has_choices(self) -> bool:
        """Whether any OR is left."""
        return any(isinstance(node, Gate) and node.choice for node in self.nodes)

    def cheapest(self, cost: Callable[[Demand], float]) -> list[Demand]:
        """Demands that meet the formula, with the cheapest part of each OR."""
        costs: dict[Node, float] = {}
        for node in self.nodes:
            if isinstance(node, Demand):
                costs[node] = cost(node)
            else:
                costs[node] = (min if node.choice else sum)(costs[part] for part in node.parts)

        def chosen(gate: Gate) -> Sequence[Node]:
            return [min(reversed(gate.parts), key=costs.__getitem__)] if gate.choice else gate.parts

        return [node for node in _parts_first(self.root, chosen) if isinstance(node, Demand)]

    def unavoidable(self) -> list[Demand]:
        """The demands that no choice avoids."""
        nodes = _parts_first(self.root, lambda gate: () if gate.choice else gate.parts)
        return [node for node in nodes if isinstance(node, Demand)]

    def witness(self, demands: Iterable[Demand]) -> Witness:
        """The corridors that make these demands."""
        shape = self._end, self.prefix, len(self.faces.directions)
        found = Witness(Corridor.everywhere(*shape), Corridor.everywhere(*shape))
        for demand in demands:
            corridor = found.lasting if demand.lasting else found.task
            corridor.demand(demand.face, list(demand.slots))
        return found

    def _gate(self, choice: bool, parts: Iterable[Node]) -> Node:
        settles_it, adds_nothing = (YES, NO) if choice else (NO, YES)
        kept = tuple(dict.fromkeys(part for part in parts if part is not adds_nothing))
        self._count += len(kept)
        if self._count > MAX_NODES:
            raise ValueError(
                f"unrolled over {self._end:,} steps, the formula has more than {MAX_NODES:,} "
                "parts, which is the limit; use shorter or fewer nested step bounds"
            )
        if settles_it in kept:
            return settles_it
        return adds_nothing if not kept else kept[0] if len(kept) == 1 else Gate(choice, kept)

    def _slot(self, step: int) -> int:
        return step if step < self._end else self.prefix + (step - self.prefix) % self.period

    def _is_mark(self, step: int) -> bool:
        slot = self._slot(step)
        return self.marks[bisect.bisect_right(self.marks, slot) - 1] == slot

    def _last(self, step: int, lasting: bool) -> int:
        """The last step worth looking at from ``step``: after it the slots only repeat."""
        return max(step, self.prefix) + self.period - 1 if lasting else self._deadline

    def _unrolled(self, formula: Formula, slot: int, lasting: bool) -> Node:
        operator, operands, horizon = formula.operator, formula.operands, self._last(slot, lasting)
        if formula.boolean:
            now = self._throughout(formula, slot, slot, lasting)
            self._goals.update(_parts_first(now, lambda gate: gate.parts))
            return now
        if operator in ("&", "|"):
            return self._gate(operator == "|", [self._at(part, slot, lasting) for part in operands])
        if is_always(formula):
            if operands[0] != TRUE and not lasting:
                return NO
            recurring = operands[0].operator == "F" and operands[0].span is None
            first, last = (self.prefix, self.prefix) if recurring else (slot, horizon)
            return self._throughout(operands[0], first, last, lasting)
        if operator in ("G", "X") and formula.span:
            first, last = formula.span
            return self._throughout(operands[0], slot + first, slot + last, lasting)
        if operator == "F":
            first, last = (slot + k for k in formula.span) if formula.span else (slot, horizon)
            if is_always(operands[0]):  # the later it starts, the less it demands
                first = last = last if formula.span else max(slot, self._settled)
            steps = [t for t in range(first, last + 1) if t == last or self._is_mark(t)]
            return self._gate(True, [self._at(operands[0], self._slot(t), lasting) for t in steps])
        hold, goal = operands
        if operator in ("R", "M"):
            hold, goal = goal, joined("&", operands)
        found = self._until(hold, goal, slot, horizon, lasting)
        if operator in ("R", "W") and lasting:
            return self._gate(True, [found, self._throughout(hold, slot, horizon, lasting)])
        return found

    def _until(self, hold: Formula, goal: Formula, first: int, last: int, lasting: bool) -> Node:
        steps = [t for t in range(first, last + 1) if t in (first, last) or self._is_mark(t)]
        rest: Node = NO
        # What is passed on one side is passed so up to the goal, unless it is that goal.
        parts = hold.operands if hold.operator == "&" else (hold,)
        ends = {part: self._lines and self._is_passed(part, goal) for part in parts}
        for step, following in reversed(list(itertools.pairwise([*steps, last + 1]))):
            if (key := (hold, goal, step, last, lasting)) not in self._untils:
                if rest is not NO:
                    held = [
                        self._throughout(part, step, following - 1 + more, lasting)
                        for part, more in ends.items()
                    ]
                    if isinstance(rest, Gate) and rest.choice:
                        self.put_off.add(rest)
                    rest = self._gate(False, [*held, rest])
                now = self._at(goal, self._slot(step), lasting)
                self._untils[key] = self._gate(True, [now, rest])
            rest = self._untils[key]
        return rest

    def _is_passed(self, part: Formula, goal: Formula) -> bool:
        opposed = {literal.negated() for literal in goal.literals()} & set(part.literals())
        return part.boolean and self._has_sides(part) and not opposed

    def _pieces(self, literal: Formula) -> list[list[Face]]:
        if literal.operator == "out":
            return self.faces.parts[literal.name]
        return self.faces.within(*(part.name for part in literal.operands or [literal]))

    def _has_sides(self, formula: Formula) -> bool:
        """Whether there are several ways to meet a Boolean formula."""
        if formula.operator == "in":
            return len(self._pieces(formula)) > 1
        if formula.operator == "out":
            return any(len(own) > 1 for own in self.faces.parts[formula.name])
        return formula.operator == "|" or any(map(self._has_sides, formula.operands))

    def _throughout(self, formula: Formula, first: int, last: int, lasting: bool) -> Node:
        """The formula at each of the steps ``first..last``."""
        if formula == TRUE:
            return YES
        if not lasting and last > self._deadline:
            return NO
        steps = range(first, min(last, self._last(first, lasting)) + 1)
        slots = tuple(sorted({self._slot(step) for step in steps}))
        if formula.operator == "&":
            parts = [self._throughout(part, first, last, lasting) for part in formula.operands]
            return self._gate(False, parts)
        if formula.boolean:
            return self._over(formula, slots, lasting)
        return self._gate(False, [self._at(formula, slot, lasting) for slot in slots])

    def _held(self, formula: Formula, slots: tuple[int, ...], lasting: bool) -> Node:
        """A Boolean formula at each of the slots."""
        blocks = self._blocks(slots) if self._has_sides(formula) else [slots]
        self.passes |= self._lines and len(slots) > 1 and self._has_sides(formula)
        return self._gate(False, [self._one_way(formula, block, lasting) for block in blocks])

    def _in_one_way(self, formula: Formula, slots: tuple[int, ...], lasting: bool) -> Node:
        """The same, by the same faces at each."""
        pieces = self._pieces(formula) if formula.name else []
        if formula.operator == "in":
            within = ([Demand(face, slots, lasting) for face in own] for own in pieces)
            return self._side([self._gate(False, faces) for faces in within])
        if formula.operator == "out":
            beyond = ([Demand(face.opposite(), slots, lasting) for face in own] for own in pieces)
            return self._gate(False, [self._side(faces) for faces in beyond])
        parts = [self._one_way(part, slots, lasting) for part in formula.operands]
        if formula.operator in ("&", "true"):
            return self._gate(False, parts)
        return self._side(parts)

    def _side(self, options: Sequence[Node]) -> Node:
        gate = self._gate(True, options)
        if isinstance(gate, Gate) and gate.choice:
            self.sides.add(gate)
        return gate

    def _blocks(self, slots: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        """The slots from each mark to the next; with ``lines``, that next one too."""
        every, last = set(slots), None
        for _, group in itertools.groupby(slots, lambda s: bisect.bisect_right(self.marks, s)):
            block = tuple(group)
            if self._lines and (following := self._slot(block[-1] + 1)) in every:
                block = tuple(sorted({*block, following}))
            if block != (last,):
                yield block
            last = block[-1]


def _parts_first(root: Node, parts_of: Callable[[Gate], Sequence[Node]]) -> list[Node]:
    """The nodes below ``root``, each after its parts. A long U is too deep for recursion."""
    done: dict[Node, None] = {}
    stack = [root]
    while stack:
        node = stack[-1]
        parts = parts_of(node) if isinstance(node, Gate) and node not in done else ()
        if waiting := [part for part in parts if part not in done]:
            stack += waiting
        else:
            done[stack.pop()] = None
    return list(done)
