"""The coarsest stable partition in O(m log n): Paige and Tarjan, *Three partition refinement
algorithms*, 1987.

Blocks are ranges of ``order``. They are grouped into compounds, against each of which the partition
is already stable. A compound of several blocks gives up a block of at most half its states, and
blocks are split by whether they reach that block, and by whether they reach nothing else in the
compound. Edges with one source and with targets in one compound share a counter.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from transys.compiled.jit import kernel


def coarsest_partition(colours: Any, sources: Any, targets: Any) -> Any:
    """Each state's block. Blocks refine ``colours``, and their states reach the same blocks."""
    size = colours.size
    degree = np.bincount(sources, minlength=size)
    block = np.unique(2 * colours + (degree > 0), return_inverse=True)[1].astype(np.int64)
    by_target = np.argsort(targets, kind="stable")
    first_edge = np.searchsorted(targets[by_target], np.arange(size + 1))
    counts = np.concatenate([degree, np.zeros(sources.size, np.int64)])
    _refine(block, np.argsort(block, kind="stable"), first_edge, sources[by_target], counts)
    return block


@kernel
def _refine(block: Any, order: Any, first_edge: Any, source: Any, counts: Any) -> None:
    size = block.size
    # By state: its position in ``order``, its edges into the block given up, and their old counter.
    place, hits, counter_of = np.zeros((3, size + 1), np.int64)
    # By block: its range, its marked states, its compound, and the next block in that.
    start, stop, marked, compound, sibling = np.zeros((5, size + 1), np.int64)
    eldest = np.zeros(size + 1, np.int64)  # by compound: its first block
    # Lists: of compounds with several blocks; of states and blocks that were hit; of one block.
    pending, touched, split, members = np.zeros((4, size + 1), np.int64)
    counter, counters = source.copy(), size

    for position in range(size):
        place[order[position]] = position
        stop[block[order[position]]] = position + 1
    blocks = block[order[size - 1]] + 1
    for b in range(blocks):
        start[b + 1], sibling[b] = stop[b], b + 1 if b + 1 < blocks else -1
    compounds, waiting = 1, int(blocks > 1)

    while waiting:
        whole = pending[waiting - 1]
        small, other = eldest[whole], sibling[eldest[whole]]
        if stop[small] - start[small] <= stop[other] - start[other]:
            eldest[whole] = other
        else:
            sibling[small], small = sibling[other], other
        if sibling[eldest[whole]] < 0:
            waiting -= 1
        compound[small], eldest[compounds], sibling[small] = compounds, small, -1
        compounds += 1

        length, reached = stop[small] - start[small], 0
        for i in range(length):
            members[i] = order[start[small] + i]
            for edge in range(first_edge[members[i]], first_edge[members[i] + 1]):
                if hits[source[edge]] == 0:
                    touched[reached], counter_of[source[edge]] = source[edge], counter[edge]
                    reached += 1
                hits[source[edge]] += 1

        for only in (False, True):
            splits = 0
            for state in touched[:reached]:
                if only and hits[state] != counts[counter_of[state]]:
                    continue
                b = block[state]
                if marked[b] == 0:
                    split[splits] = b
                    splits += 1
                front = start[b] + marked[b]
                displaced = order[front]
                order[place[state]], place[displaced] = displaced, place[state]
                order[front], place[state] = state, front
                marked[b] += 1
            for b in split[:splits]:
                if marked[b] < stop[b] - start[b]:
                    start[blocks], stop[blocks] = start[b], start[b] + marked[b]
                    start[b] = stop[blocks]
                    for position in range(start[blocks], stop[blocks]):
                        block[order[position]] = blocks
                    whole = compound[b]
                    if sibling[eldest[whole]] < 0:
                        pending[waiting] = whole
                        waiting += 1
                    compound[blocks], sibling[blocks] = whole, eldest[whole]
                    eldest[whole] = blocks
                    blocks += 1
                marked[b] = 0

        for state in touched[:reached]:
            if hits[state] < counts[counter_of[state]]:
                counts[counter_of[state]] -= hits[state]
                counts[counters], counter_of[state] = hits[state], counters
                counters += 1
            hits[state] = 0
        for i in range(length):
            for edge in range(first_edge[members[i]], first_edge[members[i] + 1]):
                counter[edge] = counter_of[source[edge]]
