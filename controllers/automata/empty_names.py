"""Notice the names in a specification that match nothing, or not what they seem to."""

from __future__ import annotations

import numpy as np

from controllers.logic.labelling import outputs_in
from controllers.logic.reading import Compared
from controllers.logic.spellings import tokens
from transys import FiniteSystem, GridAbstraction, Region

from .specification import Specification

_LISTED = 5


def doubts(specification: Specification, *, outputs_are_names: bool) -> list[str]:
    """What to warn of. A constant that is also the name of an output is refused."""
    system, regions = specification.system, specification.regions
    found = list(specification.doubts)
    for name in dict.fromkeys(literal.name for literal in specification.formula.literals()):
        what = f"'{name.rstrip()}'" if isinstance(name, Compared) else f"regions[{name!r}]"
        if isinstance(system, GridAbstraction):
            if isinstance(regions[name], Region) and not _touches_grid(system, regions[name]):
                found.append(f"{what} is empty on {system.states!r}: it meets no cell")
            continue
        held, unmatched = outputs_in(system, name, regions[name])
        if unmatched:
            listed = ", ".join(map(repr, unmatched[:_LISTED]))
            found.append(f"regions[{name!r}] has {listed}, which matches no output of the system")
        elif not held:
            found.append(f"{what} is empty: it holds no output of the system")
    if isinstance(system, FiniteSystem):
        for doubt in _constants_like_outputs(specification, system):
            if outputs_are_names:
                raise ValueError(f"{doubt}. Give the output a name in regions")
            found.append(doubt)
    return found


def _touches_grid(abstraction: GridAbstraction, region: Region) -> bool:
    """Whether a region meets the box around all cells' outputs."""
    return any(
        np.any(region.touches([side.min() for side in lower], [side.max() for side in upper]))
        for lower, upper in abstraction.output_boxes()
    )


def _constants_like_outputs(specification: Specification, system: FiniteSystem) -> list[str]:
    outputs = set(system.outputs.values())
    names = {str(label) for z in outputs for label in (z if isinstance(z, frozenset) else [z])}
    return [
        f"in the formula, {token.typed} means {token.text}, but the system also has that output"
        for token in tokens(specification.text, specification.regions)
        if token.text in ("true", "false") and names & {token.typed, token.typed + ".0"}
    ]
