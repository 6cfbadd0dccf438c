"""It runs wherever it is put, and leaves things as they were."""

import ast
import io
import os
import re
import shutil
import stat
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from controllers import plot_trajectories, synthesize
from relations import certify
from transys import Box, FiniteSystem, LTISystem
from transys.support.progress import progress_bar

ROOT = Path(__file__).parent.parent
PACKAGES = "transys", "relations", "controllers"
WORK = """
from controllers import design, synthesize
from transys import Box, Grid, GridAbstraction, LTISystem
def work():
    plant, warm = LTISystem(0.9, 1), {"warm": Box(5, 6)}
    line = GridAbstraction(plant, Grid(0, 10, 0.0001), Grid(0, 1, 0.1))
    proved = design(plant, "F warm", warm, inputs=Box(0, 1), initial=0).verify().proved
    print(synthesize(line, "F G warm", warm).domain_size, proved)
"""


def python(program, folder=ROOT, **environment):
    inherited = {
        k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    command = [sys.executable, "-c", program]
    return subprocess.run(
        command, cwd=folder, env=inherited | environment, capture_output=True, text=True
    )


def test_with_no_folder_for_a_cache(tmp_path):
    for package in PACKAGES:
        shutil.copytree(
            ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    for folder in [tmp_path, *(path.parent for path in tmp_path.rglob("__init__.py"))]:
        (folder / "__pycache__").touch()  # a file in its place stops root too
    assert (
        python(WORK + "work()", tmp_path, HOME=str(tmp_path / "__pycache__")).stdout
        == "100001 True\n"
    )


def test_in_a_thread_that_outlives_the_main_one():
    late = (
        "import threading as t; t.Thread(target=lambda: (t.main_thread().join(), work())).start()"
    )
    assert python(WORK + "work()\n" + late, NUMBA_NUM_THREADS="2").stdout == "100001 True\n" * 2


def test_without_the_jit_the_cause_is_named():
    assert (
        "ValueError: grid abstractions need"
        in python(WORK + "work()", NUMBA_DISABLE_JIT="1").stderr
    )


def test_a_cached_kernel_calls_no_compiled_code_of_another_file():
    texts = (path.read_text("utf-8") for name in PACKAGES for path in (ROOT / name).rglob("*.py"))
    trees = [ast.parse(text) for text in texts if re.search("@(njit|inlined|kernel)", text)]

    def decorated(tree, *words):
        functions = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))
        return {
            f.name for f in functions for d in f.decorator_list if ast.unparse(d).startswith(words)
        }

    compiled = set().union(*(decorated(tree, "njit", "inlined", "kernel") for tree in trees))
    with_kernels = [tree for tree in trees if decorated(tree, "kernel")]
    imports = [
        node for tree in with_kernels for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)
    ]
    assert with_kernels and not compiled & {alias.name for node in imports for alias in node.names}


def test_global_settings_are_left_alone(monkeypatch):
    from cvxopt import solvers

    monkeypatch.setitem(solvers.options, "maxiters", 500)
    certify(LTISystem(0.5, 1, F=0.8), initial=0.5, estimate=0)
    options, filters = dict(solvers.options), list(warnings.filters)
    certify(LTISystem(0.6, 1, F=0.8), initial=0.5, estimate=0)
    assert solvers.options == options == {"maxiters": 500} and warnings.filters == filters


def test_a_progress_bar_goes_to_a_file_only_when_asked(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stderr", (tmp_path / "log").open("w"))
    assert progress_bar("work", "cells", 1, None).disable
    assert not progress_bar("work", "cells", 1, True).disable
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert not progress_bar("work", "cells", 1, None).disable


def test_names_stay_text_in_a_plot():
    ax = plot_trajectories([[0.0], [1.0]], Figure().subplots(), regions={"$5_to_$6": Box(0, 0.5)})
    ax.figure.savefig(io.BytesIO())
    assert "$5_to_$6" in [text.get_text() for text in ax.get_legend().get_texts()]


CONTROLLER = synthesize(FiniteSystem([(0, 0, 0)], [0], {0: "a"}), "G a")


def test_a_private_file_stays_private_throughout_and_its_folder_is_synced(tmp_path, monkeypatch):
    path, synced, fsync = tmp_path / "private.npz", [], os.fsync
    path.touch(mode=0o600)
    monkeypatch.setattr(
        os, "fsync", lambda handle: (synced.append(os.fstat(handle).st_mode), fsync(handle))
    )
    CONTROLLER.save(path)
    assert stat.S_IMODE(synced[0]) == stat.S_IMODE(path.stat().st_mode) == 0o600
    assert stat.S_ISDIR(synced[1])


def test_only_a_plain_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="not a plain file"):
        CONTROLLER.save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo() and len(list(tmp_path.iterdir())) == 1
