"""The choices of an unrolled formula, as whole variables of a program."""

from __future__ import annotations

from collections import Counter

import numpy as np

from controllers.search.unrolling import Gate, Node, Unrolling

from .highs import Program


def needed_nodes(unrolling: Unrolling) -> set[Node]:
    """The nodes that no choice avoids."""
    needed = {unrolling.root}
    for node in reversed(unrolling.nodes):
        if node in needed and isinstance(node, Gate) and not node.choice:
            needed.update(node.parts)
    return needed


def switches(program: Program, unrolling: Unrolling, needed: set[Node]) -> dict[Node, int]:
    """For each node, a variable that is 1 if the node must hold; -1 for those that always must."""
    gates = [node for node in unrolling.nodes if isinstance(node, Gate)]
    parents = Counter(part for gate in gates for part in gate.parts)
    options = {part for gate in gates if gate.choice for part in gate.parts}
    switch = dict.fromkeys(needed, -1)
    for gate in reversed(gates):
        for part in gate.parts:
            if part in switch:
                continue
            if parents[part] == 1 and not gate.choice:
                switch[part] = switch[gate]
            else:
                switch[part] = int(program.variables(1, 0, 1, whole=part in options)[0])
        own = [switch[part] for part in gate.parts]
        if gate.choice and -1 not in own:
            implications = [own]
        else:
            implications = [] if gate.choice else [[k] for k in own if k not in (-1, switch[gate])]
        for some in implications:  # if the gate holds, one of these does
            row = program.rows(1, 1 if gate in needed else 0, np.inf)
            program.add(row, some, 1)
            if gate not in needed:
                program.add(row, switch[gate], -1)
    return switch
