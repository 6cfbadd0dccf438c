"""Show the stage of a long search, and end it in time."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from typing import Any

from transys.support.deadline import checking
from transys.support.progress import progress_bar


class OutOfTime(Exception):
    """The search has used its time."""


class Clock:
    """``bar`` is a progress bar, and ``seconds`` the time limit from now."""

    def __init__(self, bar: Any, seconds: float) -> None:
        self.bar, self.seconds, self._end = bar, seconds, time.monotonic() + seconds

    @property
    def left(self) -> float:
        """The seconds that are left."""
        return self._end - time.monotonic()

    def require_time(self) -> None:
        """Raise ``OutOfTime`` if none is left."""
        self.tick()
        if self.left <= 0:
            raise OutOfTime

    def stage(self, name: str) -> None:
        """Begin a stage, if there is time."""
        self.require_time()
        self.bar.set_postfix_str(name, refresh=False)
        self.bar.update(1)

    def count(self, done: int) -> None:
        """Show that so much more is done, and go on if there is time."""
        self.bar.update(done)
        self.require_time()

    def tick(self) -> None:
        """Let the bar show that the stage goes on."""
        self.bar.update(0)


@contextlib.contextmanager
def running_clock(seconds: float, progress: bool | None, unit: str = "stages") -> Iterator[Clock]:
    """A clock with its bar. While it runs, each ``checkpoint`` requires time."""
    with progress_bar("design", unit, None, progress) as bar:
        clock = Clock(bar, seconds)
        with checking(clock.require_time):
            yield clock
