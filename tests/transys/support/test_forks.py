"""A child that is forked while another thread is at work can do that work too."""

import contextlib
import functools
import multiprocessing
import subprocess
import sys
import threading
import warnings

import pytest
from numba.core.compiler_lock import global_compiler_lock

import transys.compiled.jit  # noqa: F401
from relations.linear.lmi_search import own_solver_options
from transys import Polytope
from transys.compiled.threads import mapped
from transys.support.locks import process_lock
from transys.support.progress import progress_bar
from transys.support.quiet import quiet


def child_succeeds(held, work, seconds=None):
    """Fork while another thread is inside ``held``, where it stays for at most ``seconds``."""
    inside, leave = threading.Event(), threading.Event()

    def hold():
        with held:
            inside.set()
            leave.wait(seconds)

    (thread := threading.Thread(target=hold)).start()
    inside.wait()
    (child := multiprocessing.get_context("fork").Process(target=work)).start()
    leave.set(), thread.join(), child.join(30), child.kill()
    return child.exitcode == 0


def test_a_named_lock():
    assert child_succeeds(process_lock("test"), lambda: process_lock("test").acquire())


def test_the_solvers_options():
    assert child_succeeds(own_solver_options(), own_solver_options().__enter__)


def test_silenced_warnings_come_back():
    filters = list(warnings.filters)

    def work():
        with quiet():
            assert warnings.filters != filters
        assert warnings.filters == filters

    assert child_succeeds(quiet(), work) and warnings.filters == filters


def test_a_progress_bar():
    bar = functools.partial(progress_bar, "work", "cells", 1, False)
    assert child_succeeds(bar().get_lock(), bar)


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="it has no lock")
def test_a_cached_property():
    assert child_succeeds(Polytope.extent.lock, lambda: Polytope([[1]], [1]).extent)


def test_the_compiler():
    assert child_succeeds(global_compiler_lock, global_compiler_lock.acquire, seconds=0.1)


def test_the_pool_of_threads():
    def work():
        assert list(mapped(abs, [(-k,) for k in range(9)])) == list(range(9))

    work()
    assert child_succeeds(contextlib.nullcontext(), work)


def test_a_design_leaves_the_start_method_open():
    program = """
import multiprocessing, controllers, transys
plant, band = transys.LTISystem(0.5, 1), transys.Box(1, 2)
controllers.design(plant, "F a", {"a": band}, inputs=band, initial=0, progress=True)
assert multiprocessing.get_start_method(allow_none=True) is None
"""
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)
