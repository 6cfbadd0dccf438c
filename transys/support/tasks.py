"""Independent pieces of work, done here or by a ``concurrent.futures.Executor``."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

from .validation import T, instance

_IN_FLIGHT = 256


def results(work: Callable[..., T], tasks: Iterable[Any], executor: Executor | None) -> Iterator[T]:
    """``work(*task)`` for each task, in order. An error or Ctrl-C cancels what has not begun."""
    if executor is None:
        yield from (work(*task) for task in tasks)
        return
    instance("executor (for Dask, client.get_executor())", executor, Executor)
    pending: deque[Future[T]] = deque()
    try:
        for task in tasks:
            pending.append(executor.submit(work, *task))
            if len(pending) > _IN_FLIGHT:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
