"""Locks that do not outlive a fork.

A forked child has one thread. A lock that another thread held would stay held there for ever.
"""

from __future__ import annotations

import functools
import os
import sys
import threading
from collections.abc import Callable

_PACKAGES = "transys", "relations", "controllers"
_locks: dict[str, threading.RLock] = {}


def process_lock(name: str) -> threading.RLock:
    """This process's re-entrant lock of that name. Ask for it at each use."""
    return _locks.get(name) or _locks.setdefault(name, threading.RLock())


def around_forks(**hooks: Callable[[], object]) -> None:
    """``os.register_at_fork``, where there are forks."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(**hooks)


def _renew_cached_properties() -> None:
    """Before Python 3.12, a ``cached_property`` has one lock for all instances of its class."""
    modules = [m for name, m in sys.modules.copy().items() if name.split(".")[0] in _PACKAGES]
    members = [member for module in filter(None, modules) for member in vars(module).values()]
    for owner in (member for member in members if isinstance(member, type)):
        for attribute in vars(owner).values():
            if isinstance(attribute, functools.cached_property):
                vars(attribute)["lock"] = threading.RLock()


around_forks(after_in_child=_locks.clear)
if sys.version_info < (3, 12):
    around_forks(after_in_child=_renew_cached_properties)
