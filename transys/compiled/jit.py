"""The one way that kernels are compiled.

numba notices a change only in the file of the kernel itself. So a cached kernel must call no
compiled code from another file.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock

from transys.support.locks import around_forks

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

# A child could neither finish nor undo another thread's compilation, so a fork waits for it.
around_forks(
    before=global_compiler_lock.acquire,
    after_in_parent=global_compiler_lock.release,
    after_in_child=global_compiler_lock.release,
)


def kernel(function: Callable[..., Any]) -> Any:
    """Compiled on first use, free of the GIL, and cached on disk if some folder can be written."""
    options: dict[str, Any] = {"nogil": True, **_OPTIONS}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no folder
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A part of the kernels in its file. It makes no array, and Python cannot call it.

    It is compiled once, with no counting of references, and LLVM copies it into each caller. With
    numba's own inlining each copy is compiled anew, which takes twice as long in all.
    """
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return numba.njit(**options, **_OPTIONS)(function)


def require_jit() -> None:
    """Refuse work whose kernels have no meaning as plain Python."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise ValueError("grid abstractions need numba's compiler; unset NUMBA_DISABLE_JIT")
