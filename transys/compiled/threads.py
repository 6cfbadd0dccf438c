"""Run a kernel on several threads.

Kernels release the GIL and are run from Python, not by ``prange``: that compiles several times
faster, survives ``fork`` and concurrent callers, and lets Ctrl-C through between chunks.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

import numba

from transys.support.locks import around_forks

# In elementary steps of a few nanoseconds each.
_WORTH_A_THREAD = 40_000
_LONGEST_CHUNK = 4_000_000


@functools.cache
def _pool() -> futures.Executor:
    return futures.ThreadPoolExecutor(thread_name_prefix="transys")


around_forks(after_in_child=_pool.cache_clear)  # a child inherits none of the pool's threads


def in_parallel(work: Callable[[slice], object], count: int, cost: float) -> None:
    """Call ``work`` on slices that cover ``range(count)``; one item takes ``cost`` steps."""
    if count * cost < _WORTH_A_THREAD:
        work(slice(0, count))
        return
    threads = int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    share = max(count / (4 * threads), _WORTH_A_THREAD / 2 / cost)
    length = int(min(share, _LONGEST_CHUNK / cost)) + 1
    starts = list(range(0, count, length))

    def drain() -> None:
        while True:
            try:
                start = starts.pop()
            except IndexError:
                return
            work(slice(start, start + length))

    helpers = []
    with contextlib.suppress(RuntimeError):  # once the main thread has ended, pools take no work
        for _ in range(min(threads, len(starts)) - 1):
            helpers.append(_pool().submit(drain))
    try:
        drain()
    finally:
        starts.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def mapped(work: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
    """``work(*task)`` for each task, in order. Each should take a millisecond or more."""
    length = 16 * int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    for first in range(0, len(tasks), length):
        wave: list[Any] = list(tasks[first : first + length])

        def replace(part: slice, wave: list[Any] = wave) -> None:
            wave[part] = [work(*task) for task in wave[part]]

        in_parallel(replace, len(wave), cost=2 * _LONGEST_CHUNK)
        yield from wave
