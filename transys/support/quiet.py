"""Silence a library's warnings for a moment."""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Iterator

# The filters belong to the whole process. Two threads that saved and restored them in turns would
# leave one's changes behind.
_lock = threading.RLock()


@contextlib.contextmanager
def quiet(message: str = "") -> Iterator[None]:
    """Ignore the warnings that start with ``message``, and then put the filters back."""
    with _lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield
