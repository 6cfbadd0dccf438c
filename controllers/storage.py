"""Save and load controllers and designs. The format is described in docs/limits-and-formats.md."""

from __future__ import annotations

from typing import Any

from transys import CertificationError, Uncertain, Unrealizable
from transys.continuous import ContinuousSystem
from transys.support.validation import instance

from .files import archive
from .files.archive import Location
from .files.portable import READERS, Portable
from .guarantees.design import Design
from .synthesis.state_feedback import read_state_feedback

# What a record that does not fit its kind can raise while it is read.
_MISFITS = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    CertificationError,
    Unrealizable,
)


def save(item: Portable, path: Location) -> None:
    """Write a controller or a design to one .npz file, at exactly ``path``.

    The file appears whole or not at all. It holds the plant, the gains, the certificate and the
    point that the run has reached. No code is stored: a nonlinear design holds its traced dynamics
    instead, and a controller that runs a relation of the user's is refused.
    """
    if not isinstance(item, Portable):
        raise ValueError(f"item must be a controller or a design, got {type(item).__name__}")
    item.save(path)


def load(path: Location, *, system: ContinuousSystem | Uncertain | None = None) -> Any:
    """What ``save`` wrote: a controller that gives the same inputs, or a design.

    Raises ``ValueError`` for a file that is cut, altered, foreign or newer. The checksum finds
    accidents, not forgery: ``verify()`` on the result re-checks every claim, with no solver. To
    verify a nonlinear system's state feedback, pass that ``system`` again. A nonlinear design needs
    none; given one, it is held against the dynamics in the file.
    """
    sections = archive.read(path)
    names = frozenset(sections) - {"format", "version"}
    if names not in READERS:
        raise ValueError(
            f"{path} has the sections {', '.join(sorted(names))}, which no kind of controller in "
            "this release has: it was altered, or saved by a newer transys"
        )
    try:
        loaded = READERS[names](sections)
    except _MISFITS as error:
        raise archive.altered(path, error) from error
    if system is None:
        return loaded
    if isinstance(loaded, Design) and (fits := loaded.plan.is_of(system)) is not None:
        if not fits:
            raise ValueError(f"system does not have the dynamics that the design in {path} is for")
        return loaded
    if names != {"controller"} or sections["controller"]["system"] is not None:
        raise ValueError(f"system is for nonlinear systems' controllers; {path} holds its own")
    return read_state_feedback(sections, instance("system", system, ContinuousSystem))
