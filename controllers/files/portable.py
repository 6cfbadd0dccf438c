"""The base class of all that can be saved, loaded and exported."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

from transys.support.values import Summarised

from . import archive
from .c_source import CSource

Sections = dict[str, Any]
"""The parts of a saved file by name, each made of dicts, lists, arrays and JSON's values."""

Reader = TypeVar("Reader", bound=Callable[[Sections], Any])

READERS: dict[frozenset[str], Callable[[Sections], Any]] = {}


class Portable(Summarised, ABC):
    """A controller or a design. A new kind writes ``sections``, marks the function that undoes
    it with ``reads``, and writes ``c_source`` if it can be exported."""

    @abstractmethod
    def sections(self) -> Sections:
        """All that is needed to run this again, and to verify it."""

    def c_source(self, name: str) -> CSource:
        """This kind's piece of C, with ``name`` as the prefix of its public names."""
        raise ValueError("item must be a controller over a grid, or a design")

    def save(self, path: archive.Location) -> None:
        """Write this to one .npz file; see ``controllers.save``."""
        archive.write(path, self.sections())


def reads(*names: str) -> Callable[[Reader], Reader]:
    """Have ``load`` call the decorated function on the files with exactly these sections."""

    def register(reader: Reader) -> Reader:
        READERS[frozenset(names)] = reader
        return reader

    return register
