"""Progress bars for long work."""

from __future__ import annotations

import functools
import io
import os
import stat
import sys
import threading
from typing import Any

from .locks import around_forks
from .validation import flag


def progress_bar(task: str, unit: str, total: int | None, show: bool | None) -> Any:
    """A tqdm bar on standard error.

    With ``show=None`` it appears after two seconds, unless standard error is a file.
    """
    visible = _watched() if show is None else flag("progress", show)
    return _bar_class()(
        desc=task,
        unit=" " + unit,
        total=total,
        unit_scale=True,
        miniters=0,
        leave=False,
        file=sys.stderr or io.StringIO(),
        disable=not visible,
        delay=0 if show else 2,
    )


def _watched() -> bool:
    """A terminal, a notebook, or a pipe to another program."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    try:
        return sys.stderr.isatty() or not stat.S_ISREG(os.fstat(sys.stderr.fileno()).st_mode)
    except (AttributeError, OSError, ValueError):  # no stream, or one in memory
        return False


@functools.cache
def _bar_class() -> type:
    from tqdm.std import TqdmDefaultWriteLock, tqdm

    class Bar(tqdm):
        monitor_interval = 0  # no thread of its own

    # Only the threads' part of tqdm's lock: to make the rest fixes multiprocessing's start method.
    Bar.set_lock(TqdmDefaultWriteLock.th_lock)
    around_forks(after_in_child=lambda: Bar.set_lock(threading.RLock()))
    return Bar
