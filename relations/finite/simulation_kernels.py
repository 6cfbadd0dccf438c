"""Largest simulations by counting, after Henzinger, Henzinger and Kopke, 1995, and a check.

Pairs are struck out one at a time. A counter holds how many answers a move still has, so each
pair is looked at only when it is struck. ``queue`` starts with the ``count`` pairs that are not in
``related``, as ``x * width + y``, and ends with all struck pairs in order.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from transys.compiled.jit import kernel


class Moves(NamedTuple):
    """A system as choices: each belongs to a state, has a label, and has a set of successors."""

    first_choice: Any  # the choices of state s are first_choice[s]..first_choice[s + 1]
    owner: Any
    label: Any
    first_target: Any
    target: Any
    first_cause: Any  # likewise, the choices that can lead to each state
    cause: Any


@njit(inline="always")
def _strike(related: Any, queue: Any, count: int, x: int, y: int) -> int:
    if related[x, y]:
        related[x, y] = False
        queue[count] = x * related.shape[1] + y
        count += 1
    return count


@kernel
def refine_simulation(
    a: Moves, b: Moves, related: Any, queue: Any, count: int, forth: Any, back: Any
) -> int:
    """``forth[x, c]`` counts the successors of b's choice c that are related to x.

    ``back[y, c]`` does the same for a's choices, and is empty unless a bisimulation is wanted.
    """
    head = 0
    while head < count:
        x, y = divmod(queue[head], related.shape[1])
        head += 1
        causes_a = a.cause[a.first_cause[x] : a.first_cause[x + 1]]
        causes_b = b.cause[b.first_cause[y] : b.first_cause[y + 1]]
        for answer in causes_b:
            forth[x, answer] -= 1
            if forth[x, answer] == 0:
                for move in causes_a:
                    if a.label[move] == b.label[answer]:
                        count = _strike(related, queue, count, a.owner[move], b.owner[answer])
        if back.size:
            for answer in causes_a:
                back[y, answer] -= 1
                if back[y, answer] == 0:
                    for move in causes_b:
                        if b.label[move] == a.label[answer]:
                            count = _strike(related, queue, count, a.owner[answer], b.owner[move])
    return count


@kernel
def refine_alternating(
    a: Moves, b: Moves, related: Any, queue: Any, count: int, cover: Any, answers: Any
) -> int:
    """``cover[y, c]`` counts the successors of a's choice c that are related to y.

    ``answers[y, c]`` counts the choices at y that still answer c.
    """
    spoilt = np.zeros((b.owner.size, a.owner.size), np.bool_)
    head = 0
    while head < count:
        x, y = divmod(queue[head], related.shape[1])
        head += 1
        for move in a.cause[a.first_cause[x] : a.first_cause[x + 1]]:
            cover[y, move] -= 1
            if cover[y, move] == 0:
                for answer in b.cause[b.first_cause[y] : b.first_cause[y + 1]]:
                    if a.label[move] == b.label[answer] and not spoilt[answer, move]:
                        spoilt[answer, move] = True
                        answers[b.owner[answer], move] -= 1
                        if answers[b.owner[answer], move] == 0:
                            count = _strike(related, queue, count, a.owner[move], b.owner[answer])
    return count


@kernel
def first_unanswered(a: Moves, b: Moves, rows: Any, columns: Any) -> tuple[int, int]:
    """The first pair at which a choice of a has no choice of b, of the same label, each of whose
    successors is related to one of its own; or (-1, -1). The relation is in sorted CSR form."""
    for x in range(rows.size - 1):
        for y in columns[rows[x] : rows[x + 1]]:
            for move in range(a.first_choice[x], a.first_choice[x + 1]):
                answered = False
                for answer in range(b.first_choice[y], b.first_choice[y + 1]):
                    if a.label[move] != b.label[answer]:
                        continue
                    for y_next in b.target[b.first_target[answer] : b.first_target[answer + 1]]:
                        answered = False
                        for x_next in a.target[a.first_target[move] : a.first_target[move + 1]]:
                            row = columns[rows[x_next] : rows[x_next + 1]]
                            place = np.searchsorted(row, y_next)
                            if place < row.size and row[place] == y_next:
                                answered = True
                                break
                        if not answered:
                            break
                    if answered:
                        break
                if not answered:
                    return x, y
    return -1, -1
