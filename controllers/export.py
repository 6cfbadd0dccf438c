"""Export a controller as C99."""

from __future__ import annotations

import re
from pathlib import Path

from .files.archive import Location, replacing
from .files.portable import Portable


def export_c(item: Portable, path: Location) -> tuple[Path, Path]:
    """Write ``NAME.h`` and ``NAME.c`` for the ``path`` ``folder/NAME``, and return their paths.

    The header declares ``NAME_state``, ``NAME_reset`` and ``NAME_step``, which returns an error
    code for a bad measurement, or outside the controller's domain. The code calls no library and
    allocates nothing. An output-feedback controller includes its observer and interface, and takes
    NULL for a lost measurement. The header gives the sampling time, the signals, any promise, and
    the size of the tables.
    """
    stem = Path(path)
    stem = stem.with_suffix("") if stem.suffix in (".c", ".h") else stem
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", stem.name):
        raise ValueError(f"path must end in a name that C allows, got {stem.name!r}")
    if not isinstance(item, Portable):
        raise ValueError("item must be a controller over a grid, or a design")
    declarations, code = item.c_source(stem.name).files(stem.name)
    header, source = stem.with_suffix(".h"), stem.with_suffix(".c")
    with replacing(header) as header_file, replacing(source) as source_file:
        header_file.write(declarations.encode())
        source_file.write(code.encode())
    return header, source
