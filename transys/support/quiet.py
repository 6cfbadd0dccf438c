"""Silence a library's warnings for a moment.

The filters belong to the whole process. Two threads that saved and restored them in turns would
leave one's changes behind, and so would a fork that kept only another thread.
"""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Iterator

from .locks import around_forks, process_lock

_open: list[tuple[int, warnings.catch_warnings[None]]] = []  # with the thread that opened each


@contextlib.contextmanager
def quiet(message: str = "") -> Iterator[None]:
    """Ignore the warnings that start with ``message``, and then put the filters back."""
    saved = warnings.catch_warnings()
    with process_lock("warnings"), saved:
        _open.append((threading.get_ident(), saved))
        try:
            warnings.filterwarnings("ignore", message)
            yield
        finally:
            _open.pop()


def _close_those_of_other_threads() -> None:
    while _open and _open[-1][0] != threading.get_ident():
        _open.pop()[1].__exit__(None, None, None)


around_forks(after_in_child=_close_those_of_other_threads)
