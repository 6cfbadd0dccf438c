"""Let long numerical loops be ended from outside, with no clock handed down to each."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_check: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


@contextlib.contextmanager
def checking(check: Callable[[], None]) -> Iterator[None]:
    """Within this, and in this thread, each ``checkpoint`` calls ``check``, which may raise."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def checkpoint() -> None:
    """A place at which work can be given up."""
    if (check := _check.get()) is not None:
        check()
